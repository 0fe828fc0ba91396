"""How many rows go to a task, and to a block."""

from __future__ import annotations

import math
from dataclasses import dataclass

from dhcent.errors import ResourceError
from dhcent.execution.runner import Runner
from dhcent.ingest.partition import RowReport
from dhcent.storage.location import Location
from dhcent.storage.overlap import WINDOW_BYTES

_LEAST_TASK_ROWS = 2**20
_MOST_BLOCK_ROWS = 2**22  # so that any budget can load a block
_MOST_FORCED_BLOCK_ROWS = 2**30  # offsets within a block are int32


@dataclass(frozen=True)
class Sizing:
    runner: Runner
    scratch: Location

    def task_rows(self, total: int) -> int:
        """If memory allows."""
        return max(_preferred_rows(total), self._rows_worth_requests(total))

    def fitting_rows(self, rows: RowReport) -> int:
        """How many such rows a lane has room for."""
        room = self.runner.lane_bytes
        if self.scratch.is_object_store:  # some is for the bytes on their way in and out
            room = max(room - 2 * WINDOW_BYTES, room // 2)
        return rows.rows * room // rows.working_bytes

    def block_size(self, rows: RowReport, store_rows: int) -> int:
        """The incidences that a block should have, in a store of that many rows."""
        return max(1, min(_preferred_rows(store_rows), _MOST_BLOCK_ROWS, self.fitting_rows(rows)))

    def count_blocks(self, rows: RowReport, asked: int | None) -> int:
        if asked is None:
            large = min(self._rows_worth_requests(rows.rows), self.fitting_rows(rows))
            blocks = math.ceil(rows.rows / max(large, self.block_size(rows, rows.rows)))
            return blocks + blocks % 2 if blocks > 1 else 1
        most = max(1, min(self.fitting_rows(rows), _MOST_FORCED_BLOCK_ROWS))
        if asked < (least := math.ceil(rows.rows / most)):
            raise ResourceError(
                f"{rows.rows:,} rows in {asked} blocks do not fit the memory budget. "
                f"Give --blocks {least} or more, or leave it out."
            )
        return asked

    def _rows_worth_requests(self, total: int) -> int:
        """On an object store, tasks are as large as will still keep every lane busy."""
        if not self.scratch.is_object_store:
            return 0
        return min(total // (4 * self.runner.lanes), _MOST_BLOCK_ROWS)


def _preferred_rows(total: int) -> int:
    """Small tasks work in the caches, but more of them cut the scratch files into more pieces."""
    return max(_LEAST_TASK_ROWS, int(250 * math.sqrt(total)))
