"""Reading an object by exact ranges: few, large, and started before they are due."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from dhcent.storage.overlap import ahead

Span = tuple[int, int]  # from one offset up to another
FetchRange = Callable[[int, int, bool], bytes]  # the last says whether it was part of the plan

PART_BYTES = 8 * 2**20  # large enough to pay for a request, and small enough to have several going
SMALL_FILE_BYTES = 2**19  # fetched whole at the first touch
_FIRST_BYTES = 2**16
_GAP_BYTES = 2**15  # a gap that costs less than another request


@dataclass(frozen=True)
class RangePart:
    """One request of a plan."""

    start: int
    stop: int
    wanted: int  # of its bytes, how many will be read


def parts_of(*columns: Span, size: int = PART_BYTES) -> list[RangePart]:
    """For these spans, which do not overlap, if they are read side by side at an even pace."""
    cut = [
        (at / len(parts), part)
        for start, stop in columns
        for parts in [_cut(start, stop, size)]
        for at, part in enumerate(parts)
    ]
    return [part for _, part in sorted(cut, key=lambda each: (each[0], each[1].start))]


def joined_parts(parts: Iterable[RangePart], size: int = PART_BYTES) -> list[RangePart]:
    """With those that follow closely on each other made one."""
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
    """The parts of its plan are fetched ahead, in its order, from the first read that needs one.

    Any other read fetches little more than it asks for, and more each time while reads follow on.
    ``Location.checked`` makes a stream of it.
    """

    def __init__(self, fetch: FetchRange, size: int) -> None:
        self._fetch, self.size, self._position = fetch, size, 0
        self._loose: tuple[int, bytes] = 0, b""
        self._step = _FIRST_BYTES
        self.follow(())

    def follow(self, plan: Iterable[RangePart]) -> None:
        """In place of any earlier plan."""
        order = [part for part in plan if part.stop <= self.size]
        self._sorted = sorted(order, key=lambda part: part.start)
        self._unread = {part: part.wanted for part in order}
        self._held: dict[RangePart, bytes] = {}
        calls = ((partial(self._fetch, p.start, p.stop, True), p.stop - p.start) for p in order)
        self._arriving: Iterator[tuple[RangePart, bytes]] = zip(order, ahead(calls), strict=True)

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
        """Some bytes that hold this position, and where they start."""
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
