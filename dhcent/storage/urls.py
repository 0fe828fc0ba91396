"""The text of paths and URLs: their schemes, chains and separators."""

from __future__ import annotations

import os
import re
from types import ModuleType

# The protocols that dhcent knows, under each of their schemes.
_PROTOCOLS = {
    **dict.fromkeys(("s3", "s3a"), "s3"),
    **dict.fromkeys(("gs", "gcs"), "gcs"),
    **dict.fromkeys(("abfs", "abfss", "az"), "abfs"),
    **dict.fromkeys(("http", "https"), "http"),
    **dict.fromkeys(("sftp", "ssh"), "sftp"),
    **dict.fromkeys(("hdfs", "arrow_hdfs"), "hdfs"),
    "ftp": "ftp",
}
OBJECT_STORES = ("s3", "gcs", "abfs")


def protocol_named(scheme: str) -> str:
    """One name for all the schemes of a protocol, such as s3 and s3a."""
    return _PROTOCOLS.get(scheme.lower(), scheme)


def links_of(url: str) -> list[str]:
    """The links of one of fsspec's chains, such as ``zip://a.csv::s3://shop/a.zip``.

    Storage that wraps no other cannot start a chain, so there ``::`` is part of a name.
    """
    first, chained, rest = url.partition("::")
    is_storage = "://" in first and first.partition("://")[0].lower() in _PROTOCOLS
    return [first, *links_of(rest)] if chained and not is_storage else [url]


def with_slashes(path: str, paths: ModuleType = os.path) -> str:
    """A local path with ``/`` between its names, which Windows accepts too."""
    if paths.sep == "/":
        return path
    return re.sub("^/(?=[A-Za-z]:)", "", path.replace(paths.sep, "/"))  # as in file:///C:/shop
