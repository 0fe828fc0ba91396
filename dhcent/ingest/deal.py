"""Dealing sets into the buckets of a scratch file, each with a list of its baskets."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import keys_of, take_values
from dhcent.arrays.traits import TIME, Columns, joined_columns, microseconds
from dhcent.ingest.baskets import Sets
from dhcent.ingest.shuffle import Fan
from dhcent.kernels.types import Ints, Longs
from dhcent.shards.spill import Spill, buckets_of, narrow, order_by, read_pieces
from dhcent.storage.location import Location
from dhcent.storage.overlap import overlapping_writes

_SAMPLED_TIMES = 256
LISTED_AT_ONCE = 2**19


@dataclass(frozen=True, kw_only=True)
class Dealing:
    folder: Location
    fan: Fan
    keep_duplicates: bool

    def buckets_of(self, sets: Sets) -> Ints:
        return buckets_of(routes_of(sets, self.fan.stop, self.keep_duplicates), self.fan.stop, 3)


@dataclass(frozen=True)
class SetSpills:
    sets: Spill
    baskets: Sequence[Spill]  # each ``basket``, with its set's ``row`` in the same piece of sets
    incidences: int
    times: Longs  # a sample of the sets', or one zero if they have none

    @property
    def files(self) -> list[Location]:
        return [each.location for each in (self.sets, *self.baskets)]

    def size(self, piece: int) -> int:
        return self.sets.size(piece)


def deal(plan: Dealing, baskets: Sets, columns: Columns, name: str) -> SetSpills:
    """So that equal sets meet. Each set is one basket here, and ``columns`` has the rest of it."""
    pieces = plan.fan.pieces_of(plan.buckets_of(baskets))
    if TIME in columns:
        baskets = replace(baskets, times=microseconds(columns[TIME]))
    # Merging here as well bounds a block's input, however often one set was bought.
    sets, places = (baskets.keep_all if plan.keep_duplicates else baskets.merge_equal)(pieces)
    set_pieces = np.empty(len(sets), np.int32)
    set_pieces[places] = pieces
    listing = {"basket": baskets.ids, "row": places} | columns
    return write_dealt(plan.folder, name, sets, set_pieces, plan.fan.pieces, [listing])


@overlapping_writes()
def relay_sets(
    route: Callable[[Sets], Ints], pieces: Sequence[tuple[SetSpills, int]], fan: Fan, file: Location
) -> SetSpills | None:
    """``route`` gives each set's bucket."""
    hand = Hand(pieces)
    if (sets := hand.sets()) is None:
        return None
    homes = fan.pieces_of(route(sets))
    sets, places = sets.keep_all(homes)
    return write_dealt(
        file.parent, file.name, sets, np.sort(homes), fan.pieces, hand.listings(places)
    )


def routes_of(sets: Sets, blocks: int, keep_duplicates: bool) -> Longs:
    """Sets go with their rarest node's cache line, so that a pass misses it once, not each time.

    Only small sets with a rare enough node do, so one line never has half a block's incidences.
    """
    rarest = sets.rarest
    by_node = (rarest >= 512 * blocks) & (sets.sizes <= 64)
    return np.where(by_node, rarest // 4, keys_of(sets.ids) if keep_duplicates else sets.hashes)


def write_dealt(
    folder: Location, name: str, sets: Sets, pieces: Ints, count: int, listings: Iterable[Columns]
) -> SetSpills:
    """The sets are in the order of their ``pieces``, and a listing's ``row`` counts them all."""
    set_starts = np.searchsorted(pieces, np.arange(count + 1, dtype=np.int32)).astype(np.int32)
    lists = []
    for number, listing in enumerate(listings):
        rows = np.asarray(listing["row"])
        order, starts = order_by(homes := pieces.take(rows), count)
        columns = listing | {"row": pa.array(rows - set_starts.take(homes))}
        batch = pa.record_batch(
            {name: narrow(take_values(columns[name], order)) for name in columns}
        )
        lists.append(Spill.write(folder / f"baskets-{name}-{number}", batch, starts.tolist()))
    times = np.zeros(1, np.int64)
    if sets.times is not None:
        drawn = np.random.default_rng(0).integers(len(sets.members), size=_SAMPLED_TIMES)
        times = sets.times[np.searchsorted(sets.offsets, drawn, "right") - 1]
    spill = Spill.write(folder / f"sets-{name}", sets.to_batch(), set_starts.tolist())
    return SetSpills(spill, lists, len(sets.members), times)


class Hand:
    """The sets in some pieces, and their baskets."""

    def __init__(self, pieces: Iterable[tuple[SetSpills, int]]) -> None:
        self._pieces = [(each, piece) for each, piece in pieces if each.size(piece)]

    def sets(self) -> Sets | None:
        batches = list(read_pieces([(each.sets, piece) for each, piece in self._pieces]))
        self._starts = np.cumsum([0, *map(len, batches)])
        return Sets.from_batches(batches) if self._starts[-1] else None

    def listings(self, places: Ints) -> Iterator[Columns]:
        """The baskets, in runs of bounded length. ``places`` gives each of the ``sets`` a row."""
        pending: list[Columns] = []
        count = 0
        lists = [
            ((spill, piece), start)
            for (each, piece), start in zip(self._pieces, self._starts, strict=False)
            for spill in each.baskets
        ]
        for batch, (_, start) in zip(read_pieces([each for each, _ in lists]), lists, strict=True):
            columns = dict(zip(batch.column_names, batch.columns, strict=True))
            pending.append(columns | {"row": places[start:].take(batch["row"].to_numpy())})
            if (count := count + len(batch)) >= LISTED_AT_ONCE:
                yield _joined(pending)
                pending, count = [], 0
        if count:
            yield _joined(pending)


def _joined(parts: Sequence[Columns]) -> Columns:
    columns = joined_columns(parts, [name for name in parts[0] if name != "row"])
    rows = np.concatenate([part["row"] for part in parts])
    return {"basket": columns["basket"], "row": rows} | columns
