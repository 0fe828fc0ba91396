"""One block of hyperedges in memory, and its form as a chunk of the incidence array."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import sparse

_KNOWN_SPARSE = "0.19."  # the releases whose GCXS attributes ``to_chunk`` sets itself


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view. Numba compiles a kernel anew for each mix of writable and read-only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


class Block:
    """Hyperedge e has weight ``weights[e]`` and nodes ``members[offsets[e]:offsets[e + 1]]``."""

    def __init__(
        self, offsets: NDArray[Any], members: NDArray[Any], weights: NDArray[np.float64]
    ) -> None:
        self.offsets, self.members = (
            frozen(index.view(np.uint32) if index.itemsize == 4 else index.astype(np.uint32))
            for index in (offsets, members)
        )
        self.weights = frozen(weights)

    def __len__(self) -> int:
        return len(self.weights)

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self.offsets, self.members, self.weights)

    def __sizeof__(self) -> int:
        """What Dask's memory manager reads."""
        return self.offsets.nbytes + self.members.nbytes + self.weights.nbytes

    def slice(self, start: int, stop: int) -> Block:
        offsets = self.offsets[start : stop + 1]
        members = self.members[offsets[0] : offsets[-1]]
        return Block(offsets - offsets[0], members, self.weights[start:stop])

    def to_chunk(self, nodes: int) -> sparse.GCXS:
        """This block's columns of the incidence matrix, sharing its memory."""
        import sparse

        _register_chunk_size()
        ones = np.broadcast_to(np.float64(1), len(self.members))
        members, offsets = self.members.view(np.int32), self.offsets.view(np.int32)
        shape = (nodes, len(self))
        if not sparse.__version__.startswith(_KNOWN_SPARSE):
            return sparse.GCXS((ones, members, offsets), shape=shape, compressed_axes=(1,))
        # As unpickling would. The constructor checks again what loading has checked, in a
        # function that every process would spend a second compiling.
        chunk = sparse.GCXS.__new__(sparse.GCXS)
        chunk.data, chunk.indices, chunk.indptr = ones, members, offsets
        chunk.shape, chunk.fill_value, chunk._compressed_axes = shape, np.float64(0), (1,)
        return chunk

    @staticmethod
    def from_chunk(chunk: sparse.GCXS, weights: NDArray[np.float64]) -> Block:
        return Block(chunk.indptr, chunk.indices, weights)


def _register_chunk_size() -> None:
    import sparse
    from dask.sizeof import sizeof

    @sizeof.register(sparse.GCXS)
    def chunk_size(chunk: sparse.GCXS) -> int:
        return sum(sizeof(part) for part in (chunk.data, chunk.indices, chunk.indptr))
