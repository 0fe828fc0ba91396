"""From a public function's arguments, as ``locals()`` gives them, to the records below."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from dhcent.execution.resources import Resources
from dhcent.ingest.request import Request
from dhcent.readers.options import ReadOptions, checked

Arguments = Mapping[str, Any]


def resources_from(given: Arguments) -> Resources:
    return Resources(**_fields_of(Resources, given))


def request_from(given: Arguments) -> Request:
    return Request(**_fields_of(Request, given))


def reading_from(given: Arguments) -> ReadOptions:
    columns = {
        f"{role}_column": str(given[role])
        for role in ("edge", "node", "weight")
        if given[role] is not None
    }
    return checked(ReadOptions(**columns, **_fields_of(ReadOptions, given)))


def _fields_of(record: Any, given: Arguments) -> dict[str, Any]:
    return {f.name: given[f.name] for f in dataclasses.fields(record) if f.name in given}
