"""Data frames and lists of hyperedges that the caller already holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dhcent.errors import InputError
from dhcent.readers.contract import InputPlan, Piece, Rows
from dhcent.readers.tables.columns import Roles, assign_roles
from dhcent.readers.tables.ids import decoded, ids_from_objects, is_list
from dhcent.readers.tables.objects import COLLECTIONS, id_column, object_column
from dhcent.readers.tables.pieces import TablePiece
from dhcent.readers.tables.table import BATCH_ROWS, Cells, Selection
from dhcent.text.plain import quoted


@dataclass(frozen=True)
class ArrowPart:
    columns: Sequence[pa.Array]
    where: str
    first_row: int

    @property
    def estimated_rows(self) -> int:
        return max(len(c.flatten()) if is_list(c.type) else len(c) for c in self.columns)

    def cells(self, columns: Selection) -> Iterator[Cells]:
        numbers = range(self.first_row, self.first_row + len(self.columns[0]))
        yield Cells([self.columns[at] for at, _ in columns], self.where, numbers)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled slice would carry its whole parent, and a dictionary all its values.
        compact = [pa.concat_arrays([decoded(column)]) for column in self.columns]
        return ArrowPart, (compact, self.where, self.first_row)


def arrow_column(column: Any, role: str, where: str, first_row: int) -> pa.Array:
    """A slice of an Arrow or pandas column as one Arrow array."""
    if not isinstance(column, pa.ChunkedArray):
        converted = None
        # Arrow would round a mix of large integers and floats, and refuse one with text.
        if column.dtype != object:
            with suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
                converted = pa.array(column, from_pandas=True)
        if converted is None:
            return object_column(column.tolist(), role, lambda at: f"{where} {first_row + at}")
        column = converted
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _columns(frame: Any) -> tuple[list[str], list[Any]]:
    """The names and columns of a table. A pandas index counts where it has a name."""
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        names = [str(name) for name in frame.columns]
        columns = [frame.iloc[:, at] for at in range(len(names))]
        for level, name in enumerate(frame.index.names):
            if name is not None and str(name) not in names:
                names.append(str(name))
                columns.append(frame.index.get_level_values(level).to_series())
        return names, columns
    if not (hasattr(frame, "__arrow_c_stream__") or hasattr(frame, "__arrow_c_array__")):
        raise InputError(
            f"A {type(frame).__name__} is not a table. Give a pandas, Dask, Arrow or Polars data "
            "frame, and collect a lazy Polars frame first."
        )
    try:
        table = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
        table = table if isinstance(table, pa.Table) else pa.table(table)
    except (pa.ArrowException, TypeError, ValueError):
        raise InputError(
            f"A {type(frame).__name__} is not a table. Give a data frame with a column of "
            "baskets and a column of items."
        ) from None
    return table.column_names, table.columns


def _holds_lists(column: Any) -> bool:
    if isinstance(column, pa.ChunkedArray):
        return is_list(column.type)
    if column.dtype == object:
        return any(isinstance(value, COLLECTIONS) for value in column.iloc[:1000])
    return is_list(getattr(column.dtype, "pyarrow_dtype", pa.null()))


def _pieces(names: list[str], columns: list[Any], roles: Roles, place: str) -> Iterator[Piece]:
    used = [
        name for name in dict.fromkeys((roles.edge, roles.node, roles.weight)) if name is not None
    ]
    chosen = [columns[names.index(name)] for name in used]
    step = BATCH_ROWS // 8 if any(map(_holds_lists, chosen)) else BATCH_ROWS
    where = f"{place}, row"
    for start in range(0, len(chosen[0]), step):
        arrays = [
            arrow_column(
                getattr(column, "iloc", column)[start : start + step],
                "id" if name in (roles.edge, roles.node) else "weight",
                where,
                start,
            )
            for name, column in zip(used, chosen, strict=True)
        ]
        yield TablePiece.of(ArrowPart(arrays, where, start), used, roles)


def plan_frame(
    frame: Any, *, edge: str | None = None, node: str | None = None, weight: str | None = None
) -> InputPlan:
    """Plan a pandas, Arrow or Polars table. Its rows are numbered from 0."""
    place = "the data frame"
    names, columns = _columns(frame)
    lists = {name for name, column in zip(names, columns, strict=True) if _holds_lists(column)}
    roles = assign_roles(names, edge=edge, node=node, weight=weight, place=place, lists=lists)
    return InputPlan(
        pieces=list(_pieces(names, columns, roles, place)),
        name=place,
        weighted=roles.weight is not None,
        detected={
            "format": "frame",
            "files": 0,
            **roles.details,
            "summary": f"Data frame; {roles}",
        },
        warnings=roles.warnings,
    )


def frame_batches(
    frame: Any, *, edge: str, node: str, weight: str | None, place: str
) -> Iterator[Rows]:
    """The memberships in one partition of a Dask DataFrame."""
    names, columns = _columns(frame)
    roles = assign_roles(names, edge=edge, node=node, weight=weight, place=place)
    for piece in _pieces(names, columns, roles, place):
        yield from piece.batches()


def plan_edges(edges: Iterable[Iterable[Any]] | Mapping[Any, Iterable[Any]]) -> InputPlan:
    """Plan hyperedges given as collections of ids, numbered from 0, or as a mapping from ids."""
    if isinstance(edges, (str, bytes)) or not isinstance(edges, Iterable):
        raise InputError(
            f"{quoted(edges)} is not a collection of hyperedges. Give a list of lists of ids, "
            "or use dhcent.read for a file."
        )
    if hasattr(edges, "columns"):
        raise InputError("This is a data frame: use Hypergraph.from_dataframe.")
    pieces: list[Piece] = []
    keys: list[Any] = []
    lists: list[Any] = []
    done = size = 0
    for key, members in edges.items() if hasattr(edges, "items") else enumerate(edges):
        if isinstance(members, (str, bytes)) or not isinstance(members, Iterable):
            raise InputError(
                f"Hyperedge {key!r} is {quoted(members)}, not a collection of ids. "
                "Put the ids of each hyperedge in a list, even if there is only one."
            )
        keys.append(key)
        lists.append(members if isinstance(members, COLLECTIONS) else list(members))
        size += 1 + len(lists[-1])
        if size >= BATCH_ROWS:
            pieces.append(_edges_piece(keys, lists, done))
            keys, lists, done, size = [], [], done + len(keys), 0
    if keys:
        pieces.append(_edges_piece(keys, lists, done))
    detected = {"format": "edges", "files": 0, "summary": "Hyperedges given in Python"}
    return InputPlan(pieces=pieces, name="the hyperedges", detected=detected)


def _edges_piece(keys: list[Any], lists: list[Any], first: int) -> Piece:
    where = "the hyperedge at position"

    def place(row: int) -> str:
        return f"{where} {first + row}"

    part = ArrowPart([ids_from_objects(keys, place=place), id_column(lists, place)], where, first)
    return TablePiece(part=part, names=["edge", "node"], edge="edge", node="node")
