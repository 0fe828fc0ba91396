"""dhcent info"""

from __future__ import annotations

import json
from argparse import Namespace
from typing import Any

import dhcent
from dhcent.cli.session import scheduled, storage_options
from dhcent.cli.terminal import print_table, tell
from dhcent.execution.resources import format_size
from dhcent.storage.location import Location
from dhcent.store.layout import read_manifest


def run(arguments: Namespace) -> int:
    # read() would ingest a log
    read_manifest(Location(arguments.store, storage_options(arguments)))
    with scheduled(arguments) as limits:
        info = dhcent.read(arguments.store, **limits).info(verify=arguments.verify)
    if arguments.json:
        print(json.dumps(info, indent=1))
        return 0
    for sentence in info["warnings"]:
        tell("warning", sentence)
    print_info(info)
    return 0


def print_info(info: dict[str, Any]) -> None:
    weights, memory = info["edge_weights"], info["memory"]
    rows = {
        "store": f"{info['source']['store']} (format {info['format_version']})",
        "nodes": f"{info['nodes']:,} ({info['isolated_nodes']:,} isolated)",
        "hyperedges": f"{info['hyperedges']:,} (from {info['baskets']:,} baskets; "
        f"the largest has {info['largest_hyperedge']:,} nodes)",
        "incidences": f"{info['incidences']:,} (from {info['rows']:,} rows)",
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
    print_table(rows.items(), "<<")
