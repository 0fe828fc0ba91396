"""Scratch files of tables cut into buckets, of which a reader fetches only its own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dhcent.arrays.block import frozen
from dhcent.errors import StorageError
from dhcent.kernels.keys import assign_buckets, counting_order
from dhcent.storage.location import Location


def buckets_of(keys: NDArray[np.int64], count: int, salt: int = 1) -> NDArray[np.int32]:
    buckets = np.empty(len(keys), np.int32)
    assign_buckets(frozen(keys), salt, count, buckets)
    return buckets


def order_by(buckets: NDArray[np.int32], count: int) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """The stable order that sorts by bucket, and where each bucket starts in it."""
    order, starts = np.empty(len(buckets), np.int32), np.zeros(count + 1, np.int64)
    counting_order(buckets, starts, order)
    return order, starts


def narrow(values: pa.Array) -> pa.Array:
    """Integers as int32 where they fit, which halves the scratch space."""
    if values.type != pa.int64() or values.null_count or not len(values):
        return values
    wide = values.to_numpy()
    fits = wide.min() >= -(2**31) and wide.max() < 2**31
    return pa.array(wide.astype(np.int32)) if fits else values


@dataclass(frozen=True)
class Spill:
    """One Arrow record batch for each bucket, followed by the table of their positions."""

    location: Location
    schema: pa.Schema
    index_at: int

    @staticmethod
    def write(location: Location, batch: pa.RecordBatch, starts: Sequence[int]) -> Spill:
        return Spill.of_buckets(location, (batch[start:stop] for start, stop in pairwise(starts)))

    @staticmethod
    def of_buckets(location: Location, batches: Iterable[pa.RecordBatch]) -> Spill:
        """There must be one or more, all with the same schema."""
        positions = [0]
        with location.create() as file:
            for batch in batches:
                data = batch.serialize()
                file.write(memoryview(data))
                positions.append(positions[-1] + data.size)
            file.write(np.array(positions, "<i8").tobytes())
        return Spill(location, batch.schema, positions[-1])

    def read(self, bucket: int) -> pa.RecordBatch:
        start, stop = np.frombuffer(self._fetch(self.index_at + 8 * bucket, 16), "<i8").tolist()
        return pa.ipc.read_record_batch(self._fetch(start, stop - start), self.schema)

    def _fetch(self, start: int, size: int) -> pa.Buffer:
        if self.location.is_local:
            with self.location.failing_as("be read"), pa.OSFile(self.location.url) as file:
                file.seek(start)
                data = file.read_buffer(size)
        else:
            data = pa.py_buffer(self.location.read_bytes(start, size))
        if data.size != size:
            raise StorageError(f"{self.location}: this scratch file was cut short. Run again.")
        return data
