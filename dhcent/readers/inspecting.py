"""Each input file is inspected to give a table, and the tables are checked to be of one input."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from dhcent.errors import InputError
from dhcent.messages.diagnostics import Diagnostic
from dhcent.options.declared import ReadOptions
from dhcent.readers.contract import RunTasks, by_code
from dhcent.readers.files.input_file import InputFile
from dhcent.readers.files.listing import left_out_warning, unzipped
from dhcent.readers.formats import research
from dhcent.readers.formats.arrow_files import inspect_arrow
from dhcent.readers.formats.delimited import BasketsPart
from dhcent.readers.formats.detection import identify, inspect_text
from dhcent.readers.formats.parquet import inspect_parquet
from dhcent.readers.formats.sniffing import ASSUMED_SPACE
from dhcent.readers.tables.basket_checks import NO_SIGN
from dhcent.readers.tables.table import Table
from dhcent.storage.transfers import WINDOW_BYTES, ahead_if

_FILES_PER_TASK = 64


class Inspected(NamedTuple):
    """This is a table, and the file or the member of an archive in which it was found."""

    file: InputFile
    table: Table


def inspect_input(
    files: Sequence[InputFile],
    options: ReadOptions,
    run: RunTasks,
    warnings: list[Diagnostic],
    *,
    name: str,
    start_only: bool,
) -> list[Inspected]:
    """Return a table for each file or sheet that has rows, and add to ``warnings``.

    With ``start_only``, as for a preview, no file is read to its end.
    """
    form, encoding = options.format, options.encoding
    if form in (None, "simplices") and (found := research.find_simplices(files, encoding)):
        warnings += found.warnings
        tables = [Inspected(found.members, research.simplices_table(found, encoding))]
    elif form == "simplices":
        raise InputError(
            "incomplete-data-set",
            "{place}: {--format:simplices} needs a folder with NAME-nverts.txt and "
            "NAME-simplices.txt, and there is no such pair here.",
            place=name,
        )
    elif form in (None, "baskets") and (found := research.find_labelled_baskets(files, encoding)):
        warnings += found.warnings
        baskets = _inspect([found.members], replace(options, format="baskets"), start_only)
        tables = [Inspected(file, replace(table, nodes=found.labels)) for file, table in baskets]
    else:
        tables = []
    tables = tables or _inspect_all(files, options, run, warnings, start_only)
    return _agreeing(tables, options) if tables else []


def columns_key(file: InputFile, table: Table) -> tuple[object, ...]:
    """Return a key that is equal for the tables whose columns are chosen together."""
    return table.kind, table.format, table.lists, *table.names, None, *file.partitions


def fullest(tables: Sequence[Inspected]) -> dict[tuple[object, ...], Inspected]:
    """Return, for each `columns_key`, the table whose first rows show the most."""
    best: dict[tuple[object, ...], Inspected] = {}
    for each in sorted(tables, key=lambda each: (not each.table.peek, -len(each.table.first_rows))):
        best.setdefault(columns_key(*each), each)
    return best


def _inspect_all(
    files: Sequence[InputFile],
    options: ReadOptions,
    run: RunTasks,
    warnings: list[Diagnostic],
    start_only: bool,
) -> list[Inspected]:
    if len(files) <= 1:
        return _inspect(files, options, start_only)
    step = min(_FILES_PER_TASK, -(-len(files) // 8))
    tasks = [
        partial(_inspect, files[at : at + step], options, start_only)
        for at in range(0, len(files), step)
    ]
    tables = [table for found in run(tasks) for table in found]
    read = {key for file, _ in tables for key in (file.identity, (file.location.identity, -1))}
    if empty := [file for file in files if file.identity not in read]:
        warnings.append(
            Diagnostic(
                "empty-files",
                "These files are empty: {files!l:5}. Check that no export failed.",
                files=empty,
            )
        )
    return tables


def _inspect(files: Sequence[InputFile], options: ReadOptions, start_only: bool) -> list[Inspected]:
    calls = [
        (partial(_inspect_file, f, options, start_only), min(f.opening_bytes, WINDOW_BYTES // 8))
        for f in files
    ]
    is_remote = len(files) > 1 and files[0].location.is_object_store
    tables = [table for each in ahead_if(is_remote, calls) for table in each]
    # The first rows of thousands of files would fill the driver.
    kept = {id(table) for _, table in fullest(tables).values()}
    return [Inspected(f, t if id(t) in kept else replace(t, first_rows=())) for f, t in tables]


def _inspect_file(file: InputFile, options: ReadOptions, start_only: bool) -> list[Inspected]:
    kind, span = identify(file, options)
    found: Sequence[Table | None]
    left_out: list[str] = []
    warnings: list[Diagnostic] = []
    if kind == "parquet":
        found = [inspect_parquet(file, options)]
    elif kind == "arrow":
        found = [inspect_arrow(file, start_only=start_only)]
    elif kind == "json":
        from dhcent.readers.formats.json_records import inspect_json  # slow to load

        found = [inspect_json(span, options, start_only=start_only)]
    elif kind == "text":
        found = [inspect_text(span, options, start_only=start_only)]
    elif (members := unzipped(file, left_out, warnings, by_name=False)) != [file]:
        warnings += left_out_warning(left_out)
        return [
            Inspected(member, replace(table, warnings=(*table.warnings, *warnings)))
            for member, table in _inspect(members, options, start_only)
        ]
    else:
        from dhcent.readers.formats.xlsx import inspect_workbook  # slow to load

        found = inspect_workbook(file, options)
    return [Inspected(file, table) for table in found if table is not None]


def _agreeing(tables: list[Inspected], options: ReadOptions) -> list[Inspected]:
    """Refuse files that cannot be parts of one input, and share a delimiter among baskets."""
    first_file, first = tables[0]
    for file, table in tables:
        is_table = table.format == "log" and not table.fixed
        fits = {
            "baskets": table.lists or table.kind == "Lists",
            "wide": is_table,
            "one-hot": is_table,
        }
        if options.format not in (None, table.format) and not fits.get(options.format or ""):
            raise InputError(
                "format-mismatch",
                "{place}: this is a {kind} file, which cannot be read with {--format:{format}}. "
                "Leave that option out.",
                place=file,
                kind=table.kind,
                format=options.format,
            )
        suffixes = {
            os.path.splitext(each.name)[1].strip(".0123456789") for each in (file, first_file)
        }
        is_odd = table.format == "baskets" and options.format is None and len(suffixes) > 1
        if table.format != first.format or is_odd:
            raise InputError(
                "mixed-formats",
                "{first} ({first_kind}) and {place} ({kind}) do not look like parts of one input. "
                "Name only the files to read, or say what they all are with {--format}. Each file "
                "of a log needs its own header.",
                first=first_file,
                first_kind=_described(first),
                place=file,
                kind=_described(table),
            )
    if len(tables) > 1 and (whole := [file for file, table in tables if table.is_whole]):
        other = next(file for file, _ in tables if file is not whole[0])
        raise InputError(
            "whole-hypergraph-with-other-input",
            "{place} is a whole hypergraph, and {other} cannot add to it. Give one.",
            place=whole[0],
            other=other,
        )
    return _as_one_input(tables, options) if first.format == "baskets" else tables


def _as_one_input(tables: list[Inspected], options: ReadOptions) -> list[Inspected]:
    """Read a small file of baskets, which may show nothing by itself, as most others are read."""
    earlier, unsure = options.learned.basket_delimiter, (NO_SIGN, ASSUMED_SPACE)
    sure = [table for _, table in tables if all(w.code not in unsure for w in table.warnings)]
    if not (earlier or options.format or 2 * len(sure) >= len(tables)):
        return tables
    marks = {table.details.get("delimiter", earlier) for table in sure} - {None} or {earlier}
    mark, found = marks.pop() if len(marks) == 1 else None, []
    for file, table in tables:
        [part, *_], kept = table.parts, tuple(w for w in table.warnings if w.code not in unsure)
        # Its baskets may all have one item, whose spaces separate nothing.
        is_open = ASSUMED_SPACE in by_code(*table.warnings) or "delimiter" not in table.details
        if mark and is_open and isinstance(part, BasketsPart):
            details = table.details | {"delimiter": mark}
            table = replace(table, parts=[replace(part, delimiter=mark)], details=details)
        found.append(Inspected(file, replace(table, warnings=kept)))
    return found


def _described(table: Table) -> str:
    return f"{table.kind} log" if table.format == "log" and not table.fixed else table.kind
