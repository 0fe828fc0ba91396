"""The linear model where the second eigenvalue is close to the first."""

import numpy as np
import pytest

import dhcent
from benchmarks.gaps import GRAPHS, arpack, grid, incidence
from dhcent import Hypergraph
from tests.reference import node_scores, solve
from tests.solve.hard_cases import attempt

PATH = incidence(grid(1, 80))


def leading(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = np.abs(vectors[:, values.real.argmax()])
    return vector / vector.sum()


@pytest.mark.parametrize("name", GRAPHS)
def test_about_as_many_passes_as_arpack(name):
    matrix = incidence(GRAPHS[name]())
    result = solve(Hypergraph.from_incidence(matrix), certify=False)
    assert result.passes <= 2 * arpack(matrix, 1e-8)[1] + 50
    assert np.abs(node_scores(result) - arpack(matrix, 1e-14)[0]).sum() < 1e-4
    assert node_scores(result).min() > 0


@pytest.mark.parametrize("norm", [1, 2, "inf"])
def test_weights_and_a_weaker_component(norm):
    rng = np.random.default_rng(0)
    matrix = incidence(np.concatenate([grid(1, 80), [[80, 81]]])).toarray()
    w, nu = 1e50 * rng.uniform(1, 1.01, 80), 1e-9 * rng.uniform(1, 1.01, 82)
    nu[0] = 0
    graph = Hypergraph.from_incidence(matrix, edge_weights=w, node_weights=nu)
    result, exact = solve(graph, norm=norm), leading((matrix * w) @ matrix.T * nu)
    exact /= np.linalg.norm(exact, float(norm))
    assert result.passes < 400 and result.error_bound < 1e-3
    np.testing.assert_allclose(node_scores(result), exact, rtol=result.error_bound, atol=1e-15)


@pytest.mark.sweep(4)
@pytest.mark.parametrize("stop", [24, 25, 26, 27, 40])
def test_stopping_and_resuming_at_any_stage(stop, tmp_path):
    graph = Hypergraph.from_incidence(PATH)
    with pytest.raises(dhcent.NotConvergedError) as caught:
        solve(graph, max_passes=stop, checkpoint=tmp_path)
    early = caught.value.result
    assert early.passes <= stop and node_scores(early).min() > 0
    straight, resumed = solve(graph), solve(graph, checkpoint=tmp_path)
    assert resumed.summary(0)["execution"]["resumed_at_pass"] >= stop - 2
    assert resumed.history == straight.history
    np.testing.assert_array_equal(node_scores(resumed), node_scores(straight))


def test_a_tolerance_below_rounding_ends_with_the_right_scores():
    result = attempt(Hypergraph.from_incidence(PATH), tol=1e-30, max_passes=400)
    assert np.abs(node_scores(result) - leading((PATH @ PATH.T).toarray())).sum() < 1e-9
