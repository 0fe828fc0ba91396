"""Filling in the HTML templates, so that users' text stays text."""

from __future__ import annotations

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from dhcent.text.plain import printable, shorten

_TEMPLATES = Environment(
    loader=PackageLoader("dhcent.render"),
    autoescape=True,
    finalize=lambda value: value if isinstance(value, Markup) else printable(value),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {"grouped": "{:,}".format, "score": "{:#.4g}".format, "shorten": shorten}


def render(template: str, /, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values)
