"""HTTP, for reading. A server is asked only with GET, which is all that a signed URL allows."""

from __future__ import annotations

import http.client
import io
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from typing import IO, Any, NoReturn
from urllib.parse import quote

import aiohttp
import fsspec
import pyarrow as pa
import yarl
from fsspec.asyn import sync

from dhcent.storage.backends.base import Backend, Entry
from dhcent.storage.options import options_for
from dhcent.storage.retries import with_retries
from dhcent.storage.traffic import add_traffic

_CHUNK_BYTES = 2**20
_CONTENT_RANGE = re.compile(r"bytes (\d+)-\d+/(\d+)")
_DISLIKES_RANGES = (400, 405, 406, 416, 501)
_SILENT_SECONDS = 300
_LEGAL = "%/?:@!$&'()*+,;=[]~|"  # in a URL, beside letters and digits
_CODECS = {"gzip": "gzip", "x-gzip": "gzip", "deflate": "gzip", "br": "brotli", "zstd": "zstd"}


class _Busy(OSError):
    """The server asks for the request to be repeated."""


_DROPS = (aiohttp.ServerDisconnectedError, aiohttp.ClientPayloadError, ConnectionResetError)


class Web(Backend):
    counts_requests = True

    def __init__(self, options: Mapping[str, Any]) -> None:
        given = options_for("http", options)
        # Quoting a signed URL again would spoil it, and so would quoting one that it leads to.
        session = {"requote_redirect_url": False, "request_class": _ExactRequest}
        session |= given.pop("client_kwargs", {})
        self._fs = fsspec.filesystem("http", **given | {"client_kwargs": session, "encoded": True})
        self._request = dict(self._fs.kwargs)
        # aiohttp's own limit is on the whole transfer, which a large file would pass.
        limit = self._request.get("timeout", session.get("timeout", _SILENT_SECONDS))
        if not isinstance(limit, aiohttp.ClientTimeout):
            limit = aiohttp.ClientTimeout(sock_connect=limit, sock_read=limit)
        self._request["timeout"] = limit

    def stat(self, path: str) -> Entry:
        """The size is given only if the server can send any part of the file."""
        with self.begin(path) as (size, _):
            return Entry(False, size)

    def children(self, path: str, *, follow_links: bool) -> dict[str, Entry]:
        """The links on an index page."""
        folder, found = _exact(path.rstrip("/") + "/"), {}
        for link in self._fs.ls(folder, detail=False):
            name = link.removeprefix(folder)
            if re.fullmatch(r"[^/?#]+/?", name) and name not in ("./", "../"):
                found[name.rstrip("/")] = Entry(name.endswith("/"))
        return found

    def open(self, path: str) -> tuple[IO[bytes], int | None]:
        with self.begin(path) as (size, whole):
            if size is not None:
                return io.BufferedReader(_Ranges(self, path, size), _CHUNK_BYTES), size
            copy = tempfile.SpooledTemporaryFile(_CHUNK_BYTES)  # noqa: SIM115 - the caller's
            shutil.copyfileobj(whole, copy, _CHUNK_BYTES)
        return copy, copy.tell()

    @contextmanager
    def begin(self, url: str) -> Iterator[tuple[int | None, _Reply]]:
        """The file's size if the server sends ranges of it, or else None and the whole file."""
        with self.get(url, "bytes=0-0", tolerated=_DISLIKES_RANGES) as reply:
            size = None if reply.is_compressed else reply.total_if_from(0)
            if size is not None or reply.status == 200:
                yield size, reply
                return
        with self.get(url, None) as reply:
            yield None, reply

    def get(self, url: str, span: str | None, tolerated: tuple[int, ...] = ()) -> _Reply:
        headers = {"Accept-Encoding": "identity", **self._request.get("headers", {})}
        headers |= {"Range": span} if span else {}
        # aiohttp would not notice a compressed body that ends early.
        request = self._request | {"headers": headers, "auto_decompress": False}

        async def ask() -> aiohttp.ClientResponse:
            session = await self._fs.set_session()
            try:
                return await session.get(yarl.URL(_exact(url), encoded=True), **request)
            except aiohttp.TooManyRedirects:
                raise OSError("the server redirects it again and again") from None

        def attempt() -> _Reply:
            add_traffic(requests=1)
            reply = _Reply(self._fs.loop, sync(self._fs.loop, ask))
            if reply.status in (200, *((206,) if span else ()), *tolerated):
                return reply
            reply.close()
            raise reply.refusal()

        return with_retries(attempt, (_Busy, *_DROPS))

    def _read_only(self, *_: Any, **__: Any) -> NoReturn:
        raise PermissionError("an HTTP URL can only be read")

    create = make_folder = remove = remove_file = rename = _read_only


