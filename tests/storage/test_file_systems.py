"""SFTP on a real server. HDFS and Azure as their clients behave, and Windows's paths."""

import gc
import json
import ntpath
import os
import types
from typing import ClassVar

import asyncssh
import fsspec
import pyarrow.fs
import pytest
from fsspec.implementations.arrow import ArrowFSWrapper
from fsspec.implementations.memory import MemoryFileSystem
from fsspec.registry import _registry
from fsspec.spec import AbstractBufferedFile

import dhcent
from dhcent.storage import location
from dhcent.storage.backends import remote
from dhcent.storage.location import Location
from dhcent.storage.swap import RECORD
from tests.storage.logs import dense_scores, random_log, scores_of
from tests.storage.servers import sftp_server

OLD, NEW = random_log(1, baskets=60), random_log(2)


@pytest.fixture
def sftp(tmp_path, tmp_path_factory):
    key, known = asyncssh.generate_private_key("ssh-ed25519"), tmp_path_factory.mktemp("ssh") / "k"
    with sftp_server(tmp_path, "12345", [key]) as port:
        known.write_text(f"[127.0.0.1]:{port} {key.export_public_key().decode()}")
        options = {"password": "12345", "look_for_keys": False, "allow_agent": False}
        yield f"sftp://me@127.0.0.1:{port}", options | {"known_hosts": str(known)}


@pytest.fixture
def hdfs(tmp_path, monkeypatch):
    """fsspec's wrapper of Arrow's HDFS client, around Arrow's client for a disk."""

    class Hadoop(ArrowFSWrapper):
        def __init__(self, **options):
            super().__init__(pyarrow.fs.LocalFileSystem(), **options)

    monkeypatch.setitem(_registry, "hdfs", Hadoop)
    return f"hdfs://namenode{tmp_path}", {}


@pytest.fixture(params=["sftp", "hdfs"])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.mark.slow
def test_a_whole_job(server, run, tmp_path):
    url, options = server
    flags = [f"--storage-option={name}={str(value).lower()}" for name, value in options.items()]
    (tmp_path / "logs/deep").mkdir(parents=True)
    for number, (log, expected), blocks in ((1, OLD, 3), (2, NEW, 2)):
        (tmp_path / "logs/deep/log#1.csv").write_bytes(log)
        for command in (
            f"ingest {url}/logs/*/*.csv -o {url}/store --blocks {blocks} --scratch {url}/scratch",
            f"rank {url}/store -o {url}/out --checkpoint {url}/saved-{number}",
        ):
            done = run(*command.split(), "--overwrite", *flags)
            assert (done.status, done.err) == (0, ""), done.err
        assert scores_of(dhcent.load_result(tmp_path / "out")) == expected
        assert len(list((tmp_path / "out/edges").iterdir())) == blocks
        assert [*tmp_path.rglob(".*"), *(tmp_path / "scratch").iterdir()] == [
            tmp_path / "out" / RECORD
        ]
    again = run(*command.split(), "--overwrite", "--json", *flags)
    assert json.loads(again.out)["execution"]["resumed_at_pass"] > 0


def test_sftp_keeps_scratch_private_and_replaces_with_the_same_mode(sftp, tmp_path):
    url, options = sftp
    result = dhcent.centrality(dhcent.Hypergraph.from_edges([[1, 2], [2, 3]]))
    result.save(f"{url}/out", storage_options=options)
    for file in (tmp_path / "out").rglob("*.*"):
        file.chmod(0o600)
    with dhcent.preflight(result=f"{url}/out", overwrite=True, storage_options=options):
        assert [each.stat().st_mode & 0o777 for each in tmp_path.glob("out/.*-work-*")] == [0o700]
        result.save(f"{url}/out", overwrite=True, storage_options=options)
    assert {file.stat().st_mode & 0o777 for file in (tmp_path / "out").rglob("*.*")} == {0o600}


def test_links_are_followed_and_no_folder_is_passed_over(sftp, tmp_path):
    url, options = sftp
    for name, (log, _) in (("logs/1", OLD), ("elsewhere", NEW)):
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "log.csv").write_bytes(log)
    (tmp_path / "logs/2").symlink_to("../elsewhere")
    for source in (f"{url}/logs", f"{url}/logs/*/log.csv"):
        graph = dhcent.read(source, accept="basket-ids-restart", storage_options=options)
        assert scores_of(dhcent.centrality(graph)) == dense_scores(OLD[0], NEW[0])
    (tmp_path / "logs/locked").mkdir()
    for source in (f"{url}/logs", f"{url}/logs/*/log.csv"):
        with pytest.raises(dhcent.StorageError, match=r"cannot be listed.*Permission denied"):
            dhcent.read(source, storage_options=options)


