"""dhcent export"""

from __future__ import annotations

from argparse import Namespace

import dhcent
from dhcent.cli.session import keywords, storage_options
from dhcent.cli.terminal import tell


def run(arguments: Namespace) -> int:
    result = dhcent.load_result(arguments.result, storage_options=storage_options(arguments))
    if not result.converged:
        tell("warning", "This result did not converge, so its scores are not the answer.")
    result.export(arguments.output, **keywords(arguments, "--top --overwrite"))
    if not arguments.quiet:
        tell("export", arguments.output)
    return 0
