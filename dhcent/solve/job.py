"""Giving one solve its runner, threads and folders."""

from __future__ import annotations

import time
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from dhcent.execution import open_runner
from dhcent.execution.phases import Phases
from dhcent.execution.resources import Resources
from dhcent.execution.spans import Spans
from dhcent.graph.fingerprint import fingerprint_from_blocks
from dhcent.graph.record import GraphRecord
from dhcent.kernels.types import Floats
from dhcent.models import Model
from dhcent.solve.checkpoint import Checkpoint
from dhcent.solve.findings import findings
from dhcent.solve.operator.edge_vectors import EdgeVectors
from dhcent.solve.operator.lanes import Lanes
from dhcent.solve.operator.sweepers import Sweeper
from dhcent.solve.problem import pose
from dhcent.solve.proof.verdict import prove
from dhcent.solve.settings import Settings, job_identity
from dhcent.solve.start import Start
from dhcent.solve.strategy import Strategy
from dhcent.storage.location import Location


@dataclass(frozen=True)
class Solution:
    facts: dict[str, Any]  # as in run.json
    scores: Floats  # in node order
    sweeper: Sweeper  # a hyperedge's score is exp(sweeper.edge_logs(block) - log_size)
    log_size: float


def solve(
    graph: GraphRecord,
    model: Model,
    settings: Settings,
    resources: Resources,
    *,
    resident: bool | None,
    start: Start | None,
    checkpoint_folder: Location | None,
) -> Solution:
    with ExitStack() as cleanup, open_runner(resources) as runner:

        def new_edge_vectors(saves: Checkpoint | None) -> EdgeVectors:
            if saves:
                folder = saves.folder / "dhcent-edge-scores"
            else:
                remote = graph.store.parent if graph.store and not graph.store.is_local else None
                scratch = resources.new_scratch(remote and runner.scratch_beside(remote))
                folder = cleanup.enter_context(scratch) / "y"
            return EdgeVectors(folder, graph.per_block("hyperedges"), settings.norm, runner)

        checkpoint = None
        if checkpoint_folder is not None:
            identity = job_identity(graph, model, settings, runner)
            from_blocks = partial(fingerprint_from_blocks, graph, runner)
            checkpoint = Checkpoint(checkpoint_folder, identity, from_blocks)
        began, phases = time.perf_counter(), Phases(runner.traffic)
        lanes = Lanes(graph, runner, resident)
        phases.end("load")
        spans = cleanup.enter_context(closing(Spans(len(graph.nodes), resources.workers)))
        problem = pose(graph, model, settings, lanes, spans)
        outcome = Strategy(problem, runner.progress, new_edge_vectors).run(start, checkpoint)
        passes = lanes.sweeps
        phases.end("solve")
        verdict = prove(problem, outcome, runner.progress, has_start=start is not None)
        outcome, proof_passes = verdict.outcome, lanes.sweeps - passes
        facts = findings(problem, verdict, start, checkpoint)
        phases.end("proof")
        facts["execution"] = {
            "lanes": runner.lanes,
            "blocks": len(graph.sources),
            "resident_blocks": lanes.resident_blocks,
            "resumed_at_pass": outcome.resumed_at,
            "proof_passes": proof_passes,
            "seconds": round(time.perf_counter() - began, 3),
            "phases": graph.facts.get("phases", {}) | phases.found,
        }
        terms, shift = problem.operator.node_terms(outcome.last.point)
        sweeper = problem.operator.make_sweeper(terms)
    return Solution(facts, outcome.last.point.values, sweeper, facts["log_mu"] - shift)
