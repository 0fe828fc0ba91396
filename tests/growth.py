"""Random logs with times and shops, and what pandas and NumPy say their hypergraphs are."""

import warnings

import numpy as np
import pandas as pd
import pytest

import dhcent

COLUMNS = {"time_column": "at", "keep_columns": "shop"}


def timed_log(random, baskets=160, items=30):
    """In no order. Many baskets are equal, a few items stand apart, and rows straddle midnight."""
    owners = np.repeat(np.arange(baskets), random.geometric(0.4, baskets))
    chosen = (items ** random.random(len(owners))).astype(int)
    starts = pd.Timestamp("2023-11-20") + pd.to_timedelta(random.integers(0, 2400, baskets), "h")
    log = pd.DataFrame(
        {
            "basket": 3 * owners + 5,
            "item": np.where(owners % 9 == 0, 100 + owners % 4 + chosen % 2, chosen),
            "amount": random.integers(0, 400, len(owners)) / 100,
            "at": starts[owners] + pd.to_timedelta(random.integers(0, 40, len(owners)), "h"),
            "shop": random.integers(1, 4, baskets)[owners],
        }
    )
    return log.sample(frac=1, random_state=random).reset_index(drop=True)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=dhcent.DhcentWarning):
        return function(*arguments, **options)


def baskets_of(log, weight=None, min_size=1, max_size=99, per_basket=False):
    """Each basket's set and weight, by its id as text."""
    grouped = log.astype({"basket": str, "item": str}).groupby("basket")
    table = pd.DataFrame({"set": grouped["item"].agg(frozenset), "weight": 1.0})
    if weight:
        table["weight"] = grouped[weight].max() if per_basket else grouped[weight].sum()
    return table[table["set"].map(len).between(min_size, max_size)]


def assert_is(graph, baskets, isolated=(), keep_duplicates=False):
    """The damped model's scores, of nodes and of baskets, against a dense iteration."""
    ids = sorted(frozenset(isolated).union(*baskets["set"]))
    codes, sets = pd.factorize(baskets["set"])
    if keep_duplicates:
        codes, sets = np.arange(len(baskets)), baskets["set"]
    b = np.array([[node in members for members in sets] for node in ids], float)
    weights, x = np.bincount(codes, baskets["weight"]), np.ones(len(ids))
    for _ in range(60):
        x = np.sqrt(b @ (weights * (y := b.T @ x)))
        x /= x.sum()

    result = quietly(dhcent.centrality, graph, "damped", tol=1e-12, certify=False)
    nodes = result.nodes.astype({"node": str}).set_index("node")
    assert sorted(nodes.index) == ids
    np.testing.assert_allclose(nodes["score"][ids], x, atol=1e-10)
    assert nodes["baskets"][ids].tolist() == b[:, codes].sum(axis=1).tolist()
    scored = result.baskets.compute(scheduler="sync")
    least = scored.groupby("edge")["basket"].min()
    assert least.index.tolist() == least.tolist() and len(least) == len(sets)
    scored = scored.astype({"basket": str}).set_index("basket")
    assert sorted(scored.index) == sorted(baskets.index)
    np.testing.assert_allclose(scored["score"][baskets.index], (y / y.sum())[codes], atol=1e-10)

    info, linked = graph.info(), np.linalg.matrix_power(np.sign(b @ b.T), 64) > 0
    assert (info["hyperedges"], info["incidences"]) == (len(sets), b.sum())
    assert (info["baskets"], info["largest_hyperedge"]) == (len(baskets), b.sum(axis=0).max())
    assert info["components"] == len({row.tobytes() for row in linked if row.any()})
    assert info["edge_weights"]["total"] == pytest.approx(weights.sum())
    assert info["edge_weights"]["zeros"] == (weights == 0).sum()
    return result
