"""A failure that may pass exits with status 75, and no other does."""

import errno
import pickle
import socket
import ssl
import subprocess
import threading
from pathlib import Path

import asyncssh
import pytest
import tenacity
from gcsfs.retry import HttpError

import dhcent
from dhcent.storage.backends import web
from dhcent.storage.location import Location
from tests.storage.servers import sftp_server

LOG = b"basket,item\n1,tea\n1,jam\n2,tea\n2,egg\n"


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(web, "_BACKOFF", tenacity.wait_none())


@pytest.fixture
def own_port():
    """A socket of this test's own. It refuses connections until it is told to listen."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held


def address(held):
    return f"127.0.0.1:{held.getsockname()[1]}"


def answer(held, how):
    """Pass each connection to ``how``, and then close it."""

    def serve():
        while True:
            try:
                with held.accept()[0] as connection:
                    how(connection)
            except ssl.SSLError:
                continue
            except OSError:
                return

    held.listen()
    threading.Thread(target=serve, daemon=True).start()


@pytest.mark.parametrize("hangs_up", [False, True])
@pytest.mark.parametrize("scheme", ["http", "https", "s3", "sftp", "ftp"])
def test_a_server_that_is_down(scheme, hangs_up, own_port, bucket, run):
    if hangs_up:
        answer(own_port, lambda _: None)
    source = [f"{scheme}://{address(own_port)}/log.csv"]
    if scheme == "s3":
        endpoint = f"--storage-option=endpoint_url=http://{address(own_port)}"
        source = ["s3://shop/log.csv", *bucket.flags, endpoint]
    done = run("rank", *source)
    assert done.status == 75, done.err


def test_a_server_that_says_nothing(own_port, run):
    own_port.listen()
    url = f"http://{address(own_port)}/log.csv"
    assert run("rank", url, "--storage-option=timeout=0.1").status == 75


def test_a_catalog_that_is_down(own_port, run, monkeypatch):
    from pyiceberg import catalog

    settings = {"type": "rest", "uri": f"http://{address(own_port)}"}
    monkeypatch.setattr(catalog._ENV_CONFIG, "config", {"catalog": {"shop": settings}})
    assert run("rank", "iceberg://shop/sales.log").status == 75
    assert run("rank", "iceberg://unknown/sales.log").status == 2


@pytest.mark.parametrize("status", [400, 401, 403, 404, 408, 410, 429, 500, 502, 503, 504, 505])
def test_a_web_servers_answer(status, website, run):
    website.pages["/log.csv"] = status
    expected = 75 if status in (408, 429) or 500 <= status <= 504 else 2
    assert run("rank", f"{website.url}/log.csv").status == expected


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("fault", "status"), [("down", 75), ("throttled", 75), ("dropped", 75), ("denied", 2)]
)
@pytest.mark.parametrize("place", ["log.csv", "store/manifest.json"])
def test_a_buckets_answer(fault, status, place, bucket, run):
    bucket.objects["log.csv"] = LOG
    bucket.restart(lambda _, __, key: fault if key == place else None)
    done = run("ingest", "s3://shop/log.csv", "-o", "s3://shop/store", *bucket.flags)
    assert done.status == status, done.err


def test_the_kind_decides_and_not_the_words(bucket, run, tmp_path):
    for folder in (tmp_path, "s3://shop"):
        assert run("rank", f"{folder}/HTTP 503 connection timed out.csv", *bucket.flags).status == 2


def test_a_wrong_password(tmp_path, run):
    with sftp_server(tmp_path, "right", [asyncssh.generate_private_key("ssh-ed25519")]) as port:
        options = "host_key_policy=auto_add", "look_for_keys=false", "allow_agent=false"
        flags = [f"--storage-option={option}" for option in options]
        done = run("rank", f"sftp://me:wrong@127.0.0.1:{port}/log.csv", *flags)
    assert (done.status, "uthentication" in done.err) == (2, True)


def test_a_certificate_that_is_not_trusted(own_port, bucket, run, tmp_path):
    script = Path(__file__).parents[2] / "deploy/make-certificates.sh"
    for name in ("theirs", "ours"):
        subprocess.run(["bash", script, tmp_path / name], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "theirs/scheduler.pem", tmp_path / "theirs/scheduler.key")
    answer(own_port, lambda connection: context.wrap_socket(connection, server_side=True).close())
    (log := tmp_path / "log.csv").write_bytes(LOG)
    files = {"ca-file": "ca.pem", "cert": "client.pem", "key": "client.key"}
    tls = [f"--tls-{flag}={tmp_path / 'ours' / name}" for flag, name in files.items()]
    url = f"https://{address(own_port)}"
    for arguments in (
        [f"{url}/log.csv"],
        ["s3://shop/log.csv", *bucket.flags, f"--storage-option=endpoint_url={url}"],
        [log, f"--scheduler=tls://{address(own_port)}", "--wait=0", *tls],
    ):
        done = run("rank", *arguments)
        assert (done.status, "certificate" in done.err.lower()) == (2, True), done.err


def azure_error(status):
    from azure.core.exceptions import HttpResponseError

    (error := HttpResponseError("refused")).status_code = status
    return error


@pytest.mark.parametrize(
    ("error", "is_transient"),
    [
        (OSError(errno.ESTALE, "a mount has gone"), True),
        (OSError(errno.ENOSPC, "full"), False),
        (OSError(errno.EROFS, "read only"), False),
        (socket.gaierror(socket.EAI_AGAIN, "no answer"), True),
        (HttpError({"code": 429}), True),
        (HttpError({"code": 401}), False),
        (azure_error(503), True),
        (azure_error(403), False),
        (EOFError("a compressed file ended early"), False),
        (RuntimeError("timed out"), False),
    ],
    ids=repr,
)
def test_other_clients_errors_keep_their_kind_in_another_process(error, is_transient):
    with (
        pytest.raises(dhcent.StorageError) as caught,
        Location("memory://log").failing_as("be read"),
    ):
        raise error
    assert pickle.loads(pickle.dumps(caught.value)).is_transient == is_transient


def test_another_writer(tmp_path, run):
    (log := tmp_path / "log.csv").write_bytes(LOG)
    (out := tmp_path / "out").mkdir()
    with dhcent.preflight(result=out):
        assert run("rank", log, "-o", out).status == 75
    assert [run("rank", log, "-o", out).status for _ in range(2)] == [0, 2]


@pytest.mark.slow
def test_a_scheduler_that_turns_the_client_away(run, tmp_path):
    import distributed

    script = Path(__file__).parents[2] / "deploy/make-certificates.sh"
    for name in ("ours", "other"):
        subprocess.run(["bash", script, tmp_path / name], check=True, capture_output=True)
    ours, log = tmp_path / "ours", tmp_path / "log.csv"
    log.write_bytes(LOG)
    security = distributed.Security(
        require_encryption=True,
        tls_ca_file=f"{ours}/ca.pem",
        tls_scheduler_cert=f"{ours}/scheduler.pem",
        tls_scheduler_key=f"{ours}/scheduler.key",
        tls_client_cert=f"{ours}/client.pem",
        tls_client_key=f"{ours}/client.key",
    )
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tls://"}
    with distributed.LocalCluster(n_workers=0, security=security, **local) as cluster:
        where, authority = cluster.scheduler_address, f"--tls-ca-file={ours}/ca.pem"

        def status(address, *flags, keys=None):
            if keys:
                flags += f"--tls-cert={keys}/client.pem", f"--tls-key={keys}/client.key"
            return run("rank", log, f"--scheduler={address}", "--wait=0", *flags).status

        assert status(where, authority, keys=ours) == 75  # it is let in, and finds no worker
        assert status(where, authority, keys=tmp_path / "other") == 2
        assert status(where, authority) == 2
