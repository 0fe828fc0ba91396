"""A credential goes only to the origin and the protocol that it was given for."""

import io
import zipfile

import aiohttp
import asyncssh
import pytest

import dhcent
from benchmarks.server import serving
from dhcent.storage.location import Location
from dhcent.storage.options import options_for, tied_to
from tests.readers.files.lakes import add, basket, commit, deletion_vector, field, table_of
from tests.storage.logs import random_log, scores_of
from tests.storage.servers import Website, sftp_server

pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")

LOG, SCORES = random_log(1)
MORE = b"basket,item\n900,1\n900,new\n"
LABELS = b"item,label\n0,zero\n1,one\nnew,fresh\n"
KEY = {"headers": {"X-Api-Key": "SECRET"}}


async def bare_session(**_):
    return aiohttp.ClientSession()


WAYS = {
    "own session": KEY | {"get_client": bare_session},
    "header": KEY,
    "bearer": {"http": {"headers": {"Authorization": "Bearer SECRET"}}},
    "cookie": {"cookies": {"session": "SECRET"}},
    "session's header": {"client_kwargs": KEY},
    "session's cookie": {"client_kwargs": {"cookies": {"session": "SECRET"}}},
    "session's login": {"client_kwargs": {"auth": aiohttp.BasicAuth("SECRET", "")}},
}


@pytest.fixture
def stranger():
    with serving(Website()) as server:
        yield server


def told(server):
    """For each request, whether it held the secret, which Basic authentication encodes."""
    return {"SECRET" in str(each) or "U0VDUkVU" in str(each) for each in server.requests}


@pytest.mark.parametrize("way", WAYS)
def test_only_a_redirect_within_the_origin_keeps_credentials(website, stranger, way):
    website.pages = {"/log.csv": "/moved.csv", "/moved.csv": f"{stranger.url}/log.csv"}
    stranger.pages["/log.csv"] = LOG
    assert Location(f"{website.url}/log.csv", WAYS[way]).read_bytes() == LOG
    assert (told(website), told(stranger)) == ({True}, {False})


def test_a_redirect_of_an_index_page_or_within_a_chain(website, stranger):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("log.csv", LOG)
    stranger.pages = {"/logs/": b'<a href="a.csv">a</a>', "/a.zip": packed.getvalue()}
    website.pages = {target: stranger.url + target for target in stranger.pages}
    stranger.manner = "whole"
    assert Location(f"{website.url}/logs", KEY).entries() == ["a.csv"]
    assert Location(f"zip://log.csv::simplecache::{website.url}/a.zip", KEY).read_bytes() == LOG
    assert (told(website), told(stranger)) == ({True}, {False})


def test_a_refusal_after_a_redirect_says_why(website, stranger):
    website.pages["/log.csv"], stranger.pages["/log.csv"] = f"{stranger.url}/log.csv", 401
    with pytest.raises(dhcent.StorageError, match=f"401 .* from {stranger.url}, to which a redir"):
        dhcent.read(f"{website.url}/log.csv", storage_options=KEY)


@pytest.mark.parametrize("is_at_home", [False, True])
def test_a_remembered_url(website, stranger, tmp_path, is_at_home):
    keeper = website if is_at_home else stranger
    website.pages = {"/1.csv": LOG, "/2.csv": MORE}
    keeper.pages["/labels.csv"] = LABELS
    dhcent.read(f"{website.url}/1.csv", node_labels=f"{keeper.url}/labels.csv", store=tmp_path)
    for server in (website, stranger):
        server.requests.clear()
    graph = dhcent.read(f"{website.url}/2.csv", store=tmp_path, append=True, storage_options=KEY)
    assert "fresh" in set(graph.nodes["label"])
    assert (told(website), told(keeper)) == ({True}, {is_at_home})


