"""A comparison as one HTML page that needs no script, font or network."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Iterator
from importlib.resources import files
from itertools import combinations, zip_longest
from typing import TYPE_CHECKING, Any

from dhcent import plot
from dhcent.analysis.binning import share_hyperedges
from dhcent.analysis.comparison import MEASURES, Comparison
from dhcent.analysis.names import top_edge_names, top_node_names
from dhcent.markup import Html, joined, table, tag
from dhcent.plot.canvas import require_matplotlib
from dhcent.plot.scatter import name_axis
from dhcent.result import Result
from dhcent.result.live import LiveScores
from dhcent.result.wording import (
    describe_model,
    describe_outcome,
    explain_guarantee,
    explain_model,
)
from dhcent.storage.location import Location
from dhcent.storage.single_file import FileKind
from dhcent.text import shorten
from dhcent.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REPORT = FileKind("report", b"<!DOCTYPE html>\n<!-- dhcent report -->\n")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_COUNTS = ("nodes", "hyperedges", "incidences", "components")
_NAME_LENGTH = 300


def write_report(comparison: Comparison, file: Location, *, top: int, overwrite: bool) -> None:
    require_matplotlib()
    REPORT.check_destination(file, overwrite=overwrite)
    page = _page(comparison, top)
    with REPORT.writing(file, overwrite=overwrite) as stream:
        stream.write(page.encode())


def _page(comparison: Comparison, top: int) -> Html:
    title = _title(comparison)
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),  # or the browser asks the server for one
        tag("title", title),
        tag("style", Html(files("dhcent.analysis").joinpath("report.css").read_text())),
    )
    body = tag(
        "body",
        tag("h1", title),
        *_summary(comparison),
        *_models(comparison),
        *(_top_lists(comparison, top) if top else ()),
        *_agreement(comparison),
        *_scatter_plots(comparison),
        *_section("Convergence", "A model has converged once its line falls below the tolerance."),
        _grid(_figure("Change at each step", lambda ax: plot.convergence(comparison, ax=ax))),
        tag(
            "footer",
            f"Made by dhcent {__version__}. The models are those of Tudisco and Higham, Node and "
            "Edge Nonlinear Eigenvector Centrality for Hypergraphs (arXiv:2101.06215).",
        ),
    )
    return tag("html", head, body, lang="en")


def _title(comparison: Comparison) -> str:
    # A report is passed around, so it names the files but not where they are.
    sources = (result._facts["source"] for result in comparison.values())
    paths = (path for source in sources for path in source.get("inputs", ()))
    names = list(dict.fromkeys(path.rpartition("/")[2] for path in paths if "/" in path))
    more = f" and {len(names) - 2:,} more" if len(names) > 2 else ""
    return f"Centrality in {', '.join(names[:2])}{more}" if names else "Centrality compared"


def _input_warnings(result: Result) -> list[str]:
    return result._scores.graph.warnings if isinstance(result._scores, LiveScores) else []


def _summary(comparison: Comparison) -> Iterator[Html]:
    first, *others = comparison.values()
    if not all(share_hyperedges(first, other) for other in others):
        rows = [(name, *(f"{r._facts[c]:,}" for c in _COUNTS)) for name, r in comparison.items()]
        yield table(("", *_COUNTS), rows)
    else:
        facts = {name: first._facts[name] for name in _COUNTS}
        if isinstance(first._scores, LiveScores):
            info = first._scores.graph.info()
            facts["nodes in the largest component"] = info.get("largest_component")
            facts["baskets before merging"] = info.get("baskets")
            facts["nodes in the largest hyperedge"] = info["largest_hyperedge"]
        pairs = [(tag("dt", name), tag("dd", f"{n:,}")) for name, n in facts.items() if n]
        yield tag("dl", *(tag("div", *pair) for pair in pairs))
    for sentence in dict.fromkeys(s for r in comparison.values() for s in _input_warnings(r)):
        yield tag("p", sentence, class_="warning")
    for name, result in comparison.items():
        if not result.converged:
            text = f"{name} did not converge. Its scores here are the last step's, not the answer."
            yield tag("p", text, class_="failure")


def _models(comparison: Comparison) -> Iterator[Html]:
    cards = []
    for name, result in comparison.items():
        run, model = result._facts, describe_model(result._facts)
        own = result.warnings[len(_input_warnings(result)) :]
        scope = "Largest component only; " if run["settings"]["components"] == "largest" else ""
        outcome = scope + describe_outcome(run)
        cards.append(
            tag(
                "div",
                tag("h3", model if model.startswith(name) else f"{name}: {model}"),
                tag("p", explain_model(run)),
                tag("p", tag("b", "Guarantee. "), explain_guarantee(run)),
                tag("p", f"{outcome[0].upper()}{outcome[1:]}.", class_="note"),
                *(tag("p", sentence, class_="warning") for sentence in own),
                class_="model",
            )
        )
    yield from _section(
        "Models",
        "A node is central if its hyperedges are, and a hyperedge if its nodes are. A model says "
        "how scores combine. Its rho, the product of its exponents, decides what is guaranteed.",
    )
    yield _grid(*cards)


def _top_lists(comparison: Comparison, top: int) -> Iterator[Html]:
    for title, note, best in (
        ("Top nodes", "Each bar is a score as a part of that model's largest.", top_node_names),
        (
            "Top hyperedges",
            "Each is named by its best nodes. Ties go to the lower id.",
            top_edge_names,
        ),
    ):
        columns = [_ranking_cells(best(result, top)) for result in comparison.values()]
        rows = [(rank, *row) for rank, row in enumerate(zip_longest(*columns, fillvalue=""), 1)]
        yield from _section(title, note)
        yield tag("div", table(("Rank", *comparison), rows, class_="ranking"), class_="scroll")


def _ranking_cells(best: list[tuple[str, float]]) -> list[Html]:
    return [
        joined(
            (
                tag("small", f"{score:#.4g}"),
                tag("bdi", shorten(name, _NAME_LENGTH)),
                tag("div", class_="bar", style=f"width: {score / (best[0][1] or 1):.1%}"),
            )
        )
        for name, score in best
    ]


def _agreement(comparison: Comparison) -> Iterator[Html]:
    yield from _section(
        "Do the models agree?",
        "Intersection similarity is 1 if two top lists have the same nodes in the same order, and "
        "0 if they share none. Kendall's tau and Spearman's rho take the first model's top k nodes "
        "and ask whether the second orders them alike: 1 is the same order and -1 the reverse.",
    )
    measured = comparison.similarity()
    longest = measured.groupby(["first", "second"])["k"].transform("max")
    rows = [
        (f"{first} vs {second}", k, *("undefined" if math.isnan(v) else f"{v:.2f}" for v in values))
        for first, second, k, *values in measured[
            (measured["k"] == 10) | (measured["k"] == longest)
        ].itertuples(index=False)
    ]
    yield tag("div", table(("Models", "Top k", *MEASURES.values()), rows), class_="scroll")

    def curves(measure: str) -> Html:
        text = f"{MEASURES[measure]} against k"
        return _figure(text, lambda ax: plot.similarity(comparison, measure=measure, ax=ax))

    yield _grid(*map(curves, MEASURES))


def _scatter_plots(comparison: Comparison) -> Iterator[Html]:
    def scatter(text: str, draw: Callable[..., Axes], *names: str) -> Html:
        def draw_named(ax: Axes) -> None:
            draw(*(comparison[name] for name in names), ax=ax)
            for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
                name_axis(axis, name)

        return _figure(f"{text}: {' and '.join(names)}", draw_named)

    pairs = list(combinations(comparison, 2))
    yield from _section(
        "Node scores, model against model",
        "Two models that agreed would put every dot on the dashed line. A grey strip marked ≈0 "
        "holds scores that are zero or more than ten decades below the largest.",
    )
    yield _grid(*(scatter("Node scores", plot.node_scores, *pair) for pair in pairs))
    if pairs := [(a, b) for a, b in pairs if share_hyperedges(comparison[a], comparison[b])]:
        yield from _section("Hyperedge scores, model against model", "The same for hyperedges.")
        yield _grid(*(scatter("Hyperedge scores", plot.edge_scores, *pair) for pair in pairs))
    yield from _section(
        "Hyperedge weight against score",
        "Unless weights were given, a hyperedge's weight is how often its basket occurs. Its score "
        "comes from its nodes, so a heavy hyperedge need not be a central one.",
    )
    yield _grid(*(scatter("Weight against score", plot.edge_weights, n) for n in comparison))


def _section(title: str, note: str) -> tuple[Html, Html]:
    return tag("h2", title), tag("p", note, class_="note")


def _grid(*cells: Html) -> Html:
    return tag("div", *cells, class_="grid")


def _figure(description: str, draw: Callable[[Axes], Any]) -> Html:
    from matplotlib.figure import Figure

    figure, picture = Figure((4.4, 3.5), layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(picture, format="png", dpi=160)
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return tag("img", src=Html(source), alt=description)
