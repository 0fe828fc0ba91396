"""With --strict, any warning stops a job before it writes, and nothing else changes."""

import os
import pickle
from pathlib import Path

import pandas as pd
import pytest

import dhcent

HEADER = "basket,item,day\n"
FIRST = "1,tea,2024-01-01\n1,jam,2024-01-01\n2,tea,2024-01-01\n2,egg,2024-01-01\n"
SECOND = "3,tea,2024-01-02\n3,ham,2024-01-02\n4,ham,2024-01-02\n4,jam,2024-01-02\n"
APART = "3,tea,2024-01-02\n3,jam,2024-01-02\n4,egg,2024-01-02\n4,ham,2024-01-02\n"
BLANK = "4,,2024-01-02\n"
STORE = "ingest log -o shop --time-column day"


def write(name, rows):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(HEADER + rows)


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}, set(
        os.listdir()
    )


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("log/1.csv", FIRST)
    write("blank.csv", FIRST + SECOND + BLANK)
    write("apart.csv", APART)
    return lambda line: command(*line.split())


@pytest.mark.sweep(7)
@pytest.mark.parametrize(
    ("earlier", "rows", "line", "cause"),
    [
        ([], "", "ingest blank.csv -o new", "skipped"),
        ([STORE], "", "ingest blank.csv -o shop --overwrite", "skipped"),
        ([STORE], SECOND + BLANK, "ingest log -o shop --append", "skipped"),
        ([STORE], SECOND + BLANK, "ingest log -o shop --sync", "skipped"),
        ([STORE], "", "ingest blank.csv -o shop --sync", "skipped"),
        ([STORE], "", "remove shop --since 2030", "2030"),
        ([], "", "rank blank.csv -o out --report out.html", "skipped"),
        (["ingest blank.csv -o shop"], "", "rank shop -o out", "skipped"),
        (["rank log -o out"], "", "rank apart.csv -o out --overwrite", "component"),
        ([], SECOND, "rank log -o out --max-passes 1", "converge"),
        ([], "", "rank log -o out.csv", "is a folder"),
        ([], "", "rank log -o out --top 1 --top 2", "more than once"),
        ([], APART, "rank log --time-column day --by day -o out", "day=2024-01-02"),
        (["ingest blank.csv -o shop --time-column day"], "", "rank shop --by day -o out", "skip"),
        ([], "", "compare apart.csv --model linear,damped -o out.html", "component"),
        (["rank log -o a", "rank blank.csv -o b"], "", "compare a b -o out.html", "skipped"),
        (
            ["rank log -o a --no-certify", "rank log -o b --containing jam"],
            "",
            "compare a b -o out.html",
            "bound",
        ),
    ],
)
def test_a_warning_leaves_every_file_as_it_was(run, earlier, rows, line, cause):
    assert all(run(each)[0] == 0 for each in earlier)
    if rows:
        write("log/2.csv", rows)
    before = files()
    status, out, err = run(f"{line} --strict")
    assert (status, out, files()) == (2, "", before)
    assert cause in err and "--strict" in err
    assert run(line)[0] in (0, 3)  # so it was only a warning


def test_a_strict_series_removes_no_result_before_it_stops(run):
    write("log/2.csv", SECOND)
    series = "rank shop --by day -o out --overwrite --strict"
    assert run(STORE)[0] == run(series)[0] == 0
    assert list(dhcent.load_series("out")) == ["2024-01-01", "2024-01-02"]
    Path("log/1.csv").unlink()
    write("log/2.csv", APART)
    assert run(f"{STORE} --overwrite")[0] == 0
    before = files()
    assert (run(series)[0], files()) == (2, before)


@pytest.mark.slow
def test_quiet_nights_and_routine_notes_pass(run):
    rows = (f"{at},item-{at % 200},2024-01-01\n{at},tea,2024-01-01\n" for at in range(10, 2000))
    write("log/2.csv", "".join(rows) + "5,odd,2024-01-02\n")
    for line in (f"{STORE} --sync", f"{STORE} --sync", "rank shop -o out"):
        status, _, err = run(f"{line} --strict")
        assert status == 0, err
    codes = [each["code"] for each in dhcent.load_result("out").summary()["diagnostics"]]
    assert codes == ["minor-components"]
    assert run("remove shop --since 2024-01-02 --strict")[0] == 0
    assert run("compare shop --model linear,damped -o out.html --strict")[0] == 0


@pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")
def test_each_python_call_is_strict_for_its_own_length(run):
    apart = dhcent.read("apart.csv", time_column="day", store="shop", strict=True)
    results = dhcent.compare([dhcent.centrality(apart, model) for model in ("linear", "damped")])
    frame, before = pd.read_csv("blank.csv"), files()
    for code, call, arguments, options in [
        ("rows-skipped", dhcent.read, ["blank.csv"], {"store": "new"}),
        ("rows-skipped", dhcent.Hypergraph.from_dataframe, [frame], {"store": "new"}),
        ("no-basket-removed", dhcent.remove, ["shop"], {"since": "2030"}),
        ("tied-components", dhcent.centrality, [apart], {}),
        ("tied-components", dhcent.rank_series, [apart, "day", "out"], {}),
        ("tied-components", results.save_report, ["out.html"], {}),
    ]:
        with pytest.raises(dhcent.StrictError) as caught:
            call(*arguments, **options, strict=True)
        error = pickle.loads(pickle.dumps(caught.value))
        assert [warning.code for warning in error.warnings] == [code] and not error.is_transient
        assert files() == before
    assert dhcent.read("blank.csv").warnings
