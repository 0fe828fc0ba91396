"""The delimiter and layout of a text file, from its first lines."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from dhcent.readers.formats.delimited import BasketsPart, DelimitedPart
from dhcent.readers.options import ReadOptions
from dhcent.readers.tables.grid import (
    SAMPLE_ROWS,
    FirstRows,
    Layout,
    columns_are_numbered,
    find_header,
    is_number,
    layout_without_header,
    likely_header,
    log_layout,
    width,
)
from dhcent.readers.tables.table import ITEMS, Part, Table
from dhcent.readers.text.lines import HEAD_BYTES, Lines, TextSpan, text_details
from dhcent.readers.text.tokenizer import parse

_DELIMITERS = "\t;,| "
_SEPARATED = re.compile(f"[{_DELIMITERS}]".encode())
_QUOTED = re.compile(rb'"[^"]*"')
_DECLARED = re.compile(rb'\s*"?sep=([ -~\t])"?[,;\t]*\n', re.IGNORECASE)


@dataclass(frozen=True)
class Sample:
    """The first rows, as cut by each delimiter that is in question."""

    grids: Mapping[str, FirstRows]
    from_line: int  # the line after any "sep=" line
    is_certain: bool

    @classmethod
    def of(cls, first: Lines, delimiter: str | None) -> Sample:
        if declared := _DECLARED.match(first.data):
            delimiter = delimiter or declared[1].decode()
            first = Lines(first.data[declared.end() :], first.line + declared[0].count(b"\n"))
        # The comma stands in where there is one column.
        present = delimiter or [m for m in _DELIMITERS if m == "," or m.encode() in first.data]
        grids = {}
        for mark in present:
            records = parse(first, mark)[0].select(slice(2 * SAMPLE_ROWS))
            grids[mark] = FirstRows.of(records.rows(), records.lines.tolist())
        return cls(grids, first.line, delimiter is not None)

    def share(self, mark: str) -> float:
        """The share of the rows that ``mark`` cuts."""
        rows = self.grids[mark].rows
        return sum(len(row) > 1 for row in rows) / max(1, len(rows))

    def likely_delimiter(self) -> str:
        """The mark that cuts the most rows. Spaces count only where no other does."""
        marks = [mark for mark in self.grids if mark != " " and self.share(mark)]
        if marks and " " in self.grids and max(map(self.share, marks)) < 0.5:
            rows = self.grids[" "].rows
            numeric = sum(len(row) > 1 and all(map(str.isdigit, row)) for row in rows)
            marks = [" "] if numeric > len(rows) / 2 else marks
        if not marks:
            return " " if " " in self.grids and self.share(" ") else next(iter(self.grids))
        return max(marks, key=self.share)


def inspect_delimited(span: TextSpan, first: Lines, options: ReadOptions) -> Table:
    place = str(span.file)
    sample = Sample.of(first, options.delimiter)
    found = (
        None
        if options.format == "baskets" or columns_are_numbered(options)
        else _header(span, sample, options)
    )
    if found is not None:
        delimiter = found[0]
        layout = log_layout(sample.grids[delimiter], found[1], options, place)
    else:
        delimiter = sample.likely_delimiter()
        grid = sample.grids[delimiter]
        layout = layout_without_header(grid, options, place) if grid.rows else Layout(1)
    layout = replace(layout, from_line=max(layout.from_line, sample.from_line))
    details = text_details(span, first)
    if layout.names is not None:
        return delimited_table(span, first, delimiter, layout)

    if not sample.is_certain and not sample.share(delimiter):
        sample = _later_sample(span, layout.from_line) or sample
        delimiter = sample.likely_delimiter()
    if sample.is_certain or sample.share(delimiter):
        details["delimiter"] = delimiter
    else:
        delimiter = ","
    cells = sum(map(len, grid.rows)) / max(1, len(grid.rows))
    span = replace(span, bytes_per_row=max(2.0, span.bytes_per_row / max(1.0, cells)))
    part: Part = BasketsPart(span=span, delimiter=delimiter, from_line=layout.from_line)
    return Table(
        place=place,
        kind="Baskets",
        format="baskets",
        names=[ITEMS],
        lists=frozenset([ITEMS]),
        parts=[part],
        details=details,
        warnings=layout.warnings + _delimiter_doubts(sample, delimiter),
    )


def _later_sample(span: TextSpan, from_line: int) -> Sample | None:
    """Where the first baskets have one item each: the rows from the first that has more."""
    for block in span.blocks():
        if not any(mark.encode() in block.data for mark in _DELIMITERS):
            continue
        lines = block.data.split(b"\n")
        for at in range(max(0, from_line - block.line), len(lines)):
            if _SEPARATED.search(_QUOTED.sub(b"x", lines[at]).strip()):
                text = b"\n".join(lines[at : at + SAMPLE_ROWS])[:HEAD_BYTES].decode(errors="ignore")
                return Sample.of(Lines(text.encode() + b"\n", block.line + at), None)
    return None


def delimited_table(span: TextSpan, first: Lines, delimiter: str, layout: Layout) -> Table:
    names = layout.names or []
    part = DelimitedPart(
        span=span,
        delimiter=delimiter,
        from_line=layout.from_line,
        width=len(names),
        header=layout.header[: width(layout.header)],
    )
    return Table(
        place=str(span.file),
        kind="TSV" if delimiter == "\t" else "CSV",
        names=names,
        parts=[part],
        details={"delimiter": delimiter, **text_details(span, first)},
        warnings=layout.warnings + first.warnings,
    )


def _header(span: TextSpan, sample: Sample, options: ReadOptions) -> tuple[str, int] | None:
    """The delimiter and the row of a header that names both columns."""
    likely = sample.likely_delimiter()
    for mark in sorted(sample.grids, key=lambda mark: mark != likely):
        grid = sample.grids[mark]
        if mark != " " or sample.is_certain:
            at = find_header(grid, options, list(span.file.partitions))
        else:
            # Cut at spaces, a title such as "Items by order" would pass for a header.
            at = find_header(grid, options, []) if mark == likely else None
            if at is not None and width(grid.rows[at]) != width(grid.rows[likely_header(grid)]):
                at = None
        if at is not None:
            return mark, at
    return None


def _delimiter_doubts(sample: Sample, delimiter: str) -> tuple[str, ...]:
    if sample.is_certain:
        return ()
    if delimiter == " ":
        rows = sample.grids[" "].rows
        rows = [row for row in rows if not row[0].startswith("#")] or rows
        if all(is_number(cell) for row in rows for cell in row):
            return ()
        return (
            "Items were taken to be separated by spaces. If they have spaces in their names, "
            "pass --delimiter , and otherwise confirm with --delimiter space.",
        )
    others = [mark for mark in sample.grids if mark not in (delimiter, " ") and sample.share(mark)]
    if not others:
        return ()
    return (
        f"Items were taken to be separated by {delimiter!r}, but the lines also contain "
        f"{others[0]!r}. Say which separates them with --delimiter.",
    )
