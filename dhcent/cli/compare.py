"""dhcent compare"""

from __future__ import annotations

from argparse import Namespace

import dhcent
from dhcent.cli.session import (
    keywords,
    read_input,
    score,
    session,
    solver_options,
)
from dhcent.cli.terminal import tell


def run(arguments: Namespace) -> int:
    # Whatever can be refused is refused before the long work.
    models, options = _chosen_models(arguments), solver_options(arguments)
    with session(arguments, report=arguments.output, overwrite=arguments.overwrite) as scratch:
        graph, results = read_input(arguments, scratch=scratch), []
        for name, model in models.items():
            result, warnings = score(graph, model, **options)
            results.append(result)
            if not arguments.quiet:
                state = "converged" if result.converged else "NOT CONVERGED"
                tell(
                    "model",
                    f"{name}: {state} at pass {result.passes:,}, residual {result.residual:.1e}",
                )
            for sentence in warnings:
                tell("warning", f"{name}: {sentence}")
        comparison = dhcent.compare(results)
        comparison.save_report(arguments.output, **keywords(arguments, "--top --overwrite"))

    if arguments.top:
        print(comparison.to_text(arguments.top))
    if not arguments.quiet:
        tell("report", arguments.output)
    return 0 if all(result.converged for result in results) else 3


def _chosen_models(arguments: Namespace) -> dict[str, dhcent.Model]:
    listed = ",".join(arguments.models or ["linear,log-exp,max"]).split(",")
    parameters = {"log-exp": {"p": arguments.p}, "max": {"alpha": arguments.alpha}}
    names = [name.strip() for name in listed]
    models = {
        name: dhcent.Model.named(name, **parameters.pop(name, {})) for name in dict.fromkeys(names)
    }
    for unused in parameters.values():
        dhcent.Model.named("linear", **unused)  # refuses one that was given
    if arguments.powers is not None:
        models[f"powers {arguments.powers}"] = dhcent.Model.named(powers=arguments.powers)
    if len(models) < 2:
        raise dhcent.ModelError(
            "A comparison needs two or more models, as in --model linear,max. For one, use "
            "'dhcent rank'."
        )
    return models
