"""Temporary folders that go away with their job, or with the next job if this one is killed."""

from __future__ import annotations

import os
import re
import sys
import tempfile
import time
import uuid
import weakref
from contextlib import suppress
from typing import IO

from dhcent.errors import StorageError
from dhcent.execution.resources import Resources
from dhcent.location import Location

_LOCK = ".lock"
_ours: set[str] = set()  # the folders that this process is using


class Scratch:
    """A new folder ``<prefix><token>`` in ``parent``, locked while this process lives."""

    def __init__(self, parent: Location, prefix: str = "dhcent-scratch-") -> None:
        parent.make_folder()
        if parent.is_local:
            for folder in abandoned(parent, prefix):
                with suppress(StorageError):  # another user's
                    folder.remove()
        self.location = parent / f"{prefix}{uuid.uuid4().hex}"
        _ours.add(self.location.name)
        self.location.make_folder()
        lock = _claim(self.location) if parent.is_local else None
        self.remove = weakref.finalize(self, _discard, self.location, lock, os.getpid())

    def __enter__(self) -> Location:
        return self.location

    def __exit__(self, *_: object) -> None:
        self.remove()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # a copy in another process does not own the folder


def new_scratch(resources: Resources, default: Location | None = None) -> Scratch:
    if resources.scratch is not None:
        return Scratch(resources.locate(resources.scratch))
    return Scratch(default or Location(tempfile.gettempdir()))


def scratch_names(parent: Location, prefix: str) -> list[str]:
    pattern = re.compile(re.escape(prefix) + "[0-9a-f]{32}")
    return [name for name in parent.entries() if pattern.fullmatch(name)]


def abandoned(parent: Location, prefix: str) -> list[Location]:
    """Folders whose job has ended. An object store has no locks, so there: all but ours."""
    folders = [parent / name for name in scratch_names(parent, prefix) if name not in _ours]
    return [folder for folder in folders if not parent.is_local or not _in_use(folder)]


def _try_lock(file: IO[bytes]) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _claim(folder: Location) -> IO[bytes]:
    with folder.failing_as("be written"):
        lock = open(f"{folder.url}/{_LOCK}", "wb")  # noqa: SIM115 - held until the folder goes
    _try_lock(lock)
    return lock


def _in_use(folder: Location) -> bool:
    try:
        with open(f"{folder.url}/{_LOCK}", "r+b") as lock:
            return not _try_lock(lock)
    except FileNotFoundError:
        # Its job may be between making the folder and locking it.
        with suppress(OSError):
            return time.time() - os.stat(folder.url).st_mtime < 2
    except OSError:
        pass
    return True


def _discard(folder: Location, lock: IO[bytes] | None, owner: int) -> None:
    if os.getpid() != owner:  # a forked child
        return
    _ours.discard(folder.name)
    if lock is not None:
        lock.close()
    # A cancelled task on a cluster may still add a file while the folder is being emptied.
    for _ in range(3):
        with suppress(StorageError):
            return folder.remove()
