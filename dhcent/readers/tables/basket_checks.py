"""Doubts about a file that was read as one basket a line. Each check gives a sentence, or None."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import pairwise

from dhcent.readers.tables.grid import (
    FirstRows,
    is_number,
    likely_header,
    width,
)
from dhcent.readers.tables.names import (
    is_header,
)
from dhcent.readers.tables.one_hot import are_flags
from dhcent.text.plain import listed, quoted

_LINES_UP = (
    "Each line was read as one basket, but the lines line up like the rows of a table. "
    "Confirm with --format baskets, or for a log name --edge-column and --node-column "
    "(by number, such as 1 and 2, if there is no header)."
)


def basket_doubts(grid: FirstRows, place: str, *, confirmed: bool) -> tuple[str, ...]:
    """The first that holds. ``confirmed`` is whether the user chose this format."""
    found = (check(grid, place) for check in (_CHECKS_WHEN_CONFIRMED if confirmed else _CHECKS))
    return next(((sentence,) for sentence in found if sentence), ())


def _at(grid: FirstRows, place: str) -> str:
    return f"{place}, line {grid.lines[0]}"


def _only_flags(grid: FirstRows, place: str) -> str | None:
    rows = grid.rows[1:]
    if len(rows) < 2 or any(len(row) != len(grid.rows[0]) or len(row) < 3 for row in rows):
        return None
    if not are_flags(cell for row in rows for cell in row[1:]):
        return None
    return (
        f"{place}, line {grid.lines[1]}: {quoted(', '.join(rows[0]))} was read as a basket of "
        "those items. If each column says yes or no to one item, pass --format one-hot."
    )


def _has_header(grid: FirstRows, place: str) -> str | None:
    header = grid.rows[0]
    if header[:2] == ["", "0"] or list(header) == [str(n) for n in range(max(3, len(header)))]:
        is_padded = all(len(row) == len(header) for row in grid.rows)
        advice = "pass --format wide" if is_padded and any("" in r for r in grid.rows[1:]) else None
    else:
        advice = "leave out --format" if is_header(header, edge=None, node=None) else None
    return advice and (
        f"{_at(grid, place)}: {quoted(', '.join(header))} was read as a basket. If it is a header, "
        f"{advice}; if not, confirm with --node-column '1:'."
    )


def _starts_with_ids(grid: FirstRows, place: str) -> str | None:
    rows = [row for row in grid.from_line(1) if width(row) > 1]
    firsts, others = [row[0] for row in rows], [cell for row in rows for cell in row[1:] if cell]
    if len(rows) < max(3, 0.9 * len(grid.rows) - 2) or len(set(firsts)) < len(rows):
        return None
    numbers = [int(found[1]) for c in firsts if (found := re.search(r"(\d{1,18})\D*$", c))]
    steps = [after - before for before, after in pairwise(numbers)]
    are_apart = not set(firsts) & set(others)
    has_words = sum(not re.search(r"\d", cell) for cell in others) > len(others) / 2
    are_coded = len(numbers) >= 0.9 * len(rows)
    is_ragged = len({width(row) for row in rows}) > 1
    # In a chain or a grid the first members count up too, but each line also holds a neighbour.
    is_chain = sum(row[0] in before for before, row in pairwise(rows)) > len(rows) / 2
    counts_up = len(rows) >= 6 and is_ragged and set(steps) == {1} and not is_chain
    recurs = len(rows) >= 8 and is_ragged and len(set(others)) < 0.7 * len(others)
    if not are_coded or not (counts_up or (are_apart and (has_words or recurs))):
        return None
    return (
        f"{_at(grid, place)}: the first cells, {listed(firsts, 3)}, were read as items, but each "
        "stands once. If they are the baskets' ids, pass --format baskets --edge-column 1; if "
        "they are items, confirm with --format baskets --node-column '1:'."
    )


def _starts_with_counts(grid: FirstRows, place: str) -> str | None:
    rows = grid.from_line(1)
    if len({row[0] for row in rows}) < 3 or any(row[0] != str(width(row) - 1) for row in rows[1:]):
        return None
    return (
        f"{_at(grid, place)}: each line starts with the number of cells after it, which was read "
        "as an item. To leave it out, pass --format baskets --node-column '2:'."
    )


def _starts_with_title(grid: FirstRows, place: str) -> str | None:
    """Whether the first row is words above numbers, or is set apart by the only empty row."""
    first, body = [cell for cell in grid.rows[0] if cell], grid.rows[1:]
    below = {cell for row in body for cell in row if cell}
    if len(body) < 2 or below.intersection(first):
        return None
    gaps = [after - before > 1 for before, after in pairwise(grid.lines)]
    is_apart = any(gaps[:3]) and not any(gaps[3:]) and len(first) == 1
    if not is_apart and not (all(map(is_number, below)) and not all(map(is_number, first))):
        return None
    return (
        f"{place}: line {grid.lines[0]} was read as a basket, but looks like a title. Remove "
        "it or start it with '# ', or confirm with --format baskets."
    )


def _lines_up(grid: FirstRows, place: str) -> str | None:
    widths = [width(row) for row in grid.rows[likely_header(grid) :]]
    gaps = sum("" in row[: width(row)] for row in grid.rows)
    regular = widths.count(widths[0]) >= 0.9 * len(widths) > 1 and widths[0] > 1
    return _LINES_UP if regular or gaps > len(grid.rows) / 10 else None


_Check = Callable[[FirstRows, str], str | None]
_CHECKS_WHEN_CONFIRMED: tuple[_Check, ...] = (
    _only_flags,
    _has_header,
    _starts_with_ids,
    _starts_with_counts,
)
_CHECKS = (*_CHECKS_WHEN_CONFIRMED, _starts_with_title, _lines_up)
