"""The two named models with rho = 1/2, against their definitions."""

import dataclasses

import numpy as np
import pytest

import dhcent
from dhcent import Hypergraph, Model
from dhcent.solve.proof import settling
from tests.reference import edge_scores, incidence, node_scores, random_edges, solve

RNG = np.random.default_rng(3)
MATRIX = incidence(random_edges(RNG, 25, 14, (1, 6), connected=False))
WEIGHTS, MASSES = RNG.uniform(0.1, 9, MATRIX.shape[1]), RNG.uniform(0.2, 5, 25)


def by_definition(model, nu):
    x = np.ones(len(nu))
    for _ in range(80):
        if model == "geometric":
            masses = MATRIX.T @ nu
            y = np.exp(MATRIX.T @ (nu * np.log(np.where(nu, x, 1))) / np.where(masses, masses, 1))
            y *= masses > 0
        else:
            y = MATRIX.T @ (nu * x)
        x = np.sqrt(MATRIX @ (WEIGHTS * y))
    return x / x.sum(), y / y.sum()


@pytest.mark.sweep(11)
@pytest.mark.parametrize("method", ["auto", "alternating", "paper"])
@pytest.mark.parametrize("nu", [None, MASSES, MASSES * (np.arange(25) % 4 > 0), MASSES * 1e200])
@pytest.mark.parametrize("model", ["damped", "geometric"])
def test_node_and_edge_scores(model, nu, method):
    graph = Hypergraph.from_incidence(MATRIX, edge_weights=WEIGHTS, node_weights=nu)
    result = solve(graph, model, method=method)
    x, y = by_definition(model, np.ones(25) if nu is None else nu / nu.max())
    assert (result.guarantee, result.rho, result.warnings) == ("contractive", 0.5, [])
    assert result.error_bound < 1e-5
    np.testing.assert_allclose(node_scores(result), x, rtol=result.error_bound)
    np.testing.assert_allclose(edge_scores(result), y, rtol=2 * result.error_bound)


def test_the_proof_adds_few_passes_on_a_skewed_log(monkeypatch):
    rng = np.random.default_rng(0)
    baskets = [*rng.zipf(1.1, (8000, 5)).tolist(), [-1], [-2, -3], [-4, -5, -6]]
    # The light weights make the strays as faint as they would be among billions of baskets.
    graph = Hypergraph.from_edges(baskets, edge_weights=[1] * 8000 + [1e-6] * 3)
    most = 1.5 * solve(graph, "damped", certify=False).passes
    result = solve(graph, "damped")
    assert result.passes <= most and result.error_bound < 1e-5
    monkeypatch.setattr(settling, "_MOST_FOR_LONG_STEPS", 0)
    assert solve(graph, "damped").passes > most


def test_a_saved_result_explains_itself(tmp_path):
    graph = Hypergraph.from_incidence(MATRIX, edge_weights=WEIGHTS, node_weights=MASSES)
    solve(graph, "geometric").save(tmp_path / "saved")
    node = int(MATRIX.sum(axis=1).argmax())
    amounts = MATRIX[node] * WEIGHTS * by_definition("geometric", MASSES)[1]
    found = dhcent.load_result(tmp_path / "saved").explain(node, 3)
    np.testing.assert_allclose(found["share"], np.sort(amounts / amounts.sum())[:-4:-1], rtol=1e-6)


@pytest.mark.slow
def test_they_are_compared_on_request(command, groceries_log, tmp_path):
    def columns(page, *flags):
        status, output, _ = command("compare", groceries_log, "-o", page, *flags)
        assert status == 0
        return next(line for line in output.splitlines() if "rank" in line).split()[1:]

    assert columns(tmp_path / "a.html") == ["linear", "log-exp", "max"]
    assert columns(tmp_path / "b.html", "--model=damped,geometric") == ["damped", "geometric"]


def test_only_g_of_the_geometric_model_can_change():
    flatter = dataclasses.replace(Model.geometric(), g=np.cbrt)
    assert flatter.rho == pytest.approx(1 / 3)
    with pytest.raises(dhcent.ModelError, match="only g"):
        dataclasses.replace(Model.geometric(), phi=np.sqrt)
