"""What the checks of an input need to know of its items, however many those are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import is_text, unify
from dhcent.execution.tasks import shared_value, task, tree_reduce
from dhcent.ingest.numbering import Items, Tally
from dhcent.readers.tables.cleaning import likeness
from dhcent.shards.joining import dealt_by_id
from dhcent.shards.spill import Spill, read_pieces
from dhcent.shards.workspace import Workspace
from dhcent.storage.location import Location

POPULAR = 2000  # the items that are looked at one by one
_MOST_ALIKE = 2**18  # beyond which a warning understates their number


@dataclass(frozen=True)
class Tail:
    """Of the items beyond those that are given one by one."""

    count: int = 0
    once: int = 0  # how many stand in one row
    alike: pa.Array | None = None  # among all: those that differ only slightly from another


def head_and_tail(space: Workspace, items: Items, *, twins: bool) -> tuple[Tally, Tail]:
    if items.table.is_held:
        return items.whole, Tail()
    head, rest = Items(items.table[:POPULAR], items.salt).whole, items.table[POPULAR:]
    once = sum(space.scan(_count_once, rest.only("rows")))
    return head, Tail(
        len(rest), once, _alike(space, items) if twins and is_text(head.ids) else None
    )


def _count_once(_: int, rows: pa.Table) -> int:
    return int(np.count_nonzero(rows["rows"].to_numpy() == 1))


def _alike(space: Workspace, items: Items) -> pa.Array:
    count = len(space.cuts(ids := items.table.only("node")))
    with space.folder() as folder:
        dealt = shared_value(space.scan(partial(_deal_by_likeness, count, folder), ids))
        tasks = [task(_alike_in, dealt, bucket) for bucket in range(count)]
        [found] = space.runner.run(tree_reduce(_some_of, tasks), "comparing ids")
    return unify([found.sort_by("number")["node"]])


def _deal_by_likeness(count: int, folder: Location, start: int, rows: pa.Table) -> Spill:
    alike = likeness(unify([rows["node"]]))
    rows = rows.append_column("number", [np.arange(start, start + len(rows))])
    return dealt_by_id(alike, rows.append_column("likeness", alike), count, folder / str(start))


def _alike_in(dealt: Sequence[Spill], bucket: int) -> pa.Table:
    rows = pa.Table.from_batches(read_pieces([(each, bucket) for each in dealt]))
    codes = unify([rows["likeness"]]).dictionary_encode().indices.to_numpy()
    return _some_of(rows.filter(np.bincount(codes)[codes] > 1))


def _some_of(*tables: pa.Table) -> pa.Table:
    rows = pa.concat_tables(tables)
    return rows if len(rows) <= _MOST_ALIKE else rows.sort_by("likeness")[:_MOST_ALIKE]
