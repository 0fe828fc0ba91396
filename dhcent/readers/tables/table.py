"""The shape that every format is brought to before its columns get a meaning."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

BATCH_ROWS = 250_000
BATCH_BYTES = 16 << 20
PIECE_ROWS = 2_000_000
ITEMS = "items"  # the one column of a table whose rows are baskets

# The position of each column to read, and what it holds: "id", "weight" or "label".
Selection = Sequence[tuple[int, str]]


@dataclass(frozen=True)
class Cells:
    """Some columns of a run of rows, as the file has them."""

    columns: Sequence[pa.Array]
    where: str  # as in "log.csv, line"
    numbers: range | np.ndarray  # each row's number, to follow ``where``
    untyped: bool = False  # whether text may stand for integers
    warnings: tuple[str, ...] = ()

    def place(self, row: int) -> str:
        return f"{self.where} {self.numbers[row]}"


class Part(Protocol):
    """A picklable run of a table's rows."""

    @property
    def estimated_rows(self) -> int: ...

    def cells(self, columns: Selection) -> Iterator[Cells]: ...


@dataclass(frozen=True, kw_only=True)
class Table:
    """One inspected file, or a table in memory."""

    place: str
    kind: str  # for people, as in "Parquet"
    names: Sequence[str]
    parts: Sequence[Part]
    format: str = "log"
    lists: frozenset[str] = frozenset()  # the columns that hold a list in each row
    details: dict[str, Any] = field(default_factory=dict)  # delimiter, encoding, sheet
    warnings: tuple[str, ...] = ()
    nodes: pa.Table | None = None  # the nodes that the file declares


def first_true(mask: pa.Array) -> int | None:
    """The position of the first true value, if there is one."""
    if not mask.true_count:
        return None
    return int(mask.fill_null(False).to_numpy(zero_copy_only=False).argmax())
