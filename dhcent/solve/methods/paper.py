"""Algorithm 1 of Tudisco and Higham, as printed:

u = sqrt(x * g(B W f(y)))       v = sqrt(y * psi(B' N phi(x)))
x, y = u / |u|, v / |v|         until |change in x| + |change in y| < tol
"""

from __future__ import annotations

from functools import partial

import numpy as np

from dhcent.kernels.types import Floats
from dhcent.solve.methods import State
from dhcent.solve.operator.edge_vectors import EdgeVector, EdgeVectors
from dhcent.solve.operator.lanes import NumberedBlocks
from dhcent.solve.operator.mapping import Evaluation, MakeSweeper, Operator
from dhcent.solve.operator.sweepers import Partial
from dhcent.solve.operator.vectors import NodeVector, distance_between, log_norm


class Paper:
    closing_sweeps = 1

    def __init__(
        self, operator: Operator, start: NodeVector, tol: float, vectors: EdgeVectors
    ) -> None:
        self._operator, self._vectors, self._tol = operator, vectors, tol
        self._x, self._y = start, vectors.constant()
        self._in_checkpoint = ""

    def sweep(self) -> tuple[NodeVector, EdgeVector, float]:
        operator, x, y, norm = self._operator, self._x, self._y, self._operator.norm
        self._vectors.keep_only(y.name, self._in_checkpoint)
        v = self._vectors.new()
        work = partial(_step_blocks, operator.make_sweeper, norm, y, v)
        sums = operator.lanes.sweep(work, operator.node_terms(x)[0], norm)
        new_x = operator.normalised((x.logs + operator.log_g(sums)) / 2)
        new_y = self._vectors.named(v.name, max(sums.log_edge_norm, -1e300))
        change = distance_between(x.values, new_x.values, norm) + self._vectors.distance(y, new_y)
        return new_x, new_y, change

    def advance(self, swept: tuple[NodeVector, EdgeVector, float]) -> tuple[float, bool]:
        self._x, self._y, change = swept
        return change, change < self._tol

    def answer(self) -> Evaluation:
        return self._operator.evaluate(self._x)

    def state(self) -> State:
        x, y = self._x, self._y
        return {"values": x.values, "logs": x.logs, "y_name": y.name, "y_log_size": y.log_size}

    def restore(self, state: State) -> None:
        load = self._operator.sharding.load
        self._x = NodeVector(load(state["values"]), load(state["logs"]))
        self._y = self._vectors.named(str(state["y_name"]), float(state["y_log_size"]))
        self.saved()

    def saved(self) -> None:
        self._in_checkpoint = self._y.name


def _step_blocks(
    make_sweeper: MakeSweeper,
    norm: float,
    y: EdgeVector,
    v: EdgeVector,
    terms: Floats,
    blocks: NumberedBlocks,
) -> Partial:
    sweeper, norms = make_sweeper(terms), []
    for number, block in blocks:
        log_y = y.read(number, len(block))
        sweeper.add_scores(block, log_y)
        log_v = (log_y + sweeper.edge_logs(block)) / 2
        v.write(number, log_v)
        norms.append(log_norm(log_v, norm))
    return sweeper.partial(log_norm(np.array(norms), norm))
