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
        self.alive = np.ones(components.max() + 1, bool)
        self.is_open = True
        # Component 0 usually has nearly every node, and whole-array operations serve it best.
        self._others = np.flatnonzero(components)
        self._labels = components[self._others] % (len(self.alive) + 1)

    def level(self, x: Scores) -> Scores:
        """``x`` with equal mass on each component that is still in, and none elsewhere."""
        sizes = self._log_sums(x.logs.copy()) if self.alive.sum() > 1 else 0.0
        shifts = np.append(np.where(self.alive, sizes, np.inf), np.inf)
        logs = x.logs - shifts[0]
        logs[self._others] = x.logs[self._others] - shifts[self._labels]
        return self._operator.normalised(logs)

    def residual(self, point: Scores, image: Scores) -> float:
        """The largest relative change of any one component."""
        changes = self._reduce(np.add, np.abs(image.values - point.values), 0.0)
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
        point, image, g = swept.point.logs, swept.image.logs, self._exponents.g
        shared = self._exponents.phi * point
        if self._operator.node_weights is not None:
            shared += log_of(self._operator.node_weights)
        means = log_ratios(self._log_sums(shared + image / g), self._log_sums(shared + point / g))
        upper = self._reduce(np.fmax, log_ratios(image, point), -np.inf)
        return np.fmax(g * means, -np.inf), upper

    def _reduce(self, operation: np.ufunc, values: Floats, neutral: float) -> Floats:
        """Over each component. Leaves only component 0's entries in ``values``."""
        reduced = np.full(len(self.alive) + 1, neutral)
        with np.errstate(invalid="ignore"):
            operation.at(reduced, self._labels, values[self._others])
        values[self._others] = neutral
        reduced[0] = operation.reduce(values, initial=neutral)
        return reduced[:-1]

    def _log_sums(self, logs: Floats) -> Floats:
        """The log of each component's sum of ``exp(logs)``. Takes over ``logs``."""
        others = logs[self._others]
        tops = np.nan_to_num(self._reduce(np.maximum, logs, -np.inf), neginf=0.0)
        logs -= tops[0]
        logs[self._others] = others - np.append(tops, np.inf)[self._labels]
        return tops + log_of(self._reduce(np.add, np.exp(logs, out=logs), 0.0))
