"""Graphs whose two largest eigenvalues are close, and ARPACK's work on them."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, eigsh


def _pairs(first: Any, second: Any) -> Any:
    return np.column_stack([np.ravel(first), np.ravel(second)])


def grid(rows: int, columns: int) -> Any:
    nodes = np.arange(rows * columns).reshape(rows, columns)
    return np.concatenate([_pairs(nodes[:-1], nodes[1:]), _pairs(nodes[:, :-1], nodes[:, 1:])])


def ring_of_regions(regions: int = 30, size: int = 400, links: int = 3) -> Any:
    """Each region is three random cycles through its nodes, so all are about as strong."""
    rng, parts = np.random.default_rng(0), []
    for region in range(regions):
        cycles = [region * size + rng.permutation(size) for _ in range(3)]
        parts += [_pairs(cycle, np.roll(cycle, 1)) for cycle in cycles]
        here, there = rng.integers(size, size=(2, links))
        parts.append(_pairs(region * size + here, (region + 1) % regions * size + there))
    return np.concatenate(parts)


GRAPHS = {
    "A path of 350 nodes": lambda: grid(1, 350),
    "A 90 by 130 grid": lambda: grid(90, 130),
    "30 regions of 400 nodes in a ring": ring_of_regions,
}


def incidence(pairs: Any) -> Any:
    places = (pairs.ravel(), np.repeat(np.arange(len(pairs)), 2))
    return scipy.sparse.csr_array((np.ones(pairs.size), places))


def arpack(matrix: Any, tol: float) -> tuple[Any, int]:
    """The linear model's scores and the number of products, with the default 20 vectors."""
    calls, nodes = [], matrix.shape[0]

    def product(x: Any) -> Any:
        calls.append(None)
        return matrix @ (matrix.T @ x)

    operator = LinearOperator((nodes, nodes), product, dtype=float)
    vector = np.abs(eigsh(operator, k=1, which="LA", tol=tol, v0=np.ones(nodes))[1][:, 0])
    return vector / vector.sum(), len(calls)
