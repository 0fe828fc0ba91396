"""Telling input files apart by what they hold, so that a store reads none of them twice."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow.parquet as pq
import xxhash

from dhcent.execution.tasks import stop_if_cancelled
from dhcent.readers.contract import RunTasks
from dhcent.readers.files.input_file import InputFile

_STEP = 2**22
_FILES_A_TASK = 64


class Mark(NamedTuple):
    content: str  # a hash of its bytes, unpacked, and of the rows that its table has deleted
    size: int  # of those bytes
    version: str | None  # the storage's own mark of it, by which it need not be read again
    starts_with: str | None = None  # the content of a shorter file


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
    return [_mark(*pair, starts) for pair in pairs]


def _mark(file: InputFile, known: Mark | None, starts: Sequence[tuple[int, str]]) -> Mark:
    version = None if file.location.is_in_archive else file.location.version()
    is_live = None if file.live is None else file.live.rows()
    if known and version and version == known.version and is_live is None:
        return known
    digest, size, start, ahead = xxhash.xxh3_128(), 0, None, list(starts)
    with file.open() as (stream, _):
        while data := memoryview(stream.read(_STEP)):
            stop_if_cancelled()
            while ahead and ahead[-1][0] < size + len(data):
                length, content = ahead.pop()
                digest.update(data[: length - size])
                data, size = data[length - size :], length
                start = content if digest.hexdigest() == content else start
            digest.update(data)
            size += len(data)
        if is_live is None:
            return Mark(digest.hexdigest(), size, version, start)
        with file.unpacking("Parquet"):
            rows = pq.read_metadata(stream).num_rows
    for first in range(0, rows, _STEP):
        digest.update(np.packbits(is_live(first, min(rows, first + _STEP))).tobytes())
    return Mark(digest.hexdigest(), size, None)
