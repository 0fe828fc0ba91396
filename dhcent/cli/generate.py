"""dhcent generate"""

from __future__ import annotations

from argparse import Namespace

import dhcent
from dhcent.cli.session import scheduled


def run(arguments: Namespace) -> int:
    names = ("rows", "items", "basket_size", "seed", "text_ids", "overwrite")
    with scheduled(arguments) as limits:
        del limits["scratch"]
        options = {name: getattr(arguments, name) for name in names}
        dhcent.generate(arguments.output, format=arguments.output_format, **options, **limits)
    return 0
