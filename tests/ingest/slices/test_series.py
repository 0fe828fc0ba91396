"""rank --by"""

import glob
import json
import shutil
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import dhcent
from dhcent.api import series
from dhcent.api.hypergraph import slice_of
from dhcent.arrays import weights as matching
from dhcent.errors import InputError
from dhcent.ingest.slices.job import Parts
from dhcent.readers.values import nodes
from dhcent.storage.backends.disk import Disk
from dhcent.store import census
from dhcent.store.blocks import StoredBlock
from tests.growth import COLUMNS, quietly, timed_log

LOG = timed_log(np.random.default_rng(5))
BEGAN = LOG.groupby("basket")["at"].transform("min")
FLAGS = ("--model", "damped", "--no-certify", "--quiet")


@pytest.fixture
def store(tmp_path, monkeypatch, small_blocks):
    monkeypatch.chdir(tmp_path)
    quietly(dhcent.Hypergraph.from_dataframe, LOG, weight="amount", store="shop", **COLUMNS)
    return "shop"


def assert_series(folder, by, values):
    found = pd.read_parquet(sorted(glob.glob(f"{folder}/*/nodes.parquet")))
    assert sorted(found[by].astype(str).unique()) == sorted(values.unique())
    for value, rows in LOG.groupby(values):
        graph = quietly(dhcent.Hypergraph.from_dataframe, rows, weight="amount")
        expected = dhcent.centrality(graph, "damped", certify=False).nodes.set_index("node")
        nodes = found[found[by].astype(str) == value].set_index("node")
        np.testing.assert_allclose(nodes["score"][expected.index], expected["score"], atol=1e-7)
        assert nodes["baskets"].to_dict() == expected["baskets"].to_dict()


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("by", "values"),
    [
        ("month", BEGAN.dt.strftime("%Y-%m")),
        ("week", BEGAN.dt.strftime("%G-W%V")),
        ("quarter", BEGAN.dt.to_period("Q").dt.strftime("%Y-Q%q")),
        ("shop", LOG["shop"].astype(str)),
    ],
)
def test_each_result_is_that_of_its_rows(store, command, monkeypatch, by, values):
    loads, load = [], StoredBlock.load
    monkeypatch.setattr(StoredBlock, "load", lambda self: loads.append(id(self)) or load(self))
    status, out, _ = command("rank", store, "--by", by, "-o", "out", *FLAGS)
    assert status == 0 and len(out.splitlines()) == 1 + values.nunique()
    assert len(loads) == len(set(loads)) == dhcent.open_store(store).info()["blocks"]
    assert_series("out", by, values)
    assert list(dhcent.load_series("out")) == sorted(values.unique())


def test_values_that_differ_only_in_case_get_folders_that_differ_on_any_disk(tmp_path):
    def rank(values):
        rows = [(at, item, value) for at, value in enumerate(values) for item in (0, 1 + at)]
        log = pd.DataFrame(rows, columns=["basket", "item", "shop"])
        graph = quietly(dhcent.Hypergraph.from_dataframe, log, keep_columns="shop")
        return quietly(dhcent.rank_series, graph, "shop", tmp_path, overwrite=True)

    rank(values := ["ab"])
    rank(values := [*values, "AB", "Ab", "aB", "ab.", "\u00e9", "\u00c9"])
    names = [folder.name for folder in tmp_path.iterdir()]
    assert "shop=ab" in names and len({name.lower().rstrip(".") for name in names}) == len(values)
    wanted = {(value, node) for at, value in enumerate(values) for node in (0, 1 + at)}
    found = pd.read_parquet(sorted(map(str, tmp_path.glob("*/nodes.parquet"))))
    assert set(zip(found["shop"], found["node"], strict=True)) == wanted
    loaded = dhcent.load_series(tmp_path)
    assert {(value, node) for value in loaded for node in loaded[value].nodes["node"]} == wanted


def test_raw_input_needs_no_keep_columns(command, tmp_path):
    LOG.to_csv(tmp_path / "log.csv", index=False)
    given = ("--by", "Shop", "--weight-column", "amount", "-o", tmp_path / "out", "--json")
    status, out, _ = command("rank", tmp_path / "log.csv", *given, *FLAGS)
    assert status == 0 and list(json.loads(out)["results"]) == ["1", "2", "3"]
    assert_series(tmp_path / "out", "shop", LOG["shop"].astype(str))


