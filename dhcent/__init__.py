"""Nonlinear eigenvector centrality for the nodes and hyperedges of hypergraphs, on Dask.

Only the names listed here are public. They load on first use, which keeps ``dhcent --help`` quick.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dhcent.errors import (
    DhcentError,
    DhcentWarning,
    InputError,
    ModelError,
    NotConvergedError,
    ResourceError,
    StorageError,
)
from dhcent.version import __version__

if TYPE_CHECKING:
    from dhcent import plot
    from dhcent.analysis.comparison import Comparison, compare
    from dhcent.hypergraph import Hypergraph
    from dhcent.loading import open_store, read
    from dhcent.models import Model
    from dhcent.result import Result, load_result
    from dhcent.solve.centrality import centrality
    from dhcent.synthetic import generate

_HOMES = {
    "Comparison": "analysis.comparison",
    "Hypergraph": "hypergraph",
    "Model": "models",
    "Result": "result",
    "centrality": "solve.centrality",
    "compare": "analysis.comparison",
    "generate": "synthetic",
    "load_result": "result",
    "open_store": "loading",
    "read": "loading",
}

__all__ = [
    "Comparison",
    "DhcentError",
    "DhcentWarning",
    "Hypergraph",
    "InputError",
    "Model",
    "ModelError",
    "NotConvergedError",
    "ResourceError",
    "Result",
    "StorageError",
    "__version__",
    "centrality",
    "compare",
    "generate",
    "load_result",
    "open_store",
    "plot",
    "read",
]


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module("dhcent.plot")
    if name not in _HOMES:
        raise AttributeError(f"module 'dhcent' has no attribute {name!r}")
    return getattr(importlib.import_module(f"dhcent.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
