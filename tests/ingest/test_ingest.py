import dataclasses

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dhcent
from dhcent import Hypergraph
from dhcent.arrays import ids
from dhcent.ingest import baskets, group, numbering, partition, row_shuffle, set_shuffle
from tests.reference import solve


def random_log(rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "basket": rng.integers(0, rows // 3, rows),
            "item": rng.zipf(1.5, rows) % 50,
            "amount": rng.integers(0, 9, rows).astype(float),
        }
    )


def as_text(log):
    return log.assign(basket="b" + log["basket"].astype(str), item="i" + log["item"].astype(str))


def assert_matches_pandas(graph, log):
    grouped = log.groupby("basket").agg(items=("item", frozenset), weight=("amount", "sum"))
    merged = grouped.reset_index().groupby("items", sort=False)
    expected = merged.agg(
        edge=("basket", "min"), weight=("weight", "sum"), baskets=("basket", "size")
    )
    result = solve(graph)
    edges = result.edges.compute()
    found = {frozenset(e.nodes): (e.edge, e.weight, e.baskets) for e in edges.itertuples()}
    assert len(found) == len(edges)
    assert found == {items: tuple(row) for items, *row in expected.itertuples()}
    joined = result.baskets.compute().merge(edges, on=["edge", "score"])
    assert len(joined) == len(grouped)
    assert {b.basket: frozenset(b.nodes) for b in joined.itertuples()} == grouped["items"].to_dict()


def in_files(log, folder, count=5):
    for number in range(count):
        log[number::count].to_parquet(folder / f"{number}.parquet", index=False)
    return folder


@pytest.fixture(params=[2, 1024], ids=["in levels", "at once"])
def small_tasks(limits, request):
    """Many tasks in every round, as a large log has."""
    limits(task_rows=200, buckets=5, disk_fan_out=request.param)


@pytest.mark.parametrize("form", [lambda log: log, as_text])
def test_baskets_spread_over_files_and_tasks(tmp_path, small_tasks, form):
    log = form(random_log())
    assert_matches_pandas(dhcent.read(in_files(log, tmp_path), weight="amount", blocks=6), log)


