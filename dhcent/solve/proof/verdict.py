"""Which proof a problem allows, and what it shows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dhcent.execution.progress import Progress
from dhcent.models import exponent_of
from dhcent.shards.vectors import where
from dhcent.solve.loop import Outcome
from dhcent.solve.operator.mapping import Evaluation
from dhcent.solve.problem import Problem
from dhcent.solve.proof import doubts
from dhcent.solve.proof.budget import Budget
from dhcent.solve.proof.enclosure import Enclosure
from dhcent.solve.proof.near_ties import crawls, has_neutral_direction
from dhcent.solve.proof.ranks import certain_ranks
from dhcent.solve.proof.rounding import Rounding
from dhcent.solve.proof.settling import Settling, spread_of

_WORST = 0.02  # a larger bound draws a warning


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
    elif is_wanted and not (contest and contest.survivors > 1):
        verdict = _by_enclosure(problem, outcome, budget)
    else:
        return Verdict(outcome, "none" if contest else "connected")
    if verdict.bound > 700:
        return replace(verdict, bound=math.inf)
    # From a level start, only rounding parts the scores of nodes that are alike.
    tie = verdict.bound if has_start else verdict.bound / 100
    logs = verdict.outcome.last.point.logs
    passes = budget.total - budget.spent if is_wanted else 0
    ranks = certain_ranks(problem, logs, verdict.bound, tie, passes)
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
        settling.reach(_first_target(problem), 0)
        outcome = _with_scores(outcome, settling.best, settling)
    last = outcome.last
    error = Rounding(problem).at(last.point.logs, last.log_image_norm, last.log_roundings)
    bound = (spread_of(last) + 2 * error) / (1 - problem.exponents.rho) + 2 * error
    doubt = doubts.loose(problem, bound, budget) if is_wanted and bound > _WORST else None
    return Verdict(outcome, "contractive", bound, doubt=doubt)


def _by_enclosure(problem: Problem, outcome: Outcome, budget: Budget) -> Verdict:
    operator, contest, given = problem.operator, problem.contest, outcome.last
    unproved = Verdict(outcome, "none" if contest else "connected")
    if budget.left < 2:
        return replace(unproved, doubt=doubts.out_of_passes(budget))
    winner = contest.winner() if contest else 0
    if not ((problem.labels == winner) & (given.image.values != 0)).count():
        return unproved  # from an old checkpoint of another hypergraph, which has its own warning
    is_faded = (problem.labels >= 0) & (problem.labels != winner)
    has_remnants = (is_faded & (given.point.logs > -np.inf)).count()
    operator.neglect_nothing()
    start = given
    if has_remnants or given.log_roundings:
        start = operator.evaluate(operator.normalised(where(is_faded, -np.inf, given.image.logs)))
    settling = Settling(problem, budget, start)
    del start, is_faded
    settling.reach(_first_target(problem), budget.total // 2)

    last, bound, is_dominant = settling.best, math.inf, not contest
    if settling.spread < _WORST:
        enclosure = Enclosure(problem, budget, settling, Rounding(problem), winner)
        enclosure.tighten(min(1e4 * problem.settings.tol, _WORST / 4), _WORST)
        bound, is_dominant = enclosure.bound, not enclosure.rivals.count
        last = enclosure.point if bound < math.inf else settling.best
    verdict = replace(unproved, guarantee="dominant") if contest and is_dominant else unproved
    if problem.settings.method == "auto":
        verdict = replace(verdict, outcome=_with_scores(outcome, last, settling))
    if bound == math.inf:
        return replace(verdict, doubt=doubts.no_bound(settling.best, budget))
    if not is_dominant:
        return replace(verdict, doubt=doubts.close_rival())
    if verdict.outcome.last is not last:  # the other methods keep their own scores
        bound += spread_of(replace(last, image=given.point))
    doubt = doubts.loose(problem, bound, budget) if bound > _WORST else None
    return replace(verdict, bound=bound, doubt=doubt)


def _near_tie(problem: Problem, outcome: Outcome, budget: Budget) -> str | None:
    is_fused = problem.exponents is not None or exponent_of(problem.operator.model.f) == 1
    steps = budget.left // (1 if is_fused else 2)
    if not crawls(outcome.history) and not has_neutral_direction(
        problem.operator, outcome.last, steps
    ):
        return None
    return doubts.NEAR_TIE
