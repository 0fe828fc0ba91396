"""Saving a solve as it goes, in one file that is replaced atomically."""

from __future__ import annotations

import json
import time
from typing import Any

import numpy as np

from dhcent.errors import DhcentError, StorageError
from dhcent.location import Location

State = dict[str, Any]  # arrays and numbers

FORMAT_VERSION = 1
_SECONDS_BETWEEN_SAVES = 2.0
_REMEDY = "Remove it to start afresh, or name another --checkpoint folder."


class Checkpoint:
    def __init__(self, folder: Location, identity: dict[str, str]) -> None:
        """``identity`` describes the job, under names fit for a message."""
        self.folder, self._identity = folder, identity
        self._file = folder / "checkpoint.npz"
        if folder.is_file():
            raise StorageError(f"{folder} is a file. --checkpoint takes a folder.")
        folder.make_folder()
        self._read(header_only=True)  # another job's is refused before any block is loaded
        folder.remove_drafts()
        self._saved_at = time.monotonic()

    def exists(self) -> bool:
        return self._file.exists()

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES

    def save(self, state: State) -> None:
        header: State = {"format": "dhcent-checkpoint", "format_version": FORMAT_VERSION}
        header |= {"job": self._identity, "arrays": list(state)}
        with self._file.create(durable=True) as file:
            np.savez(file, header=json.dumps(header), **state)
        self._saved_at = time.monotonic()

    def load(self) -> State | None:
        return self._read(header_only=False)

    def _read(self, *, header_only: bool) -> State | None:
        if not self.exists():
            return None
        try:
            with self._file.open() as file, np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                self._require_ours(header)
                if header_only:
                    return None
                # NumPy stops short of a member's checksum if its recorded shape is damaged.
                if archive.zip.testzip() is None:
                    return {name: archive[name] for name in header["arrays"]}
        except (DhcentError, MemoryError):
            raise
        except Exception:  # zip, zlib, JSON and NumPy each have errors of their own
            pass
        raise StorageError(f"{self._file} is truncated or corrupted. {_REMEDY}")

    def _require_ours(self, header: State) -> None:
        if (version := header["format_version"]) > FORMAT_VERSION:
            raise StorageError(
                f"{self._file} has the newer format version {version}. Upgrade dhcent."
            )
        for name, value in self._identity.items():
            if header["job"].get(name) != value:
                raise StorageError(f"{self._file} is a checkpoint of another {name}. {_REMEDY}")
