"""Bringing each bucket's data together, in levels, so that no task touches many files.

A task that wrote a piece for every bucket would make the pieces number tasks squared. So it writes
a bounded number, each for a range of buckets. Then relays, as many as there were tasks, each read
some pieces of one range and cut them finer, until every piece is of one bucket.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, pairwise
from typing import Generic, Protocol, TypeVar

from dhcent.errors import StorageError
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import runs_within, task
from dhcent.kernels.types import Ints
from dhcent.storage.location import Location

# The most pieces in a file. A level rewrites all data, which on a disk costs more than many seeks.
OBJECT_FAN = 16
DISK_FAN = 1024


@dataclass(frozen=True)
class Fan:
    """How the buckets from ``start`` up to ``stop`` are cut into the pieces of one file."""

    start: int
    stop: int
    width: int  # buckets in a piece
    ratio: int  # by which that shrinks at each level

    @staticmethod
    def over(buckets: int, scratch: Location) -> Fan:
        """The first level's, with as few levels as will do, and those evenly wide."""
        most = OBJECT_FAN if scratch.is_object_store else DISK_FAN
        levels = next(depth for depth in count(1) if most**depth >= buckets)
        ratio = next(ratio for ratio in count(1) if ratio**levels >= buckets)
        return Fan(0, buckets, ratio ** (levels - 1), ratio)

    @property
    def pieces(self) -> int:
        return math.ceil((self.stop - self.start) / self.width)

    def pieces_of(self, buckets: Ints) -> Ints:
        return (
            buckets if (self.start, self.width) == (0, 1) else (buckets - self.start) // self.width
        )

    def within(self, piece: int) -> Fan:
        start = self.start + piece * self.width
        stop, width = min(self.stop, start + self.width), self.width // self.ratio
        return replace(self, start=start, stop=stop, width=width)


class Dealt(Protocol):
    """What one task wrote."""

    @property
    def files(self) -> Sequence[Location]: ...

    def size(self, piece: int) -> int:
        """The bytes of it that a relay holds at once."""


_Dealt = TypeVar("_Dealt", bound=Dealt)


@dataclass(frozen=True)
class Shuffled(Generic[_Dealt]):
    """The files of the last level, in groups of neighbouring buckets."""

    groups: Sequence[Sequence[_Dealt]] = ((),)
    width: int = 2**62

    def pieces(self, bucket: int) -> list[tuple[_Dealt, int]]:
        group, piece = divmod(bucket, self.width)
        return [(each, piece) for each in self.groups[group]]


def finish_shuffle(
    runner: Runner,
    fan: Fan,
    dealt: Sequence[_Dealt],
    relay: Callable[[Sequence[tuple[_Dealt, int]], Fan, Location], _Dealt | None],
    stem: Location,
) -> Shuffled[_Dealt]:
    """From files that were cut by ``fan``. A relay's own are named after ``stem``."""
    if not dealt:
        return Shuffled()
    room = 2 * max(sum(map(each.size, range(fan.pieces))) for each in dealt)
    groups = [(fan, dealt)]
    while (width := groups[0][0].width) > 1:
        finer = [
            (cut.within(piece), list(_runs(cut, piece, files, room)))
            for cut, files in groups
            for piece in range(cut.pieces)
        ]
        tasks = [
            task(relay, run, cut, stem.parent / f"{stem.name}-{width}-{cut.start}-{number}")
            for cut, runs in finer
            for number, run in enumerate(runs)
        ]
        written = iter(runner.run(tasks, "shuffling"))
        _remove([file for _, files in groups for each in files for file in each.files])
        groups = [(cut, list(filter(None, [next(written) for _ in runs]))) for cut, runs in finer]
    return Shuffled([files for _, files in groups], fan.ratio)


def _runs(
    fan: Fan, piece: int, files: Sequence[_Dealt], room: int
) -> Iterator[list[tuple[_Dealt, int]]]:
    """For each relay, about a file's worth of pieces. Fewer, where the buckets are uneven."""
    part = fan.within(piece)
    relays = math.ceil(len(files) * (part.stop - part.start) / (fan.stop - fan.start))
    for start, stop in pairwise(len(files) * at // max(relays, 1) for at in range(relays + 1)):
        share = files[start:stop]
        for run in runs_within([1 + each.size(piece) for each in share], room):
            yield [(share[at], piece) for at in run]


def _remove(files: list[Location]) -> None:
    """They lie in one folder, and would go with it anyway."""
    with suppress(StorageError):
        if files:
            files[0].parent.remove_files([file.name for file in files])
