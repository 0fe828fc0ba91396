"""Saving a solve as it goes, in one file that is replaced atomically."""

from __future__ import annotations

import json
import time
import zipfile
from typing import Any

import numpy as np

from dhcent.errors import StorageError
from dhcent.location import Location

State = dict[str, Any]  # arrays and numbers

FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 2.0


class Checkpoint:
    def __init__(self, folder: Location, identity: dict[str, str]) -> None:
        """``identity`` describes the job, under names fit for a message."""
        self.folder, self._identity = folder, identity
        self._file = folder / "checkpoint.npz"
        if folder.is_file():
            raise StorageError(f"{folder} is a file. --checkpoint takes a folder.")
        folder.make_folder()
        for name in folder.entries():
            if name.startswith(".draft-"):  # a save that a kill cut short
                (folder / name).remove()
        self._saved_at = time.monotonic()

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES

    def save(self, state: State) -> None:
        header = {"format": "dhcent-checkpoint", "format_version": FORMAT_VERSION}
        with self._file.create(durable=True) as file:
            np.savez(file, header=json.dumps(header | {"job": self._identity}), **state)
        self._saved_at = time.monotonic()

    def load(self) -> State | None:
        if not self._file.exists():
            return None
        remedy = "Remove it to start afresh, or name another --checkpoint folder."
        try:
            with self._file.open() as file, np.load(file, allow_pickle=False) as archive:
                state = dict(archive)
            header = json.loads(str(state.pop("header")))
            version, job = header["format_version"], header["job"]
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError, TypeError):
            raise StorageError(f"{self._file} is truncated or corrupted. {remedy}") from None
        if version > FORMAT_VERSION:
            raise StorageError(
                f"{self._file} has the newer format version {version}. Upgrade dhcent."
            )
        for name, value in self._identity.items():
            if job.get(name) != value:
                raise StorageError(f"{self._file} is a checkpoint of another {name}. {remedy}")
        return state
