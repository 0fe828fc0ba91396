"""A job in many shards gives what it gives in one."""

import json
import re
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dhcent
from dhcent import Hypergraph, Model
from dhcent.api.result import result_record
from dhcent.results import companions
from dhcent.runtime import footprint
from dhcent.solve import checkpoint
from tests.reference import algorithm_1, incidence, node_scores, powers, solve
from tests.runtime.logs import awkward_log, node_values
from tests.sharding import force_shards

pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning", "error::RuntimeWarning")

MODELS = ["linear", "log-exp", "max", "damped", "geometric"]
VARYING = ("execution", "history", "residual", "error_bound", "source", "top_nodes", "top_edges")


@contextmanager
def in_shards(**options):
    with pytest.MonkeyPatch.context() as patch:
        force_shards(patch, **options)
        yield


def read(text=False, weighted=False, **options):
    log = awkward_log(text)
    weights, labels = node_values(log)
    given = {"weight": "amount", "node_weights": weights, "node_labels": labels} if weighted else {}
    given |= {"weight_per": "row"} if weighted else {}
    return Hypergraph.from_dataframe(log, edge="basket", node="item", blocks=4, **given, **options)


def assert_alike(found, expected, tol=1e-9):
    ours, theirs = (r.nodes.set_index("node").drop(columns="rank") for r in (found, expected))
    pd.testing.assert_frame_equal(ours.sort_index(), theirs.sort_index(), rtol=0, atol=tol)
    assert found.nodes["score"].is_monotonic_decreasing
    assert found.nodes["rank"].tolist() == list(range(1, len(ours) + 1))
    ours, theirs = (r.edges.compute().set_index("edge").sort_index() for r in (found, expected))
    assert list(map(list, ours["nodes"])) == list(map(list, theirs["nodes"]))
    np.testing.assert_allclose(ours["score"], theirs["score"], rtol=0, atol=tol)


@pytest.mark.sweep(13)
@pytest.mark.parametrize(("text", "weighted"), [(False, False), (True, True)])
@pytest.mark.parametrize("method", ["auto", "alternating"])
@pytest.mark.parametrize("model", MODELS)
def test_each_model_scores_as_in_one_shard(model, method, text, weighted):
    expected = solve(read(text, weighted), model, method=method)
    with in_shards():
        found = solve(read(text, weighted), model, method=method)
        assert_alike(found, expected)
    assert found.summary(0)["execution"]["shards"] == 3
    assert found.summary(0)["execution"]["bands"] == 4
    ours, theirs = (
        {k: v for k, v in r.summary(0).items() if k not in VARYING} for r in (found, expected)
    )
    for name in ("lambda", "mu", "log_lambda", "log_mu"):
        assert ours.pop(name) == pytest.approx(theirs.pop(name), 1e-8)
    assert (ours.pop("top_error_bound") or 0) == pytest.approx(
        theirs.pop("top_error_bound") or 0, 0.01
    )
    # Which of log-exp's vanishing scores are neglected depends on the blocks that go together.
    assert abs(ours.pop("passes") - theirs.pop("passes")) <= (model == "log-exp")
    assert ours == theirs
    assert (found.error_bound or 0) == pytest.approx(expected.error_bound or 0, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"model": "max", "method": "paper", "tol": 1e-6},
        {"model": "linear", "components": "largest", "norm": 2},
        {"powers": "2,1/3,1,1", "norm": "inf"},
        {"model": Model(g=np.log1p, f=np.sqrt)},
    ],
    ids=["paper", "largest", "powers", "custom"],
)
def test_the_other_ways_to_solve(options):
    graph = read(weighted=True)
    with in_shards():
        found = solve(graph, **options)
    assert_alike(found, solve(graph, **options))


@pytest.mark.slow
def test_a_slow_problem_takes_every_step_of_the_proof_in_shards():
    matrix = incidence([(at, at + 1) for at in range(59)] + [(60, 61), (62,)])
    with in_shards():
        found = solve(Hypergraph.from_incidence(matrix))
    values, vectors = np.linalg.eigh(matrix @ matrix.T)
    exact = np.abs(vectors[:60, values.argmax()])
    assert found.guarantee == "dominant"
    assert (
        np.abs(node_scores(found)[:60] * exact.sum() / exact - 1).max() < found.error_bound < 1e-3
    )
    assert found.certain_ranks == solve(Hypergraph.from_incidence(matrix)).certain_ranks > 0


def test_weights_beyond_the_range_of_a_float():
    random = np.random.default_rng(1)
    edges = [random.choice(30, 3, False) for _ in range(60)]
    graph = Hypergraph.from_edges(edges, edge_weights=10 ** random.uniform(-280, 280, 60), blocks=3)
    with in_shards():
        found = solve(graph, powers="1,1/100,1,1")
    np.testing.assert_allclose(node_scores(found), node_scores(solve(graph, powers="1,1/100,1,1")))


