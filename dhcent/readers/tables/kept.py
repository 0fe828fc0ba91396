"""The cells of a kept column as integers or text, which filters then read as they would the log."""

from __future__ import annotations

import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.readers.contract import Place
from dhcent.readers.tables.ids import decoded, exact_ids, is_text_type
from dhcent.text.plain import quoted

_EXACT_FRACTION = r"^-?\d{17}e-?\d+$"  # as numbers.spelled_exactly writes one


def kept_values(values: pa.Array, column: str, place: Place) -> pa.Array:
    """Null where missing. Equal values are spelled alike, whatever type their file gives them."""
    values = decoded(values)
    kind = values.type
    if pa.types.is_nested(kind) or pa.types.is_duration(kind):
        raise InputError(
            f"{place(0)}: {quoted(column)} holds values of type {kind}, which --keep-columns "
            "cannot keep. Keep a column of numbers, dates or text."
        )
    if getattr(kind, "tz", None):
        values = pc.local_timestamp(values)
    if pa.types.is_timestamp(kind):
        text = values.cast(pa.string())
        return pc.replace_substring_regex(text, r"\.0+$|(\.\d*[1-9])0*$", r"\1")
    if pa.types.is_floating(kind):
        values = values.cast(pa.float32()) if kind == pa.float16() else values
        values = pc.if_else(pc.is_nan(values), None, values)
        values = _spelled(values)
    elif pa.types.is_boolean(kind) or pa.types.is_time(kind):
        values = values.cast(pa.string())
    elif is_text_type(kind):
        values = _shortened(pc.utf8_trim_whitespace(values.cast(pa.string())))
    return exact_ids(values, untyped=True, place=place)


def _spelled(numbers: pa.Array) -> pa.Array:
    """A whole number as an integer: pandas holds those as floats where one is missing."""
    is_whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), 2.0**63))
    whole = pc.if_else(is_whole, numbers, None).cast(pa.int64(), safe=False)
    return pc.coalesce(whole.cast(pa.string()), numbers.cast(pa.string()))


def _shortened(text: pa.Array) -> pa.Array:
    if (pc.max(pc.binary_length(text)).as_py() or 0) < 19:
        return text
    fractions = pc.if_else(pc.match_substring_regex(text, _EXACT_FRACTION), text, None)
    return pc.coalesce(_spelled(fractions.cast(pa.float64())), text)
