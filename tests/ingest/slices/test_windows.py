"""Rolling windows, half-lives, and filters that could split a basket."""

import datetime

import numpy as np
import pandas as pd
import pytest

import dhcent
from dhcent.api.hypergraph import graph_record
from tests.growth import COLUMNS, assert_is, baskets_of, quietly, timed_log

LOG = timed_log(np.random.default_rng(5), baskets=200)
BEGAN = LOG.groupby("basket")["at"].transform("min")
DAY = pd.Timedelta(days=1)


def decayed(rows, days, weight=None):
    baskets = baskets_of(rows, weight)
    times = rows.astype({"basket": str}).groupby("basket")["at"].min()
    return baskets.assign(weight=baskets["weight"] * 0.5 ** ((times.max() - times) / DAY / days))


def read(log=LOG, **options):
    return quietly(dhcent.Hypergraph.from_dataframe, log, **COLUMNS | options)


def dated(*times, **columns):
    table = {"basket": range(len(times)), "item": "tea", "at": times, "shop": 1}
    return pd.DataFrame(table | columns)


def listed(graph):
    """Each basket's listing, with the weight of its hyperedge and the sum over its listings."""
    tables = []
    for source in quietly(graph_record, graph).sources:
        table = pd.concat(each.to_pandas() for each in source.baskets(None))
        table["merged"] = source.load().weights[table["row"]]
        tables.append(table.assign(summed=table.groupby("row")["weight"].transform("sum")))
    return pd.concat(tables).astype({"basket": str}).set_index("basket").sort_index()


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("since", "until", "days"),
    [
        ("28d", "7d", (28, 7)),
        ("4W", "36h", (28, 1.5)),
        (datetime.timedelta(days=30), pd.Timedelta(hours=12), (30, 0.5)),
        ("999999999w", "0.5w", (1000, 3.5)),
    ],
)
def test_a_window_counts_back_from_the_latest_basket(since, until, days, tmp_path):
    age = (BEGAN.max() - BEGAN) / DAY
    graph = read(store=tmp_path / "shop").select(until=until).select(since=since)
    assert_is(graph, baskets_of(LOG[(age <= days[0]) & (age > days[1])]))


def test_a_window_includes_its_start_and_ignores_other_choices():
    graph = read(dated("2024-01-01", "2024-01-02", "2024-01-03", "2024-01-04", shop=[1, 1, 1, 2]))
    info = graph.select(where="shop = 1").select(since="2d").info()
    assert info["baskets"] == 2
    assert info["source"]["selection"] == {
        "since": "2024-01-02",
        "since_back": "2d",
        "where": ["shop = 1"],
    }


@pytest.mark.usefixtures("small_blocks")
def test_the_latest_basket_is_one_that_the_store_still_has(tmp_path):
    log = dated(*(f"2024-01-{day:02d}" for day in range(1, 21)), "2024-06-01", item=range(21))
    read(log, edge="basket", node="item", store=tmp_path / "shop")
    graph = read(log[-1:].assign(at="2023-01-01", item=0), store=tmp_path / "shop", append=True)
    assert graph.info()["times"][1] == "2024-06-01"  # the manifest's bound is now too late
    assert sorted(graph.select(since="1d").nodes["node"]) == [18, 19]
    weights = graph.select(half_life="1d").edge_weights.compute()
    assert sorted(weights)[-2:] == [0.5, 1]


@pytest.mark.sweep(2)
@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("weight", [None, "amount"])
@pytest.mark.parametrize(
    ("selection", "rows"),
    [
        ({}, LOG),
        ({"where": "shop = 2", "until": "2024-02"}, LOG[(LOG.shop == 2) & (BEGAN < "2024-02")]),
        ({"containing": 7}, LOG[LOG["basket"].isin(LOG.query("item == 7")["basket"])]),
    ],
    ids=["all", "filtered", "containing"],
)
def test_weights_halve_from_the_latest_selected_basket(selection, rows, weight, tmp_path):
    store = tmp_path / "shop" if weight else None
    graph = read(weight=weight, store=store).select(half_life="30d").select(**selection)
    expected = decayed(rows, 30, weight).sort_index()
    assert_is(graph, expected)
    found = listed(graph)
    np.testing.assert_allclose(found["weight"], expected["weight"], rtol=1e-12)
    np.testing.assert_allclose(found["summed"], found["merged"], rtol=1e-12)
    shops = rows.astype({"basket": str}).groupby("basket")["shop"].first()
    assert found["kept_0"].to_dict() == shops.to_dict()


