"""These streams fetch few and large ranges, and never pass off a failure as damage or an end."""

from __future__ import annotations

import bisect
import errno
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import IO, Any

from dhcent.errors import StorageError
from dhcent.storage.transfers import WINDOW_BYTES, add_traffic, ahead


class CheckedReader(io.RawIOBase):
    """This wraps a stream so that the storage's failures show as what they are.

    Decoders take an OSError for a corrupt file, so ``guard`` turns it into a StorageError. Some
    clients take a dropped connection for the end of the file, so ``size`` is enforced. With
    ``is_remote``, the bytes are counted as traffic.
    """

    def __init__(
        self,
        stream: IO[bytes],
        size: int | None,
        guard: Callable[[], AbstractContextManager[None]],
        *,
        is_remote: bool = False,
    ) -> None:
        self._is_remote = is_remote
        self._stream, self._size, self._blame = stream, size, guard
        self._position = 0
        self._failure: StorageError | None = None

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            with self._blame():
                yield
        except StorageError as error:
            self._failure = error
            raise

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        self.close()
        if self._failure and isinstance(error, Exception) and error is not self._failure:
            raise self._failure from None  # Arrow's ORC reader, for one, keeps only its text

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            with self._guard():
                offset += self._stream.seek(0, os.SEEK_END) if self._size is None else self._size
        elif whence == os.SEEK_CUR:
            offset += self._position
        if not 0 <= offset < 2**62:  # a damaged file's doing, which its decoder should report
            raise OSError(errno.EINVAL, "an offset lies outside the file")
        self._position = offset
        return offset

    def read(self, size: int | None = -1) -> bytes:
        count = -1 if size is None or size < 0 else size
        if self._size is not None:
            left = max(0, self._size - self._position)
            count = left if count < 0 else min(count, left)
        if not count:
            return b""
        with self._guard():
            if self._stream.tell() != self._position:
                self._stream.seek(self._position)
            data = self._stream.read(count)
            while self._size is not None and len(data) < count:
                if not (more := self._stream.read(count - len(data))):
                    ended = self._position + len(data)
                    raise ConnectionError(f"it ended after {ended:,} of {self._size:,} bytes")
                data += more
        self._position += len(data)
        if self._is_remote:
            add_traffic(read=len(data))
        return data

    def readall(self) -> bytes:
        return self.read()

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)

    def close(self) -> None:
        super().close()
        with self._guard():
            self._stream.close()


Span = tuple[int, int]  # from one offset up to another
FetchRange = Callable[[int, int, bool], bytes]  # the last says whether it was part of the plan

PART_BYTES = 8 * 2**20  # large enough to pay for a request, and small enough to have several going
SMALL_FILE_BYTES = 2**19  # fetched whole at the first touch
_FIRST_BYTES = 2**16
_GAP_BYTES = 2**15  # a gap that costs less than another request


@dataclass(frozen=True)
class RangePart:
    """A part is one request in a plan of the ranges to fetch."""

    start: int
    stop: int
    wanted: int  # how many of its bytes will be read


def parts_of(*columns: Span, size: int = PART_BYTES) -> list[RangePart]:
    """Cut spans that do not overlap into requests, in the order of reading them side by side."""
    cut = [
        (at / len(parts), part)
        for start, stop in columns
        for parts in [_cut(start, stop, size)]
        for at, part in enumerate(parts)
    ]
    return [part for _, part in sorted(cut, key=lambda each: (each[0], each[1].start))]


def joined_parts(parts: Iterable[RangePart], size: int = PART_BYTES) -> list[RangePart]:
    """Join the requests that follow closely on each other."""
    plan: list[RangePart] = []
    for part in parts:
        last = plan[-1] if plan else part
        if (
            plan
            and 0 <= part.start - last.stop <= _GAP_BYTES
            and part.stop - last.start <= 1.5 * size
        ):
            plan[-1] = RangePart(last.start, part.stop, last.wanted + part.wanted)
        else:
            plan.append(part)
    return plan


def _cut(start: int, stop: int, size: int) -> list[RangePart]:
    count = max(1, round((stop - start) / size))
    ends = [start + (stop - start) * at // count for at in range(count + 1)]
    return [RangePart(first, end, end - first) for first, end in pairwise(ends) if first < end]


class RangeReader:
    """This reads an object by ranges, and fetches those of a plan before they are due.

    The plan starts at the first read that needs one of its parts. Any other read fetches little
    more than it asks for, and more each time while reads follow on. `Location.checked` makes a
    stream of this reader. The planned requests in flight take up to ``room`` bytes, or one part.
    """

    def __init__(self, fetch: FetchRange, size: int, room: int = WINDOW_BYTES) -> None:
        self._fetch, self.size, self._room, self._position = fetch, size, room, 0
        self._loose: tuple[int, bytes] = 0, b""
        self._step = _FIRST_BYTES
        self.follow(())

    def follow(self, plan: Iterable[RangePart]) -> None:
        """Adopt this plan in place of any earlier one."""
        order = [part for part in plan if part.stop <= self.size]
        self._sorted = sorted(order, key=lambda part: part.start)
        self._unread = {part: part.wanted for part in order}
        self._held: dict[RangePart, bytes] = {}
        calls = ((partial(self._fetch, p.start, p.stop, True), p.stop - p.start) for p in order)
        fetched = ahead(calls, self._room)
        self._arriving: Iterator[tuple[RangePart, bytes]] = zip(order, fetched, strict=True)

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int) -> None:
        self._position = offset

    def read(self, size: int) -> bytes:
        stop = min(self.size, self._position + size)
        pieces = []
        while self._position < stop:
            start, data = self._covering(self._position, stop)
            pieces.append(memoryview(data)[self._position - start : stop - start])
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def close(self) -> None:
        self.follow(())

    def _covering(self, position: int, stop: int) -> tuple[int, bytes]:
        """Return the start of some bytes that hold this position, and those bytes."""
        at = bisect.bisect_right(self._sorted, position, key=lambda part: part.start)
        part = self._sorted[at - 1] if at else None
        if part and position < part.stop and self._unread[part] > 0:
            while part not in self._held:
                self._held.update([next(self._arriving)])
            self._unread[part] -= min(stop, part.stop) - position
            return part.start, self._held[part] if self._unread[part] > 0 else self._held.pop(part)
        start, data = self._loose
        if not start <= position < start + len(data):
            follows_on = bool(data) and position == start + len(data)
            self._step = min(4 * self._step, PART_BYTES) if follows_on else _FIRST_BYTES
            start, stop = position, min(self.size, max(stop, position + self._step))
            if self.size <= SMALL_FILE_BYTES:
                start, stop = 0, self.size
            self._loose = start, self._fetch(start, stop, False)
        return self._loose
