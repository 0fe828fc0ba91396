"""The leading eigenvector of the linear model from a few vectors of its Krylov space.

This is Davidson's method, restarted as Stathopoulos's GD+k is: with the two best vectors and the
one before. It takes about as many products as Lanczos does with twenty. The matrix B W B' N is
symmetric in the inner product that N weighs.
"""

from __future__ import annotations

import math

import numpy as np

from dhcent.kernels.types import Floats
from dhcent.solve.methods import State
from dhcent.solve.operator.vectors import dot

_SIZE = 4
_KEPT = 2
_STRETCH = 2**15  # entries that are rotated at a time, in place


class Subspace:
    def __init__(self, start: Floats, node_weights: Floats | None) -> None:
        self._weights = None if node_weights is None else node_weights / node_weights.max()
        self._basis, self._images = np.zeros((_SIZE, len(start))), np.zeros((_SIZE, len(start)))
        self._projected = np.zeros((_SIZE, _SIZE))
        self._best = np.zeros(_SIZE)  # in terms of the basis
        self._size = 0  # the vectors that have an image
        self.gap = 1.0  # between the two best eigenvalues, as a part of the first
        self.is_exhausted = not self._extend(start.copy())

    @property
    def newest(self) -> Floats:
        """The vector whose image ``add`` takes."""
        return self._basis[self._size]

    def best(self) -> Floats:
        return np.einsum("k,ki", self._best, self._basis)

    def add(self, image: Floats) -> float:
        """Returns the best vector's relative residual, in the 1-norm."""
        last, size = self._size, self._size + 1
        self._images[last], self._size = image, size
        products = [dot(vector, image, self._weights) for vector in self._basis[:size]]
        self._projected[last, :size] = self._projected[:size, last] = products
        values, vectors = np.linalg.eigh(self._projected[:size, :size])
        before, self._best = self._best, np.pad(vectors[:, -1], (0, _SIZE - size))
        if size > 1:
            self.gap = min(self.gap, max(1 - values[-2] / values[-1], 1e-16))
        best = self.best()
        residual = np.einsum("k,ki", self._best, self._images) / values[-1] - best
        size_of_residual = float(np.abs(residual).sum() / np.abs(best).sum())
        if size == _SIZE:
            self._restart(np.linalg.qr(np.column_stack([vectors[:, -_KEPT:], before]))[0])
        self.is_exhausted = not self._extend(residual)
        return size_of_residual

    def _restart(self, rotation: Floats) -> None:
        self._size = size = rotation.shape[1]
        for rows in (self._basis, self._images):
            for start in range(0, rows.shape[1], _STRETCH):
                part = rows[:, start : start + _STRETCH]
                part[:size] = np.einsum("kj,ki->ji", rotation, part)
        self._projected[:size, :size] = rotation.T @ self._projected @ rotation
        self._best = np.pad(rotation.T @ self._best, (0, _SIZE - size))

    def _extend(self, vector: Floats) -> bool:
        """With the part of ``vector`` that is new, if rounding leaves one."""
        whole = dot(vector, vector, self._weights)
        for known in [*self._basis[: self._size]] * 2:
            vector -= dot(known, vector, self._weights) * known
        if not (new := dot(vector, vector, self._weights)) > 1e-12 * whole:
            return False
        self._basis[self._size] = vector / math.sqrt(new)
        return True

    def state(self) -> State:
        return {
            "subspace_basis": self._basis,
            "subspace_images": self._images,
            "subspace_projected": self._projected,
            "subspace_best": self._best,
            "subspace_size": self._size,
            "subspace_gap": self.gap,
        }

    def restore(self, state: State) -> None:
        self._basis, self._images = state["subspace_basis"], state["subspace_images"]
        self._projected, self._best = state["subspace_projected"], state["subspace_best"]
        self._size, self.gap = int(state["subspace_size"]), float(state["subspace_gap"])
