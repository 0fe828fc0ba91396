"""Splitting nodes' scores among the nodes that share their hyperedges, in bounded memory.

A table of every node against many chosen ones would be too large. So in a first sweep only the best
nodes get a column each, and the others share a few. A shared column's total bounds each node in it,
which usually proves that none belongs in the list. Lists that stay open get sweeps of their own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from dask.delayed import Delayed
from scipy.sparse import csr_array

from dhcent.execution.runner import Runner
from dhcent.execution.tasks import runs_within, shared_value, stop_if_cancelled, task, tree_reduce
from dhcent.kernels.types import Floats, Longs
from dhcent.scores.contributions import Contributions, contributions_of
from dhcent.scores.parts import EdgePart
from dhcent.scores.record import ResultRecord

_CELL_BYTES = 300  # of a lane's room: a cell is in two tables, each copied as it is added to
_MOST_CELLS = 2**22
_LEAST_COLUMNS = 512
_NODE_BYTES = 48  # in a lane, for one node's whole row
_SIZES = 2**31 - 1
_DIGITS = 12  # shares that agree this far differ only by the order of their sums


@dataclass(frozen=True)
class Company:
    """One node's baskets, and its leading companions."""

    weight: float  # of all its baskets
    typical_size: int  # their median
    alone: int  # how many hold nothing else
    rows: Longs  # the companions, as rows of the table of nodes
    baskets: Longs  # that each shares with it
    shares: Floats


