"""Setting up a solve, running it, and reporting on it."""

from __future__ import annotations

import dataclasses
import json
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from dhcent.components import Forest, grow_forest, label_components, merge_forests
from dhcent.errors import InputError, NotConvergedError, warn
from dhcent.execution import open_runner
from dhcent.execution.runner import NotSharedError, Runner
from dhcent.hypergraph import Hypergraph
from dhcent.ids import keys_of
from dhcent.location import PathLike
from dhcent.models import FUNCTION_NAMES, Model, Number, choose_model, probe
from dhcent.result import Result, load_result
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
from dhcent.solve.start import starting_logs
from dhcent.store.scratch import new_scratch
from dhcent.version import __version__
from dhcent.weights import ValuesById


def centrality(
    hypergraph: Hypergraph,
    model: str | Model | None = None,
    *,
    p: Number | None = None,
    alpha: Number | None = None,
    powers: str | Sequence[Number] | None = None,
    norm: float | str = 1,
    components: str = "all",
    node_weights: ValuesById | None = None,
    method: str = "auto",
    tol: float = 1e-8,
    max_passes: int = 5000,
    start: Result | PathLike | None = None,
    checkpoint: PathLike | None = None,
    resident: bool | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Score the nodes and hyperedges, on the active ``distributed.Client`` or on threads.

    Solves ``lambda x = g(B W f(y))``, ``mu y = psi(B' N phi(x))`` for x and y of unit ``norm``.
    ``model`` is "linear" (the default), "log-exp" (with ``p``), "max" (with ``alpha``) or a
    ``Model``; ``powers`` gives four exponents instead. The iteration stops when
    ``|T(x) - x| < tol |x|``, and raises ``NotConvergedError`` after ``max_passes``.

    ``resident=False`` streams every block from its file on every pass, and ``True`` holds them
    all; by default as many are held as ``memory`` allows.
    """
    if not isinstance(hypergraph, Hypergraph):
        raise InputError("centrality() takes a Hypergraph. Make one with dhcent.read(...).")
    chosen = choose_model(model, p, alpha, powers)
    settings = Settings.checked(norm, components, method, tol, max_passes)
    graph = hypergraph if node_weights is None else hypergraph.with_nodes(weights=node_weights)
    resources = graph._resources.but(
        memory=memory, workers=workers, scratch=scratch, progress=progress
    )
    if start is not None and not isinstance(start, Result):
        start = load_result(start, storage_options=resources.storage_options)
    saves = None
    if checkpoint is not None:
        saves = Checkpoint(resources.locate(checkpoint), _identity(graph, chosen, settings))

    with ExitStack() as cleanup, open_runner(resources) as runner:
        result = _Solve(graph, chosen, settings, runner, resident, cleanup).run(start, saves)
    for sentence in result.warnings[len(graph.warnings) : None if result.converged else -1]:
        warn(sentence)
    if not result.converged:
        raise NotConvergedError(result.warnings[-1], result)
    return result


@dataclass(frozen=True)
class Settings:
    norm: float
    components: str
    method: str
    tol: float
    max_passes: int

    @staticmethod
    def checked(
        norm: float | str, components: str, method: str, tol: float, max_passes: int
    ) -> Settings:
        for option, value, allowed in (
            ("norm", str(norm).removesuffix(".0"), ("1", "2", "inf")),
            ("components", components, ("all", "largest")),
            ("method", method, ("auto", "alternating", "paper")),
        ):
            if value not in allowed:
                raise InputError(
                    f"--{option} cannot be {value!r}. Choose from {', '.join(allowed)}."
                )
        if not 0 < tol < 1:
            raise InputError(f"--tol must lie between 0 and 1, as in 1e-8, not {tol}.")
        if not max_passes >= 1:
            raise InputError(f"--max-passes must be 1 or more, not {max_passes}.")
        return Settings(float(norm), components, method, float(tol), int(max_passes))


class _Solve:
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
        self.operator = Operator(model, settings.norm, graph._nodes.weights, excluded, self.lanes)
        self.exponents = self.operator.exponents
        self.contest = None
        if self.exponents and self.exponents.is_critical and self.components > 1:
            self.contest = Contest(self.operator, self.labels, settings.tol)

    def run(self, earlier: Result | None, checkpoint: Checkpoint | None) -> Result:
        settings, operator = self.settings, self.operator
        method = self._method(operator.normalised(self._starting_logs(earlier)), checkpoint)
        outcome = self._iterate(method, checkpoint)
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
            "warnings": self.graph.warnings + self._warnings(outcome, guarantee, earlier),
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
        scores = LiveScores(self.graph, last.point.values, sweeper, log_mu - shift, self.model.f)
        return Result(_facts=facts, _scores=scores, _resources=self.runner.resources)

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
        degree = max(self.graph._per_block("largest_size")) * (
            1 if weights is None else weights.max()
        )
        return degree * exponents.g > 1 + 1e-12

    def _method(self, start: Scores, checkpoint: Checkpoint | None) -> Method:
        if self.settings.method == "paper":
            return self._paper(start, checkpoint)
        if self.settings.method == "alternating":
            return Alternating(self.operator, start, self.settings.tol)
        return Accelerated(self.operator, start, self.settings.tol, self.contest)

    def _paper(self, start: Scores, checkpoint: Checkpoint | None) -> Paper:
        runner, store = self.runner, self.graph._store
        if checkpoint:
            folder = checkpoint.folder / "dhcent-edge-scores"
        else:
            shared = (
                store.parent if store and not store.is_local and not runner.in_process else None
            )
            folder = self.cleanup.enter_context(new_scratch(runner.resources, shared)) / "y"
        lengths = self.graph._per_block("hyperedges")
        return Paper(self.operator, start, self.settings.tol, runner, folder, lengths)

    def _iterate(self, method: Method, checkpoint: Checkpoint | None) -> Outcome:
        return iterate(
            method,
            self.operator,
            tol=self.settings.tol,
            max_passes=self.settings.max_passes,
            progress=self.runner.progress,
            checkpoint=checkpoint,
        )

    def _split_tie(self, contest: Contest, equal_shares: Outcome) -> Outcome:
        """Any split between equally strong components solves the equations. Take Algorithm 1's,
        if it can be had."""
        if self.settings.max_passes - self.lanes.sweeps > 3:
            start = np.where((self.labels < 0) | contest.alive[self.labels], 0.0, -np.inf)
            with suppress(NotSharedError):
                found = self._iterate(self._paper(self.operator.normalised(start), None), None)
                if found.converged:
                    history = equal_shares.history + found.history
                    return dataclasses.replace(equal_shares, last=found.last, history=history)
        return equal_shares

    def _certainty(self, outcome: Outcome, guarantee: str) -> dict[str, Any]:
        if guarantee != "contractive" or self.exponents is None:
            return {"error_bound": None, "certain_ranks": None}
        terms = self.graph.num_hyperedges + max(self.graph._per_block("largest_size"))
        bound = diagnosis.hilbert_bound(outcome.last, self.exponents, terms)
        return {
            "error_bound": math.expm1(bound) if bound < 700 else None,
            "certain_ranks": diagnosis.certain_ranks(outcome.last.point.logs, bound),
        }

    def _warnings(self, outcome: Outcome, guarantee: str, earlier: Result | None) -> list[str]:
        found: list[str | None] = []
        if self.contest:
            found.append(diagnosis.fading_components_warning(self.labels, self.contest.alive))
        elif guarantee == "none":
            is_log_exp = bool(self.exponents and self.exponents.product)
            arguments = (self.labels, self.components, self.settings.tol, is_log_exp)
            found.append(diagnosis.collapse_warning(outcome.last, *arguments))
        if earlier is not None and self._may_have_many_answers():
            found.append(
                "This model may have several solutions, and --start may lead to another one than "
                "a fresh start does. Leave it out to compare."
            )
        if not outcome.converged:
            found.append(
                f"Not converged after {self.lanes.sweeps:,} passes: the last change was "
                f"{outcome.history[-1]:.1e}, for a tolerance of {self.settings.tol:g}. Raise "
                "--max-passes or --tol, or continue from this result with --start."
            )
        return [sentence for sentence in found if sentence]


def _linked_by_weight(carriers: NDArray[np.bool_], blocks: NumberedBlocks) -> Forest:
    return grow_forest((block for _, block in blocks), len(carriers), carriers)


def _exp(log: float) -> float | None:
    return math.exp(log) if log < 709 else None


def _identity(graph: Hypergraph, model: Model, settings: Settings) -> dict[str, str]:
    """What a checkpoint must share with the job that resumes it. Stable across processes."""

    def digest(*parts: Any) -> str:
        return xxhash.xxh3_128_hexdigest(b"|".join(np.asarray(part).tobytes() for part in parts))

    nodes, exponents = graph._nodes, model._exponents
    functions = (probe(getattr(model, name)).astype(np.float32) for name in FUNCTION_NAMES)
    with np.errstate(all="ignore"):
        form = json.dumps(dataclasses.astuple(exponents)) if exponents else digest(*functions)
    identity = {
        "store": graph._facts["content"] + digest(keys_of(nodes.ids)),
        "set of node weights": "none" if nodes.weights is None else digest(nodes.weights),
        "model": form,
        "norm": str(settings.norm),
        "choice of components": settings.components,
        "method": settings.method,
    }
    if settings.method == "paper":  # its y is in the order of the blocks
        identity["store layout"] = graph._layout
    return identity
