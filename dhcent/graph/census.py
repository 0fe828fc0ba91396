"""What the hyperedges say of each node: its component, and how many baskets hold it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhcent.arrays.block import Block, frozen
from dhcent.execution import open_runner
from dhcent.execution.resources import Resources
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import stop_if_cancelled, task, tree_reduce
from dhcent.graph.components import Forest, grow_forest, merge_forests
from dhcent.graph.record import BlockSource, GraphRecord
from dhcent.kernels.sets import count_members
from dhcent.kernels.types import Longs


@dataclass(frozen=True)
class Census:
    forest: Forest
    baskets: Longs

    def __sizeof__(self) -> int:
        return self.forest.nbytes + self.baskets.nbytes


def census_of(nodes: int, block: Block | None = None, baskets: Longs | None = None) -> Census:
    """``baskets`` says how many each hyperedge stands for, if not one."""
    counts = np.zeros(nodes, np.int64)
    if block is not None:
        times = np.ones(len(block), np.int64) if baskets is None else baskets
        count_members(block.offsets, block.members, frozen(times), counts)
    return Census(grow_forest([] if block is None else [block], nodes), counts)


def merge_censuses(first: Census, *others: Census) -> Census:
    forest = merge_forests(first.forest, *(other.forest for other in others))
    return Census(forest, sum((other.baskets for other in others), first.baskets))


def take_census(nodes: int, sources: Sequence[Any], runner: Runner) -> Census:
    tasks = [task(_of_source, nodes, source) for source in sources]
    return runner.run(tree_reduce(merge_censuses, tasks, fan_in=2), "counting baskets")[0]


def with_basket_counts(graph: GraphRecord, resources: Resources) -> GraphRecord:
    """A store of version 1 does not record them."""
    if graph.nodes.baskets is not None:
        return graph
    with open_runner(resources) as runner:
        graph.reserve(runner)
        graph.require_reachable(runner)
        counts = take_census(len(graph.nodes), graph.sources, runner).baskets
    return replace(graph, nodes=replace(graph.nodes, baskets=counts))


def _of_source(nodes: int, source: BlockSource) -> Census:
    stop_if_cancelled()
    return census_of(nodes, source.load(), source.ids()["baskets"].to_numpy())
