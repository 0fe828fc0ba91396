"""The scores of a finished solve. Hyperedge scores are computed from x when a task needs them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed
from numpy.typing import NDArray

from dhcent.arrays.block import Block
from dhcent.arrays.composite import KeyColumns, key_parts
from dhcent.arrays.ids import is_text, plain
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import shared_value, stop_if_cancelled, task
from dhcent.graph.record import BlockSource, GraphRecord
from dhcent.kernels.types import Floats
from dhcent.models import Function, Model
from dhcent.scores.parts import (
    HOLDING_BYTES,
    basket_schema,
    best_rows,
    edge_schema,
    in_pieces,
    rows_with_any,
)
from dhcent.scores.ranking import break_ties, ranking
from dhcent.solve.job import Solution
from dhcent.solve.operator.sweepers import Sweeper

_TABLE_BYTES = 16 * 10**6


@dataclass(frozen=True)
class _Shared:
    """What every part needs: of the size of the nodes, so it is sent once."""

    node_ids: pa.Array
    sweeper: Sweeper
    log_size: float
    id_types: tuple[pa.DataType, pa.DataType]
    key_columns: KeyColumns

    def __sizeof__(self) -> int:
        return self.node_ids.nbytes + 8 * len(self.node_ids)


class LiveScores:
    def __init__(
        self, graph: GraphRecord, solution: Solution, model: Model, threads: int | None
    ) -> None:
        self.graph, self._scores, self._threads = graph, solution.scores, threads
        self.f: Function | None = model.f
        self.phi: Function | None = model.phi
        self.layout = graph.layout
        self.id_types = (
            pa.string() if graph.facts.get("text_edges") else pa.int64(),
            pa.string() if is_text(graph.nodes.ids) else pa.int64(),
        )
        self.key_columns: KeyColumns = graph.facts.get("key_columns", {})
        self._shared = _Shared(
            graph.nodes.ids, solution.sweeper, solution.log_size, self.id_types, self.key_columns
        )

    def node_table(self) -> pa.Table:
        return self._node_table

    def node_weights(self) -> Floats | None:
        weights = self.graph.nodes.weights
        return None if weights is None else weights[self._order]

    @cached_property
    def _node_table(self) -> pa.Table:
        nodes, order = self.graph.nodes, self._order
        columns = {"node": plain(nodes.ids.take(order))}
        if nodes.labels is not None:
            columns["label"] = plain(nodes.labels.take(order))
        scores = pa.array(self._scores).take(order)
        columns |= {"score": scores, "rank": np.arange(1, len(order) + 1)}
        return pa.table(columns | {"baskets": pa.array(nodes.baskets).take(order)})

    @cached_property
    def _order(self) -> NDArray[np.int32]:
        order, facts, nodes = (
            ranking(self._scores, self._threads),
            self.graph.facts,
            self.graph.nodes,
        )
        if facts.get("generation") or "selection" in facts["source"]:
            assert nodes.baskets is not None
            break_ties(order, self._scores, nodes.baskets, nodes.ids)
        return order

    def parts(self) -> list[Delayed]:
        shared = shared_value(self._shared)
        return [task(_LivePart, shared, source) for source in self.graph.sources]

    def prepare(self, runner: Runner) -> None:
        self.graph.reserve(runner)
        self.graph.require_reachable(runner)


@dataclass(frozen=True)
class _LivePart:
    """Holds no data, so Dask may make all of them before it uses any."""

    shared: _Shared
    source: BlockSource

    def tables(self) -> Iterator[pa.Table]:
        return self.both()[0]

    def baskets(self) -> Iterator[pa.Table]:
        return self.both()[1]

    def both(self) -> tuple[Iterator[pa.Table], Iterator[pa.Table]]:
        block, ids = self.source.load(), self.source.ids()
        scores, rows = self._scores(block), np.arange(len(block))
        return self._tables(block, ids, scores, rows, _TABLE_BYTES), self._baskets(ids, scores)

    def values(self) -> pa.Table:
        block = self.source.load()
        return pa.table({"weight": block.weights, "score": self._scores(block)})

    def top(self, count: int) -> pa.Table:
        block, ids = self.source.load(), self.source.ids()
        scores = self._scores(block)
        return self._table(block, ids, scores, best_rows(scores, ids["edge"], count))

    def holding(self, nodes: pa.Array) -> Iterator[pa.Table]:
        block, ids = self.source.load(), self.shared.node_ids
        is_wanted = np.asarray(pc.is_in(ids, nodes.cast(ids.type)))
        if len(rows := rows_with_any(block.offsets, is_wanted[block.members])):
            yield from self._tables(
                block, self.source.ids(), self._scores(block), rows, HOLDING_BYTES
            )

    def _baskets(self, ids: pa.Table, scores: np.ndarray) -> Iterator[pa.Table]:
        edges = ids["edge"].combine_chunks()
        schema = basket_schema(self.shared.id_types[0], self.shared.key_columns)
        for table in self.source.baskets():
            stop_if_cancelled()
            rows = table["row"].to_numpy()
            columns = [table["basket"], edges.take(rows), scores[rows]]
            parts = key_parts(table["basket"], list(schema)[len(columns) :])
            yield pa.table(columns + parts, schema=schema)

    def _scores(self, block: Block) -> NDArray[np.float64]:
        return np.exp(self.shared.sweeper.edge_logs(block) - self.shared.log_size)

    def _tables(
        self, block: Block, ids: pa.Table, scores: np.ndarray, rows: np.ndarray, size: int
    ) -> Iterator[pa.Table]:
        node_ids = self.shared.node_ids
        step = max(1, size * len(node_ids) // node_ids.nbytes)
        for piece in in_pieces(rows, block.sizes[rows], step):
            stop_if_cancelled()
            yield self._table(block, ids, scores, piece)

    def _table(self, block: Block, ids: pa.Table, scores: np.ndarray, rows: np.ndarray) -> pa.Table:
        lists = pa.ListArray.from_arrays(block.offsets.view(np.int32), block.members).take(rows)
        nodes = pa.ListArray.from_arrays(
            lists.offsets, plain(self.shared.node_ids.take(lists.values))
        )
        ids = ids.take(rows)
        columns = [ids["edge"], nodes, block.weights[rows], scores[rows], ids["baskets"]]
        return pa.table(columns, schema=edge_schema(*self.shared.id_types))
