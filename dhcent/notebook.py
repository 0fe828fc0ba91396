"""How hypergraphs, results and comparisons show in a notebook. Nothing here runs on Dask."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dhcent.markup import Html, table, tag
from dhcent.result.wording import describe_guarantee, describe_model, describe_outcome
from dhcent.text import plural, shorten

if TYPE_CHECKING:
    from dhcent.analysis.comparison import Comparison
    from dhcent.hypergraph import Hypergraph
    from dhcent.result import Result

_ROWS = 5
_NAME_LENGTH = 80


def hypergraph_html(graph: Hypergraph) -> str:
    extras = {"weights": graph._nodes.weights, "labels": graph._nodes.labels}
    given = " and ".join(name for name, values in extras.items() if values is not None)
    rows = [
        ("nodes", f"{graph.num_nodes:,}" + (f", with {given}" if given else "")),
        ("hyperedges", f"{graph.num_hyperedges:,} in {plural(len(graph._sources), 'block')}"),
        ("incidences", f"{graph.num_incidences:,}"),
        ("components", f"{graph.num_components:,}"),
    ]
    return _card(tag("b", "Hypergraph"), table((), rows), *_warnings(graph.warnings))


def result_html(result: Result) -> str:
    from dhcent.analysis.names import top_node_names

    run = result._facts
    rows = [
        (rank, shorten(name, _NAME_LENGTH), f"{score:#.4g}")
        for rank, (name, score) in enumerate(top_node_names(result, _ROWS), 1)
    ]
    sizes = f"{plural(run['nodes'], 'node')}, {plural(run['hyperedges'], 'hyperedge')}"
    return _card(
        tag("b", f"Result: {describe_model(run)}"),
        tag("div", f"{sizes}; {describe_outcome(run)}."),
        tag("div", describe_guarantee(run)),
        table(("rank", "node", "score"), rows),
        *_warnings(result.warnings),
    )


def comparison_html(comparison: Comparison) -> str:
    rows = [
        (rank, *(shorten(name, _NAME_LENGTH) for name in names))
        for rank, *names in comparison.top_nodes(_ROWS).fillna("").itertuples()
    ]
    late = [f"{name} did not converge." for name, r in comparison.items() if not r.converged]
    return _card(
        tag("b", "Comparison: top nodes"), table(("rank", *comparison), rows), *_warnings(late)
    )


def _warnings(sentences: list[str]) -> list[Html]:
    return [tag("div", tag("b", "Warning: "), sentence) for sentence in sentences]


def _card(*children: Html) -> str:
    # The classes stop each version of Jupyter's MathJax from typesetting a label such as $x$.
    return str(tag("div", *children, class_="tex2jax_ignore mathjax_ignore"))
