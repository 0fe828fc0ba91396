"""Keeping users' text as text, in a terminal, a spreadsheet or JSON."""

from __future__ import annotations

import json
import re
import unicodedata
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

# Control characters, and the marks that reorder or break a line.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# The same in Arrow's syntax, less the tabs and line breaks that a quoted CSV cell can hold.
_UNSAFE_IN_CELL = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\x{2028}-\x{202e}\x{2066}-\x{2069}]"
_encode_json = json.JSONEncoder(ensure_ascii=False).encode


def printable(value: object) -> str:
    """Text on one line, with control characters spelled out as in ``\\x1b``."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(value))


def display_width(text: str) -> int:
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 3] + "..."


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def json_values(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Finite numbers or texts, each written as JSON that holds no control character."""
    import pyarrow as pa

    if isinstance(values, pa.ChunkedArray):
        values = values.combine_chunks()
    if values.type not in (pa.string(), pa.large_string()):
        return values.cast(pa.string())
    encoded = values.dictionary_encode()
    quoted = [
        _UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", _encode_json(text))
        for text in encoded.dictionary.to_pylist()
    ]
    return pa.array(quoted, pa.string()).take(encoded.indices)


def spreadsheet_cells(texts: pa.Array) -> pa.Array:
    """Texts that no spreadsheet runs as a formula, and no terminal as a command."""
    import pyarrow as pa
    import pyarrow.compute as pc

    unsafe = pc.match_substring_regex(texts, _UNSAFE_IN_CELL).fill_null(False)
    if pc.any(unsafe).as_py():
        spelled = [printable(text) for text in texts.filter(unsafe).to_pylist()]
        texts = pc.replace_with_mask(texts, unsafe, pa.array(spelled, texts.type))
    return pc.replace_substring_regex(texts, r"^(\s*[=+\-@]|[\t\r])", r"'\1", max_replacements=1)
