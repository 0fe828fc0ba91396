"""Every input form as the same batches of (edge, node, weight). See ``contract``."""

from dhcent.readers.columns import choose_columns
from dhcent.readers.in_memory import frame_batches, plan_edges, plan_frame
from dhcent.readers.planning import plan_input
from dhcent.readers.values import plan_edge_weights, read_node_values

__all__ = [
    "choose_columns",
    "frame_batches",
    "plan_edge_weights",
    "plan_edges",
    "plan_frame",
    "plan_input",
    "read_node_values",
]
