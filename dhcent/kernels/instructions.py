"""Machine instructions that Numba does not expose, as plain Python. native.py has the real ones.

Like the kernels, the real ones check no bounds.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dhcent.kernels.types import Bytes, Flags

LINE = 64  # bytes in a cache line, and bits in a mask


def prefetch(array: Any, index: Any) -> None:
    """Start loading that entry's cache line. The index may lie anywhere."""


def bits_of(value: float) -> Any:
    return np.float64(value).view(np.int64)


def float_of(bits: Any) -> Any:
    return np.int64(bits).view(np.float64)


def word_at(data: Bytes, start: Any) -> Any:
    """Eight bytes as a number, the first of them highest. Those past the end count as zero."""
    return np.uint64(int.from_bytes(data[start : start + 8].tobytes().ljust(8, b"\0")))


def mask_of(data: Bytes, start: Any, byte: Any) -> Any:
    """Bit i says whether ``data[start + i]`` is this byte, for a LINE or up to the end."""
    return _mask(data[start : start + LINE] == byte)


def mask_above(data: Bytes, start: Any, byte: Any) -> Any:
    """As ``mask_of``, for the bytes that are greater."""
    return _mask(data[start : start + LINE] > byte)


def _mask(flags: Flags) -> Any:
    return np.uint64(int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little"))


def lowest_bit(mask: Any) -> Any:
    """Its position, or 64 if none is set."""
    return np.int64((int(mask) & -int(mask) or 2**64).bit_length() - 1)


def bit_count(mask: Any) -> Any:
    return np.int64(int(mask).bit_count())


def copy_onward(source: Any, start: Any, count: Any, target: Any, to: Any) -> None:
    """Copy entries to an array that is filled in order: a LINE after them may be overwritten.

    Most runs then take one move whatever their length, with no branch to mispredict.
    """
    target[to : to + count] = source[start : start + count]
