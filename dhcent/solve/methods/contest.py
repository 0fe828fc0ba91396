"""Which components keep their scores when rho = 1.

Each component has its own eigenvalue, and all but the largest fade, as slowly as the eigenvalues
are close. So the components are iterated side by side at equal mass, and one is dropped when an
upper bound on its eigenvalue (Collatz-Wielandt: its largest ratio T(x)/x) falls below a lower
bound on another's (the Rayleigh quotient: a weighted power mean of those ratios).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from dhcent.arrays.allocation import new_vector
from dhcent.execution.spans import within
from dhcent.kernels.types import Floats
from dhcent.solve.methods import State
from dhcent.solve.operator.mapping import Evaluation, Operator
from dhcent.solve.operator.vectors import NodeVector, log_norm, log_of, log_ratios

Nodes = slice | NDArray[np.intp]
ValuesAt = Callable[[Nodes], Floats]  # a new array, with a value for each of those nodes


class Contest:
    def __init__(self, operator: Operator, components: NDArray[np.int32], tol: float) -> None:
        """``components`` is -1 for the nodes that pass no score on."""
        assert operator.exponents is not None
        self._operator, self._exponents = operator, operator.exponents
        self._tie = max(tol, 1e-12)  # eigenvalues this close count as equal
        self.alive = np.ones(components.max() + 1, bool)
        self.is_open = True
        # Component 0 usually has nearly every node, and whole spans serve it best.
        self._others = np.flatnonzero(components != 0)
        self._labels = components[self._others] % (len(self.alive) + 1)

    def level(self, x: NodeVector) -> NodeVector:
        """``x`` with equal mass on each component that is still in, and none elsewhere."""
        sizes = self._log_sums(lambda at: x.logs[at].copy()) if self.alive.sum() > 1 else 0.0
        shifts = np.append(np.where(self.alive, sizes, np.inf), np.inf)
        logs = np.subtract(x.logs, shifts[0], out=new_vector(len(x.logs)))
        logs[self._others] = x.logs[self._others] - shifts[self._labels]
        return self._operator.normalised(logs)

    def residual(self, point: NodeVector, image: NodeVector) -> float:
        """The largest relative change of any one component."""
        changes = self._reduce(np.add, lambda at: np.abs(image.values[at] - point.values[at]), 0.0)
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
        return {"contest_alive": self.alive, "contest_open": self.is_open, "contest_tie": self._tie}

    def restore(self, state: State) -> None:
        self.alive, self.is_open = state["contest_alive"], bool(state["contest_open"])
        if self._tie < state.get("contest_tie", 0.0):  # a finer tolerance may part a tie
            self.is_open = self.alive.sum() > 1

    def _bounds(self, swept: Evaluation) -> tuple[Floats, Floats]:
        """On each component's log eigenvalue, up to a common constant."""
        point, image, g = swept.point.logs, swept.image.logs, self._exponents.g
        phi, weights = self._exponents.phi, self._operator.node_weights

        def log_mass(logs: Floats) -> Floats:
            def terms(at: Nodes) -> Floats:
                found = phi * point[at] + logs[at] / g
                return found if weights is None else found + log_of(weights[at])

            return self._log_sums(terms)

        means = log_ratios(log_mass(image), log_mass(point))
        upper = self._reduce(np.fmax, lambda at: log_ratios(image[at], point[at]), -np.inf)
        return np.fmax(g * means, -np.inf), upper

    def _reduce(self, operation: np.ufunc, values_at: ValuesAt, neutral: float) -> Floats:
        """Over each component."""
        reduced = self._reduce_others(operation, values_at(self._others), neutral)
        reduce = partial(operation.reduce, initial=neutral)
        reduced[0] = self._reduce_largest(reduce, values_at, neutral)
        return reduced[:-1]

    def _log_sums(self, logs_at: ValuesAt) -> Floats:
        """The log of each component's sum of ``exp(logs)``."""
        others = logs_at(self._others)
        tops = np.nan_to_num(self._reduce_others(np.maximum, others, -np.inf), neginf=0.0)
        sums = tops + log_of(self._reduce_others(np.add, np.exp(others - tops[self._labels]), 0.0))
        sums[0] = self._reduce_largest(lambda logs: log_norm(logs, 1), logs_at, -np.inf)
        return sums[:-1]

    def _reduce_others(self, operation: np.ufunc, values: Floats, neutral: float) -> Floats:
        """The last entry is for the nodes in no component."""
        reduced = np.full(len(self.alive) + 1, neutral)
        with np.errstate(invalid="ignore"):
            operation.at(reduced, self._labels, values)
        return reduced

    def _reduce_largest(
        self, reduce: Callable[[Floats], float], values_at: ValuesAt, neutral: float
    ) -> float:
        def in_span(span: slice) -> float:
            values = values_at(span)
            values[within(span, self._others)] = neutral
            return reduce(values)

        return reduce(np.array(self._operator.spans.map(in_span)))
