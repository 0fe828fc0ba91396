"""A batch of baskets as sorted sets of node numbers, and the merging of equal ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dhcent.arrays.block import Block, frozen
from dhcent.arrays.ids import unify
from dhcent.kernels.sets import hash_sets, match_sets
from dhcent.kernels.types import Ints


@dataclass(frozen=True)
class Sets:
    offsets: Ints
    members: Ints
    weights: NDArray[np.float64]
    ids: pa.Array  # the least of the basket ids that each set stands for
    baskets: NDArray[np.int64]  # how many those are
    hashes: NDArray[np.int64]
    times: NDArray[np.int64] | None = None  # of one of its baskets

    @staticmethod
    def of_baskets(
        offsets: Ints, members: Ints, weights: NDArray[np.float64], ids: pa.Array
    ) -> Sets:
        hashes = np.empty(len(ids), np.int64)
        hash_sets(frozen(offsets), frozen(members), hashes)
        return Sets(offsets, members, weights, ids, np.ones(len(ids), np.int64), hashes)

    @staticmethod
    def from_batches(batches: Sequence[pa.RecordBatch]) -> Sets:
        table = pa.Table.from_batches(batches)
        lists = table["members"].combine_chunks()
        return Sets(
            lists.offsets.to_numpy(),
            lists.values.to_numpy(),
            table["weight"].to_numpy(),
            unify([table["id"]]),
            table["baskets"].to_numpy(),
            table["hash"].to_numpy(),
            table["time"].to_numpy() if "time" in table.column_names else None,
        )

    def to_batch(self) -> pa.RecordBatch:
        return pa.record_batch(
            {
                "members": pa.ListArray.from_arrays(self.offsets, self.members),
                "weight": self.weights,
                "id": self.ids,
                "baskets": self.baskets,
                "hash": self.hashes,
                **({} if self.times is None else {"time": self.times}),
            }
        )

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def rarest(self) -> NDArray[np.int64]:
        return self.members[self.offsets[1:] - 1].astype(np.int64)

    @property
    def block(self) -> Block:
        return Block(self.offsets, self.members, self.weights)

    def take(self, chosen: Ints) -> Sets:
        return Sets(
            *self.block.take(chosen, np.empty(0)).signed,
            self.weights[chosen],
            self.ids.take(chosen),
            self.baskets[chosen],
            self.hashes[chosen],
            None if self.times is None else self.times[chosen],
        )

    def merge_equal(self, sort_keys: NDArray[np.integer] | None) -> tuple[Sets, Ints]:
        """The distinct sets, ordered by any sort keys, and where each of ours went."""
        codes, firsts = np.empty(len(self), np.int32), np.empty(len(self), np.int32)
        table = np.zeros(2 ** (2 * len(self)).bit_length(), np.int32)
        arrays = frozen(self.offsets), frozen(self.members), frozen(self.hashes)
        firsts = firsts[: match_sets(*arrays, table, codes, firsts)]
        repeated = np.flatnonzero(np.bincount(codes)[codes] > 1)
        by_id = repeated[pc.sort_indices(self.ids.take(repeated)).to_numpy()]
        merged_codes, least = np.unique(codes[by_id], return_index=True)
        firsts[merged_codes] = by_id[least]

        order = np.arange(len(firsts)) if sort_keys is None else np.argsort(sort_keys[firsts])
        merged, places = self.take(firsts[order]), _inverse(order)[codes]
        merged.weights[:] = np.bincount(places, self.weights)
        merged.baskets[:] = np.bincount(places, self.baskets)
        return merged, places

    def keep_all(self, sort_keys: NDArray[np.integer]) -> tuple[Sets, Ints]:
        """As ``merge_equal``, with equal sets kept apart."""
        order = np.argsort(sort_keys).astype(np.int32)
        return self.take(order), _inverse(order)


def _inverse(order: NDArray[np.integer]) -> Ints:
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places
