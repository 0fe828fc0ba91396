"""dhcent rank"""

from __future__ import annotations

import json
from argparse import Namespace

import dhcent
from dhcent.cli.session import (
    keywords,
    read_input,
    score,
    session,
    solver_options,
    storage_options,
)
from dhcent.cli.terminal import tell


def run(arguments: Namespace) -> int:
    # Whatever can be refused is refused before the long work.
    model = dhcent.Model.named(**keywords(arguments, "--model --p --alpha --powers"))
    options = solver_options(arguments) | keywords(arguments, "--checkpoint")
    if arguments.start is not None:
        options["start"] = dhcent.load_result(
            arguments.start, storage_options=storage_options(arguments)
        )
    output = arguments.output
    if output is None and arguments.output_format != "parquet":
        raise dhcent.InputError("--output-format applies to the files of -o DIR. Name a folder.")

    with session(
        arguments, result=output, **keywords(arguments, "--checkpoint --overwrite")
    ) as scratch:
        result, warnings = score(read_input(arguments, scratch=scratch), model, **options)
        for sentence in warnings:
            tell("warning", sentence)
        if output is not None:
            result.save(output, **keywords(arguments, "--output-format --overwrite --top"))
        top = arguments.top
        text = json.dumps(result.summary(top), indent=1) if arguments.json else result.to_text(top)
    print(text)
    return 0 if result.converged else 3
