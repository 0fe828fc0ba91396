"""Noticing that files belong to a Delta, Iceberg or Hudi table, which may have deleted rows."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress

from dhcent.errors import InputError, StorageError
from dhcent.readers.files.delta import DELTA_LOG, delta_files
from dhcent.readers.files.iceberg import METADATA_FILE, iceberg_files, metadata_names
from dhcent.readers.files.input_file import InputFile, LakeTable
from dhcent.storage.location import Location

_HUDI = ".hoodie"
# Between a table's top and its files: partitions, Delta's random prefixes, and its bookkeeping.
_INNER_FOLDER = re.compile(rf"[^/]*=[^/]*|\w\w|_change_data|_sidecars|{DELTA_LOG}")
_NOT_PARQUET = re.compile(r"(?i).*\.(csv|tsv|txt|dat|jsonl|ndjson|xlsx|zip|hgr|mtx)")


def is_table_log(relative: str) -> bool:
    """Whether a file's path marks the folder above as a table."""
    *folders, name = relative.split("/")
    return (
        DELTA_LOG in folders
        or _HUDI in folders
        or (folders[-1:] == ["metadata"] and bool(METADATA_FILE.fullmatch(name)))
    )


def with_live_rows(files: Sequence[InputFile], sources: Sequence[Location]) -> list[InputFile]:
    """In place of the files of each such table, those of them that are live, as it reads them."""
    found = list(files)
    for root, kind in _tables_of(files):
        if kind == "Hudi":
            raise InputError(
                f"{root}: this is a Hudi table, whose files also hold deleted rows. Export its "
                "current rows to Parquet."
            )
        is_whole = any(map(root.is_within, sources))
        named = {source.identity for source in sources}
        inside, others = list[InputFile](), list[InputFile]()
        for file in found:
            is_stray = file.location.identity in named and _NOT_PARQUET.fullmatch(file.name)
            (inside if file.location.is_within(root) and not is_stray else others).append(file)
        states = [
            file.name
            for file in inside
            if file.location.identity in named and METADATA_FILE.fullmatch(file.name)
        ]
        state = states[0] if len(states) == len(inside) == 1 else None
        live = delta_files(root) if kind == "Delta" else iceberg_files(root, state)
        if not is_whole and state is None:
            listed = {file.identity for file in inside}
            if not (live := [file for file in live if file.identity in listed]):
                raise InputError(
                    f"{inside[0]} is in the folder of the {kind} table {root}, but holds none of "
                    "its current rows. Give the table's folder, or copy the file out of it."
                )
        found = others + live
    return found


def live_files(table: LakeTable) -> list[InputFile]:
    """All of them, whichever were given."""
    return (
        delta_files(table.root) if table.kind == "Delta" else iceberg_files(table.root, table.state)
    )


def _tables_of(files: Sequence[InputFile]) -> Iterator[tuple[Location, str]]:
    """Each table's top folder and its kind. A folder is asked about once."""
    folders: set[tuple[str, bool]] = set()
    asked: dict[tuple[str, str], bool] = {}
    for file in files:
        location, is_log = file.location, is_table_log(file.location.url)
        if file.member or location.protocol == "http" or location.is_in_archive:
            continue
        key = location.url.rpartition("/")[0], is_log
        if key in folders or (not is_log and _NOT_PARQUET.fullmatch(file.name)):
            continue
        folders.add(key)
        for top, kind in _possible_tops(
            Location(location.identity) if location.is_local else location
        ):
            if (top.identity, kind) not in asked:
                asked[top.identity, kind] = _is_top(top, kind, is_sure=is_log)
                if asked[top.identity, kind]:
                    yield _as_given(top, location), kind
            if asked[top.identity, kind]:
                break


def _as_given(top: Location, file: Location) -> Location:
    """As the user spelled it, unless a link led elsewhere."""
    folder = file
    while folder.identity != top.identity and folder.parent.url != folder.url:
        folder = folder.parent
    return folder if folder.identity == top.identity else top


def _possible_tops(file: Location) -> Iterator[tuple[Location, str]]:
    folder, is_near = file.parent, True
    while True:
        # One request for each partition would be slow, and a table's top is seldom named like one.
        if is_near and not (
            folder.name == DELTA_LOG or ("=" in folder.name and not folder.is_local)
        ):
            yield from ((folder, kind) for kind in ("Delta", "Hudi"))
        if folder.parent.url == folder.url:
            return
        if folder.name == DELTA_LOG:
            yield folder.parent, "Delta"
        # A table may keep its files in a folder of any name.
        if folder.name == "data" or (is_near and not _INNER_FOLDER.fullmatch(folder.name)):
            yield folder.parent, "Iceberg"
        is_near, folder = is_near and bool(_INNER_FOLDER.fullmatch(folder.name)), folder.parent


def _is_top(folder: Location, kind: str, *, is_sure: bool) -> bool:
    # A role may be allowed the input and nothing beside it.
    with suppress(*[StorageError] * (not is_sure)):
        if kind == "Iceberg":
            return (folder / "metadata").is_folder() and bool(metadata_names(folder))
        return (folder / (DELTA_LOG if kind == "Delta" else _HUDI)).is_folder()
    return False
