"""The tokenizer against Python's csv module, with blocks so small that cuts fall everywhere."""

import csv
import io
import random
from collections import Counter

import pytest

from dhcent.errors import InputError
from dhcent.readers.files.input_file import InputFile
from dhcent.readers.text.lines import TextSpan
from dhcent.readers.text.tokenizer import read_records
from dhcent.storage.location import Location

ENDINGS = ["\n", "\r", "\r\n"]


@pytest.fixture
def ours(write, monkeypatch):
    def records(data, delimiter, block_bytes):
        monkeypatch.setattr("dhcent.readers.text.lines.BLOCK_BYTES", block_bytes)
        span = TextSpan(file=InputFile(Location(write("cells", data)), len(data)), encoding="utf-8")
        blocks = list(read_records(span, delimiter))
        return [pair for b in blocks for pair in zip(b.lines.tolist(), b.rows(), strict=True)]

    return records


def theirs(text, delimiter, strict=True):
    """Each record's first line and its cells. As in dhcent, padding goes and lines end in LF."""
    lines = io.StringIO(text, newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    records, line = [], 1
    for row in reader:
        records.append((line, [cell.strip() for cell in row] or [""]))
        line = reader.line_num + 1
    return records


@pytest.mark.parametrize("seed", range(4))
def test_what_the_csv_module_writes(ours, seed):
    rng = random.Random(seed)
    for _ in range(25):
        delimiter, file = rng.choice(",;\t|"), io.StringIO(newline="")
        alphabet = [*'ab7 ""é茶🍵,;\t|', delimiter, *ENDINGS]
        for _ in range(rng.randrange(1, 12)):
            row = [
                "".join(rng.choices(alphabet, k=rng.randrange(6))) for _ in range(rng.randrange(5))
            ]
            line, quoting = io.StringIO(newline=""), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
            csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(row)
            file.write(line.getvalue().removesuffix("\r\n") + rng.choice(ENDINGS))
        text = file.getvalue().rstrip("\r\n" * rng.randrange(2))
        for size in (rng.randint(1, 8), rng.randint(9, 60), 4096):
            assert ours(text.encode(), delimiter, size) == theirs(text, delimiter), (text, size)


@pytest.mark.parametrize("ending", ENDINGS)
def test_quotes_and_line_ends_at_every_place_in_a_cache_line(ours, ending):
    rows = f'a,"b,""c""{ending}d",e"f{ending}"{"x," * 70}",{ending}{ending}"",é'
    for shift in range(130):
        text = f"{'z' * shift}{ending}{rows}"
        assert ours(text.encode(), ",", 4096) == theirs(text, ","), shift


def without_quotes(records):
    drop = str.maketrans("", "", '" \t')
    return [(line, [cell.translate(drop).strip() for cell in row]) for line, row in records]


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", range(4))
def test_byte_soup_is_read_alike_or_refused(ours, seed):
    rng, seen = random.Random(seed), Counter()
    for _ in range(400):
        delimiter = rng.choice(",;\t")
        pieces = [
            *(part.encode() for part in [*'aab """é\t', *delimiter * 3, *ENDINGS]),
            b"\xc3",
            b"\0",
        ]
        data = b"".join(rng.choices(pieces, [20] * (len(pieces) - 2) + [1, 1], k=rng.randrange(24)))
        size, text = rng.choice([1, 2, 3, 5, 8, 4096]), data.decode(errors="replace")
        if delimiter != "\t":  # dhcent takes a tab for padding too, and the csv module does not
            text = text.replace("\t", " ")
        if {"\0", "\ufffd"} & set(text):
            seen["not text"] += 1
            with pytest.raises(InputError):
                ours(data, delimiter, size)
            continue
        try:
            expected = theirs(text, delimiter)
        except csv.Error:
            pass
        else:
            seen["valid"] += 1
            found = ours(data, delimiter, size)
            if delimiter != "\t":
                found = [(line, [cell.replace("\t", " ") for cell in row]) for line, row in found]
            assert found == expected, (data, size)
            continue

        lenient = theirs(text + "\nend", delimiter, strict=False)
        try:
            found = ours(data, delimiter, size)
        except InputError as error:
            seen["refused"] += 1
            assert "a quote opens here" in str(error)
            # Only a quote that swallows a line break is reason enough.
            assert len(lenient) < len(io.StringIO(text + "\nend", newline=None).readlines()), data
        else:
            # Text follows a closing quote, as in "a"b. The csv module drops those quotes and
            # dhcent keeps them, but the cells must be cut in the same places.
            seen["stray quote"] += 1
            assert lenient[-1][1] == ["end"], data
            expected = theirs(text, delimiter, strict=False)
            assert without_quotes(found) == without_quotes(expected), (data, size)
    assert len(seen) == 4 and min(seen.values()) >= 10, seen


def test_a_tab_may_pad_a_quoted_cell(ours):
    assert ours(b'x,\t"a,b"\t, \t"c\nd"\t\n', ",", 4096) == [(1, ["x", "a,b", "c\nd"])]
