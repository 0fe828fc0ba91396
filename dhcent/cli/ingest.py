"""dhcent ingest"""

from __future__ import annotations

from argparse import Namespace

from dhcent.cli.session import (
    read_input,
    session,
)


def run(arguments: Namespace) -> int:
    with session(arguments) as scratch:
        graph = read_input(
            arguments, scratch=scratch, store=arguments.output, overwrite=arguments.overwrite
        )
    print(graph.to_text())
    return 0
