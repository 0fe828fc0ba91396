"""Files are read over HTTP with GET alone, which is all that a signed URL allows.

The client is fsspec's aiohttp session, so that fsspec's storage options apply. fsspec's own HTTP
files are not used: they neither retry, nor notice a file that changes between two ranges.
"""

from __future__ import annotations

import errno
import html
import http.client
import io
import re
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz
from functools import cached_property, partial
from typing import IO, Any, NoReturn, cast
from urllib.parse import quote, unquote

import aiohttp
import fsspec
import pyarrow as pa
import tenacity
import yarl
from fsspec.asyn import sync

from dhcent.errors import StorageError
from dhcent.messages.plain import redact
from dhcent.storage.backends.base import Backend, Entry, OpenFile
from dhcent.storage.options import PUBLIC_HEADERS, options_for
from dhcent.storage.reading import RangeReader
from dhcent.storage.transfers import add_traffic
from dhcent.storage.urls import url_origin

_CHUNK_BYTES = 2**20
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+|\*)")
_LINK = re.compile(
    r"""<a\s(?:[^<>]*?\s)?href\s*=\s*(?:"([^"<>]*)"|'([^'<>]*)'|([^\s<>]+))|https?://[^\s"'<>]+""",
    re.IGNORECASE,
)
_DISLIKES_RANGES = (400, 405, 406, 416, 501)
_SILENT_SECONDS = 300
_LEGAL = "%/?:@!$&'()*+,;=[]~|"  # in a URL, beside letters and digits
_CODECS = {"gzip": "gzip", "x-gzip": "gzip", "deflate": "gzip", "br": "brotli", "zstd": "zstd"}
_DROPS = (aiohttp.ServerDisconnectedError, aiohttp.ClientPayloadError, ConnectionResetError)
# The pauses vary, so that a job's workers do not all come back at once.
_BACKOFF = tenacity.wait_exponential(0.08, exp_base=3) + tenacity.wait_random(0, 0.1)


class _ThrottledError(ConnectionError):
    """The server asks for the request to be repeated, and may say after how many seconds."""

    retry_after = 0.0


def _pause(state: tenacity.RetryCallState) -> float:
    error = state.outcome and state.outcome.exception()
    return _BACKOFF(state) + getattr(error, "retry_after", 0)


def _retrying(*errors: type[Exception]) -> tenacity.Retrying:
    """Return a caller that makes up to five attempts, while they fail with these errors."""
    return tenacity.Retrying(
        retry=tenacity.retry_if_exception_type(errors),
        stop=tenacity.stop_after_attempt(5),
        wait=_pause,
        reraise=True,
    )


