import pickle

import numpy as np
import pytest

import dhcent
from dhcent import Hypergraph
from tests.reference import node_scores, random_edges, solve

EDGES = random_edges(np.random.default_rng(0), 200, 300)


@pytest.mark.parametrize("method", ["auto", "alternating", "paper"])
def test_running_out_of_passes_raises_with_the_partial_result(method):
    with pytest.raises(dhcent.NotConvergedError, match="max_passes=") as caught:
        solve(EDGES, method=method, max_passes=4)
    result = caught.value.result
    assert (result.converged, result.passes) == (False, 4)
    assert result.residual > 1e-8
    assert result.nodes["score"].sum() == pytest.approx(1)
    assert pickle.loads(pickle.dumps(caught.value)).result.passes == 4


def test_yesterdays_scores_save_passes(tmp_path):
    solve(EDGES).save(tmp_path / "yesterday")
    today = Hypergraph.from_edges([*EDGES, [3, 200]][::-1], edge_weights=[1e-3] + [1] * len(EDGES))
    cold, warm = solve(today), solve(today, start=tmp_path / "yesterday")
    np.testing.assert_allclose(node_scores(warm), node_scores(cold), atol=1e-7)
    assert warm.passes < cold.passes
    assert solve(today, start=cold, certify=False).passes <= 3


@pytest.mark.sweep(5)
@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("model", [{}, {"model": "log-exp", "p": 4}, {"powers": "1,1/2,1,1"}])
@pytest.mark.parametrize("yesterday", [[], [[200, 201]]], ids=["absent", "zero"])
def test_absent_and_zero_nodes_recover(yesterday, model, method):
    earlier = solve(EDGES + yesterday, components="largest", **model)
    today = Hypergraph.from_edges(EDGES + [[200, 201]] * 99)
    warm = solve(today, start=earlier, method=method, **model)
    np.testing.assert_allclose(node_scores(warm), node_scores(solve(today, **model)), atol=1e-6)
    assert warm.nodes["node"][0] in (200, 201)


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_a_tiny_score_that_grows_delays_convergence(method):
    def graph(weight):
        edges = [*EDGES, [0, 200], [200, 201]]
        return Hypergraph.from_edges(edges, edge_weights=[1] * len(EDGES) + [1e-14, weight])

    warm = solve(graph(50), start=solve(graph(1), tol=1e-13), method=method)
    np.testing.assert_allclose(node_scores(warm)[200:], 0.5, atol=1e-6)


def test_a_start_for_other_items_is_refused():
    with pytest.raises(dhcent.InputError, match="no node in common"):
        solve(EDGES, start=solve([["a", "b"]]))
