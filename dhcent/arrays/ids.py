"""Arrays of users' ids. They are int64 or text, and the integer 7 is the same id as "7"."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dhcent.arrays.block import frozen
from dhcent.kernels.keys import find_keys, insert_keys, text_keys

_STEP = 2**16  # keys inserted between checks of the table's load


def is_text(ids: pa.Array | pa.ChunkedArray) -> bool:
    return not pa.types.is_integer(ids.type)


def unify(arrays: Sequence[pa.Array | pa.ChunkedArray], *, text: bool = False) -> pa.Array:
    """One array of them all: int64 if every one holds integers, else text."""
    kind = pa.large_string() if text or any(map(is_text, arrays)) else pa.int64()
    chunks = [c for a in arrays for c in (a.chunks if isinstance(a, pa.ChunkedArray) else [a])]
    chunks = [chunk.cast(kind) for chunk in chunks] or [pa.array([], kind)]
    return chunks[0] if len(chunks) == 1 else pa.concat_arrays(chunks)


def keys_of(ids: pa.Array, salt: int = 0) -> NDArray[np.int64]:
    """Equal ids get equal keys, whatever their type. Unequal texts may, rarely, share one."""
    ids = unify([ids])
    if not is_text(ids):
        return frozen(ids.to_numpy())
    keys = np.empty(len(ids), np.int64)
    if len(ids):
        _, offsets, text = ids.buffers()
        starts = np.frombuffer(offsets, np.int64, len(ids) + 1, 8 * ids.offset)
        text_keys(frozen(starts), frozen(np.frombuffer(text or b"", np.uint8)), salt, keys)
    return frozen(keys)


class KeyTable:
    """Numbers distinct keys from 0, in order of first appearance."""

    def __init__(self, expected: int = 0) -> None:
        self._count = 0
        self._distinct = np.empty(0, np.int64)
        self._resize(expected)

    def __len__(self) -> int:
        return self._count

    def __sizeof__(self) -> int:
        return self._slots.nbytes + 8 * self._count

    @property
    def keys(self) -> NDArray[np.int64]:
        return frozen(self._distinct[: self._count])

    def add(self, keys: NDArray[np.int64]) -> NDArray[np.int32]:
        codes = np.empty(len(keys), np.int32)
        for start in range(0, len(keys), _STEP):
            step = frozen(keys[start : start + _STEP])
            if self._count + len(step) > len(self._distinct):
                self._resize(self._count + len(step))
            self._count = insert_keys(step, self._slots, codes[start:], self._distinct, self._count)
        return codes

    def find(self, keys: NDArray[np.int64]) -> NDArray[np.int32]:
        """Each key's number, or -1."""
        codes = np.empty(len(keys), np.int32)
        find_keys(frozen(keys), frozen(self._slots), codes)
        return codes

    def _resize(self, room: int) -> None:
        known, slots = self.keys, 2 ** (room * 3 // 2 + 2).bit_length()
        self._slots = np.zeros(2 * slots, np.int64)
        self._distinct = np.empty(slots * 2 // 3, np.int64)
        insert_keys(known, self._slots, np.empty(len(known), np.int32), self._distinct, 0)


class IdIndex:
    """Finds ids among distinct ones, many times over. Every id that is sought must be there."""

    def __init__(self, ids: pa.Array) -> None:
        self.ids, self._salt, self._table = ids, -1, KeyTable()
        while len(self._table) < len(ids):  # until no two texts share a key
            self._salt, self._table = self._salt + 1, KeyTable(len(ids))
            self._table.add(keys_of(ids, self._salt))

    def __sizeof__(self) -> int:
        return self.ids.nbytes + self._table.__sizeof__()

    def find(self, wanted: pa.Array) -> NDArray[np.int32]:
        return self._table.find(keys_of(wanted, self._salt))


def factorize(ids: pa.Array, expected: int = 0) -> tuple[NDArray[np.int32], pa.Array]:
    """Each id's code, and the distinct ids in order of first appearance. Exact.

    ``expected`` is a guess at their number, which saves growing the table.
    """
    table = KeyTable(expected or len(ids) // 6)
    codes = table.add(keys_of(ids))
    if not is_text(ids):
        return codes, pa.array(table.keys)
    examples = np.empty(len(table), np.int32)
    examples[codes] = np.arange(len(codes), dtype=np.int32)
    distinct = ids.take(examples)
    if distinct.take(codes).equals(ids):
        return codes, distinct
    encoded = pc.dictionary_encode(ids)  # two texts shared a key
    return encoded.indices.to_numpy().copy(), encoded.dictionary


def positions_in(ids: pa.Array, wanted: pa.Array | pa.ChunkedArray) -> NDArray[np.int32]:
    """Where each wanted id stands among the distinct ``ids``, or -1."""
    codes = factorize(unify([ids, wanted]), len(ids))[0][len(ids) :]
    return np.where(codes < len(ids), codes, np.int32(-1))


def rows_called(ids: pa.Array, labels: Any, name: str) -> NDArray[np.intp]:
    """The row that has this id or, failing that, those that have this label."""
    text = name.encode(errors="replace").decode()
    for names in (ids, labels):
        if names is not None:
            fits = pc.equal(names.cast(pa.large_string()), text).fill_null(False)
            if len(rows := np.flatnonzero(np.asarray(fits))):
                break
    return rows


def plain(values: Any) -> Any:
    """Text in Arrow's usual string type, for output, unless it is too long for that."""
    is_large = getattr(values, "type", None) == pa.large_string()
    return values.cast(pa.string()) if is_large and values.nbytes < 2**31 else values


def id_bytes(ids: pa.Array) -> int:
    """The memory that ids take, without the null mask that only some arrays carry."""
    text = pc.sum(pc.binary_length(ids), min_count=0).as_py() if is_text(ids) else 0
    return 8 * len(ids) + text
