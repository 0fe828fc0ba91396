"""The memory that a hypergraph's nodes and blocks take, by which jobs are planned and refused."""

from __future__ import annotations

from dhcent.execution.resources import LANE_BYTES, MB, PROCESS_BYTES, refuse_budget
from dhcent.execution.runner import Runner

# Bytes a node in one shard, measured at the peak of a solve and of an ingest, whichever is higher.
DRIVER_NODE_BYTES = 150  # the iterate, its image, the mixing history, weights and components
WORKER_NODE_BYTES = 24  # the vector that each pass sends; in ingest, the node numbers
LANE_NODE_BYTES = 32  # the kernel's table and the partial sums
NODE_ID_COPIES = 3  # while the nodes are sorted into a ranking
_COMPARED_NODE_BYTES, _COMPARED_ID_COPIES = 300, 8  # two or three results, and matching them

# Past this, a cluster is quicker with shards than with a driver that sends out every vector.
_MOST_SENT_NODES = 2**22
SHARD_NODES = 2**15, 2**22  # the least and the most in a shard
_SHARD_LANE_BYTES = 200 * MB  # for the nodes of one block, beyond a lane's least
_SHARD_DRIVER_BYTES = 100 * MB  # for a piece of a table, on its way to a file
_SHARD_NODE_BYTES = 800  # of a lane's memory, of which work on one shard takes a quarter
_SHARD_ROW_COPIES = 16


def block_bytes(incidences: int, hyperedges: int) -> int:
    """An int32 for each member; an int32 offset and a float64 weight for each hyperedge."""
    return 4 * incidences + 12 * hyperedges


def reserve_for_nodes(runner: Runner, nodes: int, id_bytes: int, work: str = "") -> None:
    """In one shard. ``work`` names what needs them so, as in "appending to"."""
    runner.reserve(
        f"{work} a hypergraph of {nodes:,} nodes".lstrip(),
        driver=DRIVER_NODE_BYTES * nodes + NODE_ID_COPIES * id_bytes,
        worker=WORKER_NODE_BYTES * nodes,
        lane=LANE_NODE_BYTES * nodes,
    )


def reserve_for_shards(runner: Runner, nodes: int) -> None:
    purpose = f"a hypergraph of {nodes:,} nodes"
    runner.reserve(purpose, driver=_SHARD_DRIVER_BYTES, lane=_SHARD_LANE_BYTES)


def prefers_shards(runner: Runner, nodes: int) -> bool:
    """Even where one would fit."""
    return not runner.in_process and nodes > _MOST_SENT_NODES


def shards_save_memory(nodes: int, id_bytes: int) -> bool:
    return least_budget(nodes, id_bytes) < whole_budget(nodes, id_bytes)


def shard_lane_bytes(runner: Runner) -> int:
    """All that a lane has, after ``reserve_for_shards``."""
    return runner.lane_bytes + _SHARD_LANE_BYTES


def shard_length(runner: Runner, nodes: int, row_bytes: int) -> int:
    """A power of two, with a shard or more for each lane."""
    fitting = shard_lane_bytes(runner) // (_SHARD_NODE_BYTES + _SHARD_ROW_COPIES * row_bytes)
    least, most = SHARD_NODES
    return min(
        most, 2 ** (max(1, min(fitting, max(least, nodes // runner.lanes))).bit_length() - 1)
    )


def whole_budget(nodes: int, id_bytes: int) -> int:
    """What ``reserve_for_nodes`` asks of a run on one thread."""
    shared = (DRIVER_NODE_BYTES + WORKER_NODE_BYTES) * nodes + NODE_ID_COPIES * id_bytes
    return PROCESS_BYTES + shared + LANE_NODE_BYTES * nodes + LANE_BYTES


def least_budget(nodes: int, id_bytes: int) -> int:
    """In one shard or in many."""
    sharded = PROCESS_BYTES + _SHARD_DRIVER_BYTES + _SHARD_LANE_BYTES + LANE_BYTES
    return min(sharded, whole_budget(nodes, id_bytes))


def require_comparable(nodes: int, id_bytes: int, budget: int) -> None:
    needed = PROCESS_BYTES + _COMPARED_NODE_BYTES * nodes + _COMPARED_ID_COPIES * id_bytes
    if needed > budget:
        raise refuse_budget(budget, needed, f"comparing results of {nodes:,} nodes")
