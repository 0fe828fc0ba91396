"""Parquet files are cut into runs of row groups, and streamed.

Arrow's ``pre_buffer`` is not used: it holds whole column chunks, and sends one request at a time to
a Python file. Nor are its datasets' filters, which would drop rows that ours keep, such as NaN.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dhcent.arrays.arrow import is_list
from dhcent.arrays.extensions import is_wrapped, unwrapped
from dhcent.errors import InputError
from dhcent.messages.diagnostics import Diagnostic
from dhcent.options.declared import ReadOptions
from dhcent.readers.files.input_file import InputFile, library_errors
from dhcent.readers.files.lake_table import FIELD_ID, TableColumn
from dhcent.readers.tables.conditions import condition_on
from dhcent.readers.tables.filters import may_pass
from dhcent.readers.tables.names import UNNAMED_INDEX, is_quantity
from dhcent.readers.tables.table import (
    BATCH_BYTES,
    BATCH_CELLS,
    BATCH_ROWS,
    COLUMN_ROWS,
    PIECE_ROWS,
    SAMPLE_ROWS,
    Cells,
    Part,
    Table,
    WantedColumns,
)
from dhcent.readers.tables.times import shown_values
from dhcent.storage.reading import (
    PART_BYTES,
    SMALL_FILE_BYTES,
    RangePart,
    RangeReader,
    Span,
    joined_parts,
    parts_of,
)
from dhcent.storage.transfers import WINDOW_BYTES

_BUFFER_BYTES = 1 << 20  # for each column that is being read


@contextmanager
def _opened(
    file: InputFile, int96_unit: str = "us"
) -> Iterator[tuple[pq.ParquetFile, RangeReader | None]]:
    """Yield the Parquet file, and for a remote one the reader that can be told what to fetch."""
    with file.location.failing_as("be read"), ExitStack() as stack:
        ranges = file.open_ranges() if file.member is None else None
        if file.stored_at.is_local and file.member is None:
            stream = stack.enter_context(pa.OSFile(file.stored_at.url))
        else:
            stream = stack.enter_context(
                file.open_stored() if ranges is None else file.stored_at.checked(ranges)
            )
        stack.enter_context(file.unpacking("Parquet"))
        try:
            # Without a buffer size, a whole column chunk is read at once.
            parquet = pq.ParquetFile(
                stream,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit=int96_unit,  # nanoseconds wrap round after 2262
            )
            yield parquet, ranges
        except (pa.ArrowNotImplementedError, UnicodeDecodeError) as error:
            raise InputError(
                "damaged-file",
                "{place}: this Parquet file cannot be decoded ({cause}). Export it again.",
                place=file,
                cause=error,
            ) from None


@dataclass(frozen=True)
class ParquetPart:
    """A part is a run of row groups, which one task reads."""

    file: InputFile
    groups: range
    first_row: int
    estimated_rows: int
    # For each column: its name in the file, the range that pandas left out of it, or no values.
    sources: Sequence[str | range | None]
    names: Sequence[str]
    # The columns that may hold nanoseconds of any year, each with any zone that pandas noted.
    int96: Mapping[str, str | None]
    wrapped: frozenset[str]  # those of an extension type of pandas or ADBC
    most_rows: int = BATCH_ROWS

    def cells(self, columns: WantedColumns) -> Iterator[Cells]:
        if any(kind == "id" and self.names[at] in self.int96 for at, kind in columns):
            return map(_with_nanoseconds, self._cells(columns, "us"), self._cells(columns, "ns"))
        return self._cells(columns, "us")

    def _cells(self, columns: WantedColumns, int96_unit: str) -> Iterator[Cells]:
        sources = [self.sources[position] for position, _ in columns]
        is_live = None if self.file.live is None else self.file.live.rows()
        with _opened(self.file, int96_unit) as (parquet, ranges):
            stored = list(dict.fromkeys(source for source in sources if isinstance(source, str)))
            names = stored or parquet.schema_arrow.names[:1]
            wanted = set(names)
            leaves = [
                at for at, path in enumerate(parquet.reader.column_paths) if path[0] in wanted
            ]
            size = self._batch_size(parquet.metadata, len(names), leaves)
            if (
                ranges is not None
                and self.most_rows == BATCH_ROWS
                and ranges.size > SMALL_FILE_BYTES
            ):
                ranges.follow(self._requests(parquet.metadata, leaves))
            row = self.first_row
            # One reader for several groups would keep the pages of them all.
            for groups in self._runs(parquet.metadata, size):
                for batch in parquet.iter_batches(size, groups, names, use_threads=False):
                    numbers: range | np.ndarray = range(row, row + len(batch))
                    if self.file.live is None:
                        values = [self._column(batch, *each, row - 1) for each in columns]
                    else:
                        called = [self.names[position] for position, _ in columns]
                        with library_errors(self.file.location, "this file of a table"):
                            values = self.file.live.project(batch.select(stored), called)
                    if is_live is not None:
                        kept = np.flatnonzero(is_live(row - 1, row - 1 + len(batch)))
                        values, numbers = [column.take(kept) for column in values], kept + row
                    yield Cells(values, f"{self.file}, row", numbers)
                    row += len(batch)

    def _column(self, batch: pa.RecordBatch, position: int, role: str, start: int) -> pa.Array:
        if isinstance(source := self.sources[position], range):
            ids = source[start : start + len(batch)]
            return pa.array(np.arange(ids.start, ids.stop, ids.step))
        values = batch.column(source)
        if source in self.wrapped:
            return unwrapped(values, batch.field(source), role, self.file)
        zone = self.int96.get(str(source))
        return values if zone is None else values.view(pa.timestamp(values.type.unit, zone))

    def _runs(self, metadata: pq.FileMetaData, rows: int) -> Iterator[list[int]]:
        """Yield the row groups in runs that hold at least half of ``rows``, apart from the last."""
        run, count = [], 0
        for group in self.groups:
            run.append(group)
            count += metadata.row_group(group).num_rows
            if 2 * count >= rows or group == self.groups[-1]:
                yield run
                run, count = [], 0

    def _requests(self, metadata: pq.FileMetaData, leaves: Sequence[int]) -> list[RangePart]:
        """Plan the requests for the chunks of these columns.

        One part of each long chunk is held at a time. Where those would be too many, such chunks
        are left to be fetched as they are read.
        """
        share, parts = WINDOW_BYTES // max(1, len(leaves)), []
        for group in map(metadata.row_group, self.groups):
            spans = [_span(group.column(at)) for at in leaves]
            if share < _BUFFER_BYTES:
                spans = [(start, stop) for start, stop in spans if stop - start <= _BUFFER_BYTES]
            parts += parts_of(*spans, size=min(PART_BYTES, max(share, _BUFFER_BYTES)))
        return joined_parts(parts)

    def _batch_size(self, metadata: pq.FileMetaData, columns: int, leaves: Sequence[int]) -> int:
        """Return the rows in a batch that keeps within the limits on cells and bytes."""
        least_cells = COLUMN_ROWS * columns if self.most_rows == BATCH_ROWS else 0
        size = min(self.most_rows, max(BATCH_CELLS, least_cells) / columns)
        room = max(BATCH_BYTES, 8 * least_cells)
        for group in map(metadata.row_group, self.groups):
            if group.num_rows:
                chunks = [group.column(at) for at in leaves]
                values = max(chunk.num_values for chunk in chunks)
                stored = sum(chunk.total_uncompressed_size for chunk in chunks)
                share = min(BATCH_ROWS / max(1, values), room / max(1, stored))
                size = min(size, share * group.num_rows)
        return max(1, round(size))


def _with_nanoseconds(coarse: Cells, fine: Cells) -> Cells:
    """Ids may differ by less than a microsecond, so keep those digits unless a date wraps round."""
    columns = [
        exact
        if pa.types.is_timestamp(exact.type)
        and np.array_equal(_ticks(exact) // 1000, _ticks(values))
        else values
        for values, exact in zip(coarse.columns, fine.columns, strict=True)
    ]
    return replace(coarse, columns=columns)


def _ticks(moments: pa.Array) -> np.ndarray:
    return moments.view(pa.int64()).fill_null(0).to_numpy()


def _span(chunk: pq.ColumnChunkMetaData) -> Span:
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


def first_texts(part: Part, positions: Sequence[int]) -> list[list[str]]:
    """Return the first cells of these columns of a part, as text."""
    opening = part.cells([(at, "label") for at in positions])
    columns = next((cells.columns for cells in opening if len(cells.numbers)), None)
    return [
        ["" if value is None else str(value)[:1000] for value in shown_values(column[:SAMPLE_ROWS])]
        for column in columns or [pa.nulls(0)] * len(positions)
    ]


def _pandas_zone(schema: pa.Schema, name: str) -> str | None:
    """Return the time zone of a column of INT96, which itself holds only times in UTC."""
    with suppress(ValueError, KeyError, TypeError):
        [column] = (c for c in schema.pandas_metadata["columns"] if c["field_name"] == name)
        return column["metadata"]["timezone"]
    return None


def _range_index(schema: pa.Schema, rows: int) -> dict[str, range]:
    """Return an index of consecutive numbers, which pandas keeps in the metadata alone."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        [index] = (schema.pandas_metadata or {})["index_columns"]
        ids, name = range(index["start"], index["stop"], index["step"]), index["name"]
        name = UNNAMED_INDEX if name is None else str(name)
        if len(ids) == rows and name not in schema.names:  # another tool may have cut the table
            return {name: ids}
    return {}


