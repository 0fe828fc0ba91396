"""dhcent rank"""

from __future__ import annotations

import json
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import dhcent
from dhcent.cli.session import is_remote, read_input, scheduled, solver_options, storage_options
from dhcent.cli.terminal import print_table, tell
from dhcent.execution import open_runner
from dhcent.execution.resources import Resources
from dhcent.models import choose_model
from dhcent.result.wording import describe_guarantee, describe_model, describe_outcome
from dhcent.solve.checkpoint import check_folder
from dhcent.solve.settings import Settings
from dhcent.storage.kinds import RESULT
from dhcent.storage.location import Location
from dhcent.storage.publish import reserving
from dhcent.text import plural, shorten

_MEMBERS_WIDTH = 90


def run(arguments: Namespace) -> int:
    # Whatever can be refused is refused before the long work.
    model = choose_model(arguments.model, arguments.p, arguments.alpha, arguments.powers)
    Settings.checked(
        arguments.norm, arguments.components, arguments.method, arguments.tol, arguments.max_passes
    )
    options = storage_options(arguments)
    start = None
    if arguments.start is not None:
        start = dhcent.load_result(arguments.start, storage_options=options)
    output = None if arguments.output is None else Location(arguments.output, options)
    if output is None and arguments.output_format != "parquet":
        raise dhcent.InputError("--output-format applies to the files of -o DIR. Name a folder.")
    checkpoint = None if arguments.checkpoint is None else Location(arguments.checkpoint, options)
    if output and checkpoint and checkpoint.is_within(output):
        raise dhcent.InputError("--checkpoint cannot be inside the -o folder. Put it beside it.")

    with ExitStack() as stack:
        if output:
            staging = stack.enter_context(reserving(output, RESULT, overwrite=arguments.overwrite))
        if checkpoint:
            check_folder(checkpoint)
        limits = stack.enter_context(scheduled(arguments))
        if output and is_remote(arguments):
            with open_runner(Resources()) as runner:
                runner.require_shared(staging.location, "where the result is written", shown=output)
        if output and (not limits["scratch"] or Location(limits["scratch"]).is_within(output)):
            # Where the result goes there is room, and every worker must reach it anyway.
            limits["scratch"] = staging.location
        graph = read_input(arguments, limits)
        try:
            result = dhcent.centrality(
                graph,
                model,
                start=start,
                checkpoint=arguments.checkpoint,
                **solver_options(arguments),
            )
        except dhcent.NotConvergedError as error:
            result = error.result
        for sentence in result.warnings[len(graph.warnings) :]:
            tell("warning", sentence)
        if output:
            result.save(
                arguments.output,
                format=arguments.output_format,
                overwrite=arguments.overwrite,
                top=arguments.top,
            )
        summary = result.summary(arguments.top)

    if arguments.json:
        print(json.dumps(summary, indent=1))
    else:
        _print_summary(summary)
    return 0 if result.converged else 3


def _print_summary(run: dict[str, Any]) -> None:
    counts = ("node", "hyperedge", "incidence", "component")
    print(", ".join(plural(run[f"{noun}s"], noun) for noun in counts))
    print(f"Model {describe_model(run)}: {describe_outcome(run)}")
    print(describe_guarantee(run))
    if not run["top_nodes"]:
        return
    print("\nTop nodes")
    columns = ["node", "label"] if any(row["label"] for row in run["top_nodes"]) else ["node"]
    nodes = [
        (row["rank"], f"{row['score']:#.6g}", *("" if row[c] is None else row[c] for c in columns))
        for row in run["top_nodes"]
    ]
    print_table([("rank", "score", *columns), *nodes], ">>" + "<" * len(columns))
    print("\nTop hyperedges")
    edges = [
        (rank, f"{row['score']:#.6g}", f"{row['weight']:g}", row["edge"], _members(row))
        for rank, row in enumerate(run["top_edges"], 1)
    ]
    print_table([("rank", "score", "weight", "edge", "nodes"), *edges], ">>><<")


def _members(edge: dict[str, Any]) -> str:
    names = [str(node) for node in edge["nodes"]]
    labels = edge.get("labels", ())
    if labels and len(set(labels)) == len(labels):  # labels that repeat are categories, not names
        names = [label or name for name, label in zip(names, labels, strict=True)]
    text = ", ".join(names)
    if len(text) <= _MEMBERS_WIDTH:
        return text
    return f"{shorten(text, _MEMBERS_WIDTH - 12)} ({len(names):,} nodes)"
