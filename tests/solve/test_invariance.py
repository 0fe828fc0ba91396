import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dhcent
from dhcent import Hypergraph
from tests.reference import incidence, node_scores, random_edges, solve

seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)
models = st.sampled_from(
    [{}, {"model": "max"}, {"model": "log-exp", "p": 5}, {"powers": "1,1/5,15,1/15"}]
)


@pytest.mark.slow
@seeded
@given(seeds, models, st.booleans())
def test_names_order_blocks_and_merging_change_nothing(seed, model, keep_duplicates):
    rng = np.random.default_rng(seed)
    edges = random_edges(rng, 15, 20)
    copies = rng.integers(1, 4, len(edges))
    model = model | {"tol": 1e-12}  # a weighted hypergraph's solve starts elsewhere
    expected = solve(Hypergraph.from_incidence(incidence(edges), edge_weights=copies), **model)

    names = [f"item {number}" for number in rng.permutation(15)]
    repeated = [edges[i] for i in rng.permutation(np.repeat(range(len(edges)), copies))]
    graph = Hypergraph.from_edges(
        [[names[node] for node in rng.permutation([*edge, edge[0]])] for edge in repeated],
        blocks=int(rng.integers(1, 9)),
        keep_duplicates=keep_duplicates,
    )
    assert graph.num_hyperedges == len(repeated if keep_duplicates else edges)
    scores = solve(graph, **model).nodes.set_index("node")["score"]
    np.testing.assert_allclose(scores[names], node_scores(expected), rtol=0, atol=1e-10)


@pytest.mark.slow
@seeded
@given(seeds, models, st.sampled_from([0, 0.15, -0.15]), st.booleans())
def test_auto_agrees_with_paper_on_two_similar_components(seed, model, advantage, bridged):
    rng = np.random.default_rng(seed)
    half = random_edges(rng, 6, 8)
    edges = half + [[node + 6 for node in edge] for edge in half] + [[0, 6]]
    weights = [1] * len(half) + [1 + advantage] * len(half) + [0.5 * bridged]
    graph = Hypergraph.from_incidence(incidence(edges), edge_weights=weights)
    auto, paper = (solve(graph, method=method, **model) for method in ("auto", "paper"))
    np.testing.assert_allclose(node_scores(auto), node_scores(paper), atol=1e-6)


@pytest.mark.parametrize("model", ["linear", "max"])
@pytest.mark.parametrize("advantage", [1e-2, 1e-4, 1e-7, -1e-7])
def test_the_stronger_component_wins_however_close(model, advantage):
    half = random_edges(np.random.default_rng(0), 10, 14)
    edges = half + [[node + 10 for node in edge] for edge in half]
    weights = [1] * len(half) + [1 + advantage] * len(half)
    result = solve(Hypergraph.from_edges(edges, edge_weights=weights), model)
    halves = [np.zeros(10), node_scores(solve(half, model, method="paper"))]
    expected = np.concatenate(halves if advantage > 0 else halves[::-1])
    np.testing.assert_allclose(node_scores(result), expected, atol=1e-6)
    assert result.passes < 60


@pytest.mark.parametrize("seed", range(4))
def test_mixing_does_not_settle_on_the_weaker_of_two_linked_clusters(seed):
    rng = np.random.default_rng(seed)
    big = random_edges(rng, 60, 200)
    strength = np.linalg.eigvalsh(incidence(big) @ incidence(big).T)[-1]
    b, w = incidence([*big, [60, 61], [0, 60]]), [*[1] * len(big), 0.51 * strength, 1e-3]
    expected = np.abs(np.linalg.eigh((b * w) @ b.T)[1][:, -1])
    result = solve(Hypergraph.from_incidence(b, edge_weights=w))
    np.testing.assert_allclose(node_scores(result), expected / expected.sum(), atol=1e-6)


def test_auto_takes_algorithm_1s_winner_where_the_first_steps_decide():
    alternating_differs = []
    for seed in (0, 2, 8):
        rng = np.random.default_rng(seed)
        nodes = int(rng.integers(6, 40))
        edges = random_edges(rng, nodes, nodes // 2, sizes=(3, 7), connected=False)
        edges = [edge for edge in edges if len(edge) > 1]
        graph = Hypergraph.from_edges(edges, edge_weights=rng.integers(1, 4, len(edges)))
        auto, alternating, paper = (
            node_scores(solve(graph, "log-exp", method=method))
            for method in ("auto", "alternating", "paper")
        )
        np.testing.assert_allclose(auto, paper, atol=1e-6)
        alternating_differs.append(np.abs(alternating - paper).max() > 1e-4)
    assert any(alternating_differs)


@pytest.mark.parametrize("bridge", [1e-3, 1e-5, 1e-6])
def test_a_near_tie_across_a_weak_link(bridge):
    b, w = incidence([[0, 1], [1, 2], [2, 3]]), [1, bridge, 1 + 10 * bridge]
    expected = np.abs(np.linalg.eigh((b * w) @ b.T)[1][:, -1])
    result = solve(Hypergraph.from_incidence(b, edge_weights=w), max_passes=300)
    np.testing.assert_allclose(node_scores(result), expected / expected.sum(), atol=1e-6)


def test_a_tie_too_near_to_resolve_is_not_called_converged():
    graph = Hypergraph.from_edges([[0, 1], [1, 2], [2, 3]], edge_weights=[1, 1e-9, 1 + 1e-8])
    with pytest.raises(dhcent.NotConvergedError, match="near tie"):
        solve(graph, max_passes=8)
