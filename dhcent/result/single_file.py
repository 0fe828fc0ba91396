"""Writing one file, such as a report, without ever replacing a file that is not ours."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from dhcent.errors import StorageError
from dhcent.location import Location


@dataclass(frozen=True)
class FileKind:
    noun: str
    opening: bytes  # how every such file begins

    def check_destination(self, file: Location, *, overwrite: bool) -> None:
        if not file.exists():
            return
        if not file.is_file():
            raise StorageError(f"{file} is not a file. Name a file for the {self.noun}.")
        with file.open() as present:
            start = present.read(len(self.opening))
        if start not in (b"", self.opening):
            raise StorageError(
                f"{file} is not a {self.noun} that dhcent wrote, so it is never replaced. Name "
                "another file."
            )
        if not overwrite:
            raise StorageError(
                f"{file} already exists. Replace it with --overwrite, or name another file."
            )

    @contextmanager
    def writing(self, file: Location, *, overwrite: bool) -> Iterator[IO[bytes]]:
        """Yield a stream that already holds the opening. The file appears whole or not at all."""
        self.check_destination(file, overwrite=overwrite)
        file.parent.make_folder()
        with file.create(durable=True) as stream:
            stream.write(self.opening)
            yield stream