@pytest.mark.usefixtures("small_blocks")
def test_a_slice_lists_its_baskets_own_weights_and_values_of_any_type(tmp_path):
    read(LOG, weight="amount", store=tmp_path / "shop")
    late = dated("2025-01-01", shop="north", basket=-1, item=1, amount=2.5)
    graph = read(late, store=tmp_path / "shop", append=True).select(since="2024-02")
    expected = baskets_of(pd.concat([LOG[BEGAN >= "2024-02"], late]), "amount")
    assert listed(graph)["weight"].to_dict() == pytest.approx(expected["weight"].to_dict())


def test_the_commands_agree_with_weights_given_in_a_file(command, tmp_path):
    LOG.to_csv(log := tmp_path / "log.csv", index=False)
    read(store=tmp_path / "shop")
    rows = LOG[BEGAN.max() - BEGAN <= 56 * DAY]
    weights = decayed(rows, 14)["weight"].rename(int)
    expected = quietly(dhcent.centrality, read(rows, edge_weights=weights), "damped")
    for at, source in enumerate([(log, "--time-column=at"), (tmp_path / "shop",)]):
        flags = (
            "--since=8w",
            "--half-life=2w",
            "--model=damped",
            "--report",
            tmp_path / f"{at}.html",
        )
        status, out, _ = command("rank", *source, *flags, "-o", tmp_path / str(at))
        assert status == 0 and "halves for every 2w" in (tmp_path / f"{at}.html").read_text()
        assert "2w" in out
        result = dhcent.load_result(tmp_path / str(at))
        explained = (each.explain(1).drop(columns="nodes") for each in (result, expected))
        pd.testing.assert_frame_equal(*explained, atol=1e-7)
        pd.testing.assert_frame_equal(result.companions(1), expected.companions(1), atol=1e-7)


@pytest.mark.usefixtures("small_blocks")
def test_each_result_of_a_series_counts_from_its_own_latest_basket(tmp_path):
    graph = read().select(half_life="10d")
    series = quietly(dhcent.rank_series, graph, "month", tmp_path / "out", "damped")
    assert len(series) == 4
    for month, result in series.items():
        expected = decayed(LOG[BEGAN.dt.strftime("%Y-%m") == month], 10)
        edges = result.edges.compute(scheduler="sync")
        found = {frozenset(map(str, e.nodes)): e.weight for e in edges.itertuples()}
        assert found == pytest.approx(expected.groupby("set", sort=False)["weight"].sum().to_dict())
    with pytest.raises(dhcent.StorageError) as caught:
        dhcent.rank_series(graph.select(half_life="11d"), "month", tmp_path / "out", "damped")
    assert caught.value.code == "result-of-another-job"


def test_resampling_sees_each_baskets_decayed_weight():
    weights = decayed(LOG, 14)["weight"].rename(int)
    found, expected = (
        dhcent.centrality(graph, "damped", resamples=400).nodes["score_error"][:5]
        for graph in (read().select(half_life="2w"), read(edge_weights=weights))
    )
    np.testing.assert_allclose(found, expected, rtol=0.2)  # the two have draws of their own


def test_a_series_follows_a_rolling_window(tmp_path):
    log, store = dated("2024-01-01", "2024-01-02", "2024-01-03"), tmp_path / "shop"
    dhcent.rank_series(read(log[:2], store=store).select(since="1d"), "day", tmp_path / "out")
    graph = read(log[2:], store=store, append=True).select(since="1d")
    series = dhcent.rank_series(graph, "day", tmp_path / "out", overwrite=True)
    assert series.summary()["kept"] == ["2024-01-02"]
    assert list(dhcent.load_series(tmp_path / "out")) == ["2024-01-02", "2024-01-03"]


def test_checkpoints_and_starts_under_a_half_life(tmp_path):
    whole, options = read(), {"model": "damped", "checkpoint": tmp_path / "saved"}
    with pytest.raises(dhcent.NotConvergedError):
        dhcent.centrality(whole.select(half_life="7d"), max_passes=2, **options)
    with pytest.raises(dhcent.StorageError) as caught:
        dhcent.centrality(whole.select(half_life="8d"), **options)
    assert caught.value.code == "checkpoint-of-another-job"
    graph = read(blocks=3).select(half_life="1w")
    expected = assert_is(graph, decayed(LOG, 7)).nodes.set_index("node")["score"]
    resumed = dhcent.centrality(graph, **options)
    assert resumed.summary()["execution"]["resumed_at_pass"] == 2
    for result in (
        resumed,
        dhcent.centrality(graph, "damped", start=dhcent.centrality(whole, "damped")),
    ):
        found = result.nodes.set_index("node")["score"]
        np.testing.assert_allclose(found[expected.index], expected, atol=1e-7)


