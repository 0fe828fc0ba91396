"""A hypergraph: a lazy incidence array, with the ids, weights and labels of its nodes."""

from __future__ import annotations

import dataclasses
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pyarrow as pa
import xxhash
from dask.delayed import Delayed
from numpy.typing import NDArray

from dhcent.allocation import lasting_copies
from dhcent.block import Block
from dhcent.errors import InputError, warn
from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import stop_if_cancelled
from dhcent.footprint import block_bytes
from dhcent.ids import id_bytes, plain
from dhcent.readers.contract import ReadOptions
from dhcent.storage.location import Location
from dhcent.weights import NodeValues, ValuesById

if TYPE_CHECKING:
    import dask.array as da
    import pandas as pd


class BlockSource(Protocol):
    """A block with its ids, which a task can load."""

    def load(self) -> Block: ...

    def ids(self) -> pa.Table:
        """Each hyperedge's id (``edge``) and how many baskets it stands for (``baskets``)."""

    def baskets(self) -> Iterator[pa.Table]:
        """Every basket id (``basket``) with its hyperedge's ``row``."""


@dataclass(frozen=True)
class NodeTable:
    ids: pa.Array
    components: NDArray[np.int32]  # 0 is the largest; -1 for an isolated node
    labels: pa.Array | None = None
    weights: NDArray[np.float64] | None = None

    @cached_property
    def id_bytes(self) -> int:
        return id_bytes(self.ids)


