"""One writer at a time for a folder that is changed in place, on storage with or without locks.

A writer makes a claim, which is a scratch folder inside, and then looks for others. Of two that
start together, at least one sees the other. On one machine a killed writer is known at once. On
another machine, its claim lapses when it is no longer renewed; a writer that was only paused
finds its claim gone before it commits.
"""

from __future__ import annotations

import random
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dhcent.errors import StorageError
from dhcent.storage.faults import AbsentError
from dhcent.storage.location import Location
from dhcent.storage.scratch import Scratch, in_use, scratch_names
from dhcent.storage.swap import STAGING

CLAIM = ".dhcent-append-"
LEASE_SECONDS = 120

_RENEWED = "renewed"
_ATTEMPTS = 3


class BusyError(StorageError):
    """Another job is writing to the folder."""


@contextmanager
def sole_writer(folder: Location) -> Iterator[Scratch]:
    """Yields the claim. Check that it ``is_intact`` just before the commit."""
    claim, done = _stake(folder), threading.Event()

    def keep_renewing() -> None:
        while not done.wait(LEASE_SECONDS / 12):
            with suppress(StorageError):
                _renew(claim.location)

    renewing = threading.Thread(target=keep_renewing, name="dhcent-claim", daemon=True)
    with claim:
        if not folder.is_local:  # where the file system's lock does this
            renewing.start()
        try:
            yield claim
        finally:
            done.set()
            if renewing.is_alive():
                renewing.join()


def require_no_writer(folder: Location, own: str | None = None) -> None:
    """Refuse a folder that another job has claimed, and remove the claims of dead ones."""
    for name in set(scratch_names(folder, CLAIM)) - {own}:
        claim = folder / name
        if (is_running := in_use(claim)) or (is_running is None and _is_recent(claim)):
            lapse = f" If it was killed, its claim lapses within {LEASE_SECONDS} seconds."
            raise BusyError(
                f"{folder} is being appended to by another job. Run again when that ends."
                + lapse * (is_running is None)
            )
        # One that has only lapsed must go, since that is how its writer learns to stop.
        with suppress(*[StorageError] * (is_running is False)):
            claim.remove()


def _stake(folder: Location) -> Scratch:
    for attempt in range(1, _ATTEMPTS + 1):
        require_no_writer(folder)
        if any(in_use(folder / name) for name in scratch_names(folder, STAGING)):
            raise BusyError(f"{folder} is being replaced by another job. Run again when that ends.")
        claim = Scratch(folder, CLAIM, shown=folder, tidies=False)
        try:
            _renew(claim.location)
            require_no_writer(folder, claim.location.name)
            return claim
        except BaseException as error:
            claim.remove()
            if not isinstance(error, BusyError) or attempt == _ATTEMPTS:
                raise
        time.sleep(random.random() / 2)  # both may have stepped back
    raise AssertionError


def _renew(claim: Location) -> None:
    (claim / _RENEWED).write_bytes(repr(time.time()).encode())


def _is_recent(claim: Location) -> bool:
    """One that was never renewed has not looked for rivals yet, and will find us."""
    with suppress(AbsentError, ValueError):
        return time.time() - float((claim / _RENEWED).read_bytes()) < LEASE_SECONDS
    return False
