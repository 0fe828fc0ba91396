"""Making a store or a result appear whole or not at all, and finding the whole one to read.

It is built in a staging folder. A new local folder then appears by one rename, and any other by a
swap (see ``swap.py``). Once the seal is in place, no failure fails the job.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from dhcent.errors import StorageError
from dhcent.storage.claims import CLAIM, require_no_writer
from dhcent.storage.kinds import Kind
from dhcent.storage.location import Location
from dhcent.storage.scratch import (
    PROBE,
    Scratch,
    in_use,
    is_abandoned,
    remove_abandoned,
    scratch_names,
)
from dhcent.storage.swap import CONTENT, STAGING, Swap, file_by_file, planned_swaps

_NESTED = re.compile(
    r"(nodes|node_weights|(part-)?\d+(-\d+)*)\.(parquet|csv)|\..*|Thumbs\.db|desktop\.ini"
)
LITTER = {PROBE, ".DS_Store", "Thumbs.db", "desktop.ini"}


def whole_copy(folder: Location, kind: Kind) -> Location:
    """Where to read ``folder`` from, after finishing a replacement that was cut short.

    A reader who may not write gets the staged copy.
    """
    if folder.protocol == "http" or kind.is_sealed(folder) or not folder.is_folder():
        return folder
    swaps = planned_swaps(folder, kind)
    if any(in_use(swap.staging) for swap in swaps) and not kind.is_sealed(folder):
        raise StorageError(f"{folder} is being written by another job. Open it when that ends.")
    for swap in swaps:
        try:
            if _finish(swap):
                return folder
        except StorageError:
            if kind.is_sealed(folder):  # another process got there first
                return folder
            if not swap.is_staged_whole():
                raise
            return swap.content
    if swaps and not kind.is_sealed(folder):
        flag = " with --overwrite" * any(swap.replaces for swap in swaps)
        raise StorageError(
            f"{folder} is not a {kind.noun}: the job that was writing one there was cut short. "
            f"Repeat its command{flag}."
        )
    return folder


@contextmanager
def reserving(folder: Location, kind: Kind, *, overwrite: bool) -> Iterator[Scratch]:
    """Refuse a destination that publishing would fail on, and yield temporary space on it."""
    replaces = _check(folder, kind, overwrite=overwrite)
    _clear_staging(folder, kind, if_unsure=True)
    beside = folder.is_local and not os.path.lexists(folder.url)
    parent, prefix = (folder.parent, _prefix_beside(folder)) if beside else (folder, STAGING)
    # Only ``_clear_staging`` knows which of these folders hold a swap that has yet to end.
    scratch = Scratch(parent, prefix, shown=folder, tidies=False)
    with scratch:
        if replaces and not folder.is_local:
            _require_deleting(scratch.location / "probe", folder, kind)
        yield scratch


@contextmanager
def publishing(folder: Location, kind: Kind, *, overwrite: bool) -> Iterator[Location]:
    """Yield an empty folder to fill, seal included. Its parent is free for temporary files."""
    with reserving(folder, kind, overwrite=overwrite) as scratch:
        staging = scratch.location
        (content := staging / CONTENT).make_folder()
        yield content
        replaces = _check(folder, kind, overwrite=overwrite)
        paths = _finished_files(content)
        if kind.seal not in paths or not scratch.is_intact():
            raise StorageError(
                f"{staging} was removed while the {kind.noun} was being written. Check that no "
                f"other job writes to {folder}, and run again."
            )
        if folder.is_local and not os.path.lexists(folder.url):
            with folder.failing_as("be created"):
                os.rename(content.url, folder.url)
            return
        swap = Swap(folder, kind, staging, replaces, paths)
        (_replace if replaces else _fill)(swap, scratch)
        with suppress(StorageError):  # the next writer retires it
            swap.retire()
    _clear_staging(folder, kind, if_unsure=True)


def _replace(swap: Swap, scratch: Scratch) -> None:
    for earlier in planned_swaps(swap.folder, swap.kind):
        earlier.retire()
    swap.write_plan()
    with scratch.kept_on_failure():  # it may come to hold the only whole copy
        (swap.folder / swap.kind.seal).remove()
        try:
            with _unless_sealed(swap):
                swap.finish()
        except StorageError as error:
            raise StorageError(
                f"{error.with_flags} The new {swap.kind.noun} is safe in {swap.staging}, and "
                f"the next command that opens {swap.folder} puts it in place."
            ) from None


def _fill(swap: Swap, scratch: Scratch) -> None:
    swap.write_plan()
    with scratch.kept_on_failure(), _unless_sealed(swap):  # the plan shows whose files those are
        try:
            swap.place_files()
        except StorageError:
            with suppress(StorageError):
                if not swap.kind.is_sealed(swap.folder):
                    swap.undo()
                    scratch.remove()
            raise
        swap.place_seal()


@contextmanager
def _unless_sealed(swap: Swap) -> Iterator[None]:
    """Overlook a failure if only its reply was lost, or another process has finished the swap."""
    seal = (swap.content / swap.kind.seal).read_bytes()
    try:
        yield
    except StorageError:
        with suppress(StorageError):
            if (swap.folder / swap.kind.seal).read_bytes() == seal:
                return
        raise


def _finish(swap: Swap) -> bool:
    """Complete a dead job's replacement, if that can be done."""
    if not swap.replaces or not (swap := file_by_file(swap)).can_finish():
        return False
    with _unless_sealed(swap):
        swap.finish()
    with suppress(StorageError):
        swap.retire()
    _clear_staging(swap.folder, swap.kind, if_unsure=False)
    return True


