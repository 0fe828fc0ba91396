"""A folder appears whole or not at all, on a disk and in an object store, whenever a kill comes."""

import itertools
import json
import os
import resource
import signal
from functools import partial

import fsspec
import pytest
import s3fs

import dhcent
from dhcent.messages.plain import redact
from dhcent.storage.backends.disk import Disk
from dhcent.storage.destinations import publishing
from dhcent.storage.kinds import Kind
from dhcent.storage.location import Location
from dhcent.storage.scratch import Scratch
from dhcent.storage.swap import RECORD, snapshot_in
from tests.runtime.cluster import faults
from tests.runtime.cluster.processes import run_function

KIND = Kind("sample", "seal.json", "parts|extra")
OLD = {"parts/0.csv": "old", "parts/1.csv": "old", "extra": "old"}
NEW = {"parts/0.csv": "new", "parts/2.csv": "new"}


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def root(request, tmp_path):
    return Location(*request.getfixturevalue("s3")) if request.param == "s3" else Location(tmp_path)


def publish(folder, files, overwrite=False):
    with publishing(folder, KIND, overwrite=overwrite) as content:
        fill(content, files)


def fill(folder, files):
    (folder / "parts").make_folder()
    for path, text in files.items():
        (folder / path).write_bytes(text.encode())
    (folder / KIND.seal).write_bytes(json.dumps({"format": KIND.format, "of": files}).encode())


def files_in(folder):
    fs, path = fsspec.url_to_fs(folder.url, use_listings_cache=False, **folder.options)
    return sorted(f.removeprefix(f"{path}/") for f in fs.find(path) if not f.endswith(RECORD))


def what_a_reader_sees(folder):
    """Where there is a seal, another program sees just the same."""
    if (whole := snapshot_in(folder, KIND)) is None:
        return None
    names = json.loads(whole.seal)["of"]
    if KIND.is_at(folder):
        assert {name for name in files_in(folder) if name[0] != "."} == {*names, KIND.seal}
    return {name: (folder / whole.path_of(name)).read_bytes().decode() for name in names}


def _die_before_change(count):
    calls = itertools.count(1)
    for name in ("rename", "replace", "unlink"):
        faults.before_call(os, name, count, faults.die, calls)
    request = s3fs.core._error_wrapper

    async def counted(method, **options):
        if method.__name__.startswith(("put", "copy", "delete")) and next(calls) == count:
            faults.die()
        return await request(method, **options)

    s3fs.core._error_wrapper = counted


@pytest.mark.slow
@pytest.mark.parametrize("replacing", [False, True])
def test_a_kill_at_every_step(root, tmp_path_factory, replacing):
    seen = []
    # The steps before these only fill the staging folder.
    for count in itertools.count(5):
        parent = root / str(count)
        folder = parent / "out"
        if replacing:
            fill(folder, OLD)
        else:
            folder.make_folder()  # a new local folder would appear by one rename
        status = run_function(
            tmp_path_factory.mktemp("writer") / "logs",
            partial(publish, folder, NEW, overwrite=replacing),
            partial(_die_before_change, count),
        ).returncode
        assert status in (0, -signal.SIGKILL)
        if status == 0:
            break
        if replacing or KIND.is_at(folder):
            seen.append(what_a_reader_sees(folder))
        publish(folder, NEW, overwrite=replacing or KIND.is_at(folder))
        assert what_a_reader_sees(folder) == NEW
        assert files_in(parent) == ["out/parts/0.csv", "out/parts/2.csv", "out/seal.json"]
    assert [state for state, _ in itertools.groupby(seen)] == [OLD] * replacing + [NEW]


