"""A run that converges has its top scores right, and says of them only what was proved."""

import numpy as np
import pytest
import scipy.sparse

import dhcent
from dhcent import Hypergraph
from dhcent.solve.operator.mapping import Operator
from tests.reference import incidence, node_scores, random_edges, solve
from tests.sharding import force_shards
from tests.solve.hard_cases import Case, attempt, chain, check_claims, shifted

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(params=["one shard", "many shards"])
def any_sharding(request, monkeypatch):
    if request.param == "many shards":
        force_shards(monkeypatch, shards=2)


def leading(matrix):
    vector = np.abs(np.linalg.eigh(matrix)[1][:, -1])
    return vector / vector.sum()


def shown_ranks(result, count):
    lines = result.to_text(count).split("\n\n")[0].splitlines()[2:]
    return [line.split()[0] for line in lines if not line.startswith("--")]


def two_stars(leaves):
    """Under ``max``, the path between them carries less than rounding does."""
    edges = [(leaf % 2, leaf + 2) for leaf in range(2 * leaves)]
    return [*edges, (2, 2 * leaves + 2), (2 * leaves + 2, 2 * leaves + 3), (2 * leaves + 3, 3)]


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("today", [[1, 2], [800, 1]])
def test_a_component_at_the_end_of_the_range_is_not_neglected(today, certify):
    case = Case([(0, 1), (2, 3)], today, yesterday=[800, 1], options={"certify": certify})
    assert check_claims(case, "0.99", case.solve("0.99")) < 0.02 or not certify


