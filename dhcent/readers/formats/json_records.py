"""Logs in JSON: one record a line, or one array of records."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from dhcent.errors import InputError
from dhcent.readers.formats.hif import TOP_FIELDS, inspect_hif
from dhcent.readers.options import ReadOptions
from dhcent.readers.tables.objects import object_column
from dhcent.readers.tables.splitting import TextPart
from dhcent.readers.tables.table import ITEMS, Cells, Part, Selection, Table
from dhcent.readers.text.json_events import NESTING_LIMIT, JsonStream
from dhcent.readers.text.lines import HEAD_BYTES, Lines, TextSpan, count_lines
from dhcent.text.plain import quoted

_SAMPLE_RECORDS = 1000
_BATCH_VALUES = 100_000
_ARRAY = re.compile(r"\[\s*[\[\]{]")
_DECODER = json.JSONDecoder(parse_float=Decimal)

Numbered = tuple[int, dict[str, Any]]


def _record(value: Any, place: str) -> dict[str, Any]:
    if type(value) is dict:
        return value
    if type(value) is list:
        return {ITEMS: value}
    raise InputError(
        f"{place}: {quoted(value)} is not a record. Write each as an object such as "
        '{"basket": 1, "item": "milk"}, or as an array of items.'
    )


def _line_records(block: Lines, span: TextSpan) -> Iterator[Numbered]:
    for number, line in enumerate(block.data.decode().split("\n"), block.line):
        if not line.strip():
            continue
        place = f"{span.file}, line {number}"
        try:
            value = _DECODER.decode(line)
        except RecursionError:
            raise InputError(
                f"{place}: the JSON is nested deeper than the limit of {NESTING_LIMIT}. Flatten it."
            ) from None
        except (ValueError, ArithmeticError) as error:
            fault = getattr(error, "msg", "a number is too long")
            raise InputError(
                f"{place}: this is not valid JSON ({fault}). Write one whole record a line, and "
                "check that the file was not cut short."
            ) from None
        yield number, _record(value, place)


def _array_records(span: TextSpan) -> Iterator[Numbered]:
    stream = JsonStream(span)
    stream.start()
    for number, value in enumerate(stream.entries(depth=3), 1):
        yield number, _record(value, f"{span.file}, record {number}")
    stream.finish()


def _cells(
    records: Sequence[Numbered], names: Sequence[str], columns: Selection, where: str
) -> Cells:
    numbers = np.array([number for number, _ in records], np.int64)

    def place(row: int) -> str:
        return f"{where} {numbers[row]}"

    values = [
        object_column([record.get(names[at]) for _, record in records], role, place)
        for at, role in columns
    ]
    return Cells(values, where, numbers)


def _arrow_type(value: Any, role: str) -> pa.DataType:
    if type(value) is list:
        return pa.list_(_arrow_type(value[0] if value else "", role))
    if type(value) is str or role == "label":
        return pa.string()
    return pa.float64() if role == "weight" else pa.int64()


@dataclass(frozen=True, kw_only=True)
class JsonLinesPart(TextPart):
    names: Sequence[str]

    def cells(self, columns: Selection) -> Iterator[Cells]:
        where = f"{self.span.file}, line"
        for block in self.span.blocks():
            cells = self._uniform(block, columns, where)
            if cells is None:
                cells = _cells(list(_line_records(block, self.span)), self.names, columns, where)
            yield replace(cells, warnings=block.warnings)

    def _uniform(self, block: Lines, columns: Selection, where: str) -> Cells | None:
        """A block read by Arrow, if every line is a record with the types of the first."""
        line = block.data[: block.data.index(b"\n")]
        if not line.lstrip().startswith(b"{"):
            return None
        _, first = next(_line_records(Lines(line, block.line), self.span))
        names = [self.names[at] for at, _ in columns]
        types = [_arrow_type(first.get(self.names[at]), role) for at, role in columns]
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(block.data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1),
                pyarrow.json.ParseOptions(
                    explicit_schema=pa.schema(zip(names, types, strict=True)),
                    unexpected_field_behavior="ignore",
                ),
            )
            table.validate(full=True)
        except pa.ArrowException:
            return None
        if len(table) != count_lines(block.data):
            return None
        values = [table[name].combine_chunks() for name in names]
        return Cells(values, where, range(block.line, block.line + len(table)))


@dataclass(frozen=True)
class JsonArrayPart:
    span: TextSpan
    names: Sequence[str]

    @property
    def estimated_rows(self) -> int:
        return 1 + self.span.file.size // (8 if self.span.compression else 32)

    def cells(self, columns: Selection) -> Iterator[Cells]:
        where, wanted = f"{self.span.file}, record", [self.names[at] for at, _ in columns]
        batch, size = [], 0
        for number, record in _array_records(self.span):
            kept = {name: record.get(name) for name in wanted}
            batch.append((number, kept))
            size += sum(len(value) if type(value) is list else 1 for value in kept.values())
            if size >= _BATCH_VALUES:
                yield _cells(batch, self.names, columns, where)
                batch, size = [], 0
        yield _cells(batch, self.names, columns, where)


def _opening(span: TextSpan) -> str:
    """The first characters, however long the first line is."""
    start = b"".join(islice(span.utf8_chunks(HEAD_BYTES), 2))
    return start.decode(errors="ignore").lstrip("\ufeff \t\r\n")


def _is_one_object(span: TextSpan, opening: str) -> bool:
    """Whether this is a document, such as HIF, rather than one record a line."""
    if not opening.startswith("{"):
        return False
    named_lines = span.file.name.lower().endswith((".jsonl", ".ndjson"))
    line, *rest = re.split(r"[\r\n]+", opening.strip(), maxsplit=1)
    try:
        first = json.loads(line)
    except (ValueError, RecursionError):
        return not named_lines
    return "incidences" in first or (not rest and first.keys() <= set(TOP_FIELDS))


def _table(span: TextSpan, opening: str) -> Table | None:
    is_array = bool(_ARRAY.match(opening))
    records: Iterable[Numbered]
    if is_array:
        records = _array_records(span)
    else:
        records = (r for block in span.blocks(HEAD_BYTES) for r in _line_records(block, span))
    is_list: dict[str, bool] = {}
    for _, record in islice(records, _SAMPLE_RECORDS):
        for name, value in record.items():
            is_list[name] = is_list.get(name, False) or type(value) is list
    if not (names := list(is_list)):
        return None
    part: Part = JsonArrayPart(span, names) if is_array else JsonLinesPart(span=span, names=names)
    return Table(
        place=str(span.file),
        kind="JSON" if is_array else "JSON Lines",
        names=names,
        lists=frozenset(name for name in names if is_list[name]),
        parts=[part],
        details={"compression": span.compression} if span.compression else {},
    )


def inspect_json(span: TextSpan, options: ReadOptions) -> Table | None:
    """HIF or a log; None if there is no record."""
    opening = _opening(span)
    if options.format == "hif" or _is_one_object(span, opening):
        return inspect_hif(span, options)
    return _table(span, opening)


def inspect_json_values(
    span: TextSpan, kind: str, has_id_field: Callable[[list[str]], object]
) -> Table | None:
    """Records, or one object from ids to weights or labels."""
    opening = _opening(span)
    if not opening.startswith("{") or re.search(r"\}\s*\n\s*\{", opening):
        return _table(span, opening)
    if not _is_one_object(span, opening) and has_id_field(
        list(json.loads(opening.splitlines()[0]))
    ):
        return _table(span, opening)
    return Table(place=str(span.file), kind="JSON", names=["id", kind], parts=[JsonMapPart(span)])


@dataclass(frozen=True)
class JsonMapPart:
    """The keys and the values of one object."""

    span: TextSpan

    @property
    def estimated_rows(self) -> int:
        return 1 + self.span.file.size // 16

    def cells(self, columns: Selection) -> Iterator[Cells]:
        stream = JsonStream(self.span)
        stream.start()
        pairs = ({"id": key, "value": self._value(stream, key)} for key in stream.keys())  # noqa: SIM118
        records = enumerate(pairs, 1)
        while batch := list(islice(records, _BATCH_VALUES)):
            yield _cells(batch, ["id", "value"], columns, f"{self.span.file}, entry")
        stream.finish()

    def _value(self, stream: JsonStream, key: str) -> Any:
        event, value = stream.start()
        if event.startswith("start"):
            raise InputError(
                f"{self.span.file}: the value of {quoted(key)} is not a number or text. Write one "
                "object from ids to values, or one record a line."
            )
        return value
