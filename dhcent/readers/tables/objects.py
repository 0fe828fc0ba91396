"""Columns of Python objects, from frames, JSON and sheets, as Arrow arrays."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from dhcent.readers.tables.columns import item_field
from dhcent.readers.tables.ids import Place, ids_from_objects, is_missing
from dhcent.readers.tables.weights import weights_from_objects

COLLECTIONS = (list, tuple, set, frozenset, np.ndarray)


def id_column(values: Sequence[Any], place: Place) -> pa.Array:
    """Ids, or lists of ids if any value is a collection."""
    if not any(issubclass(kind, COLLECTIONS) for kind in set(map(type, values))):
        return ids_from_objects(values, place=place)
    lists = [_members(value) for value in values]
    offsets = np.cumsum([0, *map(len, lists)], dtype=np.int32)
    members = list(chain.from_iterable(lists))
    if dict in set(map(type, members)):
        members = [m.get(item_field(tuple(m)), m) if type(m) is dict else m for m in members]
    items = ids_from_objects(
        members,
        place=lambda item: place(int(np.searchsorted(offsets, item, "right")) - 1),
    )
    return pa.ListArray.from_arrays(offsets, items)


def _members(value: Any) -> Sequence[Any]:
    if isinstance(value, (set, frozenset)):
        return sorted(value, key=str)  # a set's order differs from one process to the next
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.dtype.kind in "iuUO" else list(value.ravel())
    return value if isinstance(value, (list, tuple)) else () if is_missing(value) else (value,)


def object_column(values: Sequence[Any], role: str, place: Place) -> pa.Array:
    """A column of ids ("id"), of weights ("weight") or of labels ("label")."""
    if role == "weight":
        return weights_from_objects(values)
    if role == "label":
        labels = (None if is_missing(value) else str(value) for value in values)
        return pa.array([v and v.encode(errors="backslashreplace") for v in labels], pa.string())
    return id_column(values, place)
