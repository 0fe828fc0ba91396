"""The items of each row of a table, whatever its form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.readers.contract import Doubts, Place
from dhcent.readers.options import ReadOptions
from dhcent.readers.tables.cleaning import clean_ids
from dhcent.readers.tables.columns import Roles
from dhcent.readers.tables.ids import is_list, is_text_type
from dhcent.readers.tables.lists import split_cells
from dhcent.readers.tables.names import item_field
from dhcent.readers.tables.one_hot import marked_cells
from dhcent.readers.tables.table import as_flags


@dataclass(frozen=True)
class Members:
    """Items, with the row of each. A row that has none gives one null, to count as skipped."""

    items: pa.Array
    rows: np.ndarray | None = None  # None where each row has one
    doubts: Doubts = field(default_factory=dict)

    def place(self, place_of_row: Place) -> Place:
        rows = self.rows
        return (
            place_of_row if rows is None else lambda at: place_of_row(rows[at] if len(rows) else 0)
        )

    def keeping(self, kept: np.ndarray) -> Members:
        rows = np.flatnonzero(kept) if self.rows is None else self.rows[kept]
        return Members(self.items.filter(kept), rows)


def members_of(
    columns: Sequence[pa.Array], roles: Roles, options: ReadOptions, untyped: bool, place: Place
) -> Members:
    if roles.form == "one-hot":
        rows, positions, doubts = marked_cells(columns, roles.items, place)
        names = clean_ids(pa.array(roles.items), options, untyped=True, place=place)
        members = _padded(Members(names.take(positions), rows), len(columns[0]))
        return members if "" in options.missing else replace(members, doubts=doubts)
    found = [_in_column(column, roles, options, untyped, place) for column in columns]
    if roles.form != "wide":
        return found[0] if found[0].rows is None else _padded(found[0], len(columns[0]))
    found = [each.keeping(as_flags(each.items.is_valid())) for each in found]
    kind = pa.int64() if all(each.items.type == pa.int64() for each in found) else pa.string()
    rows = np.concatenate([np.asarray(each.rows) for each in found])
    order = np.argsort(rows, kind="stable")
    items = pa.concat_arrays([each.items.cast(kind) for each in found])
    return _padded(Members(items.take(order), rows[order]), len(columns[0]))


def _in_column(
    cells: pa.Array, roles: Roles, options: ReadOptions, untyped: bool, place: Place
) -> Members:
    members = _flattened(Members(cells)) if is_list(cells.type) else Members(cells)
    splits = roles.form == "lists" or options.separator is not None
    if splits and is_text_type(members.items.type):
        lists = split_cells(members.items, options.separator, members.place(place))
        members, untyped = _flattened(Members(lists, members.rows)), True
        members = members.keeping(pc.binary_length(members.items).to_numpy() > 0)
    items = clean_ids(members.items, options, untyped=untyped, place=members.place(place))
    return Members(items, members.rows)


def _flattened(lists: Members) -> Members:
    sizes = pc.list_value_length(lists.items).fill_null(0).to_numpy()
    items = lists.items.flatten()
    if pa.types.is_struct(items.type) and (name := item_field(tuple(items.type.names))):
        items = pc.struct_field(items, [name])
    rows = np.arange(len(sizes)) if lists.rows is None else lists.rows
    return Members(items, np.repeat(rows, sizes))


def _padded(members: Members, count: int) -> Members:
    sizes = np.bincount(np.asarray(members.rows), minlength=count)
    if sizes.all():
        return members
    rows = np.repeat(np.arange(count), np.maximum(sizes, 1))
    present = sizes[rows] > 0
    return Members(members.items.take(pa.array(np.cumsum(present) - 1, mask=~present)), rows)
