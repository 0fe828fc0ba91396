"""The nodes that a solve left at zero: why, how much of the data they are, and if it matters."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dhcent.kernels.types import Longs
from dhcent.shards.vectors import Subset, Vector, total
from dhcent.solve.problem import Problem

Mask = NDArray[np.bool_]

_TOP = 100
_MINOR_SHARE = 0.1
_CAUSES = ("unused", "apart", "weightless", "collapsed")  # the first that fits a node counts


def top_length(nodes: int) -> int:
    """How many nodes are "the top", when a ranking is set against another."""
    return min(_TOP, max(1, nodes // 2))


def count_zeros(
    problem: Problem,
    scores: Vector,
    *,
    fading: Vector | None = None,
    collapsed: Vector | None = None,
) -> dict[str, Any] | None:
    """As run.json holds it. The masks mark nodes that tend to zero, though they may not be yet."""
    is_zero = scores == 0
    for mask in (fading, collapsed):
        is_zero = is_zero if mask is None else is_zero | mask
    if not (zeros := Subset(is_zero)).count:
        return None
    nodes, structure = problem.graph.nodes, problem.structure
    baskets = problem.operator.sharding.load(nodes.table.only("baskets"))
    counts, is_outside = zeros.of(baskets), zeros.of(problem.labels) < 0
    is_apart = is_outside & (problem.settings.components == "largest")
    is_apart = is_apart if fading is None else zeros.of(fading)
    is_linked = zeros.of(structure) == structure.at(scores.argmax())
    found = total(_causes, counts, is_outside, is_apart, is_linked)
    most = int(total(partial(np.max, initial=0), counts, merge=max))
    row, rank = (is_zero & (baskets == most)).argmax(), 1 + (baskets > most).count()
    return {
        "nodes": zeros.count,
        "causes": {cause: int(count) for cause, count in zip(_CAUSES, found, strict=True) if count},
        "share": counts.sum() / baskets.sum(),
        "most_frequent": {"node": nodes.id_at(row), "baskets": most, "rank_by_baskets": rank},
        "touches_top": rank <= top_length(len(nodes)),
    }


def is_minor(zeros: dict[str, Any]) -> bool:
    return not zeros["touches_top"] and zeros["share"] < _MINOR_SHARE


def _causes(counts: Longs, is_outside: Mask, is_apart: Mask, is_linked: Mask) -> Longs:
    tests = counts == 0, is_apart & ~is_linked, is_apart | is_outside, np.ones(len(counts), bool)
    return np.bincount(np.argmax(tests, axis=0), minlength=len(_CAUSES))
