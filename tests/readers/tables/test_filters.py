"""Filters, against pandas."""

import operator
import random

import numpy as np
import pandas as pd
import pytest

import dhcent
from dhcent.errors import InputError

COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
COMPARE |= {"=": operator.eq, "!=": operator.ne}


@pytest.fixture(scope="module")
def log():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"order": range(300), "item": "tea"})
    frame["whole"] = pd.array(np.sort(rng.integers(-20, 120, 300)), "Int64")
    frame["long"] = 2**60 + np.sort(rng.integers(0, 30, 300))
    frame["price"] = np.sort(rng.integers(0, 400, 300)) / 8
    frame["when"] = pd.Timestamp("2024-01-01 00:00:01") + pd.to_timedelta(np.arange(300) * 7, "h")
    frame["land"] = np.sort(rng.choice(["Chad", "Isle of Man", "Peru", "UK"], 300))
    frame.loc[::13, ["whole", "price", "when", "land"]] = None
    return frame


@pytest.mark.parametrize("form", ["parquet", "csv", "german", "jsonl", "xlsx"])
def test_random_filters(read, log, tmp_path, small_pieces, form):
    path, rng = tmp_path / f"log.{form}", random.Random(form)
    if form == "parquet":
        log.to_parquet(path, row_group_size=25)
    elif form == "jsonl":
        log.to_json(path, orient="records", lines=True, date_format="iso")
    elif form == "xlsx":
        log.to_excel(path, index=False)
    else:
        german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}
        log.to_csv(path, index=False, **german if form == "german" else {})
    columns = [name for name in log.columns[2:] if form != "xlsx" or name != "long"]
    for column in columns * (2 if form == "xlsx" else 8):
        values = rng.sample(list(log[column].dropna()), 2)
        if (sign := rng.choice([*COMPARE, "in", "not in"])) in COMPARE:
            values, kept = values[:1], COMPARE[sign](log[column], values[0])
            kept = kept.fillna(sign == "!=")
        else:
            kept = log[column].isin(values) == (sign == "in")
        text = f"{column} {sign} {','.join(map(str, values))}"
        assert set(read(path, where=(text,)).baskets) == set(map(str, log["order"][kept])), text


def test_row_groups_and_partitions_are_passed_over(read, log, tmp_path, write):
    log.to_parquet(tmp_path / "log.parquet", row_group_size=30)
    for text in ("when >= 2024-03-20", "long = 1152921504606846980", "price < 3", "order in 5,6"):
        pieces = read(tmp_path / "log.parquet", where=(text,)).plan.pieces
        assert 0 < sum(piece.estimated_rows for piece in pieces) <= 60
    write("days/month=03/a.csv", "x,y\nz\n")
    write("days/month=4/a.parquet", "never opened")
    write("days/month=10/a.parquet", "never opened")
    assert list(read(tmp_path / "days", where=("month < 4",)).baskets) == [
        "month=03/a.csv:1",
        "month=03/a.csv:2",
    ]
    with pytest.raises(InputError, match="'month' has values such as '03', '10', '4'"):
        read(tmp_path / "days", where=("month = 5",))
    with pytest.raises(InputError, match=r"where='price > 900'. 'price' has values such as '0"):
        dhcent.read(tmp_path / "log.parquet", where=["order >= 0", "price > 900"])


ODD = """order,item,Price in EUR,code,paid,note
1,tea,2,007,True,made in UK
2,jam,10.0,7,FALSE,"a, b"
3,fig,,12E3,true,
"""


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("Price in EUR > 9", "2"),
        ("price in eur in (2, 10)", "12"),
        ("`Price in EUR` = ''", "3"),
        ("code = 007", "1"),
        ("code == 7", "12"),
        ("code = '7'", "2"),
        ("code <> 12E3", "12"),
        ("paid = true", "13"),
        ("note = made in UK", "1"),
        ("note in 'a, b',x", "2"),
        ('note != ""', "12"),
        ("item NOT IN ['tea', 'fig']", "2"),
        ("item >= jam", "12"),
        ("note != __import__('os').abort()", "123"),
    ],
)
def test_spellings(read, write, text, kept):
    assert "".join(read(write("log.csv", ODD), where=(text,)).baskets) == kept


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("note", "cannot be read"),
        ("price > 3", "no column is called 'price'"),
        ("code >", "lacks a value"),
        ("order => 2", "one comparison to each"),
        ("note != x and order > 1", "one comparison to each"),
        ("order > 1,5", "Write a number as"),
        ("note > 01/02/2024", "date as 2024-03-31"),
        ("note > 2024-02-30", "no such date"),
        ("note > 3", "line 2: the value 'made in UK' is not a number"),
        ("note > 2024-01-01", "line 2: 'made in UK' in 'note' is not a date"),
    ],
)
def test_refusals(read, write, text, message):
    with pytest.raises(InputError, match=message):
        read(write("log.csv", ODD), where=(text,))


@pytest.mark.parametrize("text", ["item != Tea", "item != tea,jam"])
def test_a_near_miss_is_pointed_out(read, write, text):
    assert (
        "line 2: 'tea' was not taken as equal" in read(write("l.csv", ODD), where=(text,)).warnings
    )


def test_the_order_of_day_and_month_is_decided_once(read, write, small_pieces, tmp_path):
    rows = "".join(f"{n},tea,0{1 + n % 2}/03/2024\n" for n in range(200))
    path, where = write("logs/a.csv", f"order,item,day\n{rows}"), ("day < 2024-02-01",)
    with pytest.raises(InputError, match=r"line 2: '01/03/2024' .* date_order="):
        read(path, where=where)
    january = {str(n) for n in range(0, 200, 2)}
    assert set(read(path, where=where, date_order="mdy").baskets) == january
    write("logs/b.csv", "order,item,day\n900,tea,03/25/2024\n")
    assert set(read(tmp_path / "logs", where=where).baskets) == january
    path = write("c.csv", f"order,item,day\n1,x,03/25/2024\n{rows}900,tea,25/03/2024\n")
    with pytest.raises(InputError, match="25/03/2024"):
        read(path, where=where)


def test_time_zones(read, tmp_path):
    times = pd.to_datetime(["2024-03-31 23:30", "2024-04-01 00:30"]).tz_localize("Asia/Tokyo")
    log = pd.DataFrame({"order": [1, 2], "item": "tea", "at": times})
    log.to_parquet(tmp_path / "a.parquet", row_group_size=1)
    log.to_csv(tmp_path / "a.csv")
    for path in tmp_path.iterdir():
        assert list(read(path, where=("at >= 2024-04-01",)).baskets) == ["2"]
        assert list(read(path, where=("at < 2024-03-31T15:00Z",)).baskets) == ["1"]


def test_a_filter_on_items_takes_them_out_of_their_lists(read, write):
    path = write("a.jsonl", '{"items": ["bag", "tea"], "net": 3}\n{"items": ["bag"], "net": 1}\n')
    result = read(path, where=("items != bag",), weight_column="net")
    assert (result.baskets, result.weights, result.skipped) == ({"1": {"tea"}}, {"1": 3}, 0)
