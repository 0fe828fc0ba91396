"""The parameters that several public functions share, each described once."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])

_SHARED = """
edge, node : str, optional
    A log's column of basket ids, and its column of item ids. Detected if left out.
weight : str, optional
    A column that is summed over a basket's rows to give its weight. Without it, a hyperedge
    weighs the number of baskets that it stands for.
edge_weights : path, mapping or Series, optional
    Each basket's weight, by its id. Where ids are positions, a sequence will do.
node_weights : path, mapping or Series, optional
    Each node's weight, by its id. The default is 1.
node_labels : path, mapping or Series, optional
    Each node's label, by its id, to show beside its score.
keep_duplicates : bool, default False
    Keep identical baskets apart, where they would merge into one hyperedge.
min_size, max_size : int, optional
    Drop the baskets that have fewer distinct items, or more.
store : path or URL, optional
    A folder in which to keep the hypergraph, for `dhcent.open_store`. Without it, the blocks are
    temporary and last as long as the hypergraph does.
overwrite : bool, default False
    Replace what dhcent wrote there before. Other files are never replaced.
blocks : int, optional
    How many blocks to cut the hyperedges into. By default that follows from their size.
memory : int or str, optional
    The most memory to use on this machine, in bytes or as in ``"2GB"``. The default is three
    quarters of what the machine, its container or its batch job allows.
workers : int, optional
    How many threads to use if no ``distributed.Client`` is active. The default is one a core.
scratch : path or URL, optional
    A folder for temporary files. On a cluster, every worker must see it.
storage_options : dict, optional
    Passed to fsspec, as in ``{"anon": True}`` or, for one protocol, ``{"s3": {"anon": True}}``.
progress : bool, optional
    Whether long work shows its progress. By default it does in a terminal or a notebook.
ax : matplotlib.axes.Axes, optional
    Where to draw. The default is a new figure.
log : bool, default True
    Use logarithmic axes, which span ten decades at most. Smaller values and zeros lie in a strip
    beside them.
"""
_ENTRY = re.compile(r"^(\w.*?) : .*(?:\n    .*)+", re.MULTILINE)
_HEADING = re.compile(r"\n\n(?=[A-Z][\w ]+\n---)")
_PARAMETERS = "Parameters\n----------\n"


def with_shared_parameters(function: _Documented) -> _Documented:
    """Complete a docstring's Parameters section, in the order of the signature."""
    if function.__doc__:  # python -OO drops it
        summary, *sections = _HEADING.split(inspect.cleandoc(function.__doc__))
        own = sections.pop(0) if sections and sections[0].startswith(_PARAMETERS) else ""
        entries = {
            name: entry[0]
            for entry in _ENTRY.finditer(_SHARED + own)
            for name in entry[1].split(", ")
        }
        names = [
            name for name in inspect.signature(function).parameters if name not in ("self", "cls")
        ]
        listed = "\n".join(dict.fromkeys(entries[name] for name in names))
        function.__doc__ = "\n\n".join([summary, _PARAMETERS + listed, *sections])
    return function
