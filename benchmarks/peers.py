"""The other ways to compute the scores. None of them uses dhcent."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.trial import timed

TOL = 1e-8
FUNCTIONS: dict[str, dict[str, Callable[[Any], Any]]] = {
    "linear": {},
    "max": {"phi": lambda x: x**10, "psi": lambda t: t**0.1},
    "damped": {"g": np.sqrt},
    "log-exp": {"g": np.sqrt, "phi": np.log, "psi": np.exp},
}


def _duckdb(scratch: str, memory: str) -> Any:
    import duckdb

    settings = {
        "memory_limit": memory,
        "preserve_insertion_order": False,
        "temp_directory": scratch,
    }
    return duckdb.connect(config=settings)


def _files(log: str) -> str:
    return f"{log}/*.parquet" if Path(log).is_dir() else log


def _merged_sets(log: str, edge: str, node: str) -> str:
    # Faster than DISTINCT or ORDER BY in the aggregate, and than removing repeated rows first.
    items = f"list_sort(list_distinct(list({node})))"
    sets = f"SELECT {items} AS items FROM '{_files(log)}' GROUP BY {edge}"
    return f"SELECT items, count(*) AS weight FROM ({sets}) GROUP BY items"


def duckdb_grouping(log: str, edge: str, node: str, scratch: str, memory: str) -> dict[str, Any]:
    """Groups and counts only: it numbers no nodes, finds no components and writes nothing."""
    query = f"SELECT count(*), sum(len(items)) FROM ({_merged_sets(log, edge, node)})"
    hyperedges, incidences = _duckdb(scratch, memory).execute(query).fetchone()
    return {"hyperedges": hyperedges, "incidences": incidences}


def polars_grouping(log: str, edge: str, node: str) -> dict[str, Any]:
    """The same work on a CSV. Its streaming engine is much the faster here."""
    import polars as pl

    rows = pl.scan_csv(log, infer_schema=False)
    sets = rows.group_by(edge).agg(pl.col(node)).select(pl.col(node).list.unique().list.sort())
    merged = sets.group_by(node).len()
    counts = merged.select(hyperedges=pl.len(), incidences=pl.col(node).list.len().sum())
    return counts.collect(engine="streaming").row(0, named=True)


def build_matrix(log: str, edge: str, node: str, matrix: str) -> dict[str, Any]:
    """Save B' as CSR arrays, with nodes in the order of their ids. Never timed."""
    query = _merged_sets(log, edge, node)
    table = _duckdb(f"{matrix}.tmp", "12GB").sql(query).to_arrow_table()
    lists = table["items"].combine_chunks()
    ids, members = np.unique(lists.values.to_numpy(), return_inverse=True)
    weights = table["weight"].to_numpy().astype(float)
    offsets, members = lists.offsets.to_numpy(), members.astype(np.int32)
    np.savez(matrix, ids=ids, offsets=offsets, members=members, weights=weights)
    return {}


def load_matrix(matrix: str) -> tuple[Any, Any, Any, Any]:
    """B, B', the weights and the ids. B is a CSR copy or a view of B', whichever is faster."""
    import scipy.sparse

    saved = np.load(matrix)
    ids, weights, members = saved["ids"], saved["weights"], saved["members"]
    arrays = (np.ones(len(members)), members, saved["offsets"])
    by_edge = scipy.sparse.csr_array(arrays, shape=(len(weights), len(ids)))
    forms = (by_edge.T, by_edge.T.tocsr())
    by_node = min(forms, key=lambda form: timed(lambda: form @ weights, 3)[0]["seconds"])
    return by_node, by_edge, weights, ids


