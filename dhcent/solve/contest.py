"""Which components keep their scores when rho = 1.

Each component has its own eigenvalue, and all but the largest fade, as slowly as the eigenvalues
are close. So the components are iterated side by side at equal mass, and one is dropped when an
upper bound on its eigenvalue (Collatz-Wielandt: its largest ratio T(x)/x) falls below a lower
bound on another's (the Rayleigh quotient: a weighted power mean of those ratios).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from dhcent.solve.checkpoint import State
from dhcent.solve.operator import Evaluation, Operator
from dhcent.solve.scores import Floats, Scores, log_of, log_ratios


class Contest:
    def __init__(self, operator: Operator, components: NDArray[np.int32], tol: float) -> None:
        """``components`` is -1 for the nodes that pass no score on."""
        assert operator.exponents is not None
        self._operator, self._exponents = operator, operator.exponents
        self._tie = max(tol, 1e-12)  # eigenvalues this close count as equal
        self._linked = np.flatnonzero(components >= 0) if components.min() < 0 else slice(None)
        self._labels = components[self._linked].astype(np.intp)
        self.alive = np.ones(self._labels.max() + 1, bool)
        self.is_open = True

    def level(self, x: Scores) -> Scores:
        """``x`` with equal mass on each component that is still in, and none elsewhere."""
        logs = x.logs[self._linked]
        shifts = np.where(self.alive, 0.0, np.inf)
        if self.alive.sum() > 1:
            shifts[self.alive] = self._log_sums(logs)[self.alive]
        levelled = np.full(len(x.logs), -np.inf)
        levelled[self._linked] = logs - shifts[self._labels]
        return self._operator.normalised(levelled)

    def residual(self, point: Scores, image: Scores) -> float:
        """The largest relative change of any one component."""
        changes = np.bincount(self._labels, np.abs(image.values - point.values)[self._linked])
        return float(changes.max() / image.values.sum() * self.alive.sum())

    def drop_losers(self, swept: Evaluation) -> bool:
        lower, upper = self._bounds(swept)
        before = self.alive.sum()
        self.alive &= upper >= lower.max() - self._tie
        self.is_open = self.alive.sum() > 1
        return bool(self.alive.sum() < before)

    def close(self, swept: Evaluation) -> None:
        """Keep the components whose estimated eigenvalues tie for the lead."""
        lower = self._bounds(swept)[0]
        self.alive &= lower >= lower.max() - self._tie
        self.is_open = False

    def state(self) -> State:
        return {"contest_alive": self.alive, "contest_open": self.is_open}

    def restore(self, state: State) -> None:
        self.alive, self.is_open = state["contest_alive"], bool(state["contest_open"])

    def _bounds(self, swept: Evaluation) -> tuple[Floats, Floats]:
        """On each component's log eigenvalue, up to a common constant."""
        point, image = swept.point.logs[self._linked], swept.image.logs[self._linked]
        shared = self._exponents.phi * point
        if self._operator.node_weights is not None:
            shared += log_of(self._operator.node_weights[self._linked])
        g = self._exponents.g
        means = log_ratios(self._log_sums(shared + image / g), self._log_sums(shared + point / g))
        ratios = log_ratios(image, point)
        return np.fmax(g * means, -np.inf), self._largest(np.fmax(ratios, -np.inf, out=ratios))

    def _largest(self, values: Floats) -> Floats:
        largest = np.full(len(self.alive), -np.inf)
        np.maximum.at(largest, self._labels, values)
        return largest

    def _log_sums(self, logs: Floats) -> Floats:
        tops = np.nan_to_num(self._largest(logs), neginf=0.0)
        sums = np.bincount(self._labels, np.exp(logs - tops[self._labels]))
        return tops + log_of(np.asarray(sums, np.float64))