class Hypergraph:
    """Made by ``dhcent.read``, ``dhcent.open_store`` or one of the ``from_`` methods.

    Only the node table is in memory. The hyperedges load block by block, when a task needs them.
    """

    def __init__(
        self,
        *,
        _nodes: NodeTable,
        _sources: Sequence[BlockSource | Delayed],
        _facts: dict[str, Any],
        _resources: Resources,
        _store: Location | None,
    ) -> None:
        self._nodes, self._sources, self._resources = _nodes, _sources, _resources
        self._facts = _facts  # as in a store's manifest
        self._store = _store  # where the workers read the blocks, if they do

    @classmethod
    def from_edges(
        cls, edges: Iterable[Iterable[Any]] | Mapping[Any, Iterable[Any]], **options: Any
    ) -> Hypergraph:
        """From lists of node ids, which get edge ids 0, 1, 2..., or a mapping of edge id to list.

        Takes the options of ``dhcent.read`` that are not about files. ``edge_weights`` may also
        be a sequence in the order of ``edges``.
        """
        from dhcent.loading import read_edges

        return read_edges(edges, **options)

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        *,
        edge: str | None = None,
        node: str | None = None,
        weight: str | None = None,
        **options: Any,
    ) -> Hypergraph:
        """From a pandas, Dask, Polars or Arrow table with one row for each basket and item.

        Takes the options of ``dhcent.read`` that are not about files.
        """
        from dhcent.loading import read_frame

        return read_frame(
            frame, ReadOptions(edge_column=edge, node_column=node, weight_column=weight), **options
        )

    @classmethod
    def from_incidence(
        cls,
        matrix: Any,
        *,
        edge_weights: Any = None,
        node_weights: ValuesById | Sequence[float] | None = None,
        node_labels: ValuesById | Sequence[str] | None = None,
    ) -> Hypergraph:
        """From a nodes-by-hyperedges matrix of zeros and ones: SciPy, sparse, NumPy or dask.

        Ids are row and column numbers, and equal columns are not merged. A dask array is read
        once here, to check it, and keeps its column chunks as blocks.
        """
        from dhcent.matrices import read_matrix

        graph = read_matrix(matrix, edge_weights)
        return graph.with_nodes(weights=node_weights, labels=node_labels)

    @classmethod
    def from_xgi(cls, source: Any, *, weight: str | None = "weight", **options: Any) -> Hypergraph:
        """From XGI, with isolated nodes. Takes the options of ``from_edges``.

        ``weight`` names the attribute that weighs nodes and hyperedges, which is 1 where it is
        absent. A node's ``label`` or ``name`` attribute is its label.
        """
        from dhcent.interop.libraries import from_xgi

        return from_xgi(source, weight, options)

    @classmethod
    def from_hypernetx(
        cls, source: Any, *, weight: str | None = "weight", **options: Any
    ) -> Hypergraph:
        """From HyperNetX, as ``from_xgi``."""
        from dhcent.interop.libraries import from_hypernetx

        return from_hypernetx(source, weight, options)

    @classmethod
    def from_networkx(
        cls, source: Any, *, weight: str | None = "weight", **options: Any
    ) -> Hypergraph:
        """From a NetworkX graph, as ``from_xgi``. Its edges get the ids 0, 1, 2..."""
        from dhcent.interop.libraries import from_networkx

        return from_networkx(source, weight, options)

    def to_xgi(self) -> Any:
        """An ``xgi.Hypergraph``, all in memory, with ``weight`` and ``label`` attributes."""
        from dhcent.interop.libraries import to_xgi

        return to_xgi(self)

    def with_nodes(
        self, *, weights: ValuesById | None = None, labels: ValuesById | None = None
    ) -> Hypergraph:
        """The same hypergraph with other node weights or labels: a file, mapping or Series."""
        if self._facts["source"]["inputs"] == ["matrix"]:  # whose ids are positions
            weights = by_position(weights, range(self.num_nodes), "node_weights")
            labels = by_position(labels, range(self.num_nodes), "node_labels")
        return self._with_nodes(weights, labels, ReadOptions())

    @property
    def num_nodes(self) -> int:
        return self._facts["nodes"]

    @property
    def num_hyperedges(self) -> int:
        return self._facts["hyperedges"]

    @property
    def num_incidences(self) -> int:
        return self._facts["incidences"]

    @property
    def num_components(self) -> int:
        """Connected components, not counting isolated nodes."""
        return self._facts["components"]

    @property
    def warnings(self) -> list[str]:
        """What reading the input warned of."""
        return list(self._facts["warnings"])

    @property
    def nodes(self) -> pd.DataFrame:
        """Row i describes row i of ``incidence``: ``node``, any ``label`` and ``weight``, and
        ``component``."""
        nodes = self._nodes
        columns = {"node": nodes.ids, "label": nodes.labels, "weight": nodes.weights}
        given = {name: plain(values) for name, values in columns.items() if values is not None}
        return pa.table(given | {"component": nodes.components}).to_pandas()

    @property
    def incidence(self) -> da.Array:
        """B, nodes by hyperedges: a lazy dask array with one ``sparse.GCXS`` chunk a block."""
        return self._arrays[0]

    @property
    def edge_weights(self) -> da.Array:
        """The diagonal of W, lazy and chunked as the columns of ``incidence`` are."""
        return self._arrays[1]

    def info(self, *, verify: bool = False) -> dict[str, Any]:
        """Sizes, weights, components and the memory needed. ``verify`` checks every file."""
        from dhcent.summary import summarise

        return summarise(self, verify=verify)

    def __repr__(self) -> str:
        return (
            f"<Hypergraph: {self.num_nodes:,} nodes, {self.num_hyperedges:,} hyperedges, "
            f"{self.num_incidences:,} incidences>"
        )

    def _repr_html_(self) -> str:
        from dhcent.notebook import hypergraph_html

        return hypergraph_html(self)

    def _with_nodes(
        self, weights: ValuesById | None, labels: ValuesById | None, options: ReadOptions
    ) -> Hypergraph:
        nodes, source, found = self._nodes, dict(self._facts["source"]), []
        if weights is not None:
            values = NodeValues(weights, "weight", self._resources, options)
            nodes = dataclasses.replace(nodes, weights=values.weights_for(nodes.ids))
            source["node_weights"], found = values.origin, values.warnings
        if labels is not None:
            values = NodeValues(labels, "label", self._resources, options)
            nodes = dataclasses.replace(nodes, labels=values.labels_for(nodes.ids))
            source["node_labels"], found = values.origin, found + values.warnings
        for sentence in found:
            warn(sentence)
        return Hypergraph(
            _nodes=nodes,
            _sources=self._sources,
            _facts=self._facts | {"source": source, "warnings": self.warnings + found},
            _resources=self._resources,
            _store=self._store,
        )

    def _per_block(self, fact: str) -> list[Any]:
        return [block[fact] for block in self._facts["blocks"]]

    @property
    def _block_bytes(self) -> list[int]:
        return list(map(block_bytes, self._per_block("incidences"), self._per_block("hyperedges")))

    @property
    def _layout(self) -> str:
        """Equal for hypergraphs with the same hyperedges in the same blocks and order."""
        marks = [
            block.get("content")
            or block["files"]["members"]["xxh3"] + block["files"]["ids"]["xxh3"]
            for block in self._facts["blocks"]
        ]
        return xxhash.xxh3_64_hexdigest("".join(marks).encode())

    def _require_reachable(self, runner: Runner) -> None:
        if self._store is not None:
            runner.require_readable(self._store / "manifest.json", "the store")

    @cached_property
    def _arrays(self) -> tuple[da.Array, da.Array]:
        return self._new_arrays()

    def _new_arrays(self) -> tuple[da.Array, da.Array]:
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import Task, TaskRef

        token = uuid.uuid4().hex
        loads, chunks, weights = (
            f"dhcent-{name}-{token}" for name in ("load", "incidence", "weights")
        )
        layer: dict[Any, Any] = {}
        for i, source in enumerate(self._sources):
            given = TaskRef(source.key) if isinstance(source, Delayed) else source
            block = TaskRef((loads, i))
            layer[loads, i] = Task((loads, i), _load, given)
            layer[chunks, 0, i] = Task((chunks, 0, i), Block.to_chunk, block, self.num_nodes)
            layer[weights, i] = Task((weights, i), getattr, block, "weights")
        lazy: list[Any] = [source for source in self._sources if isinstance(source, Delayed)]
        lengths = tuple(self._per_block("hyperedges"))
        empty = Block(np.zeros(1, np.int32), np.empty(0, np.int32), np.empty(0))
        return (
            da.Array(
                HighLevelGraph.from_collections(chunks, layer, lazy),
                chunks,
                ((self.num_nodes,), lengths),
                meta=empty.to_chunk(0),
            ),
            da.Array(
                HighLevelGraph.from_collections(weights, layer, lazy),
                weights,
                (lengths,),
                meta=np.empty(0),
            ),
        )

    def _array_blocks(self) -> list[tuple[Delayed, Delayed]]:
        """Each chunk of ``incidence``, with its chunk of ``edge_weights``, under fresh keys."""
        arrays = self._new_arrays()
        chunks, weights = (array.to_delayed(optimize_graph=False).ravel() for array in arrays)
        return list(zip(chunks, weights, strict=True))


def _load(source: BlockSource) -> Block:
    stop_if_cancelled()
    block = source.load()
    # Arrow's buffers take a third more than their size, which held blocks cannot afford.
    weights, offsets, members = lasting_copies(block.weights, block.offsets, block.members)
    return Block(offsets, members, weights)


def by_position(values: Any, ids: Collection[Any], role: str) -> Any:
    """A sequence as a mapping from ``ids``. Anything else is left alone."""
    if not isinstance(values, list | tuple | np.ndarray):
        return values
    if len(values) != len(ids):
        raise InputError(f"{role} has {len(values):,} values for {len(ids):,} ids. Give one each.")
    return dict(zip(ids, values, strict=True))
