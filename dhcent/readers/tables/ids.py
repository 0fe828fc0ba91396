"""Cleaning a batch's ids as --missing and --fold-ids ask, and warning of those that look wrong.

The checks run on every batch, so each first rules out most rows by their first and last bytes.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.arrays.arrow import (
    as_flags,
    decoded,
    first_true,
    is_digit,
    is_text_type,
    is_visible_ascii,
    least_byte,
    outline,
    text_bytes,
)
from dhcent.arrays.conversion import exact_ids
from dhcent.messages.diagnostics import Diagnostic, Phrase
from dhcent.messages.plain import quoted
from dhcent.options.declared import OFF, ReadOptions
from dhcent.readers.contract import Example, FirstWarnings, Place, by_code
from dhcent.readers.tables.names import simplified
from dhcent.readers.text.lines import contains

# An empty --missing says that no spelling marks a missing value, which ends the warnings of one.
NONE_MISSING = Phrase("{--missing:{empty!q}}", empty="")
NAME_AS_MISSING = Phrase("name it with {--missing}")  # the way round a cell that cannot be read

_INVISIBLE = r"[\x{ad}\x{200b}\x{200e}\x{200f}\x{2060}\x{feff}]"


def without_missing(values: pa.Array, spellings: Sequence[str]) -> pa.Array:
    """Put null in place of each of these spellings."""
    values = decoded(values)
    if not any(spellings) or pa.types.is_nested(values.type):
        return values
    if is_text_type(values.type):
        values = values.cast(pa.string())
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):  # no text spells such a value
        text = pc.utf8_trim_whitespace(values.cast(pa.string()))
        if pa.types.is_floating(values.type):  # Arrow spells -999.0 as -999
            spellings = [each.removesuffix(".0") for each in spellings]
        return pc.if_else(pc.is_in(text, pa.array(spellings)), None, values)
    return values


def clean_ids(values: pa.Array, options: ReadOptions, *, untyped: bool, place: Place) -> pa.Array:
    """Convert ids to int64 or string, folded as the user asked, with null where there is none."""
    ids = exact_ids(without_missing(values, options.missing), untyped=untyped, place=place)
    if ids.type != pa.string() or not {"space", "unicode", "case", "zeros"} & set(options.fold_ids):
        return ids
    return exact_ids(folded(ids, options.fold_ids), untyped=untyped, place=place)


def folded(text: pa.Array, folds: Collection[str]) -> pa.Array:
    """Remove the differences that these values of --fold-ids name."""
    if "unicode" in folds and pc.string_is_ascii(text).false_count:
        # Arrow's own NFKC leaves characters decomposed, in its releases up to 25 at least.
        encoded = text.dictionary_encode()
        composed = [unicodedata.normalize("NFKC", each) for each in encoded.dictionary.to_pylist()]
        text = pa.array(composed, text.type).take(encoded.indices)
    if "space" in folds:
        text = _evenly_spaced(text)
    if "zeros" in folds:
        text = pc.replace_substring_regex(text, r"^0*([0-9]+)(\.0+)?$", r"\1")
    return pc.utf8_lower(text) if "case" in folds else text


def likeness(text: pa.Array) -> pa.Array:
    """Return keys that are equal for texts that differ only in spacing, Unicode form or case."""
    if pc.string_is_ascii(text).false_count:
        return pc.utf8_lower(_evenly_spaced(pc.utf8_normalize(text, "NFKD")))
    has_gaps = pc.match_substring_regex(text, r"^ | $|  |[\t-\r]").true_count
    return pc.ascii_lower(_evenly_spaced(text) if has_gaps else text)


def _evenly_spaced(text: pa.Array) -> pa.Array:
    visible = pc.replace_substring_regex(text, _INVISIBLE, "")
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(visible, r"[\s\pZ]+", " "))


NUMBERED_ID = r"^[A-Za-z#_ -]{0,12}[0-9][0-9./_-]*$"  # 17, C536379, #1001, order-2024-17

_NULL_WORDS = [
    *("null", "(null)", "<null>", "[null]", "\\n", "#n/a", "n/a", "n.a.", "nan", "nat", "<na>"),
    *("none", "(none)", "nil", "(blank)", "undefined", "#ref!", "#value!", "#name?", "na"),
    *("#div/0!", "#num!", "#null!", "#nv", "<nil>", "(empty)", "(leer)", "(not set)", "__null__"),
]
_NULL_MARKS = ["-", "--", "?", "."]
_NAMES = ("Nan", "Nat", "Nil")  # people's names: no program spells a null with these capitals
_DATED = re.compile(
    r"(\d{4}-\d\d-\d\d|\d\d?[/.]\d\d?[/.]\d{4})(?:([T ][\d:]+)(?:\.\d+)?(Z|[+-][\d:]+)?)?"
)
_NIL_UUID = "00000000-0000-0000-0000-000000000000"
_NULL_WORD = "null-word"
_SAMPLE = 4096  # values of a batch, which show what its ids are like


@dataclass(frozen=True)
class IdColumn:
    """A batch has this column of ids. What several checks ask of it is computed once."""

    values: pa.Array
    noun: str  # "basket", "item" or "group"
    column: str
    options: ReadOptions
    place: Place
    is_padded: bool = False  # whether the form itself has empty cells, which R writes as NA
    is_key_part: bool = False  # whether other columns share in the basket's id

    @cached_property
    def outline(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return outline(self.values)

    @cached_property
    def data(self) -> bytes:
        return text_bytes(self.values)

    @cached_property
    def least_byte(self) -> int:
        return least_byte(self.values)

    def may_contain(self, text: bytes) -> bool:
        """Search the ids end to end. That takes a copy, which the least byte often spares."""
        return self.least_byte <= min(text) and contains(self.data, text)

    @cached_property
    def are_codes(self) -> bool:
        """This is true if all are like A-17, unspaced and ending in a digit, so none is a word."""
        _, last, lengths = self.outline
        return self.least_byte > ord(" ") and bool((is_digit(last) | (lengths == 0)).all())

    @cached_property
    def sample(self) -> pa.Array:
        return pc.unique(self.values[:: len(self.values) // _SAMPLE + 1].drop_null())

    @cached_property
    def are_numbered(self) -> bool:
        numbered = pc.match_substring_regex(self.sample, NUMBERED_ID).true_count
        return bool(numbered >= max(3, 0.7 * len(self.sample)))

    @cached_property
    def token_length(self) -> int:
        """This is the length that nearly all have if they are hashes or UUIDs, and otherwise 0."""
        tokens = self.sample.filter(pc.match_substring_regex(self.sample, r"^[!-~]*[0-9][!-~]*$"))
        counts = np.bincount(np.minimum(pc.binary_length(tokens).to_numpy(), 200), minlength=1)
        is_usual = counts.max() >= max(5, 0.9 * len(self.sample)) and counts.argmax() >= 8
        return int(counts.argmax()) if is_usual else 0

    @cached_property
    def null_words(self) -> list[str]:
        """These are the ids that are spelled as some program or person writes a missing value."""
        if self.values.type != pa.string() or "" in self.options.missing or self.are_codes:
            return []
        first, last, lengths = self.outline
        words = [*_NULL_WORDS, *_NULL_MARKS, *["unknown", "missing"] * (self.noun == "basket")]
        starts = np.zeros(256, bool)
        starts[[ord(mark) for word in words for mark in (word[0], word[0].upper())]] = True
        rows = np.flatnonzero((lengths <= 9) & ~is_digit(last) & ~is_digit(first))
        short = pc.unique(self.values.take(rows[starts.take(first.take(rows))]))
        found = short.filter(pc.is_in(pc.ascii_lower(short), pa.array(words))).to_pylist()
        return [word for word in found if word not in _NAMES]

    def place_of(self, value: object) -> str:
        return self.place(pc.index(self.values, value).as_py())


def spelled_nulls(baskets: IdColumn) -> list[str]:
    """Return the likes of NULL and NA, which are no ids if the others are numbers or hashes."""
    words = [word for word in baskets.null_words if word.lower() in _NULL_WORDS]
    return words if words and (baskets.are_numbered or baskets.token_length) else []


def id_warnings(ids: IdColumn) -> FirstWarnings:
    """Run every check on a batch's ids."""
    if len(ids.values) == ids.values.null_count:
        return {}
    found = by_code(*_filler_in_a_key(ids))
    if ids.values.type == pa.string():
        for word in _may_be_missing(ids):
            code = _NULL_WORD if word in ids.null_words else "odd-id"
            found |= null_word_doubt(ids.place_of(word), word, ids.noun, code)
        found |= by_code(*_rounded(ids), *_similar_baskets(ids))
    return found


