"""Where nothing can be proved: signs that the scores could shift far and still nearly fit."""

from __future__ import annotations

import math

import numpy as np

from dhcent.solve.operator.mapping import Evaluation, Operator
from dhcent.solve.operator.vectors import dot, log_ratios

_STEPS = 60
_BASIS_BYTES = 2**25  # or eight vectors over all nodes, which is what mixing has freed
_NUDGE = 1e-6
_VISIBLE = 1e-4  # of the largest score
_NEAR_ONE = 1e-3


def has_neutral_direction(operator: Operator, at: Evaluation, passes: int) -> bool:
    """Whether a few steps of Arnoldi's method find a change in the scores that T hardly alters."""
    nodes = np.flatnonzero(at.point.values > _VISIBLE * at.point.values.max())
    # What the iteration left over leans to the slow directions, and noise has some of them all.
    left = np.nan_to_num(log_ratios(at.image.logs[nodes], at.point.logs[nodes]), neginf=0.0)
    vector = np.random.default_rng(0).standard_normal(len(nodes)) / math.sqrt(len(nodes))
    vector += left / (math.sqrt(dot(left, left)) or 1.0)
    room = max(_BASIS_BYTES, 8 * at.point.values.nbytes) // vector.nbytes
    basis, projected = [], np.zeros((_STEPS + 1, _STEPS))
    for step in range(min(_STEPS, passes, room)):
        basis.append(vector / math.sqrt(dot(vector, vector)))
        logs, nudge = at.point.logs.copy(), _NUDGE / np.abs(basis[-1]).max()
        logs[nodes] += nudge * basis[-1]
        vector = operator.evaluate(operator.normalised(logs)).image.logs[nodes]
        vector = log_ratios(vector, at.image.logs[nodes]) / nudge
        if not np.isfinite(vector).all():
            return False
        for row, known in enumerate(basis):
            projected[row, step] = dot(known, vector)
            vector -= projected[row, step] * known
        projected[step + 1, step] = rest = math.sqrt(dot(vector, vector))
        values, vectors = np.linalg.eig(projected[: step + 1, : step + 1])
        if ((np.abs(values - 1) < _NEAR_ONE) & (rest * np.abs(vectors[-1]) < 0.03)).any():
            return True
        # The most of such a direction that the first vector can have held, against noise's share.
        most = np.diagonal(projected, -1)[: step + 1].prod() / abs((1 - values).prod())
        if rest < 1e-4 or most < 0.02 / math.sqrt(len(nodes)):
            break
    return False


def crawls(history: list[float]) -> bool:
    """Whether the last hundred steps gained next to nothing."""
    return len(history) > 100 and history[-1] > history[-101] * (1 - _NEAR_ONE) ** 100 > 0