@pytest.mark.sweep(5)
@pytest.mark.parametrize("form", [lambda log: log, as_text])
@pytest.mark.parametrize("strays", [0, 40, 1200])
def test_a_log_in_order_of_baskets_but_for_stray_rows(tmp_path, small_tasks, form, strays):
    """Files end in mid-basket, and the last are too mixed for their rows to travel as runs."""
    log = random_log().assign(basket=lambda rows: rows["basket"] // 3)
    log = form(pd.concat([log[strays:].sort_values("basket"), log[:strays]]))
    for number, start in enumerate(range(0, len(log), 431)):
        log[start : start + 431].to_parquet(tmp_path / f"{number}.parquet", index=False)
    assert_matches_pandas(
        dhcent.read(tmp_path, weight="amount", blocks=6, accept="basket-ids-restart"), log
    )


def test_one_basket_of_more_rows_than_a_task_holds(tmp_path, small_tasks):
    log = pd.concat([random_log(300), random_log(4000, seed=1).assign(basket=7)])
    graph = dhcent.read(in_files(log, tmp_path), weight="amount", accept="basket-ids-restart")
    assert_matches_pandas(graph, log)


def test_colliding_set_hashes_merge_nothing(tmp_path, small_tasks, monkeypatch):
    monkeypatch.setattr(baskets, "hash_sets", lambda offsets, members, hashes: hashes.fill(1))
    log = random_log()
    assert_matches_pandas(dhcent.read(in_files(log, tmp_path), weight="amount"), log)


def test_colliding_id_hashes_merge_nothing(tmp_path, small_tasks, monkeypatch):
    keys_of = ids.keys_of

    def colliding(values, salt=0):
        return keys_of(values, salt) >> 61 * (ids.is_text(values) and not salt)

    for module in (ids, numbering, partition, group, row_shuffle, set_shuffle):
        monkeypatch.setattr(module, "keys_of", colliding)
    log = as_text(random_log())
    assert_matches_pandas(dhcent.read(in_files(log, tmp_path), weight="amount"), log)


def test_lost_rows_are_noticed(tmp_path, small_tasks, monkeypatch):
    def lose_a_file(make=group.Grouping, **settings):
        rows = settings.pop("rows")
        fewer = dataclasses.replace(rows, groups=[files[1:] or files for files in rows.groups])
        return make(rows=fewer, **settings)

    monkeypatch.setattr(group, "Grouping", lose_a_file)
    with pytest.raises(dhcent.StorageError, match="3,000 rows went in"):
        dhcent.read(in_files(random_log(), tmp_path))


def test_listed_edge_weights_meet_their_baskets(tmp_path, small_tasks):
    log = random_log()
    weights = log.groupby("basket")["amount"].sum()
    assert_matches_pandas(dhcent.read(in_files(log, tmp_path), edge_weights=weights), log)


def test_a_dask_dataframe():
    import dask.dataframe as dd

    log = as_text(random_log())
    assert_matches_pandas(Hypergraph.from_dataframe(dd.from_pandas(log, 4), weight="amount"), log)


def test_size_limits_count_distinct_items_and_leave_nodes_isolated():
    graph = Hypergraph.from_edges([["a", "a"], ["b", "c"], [*"bcde"]], min_size=2, max_size=3)
    scores = solve(graph).nodes.set_index("node")["score"].to_dict()
    assert scores == {"b": 0.5, "c": 0.5, "a": 0, "d": 0, "e": 0}
    with pytest.raises(dhcent.InputError, match="min_size="):
        Hypergraph.from_edges([["a"]], min_size=2)


@pytest.mark.parametrize("weight", [-1, np.inf, np.nan, None])
def test_a_bad_weight_is_refused_by_its_id(weight):
    edges = {"first": ["a", "b"], "second": ["b", "c"]}
    given = {} if weight is None else {"second": weight, "c": weight}
    with pytest.raises(dhcent.InputError, match="basket second"):
        Hypergraph.from_edges(edges, edge_weights={"first": 1} | given)
    with pytest.raises(dhcent.InputError, match="node c"):
        Hypergraph.from_edges(edges).with_nodes(weights={"a": 1, "b": 1} | given)


def test_two_weights_for_one_id_are_refused():
    with pytest.raises(dhcent.InputError, match="node a has two weights"):
        Hypergraph.from_edges([["a"]], node_weights=pd.Series([1, 2], ["a", "a"]))


def test_a_refunded_basket_weighs_zero():
    log = pd.DataFrame({"basket": [1, 1, 1, 2], "item": [*"abab"], "paid": [0.3, -0.1, -0.2, 1]})
    assert Hypergraph.from_dataframe(log, weight="paid").info()["edge_weights"]["zeros"] == 1


def test_a_budget_too_small_names_one_that_works(tmp_path):
    count = 300_000
    pd.DataFrame({"basket": np.arange(count) // 3, "item": range(count)}).to_parquet(tmp_path / "a")
    with pytest.raises(dhcent.ResourceError, match="300,000 nodes") as caught:
        dhcent.read(tmp_path / "a", memory="600MB")
    needed = caught.value.diagnostic.evidence["needed"]
    assert solve(dhcent.read(tmp_path / "a", memory=needed), powers="1,1/2,1,1").converged


def test_generate_is_seeded_skewed_and_unsorted(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        dhcent.generate(tmp_path / name, rows=80_000, items=1000, seed=seed)
    a, b, c = (pq.read_table(tmp_path / name).to_pandas() for name in "abc")
    assert a.equals(b)
    assert not a.equals(c)
    sizes, popularity = a["basket_id"].value_counts(), a["item_id"].value_counts().to_numpy()
    assert (len(a), sizes.mean()) == (80_000, pytest.approx(8, rel=0.05))
    assert sizes.std() > 4
    assert popularity[4] / popularity[49] == pytest.approx(10, rel=0.25)
    assert (a["basket_id"].diff() == 0).mean() < 0.01


def test_a_log_of_one_item_baskets_draws_a_warning():
    with pytest.warns(dhcent.DhcentWarning, match="edge="):
        Hypergraph.from_dataframe(pd.DataFrame({"order": [1, 2], "item": ["a b", "b c"]}))