def scipy_algorithm_1(matrix: str, model: str, scores: str) -> dict[str, Any]:
    b, bt, w, ids = load_matrix(matrix)
    g, phi, psi = (FUNCTIONS[model].get(name, lambda v: v) for name in ("g", "phi", "psi"))

    def solve() -> tuple[Any, int]:
        x, y = np.full(len(ids), 1 / len(ids)), np.full(len(w), 1 / len(w))
        passes, change = 0, np.inf
        while change >= TOL:
            u, v = np.sqrt(x * g(b @ (w * y))), np.sqrt(y * psi(bt @ phi(x)))
            u /= u.sum()
            v /= v.sum()
            change = np.abs(u - x).sum() + np.abs(v - y).sum()
            x, y, passes = u, v, passes + 1
        return x, passes

    with np.errstate(divide="ignore"):
        figures, (x, passes) = timed(solve)
    np.savez(scores, ids=ids, scores=x)
    return figures | {"passes": passes}


def loaded_eigsh(matrix: str) -> tuple[list[Callable[[], tuple[Any, int]]], Any]:
    """Its solve with the default Lanczos basis of 20 vectors and with a short one, and the ids."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    b, bt, w, ids = load_matrix(matrix)

    def solve(basis: int) -> tuple[Any, int]:
        calls = []

        def product(x: Any) -> Any:
            calls.append(None)
            return b @ (w * (bt @ x))

        operator = LinearOperator((len(ids), len(ids)), product, dtype=float)
        vector = eigsh(operator, k=1, which="LA", tol=TOL, v0=np.ones(len(ids)), ncv=basis)[1]
        return np.abs(vector[:, 0]) / np.abs(vector).sum(), len(calls)

    return [partial(solve, basis) for basis in (20, 8)], ids


def scipy_eigsh(matrix: str, scores: str) -> dict[str, Any]:
    """With whichever basis is faster."""
    solves, ids = loaded_eigsh(matrix)
    figures, (x, passes) = min(map(timed, solves), key=lambda found: found[0]["seconds"])
    np.savez(scores, ids=ids, scores=x)
    return figures | {"passes": passes}


def scipy_pass(matrix: str) -> dict[str, Any]:
    b, bt, w, ids = load_matrix(matrix)
    x = np.ones(len(ids))
    figures, sums = timed(lambda: b @ (w * (bt @ x)), 9)
    return figures | {"total": float(sums.sum())}


def graphblas_pass(matrix: str) -> dict[str, Any]:
    """On all cores, with pattern-only matrices, in the faster of two layouts."""
    import graphblas as gb

    _, bt, weights, ids = load_matrix(matrix)
    by_edge = gb.Matrix.from_csr(bt.indptr, bt.indices, 1.0, ncols=len(ids))
    w, x = gb.Vector.from_dense(weights), gb.Vector.from_dense(np.arange(len(ids)) * 0.0 + 1)
    x[0] = 1 + 1e-15  # a constant vector would be stored as one number

    def one_pass(by_node: Any) -> Any:
        y = by_edge.mxv(x, gb.semiring.plus_second).new()
        y(gb.binary.times) << w
        return by_node.mxv(y, gb.semiring.plus_second).new().wait()

    tried = [timed(lambda b=b: one_pass(b), 9) for b in (by_edge.T, by_edge.T.new())]
    figures, sums = min(tried, key=lambda found: found[0]["seconds"])
    return figures | {"total": float(sums.reduce().new().value)}


def xgi_script(baskets: str, scores: str) -> dict[str, Any]:
    """A whole script for a basket file. XGI has no weights, so repeated baskets stay apart."""
    import xgi

    with open(baskets) as file:
        graph = xgi.Hypergraph([line.strip().split(",") for line in file])
    xgi.largest_connected_hypergraph(graph, in_place=True)
    began = time.perf_counter()
    linear = dict.fromkeys(("f", "g", "phi", "psi"), lambda values: values)
    found, _ = xgi.node_edge_centrality(graph, **linear, max_iter=10_000, tol=TOL)
    solving = time.perf_counter() - began
    np.savez(scores, ids=np.array(list(found), np.int64), scores=list(found.values()))
    return {"solve_seconds": solving}


def xgi_reading(path: str) -> dict[str, Any]:
    import xgi

    return {"nodes": (graph := xgi.read_hif(path)).num_nodes, "baskets": graph.num_edges}
