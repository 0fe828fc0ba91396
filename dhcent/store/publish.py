"""Making a store or a result appear whole or not at all.

It is built in a staging folder. A new local folder then appears by one rename. An existing folder
(it may be a mount point) or a prefix in an object store cannot be renamed over, so there the
seal, the file that readers open first, is removed, the entries are swapped and the new seal is
written. ``finish_swap`` completes a swap that a kill cut short.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from dhcent.errors import StorageError
from dhcent.location import Location
from dhcent.store.scratch import Scratch, abandoned, scratch_names

_STAGING = ".dhcent-staging-"
_CONTENT = "content"
_READY = "ready.json"  # lists the new entries, once they are complete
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
    finish_swap(folder, kind)
    present = set(folder.entries()) - set(scratch_names(folder, _STAGING)) - _DESKTOP_LITTER
    if not present:
        return
    foreign = present - kind.own_entries(folder) - {kind.seal} if kind.is_at(folder) else present
    if foreign:
        raise StorageError(
            f"{folder} holds {min(foreign)!r}, which is not part of a dhcent {kind.noun}, so the "
            "folder is never replaced. Name a new or empty folder."
        )
    if not overwrite:
        raise StorageError(
            f"{folder} already holds a {kind.noun}. Replace it with --overwrite, or name "
            "another folder."
        )


def staging_for(folder: Location) -> Scratch:
    """Temporary space on the storage that is to hold ``folder``, cleared of killed jobs' files."""
    for stale in abandoned(folder, _STAGING):
        stale.remove()
    if folder.is_local and not os.path.lexists(folder.url):
        return Scratch(folder.parent, f".{folder.name[:100]}{_STAGING}")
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
        if folder.is_local and not os.path.lexists(folder.url):
            with folder.failing_as("be created"):
                os.rename(content.url, folder.url)
            return
        (staging / _READY).write_bytes(json.dumps(content.entries()).encode(), durable=True)
        try:
            _swap(staging, folder, kind)
        except BaseException:
            scratch.remove.detach()  # it now holds the only whole copy
            raise


def finish_swap(folder: Location, kind: Kind) -> None:
    if (folder / kind.seal).is_file():
        return
    for name in scratch_names(folder, _STAGING):
        staging = folder / name
        if (staging / _READY).is_file() and kind.is_at(staging / _CONTENT):
            _swap(staging, folder, kind)
            staging.remove()
            return


def _swap(staging: Location, folder: Location, kind: Kind) -> None:
    """Safe to repeat after an interruption at any point."""
    content = staging / _CONTENT
    new = set(json.loads((staging / _READY).read_bytes()))
    (folder / kind.seal).remove()
    for name in kind.own_entries(folder) - new:
        (folder / name).remove()
    fs, target = folder.resolve()
    source = content.resolve()[1]
    with folder.failing_as("be written"):
        for name in [*sorted(kind.own_entries(content)), kind.seal]:
            (folder / name).remove()
            if folder.is_local:
                os.rename(f"{source}/{name}", f"{target}/{name}")
                continue
            files = fs.find(f"{source}/{name}")
            copies = [target + file.removeprefix(source) for file in files]
            for parent in {copy.rpartition("/")[0] for copy in copies} - {target}:
                (folder / parent.removeprefix(f"{target}/")).make_folder()
            fs.copy(files, copies)