def _check(folder: Location, kind: Kind, *, overwrite: bool) -> bool:
    """Refuse a destination that is not ours to fill. Returns whether it holds a ``kind`` now."""
    if folder.is_file():
        raise StorageError(f"{folder} is a file. Name a new or empty folder for the {kind.noun}.")
    remains = [] if kind.is_sealed(folder) else _settle(folder, kind)
    present = set(folder.entries()) - set(scratch_names(folder, STAGING)) - LITTER
    if any(name.startswith(CLAIM) for name in present):
        require_no_writer(folder)
        present -= set(scratch_names(folder, CLAIM))
    if not present:
        return False
    holds_one = kind.seal in present and kind.is_at(folder)
    ours = kind.own(present) | ({kind.seal} if holds_one else set())
    foreign = present - ours if holds_one or remains else present
    foreign = foreign or set(filter(_is_nested_stranger, folder.files()))
    if foreign:
        raise StorageError(
            f"{folder} holds {min(foreign)!r}, which is not part of a dhcent {kind.noun}, so the "
            "folder is never replaced. Name a new or empty folder."
        )
    if not overwrite and (holds_one or any(swap.replaces for swap in remains)):
        _clear_staging(folder, kind, if_unsure=False)  # from a kill just after the seal was written
        raise StorageError(
            f"{folder} already holds a {kind.noun}. Replace it with --overwrite, or name "
            "another folder."
        )
    return holds_one


def _settle(folder: Location, kind: Kind) -> list[Swap]:
    """Finish a replacement that was cut short. Returns the swaps whose files are mere remains."""
    swaps = planned_swaps(folder, kind)
    if any(in_use(swap.staging) for swap in swaps):
        raise StorageError(f"{folder} is being written by another job. Name another folder.")
    return [] if any(map(_finish, swaps)) else swaps


def _require_deleting(probe: Location, folder: Location, kind: Kind) -> None:
    probe.write_bytes(b"probe")
    try:
        probe.shown_as(folder).remove()
    except StorageError as error:
        raise StorageError(
            f"{error.with_flags} Replacing a {kind.noun} needs the right to delete, so the old "
            "one is untouched. Without that right, name a new folder."
        ) from None


def _finished_files(content: Location) -> frozenset[str]:
    """Without the drafts of tasks that were killed."""
    paths = content.files()
    drafts = [path for path in paths if path.rpartition("/")[2].startswith(".draft-")]
    content.remove_files(drafts)
    return frozenset(paths.keys() - drafts)


def _is_nested_stranger(path: str) -> bool:
    inner, _, name = path.rpartition("/")
    return bool(inner) and not path.startswith(".") and not _NESTED.fullmatch(name)


def _prefix_beside(folder: Location) -> str:
    return f".{folder.name[:50]}{STAGING}"


def _clear_staging(folder: Location, kind: Kind, *, if_unsure: bool) -> None:
    """Remove killed jobs' files, as far as the storage lets us."""
    with suppress(StorageError):
        needed = []
        for swap in planned_swaps(folder, kind):
            if kind.is_sealed(folder) and is_abandoned(swap.staging, if_unsure=if_unsure):
                swap.retire()
            else:
                needed.append(swap.staging.name)
        remove_abandoned(folder, STAGING, if_unsure=if_unsure, keep=needed)
    if folder.is_local:
        remove_abandoned(folder.parent, _prefix_beside(folder))
