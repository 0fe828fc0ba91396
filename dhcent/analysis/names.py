"""What to call results and nodes in tables and plots."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dhcent.errors import InputError
from dhcent.ids import positions_in, unify
from dhcent.result import Result
from dhcent.result.wording import describe_model

Results = Mapping[str, Result] | Iterable[Result]

_NAMED_MEMBERS = 6


def result_name(result: Result) -> str:
    return describe_model(result._facts) if result.model == "powers" else result.model


def named_results(results: Results | Result) -> dict[str, Result]:
    """A mapping keeps its names. Other results get the shortest that tell them apart."""
    given: Any = results.values() if isinstance(results, Mapping) else results
    listed = list(given) if isinstance(given, Iterable) else [given]
    for result in listed:
        if not isinstance(result, Result):
            raise InputError(
                f"A {type(result).__name__} is not a result. Give a list or a dict of what "
                "dhcent.centrality or dhcent.load_result returns."
            )
    if isinstance(results, Mapping):
        return {str(name): result for name, result in results.items()}
    names = [result_name(result) for result in listed]
    names = _unless_repeated(names, [describe_model(result._facts) for result in listed])
    names = _unless_repeated(names, [f"{name} #{at}" for at, name in enumerate(names, 1)])
    return dict(zip(names, listed, strict=True))


def _unless_repeated(names: list[str], longer: list[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else other for name, other in zip(names, longer, strict=True)]


class _Namer:
    """Names some rows of a node table by label or else by id. A shared label needs the id too."""

    def __init__(self, nodes: pa.Table, rows: Sequence[int]) -> None:
        chosen = nodes.take(pa.array(rows, pa.int64()))
        self._nodes = dict(zip(rows, chosen.to_pylist(), strict=True))
        self._shared: set[str] = set()
        if "label" in nodes.column_names:
            labels = nodes["label"]
            alike = pc.value_counts(labels.filter(pc.is_in(labels, pc.unique(chosen["label"]))))
            self._shared = {row["values"] for row in alike.to_pylist() if row["counts"] > 1}

    def name(self, *rows: int) -> str:
        """As in "milk, Bakery (17, 40), 981"."""
        groups: dict[str | int, list[str]] = {}
        for row in rows:
            node = self._nodes[row]
            groups.setdefault(node.get("label") or row, []).append(str(node["node"]))
        return ", ".join(self._group_name(*group) for group in groups.items())

    def _group_name(self, label: str | int, ids: list[str]) -> str:
        if isinstance(label, int):
            return ids[0]
        return f"{label} ({', '.join(ids)})" if label in self._shared else label


def top_node_names(result: Result, k: int) -> list[tuple[str, float]]:
    """The best nodes' names and scores."""
    scores = result.top_nodes(k)["score"].tolist()
    namer = _Namer(result._scores.node_table(), range(len(scores)))
    return [(namer.name(row), score) for row, score in enumerate(scores)]


def top_edge_names(result: Result, k: int) -> list[tuple[str, float]]:
    """The best hyperedges, each named by its best nodes, and their scores."""
    top, nodes = result._top_edges(k), result._scores.node_table()
    lists = top["nodes"].combine_chunks()
    rows = positions_in(unify([nodes["node"]]), lists.flatten())
    edges = [sorted(edge) for edge in pa.ListArray.from_arrays(lists.offsets, rows).to_pylist()]
    namer = _Namer(nodes, [row for edge in edges for row in edge[:_NAMED_MEMBERS]])
    names = [
        namer.name(*edge[:_NAMED_MEMBERS])
        + (f" and {len(edge) - _NAMED_MEMBERS:,} more" if len(edge) > _NAMED_MEMBERS else "")
        for edge in edges
    ]
    return list(zip(names, top["score"].to_pylist(), strict=True))
