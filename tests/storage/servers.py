"""Small servers on loopback, which misbehave on request."""

import asyncio
import gzip
import re
import threading
import uuid
import zlib
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import asyncssh


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def serve(self):
        self.server.owner.serve(self, self.rfile.read(int(self.headers.get("Content-Length", 0))))

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = serve

    def reply(self, status, body=b"", headers=None):
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | (headers or {})).items():
            if value is not None:
                self.send_header(name, str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


@contextmanager
def serving(owner):
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.owner, server.handle_error = owner, lambda *_: None  # clients may hang up
        owner.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield owner
        server.shutdown()


def _ranged(data, request):
    if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", request.headers.get("Range", ""))):
        return 200, data, {}
    start = int(span[1])
    if not (part := data[start : int(span[2]) + 1 if span[2] else None]):
        return 416, b"", {}
    return 206, part, {"Content-Range": f"bytes {start}-{start + len(part) - 1}/{len(data)}"}


def _xml(tag, *parts, **fields):
    named = (f"<{name}>{escape(str(value))}</{name}>" for name, value in fields.items())
    return f"<{tag}>{''.join([*named, *parts])}</{tag}>"


def _error(status, code):
    return status, _xml("Error", Code=code, Message=code)


class FlakyS3:
    """The bucket "shop", in memory. ``fault(number, action, key)`` may return an error's name."""

    def __init__(self):
        self.objects, self.uploads, self.lock = {}, {}, threading.Lock()
        self.restart()

    def restart(self, fault=lambda *_: None):
        self.fault, self.requests = fault, []

    def under(self, prefix):
        """The files that another program would see there."""
        found = {k.removeprefix(prefix): v for k, v in self.objects.items() if k.startswith(prefix)}
        return {key: data for key, data in found.items() if not key.startswith(".dhcent-")}

    def serve(self, request, body):
        url = urlsplit(request.path)
        query = dict(parse_qsl(url.query, keep_blank_values=True))
        bucket, _, key = unquote(url.path)[1:].partition("/")
        action = "DELETE" if "delete" in query else request.command
        if action == "GET" and not key:
            action, key = "LIST", query.get("prefix", "")
        with self.lock:
            fault = self.fault(len(self.requests), action, key)
            self.requests.append((action, key))
            if bucket != "shop":
                answer = _error(404, "NoSuchBucket")
            elif fault == "denied" and "delete" in query:  # S3 refuses these one by one, with 200
                answer = 200, _xml("DeleteResult", _xml("Error", Code="AccessDenied"))
            elif fault == "denied":
                answer = _error(403, "AccessDenied")
            elif fault == "down":
                answer = _error(503, "ServiceUnavailable")
            else:
                answer = self._act(request, action, key, query, body)
                answer = _error(503, "ServiceUnavailable") if fault == "reply lost" else answer
        status, data, *headers = answer
        request.reply(status, data.encode() if isinstance(data, str) else data, *headers)

    def _act(self, request, action, key, query, body):
        if action == "LIST":
            return 200, self._list(key, query.get("delimiter"))
        if "uploads" in query:
            self.uploads[name := uuid.uuid4().hex] = []
            return 200, _xml("InitiateMultipartUploadResult", UploadId=name)
        if upload := query.get("uploadId"):
            self.uploads[upload].append(body if action == "PUT" else b"")
            if action == "POST":
                self.objects[key] = b"".join(self.uploads[upload])
            return 200, _xml("CompleteMultipartUploadResult") * (action == "POST"), {"ETag": '"1"'}
        if action == "DELETE":
            listed = ElementTree.fromstring(body).iterfind(".//{*}Key") if body else ()
            for name in [key, *(element.text for element in listed)]:
                self.objects.pop(name, None)
            return (200, _xml("DeleteResult")) if body else (204, "")
        source = unquote(request.headers.get("x-amz-copy-source", "")).partition("shop/")[2]
        if action == "PUT" and not source:
            self.objects[key] = body
            return 200, ""
        if key and (source or key) not in self.objects:
            return _error(404, "NoSuchKey")
        if source:
            self.objects[key] = self.objects[source]
            return 200, _xml("CopyObjectResult")
        return _ranged(self.objects.get(key, b""), request)

    def _list(self, prefix, delimiter):
        entries = {}
        for key in sorted(key for key in self.objects if key.startswith(prefix)):
            name, slash, _ = key.removeprefix(prefix).partition("/")
            if slash and delimiter:
                entries[name + slash] = _xml("CommonPrefixes", Prefix=prefix + name + slash)
            else:
                entries[key] = _xml("Contents", Key=key, Size=len(self.objects[key]))
        return _xml("ListBucketResult", *entries.values(), KeyCount=len(entries))


class Website:
    """``pages`` maps a request's exact target to bytes, a status, or a URL to redirect to."""

    def __init__(self):
        self.pages, self.manner, self.requests = {}, "ranges", []

    def serve(self, request, _):
        self.requests.append((request.path, dict(request.headers)))
        page = self.pages.get(request.path, 403 if "sig=" in request.path else 404)
        if isinstance(page, int) or request.command != "GET":
            return request.reply(page if isinstance(page, int) else 403)
        if isinstance(page, str):
            return request.reply(302, headers={"Location": page})
        is_probe = request.headers.get("Range") == "bytes=0-0"
        if self.manner == "ranges" or (self.manner == "ranges at first" and is_probe):
            return request.reply(*_ranged(page, request))
        if self.manner == "refuses ranges" and "Range" in request.headers:
            return request.reply(501)
        if self.manner == "chunked":
            chunks = [*(page[at : at + 100] for at in range(0, len(page), 100)), b""]
            body = b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
            return request.reply(
                200, body, {"Content-Length": None, "Transfer-Encoding": "chunked"}
            )
        if self.manner == "compressed":
            return request.reply(200, gzip.compress(page), {"Content-Encoding": "gzip"})
        if self.manner == "ranges of compressed":
            status, part, headers = _ranged(gzip.compress(page), request)
            return request.reply(status, part, headers | {"Content-Encoding": "gzip"})
        if self.manner == "deflated":
            return request.reply(200, zlib.compress(page), {"Content-Encoding": "deflate"})
        if self.manner == "hangs up while compressing":
            request.close_connection, packed = True, gzip.compress(page)
            headers = {"Content-Length": None, "Content-Encoding": "gzip"}
            return request.reply(200, packed[: len(packed) * 3 // 4], headers)
        if self.manner == "hangs up":
            request.close_connection = True
            return request.reply(200, page[: len(page) // 2], {"Content-Length": len(page)})
        return request.reply(200, page)


@contextmanager
def sftp_server(root, password):
    """Yields the port. A folder called "locked" cannot be listed."""

    class Login(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, username, given):
            return given == password

    class Files(asyncssh.SFTPServer):
        def scandir(self, path):
            if path.endswith(b"locked"):
                raise asyncssh.SFTPPermissionDenied("Permission denied")
            return super().scandir(path)

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            0,
            server_factory=Login,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: Files(channel, chroot=bytes(root)),
        )

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    server = asyncio.run_coroutine_threadsafe(listen(), loop).result()
    yield server.get_port()
    loop.call_soon_threadsafe(server.close)