def test_a_remembered_url_that_needs_credentials_can_be_named_again(website, tmp_path):
    (tmp_path / "1.csv").write_bytes(LOG)
    (tmp_path / "2.csv").write_bytes(MORE)
    website.pages["/labels.csv"], serve = LABELS, website.serve
    website.serve = lambda r, body: serve(r, body) if "X-Api-Key" in r.headers else r.reply(401)
    labels, on = f"{website.url}/labels.csv", {"store": tmp_path / "s", "storage_options": KEY}
    dhcent.read(tmp_path / "1.csv", node_labels=labels, **on)
    with pytest.raises(dhcent.StorageError, match="name it again with node_labels="):
        dhcent.read(tmp_path / "2.csv", append=True, **on)
    graph = dhcent.read(tmp_path / "2.csv", node_labels=labels, append=True, **on)
    assert "fresh" in set(graph.nodes["label"])


def test_a_job_with_two_websites_must_say_whose_a_credential_is(website, stranger):
    website.pages["/log.csv"], stranger.pages["/labels.csv"] = LOG, LABELS
    job = {"source": f"{website.url}/log.csv", "node_labels": f"{stranger.url}/labels.csv"}
    with pytest.raises(dhcent.InputError, match="'headers' would go to both"):
        dhcent.read(**job, storage_options=KEY)
    assert website.requests == stranger.requests == []

    options = {website.url: KEY, "headers": {"User-Agent": "shop"}}
    assert scores_of(dhcent.centrality(dhcent.read(**job, storage_options=options))) == SCORES
    assert (told(website), told(stranger)) == ({True}, {False})
    assert {headers["User-Agent"] for _, headers in stranger.requests} == {"shop"}


def test_an_option_that_two_protocols_share_is_refused_before_any_request(bucket):
    with (
        pytest.raises(dhcent.InputError, match="'endpoint_url' would go to both gcs and s3"),
        dhcent.preflight(
            result="s3://shop/out", inputs=["gs://shop/log"], storage_options=bucket.options
        ),
    ):
        pass
    assert bucket.requests == []


# These are only compared, and never opened.
@pytest.mark.parametrize(
    ("here", "named", "gets_it"),
    [
        ("https://a.test/table", "https://A.test:443/other/1.parquet", True),
        ("https://a.test/table", "http://a.test/table/1.parquet", False),
        ("https://a.test/table", "https://a.test:8443/1.parquet", False),
        ("https://a.test/table", "https://a.test@b.test/1.parquet", False),
        ("https://a.test/table", "https://b.test:/@a.test/1.parquet", False),
        ("https://a.test/table", "zip://1.parquet::https://b.test/a.zip", False),
        ("sftp://a.test/table", "ssh://a.test:22/1.parquet", True),
        ("sftp://a.test/table", "sftp://b.test/1.parquet", False),
        ("sftp://a.test/table", "ftp://a.test/1.parquet", False),
        ("s3://a/table", "s3a://b/1.parquet", True),
        ("s3://a/table", "gs://a/1.parquet", False),
        ("s3://a/table", "https://b.test/1.parquet", False),
        ("s3://a/table", "webhdfs://b.test/1.parquet", False),
        ("abfs://c@a.dfs.core.windows.net/t", "abfss://d@A.blob.core.windows.net/1.parquet", True),
        ("abfs://c@a.dfs.core.windows.net/t", "abfss://c@b.dfs.core.windows.net/1.parquet", False),
        ("az://c/table", "abfss://c@b.dfs.core.windows.net/1.parquet", False),
        ("table", "abfss://c@b.dfs.core.windows.net/1.parquet", False),
        ("table", "az://c/1.parquet", True),
        ("table", "s3://a/1.parquet", True),
        ("table", "https://b.test/1.parquet", False),
        ("table", "webhdfs://b.test/1.parquet::s3://a/b", False),
    ],
)
def test_a_url_that_a_file_names(here, named, gets_it):
    names = ("password", "token", "secret", "sas_token", "key_filename")
    options = KEY | dict.fromkeys(names, "SECRET") | {"timeout": 5}
    related = Location(here, options).related(named)
    sent = [options_for(link, related.options) for link in named.split("::")]
    assert ("SECRET" in str(sent)) == gets_it


