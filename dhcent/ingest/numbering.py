"""Counting the nodes, and numbering them with the most popular first, which suits the caches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dhcent.arrays.ids import KeyTable, factorize, keys_of, unify
from dhcent.errors import InputError, StorageError
from dhcent.storage.location import Location

MOST_NODES = 10**9  # two tallies together must have int32 positions


class TooManyNodes(Exception):
    """Counting stopped, for lack of memory, at ``args[0]`` nodes with ``args[1]`` bytes of ids."""


class KeyCollision(Exception):
    """Two text ids share a 64-bit key. Another salt parts them."""


@dataclass(frozen=True)
class Tally:
    """Distinct node ids, and the number of rows that name each."""

    ids: pa.Array
    rows: NDArray[Any]

    def __sizeof__(self) -> int:
        return self.ids.nbytes + self.rows.nbytes


def merge_tallies(room: int, *tallies: Tally) -> Tally:
    longest = max(len(tally.ids) for tally in tallies)
    codes, ids = factorize(unify([tally.ids for tally in tallies]), longest)
    if len(ids) > MOST_NODES:
        raise InputError(
            f"The input has too many distinct items: the limit is {MOST_NODES:,}. Check that "
            "--node-column names the item, not a row number."
        )
    merged = Tally(ids, np.bincount(codes, np.concatenate([t.rows for t in tallies]), len(ids)))
    if merged.__sizeof__() > room:
        raise TooManyNodes(len(ids), ids.nbytes)
    return merged


def number_nodes(tally: Tally, salt: int, keys_file: Location) -> Tally:
    """The tally in node order. The ids' keys are left in ``keys_file`` for ``load_numbers``."""
    ordered = _by_popularity(tally)[0]
    keys = keys_of(ordered.ids, salt)
    sorted_keys = np.sort(keys)
    if (sorted_keys[1:] == sorted_keys[:-1]).any():
        raise KeyCollision
    keys_file.write_bytes(keys.data)
    return ordered


def _by_popularity(tally: Tally) -> tuple[Tally, NDArray[np.uint64]]:
    table = pa.table({"rows": tally.rows, "id": tally.ids})
    order = pc.sort_indices(table, [("rows", "descending"), ("id", "ascending")])
    return Tally(tally.ids.take(order), tally.rows[order.to_numpy()]), order.to_numpy()


def number_groups(items: Tally, groups: pa.Array) -> tuple[Tally, NDArray[np.int32]]:
    """Given each item's group or null: the groups in node order, and each item's node or -1."""
    grouped = groups.is_valid().to_numpy(zero_copy_only=False)
    codes, ids = factorize(unify([groups.drop_null()]))
    ordered, order = _by_popularity(Tally(ids, np.bincount(codes, items.rows[grouped], len(ids))))
    nodes = np.full(len(groups), -1, np.int32)
    nodes[grouped] = np.argsort(order)[codes]
    return ordered, nodes


@dataclass(frozen=True)
class NodeNumbers:
    """From an item's key to its node. That is its position, unless ``groups`` gives another."""

    items: KeyTable
    groups: NDArray[np.int32] | None
    count: int

    def __len__(self) -> int:
        return self.count

    def __sizeof__(self) -> int:
        return self.items.__sizeof__() + (0 if self.groups is None else self.groups.nbytes)

    def find(self, keys: NDArray[np.int64]) -> NDArray[np.int32]:
        """-1 for an item that is in no group."""
        numbers = self.items.find(keys)
        if numbers.min(initial=0) < 0:
            raise StorageError("The input changed while it was being read. Run again.")
        return numbers if self.groups is None else self.groups[numbers]


def load_numbers(keys_file: Location, groups_file: Location | None, count: int) -> NodeNumbers:
    keys = np.frombuffer(keys_file.read_bytes(), np.int64)
    table = KeyTable(len(keys))
    table.add(keys)
    groups = None if groups_file is None else np.frombuffer(groups_file.read_bytes(), np.int32)
    return NodeNumbers(table, groups, count)
