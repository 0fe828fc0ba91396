"""No underflow or overflow where the answer is representable."""

import numpy as np
import pytest

from dhcent import Hypergraph
from dhcent.kernels import sweep
from dhcent.solve.operator import mapping
from tests.reference import edge_scores, high_precision, node_scores, random_edges, solve
from tests.solve.hard_cases import chain

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.sweep(7)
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


@pytest.mark.parametrize(
    ("exponents", "head", "needs_logs"),
    [
        ((1, 1, 1, 1), 1e3, False),
        ((1, 0.5, 1, 1), 1e20, False),
        ((1, 1, 2, 0.5), 1e3, False),
        ((1, 1, 1, 1), 1e20, True),
        ((1, 0.5, 1, 2), 1e20, True),
        ((1, 1, 1, 0.95), 1e20, True),
    ],
)
def test_scores_are_the_same_with_and_without_logs(monkeypatch, exponents, head, needs_logs):
    edges, weights = [(0,), *chain(30)], [head, head, *[1] * 29]
    graph = Hypergraph.from_edges(edges, edge_weights=weights)
    evaluate, were_plain = mapping.Operator.evaluate, []

    def watched(operator, x):
        were_plain.append((swept := evaluate(operator, x)).image.is_plain)
        return swept

    monkeypatch.setattr(mapping.Operator, "evaluate", watched)
    ours = solve(graph, powers=exponents, tol=1e-12)
    assert (were_plain[0], not all(were_plain)) == (True, needs_logs)
    were_plain.clear()
    monkeypatch.setattr(mapping, "_PLAIN_POWERS", {})
    in_logs = solve(graph, powers=exponents, tol=1e-12)
    assert not any(were_plain)
    exact = high_precision(edges, exponents, w=weights, steps=150)
    for result in (ours, in_logs):
        assert result.error_bound < 1e-7
        np.testing.assert_allclose(node_scores(result), exact, result.error_bound, atol=1e-300)
    np.testing.assert_allclose(edge_scores(ours), edge_scores(in_logs), 1e-7, atol=1e-300)
