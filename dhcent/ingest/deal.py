"""Dealing sets into the buckets of a scratch file, each with a list of its baskets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import keys_of
from dhcent.arrays.traits import TIME, Columns, joined_columns, microseconds
from dhcent.execution.tasks import stop_if_cancelled
from dhcent.ingest.baskets import Sets
from dhcent.ingest.spill import Spill, buckets_of, order_by
from dhcent.kernels.types import Ints, Longs
from dhcent.storage.location import Location

_SAMPLED_TIMES = 256
LISTED_AT_ONCE = 2**19


@dataclass(frozen=True, kw_only=True)
class Dealing:
    folder: Location
    buckets: int
    keep_duplicates: bool


@dataclass(frozen=True)
class SetSpills:
    sets: Spill
    baskets: Sequence[Spill]  # each ``basket``, with its set's ``row`` in the same bucket of sets
    incidences: int
    times: Longs  # a sample of the sets', or one zero if they have none


def deal(plan: Dealing, baskets: Sets, columns: Columns, name: str) -> SetSpills:
    """So that equal sets meet. Each set is one basket here, and ``columns`` has the rest of it."""
    buckets = buckets_of(routes_of(baskets, plan.buckets, plan.keep_duplicates), plan.buckets, 3)
    if TIME in columns:
        baskets = replace(baskets, times=microseconds(columns[TIME]))
    # Merging here as well bounds a block's input, however often one set was bought.
    sets, places = (baskets.keep_all if plan.keep_duplicates else baskets.merge_equal)(buckets)
    set_buckets = np.empty(len(sets), np.int32)
    set_buckets[places] = buckets
    listing = {"basket": baskets.ids, "row": places} | columns
    return write_dealt(plan.folder, name, sets, set_buckets, plan.buckets, [listing])


def routes_of(sets: Sets, blocks: int, keep_duplicates: bool) -> Longs:
    """Sets go with their rarest node's cache line, so that a pass misses it once, not each time.

    Only small sets with a rare enough node do, so one line never has half a block's incidences.
    """
    rarest = sets.rarest
    by_node = (rarest >= 512 * blocks) & (sets.sizes <= 64)
    return np.where(by_node, rarest // 4, keys_of(sets.ids) if keep_duplicates else sets.hashes)


def write_dealt(
    folder: Location, name: str, sets: Sets, buckets: Ints, count: int, listings: Iterable[Columns]
) -> SetSpills:
    """The sets are in the order of their ``buckets``, and a listing's ``row`` counts them all."""
    set_starts = np.searchsorted(buckets, np.arange(count + 1, dtype=np.int32)).astype(np.int32)
    lists = []
    for number, listing in enumerate(listings):
        rows = np.asarray(listing["row"])
        order, starts = order_by(homes := buckets[rows], count)
        batch = pa.record_batch(listing | {"row": rows - set_starts[homes]}).take(order)
        lists.append(Spill.write(folder / f"baskets-{name}-{number}", batch, starts.tolist()))
    times = np.zeros(1, np.int64)
    if sets.times is not None:
        drawn = np.random.default_rng(0).integers(len(sets.members), size=_SAMPLED_TIMES)
        times = sets.times[np.searchsorted(sets.offsets, drawn, "right") - 1]
    spill = Spill.write(folder / f"sets-{name}", sets.to_batch(), set_starts.tolist())
    return SetSpills(spill, lists, len(sets.members), times)


class Hand:
    """What was dealt to some buckets."""

    def __init__(self, spills: Sequence[SetSpills], buckets: Sequence[int]) -> None:
        self._pieces = [(each, bucket) for each in spills for bucket in buckets]

    def sets(self) -> Sets | None:
        batches = [each.sets.read(bucket) for each, bucket in self._pieces]
        self._starts = np.cumsum([0, *map(len, batches)])
        return Sets.from_batches(batches) if self._starts[-1] else None

    def listings(self, places: Ints) -> Iterator[Columns]:
        """The baskets, in runs of bounded length. ``places`` gives each of the ``sets`` a row."""
        pending: list[Columns] = []
        count = 0
        for (each, bucket), start, stop in zip(
            self._pieces, self._starts, self._starts[1:], strict=False
        ):
            for spill in each.baskets if start < stop else ():
                stop_if_cancelled()
                batch = spill.read(bucket)
                columns = dict(zip(batch.column_names, batch.columns, strict=True))
                pending.append(columns | {"row": places[start + batch["row"].to_numpy()]})
                if (count := count + len(batch)) >= LISTED_AT_ONCE:
                    yield _joined(pending)
                    pending, count = [], 0
        if count:
            yield _joined(pending)


def _joined(parts: Sequence[Columns]) -> Columns:
    columns = joined_columns(parts, [name for name in parts[0] if name != "row"])
    rows = np.concatenate([part["row"] for part in parts])
    return {"basket": columns["basket"], "row": rows} | columns
