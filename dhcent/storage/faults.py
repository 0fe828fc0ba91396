"""A storage library's error is told here by its cause, its remedy and whether it may pass."""

from __future__ import annotations

import errno
import re
from collections.abc import Iterator, Mapping
from typing import Any

from dhcent.errors import DhcentError, StorageError
from dhcent.messages.diagnostics import Phrase

_SECRET_NAME = re.compile("key|secret|token|pass|credential|auth|connection|cookie", re.IGNORECASE)
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

# A network that fails, as a socket or a mounted file system reports it.
_NETWORK_ERRNOS = (
    *(errno.ENETDOWN, errno.ENETUNREACH, errno.ENETRESET),
    *(errno.EHOSTDOWN, errno.EHOSTUNREACH, errno.ENOTCONN, errno.ESTALE),
)
_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
_BUSY_CODES = ("RequestTimeout", "OperationAborted", "ConditionalRequestConflict")  # S3's own
# These classes are named by their package, so that no optional one has to be loaded.
_NETWORK_ERRORS = {
    *("builtins.ConnectionError", "builtins.TimeoutError", "socket.gaierror", "ftplib.error_temp"),
    *("aiohttp.ClientConnectionError", "aiohttp.ClientPayloadError", "http.IncompleteRead"),
    *("botocore.ConnectionError", "botocore.HTTPClientError", "botocore.IncompleteReadError"),
    *("azure.IncompleteReadError", "azure.ServiceResponseError"),
    *("paramiko.NoValidConnectionsError", "requests.ConnectionError", "requests.Timeout"),
    *("pyiceberg.ServerError", "pyiceberg.ServiceUnavailableError"),
}
_DROPPED_TLS = {"ssl.SSLEOFError", "ssl.SSLZeroReturnError", "ssl.SSLSyscallError"}


class AbsentError(StorageError):
    """The storage answered that there is no such file. No other failure means that."""


def cause_of(error: BaseException) -> str:
    """Return the error's first line, after the server's status and code if it lacks those."""
    text = (str(error).strip() or type(error).__name__).partition("\n")[0]
    status, code = _reply(error)
    said = [f"HTTP {status}"] if status and str(status) not in text else []
    said += [code] if code and code not in text and not code.isdigit() else []
    return f"{' '.join(said)}: {text}" if said else text


def remedy_for(error: BaseException, *, is_local: bool) -> Phrase:
    status, code = _reply(error)
    if getattr(error, "errno", None) in _FULL:
        return Phrase(
            "The disk is full: free some space, or point the output or {--scratch} elsewhere."
        )
    if code in ("NoSuchBucket", "ContainerNotFound"):
        return Phrase("Create the bucket, or correct its name.")
    if is_outage(error):
        return Phrase("Check the address. If the storage is down or busy, run again later.")
    if is_local or isinstance(error, FileNotFoundError):
        return Phrase("Check the path and its permissions.")
    if isinstance(error, TypeError) and "argument" in str(error):
        return Phrase(
            "Check the names in {--storage-option}. One under a protocol's name goes only to that."
        )
    if status in (401, 403) or isinstance(error, PermissionError):
        return Phrase("Check the credentials, that they have not expired, and their permissions.")
    return Phrase("Check the address and the credentials.")


def is_outage(error: BaseException) -> bool:
    """Tell whether a library's error means that a server is out of reach, or busy.

    The outermost error of a known kind decides, and one of no known kind is taken to last.
    """
    chain = list(_chain(error))
    # Clients report a certificate that was refused as a failure to connect.
    if any("ssl.SSLError" in kinds and not kinds & _DROPPED_TLS for kinds in map(_kinds, chain)):
        return False
    status, code = _reply(error)
    if status is not None and status >= 400:
        return status in _BUSY_STATUSES or code in _BUSY_CODES
    for each in chain:
        if isinstance(each, FileNotFoundError | PermissionError):
            return False
        if _kinds(each) & _NETWORK_ERRORS or getattr(each, "errno", None) in _NETWORK_ERRNOS:
            return True
        if isinstance(each, EOFError) and not each.args:  # how SSH and FTP say that a peer hung up
            return True
    return False


def _kinds(error: BaseException) -> set[str]:
    return {f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(error).__mro__}


def _reply(error: BaseException) -> tuple[int | None, str]:
    """Find the HTTP status and the store's own error code, wherever the library left them."""
    for each in _chain(error):
        if isinstance(reply := getattr(each, "response", None), dict):  # botocore
            status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
            return status, str(reply.get("Error", {}).get("Code") or "")
        if "aiohttp.PayloadEncodingError" in _kinds(each):  # its code 400 is not the server's
            continue
        for name in ("status", "status_code", "code"):
            if isinstance(status := getattr(each, name, None), int) and 100 <= status < 600:
                code = getattr(each, "error_code", None) or ""
                return status, str(getattr(code, "value", code))
    return None, ""


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error and those that led to it, back to any earlier failure of our own."""
    while error is not None and not isinstance(error, DhcentError):
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def secrets_in(options: Mapping[str, Any], *, all_secret: bool = False) -> Iterator[str]:
    """Yield those values of the storage options that must never appear in a message."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from secrets_in(value, all_secret=name.endswith(("headers", "cookies", "params")))
        elif isinstance(value, str) and value and (all_secret or _SECRET_NAME.search(name)):
            yield value