def test_a_series_resumes_and_follows_an_append(store, command, monkeypatch, tmp_path):
    def rank(*flags):
        status, out, err = command(
            "rank", store, "--by=month", "-o", "out", "--json", *FLAGS, *flags
        )
        return json.loads(out)["kept"] if status == 0 else err

    def stop_at_the_third(result, folder, **options):
        if folder.name.endswith("2024-01"):
            raise KeyboardInterrupt
        save(result, folder, **options)

    with monkeypatch.context() as patch:
        save = series.save_result
        patch.setattr(series, "save_result", stop_at_the_third)
        assert "Repeat the command to resume" in rank()
    assert rank() == ["2023-11", "2023-12"]
    assert_series("out", "month", BEGAN.dt.strftime("%Y-%m"))
    assert "month=2023-11 holds a result of other baskets or options" in rank("--tol=1e-9")

    late = LOG[BEGAN.dt.month == 12][:1].assign(item=999)
    quietly(dhcent.Hypergraph.from_dataframe, late, store=store, append=True)
    shutil.rmtree("out/month=2024-02/edges")
    assert "month=2023-12 holds a result of other baskets" in rank()
    assert rank("--overwrite") == ["2023-11", "2024-01"]
    assert 999 in dhcent.load_series("out")["2023-12"].nodes["node"].tolist()


def test_a_folder_with_other_things(store, command, tmp_path):
    assert command("rank", store, "--by=year", "-o", "out", *FLAGS)[0] == 0
    err = command("rank", store, "--by=year", "--since=2024", "-o", "out", "--overwrite", *FLAGS)[2]
    assert "also holds 'year=2023'" in err
    for folder in ("out", store):
        status, _, err = command("rank", store, "--by=shop", "-o", folder, "--overwrite")
        assert status == 2 and "not part of this series" in err
    assert "Name a folder" in command("rank", store, "--by=shop")[2]
    assert "holds a series" in command("export", "out", "-o", "top.csv")[2]


def test_any_value_names_a_folder_and_some_give_no_result(tmp_path):
    shops = ["../up", "a/b", "50% = half", "東京", None, "free"]
    log = pd.DataFrame({"basket": range(6), "item": "tea", "shop": shops, "w": [1] * 5 + [0]})
    graph = quietly(dhcent.Hypergraph.from_dataframe, log, weight="w", keep_columns="shop")
    made = quietly(dhcent.rank_series, graph, "shop", tmp_path / "out")
    assert list(dhcent.load_series(tmp_path / "out")) == list(made) == sorted(shops[:4])
    found = pd.read_parquet(glob.glob(f"{tmp_path}/out/*/nodes.parquet"))
    assert sorted(found["shop"]) == sorted(shops[:4]) and len(list(tmp_path.iterdir())) == 1
    said = " ".join(made.warnings)
    assert "for lack of a value in 'shop': 1 basket" in said and "no result for 'free'" in said


def test_too_many_results_are_refused(store, command, limits, tmp_path):
    limits(series_parts=20)
    status, _, err = command("rank", store, "--by=day", "-o", "out")
    assert status == 2 and "limit of 20" in err and not (tmp_path / "out").exists()


def test_a_period_that_loses_its_last_basket_goes(tmp_path):
    make, store = dhcent.Hypergraph.from_dataframe, tmp_path / "shop"
    log = pd.DataFrame(
        {"basket": [1, 2, 2], "item": list("aab"), "at": ["2024-01", "2024-02", "2024-01"]}
    )
    graph = quietly(make, log[:2], time_column="at", store=store)
    assert len(quietly(dhcent.rank_series, graph, "month", tmp_path / "out")) == 2
    graph = quietly(make, log[2:], store=store, append=True)
    quietly(dhcent.rank_series, graph, "month", tmp_path / "out", overwrite=True)
    assert [folder.name for folder in (tmp_path / "out").iterdir()] == ["month=2024-01"]


@pytest.mark.parametrize(
    ("column", "key"), [("Rank", "Rank_key"), (".a shop", "a_shop"), ("month", "month")]
)
def test_a_kept_column_s_name_misleads_no_reader(tmp_path, column, key):
    log = pd.DataFrame({"basket": [1, 2, 3], "item": "tea", column: ["May", "June", "July"]})
    graph = quietly(dhcent.Hypergraph.from_dataframe, log, keep_columns=column)
    made = quietly(dhcent.rank_series, graph, column, tmp_path / "out")
    found = pd.read_parquet(sorted(glob.glob(f"{tmp_path}/out/*/nodes.parquet")))
    assert found[key].tolist() == ["July", "June", "May"] and found["rank"].tolist() == [1, 1, 1]
    assert "from June" not in dhcent.compare(made).to_text()


