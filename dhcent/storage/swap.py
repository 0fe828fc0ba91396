"""Moving a finished folder's files into a place that cannot be renamed over.

That is an existing folder, which may be a mount point, or a prefix in an object store. The steps:

1. A plan that lists the new files is written beside them.
2. The old seal is removed. Until now the old content stood, and from now on the new one does.
3. Old files that the plan lacks are removed, and the new ones are put in place and checked.
4. The new seal is put in place, and the plan is retired.

So a plan counts only where there is no seal. Anyone may then repeat steps 3 and 4, even several
at once, since those never remove a new file. A swap that replaces nothing is undone instead, so
that its command can be repeated without --overwrite.
"""

from __future__ import annotations

import json
from contextlib import suppress
from dataclasses import dataclass, replace

from dhcent.errors import StorageError
from dhcent.storage.faults import AbsentError
from dhcent.storage.kinds import Kind
from dhcent.storage.location import Location
from dhcent.storage.scratch import scratch_names

STAGING = ".dhcent-staging-"
CONTENT = "content"
PLAN = "ready.json"


@dataclass(frozen=True)
class Swap:
    folder: Location
    kind: Kind
    staging: Location
    replaces: bool
    paths: frozenset[str]  # of the new files, the seal among them

    @property
    def content(self) -> Location:
        return self.staging / CONTENT

    def write_plan(self) -> None:
        plan = {"format": self.kind.format, "replaces": self.replaces, "paths": sorted(self.paths)}
        (self.staging / PLAN).write_bytes(json.dumps(plan).encode(), durable=True)

    def retire(self) -> None:
        """Keep the plan from bringing this content back during some later swap."""
        try:
            (self.staging / PLAN).remove()
        except StorageError:  # a role that may not delete can still write
            (self.staging / PLAN).write_bytes(b'{"format": null}')

    def is_staged_whole(self) -> bool:
        return self.paths <= self.content.files().keys()

    def can_finish(self) -> bool:
        """False if something, such as a lifecycle rule, has removed staged files."""
        staged = self.content.files().keys()
        moved = set() if self.folder.is_object_store else self.folder.files().keys()
        return self.kind.seal in staged and self.paths <= staged | moved

    def place_files(self) -> None:
        folder, kind = self.folder, self.kind
        staged = self.content.files()
        wanted = self.paths - {kind.seal}
        folder.remove_files(sorted(kind.own(folder.files()) - wanted))
        if not folder.is_object_store:
            for name in kind.own(folder.entries()) - {path.partition("/")[0] for path in wanted}:
                (folder / name).remove()
        folder.take_from(self.content, sorted(wanted & staged.keys()))
        found = folder.files()
        wrong = kind.own(found) ^ wanted
        wrong |= {path for path in wanted & staged.keys() if found.get(path) != staged[path]}
        if wrong:
            raise StorageError(
                f"{folder / min(wrong)} is not as it was written. Check that no other job writes "
                f"to {folder}, and run again."
            )

    def place_seal(self) -> None:
        self.folder.take_from(self.content, [self.kind.seal])

    def finish(self) -> None:
        self.place_files()
        self.place_seal()

    def undo(self) -> None:
        """Only for a swap that replaces nothing, and that has certainly left no seal."""
        self.folder.remove_files(sorted(self.paths & self.kind.own(self.folder.files())))
        self.retire()


def planned_swaps(folder: Location, kind: Kind) -> list[Swap]:
    found = []
    for name in scratch_names(folder, STAGING):
        with suppress(AbsentError, ValueError):  # a plan that is cut short was never acted on
            plan = json.loads((folder / name / PLAN).read_bytes())
            if plan["format"] == kind.format:
                paths = frozenset(plan["paths"])
                found.append(Swap(folder, kind, folder / name, plan["replaces"], paths))
    return found


def file_by_file(swap: Swap) -> Swap:
    """Some releases' plans name whole folders, which they moved by one rename each."""
    if swap.folder.is_object_store or any("/" in path for path in swap.paths):
        return swap
    staged = swap.content.files().keys()
    moved = swap.paths - {path.partition("/")[0] for path in staged}
    placed = {path for path in swap.folder.files() if path.partition("/")[0] in moved}
    lost = moved - {path.partition("/")[0] for path in placed}
    if (paths := frozenset(staged | placed | lost)) != swap.paths:
        (swap := replace(swap, paths=paths)).write_plan()
    return swap
