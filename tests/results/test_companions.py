import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dhcent
from dhcent import Hypergraph, Model
from dhcent.api.result import result_record
from dhcent.results import companions
from tests.reference import companion_shares, incidence, node_scores, solve


def same(values):
    return values


# Each model with its f, and its hyperedge's score from the members' scores and weights.
MODELS = {
    "linear": (Model.linear(), same, lambda b, n, x: b.T @ (n * x)),
    "damped": (Model.damped(), same, lambda b, n, x: b.T @ (n * x)),
    "max": (Model.max(), same, lambda b, n, x: (b.T @ (n * x**10)) ** 0.1),
    "log-exp": (Model.log_exp(9), same, lambda b, n, x: np.exp(b.T @ (n * np.log(x)))),
    "geometric": (
        Model.geometric(),
        same,
        lambda b, n, x: np.exp(b.T @ (n * np.log(x)) / (b.T @ n)),
    ),
    "powers": (
        Model.powers(3, 0.125, -2, -0.5),
        lambda y: y**3,
        lambda b, n, x: (b.T @ (n * x**-2)) ** -0.5,
    ),
}


def as_vector(found, column):
    return found.set_index("node")[column].reindex(range(30), fill_value=0).to_numpy()


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", MODELS)
def test_shares_are_how_strongly_each_hyperedge_responds_to_each_member(name, weighted, tmp_path):
    (graph, b, w), (model, f, edge_scores) = weighted, MODELS[name]
    live = solve(graph, model)
    live.save(tmp_path / "saved", format="csv" if name == "max" else "parquet")
    x, n = node_scores(live), graph.nodes.sort_values("node")["weight"].to_numpy()
    y = edge_scores(b, n, x)
    # A complex step gives the slope to full precision.
    slopes = np.array([edge_scores(b, n, x * (1 + 1e-20j * step)).imag for step in np.eye(30)])
    for node in (0, 4, 29):
        expected = slopes / slopes.sum(axis=0) @ (b[node] * w * f(y / y.sum()))
        for result in (live, dhcent.load_result(tmp_path / "saved")):
            found = result.companions(node, 1000)
            assert list(found) == ["node", "label", "baskets", "share"]
            assert found["share"].sum() == pytest.approx(1, abs=1e-12)
            assert found["share"].is_monotonic_decreasing and node in set(found["node"])
            assert_allclose(as_vector(found, "share"), expected / expected.sum(), rtol=1e-9)
            assert as_vector(found, "baskets").tolist() == (b @ b[node]).tolist()
            assert result.companions(node, 3).equals(found[:3])


@pytest.mark.parametrize(
    ("phi", "psi", "inputs"),
    [(np.tanh, same, np.tanh), (np.log2, np.exp2, np.ones_like)],
    ids=["a sum", "a sum of negative terms"],
)
def test_functions_of_one_s_own(phi, psi, inputs, weighted, tmp_path):
    graph, b, w = weighted
    live = solve(graph, Model(f=np.log1p, g=lambda t: t**0.05, phi=phi, psi=psi))
    x, n = node_scores(live), graph.nodes.sort_values("node")["weight"].to_numpy()
    y = psi(b.T @ (n * phi(x)))
    expected = companion_shares(b, 4, n * inputs(x), w * np.log1p(y / y.sum()))
    assert_allclose(as_vector(live.companions(4, 99), "share"), expected, rtol=1e-6)
    live.save(tmp_path / "saved")
    with pytest.raises(dhcent.InputError, match="custom model"):
        dhcent.load_result(tmp_path / "saved").companions(4)
    dhcent.load_result(tmp_path / "saved").save_report(tmp_path / "r.html")
    assert "saved without what it takes" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["linear", "geometric", "max"])
