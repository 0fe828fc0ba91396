"""Node vectors of unit norm, held with their logarithms so that no score underflows on the way."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dhcent.arrays.allocation import new_vector
from dhcent.errors import ModelError
from dhcent.execution.spans import Spans
from dhcent.kernels.types import Floats
from dhcent.kernels.vectors import distance, take_exps


@dataclass(frozen=True)
class NodeVector:
    values: Floats
    logs: Floats


def norm_of(values: Floats, norm: float) -> float:
    """Of non-negative values. BLAS is avoided: its threads would compete with Dask's."""
    if norm == 2:
        return math.sqrt(np.einsum("i,i", values, values))
    return float(values.sum() if norm == 1 else values.max())


def added(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return sum(others, first)


def dot(first: Floats, second: Floats, weights: Floats | None = None) -> float:
    if weights is None:
        return float(np.einsum("i,i", first, second))
    return float(np.einsum("i,i,i", first, second, weights))


def normalise(
    logs: Floats, norm: float, spans: Spans, fill: Callable[[slice], object] = lambda span: None
) -> tuple[NodeVector, float]:
    """Scores in proportion to ``exp(logs)``, and the log of its norm. Takes over ``logs``.

    ``fill`` first writes a span of ``logs``, which is then still in the cache.
    """

    def filled(span: slice) -> float:
        fill(span)
        return logs[span].max()

    top = float(np.max(spans.map(filled)))
    if not math.isfinite(top):
        raise ModelError(
            "Every score is zero: no hyperedge has both a positive weight and a positive score. "
            "Check the weights, and that the model's own functions do not underflow."
            if top < 0
            else "The scores grow without bound under this model. Choose one with rho <= 1."
        )
    values = new_vector(len(logs))

    def raised(span: slice) -> float:
        take_exps(logs[span], top, values[span])
        return norm_of(values[span], norm)

    size = norm_of(np.array(spans.map(raised)), norm)
    log_size = top + math.log(size)

    def scale(span: slice) -> None:
        values[span] *= 1 / size
        logs[span] -= log_size

    spans.map(scale)
    return NodeVector(values, logs), log_size


def relative_change(old: Floats, new: Floats, norm: float, spans: Spans) -> float:
    """Between unit vectors: in their norm or in the 1-norm, whichever is stricter."""
    moved = sum(spans.map(lambda span: distance(old[span], new[span])))
    if norm == 1:
        return moved
    changes = spans.map(lambda span: norm_of(np.abs(new[span] - old[span]), norm))
    return max(moved / float(new.sum()), norm_of(np.array(changes), norm))


def log_norm(logs: Floats, norm: float) -> float:
    """The log of the norm of ``exp(logs)``. The norm of parts' norms is the whole's."""
    top = float(logs.max(initial=-math.inf))
    if not math.isfinite(top):
        return top
    return top + math.log(norm_of(np.exp(logs - top), norm))


def log_power(logs: Floats, exponent: float, out: Floats | None = None) -> Floats:
    """The logs of a power, where zero stays zero whatever the exponent."""
    with np.errstate(over="ignore", invalid="ignore"):
        powers = np.multiply(exponent, logs, out=out)
    if exponent <= 0:
        powers[logs == -np.inf] = -np.inf
    return powers


def log_of(values: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_ratios(new: Floats, old: Floats) -> Floats:
    """``new - old``, and NaN for nodes that are zero in both."""
    with np.errstate(invalid="ignore"):
        return new - old
