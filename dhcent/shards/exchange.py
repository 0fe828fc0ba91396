"""Moving a vector's entries to the parts that want some of them, and their amounts back.

A part wants the same entries every time. So each shard keeps their positions, and only values move.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from dhcent.shards.site import Desk, Name, Site
from dhcent.storage.shelf import Array


@dataclass(frozen=True)
class Route:
    """A part's end of an exchange, for its tasks."""

    lanes: Sequence[int]  # of the shards
    cuts: int  # the name of where each shard's entries start among a part's

    def received(self, desk: Desk, name: int, part: Hashable) -> Array:
        pieces = [desk.shelf.take(name, (shard, part)) for shard in range(len(self.lanes))]
        return np.concatenate(pieces)

    def send_back(self, desk: Desk, name: int, part: Hashable, amounts: Array) -> None:
        for shard, (start, stop) in enumerate(pairwise(desk.shelf.get(self.cuts, part).tolist())):
            desk.send(self.lanes[shard], name, (shard, part), amounts[start:stop])


class Exchange:
    def __init__(
        self,
        site: Site,
        shards: Mapping[int, int],
        spans: Sequence[slice],
        parts: Mapping[Hashable, int],
        wanted: Name,
    ) -> None:
        """Shards and parts come with their lanes. Each part has what is ``wanted``, ascending."""
        self._site, self._shards, self._spans, self._parts = site, shards, spans, parts
        self._places, self._cuts = site.new_name(), site.new_name()
        self.route = Route(list(shards.values()), self._cuts.number)
        starts = np.array([span.start for span in spans])
        site.run(partial(_announce, self.route, starts, wanted.number, self._places.number), parts)
        site.move()

    def sent_out(self, vector: Name) -> Name:
        """Each part then gets its entries, once, from ``Route.received``."""
        sent = self._site.new_name()
        work = partial(_send_out, self._parts, self._places.number, vector.number, sent.number)
        self._site.run(work, self._shards)
        self._site.move()
        return sent

    def combined(
        self, sent: Name, parts: Sequence[Hashable], operation: np.ufunc, neutral: float
    ) -> Name:
        """A vector of what these parts gave to ``Route.send_back``, taken in their order."""
        self._site.move()
        total = self._site.new_name()
        names = self._places.number, sent.number, total.number
        lengths = {shard: span.stop - span.start for shard, span in enumerate(self._spans)}
        work = partial(_combine, parts, operation, neutral, *names)
        self._site.run(work, self._shards, given=lengths)
        return total


def _announce(
    route: Route, starts: Array, wanted: int, places: int, desk: Desk, part: Hashable
) -> None:
    entries = desk.shelf.get(wanted, part)
    cuts = np.append(np.searchsorted(entries, starts.astype(entries.dtype)), len(entries))
    desk.shelf.put(route.cuts, part, cuts, spare=-np.inf)
    within = entries - np.repeat(starts.astype(entries.dtype), np.diff(cuts))
    route.send_back(desk, places, part, within)


def _send_out(
    parts: Mapping[Hashable, int], places: int, vector: int, sent: int, desk: Desk, shard: int
) -> None:
    values = desk.shelf.get(vector, shard)
    for part, lane in parts.items():
        wanted = values.take(desk.shelf.get(places, (shard, part)), axis=0)
        desk.send(lane, sent, (shard, part), wanted)


def _combine(
    parts: Sequence[Hashable],
    operation: np.ufunc,
    neutral: float,
    places: int,
    sent: int,
    name: int,
    desk: Desk,
    shard: int,
    length: int,
) -> None:
    total = None
    for part in parts:
        amounts = desk.shelf.take(sent, (shard, part))
        total = np.full(length, neutral, amounts.dtype) if total is None else total
        with np.errstate(invalid="ignore"):
            operation.at(total, desk.shelf.get(places, (shard, part)), amounts)
    assert total is not None
    desk.shelf.put(name, shard, total)
