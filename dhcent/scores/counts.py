"""How many baskets hold each node, and the ranks that counting alone would give."""

from __future__ import annotations

from contextlib import nullcontext

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.arrays.ids import positions_in, unify
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import stop_if_cancelled, task, tree_reduce
from dhcent.kernels.types import Longs
from dhcent.scores.parts import EdgePart
from dhcent.scores.record import ResultRecord


def counted_nodes(result: ResultRecord, runner: Runner | None = None) -> pa.Table:
    """Its table of nodes, with ``baskets``. A result of version 1 has them only by hyperedge."""
    nodes = result.scores.node_table()
    if "baskets" in nodes.column_names:
        return nodes
    if not result.known_counts:
        with nullcontext(runner) if runner else result.runner() as running:
            ids = task(unify, [nodes["node"]])
            tasks = [task(_count, ids, part) for part in result.scores.parts()]
            [counts] = running.run(tree_reduce(np.add, tasks, fan_in=2), "counting baskets")
        result.known_counts.append(pa.array(counts))
    return nodes.append_column("baskets", result.known_counts[0])


def ranks_by_count(nodes: pa.Table) -> Longs:
    """Nodes with equal counts share the best of their ranks."""
    counts = nodes["baskets"].to_numpy()
    return 1 + len(counts) - np.searchsorted(np.sort(counts), counts, "right")


def _count(ids: pa.Array, part: EdgePart) -> Longs:
    counts = np.zeros(len(ids), np.int64)
    for table in part.tables():
        stop_if_cancelled()
        lists = table["nodes"].combine_chunks()
        baskets = table["baskets"].take(pc.list_parent_indices(lists)).to_numpy()
        np.add.at(counts, positions_in(ids, lists.flatten()), baskets)
    return counts
