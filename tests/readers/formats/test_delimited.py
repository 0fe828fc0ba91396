import bz2
import csv
import gzip
import io
import lzma
import random
import zipfile

import pyarrow as pa
import pytest

from dhcent.errors import InputError

LOG = "basket_id,item_id\n1,milk\n1,café\n2,007\n2,7\n3,NA\n"
BASKETS = {"1": {"milk", "café"}, "2": {"007", "7"}, "3": {"NA"}}


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", data)
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}
SPELLINGS = {
    "byte-order mark": LOG.encode("utf-8-sig"),
    "utf-16": LOG.encode("utf-16"),
    "utf-16, big-endian": ("\ufeff" + LOG).encode("utf-16-be"),
    "utf-32, big-endian": ("\ufeff" + LOG).encode("utf-32-be"),
    "utf-32": LOG.encode("utf-32"),
    "crlf": LOG.replace("\n", "\r\n"),
    "cr": LOG.replace("\n", "\r"),
    "no last line feed": LOG.strip(),
    "ctrl-z": LOG + "\x1a",
    "semicolons": LOG.replace(",", ";"),
    "pipes": LOG.replace(",", " | "),
    "spaces": LOG.replace(",", "   "),
    "sep line": "sep=^\n" + LOG.replace(",", "^"),
    "title": "Items by order\nExported,today,by,me\n\n" + LOG,
    "empty rows": LOG.replace("\n", "\n,\n\n  \n"),
    "empty columns": LOG.replace("\n", ",,\n"),
    "padding": LOG.replace(",", " ,\u00a0 "),
    "padded quotes": LOG.replace(",milk", ', "milk" '),
    "excel text formula": LOG.replace("007", '="007"'),
    "ruled": LOG.replace("item_id\n", "item_id\n-----,-----\n"),
    "joined exports": LOG + "\ufeff" + LOG,
    "other names": LOG.replace("basket_id,item_id", "Invoice No.,STOCK CODE"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_of_one_log(read, write, content):
    result = read(write("log.csv", content))
    assert (result.baskets, result.skipped, result.warnings) == (BASKETS, 0, "")


@pytest.mark.parametrize("suffix", PACKERS)
def test_compression_is_known_by_content_and_damage_is_refused(read, write, suffix):
    packed = PACKERS[suffix](LOG.encode())
    assert read(write(f"log.csv.{suffix}", packed)).baskets == BASKETS
    assert read(write("unnamed", packed)).baskets == BASKETS
    rows = "".join(f"{n},{n * 7919 % 10007}\n" for n in range(20_000))
    packed = PACKERS[suffix]((LOG + rows).encode())
    with pytest.raises(InputError, match="truncated or corrupt"):
        read(write(f"cut.csv.{suffix}", packed[:-20]))


def test_a_gzip_file_of_several_members(read, write):
    packed = gzip.compress(LOG[:20].encode()) + gzip.compress(LOG[20:].encode())
    assert read(write("log.csv.gz", packed)).baskets == BASKETS


@pytest.mark.sweep(5)
@pytest.mark.parametrize("seed", range(12))
def test_split_files_agree_with_the_csv_module(read, write, small_pieces, seed):
    rng = random.Random(seed)
    ending, delimiter = rng.choice(["\n", "\r\n", "\r"]), rng.choice(",;\t")
    lines = [delimiter.join(["note", "order", "item"])]
    for _ in range(300):
        cells = []
        for _ in range(3):
            text = "x" + "".join(rng.choices(f'a"é {delimiter}\n', k=rng.randrange(6))) + "y"
            is_plain = not {delimiter, "\n"} & set(text) and rng.random() < 0.7
            cells.append(text if is_plain else '"' + text.replace('"', '""') + '"')
        lines.append(delimiter.join(cells))
    text = "\n".join([*lines, f"last{delimiter}{delimiter}item", ""])
    expected = {}
    for _, order, item in list(csv.reader(io.StringIO(text), delimiter=delimiter))[1:-1]:
        expected.setdefault(order, set()).add(item)

    result = read(write("log.csv", text.replace("\n", ending)))
    assert len(result.plan.pieces) > 3
    assert result.baskets == expected
    assert sum(len(rows.edge) for rows in result.batches) == 300
    assert result.first_skipped.endswith(f"line {text.count(chr(10))}")


@pytest.mark.parametrize(
    "odd", ["007", "+7", "-0", "1.0", "0x10", "1e3", "9223372036854775808", "\uff17", "1_0"]
)
def test_only_canonical_integers_become_integers(read, write, odd):
    rows = "".join(f"{-n},{n}\n" for n in range(20))
    (batch,) = read(write("log.csv", f"order,item\n{rows}9007199254740993,{odd}\n")).batches
    assert batch.edge.to_pylist() == [-n for n in range(20)] + [2**53 + 1]
    assert batch.node.to_pylist() == [*map(str, range(20)), odd]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LOG + "4,nuts, salted\n", {}, "line 7: there are 3 cells"),
        (LOG + '4,"open\n5,tea\n', {}, "line 7: a quote opens"),
        (LOG + '4,"open\n5,"tea"\n6,x\n', {}, "line 7: a quote opens"),
        (LOG + "4,\0\0\0\n", {}, "line 7: there are zero bytes"),
        ("order,item,item\n1,2,3\n", {"node_column": "item"}, "more than one column"),
        ("customer,item\nann,tea\nbob,jam\n", {}, "'customer', 'item'.*edge="),
        ("a,b\n1,10\n2,11\n", {}, 'edge=.*format="baskets"'),
        (LOG, {"node_column": "sku"}, "no column is called 'sku'.*'basket_id', 'item_id'"),
        (LOG, {"edge_column": "item_id", "node_column": "item_id"}, "are both"),
        (LOG, {"format": "baskets", "weight_column": "w"}, "edge_weights="),
        (LOG, {"format": "simplices"}, "nverts"),
        (LOG, {"format": "hif"}, "not valid JSON"),
        (LOG, {"encoding": "rot13"}, "encoding="),
        (LOG, {"delimiter": "::"}, "delimiter="),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "Save it as xlsx"),
    ],
)
def test_refusals(read, write, content, options, message):
    with pytest.raises(InputError, match=message):
        read(write("log.csv", content), **options)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("order,invoice,item\n1,2,3\n", "--edge-column 'order' or --edge-column 'invoice'"),
        ("order,item\nNULL,tea\n", "'NULL' is read as the id of one basket"),
        ("order,item\n1,4.00638E+12\n", "spreadsheet may have rounded"),
        ("order,item,price\n1,tea,2\n1,mi", "cut short"),
        ("a,b\nc,d\n", "--format baskets"),
        ("a,b\nc,d\norder,item\ne,f\n", "--format baskets"),
        ("whole milk\nrye bread bun\n", "--delimiter"),
        ("cart_id,order,item\n5,1,tea\n", "--edge-column 'order' or --edge-column 'cart_id'"),
        ("a;b,c\nd;e;f\n", "--delimiter"),
    ],
)
def test_doubts_are_voiced(read, write, content, warning):
    assert warning in read(write("log.csv", content)).warnings


