"""The live files and rows of a Delta Lake table, as the deltalake library finds them."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dhcent.errors import DhcentError, InputError
from dhcent.readers.files.input_file import InputFile, IsLive, LakeTable
from dhcent.storage.location import Location
from dhcent.text.plain import listed, quoted

DELTA_LOG = "_delta_log"
# The library gives all the deletion vectors at once, with a byte for each row.
MASKED_ROWS_LIMIT = 200_000_000

_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}
_NUMBERED = re.compile(r"(\d{20})\.(checkpoint\..*|json)")


@dataclass(frozen=True)
class DeltaRows:
    stored_names: Mapping[str, str]
    kept: bytes | None = None  # a bit for each row; rows past the last are kept
    kind: str = "Delta"

    def columns(self, stored: pa.Schema) -> dict[str, pa.Field | None]:
        fields = {field.name.lower(): field for field in stored}  # Delta's names have no case
        return {name: fields.get(called.lower()) for name, called in self.stored_names.items()}

    def rows(self) -> IsLive | None:
        return None if self.kept is None else self._is_live

    def _is_live(self, start: int, stop: int) -> np.ndarray:
        bits = np.frombuffer(self.kept or b"", np.uint8)[start // 8 : stop // 8 + 1]
        listed = np.unpackbits(bits)[start % 8 :][: stop - start].astype(bool)
        return np.concatenate([listed, np.ones(stop - start - len(listed), bool)])


def delta_files(root: Location) -> list[InputFile]:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            f"{root}: this is a Delta table, whose files also hold deleted rows. To read its "
            "current rows, install dhcent with the 'delta' extra."
        ) from None
    with tempfile.TemporaryDirectory(prefix="dhcent-delta-") as folder:
        # From a copy of the log, so that every protocol and its options work as for other input.
        # The library would also take a % in a local path for an escape.
        home = (
            root
            if root.is_local and "%" not in root.absolute
            else _copy_log(root, Location(folder))
        )
        try:
            files = _live_files(table := DeltaTable(home.url), root, home)
            owner = LakeTable("Delta", str(table.metadata().id), root)
            return [replace(file, table=owner) for file in files]
        except (DhcentError, MemoryError):
            raise
        except Exception as error:  # the library's errors share no base of their own
            fault = root.scrub(error).replace(folder, root.absolute)[:300]
            raise InputError(
                f"{root}: the log of this Delta table cannot be read ({fault!r}). Copy the whole "
                "table again, or export its current rows to Parquet."
            ) from None


def _copy_log(root: Location, home: Location) -> Location:
    """Its last checkpoint and what follows."""
    names = list((root / DELTA_LOG).files())
    first = 0
    if "_last_checkpoint" in names:
        found = re.search(
            rb'"version":\s*(\d+)', (root / DELTA_LOG / "_last_checkpoint").read_bytes()
        )
        first = int(found[1]) if found else 0
    wanted = [
        f"{DELTA_LOG}/{name}"
        for name in names
        if (
            int(numbered[1]) >= first if (numbered := _NUMBERED.fullmatch(name)) else name[0] == "_"
        )
    ]
    _copy(root, home, wanted)
    return home


def _copy(root: Location, home: Location, paths: list[str]) -> None:
    def copy(path: str) -> None:
        (home / path).parent.make_folder()
        (home / path).write_bytes((root / path).read_bytes())

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(copy, [path for path in paths if ".." not in path.split("/")]))


def _live_files(table: Any, root: Location, home: Location) -> list[InputFile]:
    protocol, metadata = table.protocol(), table.metadata()
    if unknown := sorted(set(protocol.reader_features or ()) - _KNOWN_FEATURES):
        raise InputError(
            f"{root}: this Delta table needs the features {listed(unknown)}, which cannot be "
            "read. Export its current rows to Parquet."
        )
    is_mapped = metadata.configuration.get("delta.columnMapping.mode", "none") != "none"
    stored = {
        field["name"]: field["metadata"]["delta.columnMapping.physicalName"]
        if is_mapped
        else field["name"]
        for field in json.loads(table.schema().to_json())["fields"]
    }
    keys = {name: stored.pop(name) for name in metadata.partition_columns}
    actions = pa.table(table.get_add_actions())
    wanted = ("path", "size_bytes", "num_records", "partition", "deletion_vector")
    entries = actions.select([name for name in wanted if name in actions.column_names]).to_pylist()
    masks = _deletion_masks(table, [e for e in entries if e.get("deletion_vector")], root, home)
    files, rows = [], DeltaRows(stored)
    for entry in entries:
        path, values = unquote(entry["path"]), entry.get("partition") or {}
        is_absolute = re.match(r"\w+:/", entry["path"])
        location = (
            Location(re.sub("^file:/+", "/", path), root.options) if is_absolute else root / path
        )
        live = rows
        if entry.get("deletion_vector"):
            if (mask := masks.get(path.rpartition("/")[2])) is None:
                raise InputError(
                    f"{root}: the deleted rows of {quoted(path)} cannot be told from the others. "
                    "Export the table's current rows to Parquet."
                )
            live = replace(rows, kept=mask)
        found = {name: values.get(name, values.get(called)) for name, called in keys.items()}
        partitions = {name: None if value is None else str(value) for name, value in found.items()}
        files.append(InputFile(location, entry["size_bytes"], None, partitions, live=live))
    return sorted(files, key=lambda file: file.path)


def _deletion_masks(
    table: Any, entries: list[dict[str, Any]], root: Location, home: Location
) -> dict[str, bytes | None]:
    """By the name of each file that has one; None where two files share a name."""
    if not entries:
        return {}
    if sum(entry["num_records"] or 0 for entry in entries) > MASKED_ROWS_LIMIT:
        raise InputError(
            f"{root}: the files of this Delta table that have deletion vectors hold more than "
            f"the limit of {MASKED_ROWS_LIMIT:,} rows. Run REORG TABLE with APPLY (PURGE) on it."
        )
    if home is not root:
        _copy(root, home, [path for path in root.files() if "deletion_vector_" in path])
    masks: dict[str, bytes | None] = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for path, mask in zip(
            batch["filepath"].to_pylist(), batch["selection_vector"], strict=True
        ):
            kept = mask.values.to_numpy(zero_copy_only=False)
            name = unquote(path).rpartition("/")[2]
            bits = np.packbits(np.concatenate([kept, np.ones(7, bool)])).tobytes()
            masks[name] = None if name in masks else bits[: -(-len(kept) // 8)]
    return masks
