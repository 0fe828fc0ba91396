"""A hash that tells hypergraphs apart, whatever the order of their rows and their blocks.

Each basket's set and weight are hashed together, and those hashes are added up. A weight that is
a sum of rows enters as the sum of the rows' own hashes, because rounding depends on their order.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from dhcent.block import Block, frozen
from dhcent.ids import keys_of
from dhcent.kernels.sets import hash_sets, scramble_all

Hashes = NDArray[np.int64]


def weight_hashes(weights: NDArray[np.float64]) -> Hashes:
    hashes = weights.view(np.int64).copy()
    scramble_all(hashes)
    return hashes


def added_by_group(groups: NDArray[np.int32], hashes: Hashes, count: int) -> Hashes:
    sums = np.zeros(count, np.int64)
    np.add.at(sums, groups, hashes)
    return sums


def share_of(sets: Hashes, weights: Hashes) -> int:
    """What some baskets add to the fingerprint, given the hashes of their sets and weights."""
    mixed = weights.copy()
    scramble_all(mixed)
    mixed += sets
    scramble_all(mixed)
    return int(mixed.sum())


def share_of_block(block: Block) -> int:
    """For a store that records no fingerprint."""
    sets = np.empty(len(block), np.int64)
    hash_sets(frozen(block.offsets.view(np.int32)), frozen(block.members.view(np.int32)), sets)
    return share_of(sets, weight_hashes(block.weights))


def fingerprint(shares: Iterable[int], node_ids: pa.Array, hyperedges: int) -> str:
    """The sets are of node numbers, so the ids in that order belong to it too."""
    totals = np.array([sum(shares) % 2**64, hyperedges], "<u8")
    return xxhash.xxh3_64_hexdigest(totals.tobytes() + keys_of(node_ids).tobytes())
