"""What each format version wrote for groceries.csv must open in every release.

The folders here are never regenerated. A new format version adds a folder of its own.
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dhcent
from tests.growth import assert_is, baskets_of, quietly
from tests.reference import algorithm_1, companion_shares, incidence, node_scores, powers, solve

HERE = Path(__file__).parent
LOG = pd.read_csv(HERE / "groceries.csv")
COUNTS = LOG.groupby("item")["basket_id"].nunique().to_dict()
TIMED = LOG.rename(columns={"basket_id": "basket"}).assign(
    at=pd.Timestamp("2024-01-01") + pd.to_timedelta(LOG["basket_id"] % 100, "D"),
    shop=LOG["basket_id"] % 2,
)


@pytest.fixture(params=["version-1", "version-2", "version-2-shards"])
def stored(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / "stored")


def assert_right(result):
    """The max model, with baskets weighted by their amounts."""
    log = pd.read_csv(HERE / "groceries.csv")
    b = pd.crosstab(log["item"], log["basket_id"]).clip(upper=1)
    weights = log.groupby("basket_id")["amount"].sum().to_numpy()
    x, y, _ = algorithm_1(b.to_numpy(), *powers(1, 1, 10, 0.1), w=weights)
    np.testing.assert_allclose(result.nodes.set_index("node")["score"][b.index], x, atol=1e-6)
    found = result.baskets.compute().set_index("basket")["score"][b.columns]
    np.testing.assert_allclose(found / found.sum(), y, atol=1e-6)
    assert result.edges["weight"].sum().compute() == pytest.approx(weights.sum())


def test_a_store(stored):
    graph = dhcent.open_store(stored / "store")
    assert graph.info(verify=True)["blocks"] >= 2
    assert_right(result := dhcent.centrality(graph, "max"))
    assert result.nodes.set_index("node")["baskets"].to_dict() == COUNTS
    holding = LOG["basket_id"].isin(LOG.query("item == 'milk'")["basket_id"])
    assert_is(graph.select(containing="milk"), baskets_of(TIMED[holding], "amount"))


def test_a_result(stored):
    assert_right(result := dhcent.load_result(stored / "result"))
    result.export(stored / "top.csv")
    result.save(stored / "again")
    for nodes in (pd.read_csv(stored / "top.csv"), dhcent.load_result(stored / "again").nodes):
        assert nodes.set_index("node")["baskets"].to_dict() == COUNTS
    fresh = dhcent.centrality(dhcent.read(HERE / "groceries.csv", weight="amount", blocks=3), "max")
    comparison = dhcent.compare([result, fresh])
    assert comparison.movers().empty and re.search(": nothing|No item moved", comparison.to_text())


def left_in_a_swap(folder, seal, moved):
    """As release 0.1 left a folder if it was killed when it had ``moved`` files into place."""
    staging = folder / f".dhcent-staging-{'0' * 32}"
    paths = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*.*"))
    plan = {"format": json.loads((folder / seal).read_text())["format"], "replaces": True}
    for path in {seal, *[path for path in paths if path != seal][moved:]}:
        (staging / "content" / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).rename(staging / "content" / path)
        if path != seal:
            (folder / path).write_bytes(b"of the one that was being replaced")
    (staging / ".lock").touch()
    (staging / "ready.json").write_text(json.dumps(plan | {"paths": paths}))


@pytest.mark.sweep(4)
@pytest.mark.parametrize("moved", [0, 3, 99])
def test_one_that_was_left_in_the_middle_of_a_swap(stored, moved):
    def contents():
        return {file: file.read_bytes() for file in stored.rglob("*") if file.is_file()}

    left_in_a_swap(stored / "store", "manifest.json", moved)
    left_in_a_swap(stored / "result", "run.json", moved)
    before, graph = contents(), dhcent.read(stored / "store")
    assert graph.info(verify=True)["verified"]
    assert_right(result := dhcent.centrality(graph, "max"))
    assert_right(dhcent.load_result(stored / "result"))
    assert contents() == before
    with pytest.raises(dhcent.StorageError, match="already holds"):
        result.save(stored / "result")
    result.save(stored / "result", overwrite=True)
    assert_right(dhcent.load_result(stored / "result"))
    assert not list((stored / "result").glob(".dhcent-staging-*"))


@pytest.mark.parametrize("in_a_swap", [False, True])
@pytest.mark.parametrize("stored", ["version-2"], indirect=True)
def test_a_store_that_has_grown_grows_on(stored, in_a_swap):
    """It was made from TIMED: first.csv, and then the other rows, some of them late."""
    if in_a_swap:
        left_in_a_swap(stored / "store", "manifest.json", 3)
    later = TIMED[:30].assign(item="tea")
    graph = dhcent.Hypergraph.from_dataframe(later, store=stored / "store", append=True)
    log = pd.concat([TIMED, later])
    assert_is(graph, baskets_of(log, "amount"))
    part = graph.select(since="2024-02", where="shop = 1")
    assert_is(part, baskets_of(log.query("at >= '2024-02' and shop == 1"), "amount"))
    with pytest.warns(dhcent.DhcentWarning, match="is unchanged|is a copy"):
        dhcent.read(stored / "first.csv", store=stored / "store", append=True)


@pytest.mark.parametrize("stored", ["version-2"], indirect=True)
def test_a_store_that_kept_every_row_goes_on_keeping_them(stored):
    later = TIMED[:30].assign(item="tea", quantity=0)
    graph = dhcent.Hypergraph.from_dataframe(later, store=stored / "store", append=True)
    assert_is(graph, baskets_of(pd.concat([TIMED, later.drop(columns="quantity")]), "amount"))


@pytest.mark.parametrize("stored", ["version-1"], indirect=True)
def test_version_1_takes_an_append_where_it_holds_enough(stored):
    later = TIMED[:30].assign(item=7, basket=TIMED["basket"][:30] + 55)
    later = later.rename(columns={"basket": "basket_id"})
    with pytest.raises(dhcent.InputError, match=r"each basket's own weight.*Ingest all the input"):
        dhcent.Hypergraph.from_dataframe(later, store=stored / "store", append=True)
    graph = dhcent.Hypergraph.from_dataframe(later, store=stored / "unweighted", append=True)
    assert graph.info(verify=True)["format_version"] == 3
    assert_is(graph, baskets_of(pd.concat([LOG, later]).rename(columns={"basket_id": "basket"})))


@pytest.mark.sweep(2)
@pytest.mark.parametrize("purge", [False, True])
def test_a_store_takes_a_removal_a_restore_and_a_sync(stored, purge):
    store, holding = stored / "store", LOG.query("item == 'milk'")["basket_id"]
    without = baskets_of(TIMED[~TIMED["basket"].isin(holding)], "amount")
    assert_is(dhcent.remove(store, containing="milk", purge=purge), without)
    if not purge:
        assert_is(dhcent.restore(store), baskets_of(TIMED, "amount"))
        assert_is(dhcent.restore(store), without)
    key = dhcent.open_store(store).info()["source"]["detected"]["edge_column"]
    TIMED.rename(columns={"basket": key})[::-1].to_csv(stored / "all.csv", index=False)
    graph = quietly(dhcent.read, stored / "all.csv", store=store, sync=True)
    assert graph.last_change()["removed_baskets"] == holding.nunique()
    assert_is(graph, without)


@pytest.mark.parametrize("stored", ["version-3"], indirect=True)
def test_version_3_keeps_its_history_its_removals_and_its_attributes(stored):
    """It was made from TIMED, with text ids: an ingest, an append, and a removal of milk's baskets.

    Results and checkpoints did not change with this version.
    """
    store, log = stored / "store", TIMED.assign(basket="b" + TIMED["basket"].astype(str))
    rest = log[~log["basket"].isin(log.query("item == 'milk'")["basket"])]
    graph = dhcent.open_store(store)
    actions = [state["action"] for state in graph.info(verify=True)["history"]]
    assert actions == ["ingest", "append", "remove"]
    assert graph.nodes["initial"].tolist() == graph.nodes["node"].str[0].tolist()
    assert_is(graph, baskets_of(rest, "amount"))
    assert_is(dhcent.restore(store, generation=0), baskets_of(log[:100], "amount"))
    assert_is(dhcent.restore(store, generation=1), baskets_of(log, "amount"))
    dhcent.restore(store, generation=2)
    log.to_csv(stored / "all.csv", index=False)
    options = {"store": store, "sync": True, "node_labels": stored / "labels.csv"}
    with pytest.warns(dhcent.DhcentWarning, match="had been removed"):
        assert_is(dhcent.read(stored / "all.csv", **options), baskets_of(rest, "amount"))


@pytest.mark.parametrize(
    ("stored", "method"),
    [("version-1", method) for method in ("auto", "alternating", "paper")]
    + [("version-2-shards", "auto")],
    indirect=["stored"],
)
def test_a_checkpoint(stored, method):
    graph = dhcent.open_store(stored / "store")
    result = dhcent.centrality(graph, "max", method=method, checkpoint=stored / method)
    assert (saved := result.summary(0)["execution"]["resumed_at_pass"]) >= 7
    # A solve that ignored the saved vectors would reach the same scores, in as many passes again.
    assert result.passes - saved < solve(graph, "max", method=method).passes
    assert_right(result)


def test_a_stored_result_is_explained_and_reported(stored, command):
    b = pd.crosstab(LOG["item"], LOG["basket_id"]).clip(upper=1)
    weights = LOG.groupby("basket_id")["amount"].sum().to_numpy()
    x, y, _ = algorithm_1(b.to_numpy(), *powers(1, 1, 10, 0.1), w=weights)
    expected = companion_shares(b.to_numpy(), b.index.get_loc("milk"), x**10, weights * y)
    found = dhcent.load_result(stored / "result").companions("milk", 99).set_index("node")["share"]
    np.testing.assert_allclose(found.reindex(b.index, fill_value=0), expected, atol=1e-5)
    assert f"in {COUNTS['milk']} baskets" in command("explain", stored / "result", "milk")[1]
    assert "weighted by its amount" in command("info", stored / "result")[1]
    assert command("report", stored / "result", "-o", stored / "r.html")[0] == 0
    assert "Of its companions" in (stored / "r.html").read_text(encoding="utf-8")


def holds(found, stored):
    """Whether ``found`` has every value of ``stored``, whatever keys it has gained."""
    if isinstance(stored, dict):
        return all(key in found and holds(found[key], value) for key, value in stored.items())
    return found == stored


def test_a_stored_run_loses_nothing_and_invents_no_count(stored):
    run = json.loads((stored / "result/run.json").read_text())
    result = dhcent.load_result(stored / "result")
    summary = result.summary(0)
    for key in ("format_version", "top_nodes", "top_edges"):
        del run[key]
    assert holds(summary, run) and summary["diagnostics"] == []
    for key in ("baskets", "weighted", "zeros"):
        assert (key in summary) == (key in run)
    assert result.nodes.set_index("node")["baskets"].to_dict() == COUNTS


def test_a_checkpoint_from_before_its_method_had_more_to_save(tmp_path):
    """The linear model's own entries, and the width of a tie, came later than version 1."""
    edges = [[0, 1], [1, 2], [2, 3], [3, 4], [5, 6]]
    with pytest.warns(dhcent.DhcentWarning), pytest.raises(dhcent.NotConvergedError):
        dhcent.centrality(dhcent.Hypergraph.from_edges(edges), max_passes=3, checkpoint=tmp_path)
    with np.load(file := tmp_path / "checkpoint.npz") as archive:
        arrays = {n: archive[n] for n in archive if not n.startswith(("linear_", "contest_tie"))}
    header = json.loads(str(arrays.pop("header")))
    assert len(arrays) == len(header["arrays"]) - 4
    np.savez(file, header=json.dumps(header | {"arrays": list(arrays)}), **arrays)
    result = solve(edges, checkpoint=tmp_path)
    assert result.summary(0)["execution"]["resumed_at_pass"] == 3
    expected = algorithm_1(incidence(edges), *powers(1, 1, 1, 1))[0]
    np.testing.assert_allclose(node_scores(result), expected, atol=1e-6)
