"""Setting up one solve, running it, and reporting on it."""

from __future__ import annotations

import dataclasses
import math
import time
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dhcent.components import Forest, grow_forest, label_components, merge_forests
from dhcent.errors import InputError
from dhcent.execution.runner import NotSharedError, Runner
from dhcent.execution.spans import Spans
from dhcent.hypergraph import Hypergraph
from dhcent.models import Model
from dhcent.result import Result
from dhcent.result.live import LiveScores
from dhcent.solve import diagnosis
from dhcent.solve.alternating import Accelerated, Alternating
from dhcent.solve.checkpoint import Checkpoint
from dhcent.solve.contest import Contest
from dhcent.solve.lanes import Lanes, NumberedBlocks
from dhcent.solve.loop import Method, Outcome, iterate
from dhcent.solve.operator import Operator
from dhcent.solve.paper import Paper
from dhcent.solve.scores import Floats, Scores
from dhcent.solve.settings import Settings
from dhcent.solve.start import starting_logs
from dhcent.version import __version__

_LEAD_IN_TOL = 1e-3


class Job:
    def __init__(
        self,
        graph: Hypergraph,
        model: Model,
        settings: Settings,
        runner: Runner,
        resident: bool | None,
        cleanup: ExitStack,
    ) -> None:
        self.began = time.perf_counter()
        self.graph, self.model, self.settings = graph, model, settings
        self.runner, self.cleanup = runner, cleanup
        self.lanes = Lanes(graph, runner, resident)
        self.labels, excluded = self._find_components()
        self.components = int(self.labels.max()) + 1
        spans = cleanup.enter_context(closing(Spans(graph.num_nodes, runner.resources.workers)))
        self.operator = Operator(
            model, settings.norm, graph._nodes.weights, excluded, self.lanes, spans
        )
        self.exponents = self.operator.exponents
        self.lacked_scratch = False
        self.contest = None
        if self.exponents and self.exponents.is_critical and self.components > 1:
            self.contest = Contest(self.operator, self.labels, settings.tol)

    def run(self, earlier: Result | None, checkpoint: Checkpoint | None) -> Result:
        settings, operator = self.settings, self.operator
        start = operator.normalised(self._starting_logs(earlier))
        resumes = checkpoint is not None and checkpoint.exists()
        if settings.method == "auto" and earlier is None and not resumes and self._is_a_race():
            led = self._by_algorithm_1(start, max(settings.tol, _LEAD_IN_TOL), spare_passes=2)
            start = led.last.point if led else start
        method = self._method(start, checkpoint)
        del start
        outcome = self._iterate(method, checkpoint, settings.max_passes)
        del method
        if (contest := self.contest) and contest.is_open:
            contest.close(outcome.last)
        elif contest and contest.alive.sum() > 1 and outcome.converged:
            outcome = self._split_tie(contest, outcome)

        last, norm = outcome.last, settings.norm
        log_lambda, log_mu = operator.eigenvalues(last)
        guarantee = diagnosis.guarantee(self.exponents, self.components)
        facts = {
            "nodes": self.graph.num_nodes,
            "hyperedges": self.graph.num_hyperedges,
            "incidences": self.graph.num_incidences,
            "components": self.graph.num_components,
            "model": self.model.name,
            "method": settings.method,
            "converged": outcome.converged,
            "passes": self.lanes.sweeps,
            "residual": last.residual,
            "lambda": _exp(log_lambda),
            "mu": _exp(log_mu),
            "log_lambda": log_lambda,
            "log_mu": log_mu,
            "rho": self.model.rho,
            "guarantee": guarantee,
            **self._certainty(outcome, guarantee),
            "warnings": self.graph.warnings
            + self._warnings(outcome, guarantee, earlier, checkpoint),
            "history": outcome.history,
            "settings": dataclasses.asdict(settings)
            | {"norm": "inf" if norm == math.inf else int(norm), **self.model.parameters}
            | {"start": earlier and earlier._origin},
            "exponents": self.exponents and dataclasses.asdict(self.exponents),
            "source": self.graph._facts["source"],
            "execution": {
                "lanes": self.runner.lanes,
                "blocks": len(self.graph._sources),
                "resident_blocks": self.lanes.resident_blocks,
                "resumed_at_pass": outcome.resumed_at,
                "seconds": round(time.perf_counter() - self.began, 3),
            },
            "dhcent": __version__,
        }
        terms, shift = operator.node_terms(last.point)
        sweeper = operator.make_sweeper(terms)
        resources = self.runner.resources
        scores = LiveScores(
            self.graph, last.point.values, sweeper, log_mu - shift, self.model.f, resources.workers
        )
        return Result(_facts=facts, _scores=scores, _resources=resources)

    def _find_components(self) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
        """The components through which scores pass, and the nodes to hold at zero."""
        nodes = self.graph._nodes
        labels = structure = nodes.components
        carriers = np.ones(len(labels), bool) if nodes.weights is None else nodes.weights > 0
        if any(self.graph._per_block("zero_weights")) or not carriers.all():
            labels = label_components(self.lanes.sweep(_linked_by_weight, merge_forests, carriers))
            if labels.max() < 0:
                raise InputError(
                    "No hyperedge has both a positive weight and a node with a positive weight, "
                    "so every score would be zero. Check the weights."
                )
        if self.settings.components == "all":
            return labels, np.flatnonzero(structure < 0)
        largest = labels == 0
        followers = ~carriers & (structure == structure[largest.argmax()])
        return largest.astype(np.int32) - 1, np.flatnonzero(~largest & ~followers)

    def _starting_logs(self, earlier: Result | None) -> Floats:
        if earlier is None:
            return np.zeros(self.graph.num_nodes)
        table = earlier._scores.node_table()
        return starting_logs(
            self.graph._nodes.ids, table, sticky_zeros=self._may_have_many_answers()
        )

    def _may_have_many_answers(self) -> bool:
        if (exponents := self.exponents) is None:
            return True
        if exponents.rho is not None:
            return exponents.rho > 1
        weights = self.graph._nodes.weights
        heaviest = 1 if weights is None else weights.max()
        return max(self.graph._per_block("largest_size")) * heaviest * exponents.g > 1 + 1e-12

    def _is_a_race(self) -> bool:
        """Whether every hyperedge amplifies a lead, so that the first steps pick the solution."""
        if (exponents := self.exponents) is None:
            return False
        if exponents.rho is not None:
            return exponents.rho > 1
        weights = self.graph._nodes.weights
        typical = 1 if weights is None else np.median(weights)
        return min(self.graph._per_block("smallest_size")) * typical * exponents.g > 1 + 1e-12

    def _method(self, start: Scores, checkpoint: Checkpoint | None) -> Method:
        if self.settings.method == "paper":
            return self._paper(start, self.settings.tol, checkpoint)
        if self.settings.method == "alternating":
            return Alternating(self.operator, start, self.settings.tol)
        return Accelerated(self.operator, start, self.settings.tol, self.contest)

    def _paper(self, start: Scores, tol: float, checkpoint: Checkpoint | None) -> Paper:
        runner, store = self.runner, self.graph._store
        if checkpoint:
            folder = checkpoint.folder / "dhcent-edge-scores"
        else:
            shared = (
                store.parent if store and not store.is_local and not runner.in_process else None
            )
            folder = self.cleanup.enter_context(runner.resources.new_scratch(shared)) / "y"
        lengths = self.graph._per_block("hyperedges")
        return Paper(self.operator, start, tol, runner, folder, lengths)

    def _iterate(self, method: Method, checkpoint: Checkpoint | None, max_passes: int) -> Outcome:
        return iterate(
            method,
            self.operator,
            tol=self.settings.tol,
            max_passes=max_passes,
            progress=self.runner.progress,
            checkpoint=checkpoint,
        )

    def _by_algorithm_1(self, start: Scores, tol: float, spare_passes: int) -> Outcome | None:
        """Algorithm 1's choice among several solutions, if passes and scratch space allow."""
        max_passes = self.settings.max_passes - spare_passes
        if max_passes - self.lanes.sweeps > 3:
            try:
                return self._iterate(self._paper(start, tol, None), None, max_passes)
            except NotSharedError:
                self.lacked_scratch = True
        return None

    def _split_tie(self, contest: Contest, equal_shares: Outcome) -> Outcome:
        """Any split between equally strong components solves the equations."""
        start = np.where((self.labels < 0) | contest.alive[self.labels], 0.0, -np.inf)
        found = self._by_algorithm_1(self.operator.normalised(start), self.settings.tol, 0)
        if found is None or not found.converged:
            return equal_shares
        history = equal_shares.history + found.history
        return dataclasses.replace(equal_shares, last=found.last, history=history)

    def _certainty(self, outcome: Outcome, guarantee: str) -> dict[str, Any]:
        if guarantee != "contractive" or self.exponents is None:
            return {"error_bound": None, "certain_ranks": None}
        terms = self.graph.num_hyperedges + max(self.graph._per_block("largest_size"))
        bound = diagnosis.hilbert_bound(outcome.last, self.exponents, terms)
        return {
            "error_bound": math.expm1(bound) if bound < 700 else None,
            "certain_ranks": diagnosis.certain_ranks(outcome.last.point.logs, bound),
        }

    def _warnings(
        self,
        outcome: Outcome,
        guarantee: str,
        earlier: Result | None,
        checkpoint: Checkpoint | None,
    ) -> list[str]:
        found: list[str | None] = []
        parts = diagnosis.describe_components(self.components, self.graph.num_components)
        if self.contest:
            leading = self.contest.alive
            found.append(diagnosis.fading_components_warning(self.labels, leading, parts))
            if outcome.converged:
                found.append(
                    diagnosis.unfaded_warning(outcome.last.point.values, self.labels, leading)
                )
        elif guarantee == "none":
            is_log_exp = bool(self.exponents and self.exponents.product)
            arguments = (
                self.labels,
                parts if self.components > 1 else None,
                self.settings.tol,
                is_log_exp,
            )
            found.append(diagnosis.collapse_warning(outcome.last, *arguments))
        if earlier is not None and self._may_have_many_answers():
            found.append(
                "This model may have several solutions, and --start may lead to another one than "
                "a fresh start does. Leave it out to compare."
            )
        if checkpoint and checkpoint.lacks_fingerprint and guarantee == "none":
            found.append(
                f"The checkpoint in {checkpoint.folder} is from a release that cannot tell this "
                "hypergraph from others with the same items and counts. If the data may have "
                "changed since it was saved, these scores may be wrong: remove it and run again."
            )
        if self.lacked_scratch:
            found.append(
                "There may be several solutions here, and choosing the one that Algorithm 1 "
                "reaches needs a folder that every worker can see. Give one with --scratch."
            )
        if not outcome.converged:
            ending = (self.lanes.sweeps, outcome.history[-1], self.settings.tol)
            found.append(diagnosis.not_converged_warning(*ending))
        return [sentence for sentence in found if sentence]


def _linked_by_weight(carriers: NDArray[np.bool_], blocks: NumberedBlocks) -> Forest:
    return grow_forest((block for _, block in blocks), len(carriers), carriers)


def _exp(log: float) -> float | None:
    return math.exp(log) if log < 709 else None
