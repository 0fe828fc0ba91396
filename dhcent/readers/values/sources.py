"""Weights and labels by id: from a file, a mapping or a pandas Series."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, Literal

import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.readers.contract import Piece
from dhcent.readers.files.input_file import InputFile
from dhcent.readers.files.listing import list_files
from dhcent.readers.formats import research
from dhcent.readers.formats.in_memory import ArrowPart, arrow_column
from dhcent.readers.options import ReadOptions, checked
from dhcent.readers.tables.ids import decoded, exact_ids, is_text_type
from dhcent.readers.tables.objects import object_column
from dhcent.readers.tables.pieces import TablePiece
from dhcent.readers.tables.table import BATCH_ROWS, Table, first_true
from dhcent.readers.tables.weights import WeightParser
from dhcent.readers.values.layout import Wanted, inspect_values
from dhcent.storage.location import Location

_BY_LINE = re.compile(r"node-(labels|names)-(.+\.txt)")


def plan_edge_weights(
    source: Any, options: ReadOptions, scratch: Location | None = None
) -> Sequence[Piece]:
    """Pieces of Rows(edge, None, weight)."""
    options = checked(options)
    return [
        TablePiece(
            part=part,
            names=table.names,
            edge=key,
            node=None,
            weight=value,
            decimal=options.decimal,
            delimiter=table.details.get("delimiter"),
            warnings=table.warnings,
        )
        for table, key, value in _tables(source, Wanted("edge", "weight", options), scratch)
        for part in table.parts
    ]


def read_node_values(
    source: Any,
    options: ReadOptions,
    *,
    kind: Literal["weight", "label"],
    scratch: Location | None = None,
) -> tuple[pa.Table, list[str]]:
    """A table of ``node`` and ``kind``, without missing ids or empty labels, and any warnings."""
    options = checked(options)
    if kind == "label" and isinstance(source, Location) and (table := _by_line(source)) is not None:
        return table, []
    nodes, values = [], []
    notes: list[str] = []
    unnamed, where = 0, ""
    for table, key, value in _tables(source, Wanted("node", kind, options), scratch):
        parser = WeightParser(decimal=options.decimal, delimiter=table.details.get("delimiter"))
        columns = [(table.names.index(key), "id"), (table.names.index(value), kind)]
        notes += table.warnings
        for cells in (cells for part in table.parts for cells in part.cells(columns)):
            ids = exact_ids(cells.columns[0], untyped=cells.untyped, place=cells.place)
            if kind == "weight":
                written = pc.if_else(ids.is_valid(), _plain(cells.columns[1]), None)
                read, kept = parser.parse(written, cells.place), ids.is_valid()
            else:
                read = _labels(cells.columns[1])
                kept = pc.and_(ids.is_valid(), pc.not_equal(read, ""))
            if (row := first_true(ids.is_null())) is not None:
                unnamed, where = unnamed + ids.null_count, where or cells.place(row)
            nodes.append(ids.filter(kept))
            values.append(read.filter(kept))
            notes += cells.warnings + parser.warnings
    if unnamed:
        notes.append(
            f"Skipped {unnamed:,} of the node {kind}s for lack of an id, first at {where}."
        )
    id_type = pa.int64() if all(ids.type == pa.int64() for ids in nodes) else pa.string()
    value_type = pa.float64() if kind == "weight" else pa.string()
    node = pa.chunked_array([ids.cast(id_type) for ids in nodes], id_type)
    found = pa.table({"node": node, kind: pa.chunked_array(values, value_type)})
    return found.combine_chunks(), list(dict.fromkeys(notes))


def _plain(values: pa.Array) -> pa.Array:
    values = decoded(values)
    return values.cast(pa.string()) if is_text_type(values.type) else values


def _labels(values: pa.Array) -> pa.Array:
    values = _plain(values)
    if values.type == pa.string():
        return values
    return object_column(values.to_pylist(), "label", str)


def _by_line(source: Location) -> pa.Table | None:
    """The labels of a published data set, if ``source`` is named and laid out as one."""
    match = _BY_LINE.fullmatch(InputFile(source, 0).name)
    if not match or source.protocol == "http" or not source.is_file():
        return None
    beside = {InputFile(source.parent / name, 0).name: name for name in source.parent.entries()}
    names = beside.get(f"label-names-{match[2]}") if match[1] == "labels" else None
    if names is None and f"hyperedges-{match[2]}" not in beside:
        return None
    names_file = InputFile(source.parent / names, 0) if names else None
    return research.labels_by_line(InputFile(source, 0), names_file, None)


def _tables(
    source: Any, wanted: Wanted, scratch: Location | None
) -> Iterator[tuple[Table, str, str]]:
    """Each table of ``source``, with the names of its id and value columns."""
    if isinstance(source, Location):
        files, notes = list_files([source], scratch)
        found = [each for file in files if (each := inspect_values(file, wanted))]
        if not found:
            raise InputError(f"{source}: the file has no rows. Check {wanted.option}.")
        for table, key, value in found:
            yield replace(table, warnings=(*notes, *table.warnings)), key, value
        return
    names = ["id", wanted.kind]
    where = f"the {wanted.side} {wanted.kind}s, entry"
    parts = [
        ArrowPart(columns, where, BATCH_ROWS * at)
        for at, columns in enumerate(_batches(source, wanted, where))
    ]
    yield Table(place=where, kind="Python", names=names, parts=parts), "id", wanted.kind


def _batches(source: Any, wanted: Wanted, where: str) -> Iterator[list[pa.Array]]:
    if hasattr(source, "iloc") and getattr(source, "ndim", 0) == 1:
        for start in range(0, len(source), BATCH_ROWS):
            part = source.iloc[start : start + BATCH_ROWS]
            ids = arrow_column(part.index.to_flat_index().to_series(), "id", where, start)
            yield [ids, arrow_column(part, wanted.kind, where, start)]
    elif isinstance(source, Mapping):
        items = iter(source.items())
        while batch := list(islice(items, BATCH_ROWS)):
            keys, values = zip(*batch, strict=True)
            ids = object_column(keys, "id", lambda _: where.rpartition(",")[0])
            yield [ids, object_column(values, wanted.kind, str)]
    else:
        raise InputError(
            f"The {wanted.side} {wanted.kind}s are a {type(source).__name__}. Give a file, a "
            "mapping from id to value, or a pandas Series indexed by id."
        )
