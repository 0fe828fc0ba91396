"""Remote files are fetched with few requests, and cached on disk while there is room.

A job opens its cache in each of its processes, under one token. Where it is not open, or is full or
damaged, the bytes are simply fetched again.
"""

from __future__ import annotations

import bisect
import os
import shutil
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import psutil
import pyarrow as pa
import xxhash

from dhcent.errors import StorageError
from dhcent.storage.backends.base import Entry
from dhcent.storage.location import Location
from dhcent.storage.reading import RangeReader
from dhcent.storage.scratch import Scratch
from dhcent.storage.transfers import WINDOW_BYTES, ahead, ahead_if

Fetch = Callable[[int, int], bytes]  # from one offset up to another

_FORGOTTEN_SECONDS = 6 * 3600  # unused for this long, its driver has probably been killed
_IN_MEMORY = ("tmpfs", "ramfs")

_open: dict[str, DiskCache] = {}


class DiskCache:
    """A cache keeps checksummed bytes in a scratch folder, within half of the disk's free space."""

    def __init__(self, home: str) -> None:
        self.scratch = Scratch(Location(home), "dhcent-cache-")
        self.used_at = time.monotonic()
        # The other half is for scratch files. Every process on the machine sees the same figure.
        self._least_free = shutil.disk_usage(home).free // 2
        self._files: dict[Hashable, tuple[str, int]] = {}
        self._ranges: dict[Hashable, list[tuple[int, int]]] = {}

    def get(self, key: Hashable) -> pa.Buffer | None:
        self.used_at = time.monotonic()
        with suppress(KeyError, OSError):
            path, checksum = self._files[key]
            with pa.OSFile(path) as file:
                data = file.read_buffer()
            if xxhash.xxh3_64_intdigest(memoryview(data)) == checksum:
                return data
        return None

    def put(self, key: Hashable, parts: Sequence[bytes | memoryview]) -> bool:
        """Keep these parts end to end, and tell whether there was room. Each must be of bytes."""
        folder, digest = self.scratch.location.url, xxhash.xxh3_64()
        path = f"{folder}/{uuid.uuid4().hex}"
        try:
            if shutil.disk_usage(folder).free - sum(map(len, parts)) < self._least_free:
                return False
            with open(path, "wb") as file:
                for part in parts:
                    file.write(part)
                    digest.update(part)
        except OSError:
            with suppress(OSError):
                os.unlink(path)
            return False
        self._files[key] = path, digest.intdigest()
        return True

    def read(self, file: Hashable, fetch: Fetch, start: int, stop: int, *, keeps: bool) -> bytes:
        """Return a range of a remote file, fetching only what is not in the cache."""
        held, parts = self._ranges.setdefault(file, []), list[bytes | memoryview]()
        while start < stop:
            at = bisect.bisect_left(held, (start + 1, 0))
            first, end = held[at - 1] if at else (0, 0)
            if start < end and (found := self.get((file, first, end))) is not None:
                parts.append(memoryview(found)[start - first : stop - first])
            else:
                end = min([stop, *(begin for begin, _ in held[at : at + 1] if begin > start)])
                parts.append(fetch(start, end))
                if keeps and self.put((file, start, end), parts[-1:]):
                    bisect.insort(held, (start, end))
            start = end
        return b"".join(parts)


def open_cache(token: str, home: str) -> None:
    for other, cache in list(_open.items()):
        if time.monotonic() > cache.used_at + _FORGOTTEN_SECONDS:
            close_cache(other)
    with suppress(OSError, StorageError):
        if token not in _open and not is_in_memory(home):
            _open[token] = DiskCache(home)


def cache_of(token: str | None) -> DiskCache | None:
    return _open.get(token or "")


def close_cache(token: str) -> None:
    if cache := _open.pop(token, None):
        cache.scratch.remove()


def is_in_memory(folder: str) -> bool:
    """Tell whether a folder lies in memory, where files would count against the job's budget."""
    path = f"{os.path.realpath(folder)}/"
    kinds = {
        each.mountpoint.rstrip("/") + "/": each.fstype for each in psutil.disk_partitions(True)
    }
    return kinds.get(max(filter(path.startswith, kinds), key=len, default="")) in _IN_MEMORY


_WORTH_A_LISTING = 8  # files in one folder


def open_object(file: Location, size: int, token: str | None, *, again: bool) -> RangeReader:
    """Open an object or a web file through the cache of ``token``.

    Ranges that were planned are kept there only if they are to be read ``again``.
    """

    def fetch(start: int, stop: int, is_planned: bool) -> bytes:
        exactly = partial(file.read_exactly, total=size)
        if (cache := cache_of(token)) is None:
            return exactly(start, stop)
        return cache.read(
            (file.identity, size), exactly, start, stop, keeps=again or not is_planned
        )

    # A website may refuse a client that opens many connections.
    return RangeReader(fetch, size, WINDOW_BYTES if file.is_object_store else 0)


def read_ranges(ranges: Sequence[tuple[Location, int, int]]) -> Iterator[pa.Buffer]:
    """Read each file from an offset, for a length, in order. A range stops at its file's end."""
    is_distant = len(ranges) > 1 and any(file.is_object_store for file, _, _ in ranges)
    return ahead_if(is_distant, ((partial(_read_range, *each), each[2]) for each in ranges))


def _read_range(file: Location, start: int, size: int) -> pa.Buffer:
    if not file.is_local:
        return pa.py_buffer(file.read_bytes(start, size))
    # Arrow's allocator reuses its pages, where fresh ones would fault on every streamed pass.
    with file.failing_as("be read"), pa.OSFile(file.url) as stream:
        stream.seek(start)
        return stream.read_buffer(size)


def entries_of(files: Iterable[Location]) -> dict[str, Entry | None]:
    """Describe each file, by its URL. Many files in one folder take a single listing."""
    folders = defaultdict[str, dict[str, Location]](dict)
    for file in files:
        folders[file.parent.url][file.url] = file
    groups = [
        group
        for found in (list(each.values()) for each in folders.values())
        for group in ([found] if len(found) >= _WORTH_A_LISTING else [[file] for file in found])
    ]
    listed = ahead((partial(_entries, group), 0) for group in groups)
    return {url: entry for found in listed for url, entry in found.items()}


def _entries(files: list[Location]) -> dict[str, Entry | None]:
    if len(files) == 1:
        return {files[0].url: files[0].stat()}
    children: dict[str, Entry] = {}
    with suppress(StorageError):  # the right to read does not always bring the right to list
        children = files[0].parent.children()
    return {file.url: children.get(file.name) or file.stat() for file in files}
