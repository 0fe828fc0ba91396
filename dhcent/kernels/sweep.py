"""The loops of a pass over one block. Hyperedge e has ``members[offsets[e]:offsets[e + 1]]``.

Nothing here checks bounds, and indices are unsigned so that Numba adds no test for negative ones.
"""

from __future__ import annotations

import math
from typing import Any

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

_TILE = 32  # hyperedges whose nodes stay in the first-level cache between the gather and the add
_AHEAD = 128  # incidences between a prefetch and its use
_ONE, _TWO, _THREE, _FOUR = (np.uint64(number) for number in range(1, 5))


@inline
def _common_size(offsets: Indices, first: int, count: int) -> Any:
    """The size of these hyperedges, if they have one size and come in fours. Else 0."""
    bounds = offsets[first : first + count + 1]
    size, unequal = bounds[1] - bounds[0], count % 4
    for j in range(count):
        unequal += bounds[j + 1] - bounds[j] != size
    return 0 if unequal or bounds[count] + _AHEAD > offsets[-1] else np.int64(size)


@inline
def _combine(total: float, value: float, multiply: bool) -> float:
    return total * value if multiply else total + value


@inline
def _gather(
    offsets: Indices, members: Indices, table: Floats, first: int, totals: Floats, multiply: bool
) -> None:
    last = uint64(len(members) - 1)
    for j in range(len(totals)):
        start, stop = uint64(offsets[first + j]), uint64(offsets[first + j + 1])
        total = PRODUCT_START if multiply and stop > start else 0.0
        for k in range(start, stop):
            prefetch(table, _TWO * members[min(k + uint64(_AHEAD), last)])
            total = _combine(total, table[_TWO * members[k]], multiply)
        totals[j] = total


@inline
def _gather_fours(
    members: Indices, size: Any, table: Floats, totals: Floats, multiply: bool
) -> None:
    """Four hyperedges at once share a loop's overhead, and do not wait on each other's sums."""
    for j in range(uint64(0), uint64(len(totals)), _FOUR):
        a = b = c = d = PRODUCT_START if multiply else 0.0
        for k in range(size):
            at, ahead = j * size + k, j * size + uint64(_AHEAD) + _FOUR * k
            prefetch(table, _TWO * members[ahead])
            prefetch(table, _TWO * members[ahead + _ONE])
            prefetch(table, _TWO * members[ahead + _TWO])
            prefetch(table, _TWO * members[ahead + _THREE])
            a = _combine(a, table[_TWO * members[at]], multiply)
            b = _combine(b, table[_TWO * members[at + size]], multiply)
            c = _combine(c, table[_TWO * members[at + _TWO * size]], multiply)
            d = _combine(d, table[_TWO * members[at + _THREE * size]], multiply)
        totals[j], totals[j + _ONE], totals[j + _TWO], totals[j + _THREE] = a, b, c, d


@inline
def _add(offsets: Indices, members: Indices, table: Floats, first: int, amounts: Floats) -> None:
    for j in range(len(amounts)):
        amount = amounts[j]
        for k in range(uint64(offsets[first + j]), uint64(offsets[first + j + 1])):
            table[_TWO * members[k] + _ONE] += amount


@inline
def _add_fours(members: Indices, size: Any, table: Floats, amounts: Floats) -> None:
    for j in range(uint64(0), uint64(len(amounts)), _FOUR):
        a, b, c, d = amounts[j], amounts[j + _ONE], amounts[j + _TWO], amounts[j + _THREE]
        for at in range(j * size, j * size + size):
            table[_TWO * members[at] + _ONE] += a
            table[_TWO * members[at + size] + _ONE] += b
            table[_TWO * members[at + _TWO * size] + _ONE] += c
            table[_TWO * members[at + _THREE * size] + _ONE] += d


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
    total_buffer, score_buffer = np.empty(_TILE), np.empty(_TILE)
    count, all_small, score_sum, peak = 0, True, 0.0, 0.0
    for first in range(0, len(weights), _TILE):
        totals = scores = total_buffer[: min(_TILE, len(weights) - first)]
        size = uint64(_common_size(offsets, first, len(totals)))
        if not size:
            _gather(offsets, members, table, first, totals, multiply)
        elif multiply:
            _gather_fours(members[offsets[first] :], size, table, totals, True)
        else:
            _gather_fours(members[offsets[first] :], size, table, totals, False)
        if exponent != 1.0:
            scores = score_buffer[: len(totals)]
            raise_to(totals, exponent, scores)

        tile_sum = 0.0
        for j in range(len(totals)):
            score, weight = scores[j], weights[uint64(first + j)]
            small = (totals[j] < TINY) | (score < TINY)
            if small | (score > HUGE) | (weight > HEAVIEST) | ((weight < LIGHTEST) & (weight > 0)):
                deferred[count] = first + j
                count += 1
                all_small &= small
                score = 0.0
            tile_sum += score
            scores[j] = score * weight
            peak = max(peak, scores[j])
        score_sum += tile_sum

        if size:
            _add_fours(members[offsets[first] :], size, table, scores)
        else:
            _add(offsets, members, table, first, scores)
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
