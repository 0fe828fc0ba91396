"""How far several models agree, with the figures that show it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from itertools import combinations
from typing import Any

import numpy as np

from dhcent.analysis.binning import share_hyperedges
from dhcent.analysis.comparison import MEASURES, similarity_table
from dhcent.analysis.names import NamedResults
from dhcent.arrays.ids import positions_in, unify
from dhcent.render import pictures
from dhcent.render.figures.curves import draw_convergence, draw_similarity
from dhcent.render.figures.scatter import draw_edge_scores, draw_edge_weights, draw_node_scores
from dhcent.text.numbers import ordinal
from dhcent.text.words import Vocabulary

_SEEMING_CLASH = 0.4  # between a correlation and a similarity


def agreement_contents(results: NamedResults, words: Vocabulary) -> dict[str, Any]:
    measured = similarity_table(results)
    longest = measured.groupby(["first", "second"])["k"].transform("max")
    shown = measured[(measured["k"] == 10) | (measured["k"] == longest)].to_dict("records")
    for row in shown:
        first, second = (results[row[end]].whole_nodes()["node"] for end in ("first", "second"))
        places = positions_in(unify([second]), first[: row["k"]])
        places = np.where(places < 0, len(second), places)
        row |= {"in_both": int((places < row["k"]).sum()), "median": int(np.median(places)) + 1}
    pairs = [dict(pair) for pair in combinations(results.items(), 2)]
    alike = [pair for pair in pairs if share_hyperedges(*pair.values())]
    singles = [{name: result} for name, result in results.items()]
    return {
        "agreement": [row | {"measures": [_measure(row[m]) for m in MEASURES]} for row in shown],
        "clash": _clash(shown),
        "curves": [
            pictures.picture(f"{title} against k", draw_similarity, measured, measure)
            for measure, title in MEASURES.items()
        ],
        "node_scores": _figures(f"Scores of {words.node.many}", draw_node_scores, pairs),
        "edge_scores": _figures(f"Scores of {words.edge.many}", draw_edge_scores, alike),
        "edge_weights": _figures("Weight against score", draw_edge_weights, singles),
        "convergence": pictures.picture("Change at each step", draw_convergence, results),
    }


def _measure(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.2f}"


def _clash(rows: list[dict[str, Any]]) -> str | None:
    """The row whose figures most seem to contradict each other, explained."""
    clashing = [row for row in rows if row["spearman"] - row["intersection"] > _SEEMING_CLASH]
    if not clashing:
        return None
    row = max(clashing, key=lambda row: row["spearman"] - row["intersection"])
    first, second, k = row["first"], row["second"], row["k"]
    return (
        f"Here {first} and {second} share {row['in_both']} of their top {k}, so the similarity is "
        f"{row['intersection']:.2f}. Under {second}, the top {k} of {first} lie around "
        f"{ordinal(row['median'])} place, and their order among themselves gives a correlation of "
        f"{row['spearman']:.2f}."
    )


def _figures(
    text: str, draw: Callable[..., Any], groups: Iterable[NamedResults]
) -> list[pictures.Picture]:
    return [pictures.picture(f"{text}: {' and '.join(group)}", draw, group) for group in groups]
