"""Printing. Everything passes through ``printable``, because it may hold users' text."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence

from dhcent.storage.urls import redact
from dhcent.text import display_width, printable


def tell(kind: str, message: str) -> None:
    print(f"{kind}: {printable(redact(message))}", file=sys.stderr, flush=True)


def print_table(rows: Iterable[Sequence[object]], align: str) -> None:
    """``align`` has a < or a > for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(display_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = []
        for cell, width, side in zip(row, widths, align, strict=True):
            gap = " " * (width - display_width(cell))
            padded.append(cell + gap if side == "<" else gap + cell)
        print("  ".join(padded).rstrip())
