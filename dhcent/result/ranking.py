"""Putting the nodes in order of their scores."""

from __future__ import annotations

from contextlib import closing

import numpy as np
from numpy.typing import NDArray

from dhcent.allocation import new_vector
from dhcent.execution.spans import Spans
from dhcent.kernels.keys import radix_sort


def ranking(scores: NDArray[np.float64], threads: int | None) -> NDArray[np.int32]:
    """By falling score, ties in node order. A stable argsort takes several times as long."""
    order, negated = np.empty(len(scores), np.int32), new_vector(len(scores))

    def sort_span(span: slice) -> None:
        # Sort each score's leading bits with its position in the rest, then mend the near-ties.
        part = scores[span]
        positions = (1 << len(part).bit_length()) - 1
        keys = ~(part.view(np.int64) | positions)
        keys |= np.arange(len(keys))
        radix_sort(keys, np.empty_like(keys))
        keys &= positions
        keys = keys[np.argsort(-part[keys], kind="stable")]
        order[span], negated[span] = keys + span.start, -part[keys]

    with closing(Spans(len(scores), threads)) as spans:
        spans.map(sort_span)
    return order[np.argsort(negated, kind="stable")]  # which finds the sorted runs and merges them
