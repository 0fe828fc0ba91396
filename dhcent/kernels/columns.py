"""The sweep that solves many resamples at once, each as a column of float32 ratios to the answer.

A ratio is near 1 however small its score is, so float32 has the range for every model. What is
added up is each ratio's distance from 1, so that it also has the digits for a billion terms.

A node's row of ``base`` starts with BASE float64 that describe the answer, and its row of ``terms``
ends with a ratio for each column. The two may be the same memory. OVER_SUM is negative for a
*minor* node, which takes part only from the end of the second pass, and has no rows before that.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy import float32, int32, uint64
from numpy.typing import NDArray

from dhcent.kernels.compiler import fused_kernel, inline, plain_form_of
from dhcent.kernels.instructions import add_scaled, prefetch
from dhcent.kernels.keys import scramble, scrambled
from dhcent.kernels.runs import chosen_runs, log_sums_of_runs, reduced_runs
from dhcent.kernels.sweep import HUGE, TINY, Indices
from dhcent.kernels.types import Floats, Longs, Singles

# For powers, the first is N phi(x) and the third its log. Otherwise they are N and N log x.
BASE = TERM, OVER_SUM, LOG_TERM, LOG_SUM = 0, 1, 2, 3
FIRST_RATIO = 2 * len(BASE)
POWERS, PRODUCT, MEAN = 0, 1, 2  # how a hyperedge's score comes from its nodes' terms

POOL = 2**14  # normal deviates, of which each hyperedge or group takes a run
LARGEST_LOG = 80.0  # of a ratio, which float32 can then still add up
_AHEAD = 24  # incidences between a prefetch and its use
_FEW_ENTRIES = 10_000  # NumPy multiplies these, in every pass, sooner than SciPy could load
_LN2 = math.log(2)
_SQRT_HALF_BITS = int(float32(math.sqrt(0.5)).view(int32))


def normals_for(pool: Singles, keys: Longs, salt: Any, first: int, width: int) -> Singles:
    """Return each key's run of deviates, for ``width`` resamples from the number ``first`` on."""
    starts = scrambled(keys.view(uint64) ^ salt).view(np.int64) & POOL - 1
    return np.lib.stride_tricks.sliding_window_view(pool[0], width)[starts + first]


def gamma_draws(normals: NDArray[Any], spread: Any) -> NDArray[Any]:
    """Turn normal deviates into positive ones of mean 1, whose standard deviation is ``spread``.

    This is Wilson and Hilferty's cube. With a spread of 1, it is close to the exponential.
    """
    square = spread * spread / 9
    return np.abs(1 - square + spread / 3 * normals) ** 3 / (1 - square**3)


@inline
def _into_changes(
    row: Singles, power: float, is_log: bool, pool: Singles, start: Any, spread: float
) -> None:
    """Turn a hyperedge's totals into the relative changes in what it gives its nodes.

    The log and the exp are written out, because LLVM cannot vectorise libm's.
    """
    width, one = uint64(row.shape[1]), float32(1)
    if not is_log and power != 1:
        for j in range(width):
            bits = float32(max(row[0, j], float32(1e-37))).view(int32)
            twos = int32(int32(bits - int32(_SQRT_HALF_BITS)) >> int32(23))
            mantissa = int32(bits - int32(twos << int32(23))).view(float32)
            r = (mantissa - one) / (mantissa + one)
            series = (float32(2 / 7) * r * r + float32(2 / 5)) * r * r + float32(2 / 3)
            log = float32(twos) * float32(_LN2) + r * (series * r * r + float32(2))
            row[0, j] = float32(power) * log
    if is_log or power != 1:
        for j in range(width):
            log = min(max(row[0, j], float32(-LARGEST_LOG / 2)), float32(LARGEST_LOG / 2))
            whole = np.floor(log * float32(1 / _LN2) + float32(0.5))
            r = log - whole * float32(_LN2)
            series = (float32(1 / 720) * r + float32(1 / 120)) * r + float32(1 / 24)
            series = (((series * r + float32(1 / 6)) * r + float32(1 / 2)) * r + one) * r + one
            row[0, j] = series * int32(int32(int32(whole) + int32(127)) << int32(23)).view(float32)
    square = spread * spread / 9
    middle, slope, scale = float32(1 - square), float32(spread / 3), float32(1 / (1 - square**3))
    for j in range(width):
        root = abs(middle + slope * pool[0, start + j])
        row[0, j] = row[0, j] * (root * root * root * scale) - one


