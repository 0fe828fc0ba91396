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


def node_names(nodes: pa.Table, ids: Sequence[Any]) -> list[str]:
    """Each node's label or else its id. A label that nodes share is followed by the id."""
    if "label" not in nodes.column_names or not ids:
        return [str(node) for node in ids]
    labels = nodes["label"].take(positions_in(unify([nodes["node"]]), pa.array(ids)))
    alike = nodes["label"].filter(pc.is_in(nodes["label"], labels.combine_chunks()))
    counts = {row["values"]: row["counts"] for row in pc.value_counts(alike).to_pylist()}
    return [
        str(node) if not label else label if counts[label] == 1 else f"{label} ({node})"
        for node, label in zip(ids, labels.to_pylist(), strict=True)
    ]


def top_node_names(result: Result, k: int) -> list[tuple[str, float]]:
    """The best nodes' names and scores."""
    top = result.top_nodes(k)
    names = node_names(result._scores.node_table(), top["node"].tolist())
    return list(zip(names, top["score"].tolist(), strict=True))


def top_edge_names(result: Result, k: int, *, members: int = 6) -> list[tuple[str, float]]:
    """The best hyperedges, each named by its best ``members`` nodes, and their scores."""
    top, nodes = result._top_edges(k), result._scores.node_table()
    lists = top["nodes"].combine_chunks()
    places = positions_in(unify([nodes["node"]]), lists.flatten())
    ranked = pa.ListArray.from_arrays(lists.offsets, places).to_pylist()
    shown = [place for edge in ranked for place in sorted(edge)[:members]]
    names = iter(node_names(nodes, nodes["node"].take(pa.array(shown, pa.int64())).to_pylist()))
    texts = [
        ", ".join(next(names) for _ in edge[:members])
        + (f" and {len(edge) - members:,} more" if len(edge) > members else "")
        for edge in ranked
    ]
    return list(zip(texts, top["score"].to_pylist(), strict=True))
