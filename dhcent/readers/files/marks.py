"""Telling input files apart by what they hold, so that a store reads none of them twice."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from dhcent.execution.tasks import stop_if_cancelled
from dhcent.readers.contract import RunTasks
from dhcent.readers.files.input_file import InputFile
from dhcent.storage.overlap import ahead
from dhcent.storage.ranges import SMALL_FILE_BYTES

_IN_PART = "outline:"  # starts the content of a mark for which only part of the file was read

_STEP = 2**22
_START_BYTES = 2**16
_FILES_A_TASK = 64


class Mark(NamedTuple):
    content: str  # a hash of its bytes, unpacked, and of the rows that its table has deleted
    size: int  # of those bytes
    version: str | None  # the storage's own mark of it, by which it need not be read again
    starts_with: str | None = None  # the content of a shorter file

    @property
    def is_in_part(self) -> bool:
        return self.content.startswith(_IN_PART)


def marks_of(
    files: Sequence[InputFile],
    run: RunTasks,
    known: Sequence[Mark | None] = (),
    shorter: Sequence[Mark] = (),
) -> list[Mark]:
    """``known`` is what was recorded of each, if anything. They may start as the ``shorter``."""
    pairs = list(zip(files, known or [None] * len(files), strict=True))
    step = max(1, min(_FILES_A_TASK, len(pairs) // 8))
    starts = sorted({(mark.size, mark.content) for mark in shorter}, reverse=True)
    calls = [partial(_marks, pairs[at : at + step], starts) for at in range(0, len(pairs), step)]
    return [mark for found in run(calls) for mark in found] if calls else []


def _marks(
    pairs: Sequence[tuple[InputFile, Mark | None]], starts: Sequence[tuple[int, str]]
) -> list[Mark]:
    calls = [(partial(_mark, *pair, starts), pair[0].size) for pair in pairs]
    return list(ahead(calls) if pairs[0][0].entry else (call() for call, _ in calls))


def _mark(file: InputFile, known: Mark | None, starts: Sequence[tuple[int, str]]) -> Mark:
    version = None if file.location.is_in_archive else _version(file)
    is_live = None if file.live is None else file.live.rows()
    if known and version and version == known.version and is_live is None:
        return known
    # It can only be compared with marks that were taken in the same way.
    ways = {content.startswith(_IN_PART) for size, content in starts if size == file.size}
    ways = {known.is_in_part} if known else ways
    is_large_object = version and file.entry and file.size > SMALL_FILE_BYTES
    digest, size, start, way = xxhash.xxh3_128(), file.size, None, _IN_PART
    if outline := (all(ways) if ways else is_large_object) and _outline(file):
        digest.update(outline)
    else:
        (size, start), way = _hash_whole(file, digest, starts), ""
    if is_live is None:
        return Mark(way + digest.hexdigest(), size, version, start)
    with file.open() as (stream, _), file.unpacking("Parquet"):
        rows = pq.read_metadata(stream).num_rows
    for first in range(0, rows, _STEP):
        digest.update(np.packbits(is_live(first, min(rows, first + _STEP))).tobytes())
    return Mark(way + digest.hexdigest(), size, None)


def _version(file: InputFile) -> str | None:
    return file.location.version() if file.entry is None else file.entry.version


def _hash_whole(
    file: InputFile, digest: Any, starts: Sequence[tuple[int, str]]
) -> tuple[int, str | None]:
    """Its size, and the content of any of the ``starts`` that it begins with."""
    size, start, coming = 0, None, list(starts)
    with file.open((0, file.size), again=True) as (stream, _):
        while data := memoryview(stream.read(_STEP)):
            stop_if_cancelled()
            while coming and coming[-1][0] < size + len(data):
                length, content = coming.pop()
                digest.update(data[: length - size])
                data, size = data[length - size :], length
                start = content if digest.hexdigest() == content else start
            digest.update(data)
            size += len(data)
    return size, start


def _outline(file: InputFile) -> bytes | None:
    """A Parquet file's start and footer, if that has its chunks' sizes and ranges of values.

    These tell it from other files without fetching the columns that nobody reads.
    """
    if file.member is not None:
        return None
    with file.open_stored() as stream, suppress(pa.ArrowException, OSError):
        if not (start := stream.read(_START_BYTES)).startswith(b"PAR1"):
            return None
        metadata = pq.read_metadata(stream)
        columns = range(metadata.num_columns if metadata.num_rows else 0)
        known = [metadata.row_group(0).column(at).statistics for at in columns]
        if all(each is not None for each in known) and any(each.has_min_max for each in known):
            stream.seek(file.size - 8 - metadata.serialized_size)
            return start + stream.read()
    return None