def test_the_scores_are_those_of_a_dense_solver():
    log = awkward_log()
    ids, nodes = np.unique(log["item"], return_inverse=True)
    matrix = np.zeros((len(ids), log["basket"].max() + 1))
    matrix[nodes, log["basket"]] = 1
    with in_shards(shards=7):
        found = solve(read(), "damped", tol=1e-12)
    np.testing.assert_allclose(node_scores(found), algorithm_1(matrix, *powers(1, 0.5, 1, 1))[0])


@pytest.mark.parametrize("text", [False, True])
def test_the_store_is_the_same(tmp_path, small_blocks, text):
    read(text, True, store=tmp_path / "one")
    with in_shards():
        assert read(text, True, store=tmp_path / "many").info(verify=True)["verified"]
    one, many = (json.loads((tmp_path / n / "manifest.json").read_text()) for n in ("one", "many"))
    assert len(many.pop("node_file")["pieces"]) > 3
    del one["node_file"], one["xxh3"], many["xxh3"]
    assert many == one
    assert pq.read_table(tmp_path / "many/nodes.parquet") == pq.read_table(
        tmp_path / "one/nodes.parquet"
    )
    assert {path.name for path in tmp_path.iterdir()} == {"one", "many"}


def test_the_input_is_checked_across_shards(tmp_path):
    log = awkward_log(text=True)
    log.loc[len(log)] = 3, "ITEM 37", 1
    log.to_csv(tmp_path / "log.csv", index=False)
    weights, _ = node_values(log)
    del weights["item 74"]
    with in_shards():
        [warning] = dhcent.read(tmp_path / "log.csv").warnings
        assert "'ITEM 37' and 'item 37' differ only in case" in warning
        with pytest.raises(dhcent.InputError, match="node item 74 has a missing weight"):
            dhcent.read(tmp_path / "log.csv", node_weights=weights)
        with pytest.raises(dhcent.InputError, match="none of its ids is a node"):
            dhcent.read(tmp_path / "log.csv", node_labels={"a": "b"})


def test_a_file_of_values_too_large_to_hold(tmp_path):
    log = awkward_log()
    weights, _ = node_values(log)
    (tmp_path / "weights").mkdir()
    table = pd.DataFrame({"item": list(weights), "weight": list(weights.values())})
    table[:30].to_csv(tmp_path / "weights/a.csv", index=False)
    pd.concat([table[30:], pd.DataFrame({"item": ["x"], "weight": [1]})]).to_csv(
        tmp_path / "weights/b.csv", index=False
    )
    whole = read()
    with in_shards():
        given = tmp_path / "weights"
        for graph in (read(node_weights=given), whole.with_nodes(weights=given)):
            assert dict(graph.nodes[["node", "weight"]].to_numpy()) == weights


@pytest.mark.sweep(2)
@pytest.mark.parametrize("model", ["linear", "damped"])
def test_what_is_said_of_a_result_is_the_same(tmp_path, model):
    def outputs(result, name):
        result.save(tmp_path / name, format="csv")
        result.export(tmp_path / name / "export.csv")
        result.export(tmp_path / name / "export.parquet", top=20)
        result.to_hif(tmp_path / name / "hif.json")
        result.save_report(tmp_path / name / "report.html")
        texts = [(tmp_path / name / file).read_text() for file in ("nodes.csv", "export.csv")]
        nodes = json.loads((tmp_path / name / "hif.json").read_text())["nodes"]
        names = "kind 9", "ITEM 37", result.nodes["node"].iloc[-1], result.nodes["node"][50]
        texts += [
            json.dumps(nodes),
            result.to_text(30),
            *(str(result.explanation(n)) for n in names),
        ]
        texts += [(tmp_path / name / "report.html").read_text()]
        texts += [pd.read_parquet(tmp_path / name / "export.parquet").to_csv()]
        return [re.sub(r"\d\.\d{9,}(e-\d+)?", lambda n: f"{float(n[0]):.6e}", t) for t in texts]

    one = solve(read(True, True), model, tol=1e-10)
    expected = outputs(one, "one")
    with in_shards():
        many = solve(read(True, True), model, tol=1e-10)
        assert outputs(many, "many") == expected
        saved = dhcent.load_result(tmp_path / "many")
        assert outputs(saved, "again") == expected
        for result in (one, many, saved):
            pd.testing.assert_frame_equal(result.lazy_nodes.compute(), result.nodes)
            pd.testing.assert_frame_equal(result.top_nodes(9), result.nodes[:9])
        assert saved.lazy_nodes.npartitions > 3
        with pytest.raises(dhcent.InputError, match=r"2 nodes have the label 'kind 1'"):
            saved.explain("kind 1")
    files = [pq.read_table(tmp_path / n / "parquet/nodes.parquet") for n in ("one", "many")]
    assert files[0].schema == files[1].schema


