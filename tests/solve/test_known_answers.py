import itertools

import numpy as np
import pytest
import xgi

import dhcent
from dhcent import Hypergraph
from tests.reference import (
    algorithm_1,
    edge_scores,
    high_precision,
    incidence,
    node_scores,
    powers,
    random_edges,
    solve,
)

METHODS = ["auto", "alternating", "paper"]


def sunflower(sizes):
    petals = iter(itertools.count(1))
    return [[0, *itertools.islice(petals, size - 1)] for size in sizes]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "beta"),
    [
        ({"model": "linear"}, 1),
        ({"model": "max"}, 1),
        ({"model": "log-exp", "p": 3}, 1 / 4),
        ({"model": "log-exp", "p": 1}, 1 / 2),
        ({"powers": "1,1/5,15,1/15"}, 1 / 5),
    ],
)
def test_core_over_petal_is_r_to_the_beta(options, beta, method):
    x = node_scores(solve(sunflower([4] * 8), method=method, **options))
    np.testing.assert_allclose(x[0] / x[1:], 8**beta, rtol=1e-6)


def test_three_orderings_on_the_uneven_sunflower():
    edges = sunflower(range(3, 11))
    graph, petals = Hypergraph.from_edges(edges), [edge[1] for edge in edges]
    linear, log_exp, softmax = solve(graph), solve(graph, "log-exp", p=9), solve(graph, "max")
    for result in (linear, log_exp, softmax):
        assert result.nodes["node"][0] == 0
    for scores in (node_scores(linear)[petals], edge_scores(linear)):
        assert (np.diff(scores) > 0).all()
    for scores in (node_scores(log_exp)[petals], edge_scores(log_exp)):
        assert (np.diff(scores) < 0).all()
    for scores in (node_scores(softmax)[petals], edge_scores(softmax)):
        np.testing.assert_allclose(scores, scores[0], rtol=1e-6)


def test_only_the_smallest_petal_survives_p_1():
    with pytest.warns(dhcent.DhcentWarning, match="42 nodes collapse to zero"):
        result = dhcent.centrality(Hypergraph.from_edges(sunflower(range(3, 11))), "log-exp")
    np.testing.assert_allclose(node_scores(result), [1 / 3] * 3 + [0] * 42, atol=1e-8)


