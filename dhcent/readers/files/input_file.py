"""An `InputFile` gives one file's bytes, whatever they are compressed with, and in one version."""

from __future__ import annotations

import bz2
import errno
import gzip
import lzma
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any, NamedTuple

import pyarrow as pa

from dhcent.errors import DhcentError, InputError, StorageError
from dhcent.readers.files.lake_table import LakeTable, LiveRows
from dhcent.storage.backends.base import Entry
from dhcent.storage.faults import is_outage
from dhcent.storage.fetching import entries_of, open_object
from dhcent.storage.location import Location
from dhcent.storage.reading import SMALL_FILE_BYTES, RangeReader, Span, parts_of
from dhcent.storage.urls import links_of

_MAGIC = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    "xz": re.compile(rb"\xfd7zXZ\x00"),
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18"),
    "zip": re.compile(rb"PK(\x03\x04|\x05\x06)"),
}
COMPRESSED_NAME = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd)$", re.IGNORECASE)
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)


def compression_of(start: bytes) -> str | None:
    """Return the name of the compression that a file's first bytes show, if any."""
    return next((name for name, magic in _MAGIC.items() if magic.match(start)), None)


@contextmanager
def library_errors(
    place: Location,
    what: str,
    remedy: str = "Copy the whole table again, or export its current rows to Parquet.",
    *,
    copy: str | None = None,
) -> Iterator[None]:
    """Turn any failure to parse ``what`` into an InputError.

    If the library read a ``copy`` of the folder, its message is made to name the original.
    """
    try:
        yield
    except (DhcentError, MemoryError):
        raise
    except Exception as error:  # the libraries' errors share no base of their own
        fault = place.scrub(error).replace(copy or place.absolute, place.absolute)[:300]
        if place.protocol == "iceberg" and is_outage(error):
            raise StorageError(
                "storage-unavailable",
                "{place}: its catalog cannot be reached ({cause!r}). Check its address. If it is "
                "down or busy, run again later.",
                place=place,
                cause=fault,
            ) from None
        raise InputError(
            "unreadable-table",
            "{place}: {what} cannot be read ({cause!r}). {remedy}",
            place=place,
            what=what,
            cause=fault,
            remedy=remedy,
        ) from None


class Decompressed(NamedTuple):
    """The stream of a file's bytes is seekable only if it had no compression."""

    stream: IO[bytes]
    compression: str | None


