"""What one solve is asked: the map on a hypergraph, and what its form says of the solutions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dhcent.errors import InputError
from dhcent.execution.spans import Spans
from dhcent.graph.components import Forest, grow_forest, label_components, merge_forests
from dhcent.graph.record import GraphRecord
from dhcent.kernels.types import Ints
from dhcent.models import Exponents, Model
from dhcent.solve.methods.contest import Contest
from dhcent.solve.operator.lanes import Lanes, NumberedBlocks
from dhcent.solve.operator.mapping import Operator
from dhcent.solve.settings import Settings


class WeightlessError(InputError):
    """No score can pass from one node to another."""


@dataclass(frozen=True)
class Problem:
    graph: GraphRecord
    settings: Settings
    operator: Operator
    labels: Ints  # the components through which scores pass; -1 for a node in none
    components: int
    contest: Contest | None

    @property
    def exponents(self) -> Exponents | None:
        return self.operator.exponents

    @property
    def may_have_many_answers(self) -> bool:
        weights = self.graph.nodes.weights
        heaviest = 1 if weights is None else weights.max()
        size = max(self.graph.per_block("largest_size"))
        return self.exponents is None or _amplifies(self.exponents, size * heaviest)

    @property
    def is_a_race(self) -> bool:
        """Whether every hyperedge amplifies a lead, so that the first steps pick the solution."""
        if self.exponents is None:
            return False
        weights = self.graph.nodes.weights
        typical = np.median(weights) if weights is not None and self.exponents.product else 1
        return _amplifies(self.exponents, min(self.graph.per_block("smallest_size")) * typical)


def pose(
    graph: GraphRecord, model: Model, settings: Settings, lanes: Lanes, spans: Spans
) -> Problem:
    labels, excluded = _find_components(graph, settings, lanes)
    components = int(labels.max()) + 1
    operator = Operator(model, settings.norm, graph.nodes.weights, excluded, lanes, spans)
    competes = operator.exponents and operator.exponents.is_critical and components > 1
    contest = Contest(operator, labels, settings.tol) if competes else None
    return Problem(graph, settings, operator, labels, components, contest)


def _amplifies(exponents: Exponents, node_weight: float) -> bool:
    """Of a hyperedge whose nodes weigh this much in all."""
    if exponents.rho is not None:
        return exponents.rho > 1
    return bool(node_weight * exponents.g > 1 + 1e-12)


def _find_components(
    graph: GraphRecord, settings: Settings, lanes: Lanes
) -> tuple[Ints, NDArray[np.intp]]:
    """The components through which scores pass, and the nodes to hold at zero."""
    nodes = graph.nodes
    labels = structure = nodes.components
    carriers = np.ones(len(labels), bool) if nodes.weights is None else nodes.weights > 0
    if any(graph.per_block("zero_weights")) or not carriers.all():
        labels = label_components(lanes.sweep(_linked_by_weight, merge_forests, carriers))
        if labels.max() < 0:
            raise WeightlessError(
                "No hyperedge has both a positive weight and a node with a positive weight, "
                "so every score would be zero. Check the weights."
            )
    if settings.components == "all":
        return labels, np.flatnonzero(structure < 0)
    largest = labels == 0
    followers = ~carriers & (structure == structure[largest.argmax()])
    return largest.astype(np.int32) - 1, np.flatnonzero(~largest & ~followers)


def _linked_by_weight(carriers: NDArray[np.bool_], blocks: NumberedBlocks) -> Forest:
    return grow_forest((block for _, block in blocks), len(carriers), carriers)
