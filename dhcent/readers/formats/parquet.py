"""Parquet files, cut by row groups and streamed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from dhcent.errors import InputError
from dhcent.readers.files.input_file import InputFile
from dhcent.readers.tables.ids import is_list
from dhcent.readers.tables.table import BATCH_BYTES, BATCH_ROWS, PIECE_ROWS, Cells, Selection, Table


@contextmanager
def _opened(file: InputFile) -> Iterator[pq.ParquetFile]:
    with file.location.failing_as("be read"), ExitStack() as stack:
        if file.stored_at.is_local and file.member is None:
            stream = stack.enter_context(pa.OSFile(file.stored_at.url))
        else:
            stream = stack.enter_context(file.open_stored())
        stack.enter_context(file.unpacking("Parquet"))
        try:
            # Without a buffer size, a whole column chunk is read at once.
            yield pq.ParquetFile(
                stream, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
            )
        except (pa.ArrowNotImplementedError, UnicodeDecodeError) as error:
            raise InputError(
                f"{file}: this Parquet file cannot be decoded ({error}). Export it again."
            ) from None


@dataclass(frozen=True)
class ParquetPart:
    file: InputFile
    groups: range
    first_row: int
    estimated_rows: int

    def cells(self, columns: Selection) -> Iterator[Cells]:
        with _opened(self.file) as parquet:
            names = [parquet.schema_arrow.names[position] for position, _ in columns]
            size = self._batch_size(parquet.metadata, names)
            row = self.first_row
            # One reader for several groups would keep the pages of them all.
            for groups in self._runs(parquet.metadata, size):
                for batch in parquet.iter_batches(size, groups, names, use_threads=False):
                    values = [batch.column(name) for name in names]
                    yield Cells(values, f"{self.file}, row", range(row, row + len(batch)))
                    row += len(batch)

    def _runs(self, metadata: pq.FileMetaData, rows: int) -> Iterator[list[int]]:
        run, count = [], 0
        for group in self.groups:
            run.append(group)
            count += metadata.row_group(group).num_rows
            if 2 * count >= rows or group == self.groups[-1]:
                yield run
                run, count = [], 0

    def _batch_size(self, metadata: pq.FileMetaData, names: Sequence[str]) -> int:
        size = float(BATCH_ROWS)
        paths = (metadata.schema.column(at).path for at in range(metadata.num_columns))
        prefixes = tuple(f"{name}." for name in names)
        leaves = [at for at, path in enumerate(paths) if f"{path}.".startswith(prefixes)]
        for group in map(metadata.row_group, self.groups):
            if group.num_rows:
                chunks = [group.column(at) for at in leaves]
                values = max(chunk.num_values for chunk in chunks)
                stored = sum(chunk.total_uncompressed_size for chunk in chunks)
                share = min(BATCH_ROWS / max(1, values), BATCH_BYTES / max(1, stored))
                size = min(size, share * group.num_rows)
        return max(1, round(size))


def inspect_parquet(file: InputFile) -> Table:
    with _opened(file) as parquet:
        schema, metadata = parquet.schema_arrow, parquet.metadata
        leaves = range(metadata.num_columns)
        repeated = [at for at in leaves if metadata.schema.column(at).max_repetition_level]
        parts, start, first_row, rows, values = [], 0, 1, 0, 0
        for at in range(metadata.num_row_groups):
            group = metadata.row_group(at)
            rows += group.num_rows
            values += max([group.num_rows, *(group.column(leaf).num_values for leaf in repeated)])
            if values >= 0.9 * PIECE_ROWS or at + 1 == metadata.num_row_groups:
                parts.append(ParquetPart(file, range(start, at + 1), first_row, values))
                start, first_row, rows, values = at + 1, first_row + rows, 0, 0
    lists = frozenset(column.name for column in schema if is_list(column.type))
    return Table(place=str(file), kind="Parquet", names=schema.names, lists=lists, parts=parts)
