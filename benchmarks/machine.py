"""What this machine can do at best with the accesses that a pass makes."""

from __future__ import annotations

import os
import platform
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import numpy as np
import psutil

import dhcent
from benchmarks.trial import timed
from dhcent.kernels.compiler import prefetch


@numba.njit(nogil=True)
def _touch(table: Any, places: Any) -> None:
    """One prefetched read-modify-write for each place, and nothing else."""
    for k in range(len(places) - 96):
        prefetch(table, numba.uint64(2) * places[k + 96])
        table[numba.uint64(2) * places[k] + numba.uint64(1)] += 1.0


def limits(store: str) -> dict[str, Any]:
    graph = dhcent.open_store(store)
    chunks = graph.incidence.blocks.ravel()[:8]
    actual = np.concatenate([chunk.compute().indices for chunk in chunks]).astype(np.uint32)
    uniform = np.random.default_rng(0).integers(0, graph.num_nodes, len(actual), np.uint32)
    table, stream = np.zeros(2 * graph.num_nodes), np.ones(10**8)
    rates = {
        name: len(places) / timed(lambda places=places: _touch(table, places), 7)[0]["seconds"]
        for name, places in (("uniform_rate", uniform), ("skewed_rate", actual))
    }
    tables = [table, table.copy()]
    with ThreadPoolExecutor(2) as pool:
        both, _ = timed(lambda: list(pool.map(_touch, tables, [actual, actual])), 7)
    rates["two_thread_skewed_rate"] = 2 * len(actual) / both["seconds"]
    return rates | {"stream_bytes_rate": stream.nbytes / timed(stream.max, 5)[0]["seconds"]}


def describe() -> dict[str, Any]:
    from importlib.metadata import version

    cpu = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists() and "model name" in (text := info.read_text()):
        cpu = text.split("model name")[1].splitlines()[0].strip("\t: ")
    packages = ("dask", "numba", "numpy", "pyarrow", "scipy", "duckdb", "python-graphblas", "xgi")
    return {
        "cpu": cpu,
        "cores": os.cpu_count(),
        "memory": psutil.virtual_memory().total,
        "versions": {"python": platform.python_version()} | {p: version(p) for p in packages},
    }
