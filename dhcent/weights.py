"""Matching weights and labels to ids, and refusing those that cannot be right."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dhcent.errors import InputError
from dhcent.execution.resources import Resources
from dhcent.ids import positions_in
from dhcent.storage.location import Location, PathLike

if TYPE_CHECKING:
    import pandas as pd

    from dhcent.readers.contract import ReadOptions

ValuesById: TypeAlias = "PathLike | Mapping[Any, Any] | pd.Series"
Noun = Literal["node", "basket", "hyperedge"]


def check_weights(weights: NDArray[np.float64], ids: Any, noun: Noun, source: str) -> None:
    """``ids`` is an Arrow array or a range."""
    bad = np.flatnonzero(~((weights >= 0) & (weights < np.inf)))
    if len(bad):
        weight = weights[bad[0]]
        fault = "has a missing weight" if np.isnan(weight) else f"has weight {weight:g}"
        raise InputError(
            f"{source}: {noun} {ids[int(bad[0])]} {fault}. Every {noun} needs a finite weight of "
            "zero or more: correct it. With weight 0 it gets a score but passes none on."
        )


def match_weights(
    ids: pa.Array, given: pa.Array, weights: NDArray[np.float64], noun: Noun, source: str
) -> NDArray[np.float64]:
    """The weight given for each id, or NaN. Weights of other ids are ignored."""
    positions = positions_in(ids, given)
    known = np.flatnonzero(positions >= 0)
    positions, weights = positions[known], weights[known]
    matched = np.full(len(ids), np.nan)
    matched[positions] = weights
    kept = matched[positions]
    conflicts = np.flatnonzero((kept != weights) & ~(np.isnan(kept) & np.isnan(weights)))
    if len(conflicts):
        at = conflicts[0]
        raise InputError(
            f"{source}: {noun} {ids[int(positions[at])]} has two weights, {weights[at]:g} and "
            f"{kept[at]:g}. Keep one."
        )
    return matched


def locate_values(source: ValuesById, resources: Resources, role: str) -> tuple[Any, str]:
    """What the readers take, and its name in messages."""
    if isinstance(source, str) or hasattr(source, "__fspath__"):
        location = resources.locate(source)
        return location, str(location)
    if not hasattr(source, "items"):
        raise InputError(f"{role} must be a file, a mapping or a pandas Series indexed by id.")
    return source, role


class NodeValues:
    """Node weights or labels as the user gave them, read at once so that faults show early."""

    def __init__(
        self,
        source: ValuesById,
        kind: Literal["weight", "label"],
        resources: Resources,
        options: ReadOptions,
    ) -> None:
        from dhcent.readers import read_node_values

        located, self._name = locate_values(source, resources, f"node_{kind}s")
        may_download = isinstance(located, Location) and located.protocol == "http"
        with resources.new_scratch() if may_download else nullcontext() as scratch:
            found = read_node_values(located, options, kind=kind, scratch=scratch)
        self._table, self.warnings = found
        self.origin = located.absolute if isinstance(located, Location) else "given in Python"

    def weights_for(self, ids: pa.Array) -> NDArray[np.float64]:
        given = self._table["weight"].to_numpy()
        weights = match_weights(ids, self._table["node"], given, "node", self._name)
        check_weights(weights, ids, "node", self._name)
        return weights

    def labels_for(self, ids: pa.Array) -> pa.Array:
        labels = spread(ids, self._table["node"], self._table["label"])
        if labels.null_count == len(ids):
            raise InputError(
                f"{self._name}: none of its ids is a node. The nodes have ids such as {ids[0]}: "
                "give an id and its label on each line."
            )
        return labels


def spread(ids: pa.Array, given: pa.ChunkedArray, values: pa.ChunkedArray) -> pa.Array:
    """The first value given for each id, or null."""
    positions = positions_in(ids, given)
    known = np.flatnonzero(positions >= 0)
    rows = np.full(len(ids), len(given))
    np.minimum.at(rows, positions[known], known)
    return values.take(pa.array(rows, mask=rows == len(given))).combine_chunks()