def test_a_file_that_is_rewritten_meanwhile(sftp, tmp_path, after_inspection):
    (url, options), file = sftp, tmp_path / "log.csv"
    file.write_bytes(OLD[0])
    os.utime(file, (0, 1000))
    after_inspection(lambda: file.write_bytes(OLD[0].replace(b"1", b"2")))
    with pytest.raises(dhcent.InputError, match="changed while it was being read"):
        dhcent.read(f"{url}/log.csv", storage_options=options)


def test_a_wrong_password(sftp):
    url, options = sftp
    with pytest.raises(dhcent.StorageError, match="Authentication failed") as caught:
        dhcent.read(url.replace("me@", "me:hunter2@"), storage_options=options | {"password": "x"})
    assert "hunter2" not in str(caught.value)


def test_a_local_glob_passes_over_no_folder(tmp_path, monkeypatch):
    for name in ("open", "locked"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "log.csv").write_bytes(OLD[0])

    def scandir(path, original=os.scandir):  # root can list anything
        if str(path).rstrip("/").endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return original(path)

    monkeypatch.setattr(os, "scandir", scandir)
    with pytest.raises(dhcent.StorageError, match="locked"):
        dhcent.read(tmp_path / "*" / "*.csv")


class Azure(MemoryFileSystem):
    """As adlfs: the container may stand before an @, and closing commits whatever was asked."""

    store: ClassVar = {}
    pseudo_dirs: ClassVar = [""]

    @classmethod
    def _strip_protocol(cls, path):
        parts = fsspec.utils.infer_storage_options(path)
        return f"/{parts['username']}{parts['path']}" if "://" in path else path

    def _open(self, path, mode="rb", **options):
        return _Blob(self, path, mode) if "w" in mode else super()._open(path, mode)


class _Blob(AbstractBufferedFile):
    def _upload_chunk(self, final=False):
        with MemoryFileSystem._open(self.fs, self.path, "wb") as file:
            file.write(self.buffer.getvalue())


@pytest.fixture
def azure(monkeypatch):
    monkeypatch.setitem(_registry, "abfs", Azure)
    monkeypatch.setattr(Azure, "store", {})
    monkeypatch.setattr(remote.Azure, "get", remote.ObjectStore.get)  # it has no client of Azure's
    return Azure()


def test_azure_containers_are_different_inputs(azure):
    urls = [f"abfs://{name}@shop.dfs.core.windows.net/log.csv" for name in ("old", "new")]
    for url, (log, _) in zip(urls, (OLD, NEW), strict=True):
        with azure.open(url, "wb") as file:
            file.write(log)
    with pytest.raises(dhcent.InputError, match="in a typical file, most basket ids") as doubt:
        dhcent.read(urls)
    assert doubt.value.code == "basket-ids-restart"
    graph = dhcent.read(urls, accept="basket-ids-restart")
    assert scores_of(dhcent.centrality(graph)) == dense_scores(OLD[0], NEW[0])
    assert graph.info()["source"]["inputs"] == urls


def test_a_failed_write_to_azure_keeps_the_old_file(azure):
    file = Location("abfs://data@shop.dfs.core.windows.net/checkpoint.npz")
    file.write_bytes(b"whole")
    with pytest.raises(KeyboardInterrupt), file.create() as stream:
        stream.write(b"ha")
        raise KeyboardInterrupt
    del stream
    gc.collect()
    assert file.read_bytes() == b"whole"


@pytest.mark.parametrize(
    ("given", "parent", "name"),
    [
        (r"C:\shop\2026\out", "C:/shop/2026", "out"),
        ("C:\\out\\", "C:/", "out"),
        ("file:///C:/shop/out", "C:/shop", "out"),
        (r"\\server\share\out", "//server/share/", "out"),
    ],
)
def test_windows_paths(monkeypatch, given, parent, name):
    monkeypatch.setattr(location, "os", types.SimpleNamespace(path=ntpath, fspath=os.fspath))
    folder = Location(given)
    assert (folder.parent.url, folder.name) == (parent, name)
    assert (folder.parent / name).url == (folder / "edges").parent.url == folder.url
