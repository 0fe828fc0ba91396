"""What the layers above know of a hypergraph: its nodes, and where its blocks are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import pyarrow as pa
import xxhash
from dask.delayed import Delayed

from dhcent.arrays.block import Block
from dhcent.arrays.ids import id_bytes
from dhcent.execution.footprint import block_bytes, reserve_for_nodes
from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner
from dhcent.kernels.types import Floats, Ints, Longs
from dhcent.storage.kinds import STORE
from dhcent.storage.location import Location
from dhcent.text.options import verbatim


class BlockSource(Protocol):
    """A block with its ids, which a task can load."""

    def load(self) -> Block: ...

    def ids(self) -> pa.Table:
        """Each hyperedge's id (``edge``) and how many baskets it stands for (``baskets``)."""

    def baskets(self, columns: Sequence[str] | None = ...) -> Iterator[pa.Table]:
        """Every basket id (``basket``) with its hyperedge's ``row``; given None, with all else."""


@dataclass(frozen=True)
class NodeTable:
    ids: pa.Array
    components: Ints  # 0 is the largest; -1 for an isolated node
    labels: pa.Array | None = None
    weights: Floats | None = None
    baskets: Longs | None = None  # how many hold each node, if that is known

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def id_bytes(self) -> int:
        return id_bytes(self.ids)


@dataclass(frozen=True, eq=False)
class GraphRecord:
    nodes: NodeTable
    sources: Sequence[BlockSource | Delayed]
    facts: dict[str, Any]  # as in a store's manifest
    resources: Resources  # the defaults for work on it
    store: Location | None = None  # where the workers read the blocks, if they do
    probe: Location | None = None  # or, for a slice, a file beside its blocks

    @property
    def name(self) -> str:
        """For messages."""
        store = self.facts["source"].get("store")
        return "this hypergraph" if store is None else verbatim(store)

    @property
    def time_span(self) -> tuple[int, int] | None:
        """No basket's time lies outside it."""
        ends = [end for block in self.facts["blocks"] for end in block.get("times", ())]
        return (min(ends), max(ends)) if ends else None

    @property
    def is_remote(self) -> bool:
        """Whether its blocks are fetched over a network."""
        return (home := self.store or self.probe) is not None and not home.is_local

    @property
    def is_matrix(self) -> bool:
        """Whether it was given as a matrix, whose ids are positions."""
        return self.facts["source"]["inputs"] == ["matrix"]

    @property
    def layout(self) -> str:
        """Equal for hypergraphs with the same hyperedges in the same blocks and order."""
        roles = ("members", "ids", "removed")
        marks = [
            block.get("content")
            or "".join(block["files"][role]["xxh3"] for role in roles if role in block["files"])
            for block in self.facts["blocks"]
        ]
        return xxhash.xxh3_64_hexdigest("".join(marks).encode())

    @property
    def block_bytes(self) -> list[int]:
        return list(map(block_bytes, self.per_block("incidences"), self.per_block("hyperedges")))

    def per_block(self, fact: str) -> list[Any]:
        return [block[fact] for block in self.facts["blocks"]]

    def require_reachable(self, runner: Runner) -> None:
        if self.store is not None:
            runner.require_readable(self.store / STORE.seal, "the store")
        elif self.probe is not None:
            runner.require_readable(self.probe, "the --scratch folder of a slice")

    def reserve(self, runner: Runner) -> None:
        """Set aside room for work on vectors over the nodes."""
        reserve_for_nodes(runner, len(self.nodes), self.nodes.id_bytes)
