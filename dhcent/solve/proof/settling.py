"""More passes, until every score has stopped moving relative to its own size."""

from __future__ import annotations

import math

import numpy as np

from dhcent.kernels.types import Floats
from dhcent.solve.operator.mapping import Evaluation
from dhcent.solve.operator.vectors import dot, log_ratios
from dhcent.solve.problem import Problem
from dhcent.solve.proof.budget import Budget
from dhcent.solve.proof.walk import Walk

_WINDOW = 8  # plain steps in which the spread should halve
_NEAR = 1e-2  # a spread below which T is nearly linear in the logs
_NOISE = 1e-14


def spread_of(swept: Evaluation) -> float:
    """Hilbert's distance from x to T(x): the log of the ratio between the extremes of T(x) / x."""
    ratios = log_ratios(swept.image.logs, swept.point.logs)
    return float(np.fmax.reduce(ratios) - np.fmin.reduce(ratios))


class Settling:
    """``best`` is the evaluation with the least spread so far."""

    def __init__(self, problem: Problem, budget: Budget, start: Evaluation) -> None:
        self._operator, self._budget = problem.operator, budget
        self._is_critical = bool(problem.exponents and problem.exponents.is_critical)
        self.best, self.spread, self.history = start, spread_of(start), list[float]()
        self._newton_passes = 2 * _WINDOW

    def reach(self, target: float, spare: int) -> bool:
        """Once the spread is small enough to be of use, ``spare`` passes are left over."""
        last, before, stalls = self.best, self.spread, 0
        while self.spread > target and self._budget.left > spare * (self.spread < _NEAR / 100):
            for _ in range(min(_WINDOW, self._budget.left)):
                last = self._visit(last.image.logs)
                if self.spread <= target:
                    return True
            is_slow, is_stuck = self.spread > before / 2, self.spread > 0.99 * before
            stalls, before = (stalls + 1) * is_stuck, self.spread
            if self.spread < _NEAR and (stalls > 6 or self.spread < _NOISE):
                break
            if is_slow and self.spread < _NEAR:
                if not self._is_critical:
                    break
                last = self._newton_step(last, (self._budget.left - spare) // 2)
        return self.spread <= target

    def _visit(self, logs: Floats) -> Evaluation:
        swept = self._operator.evaluate(self._operator.normalised(logs.copy()))
        self.history.append(swept.residual)
        # A plain step never widens the spread, but one that crosses a long tail may not narrow it.
        if (spread := spread_of(swept)) <= self.spread * (1 + 1e-9):
            self.best, self.spread = swept, spread
        return swept

    def _newton_step(self, last: Evaluation, passes: int) -> Evaluation:
        """For a slow direction among the large scores, such as a near tie leaves."""
        walk = Walk(self._operator, last)
        ratios = np.nan_to_num(log_ratios(last.image.logs, last.point.logs), posinf=0, neginf=0)
        ratios -= walk.mean(ratios)
        if passes < 1 or math.sqrt(dot(ratios, ratios, walk.masses)) < self.spread / 1000:
            return last
        step = walk.solve(ratios, min(passes, self._newton_passes), 1e-4)
        self._newton_passes *= 2
        step /= max(1.0, walk.steepness * float(np.abs(step).max()))
        return self._visit(last.point.logs + step)
