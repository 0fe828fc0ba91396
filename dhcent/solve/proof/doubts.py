"""What to tell the user when a proof fails, and what would help."""

from __future__ import annotations

import math

from dhcent.shards.vectors import Subset
from dhcent.solve.operator.mapping import Evaluation
from dhcent.solve.problem import Problem
from dhcent.solve.proof.budget import Budget
from dhcent.text.plain import plural

_NO_BOUND = "No error bound was proved, so no rank is certain"
_DAMPED = "use --model damped, whose answer is never so delicate"

NEAR_TIE = (
    "There are signs of a near tie: score can shift between parts of the hypergraph and still "
    "fit the equations, so a small residual may hide a large error. Compare with a smaller "
    "--tol, or use --model damped or --model geometric, which come with an error bound."
)


def out_of_passes(budget: Budget) -> str:
    return (
        f"No error bound was proved in the {plural(budget.total, 'pass', 'passes')} left for it, "
        "so no rank is certain. Raise --max-passes, or skip the proof with --no-certify."
    )


def no_bound(last: Evaluation, budget: Budget) -> str:
    if budget.total < 20:
        return out_of_passes(budget)
    nodes = Subset(abs(last.growth()) > 1e-6)
    moving = nodes.of(last.point.values)
    if nodes.count and moving.sum() < 1e-3 * last.point.values.sum():
        return (
            f"{_NO_BOUND}: the scores of {plural(nodes.count, 'node')}, none above "
            f"{moving.max():.1e}, were still moving after {budget.spent:,} more passes, and their "
            f"order is noise. {_more(budget)}, or use --model damped, which has no such tail."
        )
    more = "Raise --max-passes, or" if budget.left <= 0 else "More passes would not help, so"
    return (
        f"{_NO_BOUND}. Parts of the hypergraph are nearly tied and only weakly linked, so how the "
        "score is split between them may be far off, however small the residual. "
        f"{more} {_DAMPED}."
    )


def close_rival() -> str:
    return (
        f"{_NO_BOUND}: another component may be as strong as the one that kept its scores. "
        f"Raise --max-passes, lower --tol, or {_DAMPED}."
    )


def loose(problem: Problem, bound: float, budget: Budget) -> str:
    extent = "No error bound was proved"
    if bound < 700:
        extent = f"Some scores may be off by a factor of {math.exp(bound):.3g}"
    rho = problem.exponents and problem.exponents.rho
    if rho and 0.999 < rho < 1:
        return (
            f"{extent}, since rho is just under 1. If it should be 1, write the exponents as "
            "fractions, such as 1/3."
        )
    if problem.settings.method != "auto":
        return f"{extent}, since this method leaves small scores unsettled. Use --method auto."
    return f"{extent}. {_more(budget)}, or {_DAMPED}."


def _more(budget: Budget) -> str:
    return "Raise --max-passes" if budget.left <= 0 else "Try a smaller --tol"
