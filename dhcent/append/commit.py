"""Putting a store's new state in place, and clearing away the files that no state needs."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dhcent.errors import CleanupWarning, StorageError, warn
from dhcent.storage.kinds import STORE
from dhcent.storage.location import Location
from dhcent.storage.scratch import Scratch
from dhcent.store.files import JsonObject
from dhcent.store.layout import files_named, manifest_bytes, read_manifest

KEPT_SECONDS = 7 * 86_400  # for which jobs that opened an earlier state can still read it

_OURS = re.compile(r"(\w+/\d+(-\d+)*|nodes)\.parquet|(\w+/)?\.draft-[0-9a-f]{32}")


@contextmanager
def undone_on_failure(store: Location, prefix: str) -> Iterator[None]:
    """Only for the work before the commit."""
    try:
        yield
    except BaseException:
        with suppress(StorageError):  # the next append removes them
            ours = STORE.own(store.files())
            store.remove_files([path for path in ours if path.partition("/")[2].startswith(prefix)])
        raise


def with_retired(before: JsonObject, after: JsonObject) -> JsonObject:
    """``after``, with the files that earlier states need, by when each state was replaced."""
    now = int(time.time())
    retired = [each for each in before.get("retired", ()) if now - each["at"] < KEPT_SECONDS]
    paths = sorted(set(files_named(before)) - set(files_named(after)))
    return after | {"retired": [*retired, {"at": now, "paths": paths}]}


def require_ready(store: Location, claim: Scratch, before: JsonObject, after: JsonObject) -> None:
    if store.is_local:
        for path in set(files_named(after)) - set(files_named(before)):
            (store / path).flush()
    if read_manifest(store)[1]["xxh3"] != before["xxh3"] or not claim.is_intact():
        raise StorageError(
            f"Another job has written to {store} while this append ran, so nothing was added. "
            "Run again."
        )


def commit(store: Location, facts: JsonObject) -> None:
    seal, data = store / STORE.seal, manifest_bytes(facts)
    try:
        seal.write_bytes(data, durable=True)
    except StorageError:
        with suppress(StorageError):
            if seal.read_bytes() == data:  # only the reply was lost
                return
        raise


def tidy(store: Location, facts: JsonObject) -> None:
    """Remove what killed appends left, and the files that were retired long enough ago."""
    needed = {*files_named(facts), *(path for each in facts["retired"] for path in each["paths"])}
    try:
        present = store.files()
        ours = STORE.own(present) | {path for path in present if path.startswith(".draft-")}
        store.remove_files(sorted(filter(_OURS.fullmatch, ours - needed)))
    except StorageError as error:
        warn(f"Files that are no longer needed are left behind. {error.with_flags}", CleanupWarning)
