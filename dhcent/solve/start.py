"""A starting vector from an earlier result."""

from __future__ import annotations

import math

import numpy as np
import pyarrow as pa

from dhcent.errors import InputError
from dhcent.ids import positions_in
from dhcent.solve.scores import Floats


def starting_logs(ids: pa.Array, earlier: pa.Table, *, sticky_zeros: bool) -> Floats:
    """Every node starts positive, so that one that was zero or absent can recover.

    With ``sticky_zeros``, as in a product, a small score holds itself down, so none starts small.
    """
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
            f"{ids[0]}. Name a result for the same kind of items, or leave it out."
        )
    mean = scores.mean()
    if sticky_zeros:
        return np.log(np.where(scores > mean * math.ulp(1.0), scores, mean))
    return np.log(np.where(positive, scores, min(mean, np.median(scores[positive]))))
