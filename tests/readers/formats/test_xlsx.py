import sys

import openpyxl
import pytest

from dhcent.errors import InputError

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
