"""Times that are given as numbers or periods, or that lie beside a hypergraph."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dhcent
from dhcent.ingest.request import reading_options
from dhcent.readers.formats.in_memory import plan_frame

BY_MONTH = ("--time-column", "time", "--by", "month")
EPOCH = pd.Timestamp(1970, 1, 1)
COUNTS = {
    "s": lambda time: (time - EPOCH) // pd.Timedelta(1, "s"),
    "fractional s": lambda time: (time - EPOCH) / pd.Timedelta(1, "s") + 0.25,
    "ms": lambda time: (time - EPOCH) // pd.Timedelta(1, "ms"),
    "us": lambda time: (time - EPOCH) // pd.Timedelta(1, "us"),
    "ns": lambda time: (time - EPOCH) // pd.Timedelta(1, "us") * 1000,
    "serial": lambda time: (time - pd.Timestamp(1899, 12, 30)) / pd.Timedelta(1, "D"),
}


def time_of(value, **options):
    """Return the time that a value is read as."""
    frame = pa.table({"order": [1, 1], "item": ["a", "b"], "time": [value] * 2})
    [piece] = plan_frame(frame, reading_options({"time_column": "time", **options})).pieces
    return str(next(piece.batches()).traits["time"][0].as_py())


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        (1711929599, None, "2024-03-31 23:59:59"),
        (" 1711929599.5", None, "2024-03-31 23:59:59.500000"),
        ("1.711929599E9", None, "2024-03-31 23:59:59"),
        (1711929599999, None, "2024-03-31 23:59:59.999000"),
        ("1711929599999999999", None, "2024-03-31 23:59:59.999999"),
        (45382, None, "2024-03-31 00:00:00"),
        ("45382,75", None, "2024-03-31 18:00:00"),
        (45382.7083333333, None, "2024-03-31 17:00:00"),
        (1987, None, "1987-01-01 00:00:00"),
        ("1887.0", None, "1887-01-01 00:00:00"),
        (20240331, None, "2024-03-31 00:00:00"),
        ("2024Q3", None, "2024-07-01 00:00:00"),
        ("2024-03-25/2024-03-31", None, "2024-03-25 00:00:00"),
        (20240331, "s", "1970-08-23 06:18:51"),
        ("2024.5", "s", "1970-01-01 00:33:44.500000"),
        (-1, "day", "1969-12-31 00:00:00"),
        (19813, "day", "2024-03-31 00:00:00"),
        (20, "ms", "1970-01-01 00:00:00.020000"),
        (800, "year", "0800-01-01 00:00:00"),
        ("2024-03-31 10:00", "day", "2024-03-31 10:00:00"),
    ],
)
def test_one_time(value, unit, expected):
    assert time_of(value, time_unit=unit) == expected


@pytest.mark.parametrize(
    ("value", "unit"),
    [
        *((value, None) for value in (0, 711, 1035, 19813, 86_399, 202403, 2024.25, float("inf"))),
        *((value, None) for value in (2024033118, 202403311830, 20240331183000, 2**63 - 1)),
        (1711929599000, "s"),
        (2024.5, "year"),
        (20240331, "day"),
    ],
)
def test_a_number_that_settles_nothing_is_refused(value, unit):
    with pytest.raises(dhcent.InputError) as caught:
        time_of(value, time_unit=unit)
    assert caught.value.code == "not-a-date"


@pytest.mark.sweep(7)
@pytest.mark.parametrize("unit", COUNTS)
@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_counts_are_cut_into_months(unit, suffix, log, monthly, by_period, rank, tmp_path):
    counted, path = log.assign(time=COUNTS[unit](log["time"])), tmp_path / f"log.{suffix}"
    if suffix == "jsonl":
        counted.to_json(path, orient="records", lines=True)
    else:
        getattr(counted, f"to_{suffix}")(path, index=False)
    assert by_period(path, *BY_MONTH) == monthly
    assert rank(path, "--where", "time = 2024-02")[0] == monthly["2024-02"]


@pytest.mark.parametrize(
    ("cell", "unit", "stated"),
    [
        ("1711929599000", None, "Unix milliseconds, in UTC"),
        ("45382.5", None, "a spreadsheet's serial days"),
        ("45382", "day", "days since 1970"),
        ("2024-03-31", "day", ""),
        ("20240331", None, ""),
    ],
)
def test_the_reading_of_numbers_is_stated(write, cell, unit, stated):
    path = write("log.csv", f"order,item,time\n1,a,\n1,b,{cell}\n")
    summary = dhcent.preview(path, time_column="time", time_unit=unit).detected["summary"]
    assert summary.partition("with times as ")[2].partition(";")[0] == stated


def test_the_advice_on_a_unit_works(log, monthly, by_period, rank, refusal, tmp_path):
    days = log.assign(time=(log["time"] - EPOCH).dt.days, paid=COUNTS["s"](log["time"]))
    days.to_parquet(path := tmp_path / "log.parquet", row_group_size=1)
    assert "--time-unit" in refusal(path, "--time-column", "time")
    assert by_period(path, *BY_MONTH, "--time-unit", "day") == monthly
    assert rank(path, "--where", "time = 2024-03", "--time-unit", "day")[0] == monthly["2024-03"]
    timed = ("--time-column", "time", "--time-unit", "day")
    assert rank(path, *timed, "--where", "paid >= 2024-03")[0] == monthly["2024-03"]


def test_unix_times_have_a_zone_and_may_be_missing(rank, write):
    path = write("log.csv", "order,item,time\n1,a,1711929599\n2,b,1711929600\n3,c,\n4,d,NA\n")
    assert set(rank(path, "--where", "time < 2024-04-01T02:00+02:00")[0]) == {"a"}


@pytest.mark.parametrize("suffix", ["parquet", "feather", "csv"])
def test_pandas_s_periods(suffix, log, monthly, by_period, rank, tmp_path):
    periods, path = log.assign(time=log["time"].dt.to_period("M")), tmp_path / f"log.{suffix}"
    getattr(periods, f"to_{suffix}")(path, **{"row_group_size": 9} if suffix == "parquet" else {})
    assert by_period(path, *BY_MONTH) == monthly
    assert by_period(path, "--by", "time") == monthly
    assert rank(path, "--where", "time = 2024-02")[0] == monthly["2024-02"]


@pytest.mark.parametrize(
    "frequency", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "W-WED", "D", "h", "s"]
)
def test_a_period_is_at_its_start(frequency):
    period = pd.Period("2024-05-17 10:20:30", frequency)
    frame = pd.DataFrame({"order": 1, "item": ["a", "b"], "time": pd.array([period, None])})
    [piece] = plan_frame(frame, reading_options({"time_column": "time"})).pieces
    assert next(piece.batches()).traits["time"].to_pylist() == [period.start_time, None]


def test_int96_is_on_the_clock_of_its_zone(log, monthly, by_period, tmp_path):
    zoned = log.assign(time=log["time"].dt.tz_localize("Pacific/Honolulu"))
    zoned.loc[zoned["order_id"] == 0, "time"] = pd.Timestamp(
        "2024-01-31 23:00", tz="Pacific/Honolulu"
    )
    pq.write_table(pa.table(zoned), path := tmp_path / "a", use_deprecated_int96_timestamps=True)
    assert by_period(path, *BY_MONTH) == monthly


def test_the_times_of_simplices(log, monthly, by_period, refusal, write, small_pieces):
    orders = log.groupby("order_id")
    write("toy/toy-nverts.txt", "".join(f"{size}\n" for size in orders.size()))
    write("toy/toy-simplices.txt", "\n".join(log["item"]))
    times = [f"{time}\n" for time in COUNTS["ms"](orders["time"].first())]
    folder = write("toy/toy-times.txt", "".join(times)).parent
    assert by_period(folder, *BY_MONTH) == monthly
    for lines, which in ((times[1:], "fewer times"), (times * 2, "more times")):
        write("toy/toy-times.txt", "".join(lines))
        assert which in refusal(folder, "--time-column", "time")


def test_the_attributes_of_hif_s_edges(log, monthly, by_period, refusal, write):
    times = log.groupby("order_id")["time"].first()
    hif = {
        "incidences": [
            {"edge": e, "node": n} for e, n in log[["order_id", "item"]].values.tolist()
        ],
        "edges": [
            {"edge": e, "attrs": {"time": str(t), "m": f"{t:%Y-%m}"}} for e, t in times.items()
        ],
    }
    path = write("h.json", json.dumps(hif))
    assert by_period(path, *BY_MONTH) == monthly
    assert by_period(path, "--by", "m") == monthly
    assert "'time', 'm'" in refusal(path, "--time-column", "absent")
