"""Giving a hypergraph's nodes other weights or labels."""

from __future__ import annotations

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
) -> GraphRecord:
    if weights is None and labels is None:
        return graph
    from dhcent.readers.values.nodes import NodeValues  # ranking a store needs no reader otherwise

    nodes, source, found = graph.nodes, dict(graph.facts["source"]), []
    options = options or ReadOptions()
    if graph.is_matrix:
        weights = by_position(weights, range(len(nodes)), "node_weights")
        labels = by_position(labels, range(len(nodes)), "node_labels")
    if weights is not None:
        values = NodeValues(weights, "weight", graph.resources, options)
        nodes = replace(nodes, weights=values.weights_for(nodes.ids))
        source["node_weights"], found = values.origin, values.warnings
    if labels is not None:
        values = NodeValues(labels, "label", graph.resources, options)
        nodes = replace(nodes, labels=values.labels_for(nodes.ids))
        source["node_labels"], found = values.origin, found + values.warnings
    for sentence in found:
        warn(sentence)
    facts = graph.facts | {"source": source, "warnings": graph.facts["warnings"] + found}
    return replace(graph, nodes=nodes, facts=facts)
