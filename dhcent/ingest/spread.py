"""A sample of whole baskets, which shows whether ids start again in each file or partition."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SAMPLED_ROWS = 8192
NO_CEILING = 2**31


@dataclass(frozen=True)
class SampledBaskets:
    """Every row whose basket's ``lot``, a hash, is under the ceiling; and a few at it."""

    rows: pa.Table | None = None  # lot, edge (text), node (a key) and origin
    ceiling: int = NO_CEILING


@dataclass(frozen=True)
class Spread:
    """How the sampled baskets lie across the values of one key, such as the store."""

    is_shared: bool  # for most values, most baskets also occur under another
    repeats_items: bool  # some basket has one item under two values, as no split basket would
    shares_items: bool  # some item occurs under two values, so the key is not the items' own
    example: str
    values: tuple[str, str]


def drawn(lots: np.ndarray, ceiling: int) -> tuple[np.ndarray, int]:
    """The positions of the rows to keep, and the new ceiling."""
    kept = np.flatnonzero(lots <= ceiling)
    if len(kept) <= SAMPLED_ROWS:
        return kept, ceiling
    kept = kept[np.argpartition(lots[kept], SAMPLED_ROWS)[:SAMPLED_ROWS]]
    return kept, int(lots[kept].max())


def merge_samples(*samples: SampledBaskets) -> SampledBaskets:
    if not (tables := [sample.rows for sample in samples if sample.rows is not None]):
        return SampledBaskets()
    rows = pa.concat_tables(tables).combine_chunks()
    kept, ceiling = drawn(rows["lot"].to_numpy(), min(sample.ceiling for sample in samples))
    return SampledBaskets(rows.take(kept), ceiling)


def spread_over(
    sample: SampledBaskets, origins: Sequence[Mapping[str, str | None]], key: str
) -> Spread | None:
    """None if no basket occurs under two values of the key."""
    keys = pa.array([str(origin.get(key)) for origin in origins]).dictionary_encode()
    if sample.rows is None or len(keys.dictionary) < 2:
        return None
    values = keys.indices.to_numpy().astype(np.int64)[sample.rows["origin"].to_numpy()]
    edges, nodes = (
        pc.dictionary_encode(sample.rows[name].combine_chunks()) for name in ("edge", "node")
    )
    baskets, items = (each.indices.to_numpy().astype(np.int64) for each in (edges, nodes))

    def pairs(things: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each distinct thing and value, and whether the thing has another value too."""
        found, under = np.divmod(np.unique(things * len(origins) + values), len(origins))
        _, codes, counts = np.unique(found, return_inverse=True, return_counts=True)
        return found, under, counts[codes] > 1

    found, under, is_shared = pairs(baskets)
    if is_shared.sum() < 4:
        return None
    counts = np.bincount(under)
    shares = np.bincount(under, is_shared)[counts > 0] / counts[counts > 0]
    first = int(is_shared.argmax())
    return Spread(
        is_shared=bool((shares >= 0.5).mean() >= 0.5),
        repeats_items=bool(pairs(baskets * len(nodes.dictionary) + items)[2].any()),
        shares_items=bool(pairs(items)[2].any()),
        example=edges.dictionary[found[first]].as_py(),
        values=(keys.dictionary[under[first]].as_py(), keys.dictionary[under[first + 1]].as_py()),
    )
