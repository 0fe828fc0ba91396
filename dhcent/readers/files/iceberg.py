"""The live files and rows of an Iceberg table, as the pyiceberg library finds them."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dhcent.errors import DhcentError, InputError
from dhcent.readers.files.input_file import InputFile, IsLive, LakeTable
from dhcent.storage.location import Location
from dhcent.text.plain import listed, quoted

METADATA_FILE = re.compile(r"v?(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json")

_HINT = "version-hint.text"
_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class IcebergRows:
    field_ids: Mapping[str, int]
    ids_by_name: Mapping[str, int]  # for files that were added as they were, without ids
    path: str = ""  # by which the files of deletes know this one
    deletes: Sequence[tuple[Location, str]] = ()  # each with its format
    kind: str = "Iceberg"

    def columns(self, stored: pa.Schema) -> dict[str, pa.Field | None]:
        fields = {
            int(
                (field.metadata or {}).get(_FIELD_ID) or self.ids_by_name.get(field.name, -1)
            ): field
            for field in stored
        }
        return {name: fields.get(number) for name, number in self.field_ids.items()}

    def rows(self) -> IsLive | None:
        if not self.deletes:
            return None
        found = [self._deleted(location, format) for location, format in self.deletes]
        return partial(_is_live, np.unique(np.concatenate(found)))

    def _deleted(self, location: Location, format: str) -> np.ndarray:
        found = [np.empty(0, np.int64)]
        with InputFile(location, 0).unpacking("Iceberg delete"), location.open() as stream:
            if format == "PUFFIN":
                from pyiceberg.table.deletion_vector import deletion_vectors_from_puffin_file
                from pyiceberg.table.puffin import PuffinFile

                vectors = deletion_vectors_from_puffin_file(PuffinFile(stream.read()))
                ours = (each for each in vectors if each.referenced_data_file == self.path)
                found += (each.to_vector().to_numpy().astype(np.int64) for each in ours)
            else:
                for batch in pq.ParquetFile(stream).iter_batches(columns=["file_path", "pos"]):
                    is_ours = pc.equal(batch["file_path"], self.path)
                    found.append(batch["pos"].filter(is_ours).to_numpy())
        return np.concatenate(found)


def _is_live(deleted: np.ndarray, start: int, stop: int) -> np.ndarray:
    kept = np.ones(stop - start, bool)
    kept[deleted[slice(*np.searchsorted(deleted, [start, stop]))] - start] = False
    return kept


@dataclass
class _Files:
    """pyiceberg's FileIO over our own storage. A table that was moved is read where it now is."""

    root: Location
    recorded_root: str = "\0"

    def locate(self, url: str) -> Location:
        url, recorded = _standard(url), _standard(self.recorded_root).rstrip("/")
        if url.startswith(f"{recorded}/"):
            return self.root / url[len(recorded) + 1 :]
        return Location(url, self.root.options)

    def new_input(self, url: str) -> Any:
        return _input_file(self.locate(url))


def _standard(url: str) -> str:
    return re.sub("^s3[an]://", "s3://", re.sub("^file:/+", "/", url))


def _input_file(location: Location) -> Any:
    return SimpleNamespace(
        location=location.name, open=lambda **_: io.BytesIO(location.read_bytes())
    )


def metadata_names(root: Location) -> list[str]:
    return [n for n in (root / "metadata").entries() if METADATA_FILE.fullmatch(n) or n == _HINT]


def _current_metadata(root: Location) -> str:
    names = metadata_names(root)
    versions = {name: int(found[1]) for name in names if (found := METADATA_FILE.fullmatch(name))}
    newest = [name for name in versions if versions[name] == max(versions.values())]
    if len(newest) > 1 and _HINT in names:
        hint = (root / "metadata" / _HINT).read_bytes().decode(errors="replace").strip()
        newest = [name for name in newest if hint and name.startswith(hint)] or newest
    # A table that was dropped and made again, or a commit that lost a race, leaves rivals.
    if len(newest) != 1:
        raise InputError(
            f"{root}: this Iceberg table's current state could be {listed(newest or names, 3)}. "
            "Ask its catalog for the metadata file, and give that file as the input."
        )
    return newest[0]


def iceberg_files(root: Location, metadata_name: str | None) -> list[InputFile]:
    try:
        from pyiceberg.catalog.noop import NoopCatalog
        from pyiceberg.serializers import FromInputFile
        from pyiceberg.table import StaticTable
    except ImportError:
        raise InputError(
            f"{root}: this is an Iceberg table, whose files also hold deleted rows. To read its "
            "current rows, install dhcent with the 'iceberg' extra."
        ) from None
    location = root / "metadata" / (metadata_name or _current_metadata(root))
    try:
        metadata = FromInputFile.table_metadata(_input_file(location))
        if metadata_name is None:
            _require_one_history(root)
        files: Any = _Files(root, metadata.location)
        table = StaticTable(("table",), metadata, location.name, files, NoopCatalog("none"))
        owner = LakeTable("Iceberg", str(metadata.table_uuid), root, metadata_name)
        return [replace(file, table=owner) for file in _live_files(table, files, location)]
    except (DhcentError, MemoryError):
        raise
    except Exception as error:  # the library's errors share no base
        raise InputError(
            f"{location}: this Iceberg table cannot be read ({root.scrub(error)[:300]!r}). "
            "Rewrite its data files, or export its current rows to Parquet."
        ) from None


def _require_one_history(root: Location) -> None:
    """Numbers start again when a table is made anew, so the highest may be the old table's."""
    names = [name for name in metadata_names(root) if name != _HINT]
    firsts = [name for name in names if re.match(r"0+-", name)]
    if len(firsts) > 1:
        raise InputError(
            f"{root}: this folder holds more than one Iceberg table, which start at "
            f"{listed(firsts, 3)}. Ask the catalog for the current metadata file, and give that "
            "file as the input."
        )


def _live_files(table: Any, files: _Files, source: Location) -> list[InputFile]:
    schema, mapping = table.schema(), table.name_mapping()
    ids = {field.name: field.field_id for field in schema.fields}
    known = {name: field.field_id for field in mapping or () for name in field.names}
    found = []
    for task in table.scan().plan_files():
        data = task.file
        formats = {each.file_format.name for each in task.delete_files} - {"PUFFIN"}
        if others := (formats | {data.file_format.name}) - {"PARQUET"}:
            raise InputError(
                f"{source}: this Iceberg table has files in {quoted(others.pop())}, and only "
                "Parquet is read. Rewrite them, or export its current rows to Parquet."
            )
        deletes = [(files.locate(d.file_path), d.file_format.name) for d in task.delete_files]
        rows = IcebergRows(ids, known or ids, data.file_path, sorted(deletes, key=str))
        location, constants = files.locate(data.file_path), _constants(table, data)
        found.append(InputFile(location, data.file_size_in_bytes, None, constants, live=rows))
    return sorted(found, key=lambda file: file.path)


def _constants(table: Any, data: Any) -> dict[str, str | None]:
    """What stands for a column that the file lacks: its partition's value, or its default."""
    fields = {field.field_id: field for field in table.schema().fields}
    constants: dict[str, str | None] = {
        field.name: str(field.initial_default)
        for field in fields.values()
        if field.initial_default is not None
    }
    for position, key in enumerate(table.specs()[data.spec_id].fields):
        if str(key.transform) == "identity" and (field := fields.get(key.source_id)):
            value = data.partition[position]
            text = key.transform.to_human_string(field.field_type, value)
            constants[field.name] = None if value is None else text
    return constants
