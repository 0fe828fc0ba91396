"""dhcent ingest"""

from __future__ import annotations

from argparse import Namespace

from dhcent.cli.info import print_info
from dhcent.cli.session import read_input, scheduled


def run(arguments: Namespace) -> int:
    with scheduled(arguments) as limits:
        graph = read_input(arguments, limits, store=arguments.output, overwrite=arguments.overwrite)
    print_info(graph.info())
    return 0
