import gzip
import io
import json
import os
import random
import socket
import struct

import numpy as np
import pandas as pd
import pytest

import dhcent
from benchmarks.server import ranged
from dhcent.storage.location import Location
from tests.storage.logs import dense_scores, random_log, scores_of

JAN, FEB = random_log(1), random_log(2)
MANNERS = [
    *("ranges", "whole", "chunked", "compressed", "deflated"),
    *("ranges of compressed", "ranges at first", "refuses ranges"),
]
FORMS = {
    "log.csv": JAN[0],
    "log.csv.gz": gzip.compress(JAN[0]),
    "log.parquet": pd.read_csv(io.BytesIO(JAN[0])).to_parquet(),
}


def scores(source, **options):
    return scores_of(dhcent.centrality(dhcent.read(source, **options)))


@pytest.mark.sweep(11)
@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("manner", MANNERS)
def test_however_the_server_replies(website, tmp_path, monkeypatch, manner, name):
    monkeypatch.setattr("dhcent.readers.tables.splitting.PIECE_BYTES", 200)
    website.manner, website.pages[f"/{name}"] = manner, FORMS[name]
    graph = dhcent.read(f"{website.url}/{name}", store=tmp_path / "store")
    assert scores_of(dhcent.centrality(graph)) == JAN[1]
    assert (graph.warnings, [path.name for path in tmp_path.iterdir()]) == ([], ["store"])
    if manner in ("whole", "chunked", "compressed"):  # a second export may differ from the first
        assert len(website.requests) == 1


def test_weights_and_labels_from_one_address(website):
    website.manner = "chunked"
    website.pages = {
        "/get?log": b"basket,item\n1,a\n1,b\n2,b\n",
        "/get?weights": b"basket,weight\n1,3\n2,4\n",
        "/get?labels": b"item,label\na,apple\nb,bean\n",
    }
    log, weights, labels = (website.url + target for target in website.pages)
    graph = dhcent.read(log, edge_weights=weights, node_labels=labels)
    assert graph.info()["edge_weights"]["total"] == 7
    assert list(graph.nodes["label"]) == ["bean", "apple"]


@pytest.mark.parametrize("manner", ["ranges", "chunked"])
def test_urls_that_differ_only_in_their_query(website, manner):
    website.manner, urls = manner, [f"{website.url}/get?month={m}" for m in ("jan", "feb")]
    website.pages = {"/get?month=jan": JAN[0], "/get?month=feb": FEB[0]}
    assert scores([*urls, urls[0]], accept="basket-ids-restart") == dense_scores(JAN[0], FEB[0])

    # Here a basket's id is its file and line.
    website.pages = {"/get?month=jan": b"a,b\nb,c,d\n", "/get?month=feb": b"c,d\na\n"}
    graph = dhcent.read(urls, format="baskets")
    found = dhcent.centrality(graph).edges.compute().set_index("edge")["nodes"].map(sorted)
    assert found.map("".join).to_dict() == {
        "get#1:1": "ab",
        "get#1:2": "bcd",
        "get#2:1": "cd",
        "get#2:2": "a",
    }
    assert graph.warnings == []


def test_one_file_under_two_signatures_is_doubted(website):
    website.pages = {"/log.csv?sig=1": JAN[0], "/log.csv?sig=2": JAN[0]}
    with pytest.raises(dhcent.InputError, match=r"log.csv#1 and .*log.csv#2.*count twice"):
        dhcent.read([website.url + target for target in website.pages])


@pytest.mark.parametrize("redirected", [False, True])
def test_a_signed_url_is_sent_as_it_is_and_never_shown(website, run, tmp_path, redirected):
    target = "/a%2Bb/log%3A1.csv?scope=me%2F2026%2Fs3&at=10%3A00::1&sig=Zm9v%2B%7E%3D/"
    website.pages = {target: JAN[0], "/latest": website.url + target}
    url = website.url + ("/latest" if redirected else target)
    done = run("rank", url, "-o", tmp_path / "out", "--json")
    assert scores_of(dhcent.load_result(tmp_path / "out")) == JAN[1]
    assert "Zm9v" not in done.out + done.err


@pytest.mark.parametrize("target", ["/my café/100%.csv", "/latest"])
def test_a_url_as_it_is_typed(website, target):
    website.pages["/my%20caf%C3%A9/100%25.csv"] = JAN[0]
    website.pages["/latest"] = "/my café/100%.csv".encode().decode("latin-1")  # as a header
    assert scores(website.url + target) == JAN[1]


def test_a_query_stays_out_of_the_manifest_behind_a_cache_too(website):

    assert "SECRET" not in Location(f"simplecache::{website.url}/log.csv?SECRET").absolute


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    ("status", "words"),
    [(403, "403 Forbidden.*expired"), (401, "401"), (404, "404 Not Found"), (503, "503.*later")],
)
def test_a_refusal_is_reported_as_it_is(website, status, words):
    website.pages["/log.csv?sig=secret"] = status
    with pytest.raises(dhcent.DhcentError, match=words) as caught:
        dhcent.read(f"{website.url}/log.csv?sig=secret")
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize("manner", ["hangs up", "hangs up while compressing"])
def test_a_transfer_that_is_cut_short(website, manner):
    website.manner, website.pages["/log.csv"] = manner, JAN[0]
    with pytest.raises(dhcent.StorageError, match=r"log\.csv: cannot be read") as caught:
        dhcent.read(f"{website.url}/log.csv")
    assert caught.value.is_transient or manner != "hangs up"  # only a length shows the cause