def perron(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = np.abs(vectors[:, values.real.argmax()].real)
    return values.real.max(), vector / vector.sum()


@pytest.mark.parametrize("method", METHODS)
def test_linear_with_weights_is_a_dense_eigenvector(method):
    rng = np.random.default_rng(1)
    edges = random_edges(rng, 25, 40)
    b, w, nu = incidence(edges), rng.uniform(0.2, 5, len(edges)), rng.uniform(0.2, 5, 25)
    graph = Hypergraph.from_edges(edges, edge_weights=w, node_weights=dict(enumerate(nu)))
    result = solve(graph, method=method, tol=1e-11)
    value, x = perron((b * w) @ b.T * nu)
    np.testing.assert_allclose(node_scores(result), x, atol=1e-9)
    np.testing.assert_allclose(edge_scores(result), perron((b.T * nu) @ b * w)[1], atol=1e-9)
    assert result.lambda_ * result.mu == pytest.approx(value)
    assert result.guarantee == "connected"


def test_a_graph_gives_its_adjacency_and_line_graph_eigenvectors():
    edges = random_edges(np.random.default_rng(2), 12, 15, sizes=(2, 3))
    adjacency = np.zeros((12, 12))
    for i, j in edges:
        adjacency[i, j] = adjacency[j, i] = 1
    line = np.array([[len({*a} & {*b}) == 1 for a in edges] for b in edges], float)
    result = solve(edges, tol=1e-11)
    x = perron(adjacency + np.diag(adjacency.sum(1)))[1]
    np.testing.assert_allclose(node_scores(result), x, atol=1e-9)
    y = perron(line + 2 * np.eye(len(edges)))[1]
    np.testing.assert_allclose(edge_scores(result), y, atol=1e-9)


@pytest.mark.parametrize(("k", "p"), [(3, 1), (3, 2), (4, 3)])
def test_log_exp_solves_the_tensor_equation(k, p):
    rng = np.random.default_rng(3)
    edges = [edge for edge in itertools.combinations(range(7), k) if rng.random() < 0.8]
    weights, tensor = rng.uniform(1, 2, len(edges)), np.zeros((7,) * k)
    for edge, weight in zip(edges, weights, strict=True):
        for index in itertools.permutations(edge):
            tensor[index] = weight
    x = node_scores(solve(Hypergraph.from_edges(edges, edge_weights=weights), "log-exp", p=p))
    for _ in range(k - 1):
        tensor = tensor @ x
    assert x.min() > 0.01
    np.testing.assert_allclose(tensor / x**p, tensor[0] / x[0] ** p, rtol=1e-6)


def test_the_powers_that_give_xgi_s_default():
    edges = random_edges(np.random.default_rng(4), 20, 25)
    edges = [*edges, *edges[:5], *edges[:2]]
    x, y = xgi.node_edge_centrality(xgi.Hypergraph(edges), max_iter=9999, tol=1e-13)
    kept = solve(Hypergraph.from_edges(edges, keep_duplicates=True), powers="2,1/2,2,1/2")
    np.testing.assert_allclose(edge_scores(kept), [y[e] for e in range(len(edges))], atol=1e-7)
    for result in (kept, solve(edges, powers="2,1/2,2,1/2")):
        np.testing.assert_allclose(node_scores(result), [x[i] for i in range(20)], atol=1e-7)


@pytest.mark.parametrize("exponents", [(1, 1, 1, 1), (1, 1, 10, 0.1), (2, 0.25, 3, 0.5)])
def test_agrees_with_xgi(exponents):
    edges = random_edges(np.random.default_rng(4), 20, 25)
    functions = dict(zip(("f", "g", "phi", "psi"), powers(*exponents), strict=True))
    x, y = xgi.node_edge_centrality(xgi.Hypergraph(edges), **functions, max_iter=9999, tol=1e-13)
    result = solve(edges, powers=exponents)
    np.testing.assert_allclose(node_scores(result), [x[i] for i in range(20)], atol=1e-7)
    np.testing.assert_allclose(edge_scores(result), [y[e] for e in range(len(edges))], atol=1e-7)


@pytest.mark.sweep(11)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize(
    ("options", "functions"),
    [
        ({"powers": (2, 0.25, 3, 0.5)}, powers(2, 0.25, 3, 0.5)),
        ({"powers": (-1, 0.5, 1, 0.5)}, powers(-1, 0.5, 1, 0.5)),
        ({"powers": (0, 1, 1, 1)}, powers(0, 1, 1, 1)),
        ({"model": "log-exp", "p": 9}, [*powers(1, 0.1), np.log, np.exp]),
    ],
)
def test_both_equations_hold_in_every_norm(options, functions, norm, method):
    rng = np.random.default_rng(5)
    edges = random_edges(rng, 15, 20)
    b, w, nu = incidence(edges), rng.uniform(0.5, 2, len(edges)), rng.uniform(0.5, 1.5, 15)
    graph = Hypergraph.from_incidence(b, edge_weights=w, node_weights=nu)
    result = solve(graph, norm=norm, method=method, tol=1e-9, **options)
    x, y = node_scores(result), edge_scores(result)
    expected_x, expected_y, _ = algorithm_1(b, *functions, w=w, nu=nu, norm=norm)
    np.testing.assert_allclose(x, expected_x, atol=1e-7)
    np.testing.assert_allclose(y, expected_y, atol=1e-7)
    f, g, phi, psi = functions
    np.testing.assert_allclose(result.mu * y, psi(b.T @ (nu * phi(x))), rtol=1e-12)
    gap = np.linalg.norm(g(b @ (w * f(y))) / result.lambda_ - x, norm)
    assert gap <= result.residual + 1e-13 < 1e-8


@pytest.mark.sweep(4)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-12])
def test_the_error_bound_holds(tol, method):
    edges = random_edges(np.random.default_rng(6), 14, 12, connected=False)
    exact = high_precision(edges, (1, 0.8, 2, 0.5))
    result = solve(edges, powers=(1, 0.8, 2, 0.5), tol=tol, method=method)
    assert (result.guarantee, result.rho) == ("contractive", 0.8)
    assert np.abs(node_scores(result) / exact - 1).max() <= result.error_bound < 1e4 * tol
    certain = result.certain_ranks
    assert result.nodes["node"][:certain].tolist() == np.argsort(-exact)[:certain].tolist()
    assert certain >= 3 or tol > 1e-3


def test_tied_ranks_are_certain_only_with_the_passes_that_show_the_tie():
    assert solve(sunflower([3] * 4), powers="1,1/2,1,1").certain_ranks == 9
    assert solve(sunflower([3] * 4), powers="1,1/2,1,1", certify=False).certain_ranks == 1
