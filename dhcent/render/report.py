"""A comparison as one HTML page that needs no script, font or network."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations, zip_longest
from typing import TYPE_CHECKING, Any

from dhcent.analysis.binning import share_hyperedges
from dhcent.analysis.comparison import MEASURES, TopNames, similarity_table
from dhcent.analysis.counting import against_counting
from dhcent.analysis.names import NamedResults, top_edge_names, top_node_names
from dhcent.render import pictures
from dhcent.render.change import change_contents, shows_change
from dhcent.render.figures.canvas import require_matplotlib
from dhcent.render.figures.curves import draw_convergence, draw_similarity
from dhcent.render.figures.scatter import draw_edge_scores, draw_edge_weights, draw_node_scores
from dhcent.render.pages import render
from dhcent.render.wording import (
    END_OF_CERTAINTY,
    describe_certainty,
    describe_outcome,
    describe_selection,
    explain_guarantee,
    explain_model,
)
from dhcent.scores.live import LiveScores
from dhcent.scores.record import ResultRecord
from dhcent.storage.location import Location
from dhcent.storage.single_file import FileKind
from dhcent.version import __version__

if TYPE_CHECKING:
    import pandas as pd

_REPORT = FileKind("report", b"<!DOCTYPE html>\n<!-- dhcent report -->\n")
_SIZES = ("nodes", "hyperedges", "incidences", "components")


def check_report(file: Location, *, overwrite: bool) -> None:
    require_matplotlib()
    _REPORT.check_destination(file, overwrite=overwrite)


def write_report(results: NamedResults, file: Location, *, top: int, overwrite: bool) -> None:
    check_report(file, overwrite=overwrite)
    shared = {
        "warnings": dict.fromkeys(s for r in results.values() for s in _input_warnings(r)),
        "models": [_model(name, result) for name, result in results.items()],
        "version": __version__,
    }
    if shows_change(results):
        page = render("change.html", **shared, **_of_change(results, top))
    else:
        page = render("report.html", **shared, **_of_models(results, top))
    with _REPORT.writing(file, overwrite=overwrite) as stream:
        stream.write(page.encode())


def _of_change(results: NamedResults, top: int) -> dict[str, Any]:
    return change_contents(results, top) | {
        "title": _title(results, "What changed in", "What changed"),
        "top": top,
        "model_titles": list(dict.fromkeys(result.model_title for result in results.values())),
    }


def _of_models(results: NamedResults, top: int) -> dict[str, Any]:
    measured = similarity_table(results)
    pairs = [dict(pair) for pair in combinations(results.items(), 2)]
    alike = [pair for pair in pairs if share_hyperedges(*pair.values())]
    singles = [{name: result} for name, result in results.items()]
    sizes = [(name, *(f"{r.facts[c]:,}" for c in _SIZES)) for name, r in results.items()]
    return {
        "title": _title(results, "Centrality in", "Centrality compared"),
        "selection": describe_selection(next(iter(results.values())).facts),
        "sizes": (("", *_SIZES), sizes),
        "shared_sizes": alike == pairs and _sizes_of(next(iter(results.values()))),
        "counted": {name: against_counting(r, min(top, 5)) for name, r in results.items()},
        "top_nodes": _ranking(results, top_node_names, top),
        "end_of_certainty": END_OF_CERTAINTY,
        "top_edges": _ranking(results, top_edge_names, top),
        "agreement": _agreement(measured),
        "curves": [
            pictures.picture(f"{title} against k", draw_similarity, measured, measure)
            for measure, title in MEASURES.items()
        ],
        "node_scores": _figures("Node scores", draw_node_scores, pairs),
        "edge_scores": _figures("Hyperedge scores", draw_edge_scores, alike),
        "edge_weights": _figures("Weight against score", draw_edge_weights, singles),
        "convergence": pictures.picture("Change at each step", draw_convergence, results),
    }


def _title(results: NamedResults, start: str, without_files: str) -> str:
    # A report is passed around, so it names the files but not where they are.
    sources = (result.facts["source"] for result in results.values())
    paths = (path for source in sources for path in source.get("inputs", ()))
    names = list(dict.fromkeys(path.rpartition("/")[2] for path in paths if "/" in path))
    more = f" and {len(names) - 2:,} more" if len(names) > 2 else ""
    return f"{start} {', '.join(names[:2])}{more}" if names else without_files


def _input_warnings(result: ResultRecord) -> list[str]:
    return result.facts["warnings"][: result.facts.get("input_warnings", 0)]


def _sizes_of(result: ResultRecord) -> dict[str, int | None]:
    sizes = {name: result.facts[name] for name in _SIZES}
    if isinstance(result.scores, LiveScores):
        graph = result.scores.graph
        sizes["nodes in the largest component"] = graph.facts.get("largest_component")
        sizes["baskets before merging"] = graph.facts.get("baskets")
        sizes["nodes in the largest hyperedge"] = max(graph.per_block("largest_size"))
    return sizes


def _model(name: str, result: ResultRecord) -> dict[str, Any]:
    run, title = result.facts, result.model_title
    scope = "Largest component only; " if run["settings"]["components"] == "largest" else ""
    outcome = scope + describe_outcome(run)
    return {
        "name": name,
        "title": title if title.startswith(name) else f"{name}: {title}",
        "rewards": explain_model(run),
        "guarantee": explain_guarantee(run),
        "certainty": describe_certainty(run),
        "certain_ranks": run["certain_ranks"],
        "converged": run["converged"],
        "outcome": f"{outcome[0].upper()}{outcome[1:]}.",
        "warnings": run["warnings"][len(_input_warnings(result)) :],
    }


def _ranking(results: NamedResults, best: TopNames, top: int) -> list[tuple[Any, ...]]:
    columns = [
        [
            {"name": name, "score": score, "share": score / (named[0][1] or 1)}
            for name, score in named
        ]
        for named in (best(result, top) for result in results.values())
    ]
    return list(zip_longest(*columns))


def _agreement(measured: pd.DataFrame) -> tuple[Sequence[str], list[tuple[Any, ...]]]:
    longest = measured.groupby(["first", "second"])["k"].transform("max")
    shown = measured[(measured["k"] == 10) | (measured["k"] == longest)]
    return ("Models", "Top k", *MEASURES.values()), [
        (f"{first} vs {second}", k, *("undefined" if math.isnan(v) else f"{v:.2f}" for v in values))
        for first, second, k, *values in shown.itertuples(index=False)
    ]


def _figures(
    text: str, draw: Callable[..., Any], groups: Iterable[NamedResults]
) -> list[pictures.Picture]:
    return [pictures.picture(f"{text}: {' and '.join(group)}", draw, group) for group in groups]