def keeping_credentials(url: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return options for fsspec's client, whose credentials no redirect takes to another origin."""
    given, session = dict(given), dict(given.get("client_kwargs", {}))
    # aiohttp drops these at such a redirect if they are a request's, but not if a session's.
    for name in session.keys() & {"auth", "cookies"}:
        given.setdefault(name, session.pop(name))
    guard = _HeaderGuard(url_origin(url), tuple(given.get("headers", ())))
    # On each request, since a session that ``get_client`` makes need not take any options.
    given["middlewares"] = (*given.get("middlewares", session.get("middlewares", ())), guard)
    return given | {"client_kwargs": session}


@dataclass(frozen=True)
class _HeaderGuard:
    """This middleware takes the user's headers off each request that goes to another origin."""

    origin: str
    names: tuple[str, ...]

    async def __call__(self, request: aiohttp.ClientRequest, send: Any) -> aiohttp.ClientResponse:
        if url_origin(str(request.url)) != url_origin(str(yarl.URL(self.origin))):
            for name in (*self.names, *request.session.headers):
                if name.lower() not in PUBLIC_HEADERS:
                    request.headers.popall(name, None)
        return await send(request)


class Web(Backend):
    """This backend reads from one origin."""

    counts_requests = True

    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        given = keeping_credentials(url, options_for(url, options))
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
        """Describe a file. Its size is known only if the server can send ranges of one version."""
        with self.begin(path) as (size, _):
            return Entry(False, size)

    def children(self, path: str, *, follow_links: bool) -> dict[str, Entry]:
        """Return the files and folders that the folder's index page links to."""
        address, mark, query = path.partition("?")
        folder, found = address.rstrip("/") + "/", {}
        with self.get(folder + mark + query, None) as reply:
            page = b"".join(iter(partial(reply.read, _CHUNK_BYTES), b"")) if reply.is_page else b""
        base = yarl.URL(folder, encoded=True)
        for link in _LINK.finditer(page.decode(errors="replace")):
            text = html.unescape(link[link.lastindex or 0]).strip()
            text = text if re.match(r"/|\w+://", text) else f"./{text}"  # a name may hold a colon
            with suppress(ValueError):  # not a URL
                target = base.join(yarl.URL(text, encoded=True))
                within, _, name = target.raw_path.removesuffix("/").rpartition("/")
                is_here = (target.host, target.explicit_port) == (base.host, base.explicit_port)
                is_inside = is_here and unquote(f"{within}/") == unquote(base.raw_path)
                if is_inside and name and not target.query_string:
                    found[name] = Entry(target.raw_path.endswith("/"))
        return found

    def open(self, path: str) -> OpenFile:
        with self.begin(path) as (size, whole):
            if size is not None:
                fetch = partial(self.read_range, path, size, str(whole.validator))
                ranges = RangeReader(lambda start, stop, _: fetch(start, stop), size)
                return OpenFile(cast(IO[bytes], ranges), size)
            copy = tempfile.SpooledTemporaryFile(_CHUNK_BYTES)  # noqa: SIM115 - the caller's
            shutil.copyfileobj(whole, copy, _CHUNK_BYTES)
        return OpenFile(copy, copy.tell())

    def read_range(self, url: str, size: int, validator: str, start: int, stop: int) -> bytes:
        """Read a range of a file, which must still have this size and this validator."""
        download, pieces = partial(self._download, url, size, validator), [b""]
        if stop - start > _CHUNK_BYTES:  # some servers refuse a long range, or cut it off
            with suppress(OSError, StorageError, aiohttp.ClientError):
                pieces = [download(start, stop)]
        start, retry = start + len(pieces[0]), _retrying(aiohttp.ClientPayloadError)
        while start < stop:  # a server may also send less than it was asked for
            if not (data := retry(download, start, min(stop, start + _CHUNK_BYTES))):
                raise ConnectionError(f"it ended after {start:,} of {size:,} bytes")
            pieces.append(data)
            start += len(data)
        return b"".join(pieces)

    def _download(self, url: str, size: int, validator: str, start: int, stop: int) -> bytes:
        with self.get(url, f"bytes={start}-{stop - 1}", (416,)) as reply:
            if reply.status == 416 or not reply.is_of(validator):
                raise _changed(url)
            if reply.status == 206 and reply.total_if_from(start) != size:
                raise OSError("the file has changed, or the server sent another part of it")
            # A cache in front of the server may send the whole file after all.
            unwanted = start if reply.status == 200 else 0
            while unwanted and (data := reply.read(min(unwanted, _CHUNK_BYTES))):
                unwanted -= len(data)
            pieces, wanted = [], stop - start
            while wanted and (data := reply.read(wanted)):
                pieces.append(data)
                wanted -= len(data)
        return b"".join(pieces)

    @contextmanager
    def begin(self, url: str) -> Iterator[tuple[int | None, _Reply]]:
        """Yield the file's size if the server sends ranges, or else None and the whole file.

        Ranges are of no use without a validator, since they might be of different versions.
        """
        with self.get(url, "bytes=0-0", tolerated=_DISLIKES_RANGES) as reply:
            size = reply.total_if_from(0) if reply.validator and not reply.is_compressed else None
            if size is not None or reply.status == 200:
                yield size, reply
                return
        with self.get(url, None) as reply:
            yield None, reply

    def get(self, url: str, span: str | None, tolerated: tuple[int, ...] = ()) -> _Reply:
        """Request a URL or a range of it. An error status raises, unless it is ``tolerated``."""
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
            except aiohttp.ClientOSError as error:
                if error.errno != errno.ECONNRESET:
                    raise
                raise ConnectionResetError(str(error)) from None

        def attempt() -> _Reply:
            add_traffic(requests=1)
            reply = _Reply(self._fs.loop, sync(self._fs.loop, ask))
            if reply.status in (200, *((206,) if span else ()), *tolerated):
                return reply
            reply.close()
            raise reply.refusal()

        return _retrying(_ThrottledError, *_DROPS)(attempt)

    def _read_only(self, *_: Any, **__: Any) -> NoReturn:
        raise PermissionError("an HTTP URL can only be read")

    create = make_folder = remove = remove_file = rename = _read_only


def _changed(url: str) -> StorageError:
    return StorageError(
        "file-changed",
        "{place} changed while it was being read. Run again when it is complete, or download it "
        "first.",
        place=redact(url.partition("?")[0]),
    )


def _exact(url: str) -> str:
    """Quote only those characters that no URL can hold, and leave the rest as it was given."""
    origin, rest = re.split(r"(?<![:/])(?=[/?#]|$)", url.partition("#")[0], maxsplit=1)
    rest = quote(re.sub("%(?![0-9A-Fa-f]{2})", "%25", rest), _LEGAL, errors="surrogateescape")
    return str(yarl.URL(origin)) + rest


class _ExactRequest(aiohttp.ClientRequest):
    """This quotes every request by `_exact`, since a redirect too may hold spaces or accents."""

    def __init__(self, method: str, url: yarl.URL, **options: Any) -> None:
        super().__init__(method, yarl.URL(_exact(str(url)), encoded=True), **options)


class _Body(io.RawIOBase):
    """This reads a reply's raw body from outside aiohttp's event loop."""

    def __init__(self, loop: Any, response: aiohttp.ClientResponse) -> None:
        self._loop, self._content = loop, response.content

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return sync(self._loop, self._content.read, size)


class _Reply(io.RawIOBase):
    """Reading a reply gives its body, with any compression for the transfer undone."""

    def __init__(self, loop: Any, response: aiohttp.ClientResponse) -> None:
        self._loop, self._response, self.status = loop, response, response.status
        self._coding = response.headers.get("Content-Encoding", "").lower()
        self.is_compressed = self._coding in _CODECS
        self.is_page = "html" in response.headers.get("Content-Type", "html").lower()
        self._range = part = _CONTENT_RANGE.fullmatch(response.headers.get("Content-Range", ""))
        if self.status == 200 and part and (int(part[1]) or str(int(part[2]) + 1) != part[3]):
            self.status = 206  # some servers send a part under the status of a whole file

    def total_if_from(self, start: int) -> int | None:
        """Return the size of the whole file, if this is a range that begins at ``start``."""
        part = self._range if self.status == 206 else None
        return int(part[3]) if part and int(part[1]) == start and part[3] != "*" else None

    @property
    def validator(self) -> str | None:
        """Return a strong validator (RFC 9110), which any change to the file would change."""
        headers = self._response.headers
        if (tag := headers.get("ETag")) and not tag.startswith("W/"):
            return tag
        modified, now = self._time("Last-Modified"), self._time("Date")
        # Within its second, the file might change again under the same time.
        return headers["Last-Modified"] if modified and now and modified < now else None

    def is_of(self, validator: str) -> bool:
        return validator in map(self._response.headers.get, ("ETag", "Last-Modified"))

    def refusal(self) -> OSError:
        """Return the error that this reply's status stands for."""
        # The server's own phrase may repeat a signed query.
        text = f"HTTP {self.status} {http.client.responses.get(self.status, '')}".strip()
        if self.status in (408, 429, 500, 502, 503, 504):
            if (seconds := self._retry_after()) > _SILENT_SECONDS:
                return ConnectionError(
                    f"{text}, and the server asks for a wait of {seconds:,.0f} s"
                )
            (busy := _ThrottledError(text)).retry_after = seconds
            return busy
        if self.status in (401, 403):
            first, *_ = *self._response.history, self._response
            if (origin := url_origin(str(self._response.url))) != url_origin(str(first.url)):
                text += f" from {origin}, to which a redirect takes no credentials"
            return PermissionError(text)
        return FileNotFoundError(text) if self.status == 404 else OSError(text)

    def _retry_after(self) -> float:
        if (text := self._response.headers.get("Retry-After", "")).isdecimal():
            return float(text)
        return max(0, (self._time("Retry-After") or 0) - (self._time("Date") or time.time()))

    def _time(self, header: str) -> int | None:
        with suppress(ValueError, OverflowError):
            if parts := parsedate_tz(self._response.headers.get(header, "")):
                return mktime_tz(parts)
        return None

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
