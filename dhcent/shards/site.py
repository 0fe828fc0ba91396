"""The lanes that keep a job's shards: running work where its arrays lie, and moving arrays.

The arrays lie on each worker's shelf, outside Dask's own memory. As futures, each would keep its
whole history on the scheduler, and a lost one would set off a replay of every pass so far.
"""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import count
from typing import Any, TypeVar

from dhcent.execution.footprint import shard_lane_bytes
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import stop_if_cancelled, task
from dhcent.storage.shelf import Array, Parcel, Shelf, shelf_of

_T = TypeVar("_T")
_Key = TypeVar("_Key", bound=Hashable)

_SHELF_SHARE = 0.3  # of a lane's memory; its tasks work in the rest
_MOVING_SHARE = 0.1


class Name:
    """What lies under its number is dropped from every shelf once nothing refers to it."""

    def __init__(self, number: int) -> None:
        self.number = number


@dataclass(frozen=True)
class Desk:
    """A task's view of the job."""

    shelf: Shelf
    worker: str
    homes: Sequence[str]  # each lane's worker

    def send(self, lane: int, name: int, key: Hashable, array: Array) -> None:
        """It is on that lane's shelf after the next ``Site.move``."""
        if self.homes[lane] == self.worker:
            self.shelf.put(name, key, array)
        else:
            self.shelf.post(self.homes[lane], name, key, array)


class Site:
    def __init__(self, runner: Runner) -> None:
        """Its lanes are the runner's present ones. Workers that join later take no part."""
        self.runner, self.lane_bytes = runner, shard_lane_bytes(runner)
        self.room = int(_SHELF_SHARE * self.lane_bytes)  # on a shelf, for each of its lanes
        self._token, self.homes = runner.open_shelves(self.room)
        self._workers = list(dict.fromkeys(self.homes))
        self._numbers, self._dropped = count(), list[int]()
        # Neighbours go to different workers, so that a few shards are spread too.
        turns = [self.homes[:lane].count(home) for lane, home in enumerate(self.homes)]
        self.lanes = sorted(range(len(self.homes)), key=turns.__getitem__)

    def new_name(self) -> Name:
        name = Name(next(self._numbers))
        weakref.finalize(name, self._dropped.append, name.number).atexit = False
        return name

    def run(
        self,
        work: Callable[[Desk, _Key], _T],
        lanes: Mapping[_Key, int],
        label: str | None = None,
        given: Mapping[_Key, Any] | None = None,
    ) -> list[_T]:
        """``work`` on each key, in the lane of that key. It also takes what is ``given`` for it."""
        shares: dict[int, list[Any]] = {self.homes.index(worker): [] for worker in self._workers}
        for key, lane in lanes.items():
            shares.setdefault(lane, []).append((key,) if given is None else (key, given[key]))
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        tasks = {
            lane: task(_in_lane, self._token, self.homes, lane, dropped, work, share)
            for lane, share in shares.items()
        }
        places = {each.key: self.homes[lane] for lane, each in tasks.items()}
        results = self.runner.run_at(list(tasks.values()), places, label)
        found = {lane: iter(each) for lane, each in zip(tasks, results, strict=True)}
        return [next(found[lane]) for lane in lanes.values()]

    def merged(
        self,
        work: Callable[[Desk, _Key], _T],
        lanes: Mapping[_Key, int],
        merge: Callable[[_T, _T], _T],
    ) -> _T:
        """As ``run``, but each lane merges its own results, and sends only one."""
        shares: dict[int, list[_Key]] = {}
        for key, lane in lanes.items():
            shares.setdefault(lane, []).append(key)
        in_lane = partial(_merged_share, work, merge)
        return reduce(merge, self.run(in_lane, {lane: lane for lane in shares}, given=shares))

    def move(self) -> None:
        """Bring all that was sent to its worker, in rounds of bounded size."""
        room = int(_MOVING_SHARE * self.lane_bytes / len(self._workers))
        pairs = [(a, b) for a in self._workers for b in self._workers if a != b]
        while pairs:
            places, arriving = {}, defaultdict[str, list[Any]](list)
            for source, target in pairs:
                parcels = task(_collect, self._token, source, target, room)
                places[parcels.key] = source
                arriving[target].append(parcels)
            tasks = [task(_deliver, self._token, to, *each) for to, each in arriving.items()]
            places |= {each.key: to for each, to in zip(tasks, arriving, strict=True)}
            unfinished = zip(arriving, self.runner.run_at(tasks, places), strict=True)
            pairs = [(source, target) for target, sources in unfinished for source in sources]

    def close(self) -> None:
        self.runner.close_shelves(self._token)


def _in_lane(
    token: str,
    homes: Sequence[str],
    lane: int,
    dropped: Sequence[int],
    work: Callable[..., _T],
    share: Sequence[tuple[Any, ...]],
) -> list[_T]:
    desk, results = Desk(shelf_of(token, homes[lane]), homes[lane], homes), []
    desk.shelf.drop(dropped)
    for arguments in share:
        stop_if_cancelled()
        results.append(work(desk, *arguments))
    return results


def _merged_share(
    work: Callable[..., _T], merge: Callable[[_T, _T], _T], desk: Desk, _: int, keys: list[Any]
) -> _T:
    def result(key: Any) -> _T:
        stop_if_cancelled()
        return work(desk, key)

    return reduce(merge, map(result, keys))


def _collect(token: str, source: str, target: str, room: int) -> tuple[list[Parcel], str | None]:
    parcels, has_more = shelf_of(token, source).collect(target, room)
    return parcels, source if has_more else None


def _deliver(token: str, target: str, *arrived: tuple[list[Parcel], str | None]) -> list[str]:
    """Returns the workers that have more for this one."""
    for parcels, _ in arrived:
        for parcel in parcels:
            shelf_of(token, target).put(*parcel)
    return [source for _, source in arrived if source is not None]
