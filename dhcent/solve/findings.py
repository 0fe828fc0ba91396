"""What a solve found, as run.json holds it. Its keys are stored, so they are spelled out here."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from dhcent.solve import diagnosis
from dhcent.solve.checkpoint import Checkpoint
from dhcent.solve.problem import Problem
from dhcent.solve.proof.verdict import Verdict
from dhcent.solve.start import Start
from dhcent.version import __version__


def findings(
    problem: Problem, verdict: Verdict, earlier: Start | None, checkpoint: Checkpoint | None
) -> dict[str, Any]:
    """All but ``execution``. It may take a sweep, to find mu."""
    outcome = verdict.outcome
    graph, settings, model = problem.graph.facts, problem.settings, problem.operator.model
    log_lambda, log_mu = problem.operator.eigenvalues(outcome.last)
    found = _warnings(problem, verdict, earlier, checkpoint)
    return {
        **{count: graph[count] for count in ("nodes", "hyperedges", "incidences", "components")},
        "baskets": graph["baskets"],
        "model": str(model.name),
        "method": settings.method,
        "converged": outcome.converged,
        "passes": problem.operator.lanes.sweeps,
        "residual": outcome.last.residual,
        "lambda": _exp(log_lambda),
        "mu": _exp(log_mu),
        "log_lambda": log_lambda,
        "log_mu": log_mu,
        "rho": problem.exponents and problem.exponents.rho,
        "guarantee": verdict.guarantee,
        "error_bound": math.expm1(verdict.bound) if verdict.bound < math.inf else None,
        "certain_ranks": verdict.certain_ranks,
        "warnings": graph["warnings"] + [sentence for sentence in found if sentence],
        "input_warnings": len(graph["warnings"]),
        "history": outcome.history,
        "settings": {
            "norm": "inf" if settings.norm == math.inf else int(settings.norm),
            "components": settings.components,
            "method": settings.method,
            "tol": settings.tol,
            "max_passes": settings.max_passes,
            "certify": settings.certify,
            **model.parameters,
            "start": earlier and earlier.origin,
        },
        "exponents": problem.exponents and problem.exponents.as_stored(),
        "source": graph["source"],
        "dhcent": __version__,
    }


def _warnings(
    problem: Problem,
    verdict: Verdict,
    earlier: Start | None,
    checkpoint: Checkpoint | None,
) -> Iterator[str | None]:
    outcome, guarantee = verdict.outcome, verdict.guarantee
    labels, tol = problem.labels, problem.settings.tol
    parts = diagnosis.describe_components(problem.components, problem.graph.facts["components"])
    if problem.contest:
        yield diagnosis.fading_components_warning(labels, problem.contest.alive, parts)
        if outcome.converged:
            yield diagnosis.unfaded_warning(
                outcome.last.point.values, labels, problem.contest.alive
            )
    elif guarantee == "none":
        is_log_exp = bool(problem.exponents and problem.exponents.product)
        several = parts if problem.components > 1 else None
        yield diagnosis.collapse_warning(outcome.last, labels, several, tol, is_log_exp)
    yield verdict.doubt
    if earlier is not None and problem.may_have_many_answers:
        yield (
            "This model may have several solutions, and --start may lead to another one than "
            "a fresh start does. Leave it out to compare."
        )
    if checkpoint and checkpoint.lacks_fingerprint and guarantee == "none":
        yield (
            f"The checkpoint in {checkpoint.folder} is from a release that cannot tell this "
            "hypergraph from others with the same items and counts. If the data may have "
            "changed since it was saved, these scores may be wrong: remove it and run again."
        )
    if outcome.lacked_scratch:
        yield (
            "There may be several solutions here, and choosing the one that Algorithm 1 "
            "reaches needs a folder that every worker can see. Give one with --scratch."
        )
    if not outcome.converged:
        passes = problem.operator.lanes.sweeps
        yield diagnosis.not_converged_warning(passes, outcome.history[-1], tol)


def _exp(log: float) -> float | None:
    return math.exp(log) if log < 709 else None
