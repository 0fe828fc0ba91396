"""dhcent generate"""

from __future__ import annotations

from argparse import Namespace

import dhcent
from dhcent.cli.session import (
    keywords,
    limits,
    session,
)


def run(arguments: Namespace) -> int:
    flags = "--rows --items --basket-size --seed --text-ids --output-format --overwrite"
    with session(arguments):
        dhcent.generate(arguments.output, **keywords(arguments, flags), **limits(arguments))
    return 0
