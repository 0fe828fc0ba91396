"""Sets of node numbers, stored end to end: set s is ``members[offsets[s]:offsets[s + 1]]``."""

from __future__ import annotations

import numpy as np
from numpy import int64, uint64

from dhcent.kernels.compiler import inline, kernel
from dhcent.kernels.instructions import prefetch
from dhcent.kernels.keys import scramble
from dhcent.kernels.types import Floats, Ints, Longs

_AHEAD = 24
_SHORT = 48  # sets up to this size are sorted by counting, which has no branch to mispredict


@kernel
def collect_sets(groups: Ints, nodes: Ints, offsets: Ints, members: Ints, rows: Ints) -> None:
    """Turn (group, node) rows into one sorted set a group. ``offsets`` is given as zeros.

    ``rows`` receives the number of rows of each group.
    """
    for group in groups:
        offsets[group + 1] += 1
    for group in range(1, len(offsets)):
        rows[group - 1] = offsets[group]
        offsets[group] += offsets[group - 1]
    cursor, last = offsets.copy(), len(groups) - 1
    for i in range(len(groups)):
        prefetch(members, uint64(cursor[groups[min(i + _AHEAD, last)]]))
        members[cursor[groups[i]]] = nodes[i]
        cursor[groups[i]] += 1

    ordered = np.empty(_SHORT, np.int32)
    start = kept = 0
    for group in range(len(offsets) - 1):
        row = members[start : offsets[group + 1]]
        start += len(row)
        if len(row) > _SHORT:
            _heap_sort(row)
        else:
            ordered[: len(row)] = -1  # repeats share a place, and leave gaps after it
            for node in row:
                smaller = 0
                for k in range(len(row)):
                    smaller += row[k] < node
                ordered[smaller] = node
            row = ordered[: len(row)]
        previous = -1
        for k in range(len(row)):
            node = row[k]
            if node > previous:
                members[kept] = previous = node
                kept += 1
        offsets[group + 1] = kept


@kernel
def _heap_sort(values: Ints) -> None:
    # Numba's own sort takes seconds to compile, and a first run would wait for it.
    size, next_root = len(values), len(values) // 2
    while size > 1:
        if next_root > 0:
            next_root -= 1
        else:
            size -= 1
            values[0], values[size] = values[size], values[0]
        parent = next_root
        while 2 * parent + 1 < size:
            child = 2 * parent + 1
            if child + 1 < size and values[child + 1] > values[child]:
                child += 1
            if values[parent] >= values[child]:
                break
            values[parent], values[child] = values[child], values[parent]
            parent = child


@kernel
def hash_sets(offsets: Ints, members: Ints, hashes: Longs) -> None:
    for s in range(len(hashes)):
        value = uint64(0)
        for k in range(uint64(offsets[s]), uint64(offsets[s + 1])):
            value += scramble(members[k])
        hashes[s] = int64(value)


@kernel
def scramble_all(values: Longs) -> None:
    for i in range(len(values)):
        values[i] = int64(scramble(values[i]))


@inline
def _same_set(offsets: Ints, members: Ints, one: int, other: int) -> bool:
    size = offsets[one + 1] - offsets[one]
    same = size == offsets[other + 1] - offsets[other]
    k = 0
    while same and k < size:
        same = members[offsets[one] + k] == members[offsets[other] + k]
        k += 1
    return same


@kernel
def match_sets(
    offsets: Ints, members: Ints, hashes: Longs, table: Ints, codes: Ints, firsts: Ints
) -> int:
    """Give equal sets one code, comparing their members, so that a hash collision is harmless.

    ``table`` is zeros, a power of two long. ``firsts`` receives each code's first set.
    """
    mask, last, count = len(table) - 1, len(hashes) - 1, 0
    for s in range(len(hashes)):
        prefetch(table, uint64(hashes[min(s + _AHEAD, last)] & mask))
        slot = hashes[s] & mask
        while table[slot] != 0:
            other = firsts[table[slot] - 1]
            if hashes[other] == hashes[s] and _same_set(offsets, members, s, other):
                break
            slot = (slot + 1) & mask
        if table[slot] == 0:
            firsts[count] = s
            count += 1
            table[slot] = count
        codes[s] = table[slot] - 1
    return count


@kernel
def take_sets(offsets: Ints, members: Ints, chosen: Ints, taken: Ints) -> None:
    filled, last = uint64(0), len(chosen) - 1
    for j in range(len(chosen)):
        prefetch(offsets, uint64(chosen[min(j + 2 * _AHEAD, last)]))
        prefetch(members, uint64(offsets[chosen[min(j + _AHEAD, last)]]))
        for k in range(uint64(offsets[chosen[j]]), uint64(offsets[chosen[j] + 1])):
            taken[filled] = members[k]
            filled += uint64(1)


@kernel
def drop_sets(
    dropped: Ints,
    sets: tuple[Ints, Ints, Floats],
    kept: tuple[Ints, Ints, Floats],
) -> int:
    """Copy the offsets, members and weights of all the sets but these, which ascend.

    Returns the number of members that were kept.
    """
    (offsets, members, weights), (new_offsets, new_members, new_weights) = sets, kept
    first = filled = count = uint64(0)
    for j in range(len(dropped) + 1):
        last = uint64(dropped[j] if j < len(dropped) else len(weights))
        start, stop = uint64(offsets[first]), uint64(offsets[last])
        for s in range(last - first):
            new_offsets[count + s] = uint64(offsets[first + s]) - start + filled
            new_weights[count + s] = weights[first + s]
        for k in range(stop - start):
            new_members[filled + k] = members[start + k]
        first, filled, count = last + uint64(1), filled + stop - start, count + last - first
    new_offsets[count] = filled
    return int(filled)


@kernel
def count_members(offsets: Ints, members: Ints, times: Longs, counts: Longs) -> None:
    """Add each set's ``times`` to the count of each of its members."""
    last = len(members) - 1
    for s in range(len(times)):
        for k in range(int64(offsets[s]), int64(offsets[s + 1])):
            prefetch(counts, uint64(members[min(k + _AHEAD, last)]))
            counts[members[k]] += times[s]


@kernel
def renumber(members: Ints, numbers: Ints, renumbered: Ints) -> None:
    for k in range(len(members)):
        renumbered[k] = numbers[uint64(members[k])]
