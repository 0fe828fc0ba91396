"""Vectors that never change, and the few operations through which anything sees them.

Work is a plain function of arrays, which a vector's *sharding* applies to every shard. It may
travel to workers, so it must refer to no vector but through its arguments.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn, Protocol, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from dhcent.arrays.allocation import new_vector
from dhcent.shards.table import PiecedTable
from dhcent.storage.shelf import Array

_T = TypeVar("_T")

Merge = Callable[[Any, Any], Any]  # of what two spans or shards gave, in any grouping

SPAN = type("SPAN", (), {})  # as an argument, it becomes the slice of the entries that work sees


class Sliceable(Protocol):
    """An array, or a table of one column."""

    def __getitem__(self, rows: slice, /) -> Any: ...


class Vector(NDArrayOperatorsMixin):
    """Takes NumPy's operators and universal functions. ``a += b`` makes a new one."""

    def __init__(self, sharding: Sharding, content: Any) -> None:
        self.sharding, self.content = sharding, content

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **_: Any) -> Vector:
        assert method == "__call__"
        return self.sharding.apply(_into_reused_memory, function, *inputs)

    def __bool__(self) -> NoReturn:
        raise TypeError("a vector has no truth value")

    def __reduce__(self) -> NoReturn:
        raise TypeError("work must take vectors as arguments")

    def astype(self, dtype: DTypeLike) -> Vector:
        return mapped(np.asarray, self, dtype)

    def max(self) -> float:
        return float(total(partial(np.max, initial=-math.inf), self, merge=np.maximum))

    def min(self) -> float:
        return float(total(partial(np.min, initial=math.inf), self, merge=np.minimum))

    def sum(self) -> float:
        return float(total(np.sum, self))

    def count(self) -> int:
        """Of the entries that are not zero."""
        return int(total(np.count_nonzero, self))

    def argmax(self) -> int:
        values, places = zip(*survey(_largest, SPAN, self), strict=True)
        return places[int(np.argmax(values))]

    def take(self, places: Array) -> Array:
        """Some few entries."""
        order = np.argsort(places)
        found = np.concatenate(survey(_taken, SPAN, self, places[order]))
        return found[np.argsort(order)]

    def at(self, place: int) -> Any:
        return self.take(np.array([place]))[0].item()

    def with_entries(self, places: Array, values: Any) -> Vector:
        """With some few changed."""
        return mapped(_changed, SPAN, self, places, np.broadcast_to(values, len(places)))

    def median(self, count: int) -> float:
        """Of its ``count`` largest entries. None may be negative."""
        middle = {(count - 1) // 2, count // 2}
        return float(np.mean([self._from_the_top(place) for place in middle]))

    def _from_the_top(self, place: int) -> float:
        """Found sixteen bits at a time, since such numbers are in the order of their bits."""
        known = 0
        for shift in (48, 32, 16, 0):
            above = np.cumsum(total(_next_bits, known, shift, self)[::-1])
            step = int(np.searchsorted(above, place, "right"))
            place, known = place - (above[step - 1] if step else 0), known << 16 | 0xFFFF - step
        return float(np.int64(known).view(np.float64))


class Groups(Protocol):
    """Some entries, each with the number of its group."""

    sharding: Sharding  # of vectors over the groups

    def reduce(self, operation: np.ufunc, neutral: float, values: Vector) -> Vector:
        """From a value for each entry to one for each group."""

    def spread(self, values: Vector) -> Vector:
        """From a value for each group to one for each entry."""


class Sharding(ABC):
    """Where the shards of vectors of one length lie. Arguments may be lists of vectors too."""

    length: int
    step: int  # the length of a shard

    @abstractmethod
    def apply(self, work: Callable[..., Array], *arguments: Any) -> Vector:
        """It may give fewer entries. The vector then does not suit ``fill``."""

    @abstractmethod
    def survey(self, work: Callable[..., _T], *arguments: Any) -> list[_T]:
        """Something small from each shard."""

    @abstractmethod
    def total(self, work: Callable[..., _T], *arguments: Any, merge: Merge) -> _T:
        """As ``survey``, but merged on the way, so that the driver gets one from each lane."""

    @abstractmethod
    def fill(
        self, work: Callable[..., _T], *arguments: Any, into: Sequence[DTypeLike], merge: Merge
    ) -> tuple[list[Vector], _T]:
        """For the work of every pass: a span at a time, which stays in the cache.

        After its arguments, ``work`` gets an array to fill for each type in ``into``.
        """

    @abstractmethod
    def load(self, source: Sliceable) -> Vector: ...

    @abstractmethod
    def table(self, columns: Mapping[str, Vector]) -> PiecedTable:
        """It outlasts the shards."""

    @abstractmethod
    def groups(self, numbers: Vector, count: int) -> Groups: ...

    def full(self, value: Any, dtype: DTypeLike = np.float64) -> Vector:
        return self.apply(lambda span: np.full(span.stop - span.start, value, dtype), SPAN)


def mapped(work: Callable[..., Array], *arguments: Any) -> Vector:
    return _sharding_of(arguments).apply(work, *arguments)


def survey(work: Callable[..., _T], *arguments: Any) -> list[_T]:
    return _sharding_of(arguments).survey(work, *arguments)


def total(work: Callable[..., _T], *arguments: Any, merge: Merge = np.add) -> _T:
    return _sharding_of(arguments).total(work, *arguments, merge=merge)


def fill(
    work: Callable[..., _T],
    *arguments: Any,
    into: Sequence[DTypeLike] = (),
    merge: Merge = lambda *_: None,
) -> tuple[list[Vector], _T]:
    return _sharding_of(arguments).fill(work, *arguments, into=into, merge=merge)


def where(condition: Vector, chosen: Vector | float, otherwise: Vector | float) -> Vector:
    return mapped(np.where, condition, chosen, otherwise)


def with_arrays(
    arguments: Sequence[Any], kind: type, array: Callable[[Any], Any], span: Any
) -> Any:
    """The arguments as work takes them, with ``array`` of each that is of this kind."""
    given = []
    for value in arguments:
        if isinstance(value, list):
            given.append(with_arrays(value, kind, array, span))
        elif isinstance(value, kind):
            given.append(array(value))
        else:
            given.append(span if value is SPAN else value)
    return given


def as_array(rows: Any) -> Array:
    return rows.read()[0].to_numpy() if isinstance(rows, PiecedTable) else np.asarray(rows)


def _sharding_of(arguments: Sequence[Any]) -> Sharding:
    flat = (v for value in arguments for v in (value if isinstance(value, list) else [value]))
    return next(value for value in flat if isinstance(value, Vector)).sharding


def _into_reused_memory(function: np.ufunc, *inputs: Any) -> Array:
    length = max(len(each) for each in inputs if np.ndim(each))
    dtype = function(*(each[:0] if np.ndim(each) else each for each in inputs)).dtype
    return function(*inputs, out=new_vector(length, dtype))


def _largest(span: slice, values: Array) -> tuple[Any, int]:
    at = int((values == values.max()).argmax())  # argmax copies an array that is read-only
    return values[at], span.start + at


def _taken(span: slice, values: Array, rising: Array) -> Array:
    first, last = np.searchsorted(rising, (span.start, span.stop))
    return values[rising[first:last] - span.start]


def _changed(span: slice, values: Array, places: Array, given: Array) -> Array:
    changed, is_here = values.copy(), (places >= span.start) & (places < span.stop)
    changed[places[is_here] - span.start] = given[is_here]
    return changed


def _next_bits(known: int, shift: int, values: Array) -> Array:
    bits = np.abs(values).view(np.int64) >> shift
    return np.bincount(bits[bits >> 16 == known] & 0xFFFF, minlength=2**16)


class Subset:
    """Some of the entries. A vector of only those has their shards' own lengths."""

    def __init__(self, is_member: Vector) -> None:
        self._places = mapped(np.flatnonzero, is_member)
        self.count = int(total(len, self._places))

    def of(self, vector: Vector) -> Vector:
        return mapped(np.take, vector, self._places)

    def placed_in(self, vector: Vector, values: Vector) -> Vector:
        return mapped(_placed, vector, self._places, values)


def _placed(values: Array, places: Array, given: Array) -> Array:
    changed = values.copy()
    changed[places] = given
    return changed
