"""A folder with a result for each period or value, in folders named as in month=2017-06."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from urllib.parse import quote, unquote

from dhcent.errors import InputError, StorageError
from dhcent.execution.resources import Resources
from dhcent.scores.saved import RESULT_VERSION, has_all_files, is_result
from dhcent.storage.kinds import RESULT
from dhcent.storage.location import Location
from dhcent.storage.publish import LITTER
from dhcent.store.files import JsonObject
from dhcent.store.layout import read_seal
from dhcent.text.plain import listed, quoted

_LONGEST_NAME = 240  # file systems allow 255 bytes


@dataclass(frozen=True)
class SeriesRecord:
    by: str
    folders: Mapping[str, Location]  # by value, in order
    resources: Resources
    kept: Sequence[str] = ()  # the values whose results an earlier run had saved
    warnings: Sequence[str] = ()


def part_folder(folder: Location, by: str, value: str) -> Location:
    """Escaped as Hive does it, which is how other engines read the value back."""
    if len(name := f"{quote(by, safe='')}={quote(value, safe='')}") > _LONGEST_NAME:
        raise InputError(
            f"{quoted(value)} in {quoted(by)} is too long to name a folder: the limit is "
            f"{_LONGEST_NAME} characters, once escaped. Give --by a column of shorter codes."
        )
    return folder / name


def in_order(values: Iterable[str]) -> list[str]:
    """By number if they are all integers."""
    values = list(values)
    are_numbers = all(re.fullmatch(r"-?[0-9]{1,18}", value) for value in values)
    return sorted(values, key=lambda value: (int(value) if are_numbers else 0, value))


def saved_parts(folder: Location) -> tuple[str, dict[str, Location]] | None:
    """The series' key and its results' folders, or None if there is no series here."""
    named = [name for name in _shown(folder) if "=" in name]
    keys = {unquote(name.partition("=")[0]) for name in named}
    if len(keys) != 1 or not any(is_result(folder / name) for name in named[:2]):
        return None
    parts = {unquote(n.partition("=")[2]): folder / n for n in named if is_result(folder / n)}
    return keys.pop(), {value: parts[value] for value in in_order(parts)}


def check_series_folder(folder: Location, by: str | None) -> None:
    """Refuse a folder that holds anything but a series, or one by another key than ``by``."""
    if folder.is_file():
        raise StorageError(f"{folder} is a file. Name a new or empty folder for the series.")
    for name in _shown(folder):
        key, is_part, _ = name.partition("=")
        if not is_part or by not in (None, unquote(key)):
            raise StorageError(
                f"{folder} holds {quoted(name)}, which is not part of this series. Name a new or "
                "empty folder."
            )


def strangers(folder: Location, by: str, values: Sequence[str]) -> list[str]:
    """A warning, if it holds results that this run did not make or confirm."""
    ours = {part_folder(folder, by, value).name for value in values}
    others = [name for name in _shown(folder) if name not in ours]
    sentence = (
        f"{folder} also holds {listed(others, 5)}, from another run. Whatever reads the series "
        "will read those too: remove them unless they belong to it."
    )
    return [sentence] if others else []


def finished_run(folder: Location, job: str, *, overwrite: bool) -> JsonObject | None:
    """What ``run.json`` holds, if this very job has been saved here. Refuses another's result."""
    if not is_result(folder):
        return None
    try:
        root, run = read_seal(folder, RESULT, RESULT_VERSION)
        if run.get("job") == job and has_all_files(root):
            return run
    except StorageError:
        if not overwrite:
            raise
    if not overwrite:
        raise StorageError(
            f"{folder} holds a result of other baskets or options, or is damaged. With "
            "--overwrite, such results are replaced and the others are kept."
        )
    return None


def _shown(folder: Location) -> list[str]:
    return [name for name in folder.entries() if not name.startswith(".") and name not in LITTER]
