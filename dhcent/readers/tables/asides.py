"""Lines among the data that are not data: headers again, titles, comments, rules and totals."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.readers.options import OFF
from dhcent.readers.tables.ids import is_digit, outline, text_bytes
from dhcent.readers.tables.names import is_header, simplified
from dhcent.readers.tables.table import as_flags
from dhcent.text.plain import quoted

COMMENT = re.compile(r"(?!#\s*\d+$)(#+|%+|//+)(\s.*)?", re.DOTALL)
RULE = re.compile(r"[-=+:| ]*--[-=+:| ]*")

_TOTAL = r"(grand|sub|overall)?[ -]?(totals?|totale|totaal|gesamt(summe)?|summe)"
_COUNT = r"(rows?|records?|lines?|baskets?|orders?|transactions?|items?)"
_SUMMARY = re.compile(
    rf"(?i)\W*({_TOTAL}\b.*|(sum|count|trailer|eof|end)\W*|end of \w+.*|page \d+( of \d+)?\W*"
    rf"|[\d,]+ {_COUNT}\b.*|{_COUNT}( \w+)?\s*[:=].*|(generated|exported|printed)\b.*)"
)
# Among names, only these are taken for a summary: a product may be called Total.
_SURE_SUMMARY = re.compile(
    rf"(?i)\W*({_TOTAL}[^:]*:\s*[\d,.]+\D*|\(?[\d,]+ {_COUNT}( affected| selected)?\W*"
    rf"|{_COUNT}( \w+)?\s*:\s*[\d,]+|end of (report|file|data|export)\W*)"
)
_SUSPECT = (
    r"(?i)^\W*$|^[#%/]|total|totaal|summe|gesamt|^\W*(sum|count|trailer|eof|end|page|generated"
    rf"|exported|printed)\b|\b{_COUNT}\b|basket|order|transact|invoice|receipt|item|product|sku"
)


@dataclass(frozen=True, kw_only=True)
class Asides:
    """How to tell such lines in one file."""

    header: Sequence[str] = ()
    titles: frozenset[str] = frozenset()  # the first cells of the lines above the header
    prefixes: tuple[str, ...] = ()  # that the user gave, or OFF
    is_log: bool = True

    @property
    def guesses(self) -> bool:
        return OFF not in self.prefixes

    @cached_property
    def _names(self) -> list[str]:
        return [simplified(name) for name in self.header]

    def declared(self, first_cells: pa.Array) -> np.ndarray:
        """The rows that start as the user said that comments do."""
        found = np.zeros(len(first_cells), bool)
        for prefix in set(self.prefixes) - {OFF}:
            found |= as_flags(pc.starts_with(first_cells, prefix))
        return found

    def suspects(self, keys: pa.Array) -> np.ndarray:
        """From one cell of each row, its basket id if it has one: the few that need a verdict."""
        first, last, _ = outline(keys)
        wordy = ~is_digit(first) & ~is_digit(last)
        if b" " in text_bytes(keys):
            wordy |= as_flags(pc.match_substring(keys, " "))
        wordy |= first == ord("#")
        if numbered := [n.lower() for n in self.header if n[:1].isdigit() or n[-1:].isdigit()]:
            wordy |= as_flags(pc.is_in(pc.ascii_lower(keys), pa.array(numbered)))
        if not len(rows := np.flatnonzero(wordy)):
            return rows
        encoded = keys.take(rows).dictionary_encode()
        known = pa.array([*self._names, *self.titles, ""])
        plain = pc.replace_substring_regex(pc.utf8_lower(encoded.dictionary), r"[^\pL\pN]", "")
        odd = pc.or_(pc.is_in(plain, known), pc.is_in(_without_digits(plain), known))
        if self.guesses:
            worded = pc.match_substring_regex(encoded.dictionary, _SUSPECT)
            is_numbered = pc.match_substring_regex(encoded.dictionary, r"^\S*\s?\d+$")
            odd = pc.or_(odd, pc.and_not(worded, is_numbered))
        return rows[as_flags(odd.take(encoded.indices))]

    def verdict(
        self, row: Sequence[str], used: Sequence[int], place: str, *, numbered: bool
    ) -> tuple[bool, dict[str, str]]:
        """Whether to leave the row out, and what to say.

        ``used`` are the positions that are read, the basket's first, and ``numbered`` is whether
        that column holds numbers, so that no word in it can be data.
        """
        filled = [cell for cell in row if cell]
        names = [simplified(cell) for cell in row[: len(self.header)]]
        if not filled or (self.header and names == self._names):
            return True, {}
        if not self.guesses:
            return False, {}
        key = row[used[0]] if used[0] < len(row) else ""
        is_ragged = self.is_log and not all(at < len(row) and row[at] for at in used[:2])
        is_no_data = numbered or is_ragged
        if RULE.fullmatch("".join(row)) and (len(filled) > 1 or len(filled[0]) > 2):
            return True, {}
        if self.is_log and self._is_header_again(row, used, place, numbered):
            return True, _left_out("header", "another header", row, place)
        if is_no_data and title_key(filled[0]) in self.titles:
            return True, {}
        hashed = row[0][:1] == "#" and self.is_log and len(row) < len(self.header)
        if hashed or (COMMENT.fullmatch(row[0]) and (is_no_data or not self.is_log or not used[0])):
            return True, _left_out("comment", "a comment", row, place)
        words = (key or filled[0]) if self.is_log else " ".join(filled)
        if (_SUMMARY if is_no_data else _SURE_SUMMARY).fullmatch(words):
            return True, _left_out("summary", "a summary", row, place)
        if self.is_log and re.fullmatch(rf"(?i){_TOTAL}\W*", key):
            return False, last_line_doubt(row, place)
        return False, {}

    def _is_header_again(
        self, row: Sequence[str], used: Sequence[int], place: str, numbered: bool
    ) -> bool:
        names = [simplified(cell) for cell in row]
        shared = set(names) & set(self._names) - {""}
        if len(shared) < 2 and not (numbered and is_header(row, edge=None, node=None)):
            return False
        for position in (at for at in used if at < len(self.header)):
            name, here = self._names[position], names[position : position + 1]
            pair = [row[at] for at in used[:2] if at < len(row)]
            is_renamed = name not in names and is_header(pair, edge=None, node=None)
            if here != [name] and not (is_renamed and position in used[:2] and _in_order(pair)):
                raise InputError(
                    f"{place}: {quoted(', '.join(row))} is another header, with other columns "
                    f"than {quoted(', '.join(self.header))}. Split the file before this line and "
                    "give both parts; if the line is data, pass --comment none."
                )
        return True


def _in_order(pair: Sequence[str]) -> bool:
    return is_header([pair[0], "item"], edge=None, node=None)


def title_key(cell: str) -> str:
    """The same for the titles of two exports, whose dates and page numbers differ."""
    return re.sub(r"\d", "", simplified(cell))


def _without_digits(text: pa.Array) -> pa.Array:
    plain = pc.replace_substring_regex(text, r"\d", "")
    return pc.if_else(pc.equal(plain, ""), text, plain)


def last_line_doubt(row: Sequence[str], place: str) -> dict[str, str]:
    """For a line that may be a total, but has both a basket and an item."""
    first = next((cell for cell in row if cell), "")
    if not re.fullmatch(rf"(?i){_TOTAL}\W*", first):
        return {}
    return {
        "total": f"{place}: {quoted(', '.join(row))} was read as data. If it is a summary, pass "
        f"--comment {quoted(first)}; if it is data, confirm with --comment none."
    }


def _left_out(kind: str, noun: str, row: Sequence[str], place: str) -> dict[str, str]:
    start = re.match(r"[#%/]+|\S*", row[0])
    confirm = f"Confirm with --comment {quoted(start[0])}; if" if start and start[0] else "If"
    return {
        kind: f"{place}: {quoted(', '.join(filter(None, row)))} was taken as {noun}, and like any "
        f"others was not read. {confirm} such lines are data, pass --comment none."
    }
