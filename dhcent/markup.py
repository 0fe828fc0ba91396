"""Building HTML in which users' text stays text."""

from __future__ import annotations

import html
from collections.abc import Iterable

from dhcent.text import printable


class Html(str):
    """Markup that ``tag`` made. Any other value is escaped."""


def escaped(value: object) -> Html:
    return value if isinstance(value, Html) else Html(html.escape(printable(value)))


def joined(parts: Iterable[object]) -> Html:
    return Html("".join(map(escaped, parts)))


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. ``class_`` stands for the attribute ``class``."""
    pairs = "".join(f' {key.rstrip("_")}="{escaped(value)}"' for key, value in attributes.items())
    end = "" if name in ("img", "meta", "link") else f"{joined(children)}</{name}>"
    return Html(f"<{name}{pairs}>{end}")


def table(header: Iterable[object], rows: Iterable[Iterable[object]], **attributes: object) -> Html:
    """The first cell of a row is its heading."""
    head = [tag("th", cell, scope="col") for cell in header]
    body = [
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in others))
        for first, *others in rows
    ]
    top = tag("thead", tag("tr", *head)) if head else ""
    return tag("table", top, tag("tbody", *body), **attributes)
