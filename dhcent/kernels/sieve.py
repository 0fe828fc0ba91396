"""A Bloom filter over 64-bit keys. ``words`` holds its bits, and is a power of two long."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from dhcent.kernels.compiler import inline, kernel
from dhcent.kernels.instructions import prefetch
from dhcent.kernels.keys import scramble
from dhcent.kernels.types import Longs

PROBES = 11

Words = NDArray[np.uint64]


@inline
def _bit(mixed: Any) -> Any:
    return uint64(1) << (mixed & uint64(63))


@kernel
def mark_keys(keys: Longs, words: Words) -> None:
    mask = uint64(64 * len(words) - 1)
    for key in keys:
        mixed = scramble(key)
        for _ in range(PROBES):
            words[(mixed & mask) >> uint64(6)] |= _bit(mixed)
            mixed = scramble(mixed)


@kernel
def find_marked(keys: Longs, words: Words, found: NDArray[np.bool_]) -> None:
    mask, last = uint64(64 * len(words) - 1), len(keys) - 1
    for i in range(len(keys)):
        prefetch(words, (scramble(keys[min(i + 24, last)]) & mask) >> uint64(6))
        mixed, hits = scramble(keys[i]), 0
        while hits < PROBES and words[(mixed & mask) >> uint64(6)] & _bit(mixed):
            mixed, hits = scramble(mixed), hits + 1
        found[i] = hits == PROBES
