"""A wrong turn says where to go."""

import json

import pytest

import dhcent
from dhcent.cli import main

pytestmark = pytest.mark.usefixtures("folders")


@pytest.fixture
def folders(groceries_log, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "log.csv").write_bytes((groceries_log.parent / "till/2024-04.csv").read_bytes())
    graph = dhcent.read("log.csv", time_column="time", keep_columns="shop", store="store")
    dhcent.centrality(graph, "damped").save("result")
    dhcent.rank_series(graph, "shop", "series", "damped")


def test_info_shows_a_result_and_a_series(command):
    result = dhcent.load_result("result")
    assert command("info", "result") == (0, result.to_text() + "\n", "")
    assert json.loads(command("info", "result", "--json")[1]) == result.summary()
    assert command("info", "series")[1] == dhcent.load_series("series").to_text() + "\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rank result", "a result, not raw input. Show it with 'dhcent info'"),
        ("preview result", "'dhcent explain'"),
        ("rank series", "'dhcent compare'"),
        ("explain store milk", "it is a store. Rank it"),
        ("explain series milk", "Name one, such as"),
        ("report log.csv -o r.html", "'dhcent rank -o' makes a result"),
        ("info log.csv", "'dhcent preview'"),
        ("info result --verify", "is for a store"),
        ("compare result -o r.html", "'dhcent report'"),
        ("rank log.csv --edge-column reciept", "Did you mean 'receipt'?"),
        ("rank log.csv --where shpo=north", "Did you mean 'shop'?"),
        ("rank store --where shpo=north", "Did you mean 'shop'?"),
        ("rank store --by mnoth -o out", "Did you mean 'month'?"),
        ("rank log.csv --by mnoth -o out", "Did you mean 'month'?"),
        ("compare store --model linear,dampd -o r.html", "Did you mean 'damped'?"),
    ],
)
def test_a_refusal_names_the_way_on(arguments, message, command):
    status, _, err = command(*arguments.split())
    assert status == 2 and message in err


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        ("rnak log.csv", "rank?"),
        ("rank log.csv --wieght-column x", "--weight-column for"),
        ("rank log.csv --node_labels=x", "--node-labels for"),
        ("rank log.csv --labels x", "--node-labels for"),
        ("rank log.csv -top 3", "--top for"),
        ("rank log.csv --model linaer", "linear?"),
        ("export result --ouput x.csv", "--output for"),
        ("rank log.csv --zzz\x1b[2J", None),
    ],
)
def test_a_misspelt_word_gets_the_nearest(arguments, hint, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    err = capsys.readouterr().err
    assert f"Did you mean {hint}" in err if hint else "Did you" not in err and "\x1b" not in err


def test_a_folder_named_as_a_file_is_written_with_a_warning(command):
    status, _, err = command("rank", "store", "-o", "scores.csv", "--quiet")
    assert status == 0 and "'scores.csv' is a folder of Parquet" in err and "dhcent export" in err
    with pytest.warns(dhcent.DhcentWarning, match="Result.save_report"):
        dhcent.load_result("scores.csv").save("page.HTML")
    assert "is a folder" in command("rank", "store", "--by=shop", "-o", "shops.xlsx")[2]
    assert "is a folder" not in command("rank", "store", "-o", "run.2024")[2]
