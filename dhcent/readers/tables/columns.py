"""Which column holds the baskets, the items and the weights."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from dhcent.errors import InputError, warn
from dhcent.text.plain import listed, quoted

_SUFFIX = "(?:id|no|nr|num|number|code|key)?"


def _named(stems: str, suffix: str = _SUFFIX) -> re.Pattern[str]:
    return re.compile(f"(?:id)?({stems}){suffix}")


# A later pattern counts only where no column fits an earlier one.
_USUAL = {
    "edge": (
        _named("basket|order|transaction|invoice|receipt|edge|hyperedge"),
        _named("cart|trip|ticket|bill|txn|trans|tid"),
    ),
    "node": (
        _named("item|product|sku|stockcode|node"),
        _named("article|vertex|upc|ean|gtin|barcode"),
        _named("item|product|article|node", "(?:name|description)"),
    ),
}
_NOUN = {"edge": "basket", "node": "item"}


def simplified(name: str) -> str:
    """A name without its case, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def usual_columns(names: Sequence[str], role: str) -> list[str]:
    """The names that people give to the column of baskets ("edge") or of items ("node")."""
    simple = [simplified(name) for name in names]
    for pattern in _USUAL[role]:
        if found := [n for n, key in zip(names, simple, strict=True) if pattern.fullmatch(key)]:
            return found
    return []


def matching_columns(names: Sequence[str], wanted: str) -> list[str]:
    """The columns called ``wanted``: exactly, or else in another case or spacing."""
    key = simplified(wanted)
    exact = [name for name in names if name == wanted]
    return exact or [name for name in names if key and simplified(name) == key]


def is_header(names: Sequence[str], *, edge: str | None, node: str | None) -> bool:
    """Whether a row names both a basket column and an item column."""
    return all(
        usual_columns(names, role) if wanted is None else matching_columns(names, wanted)
        for role, wanted in (("edge", edge), ("node", node))
    )


@dataclass(frozen=True)
class Roles:
    """The chosen columns. Without ``edge``, each row is a basket and ``node`` lists its items."""

    edge: str | None
    node: str
    weight: str | None
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        edge = "one basket a row" if self.edge is None else f"baskets in {quoted(self.edge)}"
        weight = "" if self.weight is None else f", weights in {quoted(self.weight)}"
        return f"{edge}, items in {quoted(self.node)}{weight}"

    @property
    def details(self) -> dict[str, str | None]:
        return {"edge_column": self.edge, "node_column": self.node, "weight_column": self.weight}


def assign_roles(
    names: Sequence[str],
    *,
    edge: str | None,
    node: str | None,
    weight: str | None,
    place: str,
    lists: Collection[str] = (),
) -> Roles:
    """Find the columns that the user named, and detect the others."""
    edge, node, weight = (
        None if wanted is None else named_column(names, wanted, f"--{role}-column", place)
        for role, wanted in (("edge", edge), ("node", node), ("weight", weight))
    )
    warnings: list[str] = []
    free = [name for name in names if name not in (edge, node, weight)]
    if node is None:
        node = _detect(free, "node", place, warnings) or _item_list(free, lists)
    if edge is None:
        edge = _detect([n for n in free if n != node and n not in lists], "edge", place, warnings)
    if node is None or (edge is None and node not in lists):
        taken = "" if weight is None else f" ({quoted(weight)} is taken by --weight-column)"
        raise unknown_columns(names, place, taken)
    if edge == node:
        raise InputError(
            f"{place}: --edge-column and --node-column are both {quoted(edge)}. "
            f"Choose two of: {listed(names)}."
        )
    return Roles(edge, node, weight, tuple(warnings))


def unknown_columns(names: Sequence[str], place: str, hint: str = "") -> InputError:
    return InputError(
        f"{place}: cannot tell which columns hold the baskets and the items. The columns are "
        f"{listed(names)}. Name them with --edge-column and --node-column{hint}."
    )


def named_column(names: Sequence[str], wanted: str, option: str, place: str) -> str:
    found = matching_columns(names, str(wanted))
    if len(found) == 1:
        return found[0]
    fault = "more than one column is" if found else "no column is"
    raise InputError(
        f"{place}: {fault} called {quoted(wanted)}. The columns are {listed(names)}. "
        f"Give {option} a name that appears once."
    )


def _detect(names: Sequence[str], role: str, place: str, warnings: list[str]) -> str | None:
    found = usual_columns(names, role)
    if not found:
        return None
    doubt = f"could each hold the {_NOUN[role]}s"
    if len(found) == 1:
        # A bare "order" or "item" may only number the lines of a "cart_id" or an "article_no".
        rivals = [n for n in names if n != found[0] and _USUAL[role][1].fullmatch(simplified(n))]
        if rivals and simplified(found[0]) in ("order", "item"):
            warnings.append(_used(found[0], found + rivals, doubt, role))
        return found[0]
    # Of "product" and "product_id", the id is the safe choice; "order" and "invoice" differ.
    ids = [name for name in found if simplified(name).endswith("id")]
    if len(ids) == 1 and all(simplified(n).startswith(simplified(ids[0])[:-2]) for n in found):
        warnings.append(_used(ids[0], found, doubt, role))
        return ids[0]
    raise InputError(f"{place}: the columns {listed(found)} {doubt}. Choose with --{role}-column.")


def _used(name: str, names: Sequence[str], doubt: str, role: str) -> str:
    choice = f"{quoted(name)} was used. Choose with --{role}-column."
    return f"The columns {listed(names)} {doubt}: {choice}"


def _item_list(names: Sequence[str], lists: Collection[str]) -> str | None:
    found = [name for name in names if name in lists]
    if len(found) > 1:
        found = [name for name in found if usual_columns([simplified(name).rstrip("s")], "node")]
    return found[0] if len(found) == 1 else None


@lru_cache(maxsize=64)
def item_field(names: tuple[str, ...]) -> str | None:
    """Where a list holds records, such as an order's lines: the one field that names the item."""
    found = usual_columns([str(name) for name in names], "node")
    return found[0] if len(found) == 1 else None


def choose_columns(
    names: Sequence[str], *, edge: str | None, node: str | None, weight: str | None, place: str
) -> tuple[str, str, str | None]:
    """The names of the basket, item and weight columns of a table with one row a membership."""
    names = [str(name) for name in names]
    roles = assign_roles(names, edge=edge, node=node, weight=weight, place=place)
    for sentence in roles.warnings:
        warn(sentence)
    assert roles.edge is not None
    return roles.edge, roles.node, roles.weight