class _Bounds(NamedTuple):
    """Each row group has a least and a greatest value, which are null where they are unknown."""

    lows: pa.Array
    highs: pa.Array
    all_present: np.ndarray  # whether the group is known to have no null


def _bounds(metadata: pq.FileMetaData, column: TableColumn) -> _Bounds | None:
    """Return a column's statistics for each row group, or None if they cannot be used."""
    paths = [metadata.schema.column(at).path for at in range(metadata.num_columns)]
    if (field := column.stored) is None or paths.count(field.name) != 1 or is_wrapped(field):
        return None
    stored, kind = (
        each.value_type if pa.types.is_dictionary(each) else each
        for each in (field.type, column.type)
    )
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    found: list[Any] = [group.column(paths.index(field.name)).statistics for group in groups]
    found = [each if each is not None and each.has_min_max else None for each in found]
    try:
        lows = pa.array([each and each.min for each in found], stored).cast(kind)
        highs = pa.array([each and each.max for each in found], stored).cast(kind)
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return None
    all_present = np.array([bool(each) and each.null_count == 0 for each in found], bool)
    return _Bounds(lows, highs, all_present)


def _wanted_groups(
    metadata: pq.FileMetaData, columns: dict[str, TableColumn], options: ReadOptions
) -> tuple[np.ndarray, frozenset[str]]:
    """Tell which row groups may hold a row that passes, and which != filters ruled one out."""
    wanted, narrowed_by = np.ones(metadata.num_row_groups, bool), set()
    for given in options.where:
        condition = condition_on(given, list(columns)) if given.is_unambiguous else None
        # A spelling that counts as missing can pass a filter that its value would fail.
        if condition is None or (any(options.missing) and not condition.is_order):
            continue
        if bounds := _bounds(metadata, columns[condition.column]):
            wanted &= (possible := may_pass(condition, options, *bounds))
            if condition.operator == "not in" and not possible.all():
                narrowed_by.add(given.text)
    return wanted, frozenset(narrowed_by)


