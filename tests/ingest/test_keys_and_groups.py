"""Baskets named by several columns, groups in place of items, and the same for data frames."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dhcent
from tests.reference import linear_scores, solve

pytestmark = pytest.mark.filterwarnings("error::dhcent.DhcentWarning")

KEYS = ["shop", "score", "day"]


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(5)
    return pd.DataFrame(
        {
            "shop": rng.choice(["a|b", "a", "%7C", "b%"], 300),
            "score": rng.integers(1, 6, 300),
            "day": pd.Timestamp("2024-03-30", tz="CET")
            + pd.to_timedelta(rng.integers(0, 3, 300), "D"),
            "item": rng.choice([f"i{n}" for n in range(25)], 300),
        }
    )


def scores_of(graph):
    return {str(k): v for k, v in solve(graph).nodes.set_index("node")["score"].items()}


def pairs_of(log, keys=KEYS, node="item"):
    return zip(log.groupby(keys).ngroup(), log[node], strict=True)


@pytest.mark.parametrize("way", ["parquet", "csv", "pandas", "dask"])
def test_results_join_back_on_the_original_columns(log, tmp_path, way):
    if way == "parquet":
        log = log.assign(day=[datetime.date(2024, 1, day.day) for day in log["day"]])
        log.to_parquet(tmp_path / "log")
    elif way == "csv":
        log.to_csv(tmp_path / "log", index=False)
        log = pd.read_csv(tmp_path / "log")
    if way in ("pandas", "dask"):
        frame = log if way == "pandas" else dd.from_pandas(log, 3)
        graph = dhcent.Hypergraph.from_dataframe(frame, edge=KEYS)
    else:
        graph = dhcent.read(tmp_path / "log", edge=KEYS)
    nodes, result = linear_scores(pairs_of(log)), solve(graph)
    result.save(tmp_path / "out")
    sums = (
        log.drop_duplicates()
        .assign(x=lambda rows: rows["item"].map(nodes))
        .groupby(KEYS)["x"]
        .sum()
    )
    for found in (
        result.baskets.compute(),
        dhcent.load_result(tmp_path / "out").baskets.compute(),
        pd.read_parquet(tmp_path / "out/baskets"),
    ):
        joined = sums.reset_index().merge(
            found, left_on=KEYS, right_on=["shop", "score_key", "day"], validate="1:1"
        )
        assert len(joined) == len(sums)
        ratios = joined["score_y"] / joined["x"]
        assert ratios.to_numpy() == pytest.approx(ratios[0], rel=1e-6)


def test_weights_by_a_key_of_several_columns(log, tmp_path):
    keys = KEYS[:2]
    weights = log.groupby(keys).size().rename("weight") ** 2
    weights.reset_index()[["weight", *keys[::-1]]].to_csv(tmp_path / "w.csv", index=False)
    expected = linear_scores(pairs_of(log, keys), {str(n): w for n, w in enumerate(weights)})
    for given in (weights, weights.swaplevel(), weights.to_dict(), tmp_path / "w.csv"):
        graph = dhcent.Hypergraph.from_dataframe(log, edge=keys, edge_weights=given)
        assert scores_of(graph) == pytest.approx(expected, abs=1e-7)


def test_a_column_with_a_comma_in_its_name_wins(tmp_path):
    (tmp_path / "log.csv").write_text('a,b,"a,b",ab,item\n1,1,7,1,x\n1,2,7,2,y\n')
    assert dhcent.read(tmp_path / "log.csv", edge="a,b").num_hyperedges == 1


def test_groups_with_gaps_weights_and_labels(log):
    groups = {f"i{n}": n % 5 for n in range(1, 40)}
    kept = log[log["item"] != "i0"].assign(group=lambda rows: rows["item"].map(groups))
    options = {"node_weights": {n: n + 1 for n in range(5)}, "node_labels": {3: "dairy"}}
    with pytest.warns(dhcent.DhcentWarning, match=f"'i0' has no group.* {len(log) - len(kept)} of"):
        graph = dhcent.Hypergraph.from_dataframe(
            log, edge=KEYS, weight="score", node_groups=groups, **options
        )
    weights = {str(n): w for n, w in enumerate(kept.groupby(KEYS)["score"].sum())}
    expected = linear_scores(
        pairs_of(kept, node="group"), weights, {str(n): n + 1 for n in range(5)}
    )
    assert scores_of(graph) == pytest.approx(expected, abs=1e-7)
    assert graph.nodes.dropna()["node"].tolist() == [3]
    with pytest.raises(dhcent.InputError, match="'i1' is in two groups"):
        twice = pd.Series(["a", "b"], ["i1", "i1"])
        dhcent.Hypergraph.from_dataframe(log, edge=KEYS, node_groups=twice)


def test_dask_frames_of_every_form(log):
    log = log.assign(order=log.groupby(KEYS).ngroup())[["order", "item"]]
    expected = linear_scores(zip(log["order"], log["item"], strict=True))
    lists = log.groupby("order")["item"].agg(list)
    for frame, options in [
        (log.set_index("order"), {}),
        (lists.to_frame("bought").reset_index(drop=True), {}),
        (lists.reset_index(), {}),
        (pd.crosstab(log["order"], log["item"]), {"format": "one-hot"}),
        (pd.DataFrame(lists.tolist()), {"format": "wide"}),
        (pd.concat([log, log.assign(order=-5, item="z")]), {"where": "order >= 0"}),
    ]:
        for given in (frame, dd.from_pandas(frame, 3)):
            graph = dhcent.Hypergraph.from_dataframe(given, **options)
            assert scores_of(graph) == pytest.approx(expected, abs=1e-7)


def test_the_decimal_mark_is_decided_once_for_a_dask_frame():
    frame = pd.DataFrame({"order": [1, 2, 2], "item": [*"abc"], "net": ["1.234", "0", "2,5"]})
    graph = dhcent.Hypergraph.from_dataframe(dd.from_pandas(frame, 2), weight="net")
    assert sorted(graph.edge_weights.compute()) == [2.5, 1234]


def test_options_that_need_another_or_the_raw_input(groceries_log, tmp_path):
    dhcent.read(groceries_log, store=tmp_path / "s")
    with pytest.raises(
        dhcent.InputError, match="label_column= has no meaning without node_labels="
    ):
        dhcent.read(groceries_log, label_column="name")
    with pytest.raises(dhcent.InputError, match="where= cannot apply"):
        dhcent.read(tmp_path / "s", where="amount > 1")
    with pytest.warns(dhcent.DhcentWarning, match="sheet= was ignored"):
        dhcent.read(tmp_path / "s", sheet="a")
