"""An input is read right, or the job stops with advice that works."""

import json
import random
import re
import shlex
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import dhcent
from dhcent.ingest.doubts import DOUBTS, STATEMENTS
from dhcent.readers.tables.pieces import TablePiece
from tests.reference import linear_scores

FOLDER = Path(__file__).parents[1] / "cases" / "readings"
CASES = json.loads((FOLDER / "cases.json").read_text(encoding="utf-8"))
CAUSES = {
    "counts.basket": "'cod=2' may be an item and an amount.*--query",
    "nx.edgelist": "no sign of being baskets.*--query",
    "two-row-header.csv": "--format one-hot",
    "colons.dat": "unlike the others.*--query",
    "contacts.dat": "no sign of being baskets.*--query",
    "formulas.xlsx": "row 3: a cell holds a formula",
    "retried": "'d41e.parquet' repeats the rows of '77c0.parquet'",
}
ITEMS = ["tea", "jam", "egg", "figs", "rice", "soap", "ham", "kale", "leek"]
BASKETS = [random.Random(n).sample(ITEMS, 2 + n % 4) for n in range(60)]
NUMBERS = [[ITEMS.index(item) for item in basket] for basket in BASKETS]
ROWS = [(n, item) for n, basket in enumerate(BASKETS, 1) for item in basket]

pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")


def text(rows, header=None, mark=","):
    return "".join(mark.join(map(str, row)) + "\n" for row in [*[header] * bool(header), *rows])


def scores_of(baskets, weights=None):
    pairs = [(n, item) for n, basket in enumerate(baskets) for item in basket]
    by_id = {str(n): weight for n, weight in enumerate(weights or ())}
    return pytest.approx(linear_scores(pairs, by_id), abs=1e-7)


def advice(message):
    """Return each run of options with values that a message offers, as a shell would split it."""
    runs = re.findall(r"(?:--[a-z-]+ (?:'[^']*'|[\w-]+) ?)+", message)
    return [shlex.split(run) for run in runs]


def ranked(graph):
    nodes = dhcent.centrality(graph).nodes
    return dict(zip(map(str, nodes["node"]), nodes["score"], strict=True))


@pytest.mark.parametrize("case", [c for c in CASES if "scores" in c], ids=lambda c: c["file"])
def test_cases(rank, refusal, monkeypatch, case):
    monkeypatch.chdir(FOLDER)
    if case["must"] == "right or stop":
        assert re.search(CAUSES[case["file"]], refusal(case["file"], *case["flags"]))
    else:
        scores, warnings = rank(case["file"], *case["flags"])
        assert (scores, warnings) == (pytest.approx(case["scores"], abs=1e-7), "")


