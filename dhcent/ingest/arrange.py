"""A further round, which deals the merged sets again so that later jobs touch few blocks.

Hyperedges of one basket are put in order of time, so a slice skips most blocks. Those of several
baskets get blocks of their own: they span many periods, and appends keep adding to them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dhcent.execution.tasks import runs_within
from dhcent.ingest.baskets import Sets
from dhcent.ingest.deal import Dealing, Hand, SetSpills, routes_of, write_dealt
from dhcent.ingest.merge import Merging
from dhcent.ingest.shuffle import Fan
from dhcent.kernels.types import Ints, Longs
from dhcent.shards.spill import buckets_of
from dhcent.storage.location import Location
from dhcent.storage.overlap import overlapping_writes


def time_limits(spills: Sequence[SetSpills], block_size: int) -> Longs:
    """The times at which one block's worth of incidences ends and the next begins."""
    times = np.concatenate([each.times for each in spills])
    shares = np.concatenate([np.full(len(s.times), s.incidences / len(s.times)) for s in spills])
    order = np.argsort(times)
    reached = np.cumsum(shares[order])
    bands = max(1, round(reached[-1] / block_size))
    return times[order][np.searchsorted(reached, np.arange(1, bands) * reached[-1] / bands)]


@dataclass(frozen=True)
class Arranging:
    """There is a bucket for each band of time, and then one for each earlier bucket's recurring."""

    folder: Location
    limits: Longs
    earlier: Dealing

    @property
    def bands(self) -> int:
        return len(self.limits) + 1

    @property
    def fan(self) -> Fan:
        return Fan.over(self.bands + self.earlier.fan.stop, self.folder)

    def buckets_of(self, sets: Sets) -> Ints:
        times = np.zeros(len(sets), np.int64) if sets.times is None else sets.times
        first, last = (np.searchsorted(self.limits, times, side) for side in ("left", "right"))
        # A time that several bands share is spread over them.
        lots = buckets_of(routes_of(sets, self.bands, self.earlier.keep_duplicates), 2**30, salt=5)
        recurring = self.bands + self.earlier.buckets_of(sets)
        return np.where(sets.baskets > 1, recurring, first + lots % (last - first + 1)).astype(
            np.int32
        )

    def blocks(self, sizes: Longs, block_size: int) -> Iterator[range]:
        """The buckets of each block, from those buckets' sizes."""
        yield from runs_within(sizes[: self.bands].tolist(), block_size)
        for run in runs_within(sizes[self.bands :].tolist(), block_size):
            yield range(self.bands + run.start, self.bands + run.stop)


@overlapping_writes()
def deal_by_time(
    plan: Merging, arranging: Arranging, bucket: int
) -> tuple[SetSpills | None, Longs]:
    """With how much went to each new bucket."""
    hand, fan = Hand(plan.sets.pieces(bucket)), arranging.fan
    if (found := hand.sets()) is None:
        return None, np.zeros(fan.stop, np.int64)
    sets, places = found, np.arange(len(found), dtype=np.int32)
    if plan.merges:
        sets, places = found.merge_equal(None)
    del found
    buckets = arranging.buckets_of(sets)
    sizes = np.bincount(buckets, sets.sizes + sets.baskets - 1, fan.stop).astype(np.int64)
    sets, moved = sets.keep_all(homes := fan.pieces_of(buckets))
    listings = hand.listings(moved[places])
    return write_dealt(
        arranging.folder, str(bucket), sets, np.sort(homes), fan.pieces, listings
    ), sizes
