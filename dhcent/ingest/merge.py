"""Round three: merge a bucket of sets into one block of the store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dhcent.arrays.ids import unify
from dhcent.errors import InputError
from dhcent.execution.tasks import stop_if_cancelled
from dhcent.ingest.baskets import Sets
from dhcent.ingest.group import SetSpills
from dhcent.storage.location import Location
from dhcent.store.files import JsonObject
from dhcent.store.layout import write_baskets, write_block
from dhcent.text.options import verbatim

_BASKETS_A_FILE = 2**19
_HEAVIEST = 1e290  # so that no sum of weights overflows


@dataclass(frozen=True, kw_only=True)
class Merging:
    store: Location
    spills: Sequence[SetSpills]
    keep_duplicates: bool
    weight_source: str


def merge_block(plan: Merging, number: int) -> JsonObject | None:
    """Write block ``number`` and return its entry in the manifest, or None if it is empty."""
    batches = [spills.sets.read(number) for spills in plan.spills]
    starts = np.cumsum([0, *map(len, batches)])
    if not starts[-1]:
        return None
    found = Sets.from_batches(batches)
    del batches
    sets, rows = (found.keep_all if plan.keep_duplicates else found.merge_equal)(_layout(found))
    del found
    if sets.weights.max() > _HEAVIEST:
        heaviest = verbatim(sets.ids[int(sets.weights.argmax())])
        raise InputError(
            f"{plan.weight_source}: basket {heaviest}, with any "
            f"identical to it, weighs over {_HEAVIEST:g}. Divide all the weights by a constant."
        )
    record = write_block(plan.store, number, sets.block, sets.ids, sets.baskets)

    files: list[JsonObject] = []
    ids: list[pa.Array] = []
    places: list[NDArray[np.int32]] = []
    pending = written = 0
    for position, spills in enumerate(plan.spills):
        stop_if_cancelled()
        listed = spills.baskets.read(number)
        ids.append(listed["id"])
        places.append(rows[starts[position] + listed["set"].to_numpy()])
        pending += len(listed)
        if pending >= _BASKETS_A_FILE or (pending and position == len(plan.spills) - 1):
            files.append(
                write_baskets(plan.store, number, len(files), unify(ids), np.concatenate(places))
            )
            ids, places, pending, written = [], [], 0, written + pending
    return record | {"basket_count": written, "content": _content_hash(sets), "baskets": files}


def _layout(sets: Sets) -> NDArray[np.int64]:
    """By size, which makes a pass's loops predictable, then by rarest node, which it then walks
    in order. The hash settles ties, whatever order the sets came in."""
    return (
        np.minimum(sets.sizes, 255).astype(np.int64) << 55
        | sets.rarest << 24
        | sets.hashes & 0xFFFFFF
    )


def _content_hash(sets: Sets) -> int:
    """Sees only each node's weighted degree. It matches checkpoints that have no fingerprint."""
    rounded = (sets.weights.view(np.uint64) + np.uint64(2**27)) >> np.uint64(28)
    return int((sets.hashes.view(np.uint64) * (2 * rounded + 1)).sum())
