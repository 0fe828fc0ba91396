"""The user's choices about reading, and their checks."""

from __future__ import annotations

import codecs
from dataclasses import dataclass, replace

from dhcent.errors import InputError
from dhcent.text.plain import quoted

FORMATS = ("log", "baskets", "simplices", "hif")

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The user's choices. None means: detect it."""

    format: str | None = None
    edge_column: str | None = None
    node_column: str | None = None
    weight_column: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None


def checked(options: ReadOptions) -> ReadOptions:
    """The options in their standard spelling."""
    if options.format is not None and options.format not in FORMATS:
        raise InputError(f"--format {quoted(options.format)} is not one of {', '.join(FORMATS)}.")
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {quoted(options.decimal)}.")
    delimiter, encoding = options.delimiter, options.encoding
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise InputError(
                f"--delimiter {quoted(delimiter)} cannot separate cells. Give one ASCII "
                "character other than a quote, or the word tab or space."
            )
    if encoding is not None:
        try:
            "a".encode(encoding).decode(encoding, "ignore")  # idna is for host names only
            encoding = codecs.lookup(encoding).name
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding {quoted(encoding)} is not a known text encoding. "
                "Give one such as utf-8, utf-16, cp1252 or shift_jis."
            ) from None
    return replace(options, delimiter=delimiter, encoding=encoding)
