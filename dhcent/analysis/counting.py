"""How a ranking differs from a plain count of baskets."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dhcent.analysis.names import node_names
from dhcent.analysis.similarity import places_of
from dhcent.scores.counts import counted_nodes, ranks_by_count
from dhcent.scores.record import ResultRecord
from dhcent.solve.zeros import top_length


@dataclass(frozen=True)
class AgainstCounting:
    length: int  # of the top lists
    shared: int  # nodes that are in both
    lifted: list[dict[str, Any]]  # row, name, rank, baskets and rank_by_baskets, the furthest first
    lowered: list[dict[str, Any]]


def against_counting(result: ResultRecord, shown: int) -> AgainstCounting:
    nodes = counted_nodes(result)
    by_count, length = ranks_by_count(nodes), top_length(len(nodes))
    counts = nodes["baskets"].to_numpy()
    # Counting cannot part the nodes that tie, so a rank anywhere among theirs agrees with it.
    last_of_tie = len(counts) - np.searchsorted(np.sort(counts), counts, "left")
    ranks = 1 + places_of(nodes["score"].to_numpy())
    lifts = np.clip(ranks, by_count, last_of_tie) / ranks

    def furthest(rows: np.ndarray, sizes: np.ndarray) -> list[dict[str, Any]]:
        rows = rows[sizes[rows] > 1]
        chosen = rows[np.argsort(-sizes[rows], kind="stable")[:shown]].tolist()
        return [
            {
                "row": at,
                "name": name,
                "rank": ranks[at],
                "baskets": counts[at],
                "rank_by_baskets": by_count[at],
            }
            for at, name in zip(chosen, node_names(nodes, chosen), strict=True)
        ]

    return AgainstCounting(
        length,
        int((by_count[:length] <= length).sum()),
        furthest(np.arange(length), lifts),
        furthest(np.flatnonzero(by_count <= length), 1 / lifts),
    )
