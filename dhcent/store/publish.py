"""Making a store or a result appear whole or not at all.

It is built in a staging folder. A new local folder then appears by one rename. An existing folder
(it may be a mount point) or a prefix in an object store cannot be renamed over, so there the
seal, the file that readers open first, is removed, the entries are swapped and the new seal is
written. ``finish_swap`` completes a swap that a kill cut short. If that swap was replacing nothing,
a writer undoes it instead, so that the killed command can be repeated without --overwrite.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from dhcent.errors import StorageError
from dhcent.location import Location
from dhcent.store.scratch import Scratch, in_use, remove_abandoned, scratch_names

_STAGING = ".dhcent-staging-"
_CONTENT = "content"
_READY = "ready.json"  # lists the new content, once it is complete
_NESTED = re.compile(r"(nodes|(part-)?\d+(-\d+)?)\.(parquet|csv)|\..*|Thumbs\.db|desktop\.ini")
_DESKTOP_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class Kind:
    """A kind of folder that dhcent writes."""

    noun: str
    seal: str  # a JSON file whose "format" is "dhcent-<noun>"
    entries: str  # a pattern for every other name that such a folder may hold

    @property
    def format(self) -> str:
        return f"dhcent-{self.noun}"

    def own_entries(self, folder: Location) -> set[str]:
        return {name for name in folder.entries() if re.fullmatch(self.entries, name)}

    def is_at(self, folder: Location) -> bool:
        if not (folder / self.seal).is_file():
            return False
        with (folder / self.seal).open() as file:
            # The format comes first, so a folder with a damaged seal can still be replaced.
            return f'"{self.format}"'.encode() in file.read(200)


def check_destination(folder: Location, kind: Kind, *, overwrite: bool) -> None:
    """Refuse a destination that publishing would refuse, before any work is done."""
    if folder.is_file():
        raise StorageError(f"{folder} is a file. Name a new or empty folder for the {kind.noun}.")
    _undo_first_swap(folder, kind)
    finish_swap(folder, kind)
    present = set(folder.entries()) - set(scratch_names(folder, _STAGING)) - _DESKTOP_LITTER
    if not present:
        return
    foreign = present - kind.own_entries(folder) - {kind.seal} if kind.is_at(folder) else present
    if not foreign:
        foreign = {path for path in _files_in(folder) if _is_nested_stranger(path)}
    if foreign:
        raise StorageError(
            f"{folder} holds {min(foreign)!r}, which is not part of a dhcent {kind.noun}, so the "
            "folder is never replaced. Name a new or empty folder."
        )
    if not overwrite:
        _clear_staging(folder, if_unsure=False)  # from a kill just after the seal was written
        raise StorageError(
            f"{folder} already holds a {kind.noun}. Replace it with --overwrite, or name "
            "another folder."
        )


def _is_nested_stranger(path: str) -> bool:
    inner, _, name = path.rpartition("/")
    return bool(inner) and not path.startswith(".") and not _NESTED.fullmatch(name)


def staging_for(folder: Location) -> Scratch:
    """Temporary space on the storage that is to hold ``folder``, cleared of killed jobs' files."""
    _clear_staging(folder, if_unsure=True)
    if folder.is_local and not os.path.lexists(folder.url):
        return Scratch(folder.parent, _prefix_beside(folder))
    return Scratch(folder, _STAGING)


@contextmanager
def publishing(folder: Location, kind: Kind, *, overwrite: bool) -> Iterator[Location]:
    """Yield an empty folder to fill, seal included. Its parent is free for temporary files."""
    check_destination(folder, kind, overwrite=overwrite)
    scratch = staging_for(folder)
    with scratch as staging:
        content = staging / _CONTENT
        content.make_folder()
        yield content
        check_destination(folder, kind, overwrite=overwrite)
        if folder.is_local:
            for inner, _, _ in os.walk(content.url):
                Location(inner).remove_drafts()
            if not os.path.lexists(folder.url):
                with folder.failing_as("be created"):
                    os.rename(content.url, folder.url)
                return
        plan: dict[str, Any] = {
            "format": kind.format,
            "replaces": (folder / kind.seal).exists(),
            "paths": content.entries() if folder.is_local else _files_in(content),
        }
        if not scratch.is_intact():
            raise StorageError(
                f"{staging} was removed while the {kind.noun} was being written. Check that no "
                f"other job writes to {folder}, and run again."
            )
        (staging / _READY).write_bytes(json.dumps(plan).encode(), durable=True)
        try:
            _swap(staging, folder, kind, plan["paths"])
        except BaseException:
            scratch.abandon()  # it may now hold the only whole copy
            raise


def finish_swap(folder: Location, kind: Kind) -> None:
    for staging, plan in _interrupted_swaps(folder, kind):
        if kind.is_at(staging / _CONTENT):
            try:
                _swap(staging, folder, kind, plan["paths"])
            except StorageError:
                if not (folder / kind.seal).is_file():  # else another process got there first
                    raise
            remove_abandoned(folder, _STAGING)
            return


def _undo_first_swap(folder: Location, kind: Kind) -> None:
    for staging, plan in _interrupted_swaps(folder, kind):
        if not plan["replaces"]:
            (staging / _CONTENT / kind.seal).remove()  # now no reader will try to finish it
            for name in kind.own_entries(folder):
                (folder / name).remove()
            staging.remove()


def _interrupted_swaps(folder: Location, kind: Kind) -> Iterator[tuple[Location, dict[str, Any]]]:
    if (folder / kind.seal).is_file():
        return
    for name in scratch_names(folder, _STAGING):
        staging = folder / name
        if (staging / _READY).is_file() and not in_use(staging):
            plan = json.loads((staging / _READY).read_bytes())
            if plan["format"] == kind.format:
                yield staging, plan


def _prefix_beside(folder: Location) -> str:
    return f".{folder.name[:50]}{_STAGING}"


def _clear_staging(folder: Location, *, if_unsure: bool) -> None:
    remove_abandoned(folder, _STAGING, if_unsure=if_unsure)
    if folder.is_local:
        remove_abandoned(folder.parent, _prefix_beside(folder))


def _files_in(folder: Location) -> list[str]:
    fs, root = folder.resolve()
    with folder.failing_as("be listed"):
        return [path.removeprefix(f"{root}/") for path in fs.find(root)]


def _swap(staging: Location, folder: Location, kind: Kind, paths: list[str]) -> None:
    """Safe to repeat after an interruption at any point."""
    (folder / kind.seal).remove()
    with folder.failing_as("be written"):
        (_move_in if folder.is_local else _copy_in)(staging / _CONTENT, folder, kind, paths)


def _move_in(content: Location, folder: Location, kind: Kind, entries: list[str]) -> None:
    for name in kind.own_entries(folder) - set(entries):
        (folder / name).remove()
    for name in [*sorted(kind.own_entries(content)), kind.seal]:
        (folder / name).remove()
        os.rename((content / name).url, (folder / name).url)


def _copy_in(content: Location, folder: Location, kind: Kind, files: list[str]) -> None:
    """Never removes a new file: without locks, two machines may be doing this at once."""
    fs, target = folder.resolve()
    source = content.resolve()[1]
    own = kind.own_entries(folder)
    old = {file for file in _files_in(folder) if file.partition("/")[0] in own}
    folder.remove_files([f"{target}/{file}" for file in sorted(old - set(files))])
    for parent in {file.rpartition("/")[0] for file in files} - {""}:
        (folder / parent).make_folder()
    for group in (sorted(set(files) - {kind.seal}), [kind.seal]):
        fs.copy([f"{source}/{file}" for file in group], [f"{target}/{file}" for file in group])
