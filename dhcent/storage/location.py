"""A `Location` is a local path or an fsspec URL, whose credentials never show in its text."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial, reduce
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast
from urllib.parse import unquote

from dhcent.errors import DhcentError, InputError, StorageError
from dhcent.messages.diagnostics import Diagnostic
from dhcent.messages.plain import LOGIN, redact
from dhcent.storage.backends.base import Access, Backend, Entry
from dhcent.storage.backends.disk import Disk
from dhcent.storage.faults import AbsentError, cause_of, is_outage, remedy_for, secrets_in
from dhcent.storage.options import tied_to, untied_withheld
from dhcent.storage.reading import PART_BYTES, CheckedReader, RangeReader, parts_of
from dhcent.storage.transfers import add_traffic, ahead, upload
from dhcent.storage.urls import (
    OBJECT_STORES,
    links_of,
    protocol_named,
    query_digest,
    url_origin,
    with_slashes,
)

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
ValuesById: TypeAlias = "PathLike | Location | Mapping[Any, Any] | pd.Series"  # or a file of them

_DISK = Disk()
_UNESCAPED_PASSWORD = re.compile(r"https?://[^/?#@:\[]*:(?!\d*[/?#])[^/?#@]*[/?#]\S*@", re.I)
_EXTRAS = {"s3": "s3", "gcs": "gcs", "abfs": "azure", "http": "http", "sftp": "sftp"}


class SizedFile(NamedTuple):
    """A file lies at ``location``, and holds ``size`` bytes."""

    location: Location
    size: int


class Location:
    """A location names a file or a folder. It can be pickled, and its text is safe to log.

    Every failure is a StorageError. A file counts as absent only if its storage says so.
    """

    def __init__(self, url: PathLike, options: Mapping[str, Any] | None = None) -> None:
        text = os.fspath(url).removeprefix("file://")
        if not text:
            raise InputError(
                "empty-path", "A path is empty. If it came from a shell variable, set that first."
            )
        self.options = dict(options or {})
        self.is_local = "://" not in text
        self.protocol = "file" if self.is_local else protocol_named(text.partition("://")[0])
        self._like: Access | None = None  # the access that new files get
        self._folder_mode = 0o777  # the most that new folders allow
        self._query = ""  # an HTTP URL's query, which its children keep
        self._held: tuple[int, str] | None = None  # a web file's one size and validator
        if self.is_local:
            text = with_slashes(text, os.path)
            self._shown = text.rstrip("/") or text
            # Workers have their own working directory.
            self.url = with_slashes(os.path.abspath(os.path.expanduser(text)), os.path)
            return
        if self.protocol == "s3" and (login := LOGIN.search(text)):
            key, _, secret = map(unquote, login.group()[:-1].partition(":"))
            self.options["s3"] = {**self.options.get("s3", {}), "key": key, "secret": secret}
            text = LOGIN.sub("", text, count=1)
        if _UNESCAPED_PASSWORD.match(text):  # which would be cut there, and its start shown
            raise InputError(
                "malformed-url",
                "{place}: this URL's password holds a /, a ? or a #. Write them as %2F, %3F and "
                "%23.",
                place=redact(text),
            )
        if self.protocol == "http":
            text, mark, query = text.partition("#")[0].partition("?")
            self.url, self._query = text, mark + query
        else:
            self.url = text.rstrip("/")
        self._shown = redact(self.url).rstrip("/")

    def __str__(self) -> str:
        return self._shown

    def __repr__(self) -> str:
        return f"Location({self._shown!r})"

    def __truediv__(self, name: str) -> Location:
        return self._at(f"{self.url.rstrip('/')}/{name}", f"{self._shown.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        return self.url.rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> Location:
        """The top of a disk, a bucket or a server is its own parent."""
        if not self.is_local:
            url = self.url.rstrip("/").rpartition("/")[0]
            return self if url.endswith(":/") else self._at(url, redact(url))
        url = with_slashes(os.path.dirname(self.url), os.path)
        folder, slash, name = self._shown.rpartition("/")
        is_plain = name == self.name and (folder or not slash)
        return self._at(url, (folder or ".") if is_plain else url)

    @property
    def is_object_store(self) -> bool:
        return self.protocol in OBJECT_STORES

    @property
    def has_ranges(self) -> bool:
        """Tell whether this is an object, or a web file that `seekable_copy` holds to a version."""
        return self.is_object_store or self._held is not None

    @property
    def is_in_archive(self) -> bool:
        """Tell whether this URL is like ``zip://a.csv::a.zip``, to which no name can be added."""
        inside, *archive = links_of(self.url)
        return bool(archive) and "://" in inside

    @property
    def absolute(self) -> str:
        """Return the full path or URL without credentials, as a manifest may store it."""
        return self.url if self.is_local else self._shown

    @property
    def identity(self) -> str:
        """Return text that is the same for every spelling of one file. It may hold credentials."""
        if self.is_local:
            return _DISK.real_path(self.url)
        if self.is_object_store:
            return f"{self.protocol}://{self.url.partition('://')[2]}"
        return self.url + self._query

    @property
    def has_query(self) -> bool:
        """Tell whether ``absolute`` leaves out a query, and so may name another file too."""
        return bool(self._query) or self.url.count("?") > self.absolute.count("?")

    @property
    def query_digest(self) -> str:
        """Return a digest that tells apart files of one ``absolute``, and holds no credential."""
        query = self.identity.partition("?")[2] if self.has_query else ""
        return query_digest(self.absolute, query)

    def related(self, url: str) -> Location:
        """Return the place that a file here names by this absolute path or URL.

        Whoever wrote that file chose the URL, so it gets no credential that the user gave for
        another origin. On this location's own origin, it gets this location's login too.
        """
        url = re.sub("^file:/+", "/", url)
        options = untied_withheld(url, tied_to([self.url], self.options))
        login = LOGIN.search(links_of(self.url)[-1])
        if login and url_origin(url) == url_origin(self.url) and "@" not in url and "::" not in url:
            url = url.replace("://", f"://{login[0]}", 1)
        return Location(url, options)

    def is_within(self, folder: Location) -> bool:
        return f"{self.identity}/".startswith(f"{folder.identity}/")

    def scrub(self, error: BaseException) -> str:
        """Return the text of another library's error, without this location's credentials."""
        text = redact(cause_of(error))
        login = LOGIN.search(self.url)
        password = login.group()[:-1].partition(":")[2] if login else ""
        for secret in [*secrets_in(self.options), password, unquote(password), self._query[1:]]:
            # A word such as "key" or "test" would be found in every message.
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text) if secret else text
        return text

    @contextmanager
    def failing_as(self, action: str) -> Iterator[None]:
        """Turn a file system's failure into a StorageError that names this location."""
        try:
            yield
        except (DhcentError, MemoryError):
            raise
        except Exception as error:
            # Object store clients raise their own families, which share no base with OSError.
            if not isinstance(error, OSError) and self.is_local:
                raise
            is_absent = isinstance(error, FileNotFoundError)
            code = "storage-unavailable" if is_outage(error) else "storage-failure"
            failure = Diagnostic(
                "no-such-file" if is_absent else code,
                "{place}: cannot {action} ({cause}). {remedy}",
                place=self,
                action=action,
                cause=self.scrub(error),
                remedy=remedy_for(error, is_local=self.is_local),
            )
            raise (AbsentError if is_absent else StorageError)(failure) from None

    def shown_as(self, other: Location) -> Location:
        """Return the same place, under a name that the user knows."""
        return self._at(self.url, other._shown)

    def stat(self) -> Entry | None:
        with suppress(AbsentError), self._using("be reached") as (backend, path):
            return backend.stat(path)
        return None

    def version(self) -> str | None:
        """Return a tag that lasts only while the file is unchanged, if the storage has one."""
        with self._using("be reached") as (backend, path):
            return backend.version(path)

    def stamp(self) -> tuple[object, ...]:
        """Return the size and time of a file on a disk or a file server, to show a rewrite."""
        with self._using("be read") as (backend, path):
            if not self.is_local:
                return backend.stamp(path)
            found = os.stat(path)
            return found.st_size, found.st_mtime_ns, found.st_ino

    def flush(self, names: Iterable[str]) -> None:
        """Make these files below this folder survive a power cut."""
        for name in names if self.is_local else ():
            with (self / name)._using("be written") as (backend, path):
                backend.flush(path)

    def access(self) -> Access | None:
        """Return who may use this file or folder, if it exists on storage that has modes."""
        if not self.is_object_store:
            with suppress(AbsentError), self._using("be reached") as (backend, path):
                return backend.access(path)
        return None

    def no_wider_than(self, old: Location) -> Location:
        """Return this place, set to give new files only the access that all at ``old`` have."""
        other = self._at(self.url, self._shown)
        if old.access():
            below = old.files() if old.is_folder() else None
            names = [name for name in below or () if "/." not in f"/{name}"]
            files = [old] if below is None else [old / name for name in names]
            found = [access for file in files if (access := file.access())]
            other._like = reduce(Access.shared_with, found) if found else None
            for folder in {name.rpartition("/")[0] for name in names} - {""}:
                other._folder_mode &= access.mode if (access := (old / folder).access()) else 0o777
        return other

    def exists(self) -> bool:
        return self.stat() is not None

    def is_file(self) -> bool:
        return (entry := self.stat()) is not None and not entry.is_folder

    def is_folder(self) -> bool:
        return (entry := self.stat()) is not None and entry.is_folder

    def children(self, *, follow_links: bool = False) -> dict[str, Entry]:
        """Return what lies directly inside this folder, or nothing if it is absent."""
        with suppress(AbsentError), self._using("be listed") as (backend, path):
            return backend.children(path, follow_links=follow_links)
        return {}

    def entries(self) -> list[str]:
        return sorted(self.children())

    def files(self, *, follow_links: bool = False) -> dict[str, int | None]:
        """Return the size of every file below this folder, by its relative path.

        Hidden folders may be passed over.
        """
        with suppress(AbsentError), self._using("be listed") as (backend, path):
            return backend.files(path, follow_links=follow_links)
        return {}

    def make_folder(self, *, private: bool = False) -> None:
        """Make this folder and its parents. Only its owner may enter a ``private`` one."""
        if not self.is_object_store:  # which has none, and would create a mistyped bucket
            with self._using("be created") as (backend, path):
                backend.make_folder(path, 0o700 if private else self._folder_mode | 0o700)

    def remove_if_empty(self) -> None:
        if not self.is_object_store:
            with suppress(StorageError), self._using("be removed") as (backend, path):
                backend.remove_if_empty(path)

    def remove(self) -> None:
        """Delete this file or folder, if it is there, and confirm that it has gone."""
        with suppress(AbsentError), self._using("be removed") as (backend, path):
            backend.remove(path)

    def remove_files(self, names: Sequence[str]) -> None:
        """Delete these files below this folder, and confirm that they have gone."""
        if names:
            with self._using("have files removed") as (backend, path):
                backend.remove_files(path, names)

    def discard(self, names: Sequence[str], staging: Location) -> None:
        """Delete these files. On a disk or a file server, they stay if ``staging`` has gone."""
        if names:
            with self._using("have files removed") as (backend, path):
                backend.discard(path, names, staging._resolve()[1])

    def replace_if(self, old: bytes | None, new: bytes) -> None:
        """Write this file in one step, but only if it holds ``old``. None stands for absent."""
        with self._using("be written") as (backend, path):
            backend.replace_if(path, old, new, self._like)
        add_traffic(written=0 if self.is_local else len(new))

    def read_if_there(self) -> bytes | None:
        with suppress(AbsentError):
            return self.read_bytes()
        return None

    def take_from(self, source: Location, names: Sequence[str]) -> None:
        """Bring in files from a folder on the same storage, each atomically."""
        with self._using("be written") as (backend, path):
            backend.place(source._resolve()[1], path, names, self._folder_mode | 0o700)

    def open(self) -> IO[bytes]:
        """Open this file as a seekable stream."""
        if self.has_ranges:
            total = self.size()
            ranges = RangeReader(
                lambda start, stop, _: self.read_exactly(start, stop, total), total
            )
            return self.checked(ranges)
        with self._using("be read") as (backend, path):
            stream, size = backend.open(path)
        guard = partial(self._guarding, backend, "be read")
        return cast(IO[bytes], CheckedReader(stream, size, guard, is_remote=not self.is_local))

    def checked(self, ranges: RangeReader) -> IO[bytes]:
        """Turn a reader of this object's ranges into a stream like the one that `open` gives."""
        guard = partial(self.failing_as, "be read")
        return cast(IO[bytes], CheckedReader(cast(IO[bytes], ranges), ranges.size, guard))

    def size(self) -> int:
        if self._held:
            return self._held[0]
        with self._using("be read") as (backend, path):
            if (entry := backend.stat(path)).is_folder or entry.size is None:
                raise FileNotFoundError("it is not a file")
            return entry.size

    def read_exactly(self, start: int, stop: int, total: int) -> bytes:
        """Read a range of a file of ``total`` bytes, and refuse it if its size has changed."""
        if self._held:
            with self._using("be read") as (web, url):
                data = web.read_range(url, *self._held, start, stop)
            add_traffic(read=len(data))
            return data
        # At the end, one more byte is asked for, which shows whether the file has grown.
        if len(data := self.read_bytes(start, stop - start + (stop == total))) != stop - start:
            raise StorageError(
                "file-changed",
                "{place} changed while it was being read. Run again when it is complete.",
                place=self,
            )
        return data

    def read_bytes(self, start: int = 0, size: int | None = None) -> bytes:
        if not self.is_object_store:
            with self.open() as file:
                file.seek(start)
                return file.read(-1 if size is None else size)
        if size is None:  # in one piece, which is of one version
            return self._get(None, None)[start:]
        if len(parts := parts_of((start, start + size), size=2 * PART_BYTES)) == 1:
            return self._get(start, start + size)
        return b"".join(ahead((partial(self._get, part.start, part.stop), 0) for part in parts))

    def seekable_copy(self, spare: Location) -> SizedFile:
        """Return this file on a web server, held to its present version.

        If the server cannot send ranges of one version, the file is downloaded to ``spare``.
        """
        with self._using("be read") as (web, url), web.begin(url) as (size, whole):
            if size is not None:
                held = copy.copy(self)
                held._held = size, whole.validator
                return SizedFile(held, size)
            with spare.create() as file:
                while True:
                    with self.failing_as("be read"):
                        if not (data := whole.read(2**20)):
                            break
                    file.write(data)
                size = file.tell()
        return SizedFile(spare, size)

    @contextmanager
    def create(self, *, durable: bool = False, sole: bool = False) -> Iterator[IO[bytes]]:
        """Open for writing. The file appears whole or not at all, so a task can run twice.

        ``sole`` removes the drafts of this file that other jobs have left, or are writing.
        """
        with (
            self._using("be written") as (backend, path),
            backend.create(path, durable=durable, sole=sole, like=self._like) as file,
        ):
            yield file
            add_traffic(written=0 if self.is_local else file.tell())

    def write_bytes(self, data: bytes | memoryview, *, durable: bool = False) -> None:
        self.write_parts([data], durable=durable)

    def write_parts(self, parts: Iterable[bytes | memoryview], *, durable: bool = False) -> None:
        """Write the parts end to end. Within `overlapping_writes`, an upload may finish later."""
        if self.is_object_store:
            data = b"".join(parts)
            return upload(partial(self._put, data), len(data))
        with self.create(durable=durable) as file:
            for part in parts:
                file.write(memoryview(part).cast("B"))  # some clients take its length for its size

    def _get(self, start: int | None, stop: int | None) -> bytes:
        with self._using("be read") as (backend, path):
            data = backend.get(path, start, stop)
        add_traffic(read=len(data))
        return data

    def _put(self, data: bytes) -> None:
        with self._using("be written") as (backend, path):
            backend.put(path, data)
        add_traffic(written=len(data))

    def _at(self, url: str, shown: str) -> Location:
        other = copy.copy(self)
        other.url, other._shown = url, shown
        return other

    @contextmanager
    def _using(self, action: str) -> Iterator[tuple[Any, str]]:
        with self.failing_as("be reached"):
            backend, path = self._resolve()
        if not (self.is_local or backend.counts_requests):
            add_traffic(requests=1)
        with self._guarding(backend, action):
            yield backend, path

    @contextmanager
    def _guarding(self, backend: Backend, action: str) -> Iterator[None]:
        with self.failing_as(action):
            try:
                yield
            except Exception as error:
                if not isinstance(error, FileNotFoundError | DhcentError):
                    backend.forget_connection()
                raise

    def _resolve(self) -> tuple[Backend, str]:
        if self.is_local:
            return _DISK, self.url
        try:  # these need optional packages, which are slow to load too
            if self.protocol == "http":
                from dhcent.storage.backends.web import Web

                return Web(self.url, self.options), self.url + self._query
            from dhcent.storage.backends.remote import backend_for

            return backend_for(self.url, self.options)
        except (ImportError, ValueError) as error:
            extra = _EXTRAS.get(self.protocol)
            raise InputError(
                "missing-extra" if isinstance(error, ImportError) else "malformed-url",
                "{place}: this URL cannot be opened ({cause}). Check its scheme and storage "
                "options, and that {package} is installed.",
                place=self,
                cause=self.scrub(error),
                package=f"dhcent's '{extra}' extra" if extra else "its fsspec package",
            ) from None
        except FileNotFoundError as error:  # a key file or an archive, and not this location
            raise OSError(str(error)) from error
