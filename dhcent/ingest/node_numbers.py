"""From an item's key to its node, for the tasks of round two: for all items, or for their own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import keys_of, unify
from dhcent.arrays.key_tables import CloseKeys, KeyTable, table_for
from dhcent.errors import StorageError
from dhcent.ingest.numbering import Items
from dhcent.ingest.row_runs import unpacked
from dhcent.kernels.types import Ints, Longs
from dhcent.shards.joining import Answers, Asker, Found, by_id, values_of
from dhcent.shards.workspace import Workspace
from dhcent.storage.location import Location

_CHANGED = "The input changed while it was being read. Run again."


@dataclass(frozen=True)
class NodeNumbers:
    """An item's node is its position, unless ``nodes`` gives another or, for no group, -1."""

    items: KeyTable | CloseKeys
    nodes: Ints | None
    count: int
    are_all: bool = True

    def __len__(self) -> int:
        return self.count

    def __sizeof__(self) -> int:
        return self.items.__sizeof__() + (0 if self.nodes is None else self.nodes.nbytes)

    @property
    def may_lack_groups(self) -> bool:
        return self.are_all and self.nodes is not None

    def for_task(self, number: int) -> NodeNumbers:
        return self

    def find(self, keys: Longs) -> Ints:
        numbers = self.items.find(keys)
        if numbers.min(initial=0) < 0:
            raise StorageError(_CHANGED)
        return numbers if self.nodes is None else self.nodes[numbers]


@dataclass(frozen=True)
class AskedNumbers:
    answers: Answers
    count: int

    def for_task(self, number: int) -> NodeNumbers:
        found = self.answers.to(number)
        if found["number"].null_count:
            raise StorageError(_CHANGED)
        items = _table_of(found["key"].to_numpy())
        return NodeNumbers(items, found["number"].to_numpy(), self.count, are_all=False)


def load_numbers(keys_file: Location, nodes_file: Location | None, count: int) -> NodeNumbers:
    nodes = None if nodes_file is None else np.frombuffer(nodes_file.read_bytes(), np.int32)
    return NodeNumbers(_table_of(np.frombuffer(keys_file.read_bytes(), np.int64)), nodes, count)


def ask_numbers(space: Workspace, items: Items, askers: Sequence[Asker]) -> AskedNumbers:
    keyed = space.filed(items.table).only("node").derived(partial(_keyed, items.salt))
    return AskedNumbers(by_id(space, askers, keyed, partial(values_of, ["number"])), len(items))


def distinct_keys(batches: Iterable[pa.RecordBatch]) -> pa.Array:
    """Of the items in some rows."""
    table = KeyTable(2**18)
    for batch in batches:
        table.add(unify([unpacked(batch)[0]["node"]]).to_numpy())
    return pa.array(table.keys)


def _table_of(keys: Longs) -> KeyTable | CloseKeys:
    table = table_for(keys, len(keys))
    table.add(keys)
    return table


def _keyed(salt: int, start: int, rows: pa.Table) -> Found:
    numbers = np.arange(start, start + len(rows), dtype=np.int32)
    return {"node": keys_of(rows["node"], salt), "number": numbers}