@pytest.mark.parametrize("manner", ["ranges", "whole"])
def test_a_glob_on_an_index_page(website, manner):
    links = ("?C=N;O=D", "../", "jan%201.csv", "feb.csv", "notes.txt")
    index = "".join(f'<a href="{link}">x</a>' for link in links).encode()
    website.manner = manner
    website.pages = {"/logs/": index, "/logs/jan%201.csv": JAN[0], "/logs/feb.csv": FEB[0]}
    assert scores(f"{website.url}/logs/*.csv", accept="basket-ids-restart") == dense_scores(
        JAN[0], FEB[0]
    )


@pytest.mark.parametrize("manner", ["ranges", "chunked"])
def test_a_store_on_a_website(website, tmp_path, manner):
    (tmp_path / "log.csv").write_bytes(JAN[0])
    dhcent.read(tmp_path / "log.csv", store=tmp_path / "shop")
    website.manner = manner
    for file in (tmp_path / "shop").rglob("*.*"):
        website.pages[f"/{file.relative_to(tmp_path)}?sig=1"] = file.read_bytes()
    assert scores_of(dhcent.centrality(dhcent.open_store(f"{website.url}/shop?sig=1"))) == JAN[1]


@pytest.mark.sweep(2)
@pytest.mark.parametrize("prefixed", [False, True])
def test_from_a_website_to_an_object_store(website, bucket, run, prefixed):
    website.pages["/log.csv"] = JAN[0]
    s3, http = ("s3.", "http.") if prefixed else ("", "")
    options = [
        f"{s3}client_kwargs={json.dumps({'endpoint_url': bucket.url})}",
        *(f"{s3}key=dummy-id", f"{s3}secret=12345", f"{http}headers.X-Token=for-the-site"),
    ]
    flags = [f"--storage-option={option}" for option in options]
    done = run("rank", f"{website.url}/log.csv", "-o", "s3://shop/out", *flags)
    assert done.status == 0, done.err
    assert scores_of(dhcent.load_result("s3://shop/out", storage_options=bucket.options)) == JAN[1]
    assert {headers["X-Token"] for _, headers in website.requests} == {"for-the-site"}
    assert "dummy-id" not in str(website.requests)


def test_a_website_is_no_destination(website, run):
    website.pages["/log.csv"] = JAN[0]
    done = run("rank", f"{website.url}/log.csv", "-o", f"{website.url}/out")
    assert (done.status, "can only be read" in done.err) == (2, True)


def test_a_loop_of_redirects(website):
    website.pages["/log.csv"] = "/log.csv"
    with pytest.raises(dhcent.StorageError, match="redirects it again and again"):
        dhcent.read(f"{website.url}/log.csv")


def test_every_spelling_of_a_link_on_an_index_page(website):
    inside = ['"./10:00.csv"', "'a&amp;b.csv'", "/logs/c.csv", '"../logs/d.csv"', '"e11:00.csv"']
    inside += [f'"{website.url}/logs/f.csv"', '"g.csv#top"', '"more/"']
    outside = ['"/x.csv"', '"more/x.csv"', '"http://a.test/logs/x.csv"', '"?C=N"', '".."', '"."']
    links = (f"<A class=x HREF={link}>x</A>" for link in inside + outside)
    website.pages["/logs/?sig=1"] = "".join(links).encode()
    names = "10:00.csv a&b.csv c.csv d.csv e11:00.csv f.csv g.csv more"
    assert Location(f"{website.url}/logs?sig=1").entries() == names.split()


def test_a_throttled_index_page_is_asked_for_again(website):
    website.pages["/logs/"], serve, busy = b'<a href="a.csv">', website.serve, [429]
    website.serve = lambda r, body: r.reply(busy.pop()) if busy else serve(r, body)
    assert Location(f"{website.url}/logs").entries() == ["a.csv"]


@pytest.mark.parametrize("validators", [{}, {"ETag": '"1"'}])
def test_a_part_that_comes_under_the_status_of_a_whole_file(website, validators):
    def serve(request, _):
        _, part, headers = ranged(JAN[0], request)
        request.reply(200, part, headers | validators)

    website.serve = serve
    assert scores(f"{website.url}/log.csv") == JAN[1]


def test_a_connection_that_is_reset_is_tried_again(website):
    website.pages["/a"], serve, resets = b"text", website.serve, [1, 2]

    def reset_at_first(request, body):
        if not resets:
            return serve(request, body)
        resets.pop()
        request.close_connection = True
        request.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        os.close(request.connection.detach())

    website.serve = reset_at_first
    assert Location(f"{website.url}/a").read_bytes() == b"text"


