"""Algorithm 1 of Tudisco and Higham, as printed:

    u = sqrt(x * g(B W f(y)))       v = sqrt(y * psi(B' N phi(x)))
    x, y = u / |u|, v / |v|         until |change in x| + |change in y| < tol

The workers keep y, block by block, in files. It then stays out of the memory budget, survives
the loss of a worker, and is in the checkpoint without passing through the driver.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xxhash

from dhcent.errors import CleanupWarning, StorageError, warn
from dhcent.execution.runner import Runner
from dhcent.execution.tasks import split_evenly, stop_if_cancelled, task
from dhcent.solve.checkpoint import State
from dhcent.solve.lanes import NumberedBlocks
from dhcent.solve.operator import Evaluation, MakeSweeper, Operator
from dhcent.solve.scores import Floats, Scores, log_norm, norm_of
from dhcent.solve.sweepers import Partial, merge_partials
from dhcent.storage.location import Location


@dataclass(frozen=True)
class EdgeVector:
    """y, as logs that still have to be lowered by ``log_size``. Without a name it is constant."""

    folder: Location
    name: str
    log_size: float

    def read(self, number: int, length: int) -> Floats:
        if not self.name:
            return np.full(length, -self.log_size)
        file = self.folder / self.name / f"{number:05d}"
        data = memoryview(file.read_bytes())
        if len(data) != 8 * length + 8 or xxhash.xxh3_64_digest(data[8:]) != data[:8]:
            raise StorageError(f"{file} is corrupted. Remove {self.folder} and start afresh.")
        return np.frombuffer(data[8:], "<f8") - self.log_size

    def write(self, number: int, logs: Floats) -> None:
        data = logs.astype("<f8").tobytes()
        (self.folder / self.name / f"{number:05d}").write_bytes(xxhash.xxh3_64_digest(data) + data)


class Paper:
    closing_sweeps = 1

    def __init__(
        self,
        operator: Operator,
        start: Scores,
        tol: float,
        runner: Runner,
        folder: Location,
        block_lengths: Sequence[int],
    ) -> None:
        self._operator, self._x, self._tol = operator, start, tol
        self._runner, self._folder, self._lengths = runner, folder, block_lengths
        self._y = EdgeVector(folder, "", math.log(sum(block_lengths)) / operator.norm)
        self._in_checkpoint = ""
        self._stuck: set[str] = set()  # old vectors that could not be removed
        folder.make_folder()
        runner.require_shared(folder, "where --method paper keeps the hyperedges' scores")

    def sweep(self) -> tuple[Scores, EdgeVector, float]:
        operator, x, y, norm = self._operator, self._x, self._y, self._operator.norm
        self._remove_old_vectors()
        v = EdgeVector(self._folder, uuid.uuid4().hex, 0.0)
        (v.folder / v.name).make_folder()
        work = partial(_step_blocks, operator.make_sweeper, norm, y, v)
        sums = operator.lanes.sweep(work, partial(merge_partials, norm), operator.node_terms(x)[0])
        new_x = operator.normalised((x.logs + operator.log_g(sums)) / 2)
        new_y = EdgeVector(v.folder, v.name, max(sums.log_edge_norm, -1e300))

        shares = split_evenly(self._lengths, self._runner.lanes)
        changes = self._runner.run(
            [
                task(_change, y, new_y, norm, {i: self._lengths[i] for i in share})
                for share in shares
            ]
        )
        change = norm_of(np.abs(new_x.values - x.values), norm) + norm_of(np.array(changes), norm)
        return new_x, new_y, change

    def advance(self, swept: tuple[Scores, EdgeVector, float]) -> tuple[float, bool]:
        self._x, self._y, change = swept
        return change, change < self._tol

    def answer(self) -> Evaluation:
        return self._operator.evaluate(self._x)

    def state(self) -> State:
        x, y = self._x, self._y
        return {"values": x.values, "logs": x.logs, "y_name": y.name, "y_log_size": y.log_size}

    def restore(self, state: State) -> None:
        self._x = Scores(state["values"], state["logs"])
        self._y = EdgeVector(self._folder, str(state["y_name"]), float(state["y_log_size"]))
        self.saved()

    def saved(self) -> None:
        self._in_checkpoint = self._y.name

    def _remove_old_vectors(self) -> None:
        for name in set(self._folder.entries()) - {self._y.name, self._in_checkpoint} - self._stuck:
            try:
                (self._folder / name).remove()
            except StorageError as error:
                if not self._stuck:
                    warn(f"Temporary files are left behind. {error}", CleanupWarning)
                self._stuck.add(name)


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


def _change(old: EdgeVector, new: EdgeVector, norm: float, lengths: dict[int, int]) -> float:
    changes = []
    for block in lengths.items():
        stop_if_cancelled()
        changes.append(norm_of(np.abs(np.exp(new.read(*block)) - np.exp(old.read(*block))), norm))
    return norm_of(np.array(changes), norm)
