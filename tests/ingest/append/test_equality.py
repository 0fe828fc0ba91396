"""A log that is split at random and appended gives what pandas finds in the whole of it."""

import json

import numpy as np
import pandas as pd
import pytest

import dhcent
from tests.growth import COLUMNS, assert_is, baskets_of, quietly, timed_log

pytestmark = pytest.mark.usefixtures("small_blocks")

KINDS = [
    {},
    {"weight": "amount"},
    {"weight": "amount", "keep_duplicates": True},
    {"min_size": 2, "max_size": 3},
    {"weight": "amount", "min_size": 3},
    {"weight": "total", "weight_per": "basket", "max_size": 3},
]


def split_at_random(random, log, parts):
    """Most of a basket's rows arrive together, and the others at any time."""
    usual = pd.Series(random.integers(0, parts, len(log))).groupby(log["basket"]).transform("first")
    arrival = np.where(random.random(len(log)) < 0.15, random.integers(0, parts, len(log)), usual)
    return [log[arrival == part].copy() for part in range(parts)]


@pytest.mark.sweep(11)
@pytest.mark.parametrize("seed", range(12))
def test_appends_equal_one_ingest_and_slices_equal_filters(seed, tmp_path):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    log = timed_log(random)
    log["total"] = log.groupby("basket")["amount"].transform("sum")
    parts = split_at_random(random, log, 4)
    for column in random.choice(["basket", "item"], random.integers(0, 3), replace=False):
        first, turned = random.integers(0, 4), log[column][0]  # the first text id may come late
        for part in parts[first:]:
            part[column] = part[column].astype(str).replace(str(turned), f"0{turned}")
    (folder := tmp_path / "log").mkdir()
    store, files = tmp_path / "shop.dhc", []
    for number, part in enumerate(parts):
        files.append(folder / f"{number}.{random.choice(['csv', 'parquet'])}")
        getattr(part, f"to_{files[-1].suffix[1:]}")(files[-1], index=False)
        given = [folder, files[-1], [files[-1], files[random.integers(len(files))]]][seed % 3]
        options = {"append": True} if number else kind | COLUMNS
        quietly(dhcent.read, given, store=store, **options)
    log = pd.concat(parts, ignore_index=True).astype({"basket": str, "item": str})

    def expected(rows):
        sizes = {key: kind[key] for key in ("min_size", "max_size") if key in kind}
        return baskets_of(rows, kind.get("weight"), per_basket="weight_per" in kind, **sizes)

    graph, apart = dhcent.open_store(store), {"keep_duplicates": "keep_duplicates" in kind}
    grown = assert_is(graph, expected(log), log["item"], **apart)
    once = quietly(dhcent.read, folder, **kind, **COLUMNS)
    whole = assert_is(once, expected(log), log["item"], **apart)
    assert grown.nodes["node"].dtype == whole.nodes["node"].dtype
    for fact in ("rows", "baskets_filtered", "isolated_nodes", "largest_component"):
        assert graph.info(verify=True)[fact] == once.info()[fact]

    began = log.groupby("basket")["at"].transform("min")
    since = pd.Timestamp("2023-12-01") + pd.Timedelta(hours=int(random.integers(500)))
    until, item = since + pd.Timedelta(days=45), log["item"].mode()[0]
    holds = log["basket"].isin(log["basket"][log["item"] == item])
    for selection, rows in (
        ({"since": since, "until": until}, (began >= since) & (began < until)),
        ({"where": "shop in 1,3", "since": since}, log["shop"].isin([1, 3]) & (began >= since)),
        ({"containing": item}, holds),
        ({"containing": item, "where": "shop != 2"}, holds & (log["shop"] != 2)),
    ):
        assert_is(graph.select(**selection), expected(log[rows]), **apart)


def test_a_bloom_filter_that_holds_too_much_changes_nothing(tmp_path, limits):
    limits(bloom_words=2)
    random = np.random.default_rng(1)
    log, store = timed_log(random), tmp_path / "shop.dhc"
    for number, part in enumerate(split_at_random(random, log, 3)):
        options = {"append": True} if number else {"weight": "amount", "min_size": 2}
        graph = quietly(dhcent.Hypergraph.from_dataframe, part, store=store, **options)
    assert_is(graph, baskets_of(log, "amount", min_size=2), log["item"].astype(str))


