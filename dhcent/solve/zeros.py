"""The nodes that a solve left at zero: why, how much of the data they are, and if it matters."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dhcent.kernels.types import Floats
from dhcent.solve.problem import Problem

Mask = NDArray[np.bool_]

_TOP = 100
_MINOR_SHARE = 0.1


def top_length(nodes: int) -> int:
    """How many nodes are "the top", when a ranking is set against another."""
    return min(_TOP, max(1, nodes // 2))


def count_zeros(
    problem: Problem, scores: Floats, *, fading: Mask | None = None, collapsed: Mask | None = None
) -> dict[str, Any] | None:
    """As run.json holds it. The masks mark nodes that tend to zero, though they may not be yet."""
    is_zero = scores == 0
    for mask in (fading, collapsed):
        is_zero = is_zero if mask is None else is_zero | mask
    if not len(rows := np.flatnonzero(is_zero)):
        return None
    nodes = problem.graph.nodes
    assert nodes.baskets is not None
    counts, is_outside = nodes.baskets[rows], problem.labels[rows] < 0
    is_apart = is_outside & (problem.settings.components == "largest")
    is_apart = is_apart if fading is None else fading[rows]
    is_linked = nodes.components[rows] == nodes.components[scores.argmax()]
    tests = {
        "unused": counts == 0,
        "apart": is_apart & ~is_linked,
        "weightless": is_apart | is_outside,
        "collapsed": np.ones(len(rows), bool),
    }
    found = np.bincount(np.argmax(list(tests.values()), axis=0), minlength=len(tests))
    most, share = int(counts.max()), float(counts.sum() / nodes.baskets.sum())
    rank = 1 + int(np.count_nonzero(nodes.baskets > most))
    return {
        "nodes": len(rows),
        "causes": {cause: int(count) for cause, count in zip(tests, found, strict=True) if count},
        "share": share,
        "most_frequent": {
            "node": nodes.ids[int(rows[counts.argmax()])].as_py(),
            "baskets": most,
            "rank_by_baskets": rank,
        },
        "touches_top": rank <= top_length(len(nodes)),
    }


def is_minor(zeros: dict[str, Any]) -> bool:
    return not zeros["touches_top"] and zeros["share"] < _MINOR_SHARE
