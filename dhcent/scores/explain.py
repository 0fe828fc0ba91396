"""Splitting a node's sum, of w(e) f(y(e)) over its hyperedges, into each one's share."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dhcent.arrays.ids import positions_in, unify
from dhcent.errors import InputError
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import task, tree_reduce
from dhcent.models import Function, exponent_of
from dhcent.scores.parts import EdgePart, ScoreSource, best_of

_LOG_AMOUNT = "log_amount"


def explain(scores: ScoreSource, runner: Runner, node: Any, top: int) -> pa.Table:
    if scores.f is None:
        raise InputError("A saved result does not hold a custom model's f. Explain a fresh one.")
    node = _find_node(scores.node_table(), node)
    tasks = [task(_amounts, part, node, scores.f, top) for part in scores.parts()]
    [(table, log_total)] = runner.run(tree_reduce(partial(_merge, top), tasks), "explaining")
    logs = table[_LOG_AMOUNT].to_numpy()
    shares = np.exp(logs - log_total) if log_total > -np.inf else np.zeros(len(logs))
    return table.drop_columns(_LOG_AMOUNT).append_column("share", pa.array(shares))


def _find_node(nodes: pa.Table, wanted: Any) -> Any:
    """The id of the node that has this id or, failing that, this label."""
    ids, text = unify([nodes["node"]]), pa.array([str(wanted)])
    rows: np.ndarray = positions_in(ids, text)
    if rows[0] < 0 and "label" in nodes.column_names:
        rows = np.flatnonzero(positions_in(text, nodes["label"].fill_null("")) == 0)
    if len(rows) > 1:
        raise InputError(f"{len(rows):,} nodes have the label {wanted!r}. Give a node's id.")
    if not len(rows) or rows[0] < 0:
        raise InputError(f"No node has the id or label {wanted!r}. See the result's nodes.")
    return ids[rows[0]].as_py()


def _amounts(part: EdgePart, node: Any, f: Function, top: int) -> tuple[pa.Table, float]:
    table = part.containing(node)
    scores, exponent = table["score"].to_numpy().copy(), exponent_of(f)
    with np.errstate(divide="ignore", invalid="ignore"):
        if exponent is None:
            logs = np.log(f(scores))
        else:  # a steep power would underflow
            logs = np.where(scores > 0, exponent * np.log(scores), -np.inf)
        logs = logs + np.log(table["weight"].to_numpy())
    table = table.append_column(_LOG_AMOUNT, pa.array(logs, pa.float64()))
    return best_of(top, table, by=_LOG_AMOUNT), np.logaddexp.reduce(logs)


def _merge(top: int, *found: tuple[pa.Table, float]) -> tuple[pa.Table, float]:
    tables, log_totals = zip(*found, strict=True)
    return best_of(top, *tables, by=_LOG_AMOUNT), np.logaddexp.reduce(log_totals)
