"""What every reader gives to ingest, whatever the file format."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import pyarrow as pa

# Runs picklable functions of no arguments as Dask tasks and returns their results in order.
RunTasks = Callable[[Sequence[Callable[[], Any]]], list[Any]]


@dataclass(frozen=True)
class Rows:
    """A batch of memberships, of at most about 250,000 rows and 16 MB.

    ``edge`` and ``node`` have no nulls and are each int64 or string. The type may differ from
    batch to batch: the integer 7 and the text "7" are one id, and "007" is another. ``weight`` is
    float64, NaN where missing, and is summed over each basket's rows. In a batch of per-basket
    weights, ``node`` is None.
    """

    edge: pa.Array
    node: pa.Array | None
    weight: pa.Array | None = None
    skipped: int = 0  # rows left out because they lack a basket or an item
    first_skipped: str | None = None  # where the first of them is, as in "log.csv, line 14"
    warnings: tuple[str, ...] = ()  # whole sentences; ingest drops repeats


class Piece(Protocol):
    """A picklable part of the input. It streams, and yields the same batches every time."""

    @property
    def estimated_rows(self) -> int: ...

    def batches(self) -> Iterator[Rows]: ...


@dataclass(frozen=True, kw_only=True)
class InputPlan:
    """An input, inspected and cut into pieces that can be read independently."""

    pieces: Sequence[Piece]
    name: str  # for messages, without credentials
    weighted: bool = False  # whether every batch carries ``weight``
    # What was detected, for the user and the manifest: format, columns, delimiter, encoding.
    detected: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    # Nodes that the input declares, isolated or not: ``node``, and maybe ``label`` and ``weight``
    # (null where not given).
    nodes: pa.Table | None = None
