"""Showing that no other component has as large an eigenvalue as the one that kept its scores."""

from __future__ import annotations

import numpy as np

from dhcent.kernels.types import Floats, Ints


class Rivals:
    """Components do not touch, so these ride along in the winner's sweeps, as plain steps.

    One is beaten once its largest ratio T(x) / x, which bounds its eigenvalue, is below the
    winner's least.
    """

    def __init__(self, labels: Ints, winner: int) -> None:
        self.nodes = np.flatnonzero((labels >= 0) & (labels != winner))
        self._labels, self._logs = labels[self.nodes], np.zeros(len(self.nodes))

    def place_in(self, logs: Floats) -> None:
        logs[self.nodes] = self._logs

    def drop_beaten(self, image: Floats, log_lambda: float) -> None:
        """``log_lambda`` is a lower bound for the winner, less any rounding in ``image``."""
        logs = image[self.nodes]
        kept = np.isin(self._labels, self._labels[~(logs - self._logs < log_lambda)])
        self.nodes, self._labels, logs = self.nodes[kept], self._labels[kept], logs[kept]
        self._logs = logs - logs.max(initial=-np.inf)
