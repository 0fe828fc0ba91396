"""Finding the node that a user means."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dhcent.arrays.ids import rows_called, unify
from dhcent.errors import InputError
from dhcent.text.hints import did_you_mean
from dhcent.text.plain import listed, plural, quoted

_LISTED = 10
_SUGGESTED_FROM = 20_000  # of the best nodes


def find_node(nodes: pa.Table, wanted: Any) -> int:
    """Its row in a result's table of nodes: by id, or else by label, or else in another case."""
    text, ids = str(wanted), unify([nodes["node"]])
    labels = nodes["label"] if "label" in nodes.column_names else None
    rows = rows_called(ids, labels, text)
    if not len(rows):
        names = [each.cast(pa.large_string()) for each in (ids, labels) if each is not None]
        rows = _as_shown(ids, labels, text)
        rows = rows if len(rows) else _rows_where(pc.equal, names, text)
        if not len(rows):
            raise InputError(
                f"No node has the id or label {quoted(text)}.{_hint(nodes, names, text)}"
            )
    if len(rows) > 1:
        raise InputError(
            f"{len(rows):,} nodes have the label {quoted(text)}. Give one of their ids: "
            f"{_described(nodes, rows, with_labels=False)}."
        )
    return int(rows[0])


def _as_shown(ids: pa.Array, labels: pa.ChunkedArray | None, text: str) -> np.ndarray:
    """Tables show a label that is shared as in "Bakery (17)"."""
    if labels is None or not (found := re.fullmatch(r"(.*) \((.*)\)", text)):
        return np.empty(0, np.intp)
    rows = rows_called(ids, None, found[2])
    return rows[[labels[row].as_py() == found[1] for row in rows]] if len(rows) else rows


def _rows_where(fits: Any, names: list[Any], text: str) -> np.ndarray:
    """Whatever the case, and the space at the ends."""
    key = pc.utf8_lower(text.strip().encode(errors="replace").decode()).as_py()
    found = (fits(pc.utf8_lower(pc.utf8_trim_whitespace(each)), key) for each in names)
    return np.flatnonzero(np.any([np.asarray(each.fill_null(False)) for each in found], axis=0))


def _hint(nodes: pa.Table, names: list[Any], text: str) -> str:
    if text.strip() and len(rows := _rows_where(pc.match_substring, names, text)):
        return f" It is part of {_described(nodes, rows, with_labels=True)}. Give one of those ids."
    best = (name for each in names for name in each[:_SUGGESTED_FROM].drop_null().to_pylist())
    examples = listed(nodes["node"][:3].to_pylist())
    return did_you_mean(text, best) or f" Give an id such as {examples}."


def _described(nodes: pa.Table, rows: np.ndarray, *, with_labels: bool) -> str:
    described = []
    for node in nodes.take(rows[:_LISTED]).to_pylist():
        facts = [quoted(node["label"])] if with_labels and node.get("label") else []
        facts.append(f"rank {node['rank']:,}")
        facts += [plural(node["baskets"], "basket")] if "baskets" in node else []
        described.append(f"{quoted(node['node'])} ({', '.join(facts)})")
    more = f" and {len(rows) - _LISTED:,} more" if len(rows) > _LISTED else ""
    return ", ".join(described) + more
