"""Node vectors of unit norm, held with their logarithms so that no score underflows on the way."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dhcent.errors import ModelError
from dhcent.kernels.vectors import distance, take_exps

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Scores:
    values: Floats
    logs: Floats


def norm_of(values: Floats, norm: float) -> float:
    """Of non-negative values. BLAS is avoided: its threads would compete with Dask's."""
    if norm == 2:
        return math.sqrt(np.einsum("i,i", values, values))
    return float(values.sum() if norm == 1 else values.max())


def normalise(logs: Floats, norm: float) -> tuple[Scores, float]:
    """Scores in proportion to ``exp(logs)``, and the log of its norm. Takes over ``logs``."""
    top = float(logs.max())
    if not math.isfinite(top):
        raise ModelError(
            "Every score is zero: no hyperedge has both a positive weight and a positive score. "
            "Check the weights, and that the model's own functions do not underflow."
            if top < 0
            else "The scores grow without bound under this model. Choose one with rho <= 1."
        )
    values = np.empty_like(logs)
    take_exps(logs, top, values)
    size = norm_of(values, norm)
    values *= 1 / size
    logs -= top + math.log(size)
    return Scores(values, logs), top + math.log(size)


def relative_change(old: Floats, new: Floats, norm: float) -> float:
    """Between unit vectors: in their norm or in the 1-norm, whichever is stricter."""
    if norm == 1:
        return distance(old, new)
    return max(distance(old, new) / float(new.sum()), norm_of(np.abs(new - old), norm))


def log_norm(logs: Floats, norm: float) -> float:
    """The log of the norm of ``exp(logs)``. The norm of parts' norms is the whole's."""
    top = float(logs.max(initial=-math.inf))
    if not math.isfinite(top):
        return top
    return top + math.log(norm_of(np.exp(logs - top), norm))


def log_power(logs: Floats, exponent: float) -> Floats:
    """The logs of a power, where zero stays zero whatever the exponent."""
    with np.errstate(over="ignore"):
        if exponent > 0:
            return exponent * logs
        return np.multiply(exponent, logs, out=logs.copy(), where=logs > -np.inf)


def log_of(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_ratios(new: Floats, old: Floats) -> Floats:
    """``new - old``, and NaN for nodes that are zero in both."""
    with np.errstate(invalid="ignore"):
        return new - old
