"""Hashing, hash tables and partitioning for 64-bit keys."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import int64, uint64
from numpy.typing import NDArray

from dhcent.kernels.compiler import inline, kernel
from dhcent.kernels.instructions import prefetch

Keys = NDArray[np.int64]
Codes = NDArray[np.int32]

_AHEAD = 24


@inline
def scramble(key: Any) -> Any:
    """A bijection on 64 bits in which every input bit moves every output bit."""
    value = uint64(key) + uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> uint64(27))) * uint64(0x94D049BB133111EB)
    return value ^ (value >> uint64(31))


@kernel
def text_keys(offsets: NDArray[np.int64], text: NDArray[np.uint8], salt: int, keys: Keys) -> None:
    """Key each string: by its value if it is how an int64 prints, so "7" meets 7, else by hash."""
    for i in range(len(keys)):
        start, stop = offsets[i], offsets[i + 1]
        negative = stop > start and text[start] == 45
        digits = start + negative
        plain = 0 < stop - digits <= 19 and (text[digits] != 48 or stop - start == 1)
        value = uint64(0)
        while plain and digits < stop:
            plain = 48 <= text[digits] <= 57
            value = value * uint64(10) + uint64(text[digits] - 48)
            digits += 1
        if plain and value <= uint64(0x7FFFFFFFFFFFFFFF) + uint64(negative):
            keys[i] = int64(uint64(0) - value if negative else value)
            continue
        value = scramble(salt * 0x10001 + stop - start)
        for word_start in range(start, stop, 8):
            word = uint64(0)
            for k in range(word_start, min(word_start + 8, stop)):
                word = (word << uint64(8)) | uint64(text[k])
            value = scramble(value ^ word)
        keys[i] = int64(value)


@kernel
def assign_buckets(keys: Keys, salt: int, count: int, buckets: Codes) -> None:
    # The high bits choose the bucket, which leaves the low ones random for its hash tables.
    for i in range(len(keys)):
        high = scramble(keys[i] + int64(salt) * 0x2545F4914F6CDD1D) >> uint64(32)
        buckets[i] = (high * uint64(count)) >> uint64(32)


@kernel
def counting_order(codes: Codes, starts: NDArray[np.int64], order: Codes) -> None:
    """A stable sort of small codes. ``starts``, given as zeros, receives where each code begins."""
    for code in codes:
        starts[code + 1] += 1
    for code in range(1, len(starts)):
        starts[code] += starts[code - 1]
    cursor = starts.copy()
    for i in range(len(codes)):
        order[cursor[codes[i]]] = i
        cursor[codes[i]] += 1


@inline
def _slot(table: Keys, key: int) -> int:
    """Where ``key`` is or belongs. A slot is a key, then its code plus one, or 0 if vacant."""
    mask = uint64(len(table) - 2)
    slot = scramble(key) & mask
    while table[slot + uint64(1)] != 0 and table[slot] != key:
        slot = (slot + uint64(2)) & mask
    return slot


@kernel
def insert_keys(keys: Keys, table: Keys, codes: Codes, distinct: Keys, count: int) -> int:
    """Code keys by first appearance, after ``count`` known ones. Returns the new count."""
    mask, last = uint64(len(table) - 2), len(keys) - 1
    for i in range(len(keys)):
        prefetch(table, scramble(keys[min(i + _AHEAD, last)]) & mask)
        slot = _slot(table, keys[i])
        if table[slot + uint64(1)] == 0:
            table[slot] = distinct[count] = keys[i]
            count += 1
            table[slot + uint64(1)] = count
        codes[i] = table[slot + uint64(1)] - 1
    return count


@kernel
def find_keys(keys: Keys, table: Keys, codes: Codes) -> None:
    """Look up each key's code, or -1."""
    mask, last = uint64(len(table) - 2), len(keys) - 1
    for i in range(len(keys)):
        prefetch(table, scramble(keys[min(i + _AHEAD, last)]) & mask)
        codes[i] = table[_slot(table, keys[i]) + uint64(1)] - 1


@kernel
def radix_sort(keys: Keys, spare: Keys) -> None:
    """A stable sort by the top 44 bits, taken as unsigned."""
    for shift in (20, 31, 42, 53):
        cursor = np.zeros(2049, np.int64)
        for key in keys:
            cursor[((key >> shift) & 2047) + 1] += 1
        for digit in range(2048):
            cursor[digit + 1] += cursor[digit]
        for key in keys:
            spare[cursor[(key >> shift) & 2047]] = key
            cursor[(key >> shift) & 2047] += 1
        keys, spare = spare, keys


@kernel
def assign_bands(values: NDArray[np.float64], limits: NDArray[np.float64], bands: Codes) -> None:
    """Count the falling ``limits`` above each value. NumPy's search mispredicts its branches."""
    for i in range(len(bands)):
        bands[i] = 0
    left = uint64(len(limits))
    while left:
        half = (left + uint64(1)) // uint64(2)
        for i in range(len(values)):
            bands[i] += half * (limits[uint64(bands[i]) + half - uint64(1)] > values[i])
        left -= half
