"""Runs of values stored end to end, such as sets and texts: run r starts at ``offsets[r]``."""

from __future__ import annotations

from typing import Any

from numpy import int64, uint64
from numpy.typing import NDArray

from dhcent.kernels.compiler import kernel
from dhcent.kernels.instructions import copy_onward, prefetch
from dhcent.kernels.types import Ints

_AHEAD = 24


@kernel
def lay_out_runs(
    offsets: NDArray[Any], chosen: Ints, starts: NDArray[Any], new_offsets: NDArray[Any]
) -> None:
    """Where the chosen runs start now, and where they will once they are taken."""
    last, filled = len(chosen) - 1, int64(0)
    for j in range(len(chosen)):
        prefetch(offsets, uint64(chosen[min(j + _AHEAD, last)]))
        run = uint64(chosen[j])
        starts[j], new_offsets[j] = offsets[run], filled
        filled += offsets[run + uint64(1)] - offsets[run]
    new_offsets[len(chosen)] = filled


@kernel
def copy_runs(
    values: NDArray[Any], starts: NDArray[Any], new_offsets: NDArray[Any], taken: NDArray[Any]
) -> None:
    last = len(starts) - 1
    for j in range(len(starts)):
        prefetch(values, uint64(starts[min(j + _AHEAD, last)]))
        copy_onward(values, starts[j], new_offsets[j + 1] - new_offsets[j], taken, new_offsets[j])
