"""An append that would not give the scores of one ingest stops, and its way forward works."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import dhcent
from tests.growth import assert_is, baskets_of, quietly


def day(number, baskets=30):
    """Rows that stand together by basket, with ids that no other day has."""
    random = np.random.default_rng(number)
    rows = [
        (1000 * number + basket, f"i{item}", int(random.integers(1, 9)))
        for basket in range(baskets)
        for item in random.choice(20, random.integers(2, 5), replace=False)
    ]
    return pd.DataFrame(rows, columns=["basket", "item", "amount"])


def write(path, *logs):
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    pd.concat(logs).to_csv(path, index=False)


def ingest(source="log", **options):
    return quietly(dhcent.read, source, store="shop", **options)


def assert_stops(code, source="log", **options):
    with open("shop/manifest.json", "rb") as file:
        before = file.read()
    with pytest.raises(dhcent.InputError) as caught:
        ingest(source, append=True, **options)
    with open("shop/manifest.json", "rb") as file:
        assert (caught.value.code, file.read()) == (code, before)


def assert_holds(graph, *logs, weight=None):
    assert_is(graph, baskets_of(pd.concat(logs), weight))


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


CORRECTIONS = {
    "an item": lambda log: log.replace({"item": {"i3": "i99"}}),
    "a row less": lambda log: log[1:],
    "a basket less": lambda log: log.query("basket != 2004"),
    "the amounts": lambda log: log.assign(amount=log["amount"] + 1),
}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("source", ["log", "log/2-fixed.csv"])
@pytest.mark.parametrize("correction", CORRECTIONS)
def test_a_corrected_day_under_a_new_name(correction, source):
    weight = "amount" if correction == "the amounts" else None
    write("log/1.csv", day(1)), write("log/2.csv", day(2))
    ingest(weight=weight)
    os.remove("log/2.csv")
    write("log/2-fixed.csv", fixed := CORRECTIONS[correction](day(2))[::-1])
    assert_stops("baskets-corrected", source)
    assert_holds(ingest(sync=True), day(1), fixed, weight=weight)


def test_files_may_be_deleted_once_they_are_read():
    for number in (1, 2):
        write(f"log/{number}.csv", day(number))
        graph = ingest(append=True)
        os.remove(f"log/{number}.csv")
    assert graph.last_change()["files"]["missing"] == [os.path.abspath("log/1.csv")]
    assert_holds(graph, day(1), day(2))


@pytest.mark.parametrize("repeated", [1, 20])
def test_an_overlapping_export_beside_true_late_rows(repeated):
    late = pd.DataFrame({"basket": range(1000, 1025), "item": "late", "amount": 1})
    again = day(1, 60).query(f"basket >= {1060 - repeated}")
    write("log/1.csv", day(1, 60))
    ingest(weight="amount")
    write("log/2.csv", again, late, day(2))
    assert_stops("exports-overlap")
    assert_holds(
        ingest(append=True, allow_overlap=True), day(1, 60), again, late, day(2), weight="amount"
    )
    dhcent.restore("shop")
    [warning] = ingest(sync=True).last_change()["diagnostics"]
    assert warning["code"] == "exports-overlap"
    dhcent.restore("shop")
    write("log/2.csv", late, day(2))
    assert_holds(ingest(append=True), day(1, 60), late, day(2), weight="amount")


def test_an_overlap_that_changes_no_score_and_a_file_of_refunds_are_taken():
    write("log/1.csv", day(1))
    ingest()
    write("log/2.csv", day(1)[20:], day(2))
    assert_holds(ingest(append=True), day(1), day(2))
    ingest("log/1.csv", weight="amount", overwrite=True)
    write("refunds.csv", refunds := day(1)[:30].assign(amount=-1))
    assert_holds(ingest("refunds.csv", append=True), day(1), refunds, weight="amount")


@pytest.mark.parametrize("baskets", [8, 30, 400])
def test_ids_that_start_again_on_a_day_of_any_size(baskets):
    write("log/1.csv", day(1))
    ingest()
    write("log/2.csv", later := day(2, baskets).eval("basket = basket - 1000"))
    assert_stops("baskets-already-in-store")
    logs = (
        log.assign(basket=f"{n}.csv|" + log["basket"].astype(str))
        for n, log in ((1, day(1)), (2, later))
    )
    assert_holds(ingest(sync=True, edge="_file,basket"), *logs)


def test_ids_that_wrap_round_within_a_day():
    write("log/1.csv", day(1, 150))
    ingest()
    write("log/2.csv", day(2, 110), day(3, 40).eval("basket = basket - 2000"))
    assert_stops("baskets-already-in-store")


@pytest.mark.parametrize("with_rows", [False, True])
def test_a_corrected_weight_of_an_old_basket(with_rows, small_blocks):
    def weighed(log):
        log = log.assign(amount=np.where(log["basket"] == heavy, 50, 1))
        log[["basket", "amount"]].drop_duplicates().to_csv("weights.csv", index=False)
        return baskets_of(log, "amount", per_basket=True)

    heavy, log = None, pd.concat([day(1), day(2)][: 1 + with_rows])
    weighed(log), write("log/1.csv", day(1))
    ingest(edge_weights="weights.csv")
    if with_rows:
        write("log/2.csv", day(2))
    heavy = 1003
    expected = weighed(log)
    assert_stops("edge-weight-changed")
    assert_is(ingest(sync=True), expected)
    heavy, late = 1004, pd.DataFrame({"basket": [1003, 1004], "item": "late", "amount": 0})
    write("log/3.csv", late)
    expected = weighed(pd.concat([log, late]))
    assert_is(ingest(append=True), expected)  # baskets with new rows take their new weights


def test_corrected_values_of_nodes_need_no_new_rows():
    items, groups = [f"i{n}" for n in range(20)], [f"g{n % 5}" for n in range(20)]
    write("log/1.csv", day(1))
    write("groups.csv", pd.DataFrame({"item": items, "group": groups}))
    write("weights.csv", weights := pd.DataFrame({"node": groups[:5], "weight": 1.0}))
    ingest(node_groups="groups.csv", node_weights="weights.csv")
    assert ingest(sync=True).last_change()["action"] == "none"
    write("weights.csv", weights.assign(weight=[1.0, 2, 3, 4, 5]))
    ingest(append=True)
    assert dhcent.open_store("shop").nodes.sort_values("node")["weight"].tolist() == [1, 2, 3, 4, 5]
    write("groups.csv", pd.DataFrame({"item": items, "group": sorted(groups)}))
    assert_stops("item-changed-group")
    grouped = day(1).replace({"item": dict(zip(items, sorted(groups), strict=True))})
    write("weights.csv", weights)
    assert_holds(ingest(sync=True), grouped)


@pytest.mark.parametrize("flag", ["append", "sync"])
@pytest.mark.parametrize("form", ["keyed", "lines"])
def test_two_shops_files_with_the_same_bytes(form, flag):
    def deliver(path, log):
        os.makedirs(os.path.dirname(path), exist_ok=True)
        if form == "keyed":
            return write(path, log)
        with open(path, "w") as file:
            file.writelines(log.groupby("basket")["item"].agg(",".join) + "\n")

    options = {"edge": "_file,basket"} if form == "keyed" else {"format": "baskets"}
    deliver("log/north/1.csv", day(1)), deliver("log/south/1.csv", day(2))
    ingest(**options)
    deliver("log/north/2.csv", day(3)), deliver("log/south/2.csv", day(3))
    assert ingest(**{flag: True}).info()["baskets"] == 120
    deliver("log/west/2.csv", day(3))
    assert_stops("file-may-be-a-copy", "log/west")
    graph = ingest(**{flag: True})
    assert graph.last_change()["action"] == "append"
    copies = [day(3).eval(f"basket = basket + {100 * n}") for n in range(3)]
    baskets = baskets_of(pd.concat([day(1), day(2), *copies]))
    found = quietly(dhcent.centrality, graph).edges.compute()
    assert dict(zip(map(frozenset, found["nodes"]), found["weight"], strict=True)) == dict(
        baskets["set"].value_counts()
    )
    shutil.move("log", "archive")
    assert ingest("archive", append=True).last_change()["action"] == "none"


def test_a_twin_of_a_file_that_was_read_and_deleted():
    write("log/north/1.csv", day(1))
    ingest(edge="_file,basket")
    os.remove("log/north/1.csv")
    write("log/south/1.csv", day(1))
    assert_stops("file-may-be-a-copy")
    assert ingest(append=True, allow_overlap=True).info()["baskets"] == 60


def test_a_delta_table_is_followed_through_all_that_can_happen_to_it(command):
    from deltalake import DeltaTable, write_deltalake

    def add(*logs):
        write_deltalake("log", pd.concat(logs, ignore_index=True), mode="append")

    add(day(1))
    ingest(sync=True)
    add(day(2))
    assert ingest(sync=True).last_change()["action"] == "append"
    DeltaTable("log").optimize.compact()
    DeltaTable("log").delete("basket < 1010")
    assert_holds(ingest(sync=True), day(1).query("basket >= 1010"), day(2))
    assert ingest(sync=True).last_change()["action"] == "none"
    shutil.rmtree("log")
    add(day(2), day(3))
    assert_stops("table-rewritten")
    assert_holds(ingest(sync=True), day(2), day(3))
    DeltaTable("log").delete()
    for source in ("log", "log/_delta_log"):
        assert_stops("table-rewritten", source)
    assert command("ingest", "log", "-o", "shop", "--sync")[0] == 2
    add(day(4))
    assert_holds(ingest(sync=True), day(4))


def test_the_report_of_each_night(command):
    def night():
        status, out, err = command("ingest", "log", "-o", "shop", "--sync", "--json", "--quiet")
        assert (status, err) == (0, "")
        report = json.loads(out)
        files = {
            key: [os.path.basename(p) for p in paths] for key, paths in report["files"].items()
        }
        return report["action"], report["generation"], report["rows"], *files.values()

    one, two = len(day(1)), len(day(2))
    write("log/1.csv", day(1))
    assert night() == ("ingest", 0, one, ["1.csv"], [], [], [])
    write("log/2.csv", day(2))
    assert night() == ("append", 1, two, ["2.csv"], ["1.csv"], [], [])
    os.rename("log/1.csv", "log/one.csv")
    assert night() == ("none", 1, 0, [], ["2.csv", "one.csv"], [], [])
    write("log/2.csv", day(2)[:-1]), os.remove("log/one.csv")
    assert night() == ("rebuild", 2, two - 1, ["2.csv"], [], ["2.csv"], ["1.csv"])
    assert "rebuild (files have changed or gone)" in command("info", "shop")[1]


def test_a_sync_takes_other_options_and_keeps_those_that_are_left_out():
    write("log/1.csv", day(1))
    ingest(weight="amount", sync=True, blocks=2)
    assert ingest(weight="amount", sync=True, blocks=2).last_change()["action"] == "none"
    graph = ingest(min_size=3, sync=True)
    assert_is(graph, baskets_of(day(1), "amount", min_size=3), day(1)["item"])
    graph = dhcent.Hypergraph.from_dataframe(day(2), store="shop", sync=True, min_size=2)
    assert_holds(graph, day(2), weight="amount")
    assert_holds(ingest(sync=True), day(1), weight="amount")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--sync", "--append"], "not both"),
        (["--sync", "--overwrite"], "not both"),
        (["--allow-overlap"], "needs --append or --sync"),
        (["--append", "--readmit", "1"], "needs --sync"),
        (["--sync", "--readmit", "x"], "a generation's number"),
        (["--sync", "--readmit", "1"], "keeps out no baskets for generation 1"),
    ],
)
def test_options_that_do_not_fit(command, flags, words):
    write("log/1.csv", day(1))
    ingest()
    status, _, err = command("ingest", "log", "-o", "shop", *flags)
    assert status == 2 and words in err
