"""A starting vector from an earlier result."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import positions_in
from dhcent.errors import InputError
from dhcent.kernels.types import Floats
from dhcent.solve.problem import Problem
from dhcent.text.options import verbatim


@dataclass(frozen=True)
class Start:
    nodes: pa.Table  # ``node`` and ``score``
    origin: str


def starting_logs(problem: Problem, start: Start | None) -> Floats:
    """Every node starts positive, so that one that was zero or absent can recover."""
    ids = problem.graph.nodes.ids
    if start is None:
        return np.zeros(len(ids))
    earlier = start.nodes
    positions = positions_in(ids, earlier["node"])
    known = positions >= 0
    scores = np.zeros(len(ids))
    scores[positions[known]] = earlier["score"].to_numpy()[known]
    positive = scores > 0
    if not positive.any():
        if known.any():
            return scores
        raise InputError(
            "--start has no node in common with this hypergraph, whose nodes have ids such as "
            f"{verbatim(ids[0])}. Name a result for the same kind of items, or leave it out."
        )
    mean = scores.mean()
    if problem.may_have_many_answers:  # a small score can hold itself down, so none starts small
        return np.log(np.where(scores > mean * math.ulp(1.0), scores, mean))
    return np.log(np.where(positive, scores, min(mean, np.median(scores[positive]))))