def day_spelling(ids: pa.Array, column: str, place: Place) -> dict[tuple[str, str], Example]:
    """If the ids are dates, note how the first is written, for comparison with other files."""
    text = ids[0].as_py()
    if not isinstance(text, str) or not (found := _DATED.fullmatch(text)):
        return {}
    day, clock, zone = (re.sub(r"\d+", "0", part or "") for part in found.groups())
    is_utc = found[3] in ("Z", "+00:00")
    return {(simplified(column), day + clock + zone + "Z" * is_utc): Example(place(0), text)}


def _may_be_missing(ids: IdColumn) -> Iterator[str]:
    """Yield the ids that may stand for a missing value, but could also be what they seem."""
    first, last, lengths = ids.outline
    for word in ids.null_words:
        is_id = False
        if word in _NULL_MARKS:  # among operators or tokens, a dash is an id
            short = pc.unique(ids.values.filter(lengths <= 3))
            is_id = pc.match_substring_regex(short, "^[[:punct:]]+$").true_count > 1
        elif word.lower() == "na" and not (ids.is_padded or ids.are_numbered):
            # NA may be an item's name, and is Namibia among other codes of two letters.
            is_id = ids.noun != "basket" or (np.median(lengths) == 2 and len(ids.sample) > 1)
        if not is_id:
            yield word
    if "" in ids.options.missing:
        return
    if lengths.sum() >= 30 * len(ids.values) and pc.index(ids.values, _NIL_UUID).as_py() >= 0:
        yield _NIL_UUID
    if ids.noun != "basket" or ids.is_key_part or ids.are_codes:
        return
    # A word among basket numbers is a summary, a comment or a missing value.
    is_odd = (~is_digit(last) & ~is_digit(first) & (lengths > 0)).any() or ids.may_contain(b" ")
    if is_odd and (ids.are_numbered or ids.token_length):
        wordy = as_flags(pc.match_substring_regex(ids.values, r"^[^0-9]+$|^[^0-9]*[:=] |\pL \pL"))
        words = ids.values.filter(
            wordy if ids.are_numbered else wordy & (lengths != ids.token_length)
        )
        yield from words.filter(pc.invert(pc.match_substring_regex(words, NUMBERED_ID)))[
            :1
        ].tolist()


