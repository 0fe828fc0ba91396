import numpy as np
import pytest

import dhcent
from dhcent import Hypergraph, Model
from tests.reference import algorithm_1, edge_scores, incidence, node_scores, random_edges, solve

EDGES = random_edges(np.random.default_rng(0), 12, 15)


@pytest.fixture(scope="module")
def graph():
    return Hypergraph.from_edges(EDGES, blocks=3)


@pytest.mark.sweep(10)
@pytest.mark.parametrize("method", ["auto", "alternating", "paper"])
@pytest.mark.parametrize("norm", [1, 2])
@pytest.mark.parametrize("f", [lambda y: y, lambda y: np.tanh(20 * y)])
def test_functions_that_are_not_homogeneous(graph, f, norm, method):
    functions = {"f": f, "g": np.log1p, "phi": lambda x: x + x**2, "psi": lambda t: 1 + t}
    result = solve(graph, Model(**functions), norm=norm, method=method)
    b = incidence(EDGES)
    x, y, _ = algorithm_1(b, *functions.values(), norm=norm)
    np.testing.assert_allclose(node_scores(result), x, atol=1e-7)
    np.testing.assert_allclose(edge_scores(result), y, atol=1e-7)
    np.testing.assert_allclose(result.lambda_ * x, np.log1p(b @ f(y)), rtol=1e-6)
    assert (result.rho, result.guarantee) == (None, "none")


def test_lambdas_that_are_powers_get_their_guarantee(graph):
    model = Model(g=np.sqrt, phi=lambda x: x**250, psi=lambda t: t ** (1 / 250))
    result = solve(graph, model)
    assert (result.rho, result.guarantee) == (pytest.approx(0.5), "contractive")
    np.testing.assert_allclose(
        node_scores(result), node_scores(solve(graph, powers="1,.5,250,.004"))
    )


@pytest.mark.parametrize("g", [lambda t: np.minimum(t, 1e9), lambda t: 2 * t, lambda t: t + 1e-30])
def test_near_powers_are_not_taken_for_powers(g):
    assert Model(g=g).rho is None


@pytest.mark.parametrize("name", ["f", "g", "phi", "psi"])
@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda v: np.sqrt(v - 99), "returned NaN"),
        (lambda v: v / 0, "returned inf"),
        (lambda v: v.sum(), "returned shape"),
        (lambda v: v.no_such_method(), "failed"),
    ],
)
def test_a_faulty_function_is_named(graph, name, function, fault):
    with pytest.raises(dhcent.ModelError, match=f"model's {name} {fault}"):
        solve(graph, Model(**{name: function}))


@pytest.mark.parametrize("name", ["f", "g", "psi"])
def test_a_negative_score_is_refused(graph, name):
    with pytest.raises(dhcent.ModelError, match=f"model's {name} returned -"):
        solve(graph, Model(**{name: lambda v: v - 99}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "cubic"}, "linear, log-exp, max, damped or geometric"),
        ({"p": 2}, 'model="log-exp"'),
        ({"model": "max", "alpha": 0}, "positive"),
        ({"model": "max", "powers": "1,1,1,1"}, "not both"),
        ({"powers": "1,1,1"}, "four exponents"),
        ({"powers": "1,1/0,1,nan"}, "1/0"),
        ({"norm": 3}, "1, 2, inf"),
        ({"tol": 0}, "tol="),
    ],
)
def test_options_that_cannot_work_are_refused(graph, options, message):
    with pytest.raises(dhcent.DhcentError, match=message):
        solve(graph, **options)


def test_a_negative_sum_is_not_taken_for_zero(graph):
    with pytest.raises(dhcent.ModelError, match="model's psi returned -"):
        solve(graph, Model(phi=np.log))
