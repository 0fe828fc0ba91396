"""One sheet of an Excel workbook, streamed by openpyxl."""

from __future__ import annotations

import datetime
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from dhcent.errors import DhcentError, InputError
from dhcent.readers.files.input_file import InputFile
from dhcent.readers.options import ReadOptions
from dhcent.readers.tables.grid import (
    SAMPLE_ROWS,
    FirstRows,
    Layout,
    columns_are_numbered,
    find_header,
    layout_without_header,
    log_layout,
)
from dhcent.readers.tables.objects import object_column
from dhcent.readers.tables.table import ITEMS, Cells, Selection, Table
from dhcent.text.plain import listed, quoted

# openpyxl streams the rows, but holds the workbook's distinct texts.
TEXT_LIMIT = 128 << 20

_BATCH_ROWS = 20_000
_EXACT_BELOW = 10**15  # a spreadsheet keeps 15 digits
_ZERO_PADDED = re.compile("00+")


@contextmanager
def _opened(file: InputFile) -> Iterator[Any]:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{file}: reading xlsx needs openpyxl. Install dhcent with the 'xlsx' extra, "
            "or save the sheet as CSV."
        ) from None
    with file.open_stored() as stream, file.unpacking("xlsx"):
        with zipfile.ZipFile(stream) as archive:
            texts = [e.file_size for e in archive.infolist() if e.filename.endswith("Strings.xml")]
        if sum(texts) > TEXT_LIMIT:
            raise InputError(
                f"{file}: the workbook holds more text than the limit of {TEXT_LIMIT >> 20} MB. "
                "Save the sheet as CSV."
            )
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="openpyxl")  # about styles
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            yield book
        except DhcentError:
            raise
        except (KeyError, IndexError, SyntaxError, TypeError, ValueError) as error:
            raise InputError(
                f"{file}: this is not a readable xlsx workbook ({quoted(error)}). "
                "Save it again as xlsx or CSV."
            ) from None


def _rows(sheet: Any) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that hold anything, with their numbers."""
    sheet.reset_dimensions()  # some writers record too small a range
    for number, row in enumerate(sheet.iter_rows(), 1):
        if any(cell.value is not None and str(cell.value).strip() for cell in row):
            yield number, row


def _shown(cell: Any) -> str:
    """A cell's text, as a CSV export would have it."""
    value = cell.value
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is int and _ZERO_PADDED.fullmatch(cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value).strip()


@dataclass(frozen=True)
class SheetPart:
    file: InputFile
    sheet: str
    layout: Layout

    @property
    def estimated_rows(self) -> int:
        return 1 + self.file.size // 16

    def cells(self, columns: Selection) -> Iterator[Cells]:
        where = f"{self.file}, sheet {self.sheet!r}, row"
        with _opened(self.file) as book:
            rows = (
                (number, self._values(row, columns, f"{where} {number}"))
                for number, row in _rows(book[self.sheet])
                if number >= self.layout.from_line and not self._repeats_header(row)
            )
            while batch := list(islice(rows, _BATCH_ROWS)):
                values = [
                    object_column([row[at] for _, row in batch], role, str)
                    for at, (_, role) in enumerate(columns)
                ]
                yield Cells(values, where, np.array([n for n, _ in batch]), untyped=True)

    def _repeats_header(self, row: Sequence[Any]) -> bool:
        pairs = zip(row, self.layout.header, strict=False)
        return len(row) >= len(self.layout.header) > 0 and all(_shown(c) == n for c, n in pairs)

    def _values(self, row: Sequence[Any], columns: Selection, place: str) -> list[Any]:
        if self.layout.names is None:
            return [[item for cell in row if (item := _value(cell, "id", place))]]
        return [_value(row[at], role, place) if at < len(row) else None for at, role in columns]


