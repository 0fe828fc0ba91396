"""The derivative P of log T with respect to log x, where rho = 1, and equations in I - P.

P is a random walk on the nodes. It is reversible, with masses N x^phi T(x)^(1/g), and its
eigenvalues lie in [0, 1], so conjugate gradients apply. Nothing here has to be exact: what it finds
is checked by another sweep.
"""

from __future__ import annotations

import math

import numpy as np

from dhcent.kernels.types import Floats
from dhcent.solve.operator.mapping import Evaluation, Operator
from dhcent.solve.operator.vectors import dot, log_of

_STEP = 1e-5  # of a finite difference
_LEAST_MASS = 1e-12  # of the largest. The inner product cannot see a lighter node.


class Walk:
    def __init__(self, operator: Operator, at: Evaluation) -> None:
        assert operator.exponents is not None
        self._operator, self._at = operator, at
        self.steepness = max(1.0, operator.exponents.phi, 1 / operator.exponents.g)
        logs = operator.exponents.phi * at.point.logs + at.image.logs / operator.exponents.g
        if operator.node_weights is not None:
            logs += log_of(operator.node_weights)
        logs -= logs.max()
        self.masses = np.exp(logs, out=logs)

    def mean(self, values: Floats) -> float:
        return dot(self.masses, values) / float(self.masses.sum())

    def solve(self, wanted: Floats, passes: int, reduction: float) -> Floats:
        """Some v of mean 0 for which (I - P) v - wanted is nearly constant.

        v is 0 at the nodes that have no mass.
        """
        is_light = self.masses < _LEAST_MASS * self.masses.max()

        def centred(vector: Floats) -> Floats:
            vector[is_light] = 0.0
            vector -= self.mean(vector)
            vector[is_light] = 0.0
            return vector

        found, residual = np.zeros(len(wanted)), centred(wanted)
        direction = residual.copy()
        size = first = dot(residual, residual, self.masses)
        for _ in range(passes if first > 0 else 0):
            image = centred(self._apply(direction))
            if not (curvature := dot(direction, image, self.masses)) > 0:
                break
            found += size / curvature * direction
            residual -= size / curvature * image
            before, size = size, dot(residual, residual, self.masses)
            if math.sqrt(size / first) < reduction:
                break
            direction *= size / before
            direction += residual
        return found

    def _apply(self, vector: Floats) -> Floats:
        step = _STEP / self.steepness / max(vector.max(), -vector.min())
        moved = self._operator.log_image(self._at.point.logs + step * vector)[0]
        with np.errstate(invalid="ignore"):
            moved -= self._at.image.logs
        moved -= self._at.log_image_norm
        moved /= -step
        moved += vector
        return moved