def _is_positive(metadata: pq.FileMetaData, column: TableColumn) -> bool:
    bounds = _bounds(metadata, column) if pa.types.is_integer(column.type) else None
    return bool(bounds and bounds.all_present.all() and min(bounds.lows.tolist(), default=1) > 0)


def _stray_table_file(file: InputFile, schema: pa.Schema) -> tuple[Diagnostic, ...]:
    """Warn of a file that looks like an Iceberg table's, which can keep its data anywhere."""
    has_ids = all(FIELD_ID in (field.metadata or {}) for field in schema)
    if file.live is not None or not has_ids or not re.match(r"\d{5}-\d+-[\da-f-]{36}", file.name):
        return ()
    warning = Diagnostic(
        "stray-iceberg-files",
        "Some files are named and written as those of an Iceberg table, and were read whole, with "
        "any rows that it has deleted. Give the table's folder, which holds 'metadata'.",
    )
    return (warning,)


def _columns(file: InputFile, schema: pa.Schema) -> list[tuple[str, TableColumn]]:
    if file.live is None:
        return [(field.name, TableColumn(field.type, field)) for field in schema]
    with library_errors(file.location, "this file of a table"):
        return list(file.live.columns(schema).items())


def inspect_parquet(file: InputFile, options: ReadOptions) -> Table:
    """Read a file's footer, and cut the row groups that may pass the filters into parts."""
    with _opened(file) as (parquet, _):
        schema, metadata = parquet.schema_arrow, parquet.metadata
        columns = _columns(file, schema)
        implied = _range_index(schema, metadata.num_rows) if file.live is None else {}
        sources = [*(each.stored and each.stored.name for _, each in columns), *implied.values()]
        names, by_name = [*(name for name, _ in columns), *implied], dict(columns)
        wanted, narrowed_by = _wanted_groups(metadata, by_name, options)
        leaves = range(metadata.num_columns)
        repeated = [at for at in leaves if metadata.schema.column(at).max_repetition_level]
        stored = map(metadata.schema.column, leaves)
        old = [each.path for each in stored if each.physical_type == "INT96" and not file.live]
        int96 = {name: _pandas_zone(schema, name) for name in old}
        wrapped = frozenset(field.name for field in schema if is_wrapped(field))
        parts: list[ParquetPart] = []
        passed_over: list[ParquetPart] = []
        start, first_row, rows, values = 0, 1, 0, 0
        for at in range(metadata.num_row_groups):
            group = metadata.row_group(at)
            rows += group.num_rows
            values += max([group.num_rows, *(group.column(leaf).num_values for leaf in repeated)])
            if values >= 0.9 * PIECE_ROWS or wanted[at + 1 : at + 2].tolist() != [wanted[at]]:
                groups = range(start, at + 1)
                part = ParquetPart(file, groups, first_row, values, sources, names, int96, wrapped)
                (parts if wanted[at] else passed_over).append(part)
                start, first_row, rows, values = at + 1, first_row + rows, 0, 0
        amounts = [name for name in by_name if is_quantity(name)]
        positive = [name for name in amounts if _is_positive(metadata, by_name[name])]
    filled = [part for part in parts + passed_over if part.estimated_rows]
    return Table(
        place=str(file),
        kind="Parquet" if file.table is None else file.table.kind,
        names=names,
        lists=frozenset(name for name, column in columns if is_list(column.type)),
        numbers=frozenset(name for name, column in columns if pa.types.is_primitive(column.type)),
        positive=frozenset(positive),
        implied=tuple(implied),
        warnings=_stray_table_file(file, schema),
        parts=parts,
        passed_over=passed_over[:1],
        narrowed_by=narrowed_by,
        peek=partial(first_texts, replace(filled[0], most_rows=SAMPLE_ROWS)) if filled else None,
    )
