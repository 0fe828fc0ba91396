"""dhcent compare"""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack

import dhcent
from dhcent.analysis.names import result_name
from dhcent.analysis.report import REPORT
from dhcent.cli.session import read_input, scheduled, solver_options, storage_options
from dhcent.cli.terminal import print_table, tell
from dhcent.errors import ModelError
from dhcent.models import Model, choose_model
from dhcent.plot.canvas import require_matplotlib
from dhcent.result.wording import describe_outcome
from dhcent.solve.settings import Settings
from dhcent.storage.location import Location
from dhcent.storage.scratch import Scratch
from dhcent.text import shorten

_NAME_WIDTH = 44


def run(arguments: Namespace) -> int:
    # Whatever can be refused is refused before the long work.
    models = _chosen_models(arguments)
    Settings.checked(
        arguments.norm, arguments.components, arguments.method, arguments.tol, arguments.max_passes
    )
    require_matplotlib()
    output = Location(arguments.output, storage_options(arguments))
    REPORT.check_destination(output, overwrite=arguments.overwrite)

    with ExitStack() as stack:
        limits = stack.enter_context(scheduled(arguments))
        if not limits["scratch"]:
            limits["scratch"] = stack.enter_context(Scratch(output.parent, ".dhcent-compare-"))
        graph = read_input(arguments, limits)
        results = []
        for model in models:
            try:
                result = dhcent.centrality(graph, model, **solver_options(arguments))
            except dhcent.NotConvergedError as error:
                result = error.result
            results.append(result)
            if not arguments.quiet:
                tell("model", f"{result_name(result)}: {describe_outcome(result._facts)}")
            for sentence in result.warnings[len(graph.warnings) :]:
                tell("warning", f"{result_name(result)}: {sentence}")
        comparison = dhcent.compare(results)
        comparison.save_report(arguments.output, top=arguments.top, overwrite=arguments.overwrite)

    if arguments.top:
        names = [n if r.converged else f"{n} (NOT CONVERGED)" for n, r in comparison.items()]
        rows = [
            (rank, *(shorten(name, _NAME_WIDTH) for name in row))
            for rank, *row in comparison.top_nodes(arguments.top).itertuples()
        ]
        print_table([("rank", *names), *rows], ">" + "<" * len(names))
    if not arguments.quiet:
        tell("report", str(output))
    return 0 if all(result.converged for result in results) else 3


def _chosen_models(arguments: Namespace) -> list[Model]:
    listed = ",".join(arguments.models or ["linear,log-exp,max"]).split(",")
    names = list(dict.fromkeys(name.strip() for name in listed))
    p, alpha = arguments.p, arguments.alpha
    models = [
        choose_model(name, p if name == "log-exp" else None, alpha if name == "max" else None, None)
        for name in names
    ]
    for option, value, owner in (("p", p, "log-exp"), ("alpha", alpha, "max")):
        if value is not None and owner not in names:
            raise ModelError(f"--{option} belongs to --model {owner}. Add that, or leave it out.")
    if arguments.powers is not None:
        models.append(choose_model(None, None, None, arguments.powers))
    if len(models) < 2:
        raise ModelError(
            "A comparison needs two or more models, as in --model linear,max. For one, use "
            "'dhcent rank'."
        )
    return models