@fused_kernel
def resampled_sweep(
    offsets: Indices,
    members: Indices,
    units: tuple[Indices, Floats, Longs, Singles],
    terms: Singles,
    base: Floats,
    form: tuple[int, float, float, int],
    draws: tuple[Singles, Any, Any],
    changes: Singles,
) -> None:
    """Add to ``changes`` the relative change in each node's sum, for each column.

    A *unit* takes one draw for each column. ``units`` has each one's hyperedge (or none, if they
    are the hyperedges in order), weight, key and spread. ``form`` has the kind of model, the power
    of a hyperedge's total, the share of that total below which nodes count as unchanged, and the
    number of passes so far. ``draws`` has the pool, the seed's salt and the first column's number.
    """
    (rows, weights, keys, spreads), (pool, salt, first) = units, draws
    kind, power, least, done = form
    width, step = uint64(changes.shape[1]), uint64(terms.shape[1])
    ratios_at, last_row = step - width if done else step, uint64(len(changes) - 1)
    row, last = np.empty((1, changes.shape[1]), float32), uint64(len(members) - 1)
    for unit in range(uint64(len(keys))):
        edge = uint64(rows[unit]) if len(rows) else unit
        begin, end = uint64(offsets[edge]), uint64(offsets[edge + uint64(1)])
        total = log_total = 0.0
        for k in range(begin, end):
            coming = uint64(members[min(k + uint64(_AHEAD), last)])
            prefetch(base, coming * uint64(base.shape[1]))
            coming = min(coming, last_row)
            prefetch(changes, coming * width)  # and its other lines, or else the same one again
            prefetch(changes, coming * width + (width >> uint64(2)))
            prefetch(changes, coming * width + (width >> uint64(1)))
            prefetch(changes, coming * width + width - uint64(1))
            total += base[members[k], TERM]
            log_total += base[members[k], LOG_TERM]

        # `amount` is what the hyperedge gives in the answer. If it is not plain, its log is used.
        amount, is_plain = 0.0, kind == POWERS and total > TINY
        if is_plain:
            amount = weights[unit] * (total if power == 1 else total**power)
            is_plain = TINY < amount < HUGE
        if kind == POWERS and not is_plain:
            top, total = -math.inf, 0.0
            for k in range(begin, end):
                top = max(top, base[members[k], LOG_TERM])
            for k in range(begin, end):
                total += np.exp(base[members[k], LOG_TERM] - top)
            log_total = top + np.log(total)
        log_amount = 0.0
        if not is_plain:
            log_score = log_total / total if kind == MEAN else log_total * power
            if not (weights[unit] > 0 and log_total > -math.inf and abs(log_score) < math.inf):
                continue
            log_amount = np.log(weights[unit]) + log_score
            amount = np.exp(log_amount)
        has_shares, is_plain = kind != POWERS or is_plain, TINY < amount < HUGE

        for j in range(width):
            row[0, j] = 0
        scale, unchanged = 1.0 if kind == PRODUCT else 1.0 / total, 0.0
        limit = least / float(end - begin)
        for k in range(begin, end):
            node = uint64(members[k])
            share = (
                base[node, TERM] * scale if has_shares else np.exp(base[node, LOG_TERM] - log_total)
            )
            if done and share > limit and (done > 1 or base[node, OVER_SUM] > 0):
                add_scaled(row, uint64(0), terms, node * step + ratios_at, width, share)
            else:
                unchanged += share
        if kind == POWERS:
            for j in range(width):
                row[0, j] += float32(unchanged)
        start = (scramble(uint64(keys[unit]) ^ salt) & uint64(POOL - 1)) + uint64(first)
        _into_changes(row, power, kind != POWERS, pool, start, float(spreads[unit]))

        for k in range(begin, end):
            node = uint64(members[k])
            share = (
                amount * abs(base[node, OVER_SUM])
                if is_plain
                else np.exp(log_amount - base[node, LOG_SUM])
            )
            # Arithmetic on subnormal numbers is slow.
            if share > 1e-20 and (done or base[node, OVER_SUM] > 0):
                add_scaled(changes, node * width, row, uint64(0), width, min(share, 1.0))


@plain_form_of(resampled_sweep)
def _plain_resampled_sweep(
    offsets: Indices,
    members: Indices,
    units: tuple[Indices, Floats, Longs, Singles],
    terms: Singles,
    base: Floats,
    form: tuple[int, float, float, int],
    draws: tuple[Singles, Any, Any],
    changes: Singles,
) -> None:
    (rows, weights, keys, spreads), (pool, salt, first) = units, draws
    (kind, power, least, done), width = form, changes.shape[1]
    sizes, nodes = chosen_runs(offsets, members, rows if len(rows) else np.arange(len(keys)))
    owners, is_major = np.repeat(np.arange(len(keys)), sizes), base[nodes, OVER_SUM] > 0
    shares, logs = base[nodes, TERM], base[nodes, LOG_TERM]
    if kind == POWERS:
        log_totals = log_sums_of_runs(sizes, logs)
        shares, log_scores = np.exp(logs - log_totals[owners]), power * log_totals
    else:
        log_totals, totals = (reduced_runs(np.add, sizes, each) for each in (logs, shares))
        log_scores = log_totals / totals if kind == MEAN else power * log_totals
        shares = shares / totals[owners] if kind == MEAN else shares
    counts = ((weights > 0) & (log_totals > -np.inf) & np.isfinite(log_scores))[owners]
    moves = counts & (shares > least / sizes[owners]) & (is_major & (done > 0) | (done > 1))
    found = np.zeros((len(keys), width), float32)
    if done:
        _add_product(found, shares[moves], owners[moves], nodes[moves], terms[:, -width:])
    if kind == POWERS:
        found += reduced_runs(np.add, sizes, np.where(moves, 0, shares)).astype(float32)[:, None]
    if kind != POWERS or power != 1:
        found = found if kind != POWERS else float32(power) * np.log(np.maximum(found, 1e-37))
        found = np.exp(found.clip(-LARGEST_LOG / 2, LARGEST_LOG / 2))
    found *= gamma_draws(normals_for(pool, keys, salt, first, width), spreads[:, None])
    shares = np.minimum(np.exp((np.log(weights) + log_scores)[owners] - base[nodes, LOG_SUM]), 1)
    gives = counts & (shares > 1e-20) & (is_major | (done > 0))
    _add_product(changes, shares[gives], nodes[gives], owners[gives], found - 1)


def _add_product(out: Singles, values: Floats, rows: Any, columns: Any, dense: Singles) -> None:
    """Add to ``out`` the product of ``dense`` with the sparse matrix of these entries."""
    if len(values) <= _FEW_ENTRIES:
        for j, taken in enumerate(dense[columns].T):
            out[:, j] += np.bincount(rows, values * taken, len(out))
        return
    from scipy.sparse import csr_array

    out += csr_array((values.astype(float32), (rows, columns)), (len(out), len(dense))) @ dense
