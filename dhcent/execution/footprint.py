"""The memory that a hypergraph's nodes and blocks take, by which jobs are planned and refused."""

from __future__ import annotations

from dhcent.execution.resources import LANE_BYTES, PROCESS_BYTES
from dhcent.execution.runner import Runner

# Bytes a node, measured at the peak of a solve and of an ingest, whichever is higher.
DRIVER_NODE_BYTES = 150  # the iterate, its image, the mixing history, weights and components
WORKER_NODE_BYTES = 24  # the vector that each pass sends; in ingest, the node numbers
LANE_NODE_BYTES = 32  # the kernel's table and the partial sums
NODE_ID_COPIES = 3  # while the nodes are sorted into a ranking


def block_bytes(incidences: int, hyperedges: int) -> int:
    """An int32 for each member; an int32 offset and a float64 weight for each hyperedge."""
    return 4 * incidences + 12 * hyperedges


def reserve_for_nodes(runner: Runner, nodes: int, id_bytes: int, *, at_least: bool = False) -> None:
    runner.reserve(
        f"a hypergraph of {'at least ' * at_least}{nodes:,} nodes",
        driver=DRIVER_NODE_BYTES * nodes + NODE_ID_COPIES * id_bytes,
        worker=WORKER_NODE_BYTES * nodes,
        lane=LANE_NODE_BYTES * nodes,
    )


def least_budget(nodes: int, id_bytes: int, lanes: int = 1) -> int:
    """What ``reserve_for_nodes`` asks of a run on threads."""
    shared = (DRIVER_NODE_BYTES + WORKER_NODE_BYTES) * nodes + NODE_ID_COPIES * id_bytes
    return PROCESS_BYTES + shared + lanes * (LANE_NODE_BYTES * nodes + LANE_BYTES)
