"""A local path or an fsspec URL, whose credentials never show in its text."""

from __future__ import annotations

import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any
from urllib.parse import unquote

from dhcent.errors import DhcentError, InputError, StorageError

PathLike = str | os.PathLike[str]

_USER_INFO = re.compile(r"(?<=://)(?:[^/@\s:]*:(?:(?!://)[^@\s])*|[^/@\s]+)@(?:[^/@\s]*@)*")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_SECRET_OPTION = re.compile("key|secret|token|password|credential|auth|connection", re.IGNORECASE)
_DRAFT = re.compile(r"\.draft-[0-9a-f]{32}")
_OBJECT_STORES = ("s3://", "s3a://", "gs://", "gcs://")


def redact(text: str) -> str:
    """Remove user names, passwords and signed queries from every URL in ``text``."""
    return _QUERY.sub(r"\1", _USER_INFO.sub("", text))


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and value and _SECRET_OPTION.search(name):
            yield value


class Location:
    """Where a file or folder is. Picklable; ``str`` and ``repr`` are safe to log."""

    def __init__(self, url: PathLike, options: Mapping[str, Any] | None = None) -> None:
        text = os.fspath(url).removeprefix("file://")
        if not text:
            raise InputError("A path is empty. If it came from a shell variable, set that first.")
        self.options = dict(options or {})
        self.is_local = "://" not in text
        if self.is_local:
            self._shown = text.rstrip("/") or text
            # Workers have their own working directory.
            self.url = os.path.abspath(os.path.expanduser(text))
            return
        if text.startswith(("s3://", "s3a://")) and (login := _USER_INFO.search(text)):
            key, _, secret = login.group()[:-1].partition(":")
            self.options |= {"key": unquote(key), "secret": unquote(secret)}
            text = _USER_INFO.sub("", text)
        self.url = text.rstrip("/")
        self._shown = redact(self.url)

    def __str__(self) -> str:
        return self._shown

    def __repr__(self) -> str:
        return f"Location({self._shown!r})"

    def __truediv__(self, name: str) -> Location:
        child = Location(f"{self.url}/{name}", self.options)
        child._shown = f"{self._shown}/{name}"
        return child

    @property
    def name(self) -> str:
        return self.absolute.rpartition("/")[2]

    @property
    def parent(self) -> Location:
        return Location(self.url.rpartition("/")[0] or "/", self.options)

    @property
    def absolute(self) -> str:
        """The full path or URL without credentials, fit for a manifest."""
        return self.url if self.is_local else self._shown

    def resolve(self) -> tuple[Any, str]:
        """The fsspec file system, and this location's path within it."""
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            # Other processes write here too, so a cached listing would be stale.
            return fsspec.core.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{self}: this kind of URL cannot be opened ({self.scrub(error)}). Check its "
                "scheme, or install its fsspec package: the 's3' extra covers s3://."
            ) from None

    def scrub(self, error: BaseException) -> str:
        """The text of another library's error, without this location's credentials."""
        text = redact(str(error)) or type(error).__name__
        login = _USER_INFO.search(self.url)
        password = login.group()[:-1].partition(":")[2] if login else ""
        for secret in filter(None, [*_secrets(self.options), password, unquote(password)]):
            text = text.replace(secret, "***")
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
            full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            remedy = (
                "The disk is full: free some space, or point the output or --scratch elsewhere."
                if full
                else "Check the path, its permissions and any credentials."
            )
            raise StorageError(f"{self}: cannot {action} ({self.scrub(error)}). {remedy}") from None

    def exists(self) -> bool:
        fs, path = self.resolve()
        with self.failing_as("be reached"):
            return bool(fs.exists(path))

    def is_file(self) -> bool:
        fs, path = self.resolve()
        with self.failing_as("be reached"):
            return bool(fs.isfile(path))

    def entries(self) -> list[str]:
        """The names directly inside this folder; none if it is absent."""
        fs, path = self.resolve()
        with self.failing_as("be listed"), suppress(FileNotFoundError):
            found = {entry.rstrip("/") for entry in fs.ls(path, detail=False)} - {path}
            return sorted(entry.rpartition("/")[2] for entry in found)
        return []

    def make_folder(self) -> None:
        fs, path = self.resolve()
        # Object stores have no folders, and asking for one would create a mistyped bucket.
        if self.is_local or {"sftp", "hdfs", "smb"} & {self.url.partition("://")[0]}:
            with self.failing_as("be created"):
                fs.makedirs(path, exist_ok=True)

    def remove(self) -> None:
        """Delete this file or folder, if it is there."""
        fs, path = self.resolve()
        with self.failing_as("be removed"), suppress(FileNotFoundError):
            if self.is_local:
                _remove_local(path)
            else:
                self.remove_files(fs.find(path))

    def remove_files(self, paths: list[str]) -> None:
        """Delete files by their paths within this location's file system."""
        fs, _ = self.resolve()
        with self.failing_as("be removed"):
            if re.search(r"[*?\[]", "".join(paths)):  # rm would take them for patterns
                for path in paths:
                    fs.rm_file(path)
            elif paths:
                fs.rm(paths)

    def remove_drafts(self) -> None:
        """Delete the half-written files that killed processes left directly in this folder."""
        if self.is_local:
            for name in filter(_DRAFT.fullmatch, self.entries()):
                (self / name).remove()

    def open(self) -> IO[bytes]:
        """Open for reading, seekable."""
        fs, path = self.resolve()
        with self.failing_as("be read"):
            return open(path, "rb") if self.is_local else fs.open(path, "rb")

    def read_bytes(self) -> bytes:
        with self.failing_as("be read"), self.open() as file:
            return file.read()

    @contextmanager
    def create(self, *, durable: bool = False) -> Iterator[IO[bytes]]:
        """Open for writing. The file appears whole or not at all, so a task can run twice."""
        fs, path = self.resolve()
        with self.failing_as("be written"):
            if not self.is_local:
                upload = fs.open(path, "wb", autocommit=False)
                try:
                    with upload:
                        yield upload
                except BaseException:
                    with suppress(Exception):
                        upload.discard()
                    raise
                upload.commit()
                return
            draft = f"{os.path.dirname(path)}/.draft-{uuid.uuid4().hex}"
            try:
                with open(draft, "wb") as file:
                    yield file
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(draft, path)
            finally:
                with suppress(FileNotFoundError):
                    os.unlink(draft)

    def write_bytes(self, data: bytes | memoryview, *, durable: bool = False) -> None:
        if self.url.startswith(_OBJECT_STORES):  # one request, which is atomic there
            fs, path = self.resolve()
            with self.failing_as("be written"):
                fs.pipe_file(path, bytes(data))
            return
        with self.create(durable=durable) as file:
            file.write(data)


def _remove_local(path: str) -> None:
    if os.path.islink(path) or not os.path.isdir(path):
        return os.unlink(path)
    # A cancelled task on a cluster may still add or rename a file while the folder is emptied.
    for _ in range(3):
        shutil.rmtree(path, ignore_errors=True)
        if not os.path.lexists(path):
            return
    shutil.rmtree(path)
