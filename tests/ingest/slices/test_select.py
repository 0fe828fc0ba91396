"""Times, kept columns, and the slices that they allow."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest

import dhcent
from dhcent.store.blocks import StoredBlock
from tests.growth import COLUMNS, assert_is, baskets_of, quietly, timed_log

LOG = timed_log(np.random.default_rng(3), baskets=300, items=2000)
BEGAN = LOG.groupby("basket")["at"].transform("min")
JANUARY = LOG[BEGAN.dt.month == 1]


def chosen(graph, **selection):
    result = quietly(dhcent.centrality, graph.select(**selection), certify=False)
    return sorted(result.baskets["basket"].compute(scheduler="sync"))


def small(**columns):
    count = len(next(iter(columns.values())))
    return pd.DataFrame({"basket": range(1, count + 1), "item": "tea"} | columns)


@pytest.mark.usefixtures("small_blocks")
def test_a_slice_is_lazy_and_reads_few_blocks(tmp_path, monkeypatch):
    whole = dhcent.Hypergraph.from_dataframe(LOG, store=tmp_path / "shop", **COLUMNS)
    read, baskets = [], StoredBlock.baskets
    monkeypatch.setattr(StoredBlock, "baskets", lambda *a: read.append(1) or baskets(*a))
    part = whole.select(since="2024").select(until=datetime.date(2024, 2, 1))
    assert not read
    assert_is(part, baskets_of(JANUARY))
    assert 0 < len(read) <= 4 and whole.info()["blocks"] >= 6


def test_the_same_options_on_raw_input_and_on_a_store(command, tmp_path):
    LOG.to_csv(log := tmp_path / "log.csv", index=False)
    reading = ("--time-column", "at", "--weight-column", "amount")
    assert command("ingest", log, "-o", tmp_path / "shop", "--keep-columns=shop", *reading)[0] == 0
    selection = (
        "--since",
        "2024-01",
        "--until",
        "2024-02",
        "--where",
        "shop < 3",
        "--containing",
        1,
    )
    rows = JANUARY.query("shop < 3")
    rows[rows["basket"].isin(rows.query("item == 1")["basket"])].to_csv(tmp_path / "few.csv")
    few = dhcent.read(tmp_path / "few.csv", weight="amount")
    expected = dhcent.centrality(few, resamples=64).nodes
    for at, source in enumerate([(log, *reading), (tmp_path / "shop",)]):
        status, out, _ = command("rank", *source, *selection, "-o", tmp_path / str(at))
        assert status == 0 and "from 2024-01-01, before 2024-02-01" in out
        pd.testing.assert_frame_equal(
            *(
                n.drop(columns="rank").set_index("node").sort_index()
                for n in (dhcent.load_result(tmp_path / str(at)).nodes, expected)
            ),
            atol=1e-8,
        )


MOMENTS = pd.to_datetime(["2024-03-31 23:30", "2024-04-01 00:30", "2024-04-13 09:00"])


@pytest.mark.parametrize(
    "times",
    [
        MOMENTS,
        MOMENTS.date,
        MOMENTS.tz_localize("Asia/Tokyo"),
        MOMENTS.tz_localize("America/Los_Angeles").astype(str),
        MOMENTS.strftime("%d/%m/%Y %H:%M"),
        MOMENTS.strftime("%m/%d/%Y %I:%M %p"),
        MOMENTS.strftime("%d %b %Y"),
        MOMENTS.strftime("%Y%m%d").astype(int),
    ],
    ids=lambda times: str(times[1]),
)
def test_a_time_is_what_its_own_clock_showed(times, tmp_path):
    log = small(at=times)
    log.to_parquet(tmp_path / "log.parquet")
    log.to_csv(tmp_path / "log.csv", index=False)
    for name in ("log.parquet", "log.csv"):
        graph = quietly(dhcent.read, tmp_path / name, time_column="at")
        assert chosen(graph, since="2024-04", until="2024-04-02") == [2]


def test_times_that_cannot_be_trusted():
    read = dhcent.Hypergraph.from_dataframe
    log = small(at=["03/04/2024", "05/04/2024"])
    with pytest.raises(dhcent.InputError, match=r"row 0: '03/04/2024'.*date_order=\"dmy\""):
        read(log, time_column="at")
    assert chosen(quietly(read, log, time_column="at", date_order="mdy"), since="2024-04") == [2]
    with pytest.raises(dhcent.InputError, match="row 1: 'soon' in 'at' is not a date"):
        read(small(at=["2024-01-01", "soon"]), time_column="at")
    log = pd.DataFrame({"basket": [1, 1, 2], "item": list("aba"), "at": [None, "2024-01-01", None]})
    with pytest.warns(dhcent.DhcentWarning, match="row 2: basket 2 has no time"):
        graph = read(log, time_column="at")
    assert chosen(graph, until="2030") == chosen(graph, since="1900") == [1]


@pytest.mark.sweep(7)
@pytest.mark.parametrize(
    ("values", "where"),
    [
        (["007", "7", "B"], "kept = 007"),
        ([1.0, None, 3.0], "kept != 3"),
        ([0.5, 1.25, 10.0], "kept > 0.7"),
        (["0,5", "1,25", "10"], "kept > 0.7"),
        ([True, False, True], "kept = true"),
        (MOMENTS, "kept >= 2024-04-01"),
        (["13/04/2024", "01/04/2024", "02/03/2024"], "kept = 2024-04"),
        ([" UK", "Peru", ""], "kept in UK,''"),
    ],
)
@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "jsonl"])
def test_a_kept_column_filters_as_the_log_does(values, where, suffix, tmp_path):
    log, file = small(kept=values), tmp_path / f"log.{suffix}"
    if suffix == "jsonl":
        log.to_json(file, orient="records", lines=True, date_format="iso")
    else:
        getattr(log, f"to_{suffix.replace('xlsx', 'excel')}")(file, index=False)
    expected = chosen(quietly(dhcent.read, file, where=where))
    assert 0 < len(expected) < 3
    assert chosen(quietly(dhcent.read, file, keep_columns="kept"), where=where) == expected


def test_a_kept_column_that_varies_or_has_gaps(tmp_path):
    (log := tmp_path / "log.csv").write_text("basket,item,shop\n1,a,N\n2,a,S\n2,b,\n")
    with pytest.warns(dhcent.DhcentWarning, match="basket 2 has a value in 'shop' on only some"):
        graph = dhcent.read(log, keep_columns="shop", store=tmp_path / "shop")
    with pytest.warns(dhcent.DhcentWarning, match="takes those baskets whole"):
        assert graph.select(where="shop = S").num_nodes == 2
    example = r"late\.csv, line 2: basket 1 has both '[NW]' and '[NW]' in 'shop'"
    (late := tmp_path / "late.csv").write_text("basket,item,shop\n1,b,W\n")
    with pytest.raises(dhcent.InputError, match=example):
        dhcent.read([late, log], keep_columns="shop")
    with pytest.raises(dhcent.InputError, match=example):
        dhcent.read(late, store=tmp_path / "shop", append=True)


@pytest.mark.usefixtures("small_blocks")
def test_one_basket_of_more_rows_than_a_task_holds():
    rows = pd.concat([LOG[LOG["basket"] == JANUARY["basket"].iloc[0]]] * 500)
    log = pd.concat([LOG, rows.assign(at=pd.date_range("2023-01-01", periods=len(rows))[::-1])])
    graph = quietly(dhcent.Hypergraph.from_dataframe, log, weight="amount", **COLUMNS)
    early = log[log["basket"] == rows["basket"].iloc[0]]
    assert_is(graph.select(until="2023-01-02"), baskets_of(early, "amount"))


def test_lists_and_one_hot_tables_keep_columns_too():
    text = "basket,at,shop,tea,jam\n1,2024-01-05,0,1,1\n2,2024-02-05,1,0,1\n"
    table = pd.read_csv(io.StringIO(text))
    lists = table[["basket", "at", "shop"]].assign(items=[["tea", "jam"], ["jam"]])
    for frame, form in ((table, "one-hot"), (lists, None)):
        graph = dhcent.Hypergraph.from_dataframe(frame, format=form, **COLUMNS)
        assert graph.num_nodes == 2 and chosen(graph, where=["shop = 1", "at > 2024-01"]) == [2]


def test_containing_takes_ids_labels_and_any_hypergraph():
    edges, labels = [[0, 1], [1, 2], [2, 3], [1, 2, 3]], {1: "Tea", 2: "Jam", 3: "Jam"}
    graph = dhcent.Hypergraph.from_edges(edges, node_labels=labels, edge_weights=[1, 2, 3, 4])
    assert chosen(graph, containing="Tea") == [0, 1, 3]
    assert chosen(graph, containing=["1", 3]) == [3]
    with pytest.raises(dhcent.InputError, match="label of 2 nodes: '2', '3'"):
        graph.select(containing="Jam")
    matrix = dhcent.Hypergraph.from_incidence(
        [[node in edge for edge in edges] for node in range(4)], edge_weights=[1, 2, 3, 4]
    )
    for whole in (graph, matrix):
        part = whole.select(containing=3).with_nodes(weights={1: 5, 2: 6, 3: 7})
        assert sorted(part.edge_weights.compute()) == [3, 4]
        assert dict(part.nodes[["node", "weight"]].to_numpy()) == {1: 5, 2: 6, 3: 7}


def test_ties_in_a_slice_do_not_depend_on_the_rest_of_the_store():
    graph = dhcent.Hypergraph.from_edges([["hub", "z"], ["hub", "a"], ["z"], ["z", "y"]])
    assert dhcent.centrality(graph.select(containing="hub")).nodes["node"].tolist() == [
        "hub",
        "a",
        "z",
    ]


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"since": "03/04/2024"}, "Write it as 2024-03-31"),
        ({"since": "2024-01-01T00:00Z"}, "has a time zone"),
        ({"since": "2024-01-05", "until": "2024-01-05"}, "for one day, give the next"),
        ({"since": "2031"}, "Its times run from 2023-11-20"),
        ({"where": "item = 3"}, "keeps only 'at', 'shop'"),
        ({"where": "shop = North"}, "no row that was read has 'North'"),
        ({"containing": "nothing"}, "neither the id nor the label"),
    ],
)
def test_refusals(selection, message):
    graph = quietly(dhcent.Hypergraph.from_dataframe, LOG, **COLUMNS)
    with pytest.raises(dhcent.InputError, match=message):
        dhcent.centrality(graph.select(**selection))


def test_a_period_needs_times(command, groceries_log, tmp_path):
    dhcent.read(groceries_log, store=tmp_path / "shop")
    for source in (groceries_log, tmp_path / "shop"):
        for flags in (["--since=2024"], ["--by=month", "-o", tmp_path / "out"]):
            status, _, err = command("rank", source, *flags)
            assert status == 2 and "--time-column" in err and not (tmp_path / "out").exists()


def test_a_kept_column_is_read_as_its_own_files_wrote_it(tmp_path):
    make, store = dhcent.Hypergraph.from_dataframe, tmp_path / "shop"
    log = small(at=["2024-01-01", "2024-02-01"], due=["25/03/2024", "04/05/2024"], sum=[1.234, 7.5])
    options = {"time_column": "at", "keep_columns": "due,sum", "decimal": ","}
    graph = quietly(make, log, store=store, **options)
    assert chosen(graph, where="sum > 5") == [2]
    assert chosen(graph, since="2024-02", where="due = 2024-05-04") == [2]
    with pytest.raises(dhcent.InputError, match="no time of day"):
        graph.select(where="at < 17:00")
    later = log[1:].assign(basket=3, sum="1,5")
    graph = quietly(make, later, store=store, append=True, date_order="mdy")
    for where in ("due = 2024-04-05", "sum > 5"):
        with pytest.raises(dhcent.InputError, match="in more than one way"):
            graph.select(where=where)


@pytest.mark.parametrize(
    ("text", "order", "day"),
    [
        ("March 2024", None, "2024-03-01"),
        ("24-Mar-05", "ymd", "2024-03-05"),
        ("Mar 5 24", None, "2024-03-05"),
    ],
)
def test_named_months(text, order, day):
    graph = dhcent.Hypergraph.from_dataframe(small(at=[text]), time_column="at", date_order=order)
    assert graph.info()["times"] == [day, day]
