"""What the commands share: the scheduler they run on, and reading their input."""

from __future__ import annotations

import json
import re
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dhcent
from dhcent.cli.terminal import tell
from dhcent.errors import InputError

if TYPE_CHECKING:
    from dhcent.hypergraph import Hypergraph


_NUMERIC_OPTION = re.compile("(^port|timeout|size|concurrency|attempts|connections|replication)$")


def storage_options(arguments: Namespace) -> dict[str, Any]:
    """``s3.anon=true`` becomes ``{"s3": {"anon": True}}``."""
    options: dict[str, Any] = {}
    for option in arguments.storage_option:
        path, equals, text = option.partition("=")
        *outer, name = path.split(".")
        group = options
        for key in outer:
            group = group.setdefault(key, {}) if isinstance(group, dict) else group
        if not equals or not isinstance(group, dict):
            raise InputError(
                "--storage-option takes KEY=VALUE, as in anon=true or, for one protocol only, "
                "s3.anon=true."
            )
        value: Any = text
        # Only where a number is due, since a password may look like one.
        if text in ("true", "false") or text.startswith("{") or _NUMERIC_OPTION.search(name):
            with suppress(ValueError):
                value = json.loads(text)
        both = isinstance(value, dict) and isinstance(group.get(name), dict)
        group[name] = group[name] | value if both else value
    return options


def is_remote(arguments: Namespace) -> bool:
    return bool(arguments.scheduler_file) or arguments.scheduler not in (
        None,
        "threads",
        "processes",
    )


@contextmanager
def scheduled(arguments: Namespace) -> Iterator[dict[str, Any]]:
    """Start or join the scheduler. Yields the resource options of ``dhcent.read``."""
    limits = {
        "memory": arguments.memory,
        "workers": arguments.workers,
        "scratch": arguments.scratch,
        "storage_options": storage_options(arguments),
        "progress": not arguments.quiet,
    }
    if arguments.scratch is not None:
        from dhcent.storage.location import Location
        from dhcent.storage.scratch import require_writable

        require_writable(Location(arguments.scratch, limits["storage_options"]))
    with ExitStack() as stack:
        if not arguments.quiet:
            from dhcent.kernels.compiler import when_compiling

            notice = "The first run on a machine compiles its loops, which later runs reuse."
            stack.enter_context(when_compiling(lambda: tell("note", notice)))
        if is_remote(arguments):
            from dhcent.cli.clusters import join_cluster

            stack.enter_context(join_cluster(arguments))
        elif arguments.scheduler == "processes":
            from dhcent.cli.clusters import local_cluster

            limits["memory"] = stack.enter_context(local_cluster(arguments))
        if not is_remote(arguments) and "://" in (getattr(arguments, "output", None) or ""):
            limits["scratch"] = arguments.scratch or tempfile.gettempdir()
        yield limits


def read_input(arguments: Namespace, limits: dict[str, Any], **options: Any) -> Hypergraph:
    """Read the sources, and report what was detected and any warnings."""
    same_name = (
        *("format", "delimiter", "encoding", "decimal", "sheet", "edge_weights", "node_weights"),
        *("node_labels", "keep_duplicates", "min_size", "max_size", "blocks"),
    )
    graph = dhcent.read(
        arguments.sources,
        edge=arguments.edge_column,
        node=arguments.node_column,
        weight=arguments.weight_column,
        **{name: getattr(arguments, name) for name in same_name},
        **limits,
        **options,
    )
    if not arguments.quiet and (found := graph.info()["source"]["detected"].get("summary")):
        tell("input", found)
    for sentence in graph.warnings:
        tell("warning", sentence)
    return graph


def solver_options(arguments: Namespace) -> dict[str, Any]:
    """The options of ``dhcent.centrality`` that do not choose the model."""
    names = ("norm", "components", "method", "tol", "max_passes")
    options = {name: getattr(arguments, name) for name in names}
    return options | {"resident": False if arguments.stream else None}
