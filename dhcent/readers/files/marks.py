"""Telling input files apart by what they hold, so that a store reads none of them twice."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import IO, NamedTuple

import numpy as np
import pyarrow.parquet as pq
import xxhash

from dhcent.execution.tasks import stop_if_cancelled
from dhcent.readers.contract import RunTasks
from dhcent.readers.files.input_file import InputFile

_STEP = 2**22
_FILES_A_TASK = 64


class Mark(NamedTuple):
    content: str  # a hash of its bytes, and of the rows that its table has deleted
    version: str | None  # the storage's own mark of it, by which it need not be read again


def marks_of(
    files: Sequence[InputFile], run: RunTasks, known: Sequence[Mark | None] = ()
) -> list[Mark]:
    """``known`` is what was recorded of each, if anything."""
    pairs = list(zip(files, known or [None] * len(files), strict=True))
    step = max(1, min(_FILES_A_TASK, len(pairs) // 8))
    calls = [partial(_marks, pairs[at : at + step]) for at in range(0, len(pairs), step)]
    return [mark for found in run(calls) for mark in found] if calls else []


def unpacked_content(file: InputFile) -> str:
    """The ``content`` that it had before it was compressed."""
    with file.open() as (stream, _):
        return _digest(stream).hexdigest()


def _marks(pairs: Sequence[tuple[InputFile, Mark | None]]) -> list[Mark]:
    return [_mark(*pair) for pair in pairs]


def _mark(file: InputFile, known: Mark | None) -> Mark:
    version = None if file.location.is_in_archive else file.location.version()
    is_live = None if file.live is None else file.live.rows()
    if known and version and version == known.version and is_live is None:
        return known
    with file.open_stored() as stream:
        digest = _digest(stream)
        if is_live is None:
            return Mark(digest.hexdigest(), version)
        with file.unpacking("Parquet"):
            rows = pq.read_metadata(stream).num_rows
    for start in range(0, rows, _STEP):
        digest.update(np.packbits(is_live(start, min(rows, start + _STEP))).tobytes())
    return Mark(digest.hexdigest(), None)


def _digest(stream: IO[bytes]) -> xxhash.xxh3_128:
    digest = xxhash.xxh3_128()
    while data := stream.read(_STEP):
        stop_if_cancelled()
        digest.update(data)
    return digest