def test_the_work_for_a_result_does_not_grow_with_the_other_results(tmp_path, monkeypatch):
    """Each day has items of its own, so the store's nodes grow with the days."""
    counted, count = [], census.census_of
    monkeypatch.setattr(
        census, "census_of", lambda *given: counted.append(given[0]) or count(*given)
    )
    found = {}
    for days in (5, 50):
        rows = np.arange(days * 600)
        log = pd.DataFrame({"basket": rows // 3, "item": rows, "day": rows // 600})
        graph = quietly(
            dhcent.Hypergraph.from_dataframe,
            log,
            node="item",
            keep_columns="day",
            store=tmp_path / f"{days}",
        )
        scratch, cutting = tmp_path / f"scratch-{days}", slice_of(graph)
        with closing(Parts(cutting, "day", cutting.whole.resources.but(scratch=scratch))) as parts:
            counted.clear()
            for value in parts.values:
                ids = parts.graph(value).nodes.ids.to_pylist()
                assert sorted(ids) == list(range(600 * int(value), 600 * int(value) + 600))
            size = sum(file.stat().st_size for file in scratch.rglob("*") if file.is_file())
        found[days] = np.array([size, sum(counted)])
    assert (found[50] <= 11 * found[5]).all() and found[5].all()


def test_the_removal_of_a_result_that_was_cut_short_is_finished(tmp_path, monkeypatch):
    def rank(shops):
        log = pd.DataFrame({"basket": range(len(shops)), "item": "tea", "shop": shops})
        options = {"keep_columns": "shop", "store": tmp_path / "store", "overwrite": True}
        graph = quietly(dhcent.Hypergraph.from_dataframe, log, **options)
        return quietly(dhcent.rank_series, graph, "shop", tmp_path / "out", overwrite=True)

    def dying(self, source, target, rename=Disk.rename):
        if "shop=b/edges" in source:
            raise KeyboardInterrupt
        rename(self, source, target)

    rank(["a", "b"])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Disk, "rename", dying)
        rank(["a"])
    assert not [each for each in rank(["a"]).warnings if "another run" in each]
    assert [folder.name for folder in (tmp_path / "out").iterdir()] == ["shop=a"]


def test_node_values_are_read_once_and_each_result_matches_only_its_own(tmp_path, monkeypatch):
    at = np.arange(120)
    log = pd.DataFrame({"basket": at // 3, "item": at * 7 % 120, "day": at // 12})
    graph = quietly(dhcent.Hypergraph.from_dataframe, log, node="item", keep_columns="day")
    items = [*range(119, -1, -1), 5, "other"]
    weights = pd.Series([*(1.0 + item for item in items[:-1]), -1], items)
    reads, read, rows, match = [], nodes.read_node_values, [], matching.positions_in
    monkeypatch.setattr(nodes, "read_node_values", lambda *a, **k: reads.append(1) or read(*a, **k))
    monkeypatch.setattr(matching, "positions_in", lambda a, b: rows.append(len(b)) or match(a, b))
    cutting = slice_of(graph).with_values(weights, {item: f"L{item}" for item in range(120)})
    with closing(Parts(cutting, "day", cutting.whole.resources)) as parts:
        for value in parts.values:
            found = parts.graph(value).nodes
            ids = found.ids.to_pylist()
            assert sorted(ids) == sorted(log["item"][log["day"] == int(value)])
            assert found.weights.tolist() == [1.0 + item for item in ids]
            assert found.labels.to_pylist() == [f"L{item}" for item in ids]
    assert len(reads) == 2 and sum(rows) == 121 + 120


@pytest.mark.parametrize(
    ("more", "fault"), [({}, "missing weight"), ({"c": -1}, "weight -1"), ({"a": 2}, "two weights")]
)
def test_a_series_checks_the_weights_of_its_own_nodes(tmp_path, more, fault):
    log = pd.DataFrame({"basket": [1, 1, 2, 2, 3], "item": list("abbcd"), "day": list("xxyyz")})
    graph = quietly(dhcent.Hypergraph.from_dataframe, log, keep_columns="day")
    graph = graph.select(containing="b")
    weights = pd.Series([1, 1, *more.values()], ["a", "b", *more])
    with pytest.raises(InputError, match=fault):
        dhcent.rank_series(graph, "day", tmp_path / "bad", node_weights=weights)
    weights = dict.fromkeys("abc", 1)
    assert list(dhcent.rank_series(graph, "day", tmp_path / "ok", node_weights=weights)) == [
        "x",
        "y",
    ]
