import datetime
import sys
import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from dhcent.errors import InputError
from dhcent.readers.formats.workbook import Workbook

LOG = [
    ["Sales, March"],
    [],
    ["Order ID", "Product", "Net"],
    [1, " milk ", 1.125],
    [1.0, "007", "2,5"],
    [2, 7, 4],
    [None, "tea", 1],
    [2, "#N/A", 1],
]


@pytest.fixture
def workbook(tmp_path):
    def save(edit=None, **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_the_sheet_with_the_log_is_found(read, workbook):
    result = read(workbook(Notes=[["Hello"]], March=LOG), weight_column="net")
    assert result.baskets == {"1": {"milk", "007"}, "2": {"7"}}
    assert (result.weights, result.skipped) == ({"1": 3.625, "2": 4}, 2)
    assert result.first_skipped.endswith("sheet 'March', row 7")
    assert "not 'Notes'" in result.warnings


def test_two_sheets_that_fit_need_a_choice(read, workbook):
    path = workbook(March=LOG, April=[["order", "item"], [9, "jam"]])
    for options in ({}, {"sheet": "May"}):
        with pytest.raises(InputError, match="sheet=") as refusal:
            read(path, **options)
        assert "'March', 'April'" in str(refusal.value)
    assert read(path, sheet="april").baskets == {"9": {"jam"}}


def test_zeros_that_the_cell_format_shows_are_kept(read, workbook):
    def pad(book):
        book["Log"]["B2"].number_format = "000"

    path = workbook(pad, Log=[["order", "item"], [1, 7], [1, 7]])
    assert read(path).baskets == {"1": {"007", "7"}}


def test_baskets_in_a_sheet(read, workbook):
    result = read(workbook(Baskets=[["a", "b", 7], [], ["c"]]))
    assert result.baskets == {"1": {"a", "b", "7"}, "3": {"c"}}


def test_refusals(read, workbook, monkeypatch):
    path = workbook(Log=[["order", "item"], [1, 1.2345678901234567e17]])
    with pytest.raises(InputError, match=r"row 2: .* 15 digits"):
        read(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="truncated or corrupt"):
        read(path)
    path = workbook(March=LOG)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="'xlsx' extra"):
        read(path)


MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


@pytest.fixture
def written(workbook, tmp_path):
    """A log of orders, items and days, from the XML of its rows and of its shared texts."""

    def save(rows, shared=(), number_format=0, code=None):
        def links(xml):
            link = f'<Relationship Id="s" Type="{LINKS}/sharedStrings" Target="texts.xml"/>'
            return xml.replace("</Relationships>", link + "</Relationships>")

        own = f'<numFmt numFmtId="{number_format}" formatCode={code!r}/>' if code else ""
        edits = {
            "xl/_rels/workbook.xml.rels": links,
            "xl/worksheets/sheet2.xml": lambda xml: xml.replace("</row>", "</row>" + "".join(rows)),
            "xl/styles.xml": lambda _: (
                f'<styleSheet xmlns="{MAIN}"><numFmts>{own}</numFmts><cellStyleXfs><xf/>'
                f'</cellStyleXfs><cellXfs><xf/><xf numFmtId="{number_format}"/></cellXfs>'
                "</styleSheet>"
            ),
        }
        plain, path = workbook(Log=[["order", "item", "day"]]), tmp_path / "written.xlsx"
        with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            for name in old.namelist():
                new.writestr(name, edits.get(name, str)(old.read(name).decode()))
            texts = "".join(f"<si>{text}</si>" for text in shared)
            new.writestr("xl/texts.xml", f'<sst xmlns="{MAIN}">{texts}</sst>')
        return path

    return save


def row(order, item, day=45382):
    """``item`` is the XML of a text, or the number of a shared one."""
    cell = f'"s"><v>{item}</v>' if isinstance(item, int) else f'"inlineStr"><is>{item}</is>'
    return f'<row><c><v>{order}</v></c><c t={cell}</c><c s="1"><v>{day}</v></c></row>'


def values(path, title="Log"):
    with zipfile.ZipFile(path) as archive, open(path.with_suffix(".spool"), "w+b") as spool:
        return [[cell.value for cell in r.cells] for r in Workbook(archive, "", spool).rows(title)]


