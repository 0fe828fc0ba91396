"""Helpers for Arrow arrays: types and encodings, masks, the bytes of text, and stacked columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.arrays.ids import text_buffers
from dhcent.kernels.texts import outline_texts


def is_text_type(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_date_type(kind: pa.DataType) -> bool:
    """Say whether this is a type of dates or of timestamps."""
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind)


def is_list(kind: pa.DataType) -> bool:
    lists = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
    return isinstance(kind, (*lists, pa.ListViewType, pa.LargeListViewType))


def decoded(values: pa.Array) -> pa.Array:
    """Undo a dictionary or run-end encoding, and choose a type that Arrow's kernels can search."""
    if values.type == pa.binary_view():
        return values.cast(pa.binary())
    if isinstance(values.type, pa.Decimal32Type | pa.Decimal64Type):
        return values.cast(pa.decimal128(values.type.precision, values.type.scale))
    if pa.types.is_dictionary(values.type):
        dictionary = values.dictionary
        if dictionary.type == pa.string_view():
            dictionary = dictionary.cast(pa.large_string())
        return dictionary.take(values.indices)
    return pc.run_end_decode(values) if pa.types.is_run_end_encoded(values.type) else values


def without_views(values: pa.Array) -> pa.Array:
    """Cast text and bytes to their plain types, since Arrow cannot take rows from a view."""
    if values.type == pa.binary_view():
        return values.cast(pa.binary())
    return values.cast(pa.string()) if is_text_type(values.type) else values


def as_flags(mask: pa.Array) -> np.ndarray:
    """Convert a mask to NumPy, counting null as false."""
    return mask.fill_null(False).to_numpy(zero_copy_only=False)


def first_true(mask: pa.Array) -> int | None:
    """Return the position of the first true value, if there is one."""
    if not mask.true_count:
        return None
    return int(as_flags(mask).argmax())


def byte_codes(text: pa.Array) -> np.ndarray:
    """Return the bytes of all the values, end to end, without copying them."""
    offsets, data = text_buffers(text)
    return data[offsets[0] : offsets[-1]]


def text_bytes(text: pa.Array) -> bytes:
    """Join the values into one string of bytes, in which a search is quicker than in each."""
    return byte_codes(text).tobytes()


def outline(text: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each value's first byte, last byte and length, which rule most out of a check."""
    offsets, data = text_buffers(text)
    first, last = np.empty((2, len(text)), np.uint8)
    outline_texts(offsets, data, first, last)
    return first, last, np.diff(offsets)


def least_byte(text: pa.Array) -> int:
    """Return the least byte of all the values, where those beyond ASCII count as negative."""
    return int(byte_codes(text).view(np.int8).min(initial=127))


def is_visible_ascii(text: pa.Array) -> bool:
    """Say whether no value has a space, a control character or a character beyond ASCII."""
    return least_byte(text) > ord(" ")


def is_digit(codes: np.ndarray) -> np.ndarray:
    """Say of each byte whether it is an ASCII digit."""
    return codes - np.uint8(ord("0")) < 10


@dataclass(frozen=True)
class Stack(Sequence[pa.Array]):
    """A stack is a sequence of columns of one type, which lie end to end in ``cells``.

    One call then works on them all, where a wide table would need a call for each column.
    """

    cells: pa.Array
    width: int

    @property
    def rows(self) -> int:
        return len(self.cells) // self.width

    def __len__(self) -> int:
        return self.width

    def __getitem__(self, at: Any) -> Any:
        """Return a column, or for a slice a stack of columns."""
        chosen = range(self.width)[at]
        if isinstance(chosen, int):
            return self.cells.slice(chosen * self.rows, self.rows)
        cells = self.cells.slice(chosen.start * self.rows, len(chosen) * self.rows)
        return Stack(cells, len(chosen))

    def take(self, rows: np.ndarray) -> Stack:
        """Return a stack of the rows at these positions."""
        places = np.add.outer(np.arange(self.width) * self.rows, rows)
        return Stack(self.cells.take(places.ravel()), self.width)
