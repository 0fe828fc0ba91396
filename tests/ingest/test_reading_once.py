"""A large text file is read once, in guessed pieces, with the outcome of reading it whole."""

import gzip
import io
import random
import threading
from concurrent.futures import Future, wait

import pytest
import xxhash

import dhcent
from dhcent.ingest import partition
from dhcent.readers import planning
from dhcent.readers.files.hashing import BlockHasher, hash_of_shares
from dhcent.runtime.shuffle import Spill
from dhcent.storage.reading import CheckedReader
from tests.reference import node_scores, solve

pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")

ROWS = 3000


def lines_of_log(seed=0):
    dice = random.Random(seed)
    rows = (f"B{row // 3},item {dice.randrange(40)},{dice.randint(1, 9)},-" for row in range(ROWS))
    return ["order,item,amount,note", *rows]


@pytest.fixture
def in_pieces(monkeypatch):
    def cut(size=2000):
        monkeypatch.setattr("dhcent.readers.tables.splitting.PIECE_BYTES", size)
        monkeypatch.setattr("dhcent.readers.files.hashing._BLOCK_BYTES", 300)

    return cut


def outcome(path, **options):
    try:
        graph = dhcent.read(path, **options)
    except dhcent.InputError as error:
        return str(error)
    info = graph.info()
    return info["rows"], info["warnings"], node_scores(solve(graph)).round(9).tolist()


LATE = {
    "an empty item": (2500, "B833,,1,-"),
    "a short row": (2500, "B833,item 1"),
    "a word for a missing item": (2500, "B833,NULL,1,-"),
    "a missing weight": (2500, "B833,item 1,,-"),
    "a weight that is no number": (2500, "B833,item 1,many,-"),
    "an unsure decimal mark": (2500, 'B833,item 1,"1,234",-'),
    "too many cells": (2500, "B833,item 1,1,-,more"),
    "an unclosed quote": (2500, 'B833,item 1,1,"open'),
    "a cell of many lines that look like rows": (1500, 'B1,x,1,"' + "B9,hidden,1,-\n" * 400 + '"'),
    "a cell of many lines": (1500, 'B1,x,1,"' + "some words\n" * 400 + '"'),
    "a line longer than a piece": (1500, "B1,x,1," + "long " * 1500),
    "a similar item": (2999, "B999,Item 1,1,-"),
}


@pytest.mark.sweep(11)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("case", LATE)
def test_pieces_give_the_scores_and_the_messages_of_the_whole(tmp_path, in_pieces, case, ending):
    lines, (at, line) = lines_of_log(), LATE[case]
    lines[at] = line
    (path := tmp_path / "log.csv").write_bytes(ending.join(lines).encode())
    expected = outcome(path, weight="amount")
    if not case.startswith(("a cell", "a line")):
        assert f"line {at + 1}" in str(expected)
    in_pieces()
    assert outcome(path, weight="amount") == expected


def test_two_encodings_in_two_pieces_are_refused(tmp_path, in_pieces):
    lines = [line.encode() for line in lines_of_log()]
    lines[1000], lines[2800] = "B1,café,1,-".encode("cp1252"), "B2,café,1,-".encode()
    (path := tmp_path / "log.csv").write_bytes(b"\n".join(lines))
    in_pieces()
    with pytest.raises(dhcent.InputError, match="line 1001: this is not utf-8"):
        dhcent.read(path)


def test_a_header_beyond_the_first_piece_is_not_data(tmp_path, in_pieces):
    (path := tmp_path / "log.csv").write_text("\n" * 2500 + "\n".join(lines_of_log()))
    in_pieces()
    assert dhcent.read(path).info()["rows"] == ROWS


def test_rows_written_just_after_the_listing_are_read(tmp_path, in_pieces, monkeypatch):
    (path := tmp_path / "log.csv").write_text(text := "\n".join(lines_of_log()))
    with_versions = planning.with_versions

    def after_growth(*arguments):
        path.write_text(text + "\nB5000,item 1,1,-")
        return with_versions(*arguments)

    monkeypatch.setattr(planning, "with_versions", after_growth)
    in_pieces()
    assert dhcent.read(path).info()["rows"] == ROWS + 1


