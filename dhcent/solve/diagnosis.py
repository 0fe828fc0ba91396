"""What can be said of an answer: its guarantee, its error bound and its warnings."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from dhcent.kernels.types import Floats
from dhcent.models import Exponents
from dhcent.solve.operator.mapping import Evaluation
from dhcent.solve.operator.vectors import log_ratios
from dhcent.text.plain import plural

_EPSILON = float(np.finfo(np.float64).eps)


def guarantee(exponents: Exponents | None, components: int) -> str:
    if exponents and exponents.is_contractive:
        return "contractive"
    return "connected" if exponents and exponents.is_critical and components == 1 else "none"


def hilbert_bound(last: Evaluation, exponents: Exponents, terms: int) -> float:
    """For rho < 1, a bound on the distance to the exact answer in Hilbert's projective metric.

    T contracts by rho, so d(x, x*) <= d(x, T x) / (1 - rho). The computed T x carries rounding
    errors, bounded here by those of adding ``terms`` numbers and of the logs on the way.
    """
    assert exponents.rho is not None
    ratios = log_ratios(last.image.logs, last.point.logs)
    step = float(np.fmax.reduce(ratios) - np.fmin.reduce(ratios))
    depth = -float(last.point.logs.min(where=last.point.logs > -np.inf, initial=0.0))
    raised = abs(exponents.g) * (1 + abs(exponents.f * exponents.psi))
    rounding = 8 * _EPSILON * (raised * (terms + 1500 + abs(exponents.phi) * depth) + depth + 1)
    return (step + 2 * rounding) / (1 - exponents.rho) + rounding


def certain_ranks(logs: Floats, bound: float) -> int:
    """How many leading ranks no vector within ``bound`` could order differently."""
    ordered = -np.sort(-logs[logs > -np.inf])
    doubtful = np.flatnonzero(~(ordered[:-1] - ordered[1:] > bound))
    return int(doubtful[0]) if len(doubtful) else len(ordered)


def describe_components(count: int, by_structure: int) -> str:
    return f"{count:,} components" + " once zero weights are left out" * (count != by_structure)


def _fading(labels: NDArray[np.int32], leading: NDArray[np.bool_]) -> NDArray[np.bool_]:
    fading = labels >= int(leading[0])  # which usually spares looking up nearly every node
    fading[fading] = ~leading[labels[fading]]
    return fading


def unfaded_warning(x: Floats, labels: NDArray[np.int32], leading: NDArray[np.bool_]) -> str | None:
    """The plain methods can stop early, because a close second fades too slowly to notice."""
    share = x[_fading(labels, leading)].sum() / x.sum()
    if share < 1e-3:
        return None
    return (
        f"The iteration stopped with {share:.1%} of the score on components that would fade in "
        "the end. Use --method auto."
    )


def not_converged_warning(passes: int, change: float, tol: float) -> str:
    if change < tol:
        reason = (
            f"the change of {change:.1e} is within the tolerance, but the scores are still "
            "drifting or a small one is growing, as happens in a near tie"
        )
    else:
        reason = f"the last change was {change:.1e}, for a tolerance of {tol:g}"
    remedy = (
        "Rounding allows no smaller change: raise --tol."
        if tol <= change < 1e-14
        else "Raise --max-passes or --tol, or continue from this result with --start."
    )
    return f"Not converged at pass {passes:,}: {reason}. {remedy}"


def fading_components_warning(
    labels: NDArray[np.int32], leading: NDArray[np.bool_], components: str
) -> str:
    fading = int(np.count_nonzero(_fading(labels, leading)))
    effects = []
    if fading:
        effects.append(
            f"the scores of {plural(fading, 'node')} outside the strongest one tend to zero"
        )
    if leading.sum() > 1:
        effects.append(f"the answer is not unique, since the strongest {leading.sum():,} are tied")
    return (
        f"The hypergraph has {components}, and with rho = 1 {'; '.join(effects)}. "
        "Rank one component with --components largest, or all with a model that has rho < 1, such "
        "as --powers 1,1/2,1,1."
    )


def collapse_warning(
    last: Evaluation,
    labels: NDArray[np.int32],
    components: str | None,
    tol: float,
    is_log_exp: bool,
) -> str | None:
    """For a model without a guarantee."""
    shrinking = log_ratios(last.image.logs, last.point.logs) < -max(10 * math.sqrt(tol), 1e-3)
    small = last.point.values < 100 * tol * last.point.values.max()
    collapsed = int(((labels >= 0) & ((last.point.values == 0) | (small & shrinking))).sum())
    if not collapsed and not components:
        return None
    remedies = ["a model that has rho < 1, such as --powers 1,1/2,1,1"]
    if is_log_exp and collapsed:
        remedies.insert(0, "a larger --p")
    found = "This model has no guarantee of a positive or unique answer"
    if collapsed:
        found += f", and the scores of {plural(collapsed, 'node')} collapse to zero"
    if components:
        found += f"; the hypergraph has {components}"
        remedies.insert(0, "--components largest")
    return f"{found}. Try {', or '.join(remedies)}."
