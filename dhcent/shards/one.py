"""Vectors of one shard, which the driver holds as plain arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike

from dhcent.arrays.allocation import new_vector
from dhcent.arrays.block import frozen
from dhcent.execution.spans import Spans
from dhcent.shards.table import PiecedTable
from dhcent.shards.vectors import Groups, Merge, Sharding, Sliceable, Vector, as_array, with_arrays
from dhcent.storage.shelf import Array

_T = TypeVar("_T")


class OneShard(Sharding):
    def __init__(self, length: int, threads: int | None) -> None:
        self.length = self.step = length
        self._spans = Spans(length, threads)

    def apply(self, work: Callable[..., Array], *arguments: Any) -> Vector:
        return self.holding(*self.survey(work, *arguments))

    def survey(self, work: Callable[..., _T], *arguments: Any) -> list[_T]:
        return [work(*with_arrays(arguments, Vector, attrgetter("content"), slice(0, self.length)))]

    def total(self, work: Callable[..., _T], *arguments: Any, merge: Merge) -> _T:
        return self.survey(work, *arguments)[0]

    def fill(
        self, work: Callable[..., _T], *arguments: Any, into: Sequence[DTypeLike], merge: Merge
    ) -> tuple[list[Vector], _T]:
        outputs = [new_vector(self.length, dtype) for dtype in into]

        def in_span(span: slice) -> _T:
            arrays = with_arrays(arguments, Vector, lambda vector: vector.content[span], span)
            return work(*arrays, *(output[span] for output in outputs))

        note = reduce(merge, self._spans.map(in_span))
        return list(map(self.holding, outputs)), note

    def load(self, source: Sliceable) -> Vector:
        return self.holding(as_array(source))

    def holding(self, array: Array) -> Vector:
        return Vector(self, frozen(array))

    def table(self, columns: Mapping[str, Vector]) -> PiecedTable:
        return PiecedTable.holding(pa.table({name: v.content for name, v in columns.items()}))

    def groups(self, numbers: Vector, count: int) -> Groups:
        return _HeldGroups(OneShard(count, 1), numbers)

    def close(self) -> None:
        self._spans.close()


@dataclass
class _HeldGroups:
    sharding: Sharding
    numbers: Vector

    def reduce(self, operation: np.ufunc, neutral: float, values: Vector) -> Vector:
        return self.sharding.load(
            reduced(operation, neutral, self.sharding.length, self.numbers.content, values.content)
        )

    def spread(self, values: Vector) -> Vector:
        return self.numbers.sharding.load(values.content[self.numbers.content])


def reduced(operation: np.ufunc, neutral: float, count: int, groups: Array, values: Array) -> Array:
    totals = np.full(count, neutral, values.dtype)
    with np.errstate(invalid="ignore"):
        operation.at(totals, groups, values)
    return totals
