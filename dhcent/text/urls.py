"""Keeping the credentials in URLs out of sight."""

from __future__ import annotations

import re

LOGIN = re.compile(
    r"(?<=://)"
    r"(?!(?:(?<=abfs://)|(?<=abfss://)|(?<=az://))[^/@:\s]+@)"  # Azure's container@account
    r"(?!(?<!s3://)(?<!s3a://)(?:[^/@:\s]+|\[[\w:.]+\]):\d+/)"  # host:port/, whatever follows
    r"(?:[^/@\s:]*:(?:(?!://)[^@\s])*|[^/@\s]+)@(?:[^/@\s]*@)*"
)
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def redact(text: str) -> str:
    """Remove user names, passwords and signed queries from every URL in ``text``."""
    return _QUERY.sub(r"\1", LOGIN.sub("", text))