def test_an_interrupted_swap_loses_nothing(tmp_path, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    publish(folder := Location(tmp_path / "out"), OLD)
    monkeypatch.setattr(Disk, "rename", Disk.rename)
    faults.before_call(Disk, "rename", 2, interrupt)
    with pytest.raises(KeyboardInterrupt):
        publish(folder, NEW, overwrite=True)
    assert what_a_reader_sees(folder) == NEW


def test_a_swap_of_whole_folders_by_an_earlier_release_is_read(tmp_path):
    fill(folder := Location(tmp_path), OLD)
    staging = folder / f".dhcent-staging-{'0' * 32}"
    fill(staging / "content", NEW | {"extra": "new"})
    plan = {"format": KIND.format, "replaces": True, "paths": ["extra", "parts", KIND.seal]}
    for name, text in ((".lock", ""), ("ready.json", json.dumps(plan))):
        (staging / name).write_bytes(text.encode())
    for name in (KIND.seal, "parts"):
        (folder / name).remove()
    os.rename((staging / "content/parts").url, (folder / "parts").url)
    assert what_a_reader_sees(folder) == NEW | {"extra": "new"}


@pytest.mark.sweep(2)
def test_only_our_own_folder_is_replaced_and_only_when_asked(root):
    publish(folder := root / "out[1]", OLD)
    with pytest.raises(dhcent.StorageError, match="overwrite=True"):
        publish(folder, NEW)
    with pytest.raises(ZeroDivisionError), publishing(folder, KIND, overwrite=True):
        raise ZeroDivisionError
    assert what_a_reader_sees(folder) == OLD
    publish(folder, NEW, overwrite=True)
    assert files_in(folder) == [*NEW, KIND.seal]

    (folder / "notes.txt").write_bytes(b"mine")
    with pytest.raises(dhcent.StorageError, match=r"notes\.txt.*never replaced"):
        publish(folder, OLD, overwrite=True)
    (folder / "notes.txt").remove()
    (folder / KIND.seal).write_bytes(b'{"format": "another program"}')
    with pytest.raises(dhcent.StorageError, match="never replaced"):
        publish(folder, OLD, overwrite=True)
    assert files_in(folder) == [*NEW, KIND.seal]


def _make_scratch(parent, then):
    with Scratch(parent) as folder:
        (folder / "data").write_bytes(b"")
        then()


@pytest.mark.slow
def test_scratch_of_a_killed_job_is_removed_but_not_a_running_ones(root, tmp_path_factory):
    with Scratch(root) as running:
        for then, left in ((faults.die, 2), (int, 1)):
            logs = tmp_path_factory.mktemp("job") / "logs"
            run_function(logs, partial(_make_scratch, root, then))
            assert len(root.entries()) == left
        assert root.entries() == [running.name]
    assert not root.entries()


@pytest.mark.slow
def test_the_same_command_works_after_a_kill(command, log, root, undisturbed, assert_same):
    for arguments, name in (
        (("ingest", log, "-o", root / "store"), "ids"),
        (("rank", root / "store", "--tol=1e-6", "-o", root / "out"), "edges"),
    ):
        flags = [f"--storage-option={key}={value}" for key, value in root.options.items()]
        killed = command(*arguments, *flags, setup=partial(_die_after_writing, name))
        assert killed.returncode == -signal.SIGKILL
        assert not {"manifest.json", "run.json"} & set(arguments[-1].entries())
        assert command(*arguments, *flags).returncode == 0
    assert_same((root / "out").url, undisturbed(), storage_options=root.options)
    assert not [path for path in files_in(root) if "/." in f"/{path}"]


def _die_after_writing(name):
    write = Location.write_bytes

    def fatal(self, *arguments, **options):
        write(self, *arguments, **options)
        if f"/{name}/" in self.url:
            faults.die()

    Location.write_bytes = fatal


@pytest.mark.slow
def test_a_full_disk(command, log, store, tmp_path):
    full = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (1500, 1500))
    for arguments in (
        ("ingest", log, "-o", tmp_path / "store"),
        ("rank", store, "-o", tmp_path / "out"),
        ("rank", store, "--checkpoint", tmp_path),
    ):
        assert "The disk is full" in command(*arguments, setup=full).error
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("s3://key:se/cr+et@bucket/log", "s3://bucket/log"),
        ("sftp://me:p@ss@host/log", "sftp://host/log"),
        ("https://host/log.csv?sig=secret&x=1", "https://host/log.csv"),
        ("zip://a.csv::ftp://me:secret@host/a.zip", "zip://a.csv::ftp://host/a.zip"),
        ("s3://bucket/me@work/log", "s3://bucket/me@work/log"),
        ("https://host:8443/me@work/log", "https://host:8443/me@work/log"),
        ("abfs://logs@shop.dfs.core.windows.net/a", "abfs://logs@shop.dfs.core.windows.net/a"),
        ("s3://key:123/secret@bucket/log", "s3://bucket/log"),
    ],
)
def test_urls_are_shown_without_credentials(url, shown):
    assert redact(url) == str(Location(url)) == Location(url).absolute == shown
