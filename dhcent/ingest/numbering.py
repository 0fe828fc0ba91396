"""Counting the nodes, and numbering them with the most popular first, which suits the caches."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from dhcent.arrays.ids import KeyTable, factorize, keys_of, unify
from dhcent.errors import InputError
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


def number_nodes(tally: Tally, salt: int, keys_file: Location) -> pa.Array:
    """The ids in node order. Their keys are left in ``keys_file`` for ``load_numbers``."""
    table = pa.table({"rows": tally.rows, "id": tally.ids})
    ids = tally.ids.take(pc.sort_indices(table, [("rows", "descending"), ("id", "ascending")]))
    keys = keys_of(ids, salt)
    ordered = np.sort(keys)
    if (ordered[1:] == ordered[:-1]).any():
        raise KeyCollision
    keys_file.write_bytes(keys.data)
    return ids


def load_numbers(keys_file: Location) -> KeyTable:
    keys = np.frombuffer(keys_file.read_bytes(), np.int64)
    table = KeyTable(len(keys))
    table.add(keys)
    return table
