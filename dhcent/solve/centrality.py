"""The public entry to the solver."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack

from dhcent.errors import InputError, NotConvergedError, warn
from dhcent.execution import open_runner
from dhcent.hypergraph import Hypergraph
from dhcent.models import Model, Number, choose_model
from dhcent.result import Result, load_result
from dhcent.solve.checkpoint import Checkpoint
from dhcent.solve.job import Job
from dhcent.solve.settings import Settings, job_identity
from dhcent.storage.location import PathLike
from dhcent.storage.scratch import require_writable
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
    if isinstance(start, str | os.PathLike):
        start = load_result(start, storage_options=resources.storage_options)
    elif not isinstance(start, Result | None):
        raise InputError("start takes an earlier Result, or the folder in which one was saved.")
    if scratch is not None:
        require_writable(resources.locate(scratch))

    with ExitStack() as cleanup, open_runner(resources) as runner:
        saves = None
        if checkpoint is not None:
            identity = job_identity(graph, chosen, settings, runner)
            saves = Checkpoint(resources.locate(checkpoint), identity)
        result = Job(graph, chosen, settings, runner, resident, cleanup).run(start, saves)
    for sentence in result.warnings[len(graph.warnings) : None if result.converged else -1]:
        warn(sentence)
    if not result.converged:
        raise NotConvergedError(result.warnings[-1], result)
    return result
