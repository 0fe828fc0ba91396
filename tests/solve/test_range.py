"""No underflow or overflow where the answer is representable."""

import numpy as np
import pytest

from dhcent import Hypergraph
from dhcent.kernels import sweep
from tests.reference import edge_scores, high_precision, node_scores, random_edges, solve

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("decades", [12, 150])
@pytest.mark.parametrize(
    "exponents", [(1, 0.5, 1, 1), (1, 0.5, 250, 1 / 250), (400, 1 / 800, 1, 1), (1, 1e-3, 1, 500)]
)
def test_steep_powers_and_wide_weights(exponents, decades, method):
    rng = np.random.default_rng(0)
    edges = random_edges(rng, 12, 10, sizes=(2, 9))
    w, nu = (10 ** rng.uniform(-decades, decades, count) for count in (len(edges), 12))
    graph = Hypergraph.from_edges(edges, edge_weights=w, node_weights=dict(enumerate(nu)))
    result = solve(graph, powers=exponents, method=method, tol=1e-11)
    exact = high_precision(edges, exponents, w=w, nu=nu, steps=80)
    x = node_scores(result)
    np.testing.assert_allclose(x, exact, rtol=1e-8, atol=1e-10)
    assert (x > 0).all()
    assert np.abs(x / exact - 1).max() <= result.error_bound
    assert edge_scores(result).sum() == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_product_of_hundreds_of_scores(method):
    rng = np.random.default_rng(1)
    edges = [sorted(rng.choice(400, 380, replace=False).tolist()) for _ in range(6)] + [[0, 1]]
    weights = [1, 2, 3, 4, 5, 6, 0]
    result = solve(
        Hypergraph.from_edges(edges, edge_weights=weights), "log-exp", p=759, method=method
    )
    exact = high_precision(edges, (1, 1 / 760, 1, 1), w=weights, product=True, steps=40)
    np.testing.assert_allclose(node_scores(result), exact, rtol=1e-6)


def test_a_node_known_only_through_an_underflowing_product():
    wide = list(range(1, 301))
    edges = [[0, 1], wide]
    result = solve(edges, "log-exp", p=999, tol=1e-12)
    exact = high_precision(edges, (1, 1 / 1000, 1, 1), product=True, steps=40)
    np.testing.assert_allclose(node_scores(result), exact, rtol=1e-9)


@pytest.mark.parametrize("model", ["linear", "max", "log-exp"])
def test_ordinary_data_stays_on_the_fast_kernel(monkeypatch, model):
    monkeypatch.setattr(sweep, "scatter_logs", lambda *_: pytest.fail("took the slow path"))
    edges = random_edges(np.random.default_rng(2), 300, 900, sizes=(1, 30))
    assert solve(edges, model).converged