def test_many_nodes_at_once_in_little_memory(name, monkeypatch):
    random = np.random.default_rng(2)
    chances = 1 / np.arange(1, 201) / (1 / np.arange(1, 201)).sum()
    edges = [random.choice(200, random.integers(1, 7), False, chances) for _ in range(1500)]
    edges += [[node] for node in range(200)] + [[200, 201]]
    result, b = solve(Hypergraph.from_edges(edges, blocks=3), name), incidence(edges)
    order, x, (_, _, edge_scores) = (
        result.nodes["node"].to_numpy(),
        node_scores(result),
        MODELS[name],
    )
    sweeps, over = [], companions._Sweep.over
    monkeypatch.setattr(companions._Sweep, "over", lambda *a: sweeps.append(a[1:]) or over(*a))
    monkeypatch.setattr(companions, "_MOST_CELLS", 6000)
    monkeypatch.setattr(companions, "_LEAST_COLUMNS", 60)
    monkeypatch.setattr("dhcent.results.live.HOLDING_BYTES", 8000)
    found = companions.companions_of(result_record(result), range(202), 3)

    again = sum(len(rows) for rows, columns, _ in sweeps if columns.own == 202)
    assert 0 < again < 202, "both ways must be tried"
    inputs = {"linear": x, "max": x**10, "geometric": np.ones(202)}[name]
    b, scored = b[:, :-1], x > 0
    amounts = edge_scores(b[scored], 1 + 0 * x[scored], x[scored])
    for node, company in zip(order, found, strict=True):
        if node < 200:
            expected, sizes = companion_shares(b, node, inputs, amounts), b.sum(0)[b[node] > 0]
            assert_allclose(company.shares, np.sort(expected)[::-1][: len(company.rows)], 1e-9)
            assert_allclose(company.shares, expected[order[company.rows]], 1e-9)
            assert len(company.rows) == min(3, np.count_nonzero(b @ b[node]))
            assert company.baskets.tolist() == (b[order[company.rows]] @ b[node]).tolist()
            assert company.typical_size == np.sort(sizes)[(len(sizes) - 1) // 2]
            assert (company.alone, company.weight) == ((sizes == 1).sum(), len(sizes))


def test_hyperedges_too_small_for_a_float_still_count():
    graph = Hypergraph.from_edges([["a"], ["b", "c"]], edge_weights=[1, 1e-100])
    result = solve(graph, powers="1/2,1/2,3,1")
    assert result.nodes["score"][1] > 0 and result.edges["score"].min().compute() == 0
    assert result.companions("b")["share"].tolist() == pytest.approx([0.5, 0.5])


def test_nodes_without_a_score_or_a_basket():
    b = incidence([[0, 1], [0, 1, 2], [3, 4]], nodes=6)
    result = solve(Hypergraph.from_incidence(np.c_[np.zeros(6), b, np.zeros(6)]))
    assert result.companions(3)[["node", "baskets", "share"]].values.tolist() == [
        [3, 1, 0],
        [4, 1, 0],
    ]
    assert "scores 0: no chain of shared hyperedges" in str(result.explanation(3))
    assert result.companions(5).empty and "no hyperedge holds it" in str(result.explanation(5))
    assert result.companions(0, 0).empty
    assert result.companions(0)["share"].sum() == pytest.approx(1)


@pytest.mark.parametrize("name", MODELS)
def test_a_result_that_lost_its_node_weights_is_refused(name, weighted, tmp_path):
    """As an earlier release saved it, from a format such as HIF that has its own weights."""
    plain = Hypergraph.from_incidence(weighted[1], edge_weights=weighted[2])
    for graph, folder in ((weighted[0], tmp_path / "weighted"), (plain, tmp_path / "plain")):
        (live := solve(graph, MODELS[name][0], norm=2)).save(folder)
        run, index = (json.loads((folder / f).read_text()) for f in ("run.json", "files.json"))
        del run["weighted"]
        run["source"].pop("node_weights", None)
        index.pop("node_weights", None)
        (folder / "run.json").write_text(json.dumps(run))
        (folder / "files.json").write_text(json.dumps(index))
    with pytest.raises(dhcent.InputError, match="node weights"):
        dhcent.load_result(tmp_path / "weighted").companions(4)
    found = dhcent.load_result(tmp_path / "plain").companions(4)
    assert_allclose(found["share"], live.companions(4)["share"])


@pytest.mark.slow
def test_on_a_cluster(weighted, tmp_path):
    alone = solve(weighted[0])
    alone.save(tmp_path / "saved")
    expected = alone.companions(4)
    with dhcent.connect("processes", workers=2, memory="3GB"):
        for result in (solve(weighted[0]), dhcent.load_result(tmp_path / "saved")):
            found = result.companions(4)
            assert found["node"].equals(expected["node"])
            assert_allclose(found["share"], expected["share"], rtol=1e-6)