def test_no_bound_rests_on_a_component_that_a_checkpoint_holds_at_zero(tmp_path, monkeypatch):
    case = Case([(0, 1), (2, 3)], [1e4, 1])
    options = {"powers": "1,0.99,1,1", "method": "alternating", "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr(Operator, "neglect_nothing", lambda self: None)
        assert solve(case.graph(), **options, certify=False).error_bound is None
    result = solve(case.graph(), **options)
    assert (result.error_bound, result.bounded_ranks, result.certain_ranks) == (None, 2, 2)
    check_claims(case, "0.99", result)


def test_a_slightly_stronger_pair_is_found_behind_a_regular_part():
    random, count = np.random.default_rng(0), 1000
    pairs = np.concatenate([random.permutation(count) for _ in range(10)]).reshape(-1, 2).tolist()
    pairs = [pair for pair in pairs if pair[0] != pair[1]]
    edges = [*pairs, *chain(6, count - 1)]
    matrix = scipy.sparse.csr_array(incidence(edges))
    weights = np.array([*[1] * len(pairs), *[1e-3] * 5, 0])
    regular = np.linalg.eigvalsh((matrix * weights @ matrix.T).toarray())[-1]
    weights[-1] = regular / 2 * (1 + 2e-6) - 2.5e-4
    exact = leading((matrix * weights @ matrix.T).toarray())
    graph = Hypergraph.from_incidence(matrix, edge_weights=weights)
    assert exact[-1] > 0.49
    np.testing.assert_allclose(node_scores(solve(graph, max_passes=1500))[-2:], exact[-2:], 0.01)


def test_solving_goes_on_where_a_stale_start_fits_the_equations():
    weights = [5, 1e-3, 1e-3, 5 * (1 + 1e-5)]
    case = Case(chain(4), weights, yesterday=[9, 1e-3, 1e-3, 5], options={"tol": 1e-4})
    result = case.solve("linear")
    assert result.converged and check_claims(case, "linear", result) < 0.1


@pytest.mark.slow
def test_solving_goes_on_in_many_shards(monkeypatch):
    force_shards(monkeypatch, shards=2)
    case = Case(chain(3), [1, 1e-5, 1 + 1e-4], options={"tol": 1e-2, "max_passes": 200})
    result = case.solve("linear")
    assert result.converged and check_claims(case, "linear", result) < 0.1


def test_a_top_that_cannot_be_settled_exits_3(command, tmp_path):
    edges = two_stars(12)
    edges[2] += (99,)
    rows = [f"{basket},{item}\n" for basket, edge in enumerate(edges) for item in edge]
    (log := tmp_path / "log.csv").write_text("basket,item\n" + "".join(rows))
    status, out, errors = command("rank", log, "--model", "max", "--max-passes", "1500")
    assert status == 3 and "NOT CONVERGED" in out
    assert "near tie" in errors and "--model damped" in errors
    assert command("rank", log, "--model", "damped")[0] == 0


def test_a_symmetry_settles_a_tie_that_rounding_cannot():
    case = Case(two_stars(6), [1] * 15)
    result = case.solve("max")
    assert result.converged and check_claims(case, "max", result) < 1e-6
    assert shown_ranks(result, 2) == ["=1", "=1"]


@pytest.mark.parametrize("method", ["auto", "alternating", "paper"])
def test_components_that_differ_by_less_than_the_tolerance_do_not_tie(method):
    case = Case([(0, 1), (2, 3, 4)], [3, 2 * (1 + 1e-9)])
    result = case.solve("linear", method=method)
    assert result.converged == (method == "auto")
    if result.converged:
        assert node_scores(result) == pytest.approx([0, 0, 1 / 3, 1 / 3, 1 / 3])


def test_a_slow_rival_is_beaten_by_going_on():
    case = Case(chain(40) + chain(41, 41), [1] * 81)
    result, matrix = case.solve("linear", max_passes=800), incidence(case.edges)
    assert (result.converged, result.guarantee) == (True, "dominant")
    np.testing.assert_allclose(node_scores(result), leading(matrix @ matrix.T), 1e-4, 1e-12)


@pytest.mark.sweep(2)
@pytest.mark.usefixtures("any_sharding")
def test_the_top_is_certain_without_a_long_tail(tmp_path):
    head = random_edges(np.random.default_rng(3), 12, 20)
    edges = [*head, *chain(300, 11), *shifted(head[:3], 312)]
    matrix = incidence(edges)
    result = solve(Hypergraph.from_incidence(matrix), max_passes=90)
    assert (result.error_bound, result.guarantee) == (None, "dominant")
    assert 12 <= result.certain_ranks <= result.bounded_ranks and result.top_error_bound < 1e-3
    exact, top = leading(matrix @ matrix.T), result.nodes[: result.bounded_ranks]
    np.testing.assert_allclose(top["score"], exact[top["node"]], rtol=result.top_error_bound)
    assert list(top["node"][:12]) == list(np.argsort(-exact)[:12])
    assert f"below the top {result.bounded_ranks} nodes" in result.warnings[-1]
    result.save(tmp_path / "saved")
    assert (
        f"no score in the top {len(top)} by more"
        in dhcent.load_result(tmp_path / "saved").to_text()
    )


@pytest.mark.sweep(2)
@pytest.mark.usefixtures("any_sharding")
def test_proved_ties_are_shown_after_a_warm_start():
    weights = list(np.random.default_rng(23).uniform(0.9, 1.1, 7))
    result = Case(chain(7), [1] * 7, yesterday=weights).solve("linear", tol=1e-5)
    assert abs(result.nodes["score"][1] / result.nodes["score"][0] - 1) > 1e-7
    assert shown_ranks(result, 2) == ["=1", "=1"]


def test_nodes_that_are_proved_different_are_not_shown_tied():
    result = Case([(0,), (1,)], [1, 1 + 8e-12]).solve("damped", tol=1e-14)
    assert (result.certain_ranks, shown_ranks(result, 2)) == (2, ["1", "2"])


@pytest.mark.parametrize("powers", ["1,1/20,1,1", "1,1/1000,1,1"])
def test_proved_ties_are_shown_however_small_the_bound(powers):
    result = solve(Hypergraph.from_edges([(0, 1), (0, 2), (0, 3)]), powers=powers)
    assert (result.certain_ranks, shown_ranks(result, 4)) == (4, ["1", "=2", "=2", "=2"])


def test_a_weightless_node_of_a_tied_component_is_checked_too():
    case = Case([(0, 1), (1, 2), (3, 4), (4, 5)], [1, 0.2] * 2, [1, 1, 0] * 2)
    matrix = incidence(case.edges[:2])
    values, vectors = np.linalg.eig(matrix * [1, 0.2] @ matrix.T * [1, 1, 0])
    exact = np.tile(np.abs(vectors[:, values.argmax()]), 2)
    for method in ("auto", "paper"):
        result = case.solve("linear", method=method, tol=0.5)
        assert result.converged == np.allclose(node_scores(result), exact / exact.sum(), 0.1, 0)


def test_a_symmetry_settles_any_number_of_nodes():
    count = 25_000
    ring = Hypergraph.from_edges([*chain(count - 1), (0, count - 1)])
    result = solve(ring, max_passes=60)
    assert result.converged and result.certain_ranks == count
    np.testing.assert_allclose(result.nodes["score"], 1 / count, result.error_bound)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("method", ["auto", "alternating", "paper"])
@pytest.mark.parametrize("model", ["log-exp", dhcent.Model(psi=lambda t: t / (1 + t / 100))])
def test_a_loose_tolerance_does_not_hide_a_wrong_top_where_there_is_no_proof(model, method):
    graph = Case(chain(3), [1, 0.01, 1.01]).graph()
    exact = node_scores(solve(graph, model=model, method="alternating", tol=1e-7, certify=False))
    result = attempt(graph, model=model, method=method, tol=1e-2)
    assert result.converged == (method == "auto")
    assert result.converged == np.allclose(node_scores(result), exact, 0.1, 0)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_loose_tolerance_does_not_hide_a_wrong_top_in_tied_components(method):
    matrix = incidence(chain(30))
    result = Case(chain(30) + chain(30, 31), [1] * 60).solve("linear", method=method, tol=1e-2)
    exact = np.tile(leading(matrix @ matrix.T), 2) / 2
    assert result.converged == (method == "auto")
    assert result.converged == np.allclose(node_scores(result), exact, 0.1, 0)