def null_word_doubt(place: str, word: str, noun: str, code: str = _NULL_WORD) -> FirstWarnings:
    """Say that a word such as NULL could be an id or a missing value, and how to settle that."""
    doubt = Diagnostic(
        code,
        "{place}: {id!q} is read as the id of one {noun}. If it marks a missing value, pass "
        "{--missing:{id!q}}; if it is an id, confirm with {none}.",
        place=place,
        id=word,
        noun=noun,
        none=NONE_MISSING,
    )
    return {f"{code} {word * (code == _NULL_WORD)}": doubt}


def _filler_in_a_key(ids: IdColumn) -> Iterator[Diagnostic]:
    """Find a placeholder such as customer 0 in one column of a composite basket id.

    Joined to each day, it makes many baskets too large, so that no single one stands out later.
    """
    if not ids.is_key_part or "" in ids.options.missing:
        return
    counted = pc.value_counts(ids.values[: 4 * _SAMPLE].drop_null())
    if len(counts := counted.field(1).to_numpy()) < 10:
        return
    top = counted.field(0)[counts.argmax()].as_py()
    is_word = isinstance(top, str) and not any(map(str.isdigit, top)) and ids.are_numbered
    if (is_word or top in (0, -1, "0", "-1")) and counts.max() >= 5 * np.partition(counts, -2)[-2]:
        yield filler_doubt(ids.place_of(top), ids.column, top)