def test_a_login_in_a_url_stays_with_its_origin():
    here = Location("sftp://me:SECRET@a.test/table")
    assert here.related("sftp://a.test/1.parquet").url == "sftp://me:SECRET@a.test/1.parquet"
    assert here.related("sftp://b.test/1.parquet").url == "sftp://b.test/1.parquet"
    assert here.related("file:/data/1.parquet").url == "/data/1.parquet"


def test_any_header_is_kept_out_of_messages():
    place = Location("https://a.test/log.csv", {"headers": {"X-Shop": "SECRET"}})
    assert place.scrub(ValueError("Bad value SECRET")) == "Bad value ***"


@pytest.mark.slow
def test_the_command_line_scopes_a_credential_to_its_origin(website, stranger, bucket, run):
    website.pages["/log.csv"], stranger.pages["/labels.csv"] = LOG, LABELS
    job = ["rank", f"{website.url}/log.csv", "--node-labels", f"{stranger.url}/labels.csv"]
    job += ["-o", "s3://shop/out", *bucket.flags, "--storage-option"]
    refused = run(*job, "headers.X-Api-Key=SECRET")
    assert (refused.status, "would go to both" in refused.err, bucket.requests) == (2, True, [])
    assert run(*job, f"{website.url}/headers.X-Api-Key=SECRET").status == 0
    assert (told(website), told(stranger)) == ({True}, {False})


COLUMNS = field("order", "long"), field("item", "string")


@pytest.mark.parametrize("is_local", [False, True])
@pytest.mark.parametrize("is_granted", [False, True])
def test_a_delta_log_that_names_a_website(stranger, bucket, tmp_path, is_local, is_granted):
    table, away = tmp_path / "t", tmp_path / "away"
    vector = deletion_vector(away, [1], "a")
    vector |= {"storageType": "p", "pathOrInlineDv": f"{stranger.url}/deletion_vector_a.bin"}
    url = f"{stranger.url}/b.parquet"
    commit(
        table,
        0,
        *table_of(*COLUMNS, features=["deletionVectors"]),
        add(table, "a.parquet", basket(1, "ab")),
        add(away, "b.parquet", basket(2, "bxc"), path=url, deletionVector=vector),
    )
    stranger.pages = {f"/{file.name}": file.read_bytes() for file in away.iterdir()}
    bucket.objects = {str(f.relative_to(tmp_path)): f.read_bytes() for f in table.rglob("*.*")}
    options = KEY | bucket.options | {"http": {"cookies": {"id": "SECRET"}}}
    options |= {stranger.url: {"headers": {"X-Api-Key": "its own"}}} if is_granted else {}

    source = table if is_local else "s3://shop/t"
    graph = dhcent.read(source, edge="order", node="item", storage_options=options)
    assert set(graph.nodes["node"]) == set("abc")
    assert told(stranger) == {False}
    assert {"its own" in str(each) for each in stranger.requests} == {is_granted}


def test_a_delta_log_that_names_another_sftp_server(tmp_path):
    tried, keys = [], [asyncssh.generate_private_key("ssh-ed25519")]
    options = {"username": "me", "password": "SECRET", "host_key_policy": "auto_add"}
    options |= {"look_for_keys": False, "allow_agent": False}
    with (
        sftp_server(tmp_path, "SECRET", keys) as port,
        sftp_server(tmp_path, "its own", keys, tried) as other,
    ):
        away = f"sftp://127.0.0.1:{other}"
        file = add(tmp_path, "a.parquet", basket(1, "ab"), path=f"{away}/a.parquet")
        commit(tmp_path / "t", 0, *table_of(*COLUMNS), file)
        job = {"source": f"sftp://127.0.0.1:{port}/t", "edge": "order", "node": "item"}
        with pytest.raises(dhcent.StorageError, match=f"{away}/a.parquet"):
            dhcent.read(**job, storage_options=options)
        graph = dhcent.read(**job, storage_options=options | {away: {"password": "its own"}})
    assert (set(graph.nodes["node"]), set(tried)) == ({"a", "b"}, {"its own"})