def _value(cell: Any, role: str, place: str) -> Any:
    is_number = type(cell.value) in (int, float)
    if role == "weight" and is_number:
        return cell.value
    if role == "id":
        if cell.data_type == "e":  # such as #N/A
            return None
        if is_number and abs(cell.value) >= _EXACT_BELOW and not _is_whole_in_file(cell.value):
            raise InputError(
                f"{place}: the id {cell.value} is stored as a number, of which a spreadsheet keeps "
                "only 15 digits. Export the column as text."
            )
    return _shown(cell) or None


def _is_whole_in_file(value: float) -> bool:
    """Whether a long number has a 16th digit, which rounding would have made zero."""
    return type(value) is int and abs(value) < 2**53 and value % 10 != 0


def _grids(file: InputFile) -> dict[str, FirstRows]:
    """The first rows of each sheet that has any, the visible sheets first."""
    grids = {}
    with _opened(file) as book:
        for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
            if rows := list(islice(_rows(sheet), SAMPLE_ROWS)):
                texts = [[_shown(cell) for cell in row] for _, row in rows]
                grids[sheet.title] = FirstRows(texts, [number for number, _ in rows])
    return grids


def _chosen(
    file: InputFile,
    grids: dict[str, FirstRows],
    wanted: str | None,
    fitting: list[str],
    remedy: str,
) -> str:
    """The sheet that the user named, or else the only one that could be meant."""
    if wanted is not None:
        for title in (wanted, *(t for t in grids if t.casefold() == wanted.casefold())):
            if title in grids:
                return title
        raise InputError(
            f"{file}: no sheet with data is called {quoted(wanted)}. "
            f"Give --sheet one of {listed(list(grids))}."
        )
    if len(candidates := fitting or list(grids)) > 1:
        raise InputError(f"{file}: the data could be in the sheets {listed(candidates)}. {remedy}")
    return candidates[0]


def _table(file: InputFile, title: str, layout: Layout, others: Sequence[str] = ()) -> Table:
    notes = layout.warnings
    if others:
        notes += (
            f"{file}: only the sheet {quoted(title)} was read, not {listed(others, 5)}. "
            "Choose another with --sheet.",
        )
    is_log = layout.names is not None
    return Table(
        place=f"{file}, sheet {title!r}",
        kind="Excel" if is_log else "Baskets in Excel",
        format="log" if is_log else "baskets",
        names=layout.names or [ITEMS],
        lists=frozenset([] if is_log else [ITEMS]),
        parts=[SheetPart(file, title, layout)],
        details={"sheet": title},
        warnings=notes,
    )


def inspect_workbook(file: InputFile, options: ReadOptions) -> Table | None:
    """The sheet with the log or the baskets; None if the workbook is empty."""
    if not (grids := _grids(file)):
        return None
    headers = {
        title: find_header(grid, options, list(file.partitions))
        for title, grid in grids.items()
        if options.format != "baskets" and not columns_are_numbered(options)
    }
    fitting = [title for title, at in headers.items() if at is not None]
    remedy = "Choose one with --sheet, or save each as a CSV file to read them together."
    title = _chosen(file, grids, options.sheet, fitting, remedy)
    place = f"{file}, sheet {title!r}"
    if (at := headers.get(title)) is not None:
        layout = log_layout(grids[title], at, options, place)
    else:
        layout = layout_without_header(grids[title], options, place)
    others = [other for other in grids if other != title and options.sheet is None]
    return _table(file, title, layout, others)


def inspect_value_sheet(
    file: InputFile,
    header_row: Callable[[FirstRows], int | None],
    layout_of: Callable[[FirstRows, str], Layout],
    sheet: str | None,
) -> Table | None:
    """The sheet with weights or labels. ``sheet`` only decides between several that fit."""
    if not (grids := _grids(file)):
        return None
    fitting = [title for title, grid in grids.items() if header_row(grid) is not None]
    wanted = sheet if sheet in (fitting or grids) else None
    title = _chosen(file, grids, wanted, fitting, "Save the right one as a file of its own.")
    return _table(file, title, layout_of(grids[title], f"{file}, sheet {title!r}"))
