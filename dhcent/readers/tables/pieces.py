"""From a table's cells to the batches of memberships that ingest takes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.readers.contract import Rows
from dhcent.readers.tables.columns import Roles, item_field
from dhcent.readers.tables.ids import decoded, exact_ids, is_list, text_bytes
from dhcent.readers.tables.table import BATCH_BYTES, BATCH_ROWS, Cells, Part, first_true
from dhcent.readers.tables.weights import WeightParser
from dhcent.text.plain import quoted

_NULL_WORDS = ["NULL", "null", "\\N", "#N/A", "NaN", "nan"]


@dataclass(frozen=True, kw_only=True)
class TablePiece:
    """Rows of a table. With no ``node`` they are per-basket weights."""

    part: Part
    names: Sequence[str]
    edge: str | None  # None numbers the rows
    node: str | None
    weight: str | None = None
    constants: Mapping[str, str | None] = field(default_factory=dict)  # Hive partition keys
    prefix: str = ""  # sets one file's row numbers apart from another's
    decimal: str | None = None
    delimiter: str | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, part: Part, names: Sequence[str], roles: Roles, **settings: Any) -> TablePiece:
        edge, node, weight = roles.edge, roles.node, roles.weight
        return cls(part=part, names=names, edge=edge, node=node, weight=weight, **settings)

    @property
    def estimated_rows(self) -> int:
        return self.part.estimated_rows

    def batches(self) -> Iterator[Rows]:
        roles = dict.fromkeys((self.edge, self.node, self.weight))
        stored = [name for name in roles if name is not None and name not in self.constants]
        parser = WeightParser(decimal=self.decimal, delimiter=self.delimiter)
        selection = [
            (self.names.index(name), "id" if name in (self.edge, self.node) else "weight")
            for name in stored
        ]
        for cells in self.part.cells(selection or [(0, "label")]):
            if len(cells.numbers):
                columns = dict(zip(stored, cells.columns, strict=False))
                for rows in _bounded(self._rows(cells, columns, parser)):
                    yield _with_doubts(rows) if cells.untyped else rows

    def _rows(self, cells: Cells, columns: dict[str, pa.Array], parser: WeightParser) -> Rows:
        def column(name: str) -> pa.Array:
            if name in columns:
                return decoded(columns[name])
            return pa.repeat(pa.scalar(self.constants[name], pa.string()), len(cells.numbers))

        def ids(name: str) -> pa.Array:
            untyped = cells.untyped or name in self.constants
            return exact_ids(column(name), untyped=untyped, place=cells.place)

        edge = self._row_numbers(cells) if self.edge is None else ids(self.edge)
        weight = None if self.weight is None else column(self.weight)
        node = owners = None
        if self.node in columns and is_list(columns[self.node].type):
            node, owners = _flattened(columns[self.node], cells)
            edge = edge.take(owners)
        elif self.node is not None:
            node = ids(self.node)

        skipped, first_skipped = 0, None
        if edge.null_count or (node is not None and node.null_count):
            kept = edge.is_valid() if node is None else pc.and_(edge.is_valid(), node.is_valid())
            mask = kept.to_numpy(zero_copy_only=False)
            owners = np.arange(len(edge)) if owners is None else owners
            skipped, first_skipped = kept.false_count, cells.place(owners[mask.argmin()])
            edge, owners = edge.filter(kept), owners[mask]
            node = None if node is None else node.filter(kept)
        if weight is not None:
            weight = _weights(weight, owners, cells, parser)
        warnings = self.warnings + cells.warnings + parser.warnings
        return Rows(edge, node, weight, skipped, first_skipped, warnings)

    def _row_numbers(self, cells: Cells) -> pa.Array:
        rows = cells.numbers
        numbers = pa.array(np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows)
        if not self.prefix:
            return numbers.cast(pa.int64())
        return pc.binary_join_element_wise(self.prefix, numbers.cast(pa.string()), ":")


def _flattened(lists: pa.Array, cells: Cells) -> tuple[pa.Array, np.ndarray]:
    """Every item, and the row that lists it. An empty list gives one null, to count as skipped."""
    sizes = pc.list_value_length(lists).fill_null(0).to_numpy()
    rows = np.arange(len(lists))
    owners = np.repeat(rows, sizes)
    items = lists.flatten()
    if pa.types.is_struct(items.type) and (name := item_field(tuple(items.type.names))):
        items = pc.struct_field(items, [name])
    node = exact_ids(
        items,
        untyped=cells.untyped,
        place=lambda item: cells.place(owners[item] if len(owners) else 0),
    )
    if sizes.all():
        return node, owners
    padded = np.repeat(rows, np.maximum(sizes, 1))
    present = sizes[padded] > 0
    return node.take(pa.array(np.cumsum(present) - 1, mask=~present)), padded


def _weights(
    written: pa.Array, owners: np.ndarray | None, cells: Cells, parser: WeightParser
) -> pa.Array:
    """Each row's weight, on the first membership that the row gave."""
    if owners is None:
        return parser.parse(written, cells.place)
    first = np.diff(owners, prepend=-1) != 0
    rows = owners[first]
    weight = np.zeros(len(owners))
    if len(rows):
        text = written.cast(pa.string()) if written.type == pa.string_view() else written
        weight[first] = parser.parse(text.take(rows), lambda at: cells.place(rows[at])).to_numpy()
    return pa.array(weight)


def _with_doubts(rows: Rows) -> Rows:
    doubts = (*_doubtful_ids(rows.edge, "basket"), *_doubtful_ids(rows.node, "item"))
    return replace(rows, warnings=rows.warnings + doubts)


def _doubtful_ids(ids: pa.Array | None, noun: str) -> Iterator[str]:
    """Warn of the marks that databases and spreadsheets leave where an id was lost."""
    if ids is None or ids.type != pa.string() or not len(ids):
        return
    data = text_bytes(ids)
    if words := [word for word in _NULL_WORDS if word.encode() in data]:
        for word in pc.unique(ids.filter(pc.is_in(ids, pa.array(words)))).to_pylist():
            yield (
                f"{quoted(word)} was read as the id of one {noun}. "
                "If it marks a missing value, leave those cells empty."
            )
    if b".0" in data and not pc.match_substring_regex(ids[:1000], r"^[0-9]+(\.0+)?$").false_count:
        yield (
            f"Some {noun} ids are written like 12.0, which is another id than 12. "
            "If both spellings occur, export that column as integers."
        )
    rounded = r"^[0-9]([.,][0-9]+)?E\+[0-9]{2}$"
    if b"E+" in data and first_true(pc.match_substring_regex(ids, rounded)) is not None:
        yield (
            f"Some {noun} ids are written like 1.23E+11. A spreadsheet may have rounded them, "
            f"which merges different {noun}s: export that column as text."
        )


def _bounded(rows: Rows) -> Iterator[Rows]:
    """Cut a batch that is too long or too heavy. The first cut carries the notes."""
    count = len(rows.edge)
    size = rows.edge.nbytes + (0 if rows.node is None else rows.node.nbytes)
    cuts = max(-(-count // BATCH_ROWS), -(-size // BATCH_BYTES))
    if cuts <= 1 or count <= 1:
        yield rows
        return
    step = -(-count // cuts)
    for start in range(0, count, step):
        edge, node, weight = (
            None if column is None else column.slice(start, step)
            for column in (rows.edge, rows.node, rows.weight)
        )
        notes = () if start else (rows.skipped, rows.first_skipped, rows.warnings)
        yield Rows(edge, node, weight, *notes)
