"""Hypergraphs, results and comparisons as plain text."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from dhcent.analysis.names import NamedResults, certainty_row, top_node_rows
from dhcent.execution.resources import format_size
from dhcent.render.wording import (
    END_OF_CERTAINTY,
    describe_append,
    describe_certainty,
    describe_guarantee,
    describe_outcome,
    describe_selection,
)
from dhcent.scores.record import ResultRecord
from dhcent.scores.saved import run_summary
from dhcent.text.plain import listed, plural, printable, quoted, shorten

_MEMBERS_WIDTH = 90
_NAME_WIDTH = 44


def hypergraph_text(info: dict[str, Any]) -> str:
    weights, memory, rows = info["edge_weights"], info["memory"], {}
    if "store" in info["source"]:
        rows["store"] = f"{info['source']['store']} (format {info['format_version']})"
    if selection := describe_selection(info):
        rows["slice"] = selection
    if "last_append" in info:
        rows["appends"] = f"{info['appends']:,}"
        rows["last added"] = describe_append(info["last_append"])
    if info.get("time_column"):
        span = ", from {} to {}".format(*info["times"]) if info["times"] else ""
        rows["times"] = f"in {quoted(info['time_column'])}{span}"
    if info.get("kept_columns"):
        rows["kept columns"] = listed(info["kept_columns"])
    rows |= {
        "nodes": f"{info['nodes']:,} ({info['isolated_nodes']:,} isolated)",
        "hyperedges": f"{info['hyperedges']:,} (from {info['baskets']:,} baskets; "
        f"the largest has {info['largest_hyperedge']:,} nodes)",
        "incidences": f"{info['incidences']:,}"
        + (f" (from {info['rows']:,} rows)" if "rows" in info else ""),
        "blocks": f"{info['blocks']:,}",
        "components": f"{info['components']:,} "
        f"(the largest has {info['largest_component']:,} nodes)",
        "edge weights": f"total {weights['total']:,.10g}, largest {weights['largest']:,.10g}, "
        f"{weights['zeros']:,} of zero",
        "node weights": "yes" if info["node_weights"] else "no",
        "node labels": "yes" if info["node_labels"] else "no",
        "memory": f"{format_size(memory['least'])} to rank on one thread, "
        f"{format_size(memory['resident'])} to hold every block",
    }
    if info["verified"]:
        rows["verified"] = "every file matches its checksum"
    return text_table(rows.items(), "<<")


def result_text(result: ResultRecord, top: int) -> str:
    run = run_summary(result, top)
    counts = ("node", "hyperedge", "incidence", "component")
    lines = [
        ", ".join(plural(run[f"{noun}s"], noun) for noun in counts),
        *(printable(f"Slice: {s}") for s in [describe_selection(run)] if s),
        f"Model {printable(result.model_title)}: {describe_outcome(run)}",
        describe_guarantee(run),
        *filter(None, [describe_certainty(run)]),
    ]
    if top:
        lines += ["\nTop nodes", _node_table(run["top_nodes"], run["certain_ranks"])]
        lines += ["\nTop hyperedges", _edge_table(run["top_edges"])]
    return "\n".join(lines)


def comparison_text(results: NamedResults, top: int) -> str:
    names = [n if r.facts["converged"] else f"{n} (NOT CONVERGED)" for n, r in results.items()]
    rows = [*top_node_rows(results, top, _NAME_WIDTH), certainty_row(results)]
    return text_table([("rank", *names), *rows], ">" + "<" * len(names))


def series_text(by: str, runs: dict[str, dict[str, Any]], kept: Sequence[str]) -> str:
    rows = []
    for value, run in runs.items():
        labels = [row["label"] for row in run["top_nodes"]]
        best = [_named(row, labels.count(row["label"]) > 1) for row in run["top_nodes"][:3]]
        notes = ["NOT CONVERGED"] * (not run["converged"]) + ["kept"] * (value in kept)
        counts = (f"{run[count] or 0:,}" for count in ("baskets", "nodes", "certain_ranks"))
        rows.append((value, *counts, shorten(", ".join(best), 70), ", ".join(notes)))
    return text_table([(by, "baskets", "nodes", "certain", "top nodes", ""), *rows], "<>>><<")


def _named(row: dict[str, Any], is_shared: bool) -> str:
    return (
        f"{row['label']} ({row['node']})"
        if row["label"] and is_shared
        else str(row["label"] or row["node"])
    )


def _node_table(best: list[dict[str, Any]], certain: int | None) -> str:
    columns = ["node", "label"] if any(row["label"] for row in best) else ["node"]
    rows = [
        (row["rank"], f"{row['score']:#.6g}", *("" if row[c] is None else row[c] for c in columns))
        for row in best
    ]
    lines = text_table([("rank", "score", *columns), *rows], ">>" + "<" * len(columns)).split("\n")
    if certain is not None and certain < len(rows):
        lines.insert(1 + certain, f"---- {END_OF_CERTAINTY} ----")
    return "\n".join(lines)


def _edge_table(best: list[dict[str, Any]]) -> str:
    rows = [
        (rank, f"{row['score']:#.6g}", f"{row['weight']:g}", row["edge"], _members(row))
        for rank, row in enumerate(best, 1)
    ]
    return text_table([("rank", "score", "weight", "edge", "nodes"), *rows], ">>><<")


def _members(edge: dict[str, Any]) -> str:
    names = [str(node) for node in edge["nodes"]]
    labels = edge.get("labels", ())
    if labels and len(set(labels)) == len(labels):  # labels that repeat are categories, not names
        names = [label or name for name, label in zip(names, labels, strict=True)]
    text = ", ".join(names)
    if len(text) <= _MEMBERS_WIDTH:
        return text
    return f"{shorten(text, _MEMBERS_WIDTH - 12)} ({len(names):,} nodes)"


def text_table(rows: Iterable[Sequence[object]], align: str) -> str:
    """``align`` has a < or a > for each column."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = []
        for cell, width, side in zip(row, widths, align, strict=True):
            gap = " " * (width - _width(cell))
            padded.append(cell + gap if side == "<" else gap + cell)
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth  # its tables take a while to load

    return wcswidth(text)