def test_the_date_formats_of_every_language(written, read):
    dates = {*range(14, 23), *range(27, 37), 45, 47, *range(50, 59), *range(71, 79), 80, 81}
    for number in range(83):
        expected = datetime.datetime(2024, 3, 31) if number in dates else 45382
        expected = datetime.timedelta(45382) if number in (46, 79) else expected
        assert values(written([row(1, "<t>a</t>")], (), number))[1][2] == expected, number
    for code, is_date in {'[$-411]ggge"年"': True, "bbbb": True, '0 "bbl"': False}.items():
        day = values(written([row(1, "<t>a</t>")], (), 31, code))[1][2]
        assert isinstance(day, datetime.datetime) == is_date
    path = written([row(1, "<t>a</t>"), row(2, "<t>b</t>", 45300)], (), 31)
    assert read(path, where=("day >= 2024-03-01",)).baskets == {"1": {"a"}}


@pytest.mark.parametrize("is_shared", [False, True])
def test_escapes_in_texts(written, read, is_shared):
    texts = {
        "<t>a_x000D_</t>": "a",
        "<t>b_x000d_\nc_x0009_d</t>": "b\r\nc\td",
        "<t>_x005F_x0041_</t>": "_x0041_",
        "<t>box005F_1 _x41_</t>": "box005F_1 _x41_",
        "<t>_xD83C__xDF75_ _xD83C_</t>": "\U0001f375 _xD83C_",
        "<r><t>_x00</t></r><r><rPr/><t>42_</t></r>": "_x0042_",
        "<t>茶</t><rPh><t>チャ</t></rPh>": "茶",
    }
    rows = [row(at, at if is_shared else text) for at, text in enumerate(texts)]
    found = read(written(rows[::-1], texts)).baskets
    assert found == {str(at): {text} for at, text in enumerate(texts.values())}


def test_ids_that_look_like_escapes_stay_as_openpyxl_wrote_them(workbook, read):
    items = ["box_x1200_w", "c_x0031_", "c1", "Order_x0020_ID"]
    path = workbook(Log=[["order", "item"], *([1, item] for item in items)])
    assert read(path).baskets == {"1": set(items)}


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize("iso_dates", [False, True])
def test_values_are_those_that_openpyxl_reads(workbook, epoch, iso_dates):
    moment = datetime.datetime(2024, 3, 31, 18, 5)
    rows = [[1, -2.5, 1e-30, True, None, "é <&>"], [moment, moment.time(), moment - epoch, "#N/A"]]

    def edit(book):
        book.epoch, book.iso_dates = epoch, iso_dates

    path = workbook(edit, Log=rows)
    theirs = list(openpyxl.load_workbook(path)["Log"].values)
    assert values(path) == [list(theirs[0]), list(theirs[1][:4])] == rows


def test_limits(written, read, monkeypatch):
    monkeypatch.setattr("dhcent.readers.formats.workbook.ROW_LIMIT", 1000)
    monkeypatch.setattr("dhcent.readers.formats.workbook.TEXT_LIMIT", 5000)
    fits, over = (f"<t>{'é' * count}</t>" for count in (490, 501))
    assert len(read(written([row(1, fits), row(2, 0)], [fits])).baskets) == 2
    twice = '<row><c t="s"><v>0</v></c><c t="s"><v>0</v></c></row>'
    for rows, shared, message in (
        ([row(1, over)], [], "row 2: a row holds more text than the limit"),
        ([row(1, 0)], [over], "a row holds more text than the limit"),
        ([twice], [fits], "row 2: a row holds more text than the limit"),
        ([f'<row x="{"a" * 200_000}"/>'], [], "a row holds more text than the limit"),
        ([row(1, 0)], [fits] * 6, "workbook holds more text than the limit"),
        ([row(1, 1)], [fits], "no shared text 1"),
    ):
        with pytest.raises(InputError, match=message):
            read(written(rows, shared))


@pytest.mark.slow
@pytest.mark.parametrize("is_shared", [False, True])
def test_memory_does_not_grow_with_the_text(written, read, monkeypatch, is_shared):
    monkeypatch.setattr("dhcent.readers.formats.xlsx._BATCH_BYTES", 100_000)
    monkeypatch.setattr("dhcent.readers.formats.xlsx._HELD_TEXT_BYTES", 100_000)
    texts = [f"<t>{at}{'a' * 30_000}</t>" for at in range(600)]
    rows = [row(at, at if is_shared else text) for at, text in enumerate(texts)]
    [piece] = read(written(rows, texts * is_shared)).plan.pieces
    tracemalloc.start()
    try:
        count = sum(len(cells.numbers) for cells in piece.part.cells([(0, "id"), (1, "id")]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 600 and peak < 600 * 30_000 / 3
