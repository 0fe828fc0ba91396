"""Saving a solve as it goes, in one file that is replaced atomically."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from dhcent.errors import DhcentError, StorageError
from dhcent.graph.fingerprint import FROM_BLOCKS
from dhcent.solve.methods import State
from dhcent.storage.location import Location
from dhcent.storage.scratch import require_writable

CHECKPOINT_VERSION = 1
FINGERPRINT = "store or input"  # its key among those that describe the job
_SECONDS_BETWEEN_SAVES = 2.0
_REMEDY = "Remove it to start afresh, or name another --checkpoint folder."


def check_folder(folder: Location) -> None:
    if folder.is_file():
        raise StorageError(f"{folder} is a file. --checkpoint takes a folder.")
    require_writable(folder)


class Checkpoint:
    def __init__(
        self, folder: Location, identity: dict[str, str], from_blocks: Callable[[], str]
    ) -> None:
        """``identity`` describes the job, under names fit for a message.

        ``from_blocks`` gives the fingerprint that a store without one would have had.
        """
        self.folder, self._identity, self._from_blocks = folder, identity, cache(from_blocks)
        self._file = folder / "checkpoint.npz"
        self.lacks_fingerprint = False
        check_folder(folder)
        folder.make_folder()
        self._read(header_only=True)  # another job's is refused before any block is loaded
        with suppress(StorageError):
            folder.remove_drafts()
        self._saved_at = time.monotonic()

    def exists(self) -> bool:
        return self._file.exists()

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES

    def save(self, state: State) -> None:
        header: State = {"format": "dhcent-checkpoint", "format_version": CHECKPOINT_VERSION}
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
        if (version := header["format_version"]) > CHECKPOINT_VERSION:
            raise StorageError(
                f"{self._file} has the newer format version {version}. Upgrade dhcent."
            )
        saved, wanted = header["job"], dict(self._identity)
        if FINGERPRINT in saved and FINGERPRINT in wanted:
            del wanted["store"]  # the rounding of weights can change it
            theirs = saved[FINGERPRINT]
            if theirs.startswith(FROM_BLOCKS) and not wanted[FINGERPRINT].startswith(FROM_BLOCKS):
                wanted[FINGERPRINT] = self._from_blocks()
        elif wanted.pop(FINGERPRINT, None):
            # Saving with ours would vouch for a state that may be another hypergraph's.
            self._identity, self.lacks_fingerprint = wanted, True
        for name, value in wanted.items():
            if saved.get(name) != value:
                raise StorageError(f"{self._file} is a checkpoint of another {name}. {_REMEDY}")
