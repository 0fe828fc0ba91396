"""One Parquet file of any length, whose row groups are checked and read one at a time."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from dhcent.shards.table import PiecedTable, Stretch, density
from dhcent.shards.workspace import cuts_of
from dhcent.storage.location import Location
from dhcent.store.files import JsonObject, StoredFile, write_table

GROUP_ROWS = 2**20
_GROUP_BYTES = 2**26


def in_turn(table: PiecedTable) -> Iterator[pa.Table]:
    """Its rows, a bounded number at a time, and once at least."""
    for part in [part for _, part in table.parts()] or [table]:
        rows = part.read()
        step = min(GROUP_ROWS, max(1, len(rows) * _GROUP_BYTES // max(1, rows.nbytes)))
        count = -(-len(rows) // step)
        yield from (rows[cut] for cut in cuts_of(len(rows), -(-len(rows) // max(1, count)) or 1))


def write_pieces(
    root: Location, path: str, tables: Iterable[pa.Table], **options: Any
) -> JsonObject:
    """As ``write_table``, with a row group for each. Of several, the record lists ``pieces``."""
    first, second = next(given := iter(tables)), next(given, None)
    if second is None:
        return write_table(root, path, first, **options)
    options = {"use_dictionary": False, "store_schema": False, **options}
    pieces = []
    with (root / path).create() as file:
        sink = _Tally(file)
        with pq.ParquetWriter(sink, first.schema, **options) as writer:
            for table in chain([first, second], given):
                writer.write_table(table, len(table))
                pieces.append(sink.cut() | {"rows": len(table), "memory": table.nbytes})
        footer = sink.cut()
    whole = {"path": path, "bytes": sink.tell(), "xxh3": sink.whole.hexdigest()}
    return whole | {"pieces": pieces, "footer": footer}


def segments(root: Location, record: JsonObject) -> list[StoredFile]:
    """The parts of a file that each have a checksum: any pieces and then their footer, or all."""
    if "pieces" not in record:
        return [StoredFile.of(root, record)]
    parts, end = [*record["pieces"], record["footer"]], record["bytes"]
    starts = accumulate((part["bytes"] for part in parts), initial=0)
    return [
        StoredFile(
            root / record["path"],
            part["bytes"],
            part["xxh3"],
            None,
            start,
            end - start - part["bytes"],
        )
        for part, start in zip(parts, starts, strict=False)
    ]


def open_pieces(root: Location, record: JsonObject, home: Location | None = None) -> PiecedTable:
    """A file without pieces is read now. One with them will be read at ``home``, if given."""
    if "pieces" not in record:
        return PiecedTable.holding(StoredFile.of(root, record).table())
    schema = pq.read_schema(_Segment(segments(root, record)[-1]))
    *parts, footer = segments(home or root, record)
    stretches = [
        Stretch(_RowGroup(footer, part, number), 0, piece["rows"])
        for number, (part, piece) in enumerate(zip(parts, record["pieces"], strict=True))
    ]
    size = sum(piece["memory"] for piece in record["pieces"])
    densest = max(density(piece["memory"], piece["rows"]) for piece in record["pieces"])
    return PiecedTable(stretches, schema, size, None, densest)


@dataclass(frozen=True)
class _RowGroup:
    footer: StoredFile
    data: StoredFile
    number: int

    def select(self, columns: list[str]) -> pa.Table:
        metadata = pq.read_metadata(_Segment(self.footer))
        file = pq.ParquetFile(_Segment(self.data), metadata=metadata, pre_buffer=False)
        return file.read_row_group(self.number, columns, use_threads=False).select(columns)


class _Segment(io.RawIOBase):
    """A checked part of a file, at its own offset and with zeros before it."""

    def __init__(self, part: StoredFile) -> None:
        self._data, self._start, self._at = memoryview(part.read()), part.start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._start + len(self._data))[whence]
        return self._at

    def read(self, size: int | None = -1) -> bytes:
        start = self._at - self._start
        stop = len(self._data) if size is None or size < 0 else start + size
        data = bytes(max(0, min(stop, 0) - start)) + self._data[max(0, start) : max(0, stop)]
        self._at += len(data)
        return data


class _Tally(io.RawIOBase):
    """Passes bytes on, and hashes them: all, and those since the last cut."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._at, self._cut_at = file, 0, 0
        self.whole, self._part = xxhash.xxh3_64(), xxhash.xxh3_64()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._file.write(data)
        self.whole.update(data)
        self._part.update(data)
        self._at += len(data)
        return len(data)

    def tell(self) -> int:
        return self._at

    def cut(self) -> JsonObject:
        facts = {"bytes": self._at - self._cut_at, "xxh3": self._part.hexdigest()}
        self._cut_at, self._part = self._at, xxhash.xxh3_64()
        return facts