def companies_of(result: ResultRecord, rows: Sequence[int], count: int) -> list[Company]:
    """For these distinct rows of the table of nodes, with up to ``count`` companions each."""
    contributions = contributions_of(result)
    nodes, found = len(contributions.index.ids), dict[int, Company]()
    with result.runner() as runner:
        held = contributions.__sizeof__()
        driver = result.scores.node_table().nbytes + held
        runner.reserve("explaining", driver=driver, worker=held, lane=_NODE_BYTES * nodes)
        sweep = _Sweep(runner, result.scores.parts(), shared_value(contributions))
        cells = min(_MOST_CELLS, runner.lane_bytes // _CELL_BYTES)
        reach = dict.fromkeys(rows, nodes)  # no fewer than each one's companions
        if len(rows) > 1 and len(rows) * nodes > cells:
            for batch in _batches(dict.fromkeys(rows, _LEAST_COLUMNS), cells):
                tally = sweep.over(batch, _Columns.of(nodes, cells // len(batch)))
                found |= tally.settled(batch, count)
                reach |= zip(batch, np.minimum(tally.incidences, nodes).tolist(), strict=True)
        for batch in _batches({row: reach[row] for row in rows if row not in found}, cells):
            found |= sweep.over(batch, _Columns.of(nodes, nodes)).settled(batch, count)
    return [found[row] for row in rows]


def _batches(sizes: dict[int, int], room: int) -> Iterator[list[int]]:
    rows, spaces = list(sizes), [max(1, size) for size in sizes.values()]
    return (rows[run.start : run.stop] for run in runs_within(spaces, room))


@dataclass(frozen=True)
class _Columns:
    own: int  # the best nodes, which have one each
    total: int

    @staticmethod
    def of(nodes: int, most: int) -> _Columns:
        return _Columns(nodes, nodes) if nodes <= most else _Columns(most * 3 // 4, most)

    def of_rows(self, rows: np.ndarray) -> np.ndarray:
        if self.own == self.total:
            return rows
        return np.where(rows < self.own, rows, self.own + rows % (self.total - self.own))


@dataclass(frozen=True)
class _Tally:
    """Over some hyperedges, with a row for each chosen node."""

    columns: _Columns
    log_scales: Floats  # of each row of ``amounts``
    amounts: csr_array
    baskets: csr_array
    sizes: csr_array  # how many of its baskets have each size
    weights: Floats
    incidences: Floats  # in its hyperedges

    def __sizeof__(self) -> int:
        return 12 * (self.amounts.nnz + self.baskets.nnz + self.sizes.nnz)

    @staticmethod
    def empty(count: int, columns: _Columns) -> _Tally:
        table, zeros = csr_array((count, columns.total)), np.zeros(count)
        sizes = csr_array((count, _SIZES))
        return _Tally(columns, np.full(count, -np.inf), table, table, sizes, zeros, zeros)

    def plus(self, other: _Tally) -> _Tally:
        scales = np.maximum(self.log_scales, other.log_scales)
        return _Tally(
            self.columns,
            scales,
            self._amounts_at(scales) + other._amounts_at(scales),
            self.baskets + other.baskets,
            self.sizes + other.sizes,
            self.weights + other.weights,
            self.incidences + other.incidences,
        )

    def _amounts_at(self, log_scales: Floats) -> csr_array:
        table, ratios = self.amounts, _ratios(self.log_scales, log_scales)
        data = table.data * np.repeat(ratios, np.diff(table.indptr))
        return csr_array((data, table.indices, table.indptr), table.shape)

    def settled(self, rows: list[int], count: int) -> dict[int, Company]:
        """For those of the chosen ``rows`` whose lists no node in a shared column could enter."""
        for table in (self.amounts, self.baskets, self.sizes):
            table.sort_indices()
        found = {}
        for at, row in enumerate(rows):
            columns, baskets = _entries(self.baskets, at)
            scored, amounts = _entries(self.amounts, at)
            shares = np.zeros(len(columns))
            shares[np.searchsorted(columns, scored)] = amounts / (amounts.sum() or 1)
            mantissas, twos = np.frexp(shares)
            rounded = np.ldexp(mantissas.round(_DIGITS), twos)
            best = np.lexsort((columns, -baskets, -rounded))[:count]
            if (columns[best] >= self.columns.own).any():
                continue
            sizes, times = _entries(self.sizes, at)
            median = sizes[np.cumsum(times) >= times.sum() / 2][:1].sum()
            found[row] = Company(
                float(self.weights[at]),
                int(median),
                int(times[sizes == 1].sum()),
                columns[best].astype(np.int64),
                baskets[best].astype(np.int64),
                shares[best],
            )
        return found


@dataclass(frozen=True)
class _Sweep:
    runner: Runner
    parts: list[Delayed]
    contributions: Delayed

    def over(self, rows: list[int], columns: _Columns) -> _Tally:
        lanes = min(self.runner.lanes, len(self.parts))
        tasks = [
            task(_tally, self.contributions, np.array(rows), columns, *self.parts[lane::lanes])
            for lane in range(lanes)
        ]
        return self.runner.run(tree_reduce(_Tally.plus, tasks, fan_in=2), "finding companions")[0]


def _tally(
    contributions: Contributions, rows: Longs, columns: _Columns, *parts: EdgePart
) -> _Tally:
    places = np.full(len(contributions.index.ids), -1, np.int32)
    places[rows] = np.arange(len(rows))
    total = _Tally.empty(len(rows), columns)
    for part in parts:
        for edges in part.holding(contributions.index.ids.take(rows)):
            stop_if_cancelled()
            total = total.plus(_tally_of(edges, contributions, places, len(rows), columns))
    return total


def _tally_of(
    edges: pa.Table, contributions: Contributions, places: np.ndarray, count: int, columns: _Columns
) -> _Tally:
    split = contributions.split(edges)
    sizes, baskets = np.diff(split.offsets), edges["baskets"].to_numpy().astype(np.float64)
    chosen = places[split.members]
    holder = np.repeat(np.arange(len(edges), dtype=np.int32), sizes)[chosen >= 0]
    chosen = chosen[chosen >= 0]
    scales = np.full(count, -np.inf)
    np.maximum.at(scales, chosen, split.log_amounts[holder])
    members = columns.of_rows(split.members)

    def through_edges(given: Floats, passed_on: Floats) -> csr_array:
        holding = csr_array((given, (chosen, holder)), (count, len(edges)))
        shape = len(edges), columns.total
        table = holding @ csr_array((passed_on, members, split.offsets), shape)
        if columns.own == columns.total:  # long rows add up much faster in order
            table.sort_indices()
        return table

    return _Tally(
        columns,
        scales,
        through_edges(_ratios(split.log_amounts[holder], scales[chosen]), split.portions),
        through_edges(baskets[holder], np.ones(len(members))),
        csr_array((baskets[holder], (chosen, sizes[holder])), (count, _SIZES)),
        np.bincount(chosen, edges["weight"].to_numpy()[holder], count).astype(np.float64),
        np.bincount(chosen, sizes[holder], count).astype(np.float64),
    )


def _ratios(logs: Floats, log_scales: Floats) -> Floats:
    return np.exp(logs - np.where(log_scales > -np.inf, log_scales, 0.0))


def _entries(table: csr_array, row: int) -> tuple[np.ndarray, Floats]:
    span = slice(*table.indptr[row : row + 2])
    return table.indices[span], table.data[span]
