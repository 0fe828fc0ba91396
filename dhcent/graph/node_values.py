"""Giving a hypergraph's nodes other weights or labels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from dhcent.errors import warn
from dhcent.graph.record import GraphRecord
from dhcent.readers.options import ReadOptions
from dhcent.readers.values.matching import ValuesById, by_position


def with_node_values(
    graph: GraphRecord,
    weights: ValuesById | None,
    labels: ValuesById | None,
    options: ReadOptions | None = None,
    warnings: Sequence[str] = (),
) -> GraphRecord:
    if weights is None and labels is None and not warnings:
        return graph
    from dhcent.readers.values.nodes import NodeValues  # ranking a store needs no reader otherwise

    nodes, source, found = graph.nodes, dict(graph.facts["source"]), list(warnings)
    # The files' ids are folded as the input's were, and their column may be called as it was.
    options = replace(options or ReadOptions(), fold_ids=tuple(source.get("fold_ids", ())))
    column = None if "node_groups" in source else source.get("detected", {}).get("node_column")
    keys = [column] if column else []
    if graph.is_matrix:
        rows = nodes.ids.to_pylist()
        weights = by_position(weights, rows, "node_weights")
        labels = by_position(labels, rows, "node_labels")
    if weights is not None:
        values = NodeValues(weights, "weight", graph.resources, options, keys)
        nodes = replace(nodes, weights=values.weights_for(nodes.ids))
        source["node_weights"], found = values.origin, found + values.warnings
    if labels is not None:
        values = NodeValues(labels, "label", graph.resources, options, keys)
        nodes = replace(nodes, labels=values.labels_for(nodes.ids))
        source["node_labels"], found = values.origin, found + values.warnings
    for sentence in found:
        warn(sentence)
    facts = graph.facts | {"source": source, "warnings": graph.facts["warnings"] + found}
    return replace(graph, nodes=nodes, facts=facts)
