"""The facts that ``dhcent info`` reports."""

from __future__ import annotations

from typing import Any

from dhcent.execution import open_runner
from dhcent.execution.tasks import task
from dhcent.footprint import least_budget
from dhcent.hypergraph import BlockSource, Hypergraph

_COUNTS = (
    *("nodes", "hyperedges", "incidences", "components", "largest_component", "isolated_nodes"),
    *("baskets", "rows", "rows_skipped", "baskets_filtered", "format_version"),
)


def summarise(graph: Hypergraph, *, verify: bool) -> dict[str, Any]:
    facts, nodes = graph._facts, graph._nodes
    if verify:
        with open_runner(graph._resources) as runner:
            runner.reserve("verifying the store")
            graph._require_reachable(runner)
            runner.run([task(_read_everything, source) for source in graph._sources], "verifying")
    least = least_budget(graph.num_nodes, nodes.id_bytes)
    return {name: facts[name] for name in _COUNTS if name in facts} | {
        "blocks": len(facts["blocks"]),
        "largest_hyperedge": max(graph._per_block("largest_size")),
        "edge_weights": {
            "total": sum(graph._per_block("total_weight")),
            "largest": max(graph._per_block("largest_weight")),
            "zeros": sum(graph._per_block("zero_weights")),
        },
        "node_weights": nodes.weights is not None,
        "node_labels": nodes.labels is not None,
        "memory": {"least": least, "resident": least + sum(graph._block_bytes)},
        "source": facts["source"],
        "warnings": graph.warnings,
        "verified": verify,
    }


def _read_everything(source: BlockSource) -> None:
    source.load()
    source.ids()
    for _ in source.baskets():
        pass