def filler_doubt(place: str, column: str, value: object) -> Diagnostic:
    """Say that a basket id is so common that it may be a placeholder, and how to settle that."""
    return Diagnostic(
        "filler-id",
        "{place}: in {column!q}, {id!q} has far more rows than any other id. If it stands for a "
        "missing value, pass {--where:{filter!q}}; if it is an id, confirm with {none}.",
        place=place,
        column=column,
        id=value,
        filter=f"{column} != {value}",
        none=NONE_MISSING,
    )


def _rounded(ids: IdColumn) -> Iterator[Diagnostic]:
    if not ids.may_contain(b"E+"):
        return
    rounded = pc.match_substring_regex(ids.values, r"^[0-9]([.,][0-9]+)?E\+[0-9]{2}$")
    if (row := first_true(rounded)) is not None:
        yield Diagnostic(
            "rounded-id",
            "{place}: a spreadsheet may have rounded the id {id!q}, which merges different ids. "
            "Export that column as text.",
            place=ids.place(row),
            id=ids.values[row].as_py(),
        )


def _similar_baskets(ids: IdColumn) -> Iterator[Diagnostic]:
    """Compare the basket ids within a batch, since unlike the items they are never gathered."""
    if ids.noun != "basket" or OFF in ids.options.fold_ids:
        return
    is_odd = ids.least_byte < 0 or (ids.least_byte <= ord(" ") and _has_padding(ids))
    distinct = pc.unique(ids.values if is_odd else ids.values[:_SAMPLE]).drop_null()
    yield from similar_ids(distinct, "basket", ids.place_of)


def _has_padding(ids: IdColumn) -> bool:
    first, last, lengths = ids.outline
    return bool((((first <= 32) | (last <= 32)) & (lengths > 0)).any())


def _has_both_cases(data: bytes) -> bool:
    """Say whether some letter occurs as a capital and in lower case."""
    return any(letter in data and letter + 32 in data for letter in range(ord("A"), ord("Z") + 1))


def similar_ids(
    distinct: pa.Array, noun: str, place_of: Callable[[str], str]
) -> Iterator[Diagnostic]:
    """Warn of one pair of these ids for each kind of slight difference that some pair has."""
    if not len(distinct) or (
        is_visible_ascii(distinct) and not _has_both_cases(text_bytes(distinct))
    ):
        return
    alike = likeness(distinct)
    if alike.equals(distinct):
        return
    codes = alike.dictionary_encode().indices.to_numpy()
    similar = distinct.filter(np.bincount(codes)[codes] > 1)
    kinds = {"space": "white space", "unicode": "Unicode form, as of an accent", "case": "case"}
    for fold, difference in kinds.items():
        plain = folded(similar, [fold])
        encoded = plain.dictionary_encode()
        codes = encoded.indices.to_numpy()
        if count := len(similar) - len(encoded.dictionary):
            code = codes[(np.bincount(codes)[codes] > 1).argmax()]
            one, other = similar.filter(codes == code)[:2].to_pylist()
            # Two Unicode forms look the same unless their characters are spelled out.
            spell = ascii if fold == "unicode" else quoted
            yield Diagnostic(
                "similar-items" if noun == "item" else "similar-baskets",
                "{place}: the {noun}s {second} and {first} differ only in {difference}{more}, and "
                "were kept apart. To merge them, pass {--fold-ids:{fold}}; if they are two, "
                "confirm with {--fold-ids:none}.",
                place=place_of(other),
                noun=noun,
                first=spell(one[:80]),
                second=spell(other[:80]),
                difference=difference,
                more=Phrase(", as do {count:,} more", count=count - 1) if count > 1 else "",
                fold=fold,
            )
        similar = encoded.dictionary
