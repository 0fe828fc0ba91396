"""Work on node vectors, fused because at a million nodes it would otherwise rival a pass."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from dhcent.kernels.compiler import fused_kernel, summing_kernel
from dhcent.kernels.elementary import clamped_exp, log_of_normal

Floats = NDArray[np.float64]
History = NDArray[np.float32]

LEAST_LOG = -708.0  # of a normal number
_STRETCH = 2048  # entries that stay in the first-level cache from one loop to the next


@fused_kernel
def take_logs(values: Floats, halvings: int, factor: float, logs: Floats) -> None:
    """``factor * log(values / 2 ** halvings)``, where zero stays zero whatever the factor."""
    for i in range(len(values)):
        scaled = factor * log_of_normal(values[i], halvings)
        logs[i] = scaled if values[i] > 0.0 else -math.inf


@fused_kernel
def take_exps(logs: Floats, shift: float, values: Floats) -> None:
    """``exp(logs - shift)``, or zero where that is too small for a normal number."""
    for i in range(len(logs)):
        value = clamped_exp(logs[i] - shift)
        values[i] = value if logs[i] - shift > LEAST_LOG else 0.0


@fused_kernel
def fill_table(logs: Floats, table: Floats) -> None:
    """Put ``exp(logs)`` in the even places of ``table``, and zero in the odd ones."""
    for i in range(len(logs)):
        value = clamped_exp(logs[i])
        table[2 * i] = value if logs[i] > LEAST_LOG else 0.0
        table[2 * i + 1] = 0.0


@summing_kernel
def distance(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(len(first)):
        total += abs(first[i] - second[i])
    return total


@summing_kernel
def _dot(first: History, second: History) -> float:
    total = 0.0
    for i in range(len(first)):
        total += np.float64(first[i]) * np.float64(second[i])
    return total


@fused_kernel
def record_step(
    point: Floats,
    image: Floats,
    last_point: Floats,
    last_image: Floats,
    residual_steps: History,
    image_steps: History,
    row: int,
    products: Floats,
) -> None:
    """Write how the residual and the image changed into ``row`` of their histories.

    For each row j, add to ``products[:, j]`` the inner products of: residual step j with the new
    residual step, with the new image step and with the residual; and image step j with the new
    residual step.
    """
    buffer = np.empty(_STRETCH, np.float32)
    for start in range(0, len(point), _STRETCH):
        stop = min(start + _STRETCH, len(point))
        residual = buffer[: stop - start]
        x, g = point[start:stop], image[start:stop]
        last_x, last_g = last_point[start:stop], last_image[start:stop]
        new_residual, new_image = residual_steps[row, start:stop], image_steps[row, start:stop]
        for i in range(stop - start):
            residual[i] = g[i] - x[i]
            new_residual[i] = (g[i] - x[i]) - (last_g[i] - last_x[i])
            new_image[i] = g[i] - last_g[i]
        for j in range(len(residual_steps)):
            products[0, j] += _dot(residual_steps[j, start:stop], new_residual)
            products[1, j] += _dot(residual_steps[j, start:stop], new_image)
            products[2, j] += _dot(residual_steps[j, start:stop], residual)
            products[3, j] += _dot(image_steps[j, start:stop], new_residual)


@fused_kernel
def mix_logs(
    image: Floats,
    logs: Floats,
    image_steps: History,
    coefficients: Floats,
    least: float,
    out: Floats,
) -> None:
    """The logs of ``image - coefficients @ image_steps``, kept within a factor of ten of it.

    Entries of ``image`` up to ``least`` are left as they are.
    """
    for start in range(0, len(image), _STRETCH):
        stop = min(start + _STRETCH, len(image))
        mixed, g, log_g = out[start:stop], image[start:stop], logs[start:stop]
        mixed[:] = 0.0
        for j in range(len(coefficients)):
            step, coefficient = image_steps[j, start:stop], coefficients[j]
            for i in range(stop - start):
                mixed[i] += coefficient * step[i]
        for i in range(stop - start):
            ratio = 1.0 - mixed[i] / g[i] if g[i] > least else 1.0
            mixed[i] = log_g[i] + log_of_normal(min(max(ratio, 0.1), 10.0), 0)