def test_a_range_that_is_cut_short_is_asked_for_again(website):
    website.pages["/a"], serve, cuts = JAN[0], website.serve, [1]

    def cut_at_first(request, body):
        if not cuts or request.headers["Range"] == "bytes=0-0":
            return serve(request, body)
        request.close_connection = cuts.pop()
        status, part, headers = ranged(JAN[0], request)
        headers |= website.validators(JAN[0]) | {"Content-Length": len(part)}
        request.reply(status, part[:100], headers)

    website.serve = cut_at_first
    assert Location(f"{website.url}/a").read_bytes(7) == JAN[0][7:] and not cuts


@pytest.mark.parametrize("manner", ["ranges", "ranges at first"])
def test_any_part_of_a_long_file(website, manner):
    website.manner, website.pages["/a"] = manner, (data := random.Random(0).randbytes(3 * 2**20))
    with Location(f"{website.url}/a").open() as file:
        for start, size in ((2**21, 5), (3, 2**21), (len(data) - 4, 9), (len(data), 1)):
            file.seek(start)
            assert file.read(size) == data[start : start + size]


@pytest.mark.sweep(7)
@pytest.mark.parametrize("long_range", ["sent", "shortened", "cut off", 413, 416])
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_large_file_comes_in_long_ranges_if_the_server_allows(
    website, tmp_path, form, long_range
):
    numbers = np.random.default_rng(0).integers(10**17, 10**18, 100_000)
    log = pd.DataFrame({"basket": numbers.repeat(4).astype(str), "item": np.arange(400_000) % 101})
    path = tmp_path / f"log.{form}"
    if form == "csv":
        log.to_csv(path, index=False)
    else:
        log.to_parquet(path, compression=None, use_dictionary=False)
    page, asked, most = path.read_bytes(), [], 2**21

    def serve(request, _):
        status, part, headers = ranged(page, request)
        asked.append(len(part))
        if len(part) > most and long_range == "shortened":
            first = request.headers["Range"].partition("-")[0]
            request.headers.replace_header("Range", f"{first}-{int(first[6:]) + most}")
            status, part, headers = ranged(page, request)
        elif len(part) > most and long_range == "cut off":
            request.close_connection = True
            part, headers = part[:most], headers | {"Content-Length": len(part)}
        elif len(part) > most and long_range != "sent":
            status, part, headers = long_range, b"", {}
        request.reply(status, part, headers | {"ETag": '"1"'})

    website.serve = serve
    assert scores(f"{website.url}/log") == pytest.approx(scores(path))
    assert max(asked) > 4 * 2**20
    assert asked.count(1) == 1  # only the first request asks whether there are ranges


@pytest.mark.parametrize("form", ["orc", "feather", "parquet"])
def test_an_outage_is_no_damage_whichever_library_decodes(website, monkeypatch, form):
    monkeypatch.setattr("tenacity.nap.time", type("Clock", (), {"sleep": float}))
    getattr(pd.read_csv(io.BytesIO(JAN[0])), f"to_{form}")(sink := io.BytesIO())
    website.pages["/log"] = sink.getvalue()
    monkeypatch.setattr("dhcent.storage.reading.SMALL_FILE_BYTES", 0)
    monkeypatch.setattr("dhcent.storage.reading._FIRST_BYTES", 1)
    assert scores(f"{website.url}/log") == JAN[1]
    count, serve = len(website.requests), website.serve
    for last in range(count):
        website.requests = []
        website.serve = lambda request, body, last=last: (
            serve(request, body) if len(website.requests) < last else request.reply(503)
        )
        with pytest.raises(dhcent.StorageError) as caught:
            dhcent.read(f"{website.url}/log")
        assert caught.value.code == "storage-unavailable"


@pytest.mark.parametrize("ending", ["", "/", "?sig=1"])
def test_the_command_ranks_a_store_on_a_website(website, run, tmp_path, ending):
    (tmp_path / "log.csv").write_bytes(JAN[0])
    dhcent.read(tmp_path / "log.csv", store=tmp_path / "shop.dhc")
    for file in (tmp_path / "shop.dhc").rglob("*.*"):
        website.pages[f"/{file.relative_to(tmp_path)}{ending.strip('/')}"] = file.read_bytes()
    done = run("rank", f"{website.url}/shop.dhc{ending}", "-o", tmp_path / "out")
    assert done.status == 0, done.err
    assert scores_of(dhcent.load_result(tmp_path / "out")) == JAN[1]


@pytest.mark.parametrize("pattern", ["*", "*.parquet", "day/*.parquet"])
def test_a_glob_within_a_delta_table_is_refused(website, pattern):
    website.pages = {
        "/t/": b'<a href="_delta_log/"><a href="a.parquet"><a href="day/">',
        "/t/_delta_log/": b"",
        "/t/day/": b'<a href="a.parquet">',
    } | dict.fromkeys(("/t/a.parquet", "/t/day/a.parquet"), FORMS["log.parquet"])
    with pytest.raises(dhcent.InputError, match=r"Delta format.*Download the whole folder"):
        dhcent.read(f"{website.url}/t/{pattern}")
