"""From the user's paths to a plan: inspect every file, check that they agree, cut pieces."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

import pyarrow as pa

from dhcent.errors import InputError
from dhcent.readers.contract import InputPlan, Piece, RunTasks
from dhcent.readers.files.input_file import InputFile
from dhcent.readers.files.listing import left_out_warning, list_files, unzipped, without
from dhcent.readers.formats import research
from dhcent.readers.formats.delimited import BasketsPart
from dhcent.readers.formats.detection import identify
from dhcent.readers.formats.json_records import inspect_json
from dhcent.readers.formats.parquet import inspect_parquet
from dhcent.readers.formats.sniffing import inspect_delimited
from dhcent.readers.formats.xlsx import inspect_workbook
from dhcent.readers.options import ReadOptions, checked
from dhcent.readers.tables.columns import Roles, assign_roles, simplified
from dhcent.readers.tables.pieces import TablePiece
from dhcent.readers.tables.splitting import split_parts
from dhcent.readers.tables.table import ITEMS, Table
from dhcent.readers.text.lines import head, whole_text
from dhcent.storage.location import Location
from dhcent.text.plain import listed

_FILES_PER_TASK = 64
_WARNING_LIMIT = 10

Inspected = tuple[InputFile, Table]


def plan_input(
    sources: Sequence[Location],
    options: ReadOptions,
    run: RunTasks,
    value_files: Sequence[Location] = (),
    scratch: Location | None = None,
) -> InputPlan:
    """Inspect files, folders, globs and URLs, and cut them into pieces.

    ``value_files`` hold weights or labels, and may lie among the input. ``scratch`` takes
    downloads.
    """
    if not sources:
        raise InputError("There is no input. Name a file, a folder, a glob or a URL.")
    options = checked(options)
    name = str(sources[0]) + (f" and {len(sources) - 1:,} more" if len(sources) > 1 else "")
    files, warnings = list_files(sources, scratch)
    if options.format in (None, "simplices") and research.file_sets(files, simplices=True):
        tables = _simplices(files, options, warnings)
    elif options.format == "simplices":
        raise InputError(
            f"{name}: --format simplices needs a folder with NAME-nverts.txt and "
            "NAME-simplices.txt, and there is no such pair here."
        )
    else:
        tables = _labelled_baskets(files, options, warnings) or _inspect_all(
            without(files, value_files, warnings), options, run, warnings
        )
    if not tables:
        detected = {"format": options.format or "log", "files": len(files), "summary": "No rows"}
        return InputPlan(pieces=[], name=name, detected=detected, warnings=tuple(warnings))
    return _plan(_agreeing(tables, options), name, options, run, warnings)


def _inspect_all(
    files: Sequence[InputFile], options: ReadOptions, run: RunTasks, warnings: list[str]
) -> list[Inspected]:
    if len(files) <= 1:
        return _inspect(files, options)
    step = min(_FILES_PER_TASK, -(-len(files) // 8))
    tasks = [partial(_inspect, files[at : at + step], options) for at in range(0, len(files), step)]
    tables = [table for found in run(tasks) for table in found]
    read = {key for file, _ in tables for key in (file.identity, (file.location.identity, -1))}
    if empty := [str(file) for file in files if file.identity not in read]:
        warnings.append(f"These files are empty: {listed(empty, 5)}. Check that no export failed.")
    return tables


def _inspect(files: Sequence[InputFile], options: ReadOptions) -> list[Inspected]:
    """A table for each file that is not empty."""
    tables: list[Inspected] = []
    for file in files:
        kind, span = identify(file, options)
        table: Table | None = None
        left_out: list[str] = []
        if kind == "parquet":
            table = inspect_parquet(file)
        elif kind == "json":
            table = inspect_json(span, options)
        elif kind == "text":
            if (first := head(span)).data.strip(b' \t\n,;"'):
                table = inspect_delimited(span, first, options)
        elif (members := unzipped(file, left_out, by_name=False)) != [file]:
            for member, found in _inspect(members, options):
                notes = found.warnings + left_out_warning(left_out)
                tables.append((member, replace(found, warnings=notes)))
        else:
            table = inspect_workbook(file, options)
        if table is not None:
            tables.append((file, table))
    return tables


def _leave_out(
    files: Sequence[InputFile], sets: Sequence[dict[str, InputFile]], warnings: list[str]
) -> None:
    used = {file.path for members in sets for file in members.values()}
    if others := [str(file) for file in files if file.path not in used]:
        warnings.append(f"Not read, since they are no part of the data set: {listed(others, 5)}.")


def _simplices(
    files: Sequence[InputFile], options: ReadOptions, warnings: list[str]
) -> list[Inspected]:
    sets = research.file_sets(files, simplices=True)
    _refuse_several(sets)
    members = sets[0]
    if missing := {"nverts", "simplices"} - members.keys():
        raise InputError(
            f"{next(iter(members.values()))}: simplices come as two files, and the "
            f"{missing.pop()} file is missing. Give the folder that holds both, or for another "
            "kind of file pass --format."
        )
    _leave_out(files, sets, warnings)
    spans = (whole_text(members[role], options.encoding) for role in ("nverts", "simplices"))
    labels = members.get("node-labels")
    table = Table(
        place=str(members["simplices"]),
        kind="Simplices",
        format="simplices",
        names=[ITEMS],
        lists=frozenset([ITEMS]),
        parts=[research.SimplicesPart(*spans)],
        nodes=research.spaced_labels(labels, options.encoding) if labels else None,
    )
    return [(members["simplices"], table)]


def _labelled_baskets(
    files: Sequence[InputFile], options: ReadOptions, warnings: list[str]
) -> list[Inspected]:
    sets = [members for members in research.file_sets(files, simplices=False) if len(members) > 1]
    if not sets or options.format not in (None, "baskets"):
        return []
    _refuse_several(sets)
    _leave_out(files, sets, warnings)
    members, nodes = sets[0], None
    if "node-names" in members:
        nodes = research.labels_by_line(members["node-names"], None, options.encoding)
    elif "node-labels" in members:
        names = members.get("label-names")
        nodes = research.labels_by_line(members["node-labels"], names, options.encoding)
    tables = _inspect([members["hyperedges"]], replace(options, format="baskets"))
    return [(file, replace(table, nodes=nodes)) for file, table in tables]


def _refuse_several(sets: Sequence[dict[str, InputFile]]) -> None:
    if len(sets) > 1:
        first, second = (next(iter(members.values())) for members in sets[:2])
        raise InputError(
            f"{first} and {second} belong to different data sets, each with its own node "
            "numbers. Give the folder of one."
        )


def _agreeing(tables: list[Inspected], options: ReadOptions) -> list[Inspected]:
    """Refuse files that cannot be parts of one input, and share a delimiter among baskets."""
    first_file, first = tables[0]
    for file, table in tables:
        if options.format not in (None, table.format) and not (
            options.format == "baskets" and table.lists
        ):
            raise InputError(
                f"{file}: this is a {table.kind} file, which cannot be read with --format "
                f"{options.format}. Leave that option out."
            )
        suffixes = {
            os.path.splitext(each.name)[1].strip(".0123456789") for each in (file, first_file)
        }
        is_odd = table.format == "baskets" and options.format is None and len(suffixes) > 1
        if table.format != first.format or is_odd:
            raise InputError(
                f"{first_file} ({_described(first)}) and {file} ({_described(table)}) do not look "
                "like parts of one input. Name only the files to read, or say what they all are "
                "with --format. Each file of a log needs its own header."
            )
    if first.format == "hif" and len(tables) > 1:
        raise InputError(f"{first_file} and {tables[1][0]} are each a whole hypergraph. Give one.")
    if first.format != "baskets" or len(tables) == 1:
        return tables
    # A small file may have only baskets of one item, whose spaces separate nothing.
    marks = {table.details.get("delimiter", "") for _, table in tables} - {""}
    if marks == {" "} or len(marks := marks - {" "}) == 1:
        mark = marks.pop()
        return [(file, _with_delimiter(table, mark)) for file, table in tables]
    return tables


def _with_delimiter(table: Table, delimiter: str) -> Table:
    part = table.parts[0]
    if not isinstance(part, BasketsPart) or part.delimiter == delimiter:
        return table
    warnings = table.warnings
    if part.delimiter == " ":
        warnings = (
            f"{table.place} has no {delimiter!r}, which separates items in the other files, so "
            "each of its lines is one item. If that is wrong, name the separator with --delimiter.",
        )
    parts = [replace(part, delimiter=delimiter)]
    details = table.details | {"delimiter": delimiter}
    return replace(table, parts=parts, details=details, warnings=warnings)


def _described(table: Table) -> str:
    return f"{table.kind} log" if table.format == "log" else table.kind


def _roles(file: InputFile, table: Table, options: ReadOptions) -> Roles:
    edge, node, weight = options.edge_column, options.node_column, options.weight_column
    if table.format == "hif":
        return Roles("edge", "node", "weight" if "weight" in table.names else None)
    if table.format != "log":
        for role, wanted in (("edge", edge), ("node", node), ("weight", weight)):
            if wanted is not None:
                raise InputError(
                    f"{file}: the {table.format} format has no columns, so --{role}-column does "
                    "not apply. Leave it out; weights can come from --edge-weights."
                )
        return Roles(None, ITEMS, None)
    choose = partial(
        assign_roles, edge=edge, node=node, weight=weight, place=table.place, lists=table.lists
    )
    return choose([*table.names, *(key for key in file.partitions if key not in table.names)])


def _plan(
    tables: list[Inspected], name: str, options: ReadOptions, run: RunTasks, warnings: list[str]
) -> InputPlan:
    roles = [_roles(file, table, options) for file, table in tables]
    split = iter(split_parts([part for _, table in tables for part in table.parts], run))
    root = _shared_folder([file for file, _ in tables])
    pieces: list[Piece] = []
    for (file, table), chosen in zip(tables, roles, strict=True):
        warnings += table.warnings + chosen.warnings
        settings: dict[str, Any] = {
            "constants": {k: v for k, v in file.partitions.items() if k not in table.names},
            "prefix": file.path[len(root) :].lstrip("/") if len(tables) > 1 else "",
            "decimal": options.decimal,
            "delimiter": table.details.get("delimiter"),
        }
        for _ in table.parts:
            pieces += (TablePiece.of(part, table.names, chosen, **settings) for part in next(split))
    for (file, _), chosen in zip(tables, roles, strict=True):
        if simplified(str(chosen)) != simplified(str(roles[0])):
            warnings.append(
                f"Files with different columns were read as one log: {tables[0][0]} has "
                f"{roles[0]}, and {file} has {chosen}. If they differ in meaning, name only the "
                "files to read, or set --edge-column and --node-column."
            )
            break
    distinct = list(dict.fromkeys(warnings))
    if (extra := len(distinct) - _WARNING_LIMIT) > 1:
        distinct[_WARNING_LIMIT:] = [f"There are {extra:,} more warnings about the input files."]
    nodes: pa.Table | None = tables[0][1].nodes
    return InputPlan(
        pieces=pieces,
        name=name,
        weighted=roles[0].weight is not None,
        detected=_detected([table for _, table in tables], roles[0]),
        warnings=tuple(distinct),
        nodes=nodes,
    )


def _detected(tables: Sequence[Table], roles: Roles) -> dict[str, Any]:
    first = tables[0]
    shared = {
        key: value
        for key, value in first.details.items()
        if all(table.details.get(key) == value for table in tables)
    }
    kinds = " and ".join(dict.fromkeys(table.kind for table in tables))
    words = [f"{kinds} log" if first.format == "log" else kinds]
    if len(tables) > 1:
        words[0] += f" in {len(tables):,} files"
    if mark := shared.get("delimiter"):
        words.append({"\t": "tab", " ": "space"}.get(mark, repr(mark)) + " separated")
    if shared.get("encoding", "utf-8") != "utf-8":
        words.append(shared["encoding"])
    if "compression" in shared:
        words.append(shared["compression"])
    if "sheet" in shared:
        words.append(f"sheet {shared['sheet']!r}")
    summary = ", ".join(words)
    if first.format == "log":
        summary, shared = f"{summary}; {roles}", shared | roles.details
    elif first.nodes is not None and "label" in first.nodes.column_names:
        summary += ", with node labels"
    return {"format": first.format, "files": len(tables), **shared, "summary": summary}


def _shared_folder(files: Sequence[InputFile]) -> str:
    folders = zip(*(file.path.split("/")[:-1] for file in files), strict=False)
    return "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, folders))