@dataclass(frozen=True)
class InputFile:
    """An input file is a whole file, or one member of a zip archive."""

    location: Location
    size: int
    member: zipfile.ZipInfo | None = None
    partitions: Mapping[str, str | None] = field(default_factory=dict)  # from key=value folders
    download: Location | None = None  # a web file's copy, or its URL held to one version
    mark: str = ""  # as in "#2", among files that look alike, such as URLs without their queries
    live: LiveRows | None = None
    table: LakeTable | None = None
    entry: Entry | None = None  # an object's size and version, before any of it was read
    cache: str | None = None  # the token of the cache that it is read through
    stamp: tuple[object, ...] | None = None  # in place of that entry, on a disk or a file server

    def __str__(self) -> str:
        return str(self.location) + self._within + self.mark

    @property
    def path(self) -> str:
        """Return a path without credentials, which differs for each file of an input."""
        return self.location.absolute + self._within + self.mark

    @property
    def identity(self) -> tuple[str, int]:
        return self.location.identity, self.member.header_offset if self.member else -1

    @property
    def stored_at(self) -> Location:
        return self.download or self.location

    @property
    def opening_bytes(self) -> int:
        """Estimate the most memory that fetching its start and decoding its first rows takes."""
        is_packed = COMPRESSED_NAME.search(self.location.name) or self.name.lower().endswith(
            (".zip", ".xlsx")
        )
        return min(self.size * (320 if is_packed else 40), 100 * 10**6)

    @property
    def _within(self) -> str:
        return f"/{self.member.filename}" if self.member else ""

    @property
    def name(self) -> str:
        """Return the file's name without its folders or a compression suffix."""
        links = links_of(self.path.removesuffix(self.mark))  # zip://a.csv::s3://b.zip is a.csv
        path = next((link for link in links if link.partition("://")[2]), links[-1])
        return COMPRESSED_NAME.sub("", path.rpartition("/")[2])

    @contextmanager
    def open_stored(
        self, through: Span | None = None, *, again: bool = False
    ) -> Iterator[IO[bytes]]:
        """Open the bytes as they are stored, as a seekable stream.

        ``through`` is a range that will all be read, in order. It may be read ``again`` later.
        """
        with ExitStack() as stack:
            if (ranges := self.open_ranges(again=again)) is None:
                stream = stack.enter_context(self.stored_at.open())
            else:
                stream = stack.enter_context(self.stored_at.checked(ranges))
                if through and self.member is None and self.size > SMALL_FILE_BYTES:
                    ranges.follow(parts_of(through))
            if self.member is not None:
                stack.enter_context(self.unpacking("zip"))
                stream = stack.enter_context(self._open_member(stream, self.member))
            yield stream

    def open_ranges(self, *, again: bool = False) -> RangeReader | None:
        """Open the whole stored file by ranges, or return None if its storage has none."""
        if not self.stored_at.has_ranges:
            return None
        size = (self.entry and self.entry.size) or (self.member is None and self.size)
        return open_object(self.stored_at, size or self.stored_at.size(), self.cache, again=again)

    def _open_member(self, archive: IO[bytes], member: zipfile.ZipInfo) -> Any:
        # ZipFile would parse the whole directory again for each of thousands of members.
        if member.flag_bits & 1 or member.compress_type not in _ZIP_METHODS:
            raise InputError(
                "unsupported-format",
                "{place}: this zip archive is encrypted, or packed by an unusual method. "
                "Unpack it first.",
                place=self,
            )
        archive.seek(max(0, member.header_offset))
        header = archive.read(30)
        if len(header) < 30 or not header.startswith(b"PK\x03\x04"):
            raise zipfile.BadZipFile("a member's header is missing")
        archive.seek(sum(struct.unpack("<HH", header[26:])), os.SEEK_CUR)  # its name and extras
        return zipfile.ZipExtFile(archive, "r", member)

    @contextmanager
    def open(self, through: Span | None = None, *, again: bool = False) -> Iterator[Decompressed]:
        """Open the file's bytes with any compression undone."""
        with self.open_stored(through, again=again) as stored:
            is_plain = through is not None and through[0] > 0  # only such a file is cut up
            compression = None if is_plain else compression_of(stored.read(10))
            stored.seek(0)
            if compression in (None, "zip"):
                yield Decompressed(stored, None if self.member is None else "zip")
                return
            with self.unpacking(compression), _decompressed(stored, compression) as stream:
                yield Decompressed(stream, compression)

    @contextmanager
    def unpacking(self, kind: str) -> Iterator[None]:
        """Turn a decoder's failure into a message about this file."""
        try:
            yield
        except (*_DAMAGE, OSError) as error:
            # The operating system numbers its errors; the decoders do not.
            if getattr(error, "errno", None) not in (None, errno.EINVAL):
                raise
            raise InputError(
                "damaged-file",
                "{place}: this {kind} file is truncated or corrupt ({cause!r}). Copy or export it "
                "again.",
                place=self,
                kind=kind,
                cause=self.location.scrub(error).strip(),
            ) from None


def _decompressed(stored: IO[bytes], compression: str) -> Any:
    if compression == "gzip":
        return gzip.GzipFile(fileobj=stored, mode="rb")
    if compression == "bzip2":
        return bz2.BZ2File(stored)
    if compression == "xz":
        return lzma.LZMAFile(stored)
    return pa.CompressedInputStream(pa.PythonFile(stored, mode="r"), "zstd")


def with_versions(files: Sequence[InputFile], cache: str | None) -> list[InputFile]:
    """Note each file's present version, and give each object this cache to read through.

    A file on the web needs no note, since every reply is checked.
    """
    entries = entries_of(file.location for file in files if file.location.is_object_store)
    found = []
    for file in files:
        if (entry := entries.get(file.location.url)) is not None:
            if file.member is None and entry.size != file.size:
                raise changed_meanwhile(file)
            file = replace(file, entry=entry, cache=cache)
        elif not file.location.is_object_store and file.location.protocol != "http":
            file = replace(file, stamp=(stamp := file.location.stamp()))
            if not (file.member or file.table) and isinstance(size := stamp[0], int):
                file = replace(file, size=size)  # it may have grown since it was listed
        found.append(file)
    return found


def require_same_versions(files: Sequence[InputFile]) -> None:
    """Refuse any file that has changed since its version was noted."""
    for file in files:
        if file.stamp is not None and file.stamp != file.location.stamp():
            raise changed_meanwhile(file) from None
    known = [file for file in files if file.entry is not None]
    entries = entries_of(file.location for file in known)
    for file in known:
        if entries[file.location.url] != file.entry:
            raise changed_meanwhile(file) from None


@contextmanager
def blaming_changes(files: Sequence[InputFile]) -> Iterator[None]:
    """Report a failure as a change to a file, if one changed. Such a file looks damaged."""
    try:
        yield
    except (InputError, StorageError):
        with suppress(StorageError):
            require_same_versions(files)
        raise


def changed_meanwhile(file: InputFile) -> InputError:
    return InputError(
        "file-changed",
        "{place} changed while it was being read. Run again when it is complete.",
        place=file,
    )