@pytest.mark.slow
def test_companions_too_many_for_one_sweep(monkeypatch):
    expected = solve(read(), "damped")
    rows = range(0, len(expected.nodes), 9)
    with in_shards():
        result = solve(read(), "damped")
        monkeypatch.setattr(companions, "_MOST_CELLS", 16)
        monkeypatch.setattr(companions, "_LEAST_COLUMNS", 8)
        found = companions.companions_of(result_record(result), rows, 20)
    monkeypatch.undo()
    for ours, theirs in zip(
        found, companions.companions_of(result_record(expected), rows, 20), strict=True
    ):
        np.testing.assert_allclose(ours.shares, theirs.shares)
        assert (ours.rows.tolist(), ours.weight) == (theirs.rows.tolist(), theirs.weight)


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(0, 3), (3, 0), (3, 3), (3, 5)])
def test_a_start_and_a_checkpoint_suit_any_shards(tmp_path, monkeypatch, before, after):
    def run(shards, graph, **options):
        if not shards:
            return solve(graph, **options)
        with in_shards(shards=shards):
            return solve(graph, **options)

    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    graph, saves = read(True), tmp_path / "saves"
    with pytest.raises(dhcent.NotConvergedError) as stopped:
        run(before, graph, checkpoint=saves, max_passes=8)
    resumed, expected = run(after, graph, checkpoint=saves), solve(graph)
    assert resumed.summary(0)["execution"]["resumed_at_pass"] == 8
    assert resumed.passes == expected.passes
    assert_alike(resumed, expected)
    with np.load(saves / "checkpoint.npz") as archive:
        named = set(re.findall(r'"name": "(\w+)"', str(archive["header"])))
    assert {path.name for path in saves.glob("*/*")} == named
    assert bool(named) == bool(after)

    others = Hypergraph.from_dataframe(awkward_log(True, seed=1)[50:], edge="basket", node="item")
    started = run(after, others, start=stopped.value.result)
    assert started.history[:3] == pytest.approx(
        solve(others, start=stopped.value.result).history[:3]
    )
    assert started.history[0] != pytest.approx(solve(others).history[0], 0.01)


def test_a_damaged_shard_of_a_checkpoint_is_refused(tmp_path):
    with in_shards():
        solve(graph := read(), "damped", checkpoint=tmp_path)
        header = json.loads(str(np.load(tmp_path / "checkpoint.npz")["header"]))
        [file] = tmp_path.glob(f"*/{header['vectors']['values']['name']}/0")
        file.write_bytes(file.read_bytes()[::-1][1:] + b"\1")
        with pytest.raises(dhcent.StorageError, match=r"corrupted.*Remove the checkpoint"):
            solve(graph, "damped", checkpoint=tmp_path)


def test_the_budget_chooses_and_the_rest_is_refused_with_its_need(tmp_path, monkeypatch, command):
    """Here each node costs what a hundred thousand would."""
    awkward_log().assign(day="2020-01-02").to_csv(log := tmp_path / "log.csv", index=False)
    (tmp_path / "groups.csv").write_text("item,group\n" + "".join(f"{n},a\n" for n in range(101)))
    (tmp_path / "new.csv").write_text("basket,item,amount,day\n999,1,1,2020-01-03\n")
    monkeypatch.setattr(footprint, "DRIVER_NODE_BYTES", 15_000_000)
    monkeypatch.setattr(footprint, "_COMPARED_NODE_BYTES", 20_000_000)
    monkeypatch.setattr(footprint, "SHARD_NODES", (16, 16))
    store = tmp_path / "store"
    assert command("ingest", log, "-o", store, "--time-column=day", "--memory=1GB")[0] == 0
    shards = {
        memory: json.loads(command("rank", store, "--json", "--memory", memory)[1])["execution"][
            "shards"
        ]
        for memory in ("1GB", "2GB")
    }
    assert shards == {"1GB": 5, "2GB": 1}
    for job in (
        ("rank", store, "--since=2020-01-01"),
        ("ingest", tmp_path / "new.csv", "-o", store, "--append"),
        ("rank", log, "--node-groups", tmp_path / "groups.csv"),
        ("compare", store, "-o", tmp_path / "report.html"),
    ):
        status, _, error = command(*job, "--memory=1GB")
        assert status == 2
        assert "model:" not in error
        assert command(*job, "--memory", re.search(r"Give --memory (\S+)", error)[1])[0] == 0
    assert "Give --memory 880MB" in command("rank", store, "--memory=700MB")[2]


@pytest.mark.slow
def test_labels_count_towards_the_choice_of_shards(tmp_path):
    log = pd.DataFrame({"basket": np.arange(2000) // 2, "item": np.arange(2000) % 999})
    labels = {item: f"{item:>110000}".replace(" ", "x") for item in range(999)}
    log.to_parquet(file := tmp_path / "log.parquet")
    plain = dhcent.read(file, memory="880MB")
    for graph in (
        dhcent.read(file, node_labels=labels, memory="880MB"),
        plain.with_nodes(labels=labels),
    ):
        assert not graph._record.nodes.is_whole
        best = dhcent.centrality(graph, "damped").top_nodes(5)
        assert list(best["label"]) == [labels[item] for item in best["node"]]
