"""Gathering the rows of one bucket of baskets from the scratch files, in bounded memory."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import KeyTable, factorize, keys_of, unify
from dhcent.arrays.traits import TIME, Columns, is_trait, joined_columns
from dhcent.graph.fingerprint import added_by_group, weight_hashes
from dhcent.ingest.basket_traits import earliest
from dhcent.ingest.basket_weights import summed_weights
from dhcent.ingest.node_numbers import NodeNumbers
from dhcent.ingest.shuffle import Shuffled
from dhcent.kernels.types import Longs
from dhcent.shards.spill import Spill, buckets_of, read_pieces

_MARKS = "weight_hashes"  # of the rows that one row stands for, added up


@dataclass(frozen=True)
class Share:
    """One task's part of the baskets: a bucket, or part of one that was larger than it looked."""

    bucket: int
    split: int
    splits: int

    def batches(self, rows: Shuffled[Spill]) -> Iterator[pa.RecordBatch]:
        for batch in read_pieces(rows.pieces(self.bucket)):
            if self.splits > 1:
                splits = buckets_of(keys_of(batch["edge"]), self.splits, salt=2)
                batch = batch.filter(splits == self.split)
            yield batch


def gather_rows(
    batches: Iterable[pa.RecordBatch], numbers: NodeNumbers, most_rows: int, one_weight: bool
) -> tuple[Columns, int, int]:
    """The columns, the number of rows read, and how many of those had an item in no group."""
    held: list[pa.RecordBatch] = []
    count = dropped = pending = 0
    for batch in batches:
        count += len(batch)
        if numbers.may_lack_groups:
            kept = numbers.find(unify([batch["node"]]).to_numpy()) >= 0
            batch, dropped = batch.filter(kept), dropped + int((~kept).sum())
        held.append(batch)
        pending += len(batch)
        if pending > most_rows:  # one basket of very many rows, which must then repeat its items
            held = _drop_repeats(_columns(held), one_weight)
            pending = sum(map(len, held))
            most_rows = max(most_rows, 2 * pending)
    return _columns(held), count, dropped


def row_weight_hashes(columns: Columns) -> Longs:
    hashes = weight_hashes(columns["weight"].to_numpy())
    if _MARKS in columns:
        hashes[: len(columns[_MARKS])] = columns[_MARKS].to_numpy()
    return hashes


def _columns(batches: Sequence[pa.RecordBatch]) -> Columns:
    names = batches[0].column_names
    columns = joined_columns(batches, [name for name in names if name != _MARKS])
    if _MARKS in names:  # only the first batch can be of summed rows
        columns[_MARKS] = batches[0][_MARKS]
    return columns


def _drop_repeats(columns: Columns, one_weight: bool) -> list[pa.RecordBatch]:
    exact = ["edge", "node", *(name for name in columns if is_trait(name) and name != TIME)]
    kinds = [factorize(columns[name])[0] for name in exact[:2]]
    kinds += (columns[n].dictionary_encode("encode").indices.to_numpy() for n in exact[2:])
    if "weight" in columns:
        # A missing weight stays apart from the others, and so do those that are not added up.
        amounts = columns["weight"].to_numpy()
        kinds.append(KeyTable().add(amounts.view(np.int64)) if one_weight else np.isnan(amounts))
    pairs = kinds[0]
    for codes in kinds[1:]:
        pairs = KeyTable().add(pairs.astype(np.int64) << 32 | codes)
    examples = np.empty(pairs.max() + 1, np.int32)
    examples[pairs] = np.arange(len(pairs), dtype=np.int32)
    kept = {name: columns[name].take(examples) for name in exact}
    if TIME in columns:
        kept[TIME] = earliest(pairs, columns[TIME], len(examples))
    if "weight" in columns:
        kept["weight"] = amounts[examples] if one_weight else summed_weights(pairs, amounts)
        kept[_MARKS] = added_by_group(pairs, row_weight_hashes(columns), len(examples))
    return [pa.record_batch(kept)]
