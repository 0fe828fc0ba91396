"""The public entry to the solver."""

from __future__ import annotations

import os
from collections.abc import Sequence

from dhcent.api.docstrings import with_shared_parameters
from dhcent.api.hypergraph import Hypergraph, graph_record
from dhcent.api.result import Result, result_record
from dhcent.errors import InputError, NotConvergedError, warn
from dhcent.execution.resources import Resources
from dhcent.graph.node_values import with_node_values
from dhcent.models import Model, Number
from dhcent.readers.values.matching import ValuesById
from dhcent.scores.live import LiveScores
from dhcent.scores.record import ResultRecord
from dhcent.scores.saved import open_result
from dhcent.solve.job import solve
from dhcent.solve.settings import Settings
from dhcent.solve.start import Start
from dhcent.storage.location import PathLike
from dhcent.storage.scratch import require_writable


@with_shared_parameters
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
    certify: bool = True,
    start: Result | PathLike | None = None,
    checkpoint: PathLike | None = None,
    resident: bool | None = None,
    memory: int | str | None = None,
    workers: int | None = None,
    scratch: PathLike | None = None,
    progress: bool | None = None,
) -> Result:
    """Score the nodes and hyperedges, on the active ``distributed.Client`` or on threads.

    A node is central if its hyperedges are, and a hyperedge if its nodes are. With B the incidence
    matrix, and W and N the diagonal matrices of the hyperedges' and the nodes' weights, the node
    scores x and the hyperedge scores y solve [1]_::

        lambda x = g(B W f(y))
        mu y = psi(B' N phi(x))

    The model supplies f, g, phi and psi. If the hypergraph was made with ``memory`` or an option
    after it, that value takes the place of the default below.

    Parameters
    ----------
    hypergraph : Hypergraph
        What to rank.
    model : {"linear", "log-exp", "max", "damped", "geometric"} or Model, default "linear"
        Whether a hyperedge scores as the sum of its nodes' scores, their product, or about the
        largest of them. The last two take the sum and the geometric mean, and give every node a
        score. See `Model`.
    p : float or str, default 1
        For log-exp, in which ``g(t) = t ** (1 / (p + 1))``.
    alpha : float or str, default 10
        For max, in which ``phi(t) = t ** alpha`` and ``psi(t) = t ** (1 / alpha)``.
    powers : sequence or str, optional
        In place of ``model``: the exponents of f, g, phi and psi, as in ``"1,1/5,15,1/15"``.
    norm : {1, 2, "inf"}, default 1
        The norm in which x and y have size 1.
    components : {"all", "largest"}, default "all"
        "largest" ranks only the largest connected component, and gives other nodes 0.
    node_weights : path, mapping or Series, optional
        Each node's weight, by its id, in place of the hypergraph's.
    method : {"auto", "alternating", "paper"}, default "auto"
        "alternating" repeats the map T that takes x through both equations, and "auto"
        accelerates that. "paper" is Algorithm 1 of [1]_, which takes more passes.
    tol : float, default 1e-8
        The iteration stops when ``|T(x) - x| < tol |x|``. Algorithm 1 stops when the changes in
        x and y add up to less than ``tol``.
    max_passes : int, default 5000
        The most sweeps to make over the incidences.
    certify : bool, default True
        Make the few more passes that prove ``error_bound`` and ``certain_ranks``, and warn if that
        fails. Where a model has no proof, they look for a near tie.
    start : Result, path or URL, optional
        An earlier result, or its folder, to begin from. Nodes are matched by id.
    checkpoint : path or URL, optional
        A folder in which progress is saved. The same call resumes from it.
    resident : bool, optional
        False reads every block from its file on every pass, and True holds them all, whatever
        the budget. By default, as many are held as ``memory`` allows.

    Returns
    -------
    Result

    Raises
    ------
    NotConvergedError
        After ``max_passes``. Its ``result`` holds the scores so far.
    ModelError
        If the model is ill-defined, or one of its functions returns an impossible value.
    ResourceError
        If the memory or the cluster cannot do the job.

    References
    ----------
    .. [1] F. Tudisco and D. J. Higham, "Node and edge nonlinear eigenvector centrality for
       hypergraphs", Communications Physics 4, 201 (2021). arXiv:2101.06215.

    Examples
    --------
    >>> import dhcent
    >>> baskets = [["milk", "bread"], ["milk", "tea"], ["milk", "jam"]]
    >>> result = dhcent.centrality(dhcent.Hypergraph.from_edges(baskets))
    >>> result.top_nodes(2).round(4)
        node   score  rank
    0   milk  0.5000     1
    1  bread  0.1667     2
    >>> result.guarantee
    'connected'
    """
    graph = graph_record(hypergraph)
    chosen = Model.named(model, p=p, alpha=alpha, powers=powers)
    settings = Settings.checked(norm, components, method, tol, max_passes, certify)
    graph = with_node_values(graph, node_weights, None)
    resources = graph.resources.but(
        memory=memory, workers=workers, scratch=scratch, progress=progress
    )
    earlier = None if start is None else _start_from(start, resources)
    if scratch is not None:
        require_writable(resources.locate(scratch))
    folder = None if checkpoint is None else resources.locate(checkpoint)
    solution = solve(
        graph,
        chosen,
        settings,
        resources,
        resident=resident,
        start=earlier,
        checkpoint_folder=folder,
    )
    scores = LiveScores(graph, solution, chosen.f, resources.workers)
    result = Result(ResultRecord(solution.facts, scores, resources))
    found = solution.facts["warnings"][len(graph.facts["warnings"]) :]
    for sentence in found if result.converged else found[:-1]:
        warn(sentence)
    if not result.converged:
        raise NotConvergedError(found[-1], result)
    return result


def _start_from(start: Result | PathLike, resources: Resources) -> Start:
    if isinstance(start, str | os.PathLike):
        earlier = open_result(resources.locate(start), resources)
    elif isinstance(start, Result):
        earlier = result_record(start)
    else:
        raise InputError("start takes an earlier Result, or the folder in which one was saved.")
    return Start(earlier.scores.node_table(), earlier.origin)
