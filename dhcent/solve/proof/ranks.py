"""How many of the top ranks are certain, counting ties that a symmetry proves."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from dhcent.arrays.block import frozen
from dhcent.kernels.symmetry import Hashes, add_surroundings
from dhcent.kernels.types import Floats
from dhcent.solve.operator.lanes import NumberedBlocks
from dhcent.solve.operator.vectors import added
from dhcent.solve.problem import Problem

_LOG_LEAST = math.log(1e-300)  # of a score that is written with all its digits
_FIRST_RANKS = 20_000
_ROUNDS = 8
_WIDE_ROUNDS = 2  # after which only the groups that could be counted are tried


def certain_ranks(problem: Problem, logs: Floats, bound: float, tie: float, passes: int) -> int:
    """How many leading ranks no vector within ``bound`` could order differently.

    If the count stops at a gap under ``tie``, up to ``passes`` sweeps go to showing exact ties.
    """
    count = min(len(logs), _FIRST_RANKS)
    while True:
        order = np.argpartition(logs, -count)[-count:]
        order = order[np.argsort(-logs[order], kind="stable")]
        gaps = -np.diff(logs[order[logs[order] > -np.inf]])
        visible = int(np.count_nonzero(logs[order] > _LOG_LEAST))
        is_close = gaps <= bound
        if (is_close & (gaps > tie)).any() or len(gaps) + 1 < count or count == len(logs):
            break
        count = len(logs)
    groups = np.concatenate([[0], np.cumsum(~is_close)])  # runs whose order the bound leaves open
    nodes = order[: len(groups)]
    if count < len(logs) and len(groups) == count:  # the last run may go on
        visible = min(visible, int(np.searchsorted(groups, groups[-1])))
    classes = np.arange(len(groups))
    first = _first_doubt(groups, classes)
    if first < visible and gaps[first] <= tie:
        classes = _alike(problem, nodes, groups, min(passes, _ROUNDS))
    return min(visible, _first_doubt(groups, classes))


def _first_doubt(groups: NDArray[np.intp], classes: NDArray[np.intp]) -> int:
    """The start of the first group that is not one class."""
    mixed = np.flatnonzero((groups[1:] == groups[:-1]) & (classes[1:] != classes[:-1]))
    return int(np.searchsorted(groups, groups[mixed[0]])) if len(mixed) else len(groups)


def _alike(
    problem: Problem, nodes: NDArray[np.intp], groups: NDArray[np.intp], rounds: int
) -> NDArray[np.intp]:
    """Split the groups until the nodes of each class have the same surroundings, class by class.

    T then keeps a vector level on every class, so the one answer is level on them.
    """
    total, weights = len(problem.labels), problem.graph.nodes.weights
    classes, apart = groups, np.arange(len(groups))
    for done in range(1, rounds + 1):
        keys = np.arange(total, dtype=np.uint64)
        keys[nodes] = total + classes
        if weights is not None:
            keys += np.unique(weights, return_inverse=True)[1].astype(np.uint64) << np.uint64(32)
        hashes = problem.operator.lanes.sweep(_surroundings, added, keys)[nodes]
        codes = np.unique(hashes, return_inverse=True)[1]
        split = np.unique(classes * len(nodes) + codes, return_inverse=True)[1]
        if split.max() == classes.max():
            return classes
        if (stop := _first_doubt(groups, split)) <= _first_doubt(groups, apart):
            break
        if done >= _WIDE_ROUNDS:
            split[stop:] = len(nodes) + apart[stop:]
        classes = np.unique(split, return_inverse=True)[1]
    return apart


def _surroundings(keys: Hashes, blocks: NumberedBlocks) -> Hashes:
    hashes = np.zeros(len(keys), np.uint64)
    for _, block in blocks:
        add_surroundings(block.offsets, block.members, block.weights, frozen(keys), hashes)
    return hashes
