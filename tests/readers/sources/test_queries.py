"""Queries on SQLite, on DuckDB's files, and on DuckDB alone."""

import json
import re
import sqlite3
import sys
from contextlib import closing

import duckdb
import pytest
from dask.utils import parse_bytes

import dhcent

ALL = "SELECT * FROM sales"


@pytest.fixture(params=["sqlite", "duckdb"])
def database(request, log, tmp_path):
    path = tmp_path / "the shop?#%.db" if request.param == "sqlite" else tmp_path / "shop.db"
    if request.param == "sqlite":
        with closing(sqlite3.connect(path)) as connection:
            log.to_sql("sales", connection, index=False)
    else:
        with duckdb.connect(path, config={"autoinstall_known_extensions": False}) as connection:
            connection.from_df(log).create("sales")
    return path


def sqlite_of(tmp_path, rows):
    with closing(sqlite3.connect(path := tmp_path / "mixed.db")) as connection, connection:
        connection.execute("CREATE TABLE sales (order_id, item)")
        connection.executemany("INSERT INTO sales VALUES (?, ?)", rows)
    return path


def test_a_query_is_ranked(database, rank, by_period, log, dense, monthly):
    assert rank(database, "--query", f"{ALL};", "--weight-column", "net") == (dense(log, "net"), "")
    assert by_period(database, "--query", ALL, "--time-column", "time", "--by", "month") == monthly


def test_a_query_is_previewed(database, log):
    first = dhcent.preview(database, query=ALL, top=1)
    assert first.baskets == {0: list(log["item"][log["order_id"] == 0])}


def test_an_append_takes_new_rows_and_passes_over_the_same(database, rank, log, dense, tmp_path):
    store = tmp_path / "store"
    dhcent.read(database, query=f"{ALL} WHERE order_id < 40", store=store, weight="net")
    later = {"query": f"{ALL} WHERE order_id >= 40", "store": store, "append": True}
    dhcent.read(database, **later)
    with pytest.warns(dhcent.DhcentWarning, match="already read the query on"):
        dhcent.read(database, **later)
    with pytest.warns(dhcent.DhcentWarning, match="no rows to add"):
        dhcent.read(database, **later | {"query": f"{ALL} WHERE order_id < 0"})
    assert rank(store)[0] == dense(log, "net")


@pytest.mark.parametrize(
    "query",
    [
        "DELETE FROM sales",
        "DELETE FROM sales RETURNING *",
        "DROP TABLE sales; SELECT 1",
        "COPY sales TO 'copy.csv'",
        "VACUUM INTO 'copy.db'",
    ],
)
def test_a_query_changes_nothing(database, refusal, query, monkeypatch):
    monkeypatch.chdir(database.parent)
    before = {path: path.read_bytes() for path in database.parent.iterdir()}
    assert "query" in refusal(database, "--query", query)
    assert {path: path.read_bytes() for path in database.parent.iterdir()} == before


def test_refusals_show_the_way(database, refusal, groceries_log):
    assert "--query 'SELECT" in refusal(database)
    assert "absent" in refusal(database, "--query", "SELECT * FROM absent")
    assert "no rows" in refusal(database, "--query", f"{ALL} WHERE order_id < 0")
    assert "one database" in refusal(database, database, "--query", ALL)
    assert "name the file in the query" in refusal(groceries_log, "--query", ALL)


