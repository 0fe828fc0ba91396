"""Delimited text cut into cells, a block at a time and without a loop over rows.

Arrow's CSV reader needs rows of one length and does not say which line a row came from. Basket
files are ragged, so are many exports, and messages and basket ids need line numbers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.readers.text.lines import Lines, TextSpan, count_lines
from dhcent.readers.text.quoting import PLAIN_CSV, Quoting

CELL_LIMIT = 5_000_000
QUOTED_LIMIT = 16 << 20

_QUOTE, _NEWLINE = b'"\n'


def _blanks(delimiter: str) -> bytes:
    """What may pad a cell."""
    return b" \t".replace(delimiter.encode(), b"")


def quote_states(data: np.ndarray, delimiter: str, inside: bool) -> tuple[np.ndarray, np.ndarray]:
    """The places where quoting may change, and whether the text is quoted before and after each.

    A run of an even number of quotes changes nothing. An odd run at the start of a cell opens or
    closes one. An odd run elsewhere closes a cell or is an inch mark: either way it leaves us
    outside. So the state is the parity of the former kind since the last of the latter.
    """
    quotes = np.flatnonzero(data == _QUOTE)
    follows = np.diff(quotes, prepend=-2) == 1
    if follows.any():
        runs = np.flatnonzero(~follows)
        quotes = quotes[runs[np.diff(runs, append=len(quotes)) & 1 == 1]]
    before = data.take(quotes - 1)  # position -1 is the block's last line feed
    first, last = _blanks(delimiter)[0], _blanks(delimiter)[-1]
    if delimiter != " " and len(padded := np.flatnonzero((before == first) | (before == last))):
        spaces = (data == first) | (data == last)
        run_starts = np.flatnonzero(spaces & ~np.roll(spaces, 1))
        before[padded] = data[run_starts[np.searchsorted(run_starts, quotes[padded]) - 1] - 1]
    toggles = np.concatenate([[inside], (before == ord(delimiter)) | (before == _NEWLINE)])
    counts = np.cumsum(toggles, dtype=np.int32)
    return quotes, ((counts - np.maximum.accumulate(counts * ~toggles)) & 1).astype(bool)


@dataclass(frozen=True)
class Records:
    """Cell ``i`` is ``data[starts[i]:ends[i]]``; a record has ``sizes`` cells from ``firsts``."""

    data: bytes
    starts: np.ndarray
    ends: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray
    lines: np.ndarray
    padded: bool
    warnings: tuple[str, ...] = ()
    spans_lines: bool = False  # whether some record has a line break within quotes
    restore: Callable[[pa.Array], pa.Array] | None = None  # what Quoting hid

    def __len__(self) -> int:
        return len(self.firsts)

    def select(self, rows: np.ndarray | slice) -> Records:
        return replace(
            self, firsts=self.firsts[rows], sizes=self.sizes[rows], lines=self.lines[rows]
        )

    def column(self, position: int) -> pa.Array:
        """One cell of each record: the empty string where the record is too short."""
        if len(self) and position < self.sizes.min():
            cells = self.firsts + position
            return self._text(self.starts.take(cells), self.ends.take(cells))
        cells = self.firsts + np.minimum(position, self.sizes - 1)
        ends = self.ends.take(cells)
        return self._text(np.where(position < self.sizes, self.starts.take(cells), ends), ends)

    def columns(self, positions: Sequence[int]) -> list[pa.Array]:
        """As ``column``, for many at the cost of one."""
        if len(positions) < 8:
            return [self.column(position) for position in positions]
        wanted = np.array(positions)[:, None]
        cells = self.firsts + np.minimum(wanted, self.sizes - 1)
        ends = self.ends.take(cells)
        starts = np.where(wanted < self.sizes, self.starts.take(cells), ends)
        text = self._text(starts.ravel(), ends.ravel())
        return [text.slice(at * len(self), len(self)) for at in range(len(positions))]

    def written(self, row: int) -> bytes:
        """One record as the file has it."""
        first = self.firsts[row]
        return self.data[self.starts[first] : self.ends[first + self.sizes[row] - 1]]

    def cells(self, skip: int = 0) -> tuple[pa.Array, np.ndarray]:
        """All cells after each record's first ``skip``, and the record that each belongs to."""
        sizes = np.maximum(self.sizes - skip, 0)
        owners = np.repeat(np.arange(len(self), dtype=np.int32), sizes)
        cells = (self.firsts + skip - (np.cumsum(sizes) - sizes)).take(owners)
        cells += np.arange(len(cells))
        return self._text(self.starts.take(cells), self.ends.take(cells)), owners

    def filled(self, skip: int = 0) -> np.ndarray:
        """Whether each record has any text after its first ``skip`` cells."""
        text, owners = self.cells(skip)
        return np.bincount(owners, pc.binary_length(text).to_numpy(), len(self)) > 0

    def rows(self) -> list[list[str]]:
        cells, stops = self.cells()[0].to_pylist(), np.cumsum(self.sizes).tolist()
        return [cells[start:stop] for start, stop in zip([0, *stops], stops, strict=False)]

    def _text(self, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
        if not len(starts):
            return pa.array([], pa.string())
        has_quotes = b'"' in self.data
        if has_quotes:
            data = np.frombuffer(self.data, np.uint8)
            bare = (data.take(starts) == _QUOTE) & (data.take(ends - 1) == _QUOTE)
            bare &= ends - starts > 1
            starts, ends = starts + bare, ends - bare
        # The cells are every other value of a string array laid over the block.
        offsets = np.empty(2 * len(starts), np.int32)
        offsets[::2], offsets[1::2] = starts, ends
        buffers = pa.py_buffer(offsets), pa.py_buffer(self.data)
        laid = pa.StringArray.from_buffers(len(offsets) - 1, *buffers)
        text = pc.take(laid, np.arange(0, len(offsets), 2, dtype=np.int32), boundscheck=False)
        if has_quotes and b'"' in text.buffers()[2].to_pybytes():
            text = _unquoted(text, pa.array(bare))
        if self.restore is not None:
            text = self.restore(text)
        if not self.padded:
            return text
        return (pc.ascii_trim_whitespace if self.data.isascii() else pc.utf8_trim_whitespace)(text)


def _unquoted(text: pa.Array, bare: pa.Array) -> pa.Array:
    """Undo doubled quotes, quotes within padding, and the ="007" that keeps zeros in Excel."""
    pattern = r'(?s)^\s*"(.*)"\s*$'
    padded = pc.and_not(pc.match_substring_regex(text, pattern), bare)
    if padded.true_count:
        text = pc.if_else(padded, pc.replace_substring_regex(text, pattern, r"\1"), text)
    text = pc.if_else(pc.or_(bare, padded), pc.replace_substring(text, '""', '"'), text)
    if pc.starts_with(text, '="').true_count:
        text = pc.replace_substring_regex(text, r'^="([^"]*)"$', r"\1")
    return text


def parse(
    block: Lines, delimiter: str, quoting: Quoting = PLAIN_CSV, *, place: str | None = None
) -> tuple[Records, int]:
    """The whole records of a block, and their length in bytes.

    With a ``place``, broken quoting and overlong records are refused. The delimiter " " stands
    for any run of spaces and tabs.
    """
    length, block = len(block.data), replace(block, data=quoting.hidden(block.data, delimiter))
    raw = block.data.replace(b"\t", b" ") if delimiter == " " else block.data
    data = np.frombuffer(raw, np.uint8)
    marks = data == ord(delimiter)
    marks |= data == _NEWLINE
    if place is not None and np.count_nonzero(marks) > CELL_LIMIT + (2 << 20):
        raise InputError(
            f"{place}, line {block.line}: the line has more cells than the limit of "
            f"{CELL_LIMIT:,}. Write a basket this large as a log, with one item a row."
        )
    ends = np.flatnonzero(marks).astype(np.int32)
    del marks
    breaks = None
    if b'"' in raw:
        quotes, states = quote_states(data, delimiter, False)
        inside = np.repeat(states, np.diff(quotes, prepend=0, append=len(data))).take(ends)
        if inside.any():
            hidden, ends = ends[inside], ends[~inside]
            if len(hidden := hidden[data.take(hidden) == _NEWLINE]):
                breaks = np.flatnonzero(data == _NEWLINE)
                if place is not None:
                    _check_closings(block, delimiter, quotes, hidden, place)
    lasts = np.flatnonzero(data.take(ends) == _NEWLINE)
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    sizes = np.diff(lasts, prepend=-1)
    firsts = lasts - sizes + 1
    lines = np.arange(len(lasts)) if breaks is None else np.searchsorted(breaks, starts[firsts])
    used = int(ends[lasts[-1]]) + 1 if len(lasts) else 0
    if delimiter == " " and len(lasts):
        kept = ends > starts
        kept[lasts[-1] + 1 :] = False
        sizes = np.add.reduceat(kept, firsts, dtype=np.int64)
        starts, ends, lines, sizes = starts[kept], ends[kept], lines[sizes > 0], sizes[sizes > 0]
        firsts = np.cumsum(sizes) - sizes
    padded = b'"' in raw or not raw.isascii() or any(blank in raw for blank in _blanks(delimiter))
    hides = quoting != PLAIN_CSV and b"\0" in raw
    restore = partial(quoting.restored, delimiter=delimiter) if hides else None
    layout = raw, starts, ends, firsts, sizes, lines + block.line
    records = Records(*layout, padded, block.warnings, breaks is not None, restore)
    return records, min(used, length)  # hiding plain quotes lengthens a block, which is then whole


def _check_closings(
    block: Lines,
    delimiter: str,
    quotes: np.ndarray,
    hidden: np.ndarray,
    place: str,
) -> None:
    """A quote that swallows line breaks and then closes in mid-cell was never meant to open."""
    data = np.frombuffer(block.data, np.uint8)
    closers = np.unique(np.searchsorted(quotes, hidden))
    closers = closers[closers < len(quotes)]
    after = quotes[closers] + 1
    for suspect in np.flatnonzero(~np.isin(data[after], [ord(delimiter), _NEWLINE])):
        rest = block.data[after[suspect] : after[suspect] + 1024].lstrip(b'"')
        if delimiter != " ":
            rest = rest.lstrip(_blanks(delimiter))
        if rest[:1] not in (delimiter.encode(), b"\n"):
            opening = quotes[closers[suspect] - 1]
            raise _unclosed(place, block.line + block.data.count(b"\n", 0, opening))


def _unclosed(place: str, line: int) -> InputError:
    return InputError(
        f"{place}, line {line}: a quote opens here and is not closed at the end of a cell. "
        "If quote marks are plain text in this file, pass --quote none, and if a backslash "
        "escapes them, --escape '\\\\'. Otherwise close it, or check --delimiter."
    )


def read_records(
    span: TextSpan, delimiter: str, quoting: Quoting = PLAIN_CSV, *, from_line: int = 1
) -> Iterator[Records]:
    """The records that start on ``from_line`` or later, a block at a time."""
    rest = Lines(b"", span.line)
    for block in span.blocks():
        if rest.data:
            block = Lines(rest.data + block.data, rest.line, rest.warnings + block.warnings)
        records, used = parse(block, delimiter, quoting, place=str(span.file))
        if left := block.data[used:]:
            rest = Lines(left, block.line + count_lines(block.data[:used]), block.warnings)
            if len(left) > QUOTED_LIMIT:
                break
        else:
            rest = Lines(b"", 0)
        if block.line < from_line:
            records = records.select(records.lines >= from_line)
        if len(records):
            yield records
    if rest.data:
        raise _unclosed(str(span.file), rest.line)
