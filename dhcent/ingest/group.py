"""Round two: turn a bucket's rows into sets, and deal those out so that equal ones meet."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dhcent.arrays.ids import KeyTable, factorize, keys_of, unify
from dhcent.execution.tasks import stop_if_cancelled
from dhcent.graph.components import Forest, grow_forest
from dhcent.graph.fingerprint import added_by_group, share_of, weight_hashes
from dhcent.ingest.basket_weights import RowWeights, WeightPattern, first_uneven, summed_weights
from dhcent.ingest.baskets import Sets
from dhcent.ingest.numbering import NodeNumbers
from dhcent.ingest.spill import Spill, buckets_of, order_by
from dhcent.kernels.sets import collect_sets
from dhcent.kernels.types import Ints, Longs
from dhcent.readers.values.matching import check_weights, match_weights
from dhcent.storage.location import Location

_MARKS = "weight_hashes"  # of the rows that one row stands for, added up


@dataclass(frozen=True, kw_only=True)
class Grouping:
    folder: Location
    rows: Sequence[Spill]
    weights: Sequence[Spill] | None  # one weight a basket, in place of any in the rows
    weight_source: str
    one_weight: bool  # whether a basket's rows repeat its weight, and do not add up to it
    studies_weights: bool  # whether to report how they lie in the baskets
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
    rows_without_group: int = 0
    singles: int = 0  # baskets of one item
    longest: tuple[tuple[int, Any], ...] = ()  # the rows and the id of the two baskets with most
    weights: WeightPattern = field(default_factory=WeightPattern)


def group_rows(
    plan: Grouping, numbers: NodeNumbers, bucket: int, split: int
) -> tuple[SetReport, Forest]:
    rows, count, dropped = _read_rows(plan, numbers, bucket, split)
    if count == dropped:
        return SetReport(None, count, 0, 0, rows_without_group=dropped), grow_forest(
            [], len(numbers)
        )
    groups, ids = factorize(rows.pop("edge"))
    nodes = numbers.find(rows.pop("node").to_numpy())
    offsets, members = np.zeros(len(ids) + 1, np.int32), np.empty(len(nodes), np.int32)
    lengths = np.empty(len(ids), np.int32)
    collect_sets(groups, nodes, offsets, members, lengths)
    sizes = np.diff(offsets)
    wanted = (sizes >= plan.min_size) & (sizes <= (plan.max_size or len(numbers)))
    pattern = WeightPattern()
    if plan.weights is None and "weight" in rows:
        marks = added_by_group(groups, _weight_hashes(rows), len(ids))
        amounts = rows.pop("weight").to_numpy()
        uneven = None if plan.studies_weights else first_uneven(groups, amounts)
        if uneven is None:
            given = RowWeights.of(groups, amounts, len(ids))
            pattern = given.pattern(ids, lengths, wanted)
            weights = (
                given.totals(ids, wanted, plan.weight_source) if plan.one_weight else given.sums()
            )
            marks = weight_hashes(weights) if plan.one_weight else marks
            weights = np.where(given.given == 0, 0, weights)  # the driver refuses it, with its line
            del given
        else:
            pattern = WeightPattern(uneven=ids[uneven].as_py())
            weights = summed_weights(groups, amounts)
        del amounts
    else:
        listed = plan.weights is not None
        weights = _listed_weights(plan, bucket, split, ids) if listed else np.ones(len(ids))
        marks = weight_hashes(weights)
    del groups, nodes, rows

    sets = Sets.of_baskets(offsets, members[: offsets[-1]], weights, ids)
    share = share_of(sets.hashes[wanted], marks[wanted])
    del marks
    if not wanted.all():
        sets = sets.take(np.flatnonzero(wanted).astype(np.int32))
    check_weights(sets.weights, sets.ids, "basket", plan.weight_source)
    spills = _deal(plan, sets, f"{bucket}-{split}") if len(sets) else None
    singles, longest = int(np.count_nonzero(sizes == 1)), _longest(lengths * wanted, ids)
    report = SetReport(
        spills, count, len(ids), len(sets), share, dropped, singles, longest, pattern
    )
    return report, grow_forest([sets.block], len(numbers))


def _longest(lengths: Ints, ids: pa.Array) -> tuple[tuple[int, Any], ...]:
    found = []
    for _ in range(min(2, len(ids))):
        basket = int(lengths.argmax())
        found.append((int(lengths[basket]), ids[basket].as_py()))
        lengths[basket] = -1
    return tuple(found)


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


def _read_rows(
    plan: Grouping, numbers: NodeNumbers, bucket: int, split: int
) -> tuple[dict[str, pa.Array], int, int]:
    """The columns, the number of rows read, and how many of those had an item in no group."""
    held: list[pa.RecordBatch] = []
    count = dropped = pending = 0
    limit = plan.task_rows * 3 // 2
    for batch in _share(plan, plan.rows, bucket, split):
        count += len(batch)
        if numbers.groups is not None:
            kept = numbers.find(unify([batch["node"]]).to_numpy()) >= 0
            batch, dropped = batch.filter(kept), dropped + int((~kept).sum())
        held.append(batch)
        pending += len(batch)
        if pending > limit:  # one basket of very many rows, which must then repeat its items
            held = _drop_repeats(_columns(held, plan.text_edges), plan.one_weight)
            pending = sum(map(len, held))
            limit = max(limit, 2 * pending)
    return _columns(held, plan.text_edges), count, dropped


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


def _drop_repeats(columns: dict[str, pa.Array], one_weight: bool) -> list[pa.RecordBatch]:
    groups, nodes = factorize(columns["edge"])[0], factorize(columns["node"])[0]
    pairs = KeyTable().add(groups.astype(np.int64) << 32 | nodes)
    if "weight" in columns:
        # A missing weight stays apart from the others, and so do those that are not added up.
        amounts = columns["weight"].to_numpy()
        kinds = KeyTable().add(amounts.view(np.int64)) if one_weight else np.isnan(amounts)
        pairs = KeyTable().add(pairs.astype(np.int64) << 32 | kinds)
    examples = np.empty(pairs.max() + 1, np.int32)
    examples[pairs] = np.arange(len(pairs), dtype=np.int32)
    kept = {name: columns[name].take(examples) for name in ("edge", "node")}
    if "weight" in columns:
        kept["weight"] = amounts[examples] if one_weight else summed_weights(pairs, amounts)
        kept[_MARKS] = added_by_group(pairs, _weight_hashes(columns), len(examples))
    return [pa.record_batch(kept)]


def _listed_weights(plan: Grouping, bucket: int, split: int, ids: pa.Array) -> NDArray[np.float64]:
    batches = list(_share(plan, plan.weights or (), bucket, split))
    given = unify([batch["edge"] for batch in batches])
    weights = np.concatenate([np.empty(0), *(batch["weight"].to_numpy() for batch in batches)])
    return match_weights(ids, given, weights, "basket", plan.weight_source)