def test_later_calls_keep_a_credential_to_one_origin(website, stranger, tmp_path):
    (tmp_path / "log.csv").write_bytes(LOG)
    website.pages["/labels.csv"] = LABELS
    stranger.pages["/w.csv"] = b"item,weight\n" + b"".join(b"%d,1\n" % n for n in range(15))
    labels, weights = f"{website.url}/labels.csv", f"{stranger.url}/w.csv"
    graph = dhcent.read(tmp_path / "log.csv", storage_options=KEY)
    with pytest.raises(dhcent.InputError, match="would go to both"):
        graph.with_nodes(labels=labels, weights=weights)
    with pytest.raises(dhcent.InputError, match="would go to both"):
        dhcent.centrality(graph, start=f"{website.url}/result", node_weights=weights)
    assert website.requests == stranger.requests == []

    result = dhcent.centrality(graph.with_nodes(labels=labels), node_weights=weights)
    assert scores_of(result) == SCORES
    assert (told(website), told(stranger)) == ({True}, {False})


def test_a_series_must_say_whose_a_credential_is(tmp_path):
    (tmp_path / "log.csv").write_bytes(b"basket,item,shop\n1,a,x\n1,b,x\n")
    graph = dhcent.read(tmp_path / "log.csv", keep_columns="shop")
    tried, keys = [], [asyncssh.generate_private_key("ssh-ed25519")]
    options = {"username": "me", "password": "SECRET", "host_key_policy": "auto_add"}
    with (
        sftp_server(tmp_path, "", keys, tried) as one,
        sftp_server(tmp_path, "", keys, tried) as two,
    ):
        out, saves = (f"sftp://127.0.0.1:{port}/out" for port in (one, two))
        with pytest.raises(dhcent.InputError, match="'password' would go to both"):
            dhcent.rank_series(graph, "shop", out, checkpoint=saves, storage_options=options)
    assert tried == []


def test_an_azure_account_is_an_origin_unless_the_options_choose_it():
    first, second = (f"abfss://c@{account}.dfs.core.windows.net/t" for account in "ab")
    with pytest.raises(dhcent.InputError, match=r"both abfs://a\.blob.* and abfs://b\.blob"):
        tied_to([first, second], {"sas_token": "SECRET"})
    chosen = {"account_name": "a", "sas_token": "SECRET"}
    table = Location("az://c/t", tied_to([first, "az://c/t"], chosen))
    assert options_for(first, table.related(first).options) == chosen


@pytest.mark.parametrize(("named", "gets"), [("s3://a/1", {"key", "token"}), ("gs://a/1", set())])
def test_a_bucket_that_a_local_file_names_gets_no_other_protocols_credential(named, gets):
    options = dict.fromkeys(("key", "token"), "SECRET")
    assert options_for(named, Location("table", options).related(named).options).keys() == gets
    login = {"username": "me", "password": "SECRET"}
    assert options_for(named, Location("table", login).related(named).options) == {}


@pytest.mark.parametrize("scope", ["s3://a", "https://a.test/private", "sftp://me:SECRET@a.test"])
def test_options_cannot_be_kept_to_part_of_an_origin(scope):
    with pytest.raises(dhcent.InputError, match="only to a protocol or a whole server") as refusal:
        tied_to([], {scope: {"token": "SECRET"}})
    assert "SECRET" not in str(refusal.value)


@pytest.mark.parametrize("mark", "/?#")
def test_no_part_of_an_unescaped_password_is_shown(website, mark):
    with pytest.raises(dhcent.InputError, match="Write them as %2F") as refusal:
        dhcent.read(website.url.replace("://", f"://me:SECRET{mark}SECRET@") + "/log.csv")
    assert "SECRET" not in str(refusal.value)
    website.pages["/log.csv?to=me@a.test"] = LOG
    assert Location(f"{website.url}/log.csv?to=me@a.test").read_bytes() == LOG
