"""A further round, which deals the merged sets again so that later jobs touch few blocks.

Hyperedges of one basket are put in order of time, so a slice skips most blocks. Those of several
baskets get blocks of their own: they span many periods, and appends keep adding to them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dhcent.ingest.deal import Hand, SetSpills, routes_of, write_dealt
from dhcent.ingest.merge import Merging
from dhcent.ingest.spill import buckets_of
from dhcent.kernels.types import Longs
from dhcent.storage.location import Location


def time_limits(spills: Sequence[SetSpills], block_size: int) -> Longs:
    """The times at which one block's worth of incidences ends and the next begins."""
    times = np.concatenate([each.times for each in spills])
    shares = np.concatenate([np.full(len(s.times), s.incidences / len(s.times)) for s in spills])
    order = np.argsort(times)
    reached = np.cumsum(shares[order])
    bands = max(1, round(reached[-1] / block_size))
    return times[order][np.searchsorted(reached, np.arange(1, bands) * reached[-1] / bands)]


def deal_by_time(
    plan: Merging, folder: Location, limits: Longs, bucket: int
) -> tuple[SetSpills, Longs] | None:
    """Into a bucket for each band of time, and a last one for the recurring. With their sizes."""
    hand, bands = Hand(plan.spills, [bucket]), len(limits) + 1
    if (found := hand.sets()) is None:
        return None
    sets, places = found, np.arange(len(found), dtype=np.int32)
    if plan.merges:
        sets, places = found.merge_equal(None)
    del found
    times = np.zeros(len(sets), np.int64) if sets.times is None else sets.times
    first, last = (np.searchsorted(limits, times, side) for side in ("left", "right"))
    # A time that several bands share is spread over them.
    lots = buckets_of(routes_of(sets, bands, not plan.merges), 2**30, salt=5)
    homes = np.where(sets.baskets > 1, bands, first + lots % (last - first + 1)).astype(np.int32)
    sizes = np.bincount(homes, sets.sizes + sets.baskets - 1, bands + 1).astype(np.int64)
    sets, moved = sets.keep_all(homes)
    listings = hand.listings(moved[places])
    return write_dealt(folder, str(bucket), sets, np.sort(homes), bands + 1, listings), sizes


def blocks_to_write(sizes: Sequence[Longs], block_size: int) -> Iterator[tuple[range, slice]]:
    """For each block, its buckets and its spills. ``sizes`` are those of each spill's buckets."""
    bands = len(sizes[0]) - 1
    for run in runs_within(sum(sizes[1:], sizes[0])[:bands].tolist(), block_size):
        yield run, slice(None)
    for run in runs_within([int(each[bands]) for each in sizes], block_size):
        yield range(bands, bands + 1), slice(run.start, run.stop)


def runs_within(sizes: Sequence[int], most: int) -> Iterator[range]:
    """Neighbours, as many at a time as fit. One that is too large stands alone."""
    start = total = 0
    for at, size in enumerate(sizes):
        if total and total + size > most:
            yield range(start, at)
            start, total = at, 0
        total += size
    if total:
        yield range(start, len(sizes))
