"""Plots of results. Each draws on ``ax``, or on a new figure, and returns the axes.

They need matplotlib, which the ``plot`` extra installs.
"""

from dhcent.plot.curves import convergence, similarity
from dhcent.plot.nodes import sunflower, top_nodes
from dhcent.plot.scatter import edge_scores, edge_weights, node_scores

__all__ = [
    "convergence",
    "edge_scores",
    "edge_weights",
    "node_scores",
    "similarity",
    "sunflower",
    "top_nodes",
]
