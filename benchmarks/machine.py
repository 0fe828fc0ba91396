"""What this machine can do at best with the accesses that a pass makes."""

from __future__ import annotations

import os
import platform
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import dhcent
from benchmarks.trial import timed
from dhcent.kernels.compiler import kernel
from dhcent.kernels.instructions import prefetch

LOOKAHEADS = (128, 512)  # incidences between a prefetch and its use


@kernel
def _touch(table: Any, places: Any, ahead: int) -> None:
    """One prefetched read-modify-write for each place, and nothing else."""
    for k in range(np.uint64(max(0, len(places) - ahead))):
        prefetch(table, np.uint64(2) * places[k + np.uint64(ahead)])
        table[np.uint64(2) * places[k] + np.uint64(1)] += 1.0


def limits(store: str) -> dict[str, Any]:
    """Updates a second, at random and in the store's own order, and bytes read in order."""
    graph = dhcent.open_store(store)
    chunks = graph.incidence.blocks.ravel()[:8]
    actual = np.concatenate([chunk.compute().indices for chunk in chunks]).astype(np.uint32)
    uniform = np.random.default_rng(0).integers(0, graph.num_nodes, len(actual), np.uint32)
    tables = [np.zeros(2 * graph.num_nodes) for _ in range(2)]
    streams = [np.ones(10**8) for _ in range(2)]

    def rates(threads: int) -> dict[str, Any]:
        def a_second(amount: int, work: Callable[[int], Any]) -> float:
            figures, _ = timed(lambda: list(pool.map(work, range(threads))), 15)
            return threads * amount / figures["seconds"]

        def updates(places: Any, ahead: int) -> float:
            return a_second(len(places), lambda i: _touch(tables[i], places, ahead))

        return {
            "uniform": max(updates(uniform, ahead) for ahead in LOOKAHEADS),
            "actual": [updates(actual, ahead) for ahead in LOOKAHEADS],
            "bytes_in_order": a_second(streams[0].nbytes, lambda i: streams[i].max()),
        }

    with ThreadPoolExecutor(2) as pool:
        return {"one thread": rates(1), "two threads": rates(2)}


def describe() -> dict[str, Any]:
    from importlib.metadata import version

    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists() and "model name" in (text := info.read_text()):
        cpu = text.split("model name")[1].splitlines()[0].strip("\t: ")
    peers = ("scipy", "duckdb", "polars", "python-graphblas", "xgi")
    packages = ("dask", "numba", "numpy", "pyarrow", *peers)
    return {
        "cpu": cpu,
        "cores": os.cpu_count(),
        "memory": psutil.virtual_memory().total,
        "versions": {"python": platform.python_version()} | {p: version(p) for p in packages},
    }
