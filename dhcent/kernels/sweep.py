"""The loops of a pass over one block. Hyperedge e has ``members[offsets[e]:offsets[e + 1]]``.

Nothing here checks bounds, and indices are unsigned so that Numba adds no test for negative ones.
"""

from __future__ import annotations

import math

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from dhcent.kernels.compiler import inline, kernel, prefetch
from dhcent.kernels.elementary import raise_to

Floats = NDArray[np.float64]
Indices = NDArray[np.uint32]

# Plain arithmetic is exact to rounding between these limits. A hyperedge outside them is deferred.
TINY = 1e-280
HUGE = 1e272
LIGHTEST, HEAVIEST = 1e-25, 1e25
# Products of scores start here instead of at 1, which doubles the range before they underflow.
PRODUCT_TWOS = 900
PRODUCT_START = 2.0**PRODUCT_TWOS

_TILE = 64  # hyperedges whose nodes stay in the first-level cache between the gather and the add
_AHEAD = 96  # incidences between a prefetch and its use


@inline
def _gather(
    offsets: Indices, members: Indices, table: Floats, first: int, totals: Floats, multiply: bool
) -> None:
    last = uint64(len(members) - 1)
    for j in range(len(totals)):
        edge = uint64(first + j)
        start, stop = uint64(offsets[edge]), uint64(offsets[edge + uint64(1)])
        if multiply:
            total = PRODUCT_START if stop > start else 0.0
            for k in range(start, stop):
                prefetch(table, uint64(2) * members[min(k + uint64(_AHEAD), last)])
                total *= table[uint64(2) * members[k]]
        else:
            total = 0.0
            for k in range(start, stop):
                prefetch(table, uint64(2) * members[min(k + uint64(_AHEAD), last)])
                total += table[uint64(2) * members[k]]
        totals[j] = total


@kernel
def fused_sweep(
    offsets: Indices,
    members: Indices,
    weights: Floats,
    table: Floats,
    multiply: bool,
    exponent: float,
    deferred: Indices,
) -> tuple[int, bool, float, float]:
    """Score each hyperedge from its nodes, and add weight times score back to those nodes.

    ``table[2 * i]`` is node i's value and ``table[2 * i + 1]`` its sum, so one cache line serves
    both. A score is the product of the values, or their sum to the power ``exponent``.

    Returns the number of hyperedges listed in ``deferred``, whether they all merely underflowed,
    the sum of the other scores, and the largest amount added for one hyperedge.
    """
    total_buffer, power_buffer = np.empty(_TILE), np.empty(_TILE)
    count, all_small, score_sum, peak = 0, True, 0.0, 0.0
    for first in range(0, len(weights), _TILE):
        totals = scores = total_buffer[: min(_TILE, len(weights) - first)]
        _gather(offsets, members, table, first, totals, multiply)
        if exponent != 1.0:
            scores = power_buffer[: len(totals)]
            raise_to(totals, exponent, scores)
        tile_sum = 0.0
        for j in range(len(totals)):
            edge = uint64(first + j)
            score, weight = scores[j], weights[edge]
            small = totals[j] < TINY or score < TINY
            odd_weight = weight > HEAVIEST or 0.0 < weight < LIGHTEST
            if small or score > HUGE or odd_weight:
                deferred[count] = edge
                count += 1
                all_small &= small
                continue
            tile_sum += score
            amount = score * weight
            peak = max(peak, amount)
            for k in range(uint64(offsets[edge]), uint64(offsets[edge + uint64(1)])):
                table[uint64(2) * members[k] + uint64(1)] += amount
        score_sum += tile_sum
    return count, all_small, score_sum, peak


@kernel
def gather_sums(offsets: Indices, members: Indices, values: Floats, totals: Floats) -> None:
    """Set each hyperedge's total to the sum of its nodes' values."""
    last = uint64(len(members) - 1)
    for edge in range(len(totals)):
        total = 0.0
        for k in range(uint64(offsets[edge]), uint64(offsets[edge + 1])):
            prefetch(values, uint64(members[min(k + uint64(_AHEAD), last)]))
            total += values[members[k]]
        totals[edge] = total


@kernel
def scatter_sums(offsets: Indices, members: Indices, amounts: Floats, sums: Floats) -> None:
    """Add each hyperedge's amount to the sums of its nodes."""
    last = uint64(len(members) - 1)
    for edge in range(len(amounts)):
        amount = amounts[edge]
        for k in range(uint64(offsets[edge]), uint64(offsets[edge + 1])):
            prefetch(sums, uint64(members[min(k + uint64(_AHEAD), last)]))
            sums[members[k]] += amount


@kernel
def gather_logs(
    offsets: Indices, members: Indices, edges: Indices, logs: Floats, multiply: bool, out: Floats
) -> None:
    """For the listed hyperedges, the log of the sum or product of ``exp(logs)`` over members."""
    for j in range(len(edges)):
        start, stop = uint64(offsets[edges[j]]), uint64(offsets[edges[j] + 1])
        largest, total = -math.inf, 0.0
        for k in range(start, stop):
            largest = max(largest, logs[members[k]])
            total += logs[members[k]]
        if largest == -math.inf:
            total = largest
        elif not multiply:
            total = 0.0
            for k in range(start, stop):
                total += math.exp(logs[members[k]] - largest)
            total = largest + math.log(total)
        out[j] = total


@kernel
def scatter_logs(
    offsets: Indices, members: Indices, edges: Indices, amounts: Floats, log_sums: Floats
) -> None:
    """Add ``exp(amounts)`` of the listed hyperedges to their nodes' sums, all kept as logs."""
    for j in range(len(edges)):
        amount = amounts[j]
        if amount == -math.inf:
            continue
        for k in range(uint64(offsets[edges[j]]), uint64(offsets[edges[j] + 1])):
            high, low = max(log_sums[members[k]], amount), min(log_sums[members[k]], amount)
            if high - low < 45.0:  # beyond this the smaller term is lost in rounding
                high += math.log1p(math.exp(low - high))
            log_sums[members[k]] = high