def test_columns_by_number(read, write):
    result = read(write("log.csv", "x,1,2\ny,1,3\n"), edge_column="2", node_column="3")
    assert result.baskets == {"1": {"2", "3"}}
    assert read(write("log.csv", LOG), edge_column="1", node_column="2").baskets == BASKETS


@pytest.mark.parametrize("delimiter", [",", "\t", " ", " \t ", ";"])
def test_baskets_are_numbered_by_line(read, write, small_pieces, delimiter):
    baskets = {str(n): {str(n * k) for k in range(1, 2 + n % 4)} for n in range(1, 400) if n % 9}
    lines = (delimiter.join(baskets.get(str(n), ())) + " \n" for n in range(1, 400))
    result = read(write("baskets.dat", "".join(lines)))
    assert len(result.plan.pieces) > 1
    assert (result.baskets, result.warnings) == (baskets, "")


def test_a_delimiter_that_shows_late(read, write):
    result = read(write("sorted.dat", "12345 \n" * 20_000 + "1 2 3\n"))
    assert (result.baskets["20001"], result.warnings) == ({"1", "2", "3"}, "")


def test_basket_headings_and_quotes(read, write):
    content = '# exported today\nItem 1,Item 2,Item 3\n"nuts, salted",12" pizza,\ntea,,\n'
    result = read(write("baskets.csv", content))
    assert result.baskets == {"3": {"nuts, salted", '12" pizza'}, "4": {"tea"}}
    assert "starts at line 3" in result.warnings


@pytest.mark.slow
def test_a_basket_of_a_million_items(read, write):
    result = read(write("one.txt", " ".join(map(str, range(1_000_000))) + "\n5 6\n"))
    assert {edge: len(items) for edge, items in result.baskets.items()} == {"1": 10**6, "2": 2}


def test_a_line_over_the_limit(read, write, small_pieces, monkeypatch):
    monkeypatch.setattr("dhcent.readers.text.lines.LINE_LIMIT", 70_000)
    with pytest.raises(InputError, match=r"line 301: .* limit"):
        read(write("long.txt", "a,b\n" * 300 + "c," * 100_000))