@pytest.mark.slow
def test_a_slow_worker_with_a_wrong_guess_spoils_nothing(tmp_path, in_pieces, limits, monkeypatch):
    distributed = pytest.importorskip("distributed")
    lines = lines_of_log()
    lines[1500] = 'B1,x,1,"' + "B9,hidden,1,-\n" * 2000 + '"'
    (path := tmp_path / "log.csv").write_text("\n".join(lines))
    expected = outcome(path, quote="double")
    in_pieces(10_000)
    limits(task_rows=1000)
    is_scanned, is_read, late = threading.Event(), threading.Event(), []
    write, scanned, number_nodes = Spill.write, partition.scanned, partition.number_nodes

    def slow_write(*arguments):
        if is_scanned.is_set():
            return write(*arguments)
        late.append(done := Future())
        is_read.wait(30)
        try:
            return write(*arguments)
        finally:
            done.set_result(None)

    def scan(*arguments):
        plan = scanned(*arguments)
        is_scanned.set()
        return plan

    def after_reading(*arguments):
        is_read.set()
        wait(late)
        return number_nodes(*arguments)

    monkeypatch.setattr(Spill, "write", slow_write)
    monkeypatch.setattr(partition, "scanned", scan)
    monkeypatch.setattr(partition, "number_nodes", after_reading)
    options = {"processes": False, "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=16, host="127.0.0.1", **options):
        assert outcome(path, quote="double") == expected
    assert late


def test_each_byte_is_read_about_once(tmp_path, monkeypatch):
    lines = lines_of_log()
    padded = (f"{line}{'.' * 9000}" for line in lines[1:])
    (path := tmp_path / "log.csv").write_text("\n".join([lines[0], *padded]))
    monkeypatch.setattr("dhcent.readers.tables.splitting.PIECE_BYTES", 2**23)
    sizes, read = [], CheckedReader.read

    def counted(self, size=-1):
        sizes.append(len(data := read(self, size)))
        return data

    monkeypatch.setattr(CheckedReader, "read", counted)
    assert dhcent.read(path, store=tmp_path / "store").info()["rows"] == ROWS
    assert 1 <= sum(sizes) / path.stat().st_size < 1.3


@pytest.mark.parametrize("quoted", ["", '"two\nlines"'])
def test_a_store_knows_a_file_that_it_hashed_in_pieces(tmp_path, in_pieces, quoted):
    in_pieces()
    text, store = (
        "\n".join(line + quoted for line in lines_of_log()).replace('-"', '"'),
        tmp_path / "s",
    )
    text = text.replace("note" + quoted, "note")
    (tmp_path / "log.csv").write_text(text)
    dhcent.read(tmp_path / "log.csv", store=store)
    (tmp_path / "copy.csv.gz").write_bytes(gzip.compress(text.encode()))
    assert dhcent.read(tmp_path / "copy.csv.gz", store=store, append=True).info()["rows"] == ROWS
    (tmp_path / "longer.csv").write_text(text + "\nB5000,item 1,1,-")
    with pytest.raises(dhcent.InputError, match="starts with all of"):
        dhcent.read(tmp_path / "longer.csv", store=store, append=True)
    (tmp_path / "log.csv").write_text(text[:-900] + text[-900:].replace("item 1", "item 2", 1))
    with pytest.raises(dhcent.InputError, match="has changed since"):
        dhcent.read(tmp_path / "log.csv", store=store, append=True)


def test_the_hash_is_the_same_wherever_a_file_is_cut(in_pieces):
    in_pieces()
    dice = random.Random(0)
    data = dice.randbytes(2000)
    blocks = (
        xxhash.xxh3_128_intdigest(data[at : at + 300], at // 300) for at in range(0, 2000, 300)
    )
    expected = hash_of_shares(*blocks)
    for _ in range(50):
        cuts, shares = sorted(dice.choices([*range(0, 2000, 100), 7, 299, 301], k=4)), []
        for start, stop in zip([0, *cuts], [*cuts, 2000], strict=True):
            hasher, stream = BlockHasher(start), io.BytesIO(data[start:])
            hasher.update(stream.read(stop - start))
            hasher.update(stream.read(hasher.lacking))
            shares.append(hasher.share)
        assert hash_of_shares(*shares) == expected
