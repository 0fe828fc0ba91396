"""Every input form as the same batches of (edge, node, weight). See ``contract``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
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

# Loaded on first use: opening a store imports the contract, and needs no reader.
_HOMES = {
    "choose_columns": "columns",
    "frame_batches": "in_memory",
    "plan_edge_weights": "values",
    "plan_edges": "in_memory",
    "plan_frame": "in_memory",
    "plan_input": "planning",
    "read_node_values": "values",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
