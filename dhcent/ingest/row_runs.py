"""Neighbouring rows of one basket as a single *run*, which is how most logs are written.

A batch of runs has a row for each, with its ``edge`` and a list in every other column. The shuffle
then hashes, moves and compares a basket's id once, not for each of its rows. Nothing is assumed: a
basket that comes back later is two runs, which meet as any two rows would.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dhcent.arrays.allocation import new_vector
from dhcent.arrays.block import take_runs
from dhcent.arrays.ids import changes_in, take_values
from dhcent.arrays.traits import Columns
from dhcent.kernels.types import Ints
from dhcent.shards.spill import narrow

_LEAST_ROWS = 2  # in the average run, or the lists would cost more than they save


@dataclass(frozen=True)
class RowRuns:
    ids: pa.Array
    offsets: Ints | None  # of the rows; None where each is taken for a run of its own
    count: int  # the true number

    @staticmethod
    def of(edges: pa.Array) -> RowRuns:
        changes = changes_in(edges)
        if len(edges) < _LEAST_ROWS * (count := 1 + int(np.count_nonzero(changes))):
            return RowRuns(edges, None, count)
        offsets = new_vector(count + 1, np.int32)
        offsets[0], offsets[1:-1], offsets[-1] = 0, np.flatnonzero(changes) + 1, len(edges)
        return RowRuns(take_values(edges, offsets[:-1]), offsets, count)

    def rows_in(self, chosen: Ints) -> tuple[Ints | None, Ints]:
        """The offsets of these runs once they are taken, and their rows."""
        if self.offsets is None:
            return None, chosen
        return take_runs(self.offsets, np.arange(self.offsets[-1], dtype=np.int32), chosen)

    def batch(self, order: Ints, others: Columns) -> pa.RecordBatch:
        """It empties ``others``, the rows' other columns, to save memory."""
        offsets, rows = self.rows_in(order)
        columns = {"edge": _taken(self.ids, order)}
        for name in list(others):
            values = _taken(others.pop(name), rows)
            columns[name] = values if offsets is None else pa.ListArray.from_arrays(offsets, values)
        return pa.record_batch(columns)


def unpacked(batch: pa.RecordBatch) -> tuple[Columns, Ints | None]:
    """Its ``edge`` as it is, the other columns by rows, and any runs' lengths."""
    columns = dict(zip(batch.column_names, batch.columns, strict=True))
    lists = {name: values for name, values in columns.items() if pa.types.is_list(values.type)}
    if not lists:
        return columns, None
    lengths = np.diff(next(iter(lists.values())).offsets.to_numpy())
    return columns | {name: values.flatten() for name, values in lists.items()}, lengths


def by_rows(columns: Columns, lengths: Ints | None) -> Columns:
    """From ``unpacked``."""
    if lengths is None:
        return columns
    runs = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return columns | {"edge": take_values(columns["edge"], runs)}


def plain_rows(batch: pa.RecordBatch) -> pa.RecordBatch:
    return pa.record_batch(by_rows(*unpacked(batch)))


def _taken(values: pa.Array, order: Ints) -> pa.Array:
    """Integers are narrowed first, so that there is less to move."""
    if pa.types.is_integer(values.type):
        return take_values(narrow(values), order)
    return narrow(take_values(values, order))
