"""Vectors in many shards, each on the shelf of its lane. The driver sees only what work returns."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from dhcent.arrays.allocation import new_vector
from dhcent.arrays.block import compacted, distinct_numbers
from dhcent.execution.spans import spans_of
from dhcent.shards.exchange import Exchange
from dhcent.shards.one import reduced
from dhcent.shards.site import Desk, Name, Site
from dhcent.shards.table import PiecedTable
from dhcent.shards.vectors import (
    SPAN,
    Groups,
    Merge,
    Sharding,
    Sliceable,
    Vector,
    as_array,
    with_arrays,
)
from dhcent.shards.workspace import Workspace, cuts_of, write_piece
from dhcent.storage.location import Location
from dhcent.storage.shelf import Array

_T = TypeVar("_T")


@dataclass(frozen=True)
class _Shelved:
    """A vector among the arguments that travel."""

    name: int


@dataclass(frozen=True)
class _Job:
    work: Callable[..., Any]
    arguments: Sequence[Any]
    length: int
    step: int

    def span(self, shard: int) -> slice:
        return slice(shard * self.step, min(self.length, (shard + 1) * self.step))

    def __call__(self, desk: Desk, shard: int) -> Any:
        def array(vector: _Shelved) -> Array:
            return desk.shelf.get(vector.name, shard)

        return self.work(*with_arrays(self.arguments, _Shelved, array, self.span(shard)))


class ManyShards(Sharding):
    def __init__(self, site: Site, space: Workspace, length: int, step: int) -> None:
        self.site, self._space, self.length, self.step = site, space, length, step
        self.cuts = cuts_of(length, step)
        self.lanes = {at: site.lanes[at % len(site.lanes)] for at in range(len(self.cuts))}

    def apply(self, work: Callable[..., Array], *arguments: Any) -> Vector:
        return self.made(self._job(work, arguments))

    def survey(self, work: Callable[..., _T], *arguments: Any) -> list[_T]:
        return self.site.run(self._job(work, arguments), self.lanes)

    def total(self, work: Callable[..., _T], *arguments: Any, merge: Merge) -> _T:
        return self.site.merged(self._job(work, arguments), self.lanes, merge)

    def fill(
        self, work: Callable[..., _T], *arguments: Any, into: Sequence[DTypeLike], merge: Merge
    ) -> tuple[list[Vector], _T]:
        names = [self.site.new_name() for _ in into]
        outputs = [(name.number, dtype) for name, dtype in zip(names, into, strict=True)]
        in_shard = partial(_fill, self._job(work, arguments), outputs, merge)
        note = self.site.merged(in_shard, self.lanes, merge)
        return [Vector(self, name) for name in names], note

    def load(self, source: Sliceable) -> Vector:
        given = {shard: source[rows] for shard, rows in enumerate(self.cuts)}
        return self.made(_read_rows, given)

    def table(self, columns: Mapping[str, Vector]) -> PiecedTable:
        folder = self._space.folder()
        write = partial(_write_rows, folder.location, list(columns))
        return PiecedTable.end_to_end(self.survey(write, SPAN, *columns.values()), folder)

    def groups(self, numbers: Vector, count: int) -> Groups:
        return _SpreadGroups(self, ManyShards(self.site, self._space, count, self.step), numbers)

    def made(self, work: Callable[..., Array], given: Mapping[int, Any] | None = None) -> Vector:
        """From work as ``Site.run`` takes it."""
        name = self.site.new_name()
        self.site.run(partial(_keep, work, name.number), self.lanes, given=given)
        return Vector(self, name)

    def exchange(self, lanes: Mapping[Any, int], wanted: Name) -> Exchange:
        return Exchange(self.site, self.lanes, self.cuts, lanes, wanted)

    def _job(self, work: Callable[..., Any], arguments: Sequence[Any]) -> _Job:
        travelling = with_arrays(arguments, Vector, lambda v: _Shelved(v.content.number), SPAN)
        return _Job(work, travelling, self.length, self.step)


class _SpreadGroups:
    """To the groups, each shard of the entries is what a band of blocks is to the nodes."""

    def __init__(self, entries: ManyShards, groups: ManyShards, numbers: Vector) -> None:
        self.sharding: Sharding = groups
        self._entries, self._groups = entries, groups
        distinct = entries.apply(distinct_numbers, numbers)
        self._codes = entries.apply(lambda each: compacted(each)[1], numbers)
        self._exchange = groups.exchange(entries.lanes, distinct.content)

    def reduce(self, operation: np.ufunc, neutral: float, values: Vector) -> Vector:
        sent, names = self._entries.site.new_name(), (self._codes.content, values.content)
        reduce = partial(reduced, operation, neutral)
        route, lanes = self._exchange.route, self._entries.lanes
        work = partial(_send_totals, route, reduce, sent.number, *(n.number for n in names))
        self._entries.site.run(work, lanes)
        return Vector(self._groups, self._exchange.combined(sent, list(lanes), operation, neutral))

    def spread(self, values: Vector) -> Vector:
        sent, route = self._exchange.sent_out(values.content), self._exchange.route
        return self._entries.made(partial(_spread, route, sent.number, self._codes.content.number))


def _keep(work: Callable[..., Array], name: int, desk: Desk, shard: int, *given: Any) -> None:
    desk.shelf.put(name, shard, work(desk, shard, *given))


def _fill(
    job: _Job, into: Sequence[tuple[int, DTypeLike]], merge: Merge, desk: Desk, shard: int
) -> Any:
    whole, notes = job.span(shard), []
    outputs = [new_vector(whole.stop - whole.start, dtype) for _, dtype in into]
    arrays: dict[int, Array] = {}

    def part(span: slice, vector: _Shelved) -> Array:
        if vector.name not in arrays:
            arrays[vector.name] = desk.shelf.get(vector.name, shard)
        return arrays[vector.name][span]

    for span in spans_of(whole.stop - whole.start):
        place = slice(whole.start + span.start, whole.start + span.stop)
        given = with_arrays(job.arguments, _Shelved, partial(part, span), place)
        notes.append(job.work(*given, *(output[span] for output in outputs)))
    for (name, _), output in zip(into, outputs, strict=True):
        desk.shelf.put(name, shard, output)
    return reduce(merge, notes)


def _read_rows(desk: Desk, shard: int, rows: Any) -> Array:
    return as_array(rows)


def _write_rows(folder: Location, names: list[str], span: slice, *arrays: Array) -> PiecedTable:
    return write_piece(folder / str(span.start), dict(zip(names, arrays, strict=True)))


def _send_totals(
    route: Any, reduce: Any, sent: int, codes: int, values: int, desk: Desk, part: Hashable
) -> None:
    groups = desk.shelf.get(codes, part)
    totals = reduce(int(groups.max(initial=-1)) + 1, groups, desk.shelf.get(values, part))
    route.send_back(desk, sent, part, totals)


def _spread(route: Any, sent: int, codes: int, desk: Desk, part: Hashable) -> Array:
    return route.received(desk, sent, part)[desk.shelf.get(codes, part)]
