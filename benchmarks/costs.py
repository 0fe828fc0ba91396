"""The cost model of a pass."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Pass:
    incidences: float
    nodes: float
    workers: int
    lanes: int  # threads, over all workers

    @property
    def bytes_read(self) -> float:
        """If every block streams. Sizes and weights are run-length coded, and add about 1%."""
        return 4 * self.incidences

    @property
    def tasks(self) -> int:
        """One for each lane, and merges of four until two partial sums are left."""
        count = level = self.lanes
        while level > 2:
            count += level // 4 + (level % 4 > 1)
            level = math.ceil(level / 4)
        return count

    @property
    def bytes_sent(self) -> float:
        """At most: x to each worker, and each lane's partial sum moved once."""
        return 8 * self.nodes * (self.workers + self.lanes)
