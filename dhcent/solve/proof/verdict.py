"""Which proof a problem allows, and what to tell the user if it fails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dhcent.execution.progress import Progress
from dhcent.models import exponent_of
from dhcent.solve.loop import Outcome
from dhcent.solve.operator.mapping import Evaluation
from dhcent.solve.operator.vectors import log_ratios
from dhcent.solve.problem import Problem
from dhcent.solve.proof.budget import Budget
from dhcent.solve.proof.enclosure import Enclosure
from dhcent.solve.proof.near_ties import crawls, has_neutral_direction
from dhcent.solve.proof.ranks import certain_ranks
from dhcent.solve.proof.rounding import Rounding
from dhcent.solve.proof.settling import Settling, spread_of
from dhcent.text.plain import plural

_WORST = 0.02  # a larger bound draws a warning
_TIE_PASSES = 4  # that are kept back from the bound
_DAMPED = "use --model damped, whose answer is never so delicate"


@dataclass(frozen=True)
class Verdict:
    outcome: Outcome  # with the scores that it speaks of
    guarantee: str
    bound: float = math.inf  # on their distance to the exact ones, in Hilbert's metric
    certain_ranks: int | None = None
    doubt: str | None = None


def prove(problem: Problem, outcome: Outcome, progress: Progress, *, has_start: bool) -> Verdict:
    exponents, contest, budget = problem.exponents, problem.contest, Budget(problem, progress)
    is_wanted = problem.settings.certify and outcome.converged
    if exponents and exponents.is_contractive:
        verdict = _by_contraction(problem, outcome, budget, is_wanted)
    elif not (exponents and exponents.is_critical):
        doubt = _near_tie(problem, outcome, budget) if is_wanted else None
        return Verdict(outcome, "none", doubt=doubt)
    elif is_wanted and not (contest and contest.alive.sum() > 1):
        verdict = _by_enclosure(problem, outcome, budget)
    else:
        return Verdict(outcome, "none" if contest else "connected")
    if verdict.bound > 700:
        return replace(verdict, bound=math.inf)
    # From a level start, only rounding parts the scores of nodes that are alike.
    tie = verdict.bound if has_start else verdict.bound / 100
    logs = verdict.outcome.last.point.logs
    ranks = certain_ranks(problem, logs, verdict.bound, tie, budget.left if is_wanted else 0)
    return replace(verdict, certain_ranks=ranks)


def _first_target(problem: Problem) -> float:
    return min(100 * problem.settings.tol, 1e-5)


def _with_scores(outcome: Outcome, last: Evaluation, settling: Settling) -> Outcome:
    return replace(outcome, last=last, history=outcome.history + settling.history)


def _by_contraction(problem: Problem, outcome: Outcome, budget: Budget, is_wanted: bool) -> Verdict:
    """T contracts by rho, so d(x, x*) <= d(x, T x) / (1 - rho)."""
    assert problem.exponents is not None and problem.exponents.rho is not None
    if is_wanted and problem.settings.method == "auto":
        problem.operator.neglect_nothing()
        settling = Settling(problem, budget, outcome.last)
        settling.reach(_first_target(problem), _TIE_PASSES)
        outcome = _with_scores(outcome, settling.best, settling)
    last = outcome.last
    error = Rounding(problem).at(last.point.logs, last.log_image_norm, last.log_roundings)
    bound = (spread_of(last) + 2 * error) / (1 - problem.exponents.rho) + 2 * error
    doubt = _loose(problem, bound) if is_wanted and bound > _WORST else None
    return Verdict(outcome, "contractive", bound, doubt=doubt)


def _by_enclosure(problem: Problem, outcome: Outcome, budget: Budget) -> Verdict:
    operator, contest, given = problem.operator, problem.contest, outcome.last
    unproved = Verdict(outcome, "none" if contest else "connected")
    if budget.left < 2:
        return replace(unproved, doubt=_out_of_passes(budget))
    winner = int(contest.alive.argmax()) if contest else 0
    is_faded = (problem.labels >= 0) & (problem.labels != winner)
    has_remnants = bool((given.point.logs[is_faded] > -np.inf).any())
    operator.neglect_nothing()
    start = given
    if has_remnants or given.log_roundings:
        start = operator.evaluate(
            operator.normalised(np.where(is_faded, -np.inf, given.image.logs))
        )
    settling = Settling(problem, budget, start)
    del start, is_faded
    settling.reach(_first_target(problem), budget.total // 2)

    last, bound, is_dominant = settling.best, math.inf, not contest
    if settling.spread < _WORST:
        enclosure = Enclosure(problem, budget, settling, Rounding(problem), winner)
        enclosure.tighten(min(1e4 * problem.settings.tol, _WORST / 4), _WORST)
        bound, is_dominant = enclosure.bound, not len(enclosure.rivals.nodes)
        last = enclosure.point if bound < math.inf else settling.best
    verdict = replace(unproved, guarantee="dominant") if contest and is_dominant else unproved
    if problem.settings.method == "auto":
        verdict = replace(verdict, outcome=_with_scores(outcome, last, settling))
    if bound == math.inf:
        return replace(verdict, doubt=_no_bound(settling, budget))
    if not is_dominant:
        return replace(verdict, doubt=_close_rival())
    if verdict.outcome.last is not last:  # the other methods keep their own scores
        bound += spread_of(replace(last, image=given.point))
    doubt = _loose(problem, bound) if bound > _WORST else None
    return replace(verdict, bound=bound, doubt=doubt)


def _near_tie(problem: Problem, outcome: Outcome, budget: Budget) -> str | None:
    is_fused = problem.exponents is not None or exponent_of(problem.operator.model.f) == 1
    steps = budget.left // (1 if is_fused else 2)
    if not crawls(outcome.history) and not has_neutral_direction(
        problem.operator, outcome.last, steps
    ):
        return None
    return (
        "There are signs of a near tie: score can shift between parts of the hypergraph and still "
        "fit the equations, so a small residual may hide a large error. Compare with a smaller "
        "--tol, or use --model damped or --model geometric, which come with an error bound."
    )


def _out_of_passes(budget: Budget) -> str:
    return (
        f"No error bound was proved in the {plural(budget.total, 'pass', 'passes')} left for it, "
        "so no rank is certain. Raise --max-passes, or skip the proof with --no-certify."
    )


def _no_bound(settling: Settling, budget: Budget) -> str:
    if budget.total < 20:
        return _out_of_passes(budget)
    last, start = settling.best, "No error bound was proved, so no rank is certain"
    ratios = log_ratios(last.image.logs, last.point.logs)
    moving = last.point.values[np.abs(ratios) > 1e-6]
    if len(moving) and moving.sum() < 1e-3 * last.point.values.sum():
        return (
            f"{start}: the scores of {plural(len(moving), 'node')}, none above {moving.max():.1e}, "
            f"were still moving after {budget.total:,} more passes, and their order is noise. "
            "Raise --max-passes, or use --model damped, which has no such tail."
        )
    more = "Raise --max-passes, or" if budget.left <= 0 else "Rounding hides the rest, so"
    return (
        f"{start}. Parts of the hypergraph are nearly tied and only weakly linked, so how the "
        "score is split between them may be far off, however small the residual. "
        f"{more} {_DAMPED}."
    )


def _close_rival() -> str:
    return (
        "No error bound was proved, so no rank is certain: another component may be as strong as "
        f"the one that kept its scores. Lower --tol, rank with --components largest, or {_DAMPED}."
    )


def _loose(problem: Problem, bound: float) -> str:
    extent = "No error bound was proved"
    if bound < 700:
        extent = f"Some scores may be off by a factor of {math.exp(bound):.3g}"
    if problem.settings.method != "auto":
        return f"{extent}, since this method leaves small scores unsettled. Use --method auto."
    return f"{extent}. Lower --tol or raise --max-passes, or {_DAMPED}."
