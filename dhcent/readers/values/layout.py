"""Finding the columns of ids and of values in a file of weights, labels or groups."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.messages.diagnostics import Diagnostic, Phrase
from dhcent.options.declared import OFF, OPTIONS, Names, Option, ReadOptions
from dhcent.readers.contract import Piece
from dhcent.readers.files.input_file import InputFile
from dhcent.readers.files.listing import unzipped
from dhcent.readers.formats.arrow_files import inspect_arrow
from dhcent.readers.formats.detection import identify
from dhcent.readers.formats.parquet import inspect_parquet
from dhcent.readers.formats.research import InStep, SpacedLabelsPart
from dhcent.readers.formats.sniffing import Sample, delimited_table
from dhcent.readers.tables.columns import UNKNOWN_COLUMNS
from dhcent.readers.tables.grid import (
    TITLE_ROWS,
    FirstRows,
    Layout,
    is_number,
    likely_header,
    width,
)
from dhcent.readers.tables.names import (
    has_columns,
    matching_columns,
    named_column,
    named_columns,
    names_in,
    simplified,
    usual_columns,
)
from dhcent.readers.tables.pieces import TablePiece
from dhcent.readers.tables.table import Cells, Table, WantedColumns
from dhcent.readers.text.lines import Lines, TextSpan, filled_lines, head

# A later pattern counts only where no column fits an earlier one.
_VALUE_NAMES = {
    "weight": ("(node|edge|item|basket)?weights?", ".*(weight|value|price|amount|total|count)"),
    "label": ("(node|item|product)?labels?", "(node|item|product)?(name|title)", ".*description"),
    "group": ("(node|item|product)?(groups?|category)",),
}
_KEY = re.compile("(id|no|nr|num|number|code|key)$")
_NUMERIC = re.compile(r"[^a-z]*\d[^a-z]*(e[+-]?\d+)?|[+-]?inf(inity)?|nan|n/?a|null|", re.I)
_ONE_NUMBER = re.compile(rb'"?[+-]?[\d.]+(e[+-]?\d+)?"?', re.IGNORECASE)
_HEADING = re.compile(rb'[#%].*|"?[^\d\s,;|".+-][^,;|\t]*')


@dataclass(frozen=True)
class ValueColumns:
    """The columns to read from a file of values."""

    ids: tuple[str, ...]  # several only if they name a basket together
    values: tuple[str, ...]  # one weight or group, or any number of parts of a label
    attributes: tuple[str, ...] = ()
    warnings: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class Wanted:
    """A file should give each "node" or "edge" (the side) a "weight", "label" or "group"."""

    side: str
    kind: str
    options: ReadOptions
    keys: Sequence[str] = ()  # what the input calls the column, or the columns, of these ids
    are_groups: bool = False  # whether the nodes are groups of the items that ``keys`` hold
    pieces: Sequence[Piece] = ()  # the input's, whose baskets a file may weigh in their order

    @property
    def option(self) -> Option:
        return OPTIONS[f"--{self.side}-{self.kind}s"]

    @property
    def column_option(self) -> Option:
        return OPTIONS[f"--{self.kind}-column"]

    def id_columns(self, names: Sequence[str]) -> list[str]:
        """Return the columns whose names suggest that they hold the ids."""
        given = self.options.node_column if self.side == "node" else self.options.edge_column
        given = given if isinstance(given, str) else None
        named = matching_columns(names, given) if given and not given.isdigit() else []
        keys = () if self.are_groups else self.keys[:1]
        named = named or [key for key in keys if key in names and not key.isdigit()]
        if len(self.keys) > 1:  # then one of its columns is no id
            named = [name for name in named if all(matching_columns(names, k) for k in self.keys)]
        usual, bare = usual_columns(names, self.side), matching_columns(names, "id")
        if found := named or [n for n in usual if _KEY.search(simplified(n))]:
            return found
        # Beside "id", a column called "product" may hold the id or the name.
        labels = Wanted(self.side, "label", self.options).value_columns(usual)
        return bare + [name for name in usual if name not in labels] or usual

    @property
    def given_column(self) -> Names | None:
        return {"label": self.options.label_column, "group": self.options.group_column}.get(
            self.kind
        )

    @property
    def given_attributes(self) -> Names | None:
        return self.options.attribute_columns if self.kind == "label" else None

    @property
    def names_columns(self) -> bool:
        """Whether the user has named any of the file's columns, so that it must have a header."""
        return self.given_column is not None or self.given_attributes is not None

    def value_columns(self, names: Sequence[str]) -> list[str]:
        """Return the columns whose names suggest that they hold the values."""
        if self.given_column is not None:
            given = names_in(self.given_column, names)
            return [name for each in given for name in matching_columns(names, each)]
        for pattern in _VALUE_NAMES[self.kind]:
            if found := [name for name in names if re.fullmatch(pattern, simplified(name))]:
                return found
        return []

    def choose(self, table: Table) -> ValueColumns:
        """Choose the columns of ids, of values and of any attributes.

        An index that is a plain range counts only where the columns hold no ids.
        """
        stored = [name for name in table.names if name not in table.implied]
        has_ids = len(stored) == 2 or self.id_columns(stored) or not table.implied
        names = [name for name in (stored if has_ids else table.names) if name]
        names = [name for name in names if not name.startswith("__index_level_")]
        if len(self.keys) > 1 and all(matching_columns(names, key) for key in self.keys):
            keys = tuple(named_column(names, k, "--edge-column", table.place) for k in self.keys)
            others = [name for name in names if name not in keys]
            return ValueColumns(keys, self._choose(["edge", *others], table.place)[1:])
        if self.names_columns:
            return self._as_named(names, table.place)
        key, value = self._choose(names, table.place)
        return ValueColumns((key,), (value,))

    def _as_named(self, names: Sequence[str], place: str) -> ValueColumns:
        """Take the columns that the user named, and find the ids and any label among the rest."""
        values = named_columns(names, self.given_column or (), self.column_option.flag, place)
        attributes = named_columns(names, self.given_attributes or (), "--attribute-columns", place)
        if self.kind == "group" and len(values) > 1:
            raise InputError(
                "bad-option-value",
                "{place}: {--group-column} takes one column, not {names!l}.",
                place=place,
                names=values,
            )
        others, warnings = [name for name in names if name not in (*values, *attributes)], []
        keys = self.id_columns(others)
        if not keys and (attributes or len(values) > 1):  # the id may be a part of the label
            keys = [n for n in self.id_columns(names) if n in self.keys or _KEY.search(n.lower())]
        if not keys and len(keys := others[:1]) < len(others):
            warnings.append(
                Diagnostic(
                    "first-column-as-ids",
                    "{place}: no column is called like the input's items, so the first, "
                    "{column!q}, was taken as their ids for {option}. To be sure of that, give it "
                    "the same name as in the input.",
                    place=place,
                    column=others[0],
                    option=self.option,
                )
            )
        if len(keys) > 1 and not matching_columns(keys, "id"):
            keys = _ending_in_id(keys)
        labels = [] if values else self.value_columns([n for n in names if n not in keys])
        if len(keys) != 1 or len(labels) > 1:
            raise self._unknown_columns(names, place)
        return ValueColumns((keys[0],), (*values, *labels), attributes, tuple(warnings))

    def refuse_items_for_groups(self, chosen: ValueColumns, place: str) -> None:
        """Refuse items' values where the nodes are groups: product 1 would pass for aisle 1."""
        [key, *_] = chosen.ids
        is_groups = key in ("node", self.options.group_column)
        if self.are_groups and not is_groups and matching_columns(self.keys, key):
            raise InputError(
                "item-values-for-groups",
                "{place}: with {--node-groups} the nodes are the groups, but {option} has the "
                "items' column {column!q}. Give each group's {kind}, under the heading 'node'.",
                place=place,
                option=self.option,
                column=key,
                kind=self.kind,
            )

    def _choose(self, names: Sequence[str], place: str) -> tuple[str, str]:
        keys = self.id_columns(names)
        if len(keys) > 1 and (len(names) == 2 or not matching_columns(keys, "id")):
            keys = _ending_in_id(keys)
        values = self.value_columns([name for name in names if name not in keys])
        if len(names) == 2 and names[0] != names[1]:
            key = keys[0] if len(keys) == 1 else names[values == [names[0]]]
            return key, names[key == names[0]]
        if len(keys) == 1 and len(values) == 1:
            return keys[0], values[0]
        raise self._unknown_columns(names, place)

    def _unknown_columns(self, names: Sequence[str], place: str) -> InputError:
        has_option = self.kind != "weight" and self.given_column is None
        remedy = Phrase(
            "Name that of the {kind}s with {option}."
            if has_option
            else "Keep only those two, or call them {side!q} and {kind!q}.",
            side=self.side,
            kind=self.kind,
            option=self.column_option,
        )
        return InputError(
            UNKNOWN_COLUMNS,
            "{place}: cannot tell which columns hold the ids and the {kind}s for {option}. The "
            "columns are {columns!l}. {remedy}",
            place=place,
            kind=self.kind,
            option=self.option,
            columns=names,
            remedy=remedy,
        )

    def header_row(self, grid: FirstRows) -> int | None:
        for at, row in enumerate(grid.rows[:TITLE_ROWS]):
            if self.given_attributes and has_columns(row, self.given_attributes):
                return at
            keys = self.id_columns(row)
            if (keys or self.given_column) and self.value_columns(
                [name for name in row if name not in keys]
            ):
                return at
        return None

    def layout(self, grid: FirstRows, place: str) -> Layout:
        if not grid.rows:  # an open quote, which reading will point out
            return Layout(1, ["id", self.kind])
        at = self.header_row(grid)
        if at is None:
            at = likely_header(grid)
            if not self._is_header(grid.rows[at], grid.rows[at + 1 :]):
                if width(grid.rows[at]) != 2:
                    raise InputError(
                        "no-header",
                        "{place}: {option} needs an id and a {kind} on each line, or a header that "
                        "names the columns {side!q} and {kind!q}. This line has {cells!l}.",
                        place=f"{place}, line {grid.lines[at]}",
                        option=self.option,
                        side=self.side,
                        kind=self.kind,
                        cells=grid.rows[at],
                    )
                return Layout(1, ["id", self.kind])
        header = grid.rows[at]
        # pandas leaves the heading of an index empty.
        names = ["id", header[1]] if len(header) == 2 and not header[0] else header
        warnings = []
        if (
            names is header
            and not self.names_columns
            and not (self.id_columns(header) or self.value_columns(header))
        ):
            warnings.append(
                Diagnostic(
                    "values-header-assumed",
                    "{place}: line {line} ({cells!l}) was taken as a header. To be sure of that, "
                    "call the columns {side!q} and {kind!q}.",
                    place=place,
                    line=grid.lines[at],
                    cells=header,
                    side=self.side,
                    kind=self.kind,
                )
            )
        return Layout(grid.lines[at] + 1, names, header, tuple(warnings))

    def _is_header(self, row: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
        if not row[0]:
            return True
        if is_number(row[0]):
            return False
        if self.kind == "weight":
            cells = row[1 : width(row)] or [""]
            return ("0" in cells and bool(self.id_columns(row))) or not any(
                map(_NUMERIC.fullmatch, cells)
            )
        if self.id_columns(row[:1]) or any(
            simplified(cell) in ("label", "name", "group") for cell in row
        ):
            return True
        return width(row) > 2 or bool(body and all(is_number(each[0]) for each in body))


def _ending_in_id(names: Sequence[str]) -> list[str]:
    return [name for name in names if simplified(name).endswith("id")]


def inspect_values(file: InputFile, wanted: Wanted) -> Table | None:
    """Inspect a file of values, and return None if it is empty."""
    options = ReadOptions(encoding=wanted.options.encoding)  # the others describe the main input
    kind, span = identify(file, options, is_side_file=True)
    if kind == "parquet":
        return inspect_parquet(file, ReadOptions())
    if kind == "arrow":
        return inspect_arrow(file, start_only=False)
    if kind == "json":
        from dhcent.readers.formats.json_records import inspect_json_values  # slow to load

        return inspect_json_values(span, wanted.kind, wanted.id_columns)
    if kind == "text":
        return _text_table(span, wanted)
    if len(members := unzipped(file, [], [], by_name=False)) == 1 and members != [file]:
        return inspect_values(members[0], wanted)
    from dhcent.readers.formats.xlsx import inspect_value_sheet  # slow to load

    return inspect_value_sheet(file, wanted.header_row, wanted.layout, wanted.options.sheet)


def _text_table(span: TextSpan, wanted: Wanted) -> Table | None:
    first, place = head(span), str(span.file)
    if wanted.pieces and (table := _weights_by_line(span, first, wanted.pieces)):
        return table
    options = ReadOptions(quote=wanted.options.quote, escape=wanted.options.escape, comment=(OFF,))
    sample = Sample.of(first, options)
    if not any(grid.rows for grid in sample.grids.values()):
        return None
    mark = _delimiter(sample, wanted)
    grid = sample.grids[mark]
    is_quoted = b'"' in first.data and all(len(row) <= 2 for row in grid.rows)
    if mark == " " and wanted.kind != "weight" and not (is_quoted or wanted.names_columns):
        pairs = FirstRows([[row[0], " ".join(row[1:])] for row in grid.rows], grid.lines)
        part = SpacedLabelsPart(span, wanted.layout(pairs, place).from_line)
        names = ["id", wanted.kind]
        return Table(place=place, kind="Text", names=names, parts=[part], warnings=first.warnings)
    layout = wanted.layout(grid, place)
    layout = replace(layout, from_line=max(layout.from_line, sample.from_line))
    return delimited_table(span, first, mark, layout, grid, options)


def _delimiter(sample: Sample, wanted: Wanted) -> str:
    marks = [mark for mark in sample.grids if mark != " " and sample.share(mark)]
    for mark in marks:
        if wanted.header_row(sample.grids[mark]) is not None:
            return mark
    given = wanted.options.delimiter or " "
    if given in sample.grids and given != " " and sample.share(given) > 0.5:
        return given
    if " " in sample.grids and "\t" not in sample.grids:
        # In "7 Home, garden" and "7 1,5" the id ends at the space, not at the comma.
        rows = sample.grids[" "].rows
        if all(len(row) > 1 and row[0].isdigit() and row[1][:1] not in marks for row in rows[1:]):
            return " " if len(rows) > 1 or not marks else sample.likely_delimiter()
    frequent = [mark for mark in marks if sample.share(mark) > 0.5]
    return frequent[0] if frequent else " " if " " in sample.grids else sample.likely_delimiter()


@dataclass(frozen=True)
class _WeightsPart:
    """The part's columns are each basket's line or row number, and its weight.

    The baskets' file is read again for those numbers, since not every line need be a basket.
    """

    span: TextSpan
    from_line: int
    baskets: Sequence[TablePiece]
    estimated_rows: int

    def cells(self, columns: WantedColumns) -> Iterator[Cells]:
        lines = filled_lines(self.span)
        texts = (pc.utf8_trim(text, '"').filter(at >= self.from_line) for text, at in lines)
        weights, done = InStep(texts, "weights", self.span.file, self.baskets[0].table), range(1, 1)
        for piece in self.baskets:
            for cells in piece.part.cells([(piece.names.index(piece.roles.items[0]), "id")]):
                done = range(done.stop, done.stop + len(cells.numbers))
                found = pa.array(np.asarray(cells.numbers, np.int64)), weights.take(len(done))
                yield Cells([found[at] for at, _ in columns], f"{self.span.file}, weight", done)
        weights.finish()


def _weights_by_line(span: TextSpan, first: Lines, pieces: Sequence[Piece]) -> Table | None:
    """Return a table if the file has one weight a line, for the baskets of these pieces."""
    lines = enumerate(map(bytes.strip, first.data.split(b"\n")), first.line)
    body = [(at, line) for at, line in lines if line]
    while body and _HEADING.fullmatch(body[0][1]):
        del body[0]
    if not body or not all(_ONE_NUMBER.fullmatch(line) for _, line in body[:20]):
        return None
    baskets = [p for p in pieces if isinstance(p, TablePiece) and not (p.roles.edge or p.prefix)]
    if not baskets or len(baskets) < len(pieces):
        raise InputError(
            "weights-without-ids",
            "{place} has one weight a line, which fits only one file of one basket a line, and no "
            "append. Write a basket's id before each weight.",
            place=span.file,
        )
    part = _WeightsPart(span, body[0][0], baskets, 1 + span.file.size // 4)
    return Table(place=str(span.file), kind="Text", names=["id", "weight"], parts=[part])
