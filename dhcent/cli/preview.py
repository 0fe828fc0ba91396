"""dhcent preview"""

from __future__ import annotations

from argparse import Namespace

import dhcent
from dhcent.cli.session import READING_FLAGS, keywords, storage_options


def run(arguments: Namespace) -> int:
    options = keywords(arguments, f"{READING_FLAGS} --top")
    found = dhcent.preview(arguments.sources, storage_options=storage_options(arguments), **options)
    print(found.to_text(with_flags=True))
    return 0