def test_a_missing_driver_names_the_extra(refusal, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    assert "'sql' extra" in refusal("--query", "SELECT 1")


def test_sqlite_s_integers_and_text_are_the_same_ids(tmp_path):
    path = sqlite_of(tmp_path, [(1, 7), (1, 2**62 + 1), ("1", "007"), (2, "7"), (2, None)])
    found = dhcent.preview(path, query=ALL).baskets
    assert found == {"1": ["7", str(2**62 + 1), "007"], "2": ["7"]}


@pytest.mark.parametrize(
    "rows",
    [
        [(1, 7), (1, 1.5), (2, "a"), (2, 7)],
        [*((n // 2, n % 5) for n in range(70_000)), (1, "a")],
        [*((n // 2, n % 5) for n in range(70_000)), (1, 1.5)],
        [*((n // 2, None) for n in range(70_000)), (1, "a"), (1, "b")],
    ],
    ids=["rounded", "late text", "late fraction", "nulls first"],
)
def test_sqlite_s_other_mixtures_are_refused_with_a_remedy(tmp_path, refusal, rank, rows):
    path = sqlite_of(tmp_path, rows)
    advice = re.search(r"select (.*)\.$", refusal(path, "--query", ALL))[1]
    scores, _ = rank(
        path, "--query", f"SELECT order_id, {advice} FROM sales", "--edge-column=order_id"
    )
    assert set(scores) == {str(item) for _, item in rows if item is not None}


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("12345678901234567890123::HUGEINT", "12345678901234567890123"),
        ("7.00::DECIMAL(9, 2)", 7),
        ("7.50::DECIMAL(9, 2)", "7.5"),
        ("'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'::UUID", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
        ("'b'::ENUM('a', 'b')", "b"),
        ("['b']", "b"),
        ("DATE '2024-03-31'", "2024-03-31"),
    ],
)
def test_duckdb_s_types_as_ids(value, expected):
    query = f"SELECT 1 AS order_id, {value} AS item, INTERVAL 1 DAY AS unread"
    assert dhcent.preview(query=query).baskets == {1: [expected]}


@pytest.mark.slow
def test_duckdb_s_settings_are_ours(tmp_path, cli, monkeypatch):
    names = ["TimeZone", "autoinstall_known_extensions", "memory_limit", "temp_directory"]
    items = ", ".join(f"current_setting('{name}')::TEXT" for name in names)
    monkeypatch.setenv("TZ", "Asia/Tokyo")
    query = f"SELECT 1 AS order_id, [{items}] AS items"
    done = cli("rank", "--query", query, "--memory", "1GB", "--scratch", tmp_path, "--json")
    settings = sorted(node["node"] for node in json.loads(done.stdout)["top_nodes"])
    spill, memory, zone, downloads = settings
    assert spill.startswith(str(tmp_path)) and list(tmp_path.iterdir()) == []
    assert 100e6 < parse_bytes(memory) < 500e6
    assert (zone, downloads) == ("UTC", "false")


def test_a_preview_does_not_wait_for_all_the_rows():
    query = "SELECT range // 2 AS order_id, range % 7 AS item FROM range(1_000_000_000_000)"
    assert dhcent.preview(query=query, top=2).baskets == {0: [0, 1], 1: [2, 3]}


def test_a_failure_after_many_rows_leaves_no_store(tmp_path):
    item = "if(range < 900000, 'a', error('late'))"
    query = f"SELECT range AS order_id, {item} AS item FROM range(1000000)"
    with pytest.raises(dhcent.InputError, match="late"):
        dhcent.read(query=query, store=tmp_path / "store")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "arguments",
    [
        ["postgresql://me:hunter2@127.0.0.1/shop"],
        ["postgresql://me:12/hunter2@127.0.0.1/shop", "--query", ALL],
        ["postgresql://me:a@hunter2@127.0.0.1/shop", "--query", ALL],
        ["postgresql://127.0.0.1?password=a@hunter2", "--query", ALL],
        ["postgresql://127.0.0.1/shop?password=a&hunter2", "--query", ALL],
        ["postgresql://me:hunter2/shop", "--query", ALL],
        ["postgresql://me:12/hunter2@127.0.0.1/shop", "--by", "shop", "-o", "out"],
        ["mysql://me:12/hunter2@127.0.0.1/shop", "--query", ALL],
        ["host=127.0.0.1 password=hunter2", "--query", ALL],
        ["--query", "SELECT * FROM absent('host=127.0.0.1 password=hunter2')"],
    ],
)
def test_a_source_that_is_refused_unopened_keeps_its_password(
    refusal, arguments, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    assert "hunter2" not in refusal(*arguments)
