"""Parquet files with a recorded length and checksum, verified on every read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from dhcent.errors import StorageError
from dhcent.storage.faults import AbsentError
from dhcent.storage.location import Location
from dhcent.storage.objects import read_ranges
from dhcent.storage.overlap import ahead_if
from dhcent.storage.scratch import SCRATCH, gone_with_scratch

JsonObject = dict[str, Any]  # "path" within the store, "bytes" and "xxh3"

_REMEDY = (
    "If its folder was replaced, open it again. Otherwise restore it from a copy, or write it "
    "again with --overwrite."
)


def write_table(root: Location, path: str, table: pa.Table, **options: Any) -> JsonObject:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **{"use_dictionary": False, "store_schema": False, **options})
    data = memoryview(sink.getvalue())
    (root / path).write_bytes(data)
    return {"path": path, "bytes": len(data), "xxh3": xxhash.xxh3_64_hexdigest(data)}


@dataclass(frozen=True)
class StoredFile:
    location: Location
    size: int
    checksum: str
    content: pa.Buffer | None = field(default=None, repr=False)  # if it is held in memory
    start: int = 0  # where it lies, if it is only a part of the file
    rest: int = 0  # and the bytes that follow it

    @staticmethod
    def of(root: Location, record: JsonObject, *, hold: bool = False) -> StoredFile:
        file = StoredFile(root / record["path"], record["bytes"], record["xxh3"])
        return StoredFile(file.location, file.size, file.checksum, file.read()) if hold else file

    def read(self, remedy: str = _REMEDY) -> pa.Buffer:
        if self.content is not None:
            return self.content
        try:
            size = self.size + (not self.rest)  # one more shows if it grew
            [data] = read_ranges([(self.location, self.start, size)])
        except AbsentError:
            if f"/{SCRATCH}" in self.location.url:
                raise gone_with_scratch(self.location) from None
            raise self._damaged("is missing", remedy) from None
        if data.size != self.size:
            whole = self.start + self.size + self.rest
            raise self._damaged(f"has {self.location.size():,} bytes instead of {whole:,}", remedy)
        if xxhash.xxh3_64_hexdigest(memoryview(data)) != self.checksum:
            raise self._damaged("is corrupted: it does not match its checksum", remedy)
        return data

    def open(self) -> pq.ParquetFile:
        return pq.ParquetFile(pa.BufferReader(self.read()))

    def table(self) -> pa.Table:
        return self.open().read(use_threads=False)

    def _damaged(self, fault: str, remedy: str) -> StorageError:
        return StorageError(f"{self.location} {fault}. {remedy}")


def opened_files(files: Sequence[StoredFile]) -> Iterator[pq.ParquetFile]:
    """In order. On an object store, the next are fetched meanwhile."""
    is_distant = len(files) > 1 and files[0].location.is_object_store
    return ahead_if(is_distant, ((file.open, file.size) for file in files))
