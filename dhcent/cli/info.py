"""dhcent info"""

from __future__ import annotations

import json
from argparse import Namespace

import dhcent
from dhcent.cli.session import (
    limits,
    session,
)
from dhcent.cli.terminal import tell


def run(arguments: Namespace) -> int:
    graph, verify = dhcent.open_store(arguments.store, **limits(arguments)), arguments.verify
    with session(arguments):
        if arguments.json:
            print(json.dumps(graph.info(verify=verify), indent=1))
            return 0
        text = graph.to_text(verify=verify)
    for sentence in graph.info()["warnings"]:
        tell("warning", sentence)
    print(text)
    return 0
