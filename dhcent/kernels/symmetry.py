"""Hashes of how the hypergraph looks from each node, to show that some nodes are alike."""

from __future__ import annotations

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from dhcent.kernels.compiler import kernel
from dhcent.kernels.instructions import bits_of
from dhcent.kernels.keys import scramble
from dhcent.kernels.sweep import Indices
from dhcent.kernels.types import Floats

Hashes = NDArray[np.uint64]


@kernel
def add_surroundings(
    offsets: Indices, members: Indices, weights: Floats, keys: Hashes, hashes: Hashes
) -> None:
    """Add to each node a hash of each of its hyperedges: of the weight and the members' keys."""
    for edge in range(len(weights)):
        if weights[edge] > 0:
            begin, end = uint64(offsets[edge]), uint64(offsets[edge + 1])
            total = scramble(scramble(bits_of(weights[edge])))
            for k in range(begin, end):
                total += scramble(keys[members[k]])
            total = scramble(total)
            for k in range(begin, end):
                hashes[members[k]] += total