def test_an_append_leaves_the_old_blocks_and_many_leave_few(tmp_path):
    log, store = timed_log(np.random.default_rng(2), 500, 3000), tmp_path / "shop.dhc"
    turn = np.maximum(log["basket"] // 15 - 79, 0)
    counts = []
    for number, part in log.groupby(turn):
        options = {"append": True} if number else {}
        graph = quietly(dhcent.Hypergraph.from_dataframe, part, store=store, **options)
        blocks = json.loads((store / "manifest.json").read_text())["blocks"]
        counts.append(len(blocks))
        if number == 1:
            old = [b for b in blocks if b["files"]["members"]["path"].count("-") == 0]
            assert len(old) == counts[0] and any("removed" in block["files"] for block in old)
    assert len(counts) == 22 and counts[-1] < counts[0] + 11
    assert_is(graph, baskets_of(log))


def frame(*rows):
    return pd.DataFrame(rows, columns=["basket", "item", "amount"][: len(rows[0])])


def grown(store, *frames, **options):
    for number, part in enumerate(frames):
        given = {"append": True} if number else options
        graph = quietly(dhcent.Hypergraph.from_dataframe, part, store=store, **given)
    return graph


def test_components_join_and_part(tmp_path):
    start, link = frame((1, "a"), (1, "b"), (2, "c"), (2, "d")), frame((3, "b"), (3, "c"))
    assert grown(tmp_path / "joined", start, link, max_size=2).num_components == 1
    parted = grown(tmp_path / "parted", start, link, frame((3, "e")), max_size=2)
    assert parted.num_components == 2 and parted.info()["isolated_nodes"] == 1


def test_a_late_refund_and_a_total_on_one_row(tmp_path):
    parts = [frame((1, "a", 0.3), (1, "b", 0.4), (2, "a", 1.0)), frame((1, "b", -0.4))]
    assert_is(
        grown(tmp_path / "refund", *parts, weight="amount"), baskets_of(pd.concat(parts), "amount")
    )
    parts = [frame((1, "a", 5), (1, "b", None), (2, "a", 2)), frame((1, "c", None), (3, "c", 1))]
    store = tmp_path / "totals"
    assert_is(grown(store, *parts, weight="amount"), baskets_of(pd.concat(parts), "amount"))
    with pytest.raises(dhcent.InputError, match="on one row only, but basket 2 does not"):
        dhcent.Hypergraph.from_dataframe(frame((2, "b", 2)), store=store, append=True)


def test_listed_weights_groups_and_labels_follow_their_files(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    values = {
        "edge_weights": write("weights.csv", "basket,weight\n1,2\n2,3\n"),
        "node_groups": write("groups.csv", "item,group\na,A\nb,B\n"),
        "node_labels": write("labels.csv", "node,label\nA,Fruit\n"),
    }
    store = tmp_path / "shop.dhc"
    dhcent.read(write("1.csv", "basket,item\n1,a\n1,b\n2,a\n"), store=store, **values)
    write("weights.csv", "basket,weight\n3,5\n")
    write("groups.csv", "item,group\nb,B\nc,C\nd,A\n")
    write("labels.csv", "node,label\nC,Tea\n")
    later = write("2.csv", "basket,item\n2,c\n3,d\n3,a\n3,b\n")
    result = assert_is(
        dhcent.read(later, store=store, append=True),
        baskets_of(
            frame((1, "A", 2), (1, "B", 0), (2, "A", 3), (2, "C", 0), (3, "A", 5), (3, "B", 0)),
            "amount",
        ),
    )
    assert dict(result.nodes[["node", "label"]].dropna().to_numpy()) == {"A": "Fruit", "C": "Tea"}
    write("groups.csv", "item,group\nb,C\n")
    with pytest.raises(dhcent.InputError, match="'b' was in 'B', and is now in 'C'"):
        dhcent.read(write("3.csv", "basket,item\n1,b\n"), store=store, append=True)


def test_baskets_known_by_their_line_never_meet(tmp_path):
    store, lines = tmp_path / "shop.dhc", ["a,b\nb,c,f\n", "c,d\n", "d,a\na,e\n", "e,b\n"]
    for number, path in enumerate(["x/y/day.txt", "x/y/z/day.txt", "x/z/day.txt", "day.txt"]):
        (file := tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_text(lines[number])
        graph = dhcent.read(file, store=store, append=number > 0)
    found = dhcent.centrality(graph).edges["nodes"].compute()
    assert sorted(map(sorted, found)) == sorted(
        sorted(s.split(",")) for s in "".join(lines).split()
    )
