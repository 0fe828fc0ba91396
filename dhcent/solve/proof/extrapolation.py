"""Where a few plain steps are heading, with every score measured against its own size.

This is reduced rank extrapolation. Mixing and conjugate gradients cannot see a faint region that is
nearly as strong as the top one, and plain steps take thousands of passes to settle it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from dhcent.kernels.types import Floats

_STRETCH = 2**15  # nodes at a time
_MOST = 1000.0  # by which a score is multiplied or divided


def extrapolated(logs: Floats, steps: NDArray[np.float32]) -> Floats:
    """Each row of ``steps`` is a change in the logs, and ``logs`` is where the last one ended."""
    stretches = [slice(start, start + _STRETCH) for start in range(0, len(logs), _STRETCH)]
    triangle = np.zeros((0, len(steps)))
    for part in stretches:
        rows = np.vstack([triangle, _changes(steps[:, part]).T])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
    fit = np.linalg.lstsq(np.diff(triangle), triangle[:, -1], rcond=1e-7)[0]
    moved = logs.copy()
    for part in stretches:
        factors = 1 - np.einsum("k,ki", fit, _changes(steps[:, part])[1:])
        moved[part] += np.log(np.clip(factors, 1 / _MOST, _MOST))
    return moved


def _changes(steps: NDArray[np.float32]) -> Floats:
    """In the scores, as parts of the last ones."""
    bounded = np.clip(np.nan_to_num(steps), -2, 2).astype(np.float64)
    to_come = np.cumsum(bounded[::-1], axis=0)[::-1]
    return np.exp(-to_come) * np.expm1(bounded)