def _exact(url: str) -> str:
    """With only those characters quoted that no URL can hold."""
    origin, rest = re.split(r"(?<![:/])(?=[/?#]|$)", url.partition("#")[0], maxsplit=1)
    rest = quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", rest), _LEGAL, errors="surrogateescape")
    return str(yarl.URL(origin)) + rest


class _ExactRequest(aiohttp.ClientRequest):
    """A redirect, too, may name its target with spaces or accents."""

    def __init__(self, method: str, url: yarl.URL, **options: Any) -> None:
        super().__init__(method, yarl.URL(_exact(str(url)), encoded=True), **options)


class _Body(io.RawIOBase):
    def __init__(self, loop: Any, response: aiohttp.ClientResponse) -> None:
        self._loop, self._content = loop, response.content

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return sync(self._loop, self._content.read, size)


class _Reply(io.RawIOBase):
    """The body of a reply, with any compression for the transfer undone."""

    def __init__(self, loop: Any, response: aiohttp.ClientResponse) -> None:
        self._loop, self._response, self.status = loop, response, response.status
        self._coding = response.headers.get("Content-Encoding", "").lower()
        self.is_compressed = self._coding in _CODECS

    def total_if_from(self, start: int) -> int | None:
        """The size of the whole file, if this is a range of it that begins at ``start``."""
        found = _CONTENT_RANGE.fullmatch(self._response.headers.get("Content-Range", ""))
        return int(found[2]) if self.status == 206 and found and int(found[1]) == start else None

    def refusal(self) -> OSError:
        kinds = {401: PermissionError, 403: PermissionError, 404: FileNotFoundError}
        kinds |= dict.fromkeys((429, 500, 502, 503, 504), _Busy)
        # The server's own phrase may repeat a signed query.
        phrase = http.client.responses.get(self.status, "")
        return kinds.get(self.status, OSError)(f"HTTP {self.status} {phrase}".strip())

    def read(self, size: int = -1) -> bytes:
        return self._body.read(size)

    @cached_property
    def _body(self) -> Any:
        body = _Body(self._loop, self._response)
        if self.is_compressed:
            return pa.CompressedInputStream(pa.PythonFile(body, "r"), _CODECS[self._coding])
        return body

    def close(self) -> None:
        if not self.closed:
            self._loop.call_soon_threadsafe(self._response.release)
        super().close()


class _Ranges(io.RawIOBase):
    def __init__(self, web: Web, url: str, size: int) -> None:
        self._web, self._url, self._size, self._position = web, url, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        return with_retries(partial(self._fill, buffer), (aiohttp.ClientPayloadError,))

    def _fill(self, buffer: Any) -> int:
        start, filled = self._position, 0
        if (wanted := min(len(buffer), self._size - start)) <= 0:
            return 0
        with self._web.get(self._url, f"bytes={start}-{start + wanted - 1}") as reply:
            # A cache in front of the server may send the whole file after all.
            unwanted = start if reply.status == 200 else 0
            if reply.status == 206 and reply.total_if_from(start) != self._size:
                raise OSError("the file has changed, or the server sent another part of it")
            while unwanted and (data := reply.read(min(unwanted, _CHUNK_BYTES))):
                unwanted -= len(data)
            while filled < wanted and (data := reply.read(wanted - filled)):
                buffer[filled : filled + len(data)] = data
                filled += len(data)
        self._position += filled
        return filled
