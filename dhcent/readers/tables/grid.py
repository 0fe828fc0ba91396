"""What the first rows of a text file or a sheet say about it: a log, or one basket a row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from dhcent.readers.options import ReadOptions
from dhcent.readers.tables.columns import is_header, simplified, unknown_columns, usual_columns

SAMPLE_ROWS = 200
TITLE_ROWS = 50

_NUMBER = re.compile(r"[+-]?[$€£]?\d[\d.,:/ -]*|true|false", re.IGNORECASE)
_RULE = re.compile(r"[-=+:| ]*--[-=+:| ]*")
_NUMBERED_ITEM = re.compile(r"(item|product|sku|node|v|column|col)\d+")


@dataclass(frozen=True)
class FirstRows:
    """The first rows that hold anything, with their line numbers."""

    rows: Sequence[Sequence[str]]
    lines: Sequence[int]

    @classmethod
    def of(cls, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> FirstRows:
        filled = [at for at, row in enumerate(rows) if any(row)][:SAMPLE_ROWS]
        return cls([rows[at] for at in filled], [int(lines[at]) for at in filled])

    def below(self, row: int) -> FirstRows:
        return FirstRows(self.rows[row + 1 :], self.lines[row + 1 :])


@dataclass(frozen=True)
class Layout:
    """Where the data starts. Without ``names``, each row is a basket."""

    from_line: int
    names: Sequence[str] | None = None
    header: Sequence[str] = ()
    warnings: tuple[str, ...] = ()


def width(row: Sequence[str]) -> int:
    """The number of cells up to the last one with text."""
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def columns_are_numbered(options: ReadOptions) -> bool:
    """Whether the columns are given as 1, 2, ... for a log without a header."""
    chosen = (options.edge_column, options.node_column)
    return all(re.fullmatch(r"[1-9]\d{0,2}", str(name)) for name in chosen)


def find_header(grid: FirstRows, options: ReadOptions, extra: Sequence[str]) -> int | None:
    """The first row that names both columns, of which the ``extra`` names may supply one."""
    edge, node = options.edge_column, options.node_column
    for at, row in enumerate(grid.rows[:TITLE_ROWS]):
        if is_header([*row[:1000], *extra], edge=edge, node=node):
            return at
    return None


def log_layout(grid: FirstRows, at: int, options: ReadOptions, place: str) -> Layout:
    """A log whose header is row ``at``."""
    header = grid.rows[at]
    ruled = len(grid.rows) > at + 1 and _RULE.fullmatch("".join(grid.rows[at + 1]))
    warnings = []
    if sum(width(row) >= max(2, width(header)) for row in grid.rows[:at]) > 1:
        warnings.append(
            f"{place}: line {grid.lines[at]} was taken as the header, and the lines above it "
            "were not read. If each line is a basket, pass --format baskets."
        )
    return Layout(grid.lines[at + bool(ruled)] + 1, header, header, tuple(warnings))


def positional_layout(grid: FirstRows, place: str) -> Layout:
    """A log whose columns are called 1, 2, ..."""
    at = likely_header(grid)
    names = [str(n + 1) for n in range(max(map(len, grid.rows)))]
    if not _looks_like_header(grid, at):
        return Layout(1, names)
    warning = f"{place}: line {grid.lines[at]} looks like a header and was not read as data."
    return Layout(grid.lines[at] + 1, names, grid.rows[at], (warning,))


def likely_header(grid: FirstRows) -> int:
    """The first row that is as wide as the rows usually are."""
    widths = [width(row) for row in grid.rows]
    usual = max(set(widths), key=lambda count: (widths.count(count), count))
    return next(at for at, count in enumerate(widths) if count >= usual)


def _looks_like_header(grid: FirstRows, at: int) -> bool:
    header, body = grid.rows[at], grid.rows[at + 1 :]
    if any(map(is_number, header)) or any(width(row) > len(header) for row in body):
        return False
    named = usual_columns(header, "edge") or usual_columns(header, "node")
    if named and not any(name in row for row in body for name in named):
        return True
    for position, name in enumerate(header[:100]):
        below = [row[position] for row in body if position < len(row) and row[position]]
        if name and 2 * len(below) > len(body) > 1 and all(map(is_number, below)):
            return True
    return False


def _starts_with_title(grid: FirstRows) -> bool:
    """Whether the first row is words above numbers, or is set apart by the only empty row."""
    first, body = [cell for cell in grid.rows[0] if cell], grid.rows[1:]
    below = {cell for row in body for cell in row if cell}
    if len(body) < 2 or below.intersection(first):
        return False
    if all(map(is_number, below)) and not all(map(is_number, first)):
        return True
    gaps = [after - before > 1 for before, after in pairwise(grid.lines)]
    return any(gaps[:3]) and not any(gaps[3:]) and len(first) == 1


def layout_without_header(grid: FirstRows, options: ReadOptions, place: str) -> Layout:
    """Baskets, unless the options or the rows say that this is a table with unknown columns."""
    named = (options.edge_column, options.node_column, options.weight_column)
    if options.format == "log" or (options.format is None and named != (None, None, None)):
        if columns_are_numbered(options):
            return positional_layout(grid, place)
        # Choosing the columns will fail, with a message that lists these.
        return log_layout(grid, likely_header(grid), options, place)

    warnings, from_line = [], 1
    while grid.rows and (grid.rows[0][0] == "#" or grid.rows[0][0].startswith("# ")):
        from_line, grid = grid.lines[0] + 1, grid.below(0)
    if grid.rows and all(_NUMBERED_ITEM.fullmatch(simplified(cell)) for cell in grid.rows[0]):
        below = (cell for row in grid.rows[1:] for cell in row)
        if len(grid.rows) > 1 and not any(_NUMBERED_ITEM.fullmatch(simplified(c)) for c in below):
            from_line, grid = grid.lines[0] + 1, grid.below(0)
    if from_line > 1:
        warnings.append(f"{place}: the lines before line {from_line} were taken as a heading.")
    if options.format == "baskets" or not grid.rows:
        return Layout(from_line, warnings=tuple(warnings))

    at = likely_header(grid)
    if _looks_like_header(grid, at):
        hint = ", or pass --format baskets if each line is a basket"
        raise unknown_columns([name for name in grid.rows[at] if name], place, hint)
    if _starts_with_title(grid):
        warnings.append(
            f"{place}: line {grid.lines[0]} was read as a basket, but looks like a title. Remove "
            "it or start it with '# ', or confirm with --format baskets."
        )
    widths = [width(row) for row in grid.rows[at:]]
    gaps = sum("" in row[: width(row)] for row in grid.rows)
    regular = widths.count(widths[0]) >= 0.9 * len(widths) > 1 and widths[0] > 1
    if regular or gaps > len(grid.rows) / 10:
        warnings.append(
            "Each line was read as one basket, but the lines line up like the rows of a table. "
            "Confirm with --format baskets, or for a log name --edge-column and --node-column "
            "(by number, such as 1 and 2, if there is no header)."
        )
    return Layout(from_line, warnings=tuple(warnings))