@pytest.mark.parametrize("model", ["linear", "damped", "log-exp", "max"])
def test_baskets_that_are_thousands_of_half_lives_old(model):
    days = pd.date_range("2020-01-01", periods=1500).repeat(2)
    items = [item for day in range(1500) for item in ("tea", f"item-{day}")]
    log = pd.DataFrame({"basket": np.arange(3000) // 2, "item": items, "at": days, "shop": 1})
    graph = read(log).select(half_life="1d")
    assert graph.info()["edge_weights"]["zeros"] == 1500 - 901
    top = quietly(dhcent.centrality, graph, model).top_nodes(3)
    assert top["node"].tolist() == ["tea", "item-1499", "item-1498"]


def test_a_half_life_leaves_out_baskets_without_a_time():
    with pytest.warns(dhcent.DhcentWarning) as caught:
        info = read(dated("2024-01-01", None, "2024-01-02")).select(half_life="1d").info()
    assert [each.message.code for each in caught] == ["baskets-without-age"]
    assert (info["baskets"], info["edge_weights"]["total"]) == (2, 1.5)


@pytest.mark.parametrize(
    ("selection", "code"),
    [
        ({"since": "7d", "until": "1w"}, "options-conflict"),
        ({"since": "3m"}, "bad-option-value"),
        ({"since": "-3d"}, "bad-option-value"),
        ({"since": datetime.timedelta(days=-3)}, "bad-option-value"),
        ({"half_life": "0d"}, "bad-option-value"),
        ({"half_life": 30}, "bad-option-value"),
        ({"half_life": "2024-01-01"}, "bad-option-value"),
        ({"until": "100w"}, "no-basket-fits"),
        ({"half_life": "1d", "since": "2031"}, "no-basket-fits"),
        ({"half_life": "1d", "where": "shop = 9"}, "no-basket-fits"),
    ],
)
def test_refusals(selection, code):
    with pytest.raises(dhcent.InputError) as caught:
        read().select(**selection).info()
    assert caught.value.code == code


@pytest.mark.parametrize("flag", ["--since=28d", "--half-life=30d"])
def test_spans_need_times(flag, command, groceries_log, tmp_path):
    dhcent.read(groceries_log, store=tmp_path / "shop")
    for source in (groceries_log, tmp_path / "shop"):
        status, _, err = command("rank", source, flag)
        assert status == 2 and "--time-column" in err and flag.partition("=")[0] in err


@pytest.mark.sweep(7)
@pytest.mark.parametrize("is_late", [False, True])
@pytest.mark.parametrize(
    ("second_row", "where", "differs"),
    [
        ({"at": "2024-01-02 00:01"}, "at < 2024-01-02", True),
        ({"at": "2024-01-02 00:01"}, "shop = 1", False),
        ({"at": "2024-01-01 23:59"}, "at < 2024-01-02", False),
        ({"at": "2024-01-01 23:59"}, "at < 2024-01-01 23:55", True),
        ({"at": "2024-01-01 23:59"}, "at < 23:55", True),
        ({"at": None}, "at = 2024-01", True),
        ({"shop": None}, "shop = 1", True),
        ({}, "at < 23:55", False),
    ],
)
def test_a_store_warns_where_a_filter_could_split_a_basket(
    second_row, where, differs, is_late, tmp_path
):
    first = {"basket": 1, "item": "tea", "at": "2024-01-01 23:50", "shop": 1}
    log = pd.DataFrame([first, first | {"basket": 2}, first | {"item": "jam"} | second_row])
    stored = read(log[:2] if is_late else log, store=tmp_path / "shop")
    stored = read(log[2:], store=tmp_path / "shop", append=True) if is_late else stored
    info = quietly(stored.select(where=where).info)
    assert info["nodes"] == 2 and read(log, where=where).num_nodes == (1 if differs else 2)
    codes = [each["code"] for each in info["diagnostics"]]
    assert ("filter-takes-whole-baskets" in codes) == differs