LOG = ("order", "item")
TILLS = [(n % 30, item, n // 30) for n, basket in enumerate(BASKETS) for item in basket]
PAIRS = [basket[:2] for basket in BASKETS]
FLAGS = [[int(item in basket) for item in ITEMS] for basket in BASKETS]
FILLED = [[*basket, *"000"][:5] for basket in BASKETS]
TOTALS = text([(n, item, n) for n, item in ROWS], (*LOG, "total"))
SIZES = [len(basket) for basket in BASKETS]
# Each has a file, flags, and the baskets and weights that each piece of advice must lead to.
ADVICE = {
    "a log without a header": (text(ROWS), [], [(BASKETS,), (ROWS,)]),
    "pairs": (text(PAIRS), [], [None, (PAIRS,)]),
    "ids in front": (
        text([f"T{n}", *basket] for n, basket in enumerate(BASKETS)),
        [],
        [(BASKETS,), (BASKETS,), ([[f"T{n}", *basket] for n, basket in enumerate(BASKETS)],)],
    ),
    "counts in front": (text([len(b), *b] for b in BASKETS), [], [(BASKETS,), None]),
    "flags": (text([["x" * flag for flag in row] for row in FLAGS], ITEMS), [], [(BASKETS,)]),
    "a frame of lists": (pd.DataFrame(map(pd.Series, BASKETS)).to_csv(), [], [(BASKETS,)]),
    "the same as baskets": (
        pd.DataFrame(map(pd.Series, BASKETS)).to_csv(),
        ["--format=baskets"],
        [(BASKETS,)],
    ),
    "without its index": (
        pd.DataFrame(map(pd.Series, BASKETS)).to_csv(index=False),
        [],
        [(BASKETS,)],
    ),
    "whose numbers became floats": (
        pd.DataFrame(dict(enumerate(each)) for each in NUMBERS).to_csv(),
        ["--format=wide"],
        [(NUMBERS,)],
    ),
    "two columns of one name": (
        text([(n, item, item.upper()) for n, item in ROWS], (*LOG, "item")),
        [],
        [(BASKETS,), ([[item.upper() for item in basket] for basket in BASKETS],)],
    ),
    "padding": (text(FILLED), ["--format=baskets"], [(BASKETS,), (FILLED,)]),
    "a total on each row": (
        TOTALS,
        ["--weight-column=total"],
        [(BASKETS, range(1, 61)), (BASKETS, [n * size for n, size in enumerate(SIZES, 1)])],
    ),
    "receipts that restart": (
        text(TILLS, (*LOG, "till")),
        [],
        [(BASKETS,), ([BASKETS[n] + BASKETS[n + 30] for n in range(30)],)],
    ),
    "a word that may mean missing": (
        text([*ROWS, (1, "None")], LOG),
        [],
        [(BASKETS,), ([[*BASKETS[0], "None"], *BASKETS[1:]],)],
    ),
    "two delimiters": (
        text([[f"{item}, fresh" for item in basket] for basket in BASKETS], mark=";"),
        [],
        [([[f"{item}, fresh" for item in basket] for basket in BASKETS],)],
    ),
}


@pytest.mark.sweep(7)
@pytest.mark.parametrize("name", ADVICE)
def test_each_piece_of_advice_gives_its_reading(rank, refusal, write, name):
    content, flags, readings = ADVICE[name]
    offered = advice(refusal(path := write("input.csv", content), *flags))
    assert len(offered) >= len(readings)
    for options, reading in zip(offered, readings, strict=False):
        scores, _ = rank(path, *flags, *options)
        assert reading is None or scores == scores_of(*reading), options


def test_a_name_that_two_columns_have_is_told_apart(rank, refusal, write):
    path = write("log.csv", text([(n, "x", item) for n, item in ROWS], ("order", "what", "what")))
    assert "'what (column 2)', 'what (column 3)'" in refusal(path, "--node-column", "what")
    assert rank(path, "--node-column", "what (column 3)") == (scores_of(BASKETS), "")


def test_a_part_that_was_written_twice(rank, refusal, write, tmp_path):
    rows = [(n, item, 2) for n, item in ROWS]
    write("log/a.csv", text(rows[:14], (*LOG, "paid")))
    shutil.copy(write("log/b.csv", text(rows[14:], (*LOG, "paid"))), tmp_path / "log/c.csv")
    assert rank(tmp_path / "log") == (scores_of(BASKETS), "")
    weighted = tmp_path / "log", "--weight-column", "paid"
    without, as_it_stands = advice(refusal(*weighted))
    assert rank(*weighted, *without) == (scores_of(BASKETS, [2 * size for size in SIZES]), "")
    twice = [2 * size * (1 + (n > 3)) for n, size in enumerate(SIZES)]
    assert rank(*weighted, *as_it_stands) == (scores_of(BASKETS, twice), "")


def test_a_word_among_numbered_baskets_stops_the_job_only_if_it_has_many_rows(write):
    few = dhcent.read(write("few.csv", text([*ROWS, ("Guest", "tea")], LOG)))
    assert [each["code"] for each in few.info()["diagnostics"]] == ["odd-id"]
    with pytest.raises(dhcent.InputError, match="order != Guest"):
        dhcent.read(write("many.csv", text(ROWS + [("Guest", i) for i in ITEMS * 3], LOG)))


def test_a_few_rows_of_ones_are_no_one_hot_table(write):
    graph = dhcent.read(write("log.csv", "order,item,paid\n7,1,1\n7,0,1\n"))
    assert (ranked(graph), graph.warnings) == (scores_of([[1, 0]]), [])


def test_ids_on_only_the_first_row_of_each_basket(refusal, write):
    rows = [("" if at else n, item) for n, b in enumerate(BASKETS) for at, item in enumerate(b)]
    assert "fill it in on the others" in refusal(write("log.csv", text(rows, LOG)))


def test_every_doubt_is_in_one_error_and_nothing_is_written(write, tmp_path):
    rows = [(n, item, till, n + 1) for n, item, till in [*TILLS, (29, "NULL", 1)]]
    path = write("log.csv", text(rows, (*LOG, "till", "total")))
    with pytest.raises(dhcent.InputError, match="in doubt in 3 ways") as caught:
        dhcent.read(path, weight="total", store=tmp_path / "store")
    codes = [each.code for each in caught.value.diagnostic.evidence["doubts"]]
    assert codes == ["null-word", "basket-ids-restart", "total-on-every-row"]
    assert "edge='till,order'" in str(caught.value) and "--" not in str(caught.value)
    assert list(tmp_path.iterdir()) == [path]
    shown = dhcent.preview(path, weight="total")
    assert all(doubt in str(caught.value) for doubt in shown.doubts) and len(shown.doubts) == 3
    assert shown.baskets[0] == list(dict.fromkeys(BASKETS[0] + BASKETS[30]))
    assert "Doubts, which stop a job" in shown.to_text()


@pytest.mark.parametrize("code", ["null-word", "total-on-every-row"])
def test_a_large_input_stops_at_the_first_rows_that_show_a_doubt(
    write, tmp_path, limits, monkeypatch, code
):
    rows = [(n // 3, ITEMS[n % 7], n // 3 + (code == "null-word") * n) for n in range(3000)]
    rows[1] = (0, "NULL", 0) if code == "null-word" else rows[1]
    for part in range(20):
        moved = [(n + 1000 * part, item, total) for n, item, total in rows]
        write(f"log/{part:02}.csv", text(moved, (*LOG, "total")))
    opened, batches = set(), TablePiece.batches
    monkeypatch.setattr(
        TablePiece, "batches", lambda self, *rest: opened.add(self.table) or batches(self, *rest)
    )
    limits(task_rows=40_000, buckets=3)
    with pytest.raises(dhcent.InputError) as caught:
        dhcent.read(tmp_path / "log", weight="total", workers=1)
    assert caught.value.code == code and len(opened) < 20


def rising(count, size):
    return [sorted(random.Random(n).sample(range(40), size)) for n in range(count)]


CLEAN = {
    "sorted by size": rising(900, 2) + rising(300, 3) + rising(50, 5),
    "sorted the other way": [each[::-1] for each in rising(300, 4) + rising(300, 2)],
    "singles first": rising(300, 1) + rising(300, 2),
    "FIMI of one length": rising(300, 4),
    "FIMI of attributes": [[3 * at + n % (2 + at % 2) for at in range(6)] for n in range(90)],
    "words with spaces between": BASKETS,
}


@pytest.mark.parametrize("name", CLEAN)
def test_clean_baskets_draw_nothing(write, name):
    path = write("baskets.txt", text(CLEAN[name], mark=" "))
    graph = dhcent.read(path)
    assert (ranked(graph), graph.warnings) == (scores_of(CLEAN[name]), [])


NOT_BASKETS = {
    "ratings": text((1 + n // 9, 300 + n, 10**9 + n) for n in range(90)),
    "weighted pairs": text(((n % 7, n % 5, 1 + n % 3) for n in range(90)), mark=" "),
    "features": text(([n % 2, *(f"{k}:0.5" for k in b)] for n, b in enumerate(NUMBERS)), mark=" "),
    "names": text([f"{item} of the day number {n}"[: 9 + n % 17]] for n, item in ROWS),
    "prose": "When the shop had closed for the day, we counted it all\nand then we went home\n"
    "The next day was much the same, but for the heavy rain, and nobody came in\n",
}


@pytest.mark.parametrize("name", NOT_BASKETS)
def test_other_text_is_not_ranked(write, name):
    with pytest.raises(dhcent.InputError) as caught:
        dhcent.read(write("input.txt", NOT_BASKETS[name]))
    assert caught.value.code in DOUBTS


ENDINGS = {
    "minus one": lambda _: [-1],
    "zero": lambda _: [0],
    "a weight": lambda n: [0.25 + n],
    "a date": lambda n: [f"2024-03-{1 + n % 28:02}"],
    "a count after a mark": lambda n: ["#SUP:", 1 + n % 9],
}


@pytest.mark.parametrize("name", ENDINGS)
def test_lines_that_end_in_something_else_than_an_item(rank, refusal, write, name):
    lines = [[*(1 + item for item in b), *ENDINGS[name](n)] for n, b in enumerate(NUMBERS)]
    path = write("input.txt", text(lines))
    assert re.search("near the end.*--query.*--format baskets", refusal(path))
    assert rank(path, "--format", "baskets")[0] == scores_of(lines)


def test_a_heading_above_baskets_is_no_basket(rank, refusal, write):
    assert rank(write("a.csv", text(BASKETS, ["Items"]))) == (scores_of(BASKETS), "")
    cells = write("c.csv", text(([f'"{",".join(each)}"'] for each in BASKETS), ["Products"]))
    assert rank(cells, "--format=baskets", "--item-separator=,") == (scores_of(BASKETS), "")
    assert "--item-separator" in refusal(cells, "--node-column=Products")
    lines = [["item"], ["tea", "item"], *BASKETS]
    assert rank(write("b.csv", text(lines)))[0] == scores_of(lines)


@pytest.mark.parametrize("flags", [[], ["--delimiter=::"], ["--edge-column=1", "--node-column=2"]])
def test_a_delimiter_of_two_characters_leads_to_a_query(refusal, write, flags):
    rows = [(n, ITEMS.index(item), 1 + n % 5) for n, item in ROWS]
    message = refusal(write("ratings.dat", text(rows, mark="::")), *flags)
    assert "--query" in message and "--item-separator" not in message


@pytest.mark.parametrize("restarts", [False, True])
def test_rows_that_come_back_are_doubted_only_with_another_day(write, restarts):
    many = [random.Random(n).sample(ITEMS, 4) for n in range(200)]
    early = [(n, item, "2024-03-01 09:00") for n, b in enumerate(many) for item in b[:2]]
    when = "2024-03-02 09:00" if restarts else "2024-03-01 17:00"
    late = [(n, item, when) for n, b in enumerate(many) for item in b[2:]]
    path = write("log.csv", text(early + late, (*LOG, "date")))
    assert len(dhcent.preview(path).warnings) == restarts
    if restarts:
        with pytest.raises(dhcent.InputError, match="edge='date,order'"):
            dhcent.read(path)
    else:
        graph = dhcent.read(path)
        assert (ranked(graph), graph.warnings) == (scores_of(many), [])


UNSOLD = {
    "integers": pa.array([0, -2, None]),
    "floats": pa.array([-0.0, float("nan"), -0.5]),
    "decimals": pa.array([0, -1, None], pa.decimal128(5, 2)),
    "text": pa.array(["0,00", "(3)", "", "NULL", "2-", " 0 ", "-1.5", "0 kg", None]),
}


@pytest.mark.parametrize("name", UNSOLD)
def test_a_row_without_a_positive_quantity_is_no_purchase(name):
    unsold, extra = UNSOLD[name], [(n + 1, "bags") for n in range(len(UNSOLD[name]))]
    sold = pa.array((["0,5", "1.200", "each", "007"] if name == "text" else [1, 3]) * len(ROWS))
    amounts = pa.concat_arrays(
        [
            sold[: len(ROWS)]
            .cast(pa.int8() if name == "decimals" else sold.type)
            .cast(unsold.type),
            unsold,
        ]
    )
    orders, items = zip(*ROWS, *extra, strict=True)
    table = pa.table({"order": orders, "item": items, "Qty": amounts})
    graph = dhcent.Hypergraph.from_dataframe(table)
    assert (ranked(graph), graph.warnings) == (scores_of(BASKETS), [])
    summary = graph.info()["source"]["detected"]["summary"]
    assert f"leaving out {len(extra)} rows whose 'Qty' is zero" in summary
    everything = [[*b, *["bags"] * (n < len(extra))] for n, b in enumerate(BASKETS)]
    assert ranked(dhcent.Hypergraph.from_dataframe(table, all_rows=True)) == scores_of(everything)


@pytest.mark.parametrize(
    "name", ["product_quantity", "transaction_qty", "QuantityInvoiced", "Qty (pcs)", "unit_sales"]
)
def test_usual_names_of_a_quantity(rank, write, name):
    rows = [*((*row, 2) for row in ROWS), (1, "bags", 0)]
    assert rank(write("log.csv", text(rows, (*LOG, name))))[0] == scores_of(BASKETS)


@pytest.mark.parametrize("name", ["quantity_returned", "stock_qty", "QuantityPerUnit"])
def test_other_amounts_are_no_quantity(rank, write, name):
    rows = [(n, item, n % 2) for n, item in ROWS]
    assert rank(write("log.csv", text(rows, (*LOG, name))))[0] == scores_of(BASKETS)


def test_units_of_measure_are_no_quantity(rank, write):
    rows = [(n, item, "kg" * (n % 2)) for n, item in ROWS]
    assert rank(write("a.csv", text(rows, (*LOG, "units"))))[0] == scores_of(BASKETS)
    rows = [*((n, item, n % 2, 1) for n, item in ROWS), (1, "bags", 1, -1)]
    assert rank(write("b.csv", text(rows, (*LOG, "units", "qty"))))[0] == scores_of(BASKETS)


def test_a_filter_on_the_quantity_replaces_the_rule(rank, refusal, write):
    returns = [(100 + n, item, -1) for n, pair in enumerate(PAIRS) for item in pair]
    path = write("log.csv", text([(*row, 1) for row in ROWS] + returns, (*LOG, "qty")))
    assert rank(path, "--where", "qty < 0")[0] == scores_of(PAIRS)
    assert rank(path, "--weight-column", "qty")[0] == scores_of(BASKETS, SIZES)
    assert "--all-rows" in refusal(path, "--where", "order >= 100")


def test_parquet_statistics_do_not_hide_a_missing_quantity(rank, tmp_path):
    frame = pd.DataFrame([*((*row, 2) for row in ROWS), (1, "bags", None)], columns=[*LOG, "qty"])
    frame.astype({"qty": "Int64"}).to_parquet(tmp_path / "log.parquet")
    assert rank(tmp_path / "log.parquet")[0] == scores_of(BASKETS)


@pytest.mark.parametrize("all_rows", [False, True])
def test_an_append_keeps_the_rule_of_its_store(write, tmp_path, all_rows):
    store, header = tmp_path / "store", (*LOG, "qty")
    first = write("a.csv", text([(*row, 1) for row in ROWS], header))
    second = write("b.csv", text([(99, "tea", 1), (99, "jam", 0)], header))
    dhcent.read(first, store=store, all_rows=all_rows)
    if not all_rows:
        with pytest.raises(dhcent.InputError, match="was ingested without all_rows"):
            dhcent.read(second, store=store, append=True, all_rows=True)
    graph = dhcent.read(second, store=store, append=True)
    assert ranked(graph) == scores_of([*BASKETS, ["tea", "jam"][: 1 + all_rows]])


def test_an_append_in_doubt_leaves_the_store_as_it_was(write, tmp_path):
    store = tmp_path / "store"
    dhcent.read(write("a.csv", text(ROWS, LOG)), store=store)
    late = write("b.csv", text([(99, "tea"), (99, "NULL")], LOG))
    with pytest.raises(dhcent.InputError, match="missing='NULL'"):
        dhcent.read(late, store=store, append=True)
    assert ranked(dhcent.open_store(store)) == scores_of(BASKETS)
    graph = dhcent.read(late, store=store, append=True, missing="NULL")
    assert ranked(graph) == scores_of([*BASKETS, ["tea"]])


def test_an_append_is_not_asked_what_its_store_has_fixed(write, tmp_path):
    store, header = tmp_path / "store", (*LOG, "total")
    uneven = [(n + 100, item, at) for at, (n, item) in enumerate(ROWS)]
    dhcent.read(write("a.csv", text(uneven, header)), weight="total", store=store)
    graph = dhcent.read(write("b.csv", TOTALS), store=store, append=True)
    assert [each["code"] for each in graph.info()["diagnostics"]] == ["total-on-every-row"]


@pytest.mark.parametrize("word", ["NA", "NULL", "\\N", "nan"])
def test_a_spelled_null_among_numbered_baskets_is_missing(write, word):
    path = write("log.csv", text([*ROWS, (word, "tea"), (word, "jam")], LOG))
    graph = dhcent.read(path)
    assert (ranked(graph), graph.warnings) == (scores_of(BASKETS), [])
    assert f"2 rows whose 'order' is {word!r}" in graph.info()["source"]["detected"]["summary"]
    assert ranked(dhcent.read(path, missing="")) == scores_of([*BASKETS, ["tea", "jam"]])


def test_a_formula_without_a_value_matters_only_where_it_is_read(rank, refusal, tmp_path):
    book = openpyxl.Workbook()
    for row in [(*LOG, "net"), *((*row, "=1+1") for row in ROWS)]:
        book.active.append(row)
    book.save(path := tmp_path / "log.xlsx")
    assert rank(path) == (scores_of(BASKETS), "")
    assert "row 2: a cell holds a formula" in refusal(path, "--weight-column", "net")


def test_the_page_gives_each_code_its_class():
    page = (Path(__file__).parents[2] / "docs/doubts.md").read_text(encoding="utf-8")
    listed = {
        section.partition("\n")[0]: set(re.findall(r"(?m)(?:^\| |, )`([a-z][a-z-]+)`", section))
        for section in page.split("\n## ")
    }
    assert listed["What is stated"] == STATEMENTS and listed["What stops a job"] == DOUBTS
    assert not listed["Warning codes"] & (STATEMENTS | DOUBTS)
