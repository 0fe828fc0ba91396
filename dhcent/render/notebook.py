"""How hypergraphs, results and comparisons show in a notebook. Nothing here runs on Dask."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dhcent.analysis.names import NamedResults, certainty_row, top_node_names, top_node_rows
from dhcent.graph.record import GraphRecord
from dhcent.render.pages import render
from dhcent.render.wording import (
    END_OF_CERTAINTY,
    describe_certainty,
    describe_guarantee,
    describe_outcome,
    describe_selection,
)
from dhcent.scores.record import ResultRecord
from dhcent.text.options import for_python
from dhcent.text.plain import plural, shorten

_ROWS = 5
_NAME_LENGTH = 80


def hypergraph_html(graph: GraphRecord) -> str:
    facts, extras = graph.facts, {"weights": graph.nodes.weights, "labels": graph.nodes.labels}
    given = " and ".join(name for name, values in extras.items() if values is not None)
    rows = [
        ("nodes", f"{facts['nodes']:,}" + (f", with {given}" if given else "")),
        ("hyperedges", f"{facts['hyperedges']:,} in {plural(len(graph.sources), 'block')}"),
        ("incidences", f"{facts['incidences']:,}"),
        ("components", f"{facts['components']:,}"),
    ]
    lines = [f"Slice: {s}" for s in [describe_selection(facts)] if s]
    return _card("Hypergraph", (), rows, facts["warnings"], lines)


def result_html(result: ResultRecord) -> str:
    run = result.facts
    rows: list[Any] = [
        (rank, shorten(name, _NAME_LENGTH), f"{score:#.4g}")
        for rank, (name, score) in enumerate(top_node_names(result, _ROWS), 1)
    ]
    sizes = f"{plural(run['nodes'], 'node')}, {plural(run['hyperedges'], 'hyperedge')}"
    lines = [f"{sizes}; {describe_outcome(run)}.", describe_guarantee(run)]
    lines += filter(None, [describe_certainty(run)])
    lines += [f"Slice: {s}." for s in [describe_selection(run)] if s]
    if run["certain_ranks"] is not None and run["certain_ranks"] < len(rows):
        rows.insert(run["certain_ranks"], ("", f"({END_OF_CERTAINTY})", ""))
    title = f"Result: {result.model_title}"
    return _card(title, ("rank", "node", "score"), rows, run["warnings"], lines)


def comparison_html(results: NamedResults) -> str:
    rows = [*top_node_rows(results, _ROWS, _NAME_LENGTH), certainty_row(results)]
    late = [f"{name} did not converge." for name, r in results.items() if not r.facts["converged"]]
    return _card("Comparison: top nodes", ("rank", *results), rows, late)


def _card(
    title: str, header: Sequence[str], rows: list[Any], found: list[str], lines: Sequence[str] = ()
) -> str:
    warnings = map(for_python, found)
    return render(
        "card.html", title=title, lines=lines, header=header, rows=rows, warnings=warnings
    )
