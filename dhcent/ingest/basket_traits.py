"""A basket's time and kept values, from those of its rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.arrays.traits import NO_TIME, TIME, Columns, as_times, microseconds
from dhcent.kernels.types import Ints
from dhcent.readers.tables.table import first_true


class VariesInBasket(Exception):
    """The kept column ``args[0]`` has, in basket ``args[1]``, the two values that follow."""


class Gaps(NamedTuple):
    """How many baskets show something, and the id of one."""

    baskets: int
    example: Any


def basket_traits(groups: Ints, ids: pa.Array, rows: Columns) -> tuple[Columns, dict[str, Gaps]]:
    """Also the baskets with no time, and those with a kept value on only some of their rows."""
    traits, gaps = {}, {}
    for name, values in rows.items():
        if name == TIME:
            traits[name] = earliest(groups, values, len(ids))
            lacking = traits[name].is_null()
        else:
            traits[name] = _one_value(groups, ids, name, values)
            blank = groups[values.is_null().to_numpy(zero_copy_only=False)]
            lacking = pc.and_(np.bincount(blank, minlength=len(ids)) > 0, traits[name].is_valid())
        if (first := first_true(lacking)) is not None:
            gaps[name] = Gaps(lacking.true_count, ids[first].as_py())
    return traits, gaps


def earliest(groups: Ints, times: pa.Array, count: int) -> pa.Array:
    least = np.full(count, NO_TIME)
    np.minimum.at(least, groups, microseconds(times))
    return as_times(least)


def _one_value(groups: Ints, ids: pa.Array, name: str, values: pa.Array) -> pa.Array:
    given = np.flatnonzero(values.is_valid().to_numpy(zero_copy_only=False))
    examples = np.full(len(ids), -1)
    examples[groups[given]] = given
    chosen = values.take(pa.array(examples, mask=examples < 0))
    if (row := first_true(pc.not_equal(values, chosen.take(groups)))) is not None:
        basket = int(groups[row])
        raise VariesInBasket(name, ids[basket].as_py(), values[row].as_py(), chosen[basket].as_py())
    return chosen
