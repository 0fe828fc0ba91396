"""Round two: turn a bucket's rows into sets, and deal those out so that equal ones meet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dhcent.arrays.ids import KeyTable, factorize, keys_of, unify
from dhcent.errors import StorageError
from dhcent.execution.tasks import stop_if_cancelled
from dhcent.graph.components import Forest, grow_forest
from dhcent.graph.fingerprint import added_by_group, share_of, weight_hashes
from dhcent.ingest.baskets import Sets
from dhcent.ingest.spill import Spill, buckets_of, order_by
from dhcent.kernels.sets import collect_sets
from dhcent.kernels.types import Longs
from dhcent.readers.values.matching import check_weights, match_weights
from dhcent.storage.location import Location

_MARKS = "weight_hashes"  # of the rows that one row stands for, added up
_CANCELLED = 1e-13  # a sum this small beside its terms is rounding: a sale and its refunds


@dataclass(frozen=True, kw_only=True)
class Grouping:
    folder: Location
    rows: Sequence[Spill]
    weights: Sequence[Spill] | None  # one weight a basket, in place of any in the rows
    weight_source: str
    splits: int  # tasks to a bucket, where the input was larger than it looked
    task_rows: int
    text_edges: bool
    blocks: int
    min_size: int
    max_size: int | None
    keep_duplicates: bool


@dataclass(frozen=True)
class SetSpills:
    sets: Spill
    baskets: Spill  # basket ids, each with the position of its set in the same bucket of ``sets``


@dataclass(frozen=True)
class SetReport:
    spills: SetSpills | None
    rows: int
    baskets: int
    baskets_kept: int
    fingerprint_share: int = 0


def group_rows(
    plan: Grouping, numbers: KeyTable, bucket: int, split: int
) -> tuple[SetReport, Forest]:
    rows, count = _read_rows(plan, bucket, split)
    if not count:
        return SetReport(None, 0, 0, 0), grow_forest([], len(numbers))
    groups, ids = factorize(rows.pop("edge"))
    nodes = numbers.find(rows.pop("node").to_numpy())
    if nodes.min() < 0:
        raise StorageError("The input changed while it was being read. Run again.")
    offsets, members = np.zeros(len(ids) + 1, np.int32), np.empty(len(nodes), np.int32)
    collect_sets(groups, nodes, offsets, members)
    if plan.weights is None and "weight" in rows:
        marks = added_by_group(groups, _weight_hashes(rows), len(ids))
        weights = _summed_weights(groups, rows.pop("weight").to_numpy())
    else:
        listed = plan.weights is not None
        weights = _listed_weights(plan, bucket, split, ids) if listed else np.ones(len(ids))
        marks = weight_hashes(weights)
    del groups, nodes, rows

    sets = Sets.of_baskets(offsets, members[: offsets[-1]], weights, ids)
    wanted = (sets.sizes >= plan.min_size) & (sets.sizes <= (plan.max_size or len(numbers)))
    share = share_of(sets.hashes[wanted], marks[wanted])
    del marks
    if not wanted.all():
        sets = sets.take(np.flatnonzero(wanted).astype(np.int32))
    check_weights(sets.weights, sets.ids, "basket", plan.weight_source)
    spills = _deal(plan, sets, f"{bucket}-{split}") if len(sets) else None
    report = SetReport(spills, count, len(ids), len(sets), share)
    return report, grow_forest([sets.block], len(numbers))


def _choose_blocks(plan: Grouping, baskets: Sets) -> NDArray[np.int32]:
    """Sets go with their rarest node's cache line, so that a pass misses it once, not each time.

    Only small sets with a rare enough node do, so one line never has half a block's incidences.
    """
    rarest = baskets.rarest
    by_node = (rarest >= 512 * plan.blocks) & (baskets.sizes <= 64)
    otherwise = keys_of(baskets.ids) if plan.keep_duplicates else baskets.hashes
    return buckets_of(np.where(by_node, rarest // 4, otherwise), plan.blocks, salt=3)


def _deal(plan: Grouping, baskets: Sets, name: str) -> SetSpills:
    blocks = _choose_blocks(plan, baskets)
    # Merging here as well bounds a block's input, however often one set was bought.
    sets, places = (baskets.keep_all if plan.keep_duplicates else baskets.merge_equal)(blocks)
    set_blocks = np.empty(len(sets), np.int32)
    set_blocks[places] = blocks
    set_starts = np.searchsorted(set_blocks, np.arange(plan.blocks + 1, dtype=np.int32))
    order, starts = order_by(blocks, plan.blocks)
    within = (places - set_starts[blocks]).astype(np.int32)
    listed = pa.record_batch({"id": baskets.ids, "set": within}).take(order)
    return SetSpills(
        Spill.write(plan.folder / f"sets-{name}", sets.to_batch(), set_starts.tolist()),
        Spill.write(plan.folder / f"baskets-{name}", listed, starts.tolist()),
    )


def _share(
    plan: Grouping, spills: Sequence[Spill], bucket: int, split: int
) -> Iterator[pa.RecordBatch]:
    for spill in spills:
        stop_if_cancelled()
        batch = spill.read(bucket)
        if plan.splits > 1:
            batch = batch.filter(buckets_of(keys_of(batch["edge"]), plan.splits, salt=2) == split)
        yield batch


def _read_rows(plan: Grouping, bucket: int, split: int) -> tuple[dict[str, pa.Array], int]:
    held: list[pa.RecordBatch] = []
    count = pending = 0
    limit = plan.task_rows * 3 // 2
    for batch in _share(plan, plan.rows, bucket, split):
        held.append(batch)
        count, pending = count + len(batch), pending + len(batch)
        if pending > limit:  # one basket of very many rows, which must then repeat its items
            held = _drop_repeats(_columns(held, plan.text_edges))
            pending = sum(map(len, held))
            limit = max(limit, 2 * pending)
    return _columns(held, plan.text_edges), count


def _columns(batches: Sequence[pa.RecordBatch], text_edges: bool) -> dict[str, pa.Array]:
    columns = {
        "edge": unify([batch["edge"] for batch in batches], text=text_edges),
        "node": unify([batch["node"] for batch in batches]),
    }
    if "weight" in batches[0].column_names:
        columns["weight"] = pa.concat_arrays([batch["weight"] for batch in batches])
    if _MARKS in batches[0].column_names:  # only the first batch can be of summed rows
        columns[_MARKS] = batches[0][_MARKS]
    return columns


def _weight_hashes(columns: dict[str, pa.Array]) -> Longs:
    hashes = weight_hashes(columns["weight"].to_numpy())
    if _MARKS in columns:
        hashes[: len(columns[_MARKS])] = columns[_MARKS].to_numpy()
    return hashes


def _drop_repeats(columns: dict[str, pa.Array]) -> list[pa.RecordBatch]:
    groups, nodes = factorize(columns["edge"])[0], factorize(columns["node"])[0]
    pairs = KeyTable().add(groups.astype(np.int64) << 32 | nodes)
    examples = np.empty(pairs.max() + 1, np.int32)
    examples[pairs] = np.arange(len(pairs), dtype=np.int32)
    kept = {name: columns[name].take(examples) for name in ("edge", "node")}
    if "weight" in columns:
        kept["weight"] = _summed_weights(pairs, columns["weight"].to_numpy())
        kept[_MARKS] = added_by_group(pairs, _weight_hashes(columns), len(examples))
    return [pa.record_batch(kept)]


def _summed_weights(groups: NDArray[np.int32], amounts: NDArray[np.float64]) -> NDArray[np.float64]:
    weights = np.bincount(groups, amounts).astype(np.float64, copy=False)
    if (amounts < 0).any():
        weights[np.abs(weights) < _CANCELLED * np.bincount(groups, np.abs(amounts))] = 0
    return weights


def _listed_weights(plan: Grouping, bucket: int, split: int, ids: pa.Array) -> NDArray[np.float64]:
    batches = list(_share(plan, plan.weights or (), bucket, split))
    given = unify([batch["edge"] for batch in batches])
    weights = np.concatenate([np.empty(0), *(batch["weight"].to_numpy() for batch in batches)])
    return match_weights(ids, given, weights, "basket", plan.weight_source)
