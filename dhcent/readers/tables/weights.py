"""Weights as float64, from numbers or from text with either decimal mark."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.readers.tables.ids import Place, decoded, is_missing, is_text_type
from dhcent.readers.tables.table import first_true
from dhcent.text.plain import quoted

_MISSING = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"]
_CURRENCY = r"[$€£¥₹]"
_GAP = r"[ '\x{2019}\x{a0}\x{202f}\x{2009}]"
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(mark: str) -> str:
    point, group = re.escape(mark), re.escape(_OTHER_MARK[mark])
    whole = (
        rf"[0-9]+|[1-9][0-9]{{0,2}}(({group}[0-9]{{2,3}})*{group}[0-9]{{3}}|({_GAP}[0-9]{{3}})+)"
    )
    return rf"(?i)^[+-]?((({whole})({point}[0-9]*)?|{point}[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)$"


def weights_from_objects(values: Sequence[Any]) -> pa.Array:
    """Python objects as float64, or as text for a WeightParser if some are not numbers."""
    values = [None if is_missing(value) else value for value in values]
    if not any(isinstance(value, (str, bytes)) for value in values):
        try:
            return pa.array([v if v is None else float(v) for v in values], pa.float64())
        except (TypeError, ValueError, OverflowError):
            pass
    return pa.array([v if v is None else _spelled(v) for v in values], pa.string())


def _spelled(value: Any) -> str:
    """A true number is spelled without a decimal mark, so that it is read right with either."""
    if isinstance(value, float) and abs(value) != float("inf"):
        digits, exponent = f"{value:.16e}".split("e")
        return f"{digits.replace('.', '')}e{int(exponent) - 16}"
    return str(value)


class WeightParser:
    """Reads a column batch by batch, and remembers the decimal mark once a value shows it."""

    def __init__(self, *, decimal: str | None, delimiter: str | None = None) -> None:
        self.mark = decimal
        self.warnings: tuple[str, ...] = ()
        # Where 1.234 is over a thousand, files are separated by semicolons or tabs, not commas.
        self.trusts_point = delimiter in (None, ",")
        self.doubts_point = delimiter == ";"

    def parse(self, values: pa.Array, place: Place) -> pa.Array:
        """float64, NaN where missing."""
        values = decoded(values)
        if is_text_type(values.type):
            values = self._from_text(values.cast(pa.string()), place)
        elif pa.types.is_decimal(values.type):
            values = values.cast(pa.string()).cast(pa.float64())
        elif pa.types.is_temporal(values.type) or not _is_numeric(values.type):
            raise InputError(
                f"{place(0)}: a weight of type {values.type} is not a number. "
                "Choose a column of numbers with --weight-column."
            )
        values = values.cast(pa.float64(), safe=False)
        return values.fill_null(float("nan")) if values.null_count else values

    def _from_text(self, written: pa.Array, place: Place) -> pa.Array:
        if self.mark == "." or (self.mark is None and self.trusts_point):
            try:
                written[:16].cast(pa.float64())
                numbers = written.cast(pa.float64())
            except pa.ArrowInvalid:
                pass
            else:
                if self.mark is None and pc.not_equal(pc.floor(numbers), numbers).true_count:
                    self.mark = "."
                return numbers
        # Prices repeat, so the slow steps see each spelling once.
        encoded = written.dictionary_encode()
        text = _undecorated(encoded.dictionary)

        def refuse(mask: pa.Array, fault: str) -> None:
            if (row := first_true(mask.take(encoded.indices))) is not None:
                raise InputError(f"{place(row)}: the weight {quoted(written[row].as_py())} {fault}")

        fits = {mark: pc.match_substring_regex(text, _pattern(mark)) for mark in ".,"}
        refuse(
            pc.invert(pc.or_(*fits.values())),
            "is not a number. Correct it, or take the weights from another column.",
        )
        mark = self.mark = self.mark or _first_shown(fits)
        if mark is None:
            refuse(
                pc.match_substring_regex(text, "[.,]" if self.doubts_point else ","),
                "could have a decimal mark or a thousands separator. "
                "Say which with --decimal . or --decimal ,",
            )
            mark = "."
            if not self.trusts_point and pc.match_substring(text, ".").true_count:
                self.warnings = (
                    "Weights such as 1.234 were read with '.' as the decimal mark. "
                    "If it separates thousands, pass --decimal , (a comma).",
                )
        refuse(
            pc.invert(fits[mark]),
            f"is not a number with '{mark}' as the decimal mark. Correct it, or set --decimal.",
        )
        text = pc.replace_substring_regex(text, rf"{_GAP}|\{_OTHER_MARK[mark]}|^\+", "")
        return pc.replace_substring(text, ",", ".").cast(pa.float64()).take(encoded.indices)


def _is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_primitive(kind) or pa.types.is_null(kind)


def _first_shown(fits: dict[str, pa.Array]) -> str | None:
    """The decimal mark of the first value that can only be read one way."""
    row = first_true(pc.xor(fits["."], fits[","]))
    return None if row is None else "." if fits["."][row].as_py() else ","


def _undecorated(text: pa.Array) -> pa.Array:
    """Without currency signs, with accountants' negatives as plain ones, and null if missing."""
    text = pc.replace_substring(pc.utf8_trim_whitespace(text), "\u2212", "-")
    text = pc.replace_substring_regex(text, r"^\((.+)\)$|^(.*[0-9])-$", r"-\1\2")
    text = pc.replace_substring_regex(text, rf"^([+-]?){_CURRENCY}{_GAP}*", r"\1")
    text = pc.replace_substring_regex(text, rf"{_GAP}*{_CURRENCY}$", "")
    missing = pc.is_in(pc.utf8_lower(text), pa.array(_MISSING))
    return pc.if_else(missing, pa.scalar(None, pa.string()), text)
