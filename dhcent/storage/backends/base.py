"""What every kind of storage can do, with the parts that suit a tree of folders."""

from __future__ import annotations

import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from typing import IO, NamedTuple

DRAFT = re.compile(r"\.draft-[0-9a-f]{32}")


class Entry(NamedTuple):
    is_folder: bool
    size: int | None = None  # None where it is not known, as for a link that cannot be followed
    version: str | None = None  # on an object store, a mark that any change to the file changes


def draft_beside(path: str) -> str:
    return f"{path.rpartition('/')[0]}/.draft-{uuid.uuid4().hex}"


class Backend(ABC):
    """Paths have ``/`` between names. FileNotFoundError means a confirmed absence."""

    counts_requests = False  # whether it does so itself. Otherwise each operation counts as one

    @abstractmethod
    def stat(self, path: str) -> Entry:
        """Of the file or folder, or of what a link points to."""

    @abstractmethod
    def children(self, path: str, *, follow_links: bool) -> dict[str, Entry]:
        """What lies directly in a folder, by name."""

    @abstractmethod
    def open(self, path: str) -> tuple[IO[bytes], int | None]:
        """A seekable stream, and the size that it must be held to, if any."""

    @abstractmethod
    def create(self, path: str, *, durable: bool) -> AbstractContextManager[IO[bytes]]:
        """A stream whose file appears whole, and only if the block ends without an error."""

    @abstractmethod
    def make_folder(self, path: str) -> None: ...

    @abstractmethod
    def remove(self, path: str) -> None:
        """Delete a file, or a folder with all that it holds."""

    @abstractmethod
    def remove_file(self, path: str) -> None: ...

    @abstractmethod
    def rename(self, source: str, target: str) -> None:
        """Atomically, in place of any file that is there."""

    def files(self, path: str, *, follow_links: bool) -> dict[str, int | None]:
        """The size of every file below a folder, by its relative path.

        Hidden folders, which other jobs may be using, can be passed over.
        """
        sizes: dict[str, int | None] = {}
        pending: list[tuple[str, tuple[str, ...]]] = [("", ())]
        while pending:
            prefix, ancestors = pending.pop()
            folder = f"{path.rstrip('/')}/{prefix}".removesuffix("/") or path
            # Only a loop is cut. A pattern may match a folder under its second name alone.
            if (real := self.real_path(folder)) in ancestors:
                continue
            try:
                found = self.children(folder, follow_links=follow_links)
            except FileNotFoundError:
                continue
            for name, entry in found.items():
                is_shown = not name.startswith(".")
                if not entry.is_folder:
                    sizes[prefix + name] = entry.size
                    if entry.size is None and follow_links and is_shown:
                        with suppress(FileNotFoundError):  # a barred link may hide a folder
                            self.stat(f"{folder}/{name}")
                elif is_shown:
                    pending.append((f"{prefix}{name}/", (*ancestors, real)))
        return sizes

    def version(self, path: str) -> str | None:
        """A mark that any change to the file would change, if this storage gives one."""
        return None

    def flush(self, path: str) -> None:  # noqa: B027
        """Make a file that has been written survive a power cut."""

    def real_path(self, path: str) -> str:
        return path

    def remove_files(self, folder: str, names: Sequence[str]) -> None:
        for name in names:
            with suppress(FileNotFoundError):
                self.remove_file(f"{folder}/{name}")

    def place(self, source: str, target: str, names: Sequence[str]) -> None:
        """Put files of one folder in another, each atomically. The originals may go or stay."""
        for parent in {name.rpartition("/")[0] for name in names} - {""}:
            self.make_folder(f"{target}/{parent}")
        for name in names:
            self.rename(f"{source}/{name}", f"{target}/{name}")

    def forget_connection(self) -> None:  # noqa: B027
        """Called after a failure, so that the next use connects anew."""
