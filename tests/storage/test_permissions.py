"""Temporary files are their owner's alone, and nothing that is replaced becomes more public."""

import os
import signal
import stat
import tempfile

import filelock
import pytest

import dhcent
from dhcent.storage import scratch
from dhcent.storage.backends.base import Access
from dhcent.storage.backends.disk import Disk
from dhcent.storage.commits import Commit
from dhcent.storage.fetching import DiskCache
from dhcent.storage.location import Location
from tests.runtime.cluster import faults
from tests.runtime.cluster.processes import run_dhcent
from tests.storage.logs import random_log

pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")


@pytest.fixture(autouse=True)
def in_a_folder_with_logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in (1, 2):
        (tmp_path / f"{seed}.csv").write_bytes(random_log(seed, baskets=10 * seed)[0])
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode_of(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def files_at(path):
    return [file for file in (path, *path.rglob("*")) if file.is_file()]


def test_nobody_else_can_enter_a_temporary_folder(tmp_path, monkeypatch):
    (shared := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(shared))
    graph, cache = dhcent.read("1.csv"), DiskCache(str(shared))
    with dhcent.preflight(result=shared / "out"):
        assert [mode_of(folder) for folder in shared.iterdir()] == [0o700] * 3
    dhcent.centrality(graph).save("out")
    assert (mode_of("out"), mode_of("out/run.json")) == (0o755, 0o644)  # as the umask has it
    cache.scratch.remove()


@pytest.mark.sweep(5)
@pytest.mark.parametrize("mode", [0o600, 0o640])
@pytest.mark.parametrize(
    ("first", "again"),
    [
        ("ingest 1.csv -o out", "ingest 2.csv -o out --overwrite"),
        ("ingest 1.csv -o out", "ingest 2.csv -o out --append --allow-overlap"),
        ("ingest 1.csv -o out", "ingest 2.csv -o out --sync"),
        ("rank 1.csv -o out", "rank 2.csv -o out --overwrite --output-format csv"),
        ("rank 1.csv --report out", "rank 2.csv --report out --overwrite"),
        ("rank 1.csv --method paper --checkpoint out --tol 1e-3", "--tol 1e-9"),
        ("generate -o out --rows 9 --items 5", "--overwrite"),
    ],
)
def test_replacing_keeps_the_permissions(command, tmp_path, first, again, mode):
    assert command(*first.split())[0] == 0
    group = 1 if os.geteuid() == 0 else os.getegid()
    for file in (old := files_at(tmp_path / "out")):
        os.chown(file, -1, group)
        file.chmod(mode)
    stamps = {file.stat().st_ino for file in old}
    assert command(*(f"{first} {again}" if again[0] == "-" else again).split())[0] == 0
    new = files_at(tmp_path / "out")
    assert {file.stat().st_ino for file in new} != stamps
    assert {(mode_of(file), file.stat().st_gid) for file in new} == {(mode, group)}


@pytest.mark.slow
def test_a_killed_exports_draft_is_private_and_goes_with_the_next(command, tmp_path):
    (out := tmp_path / "out").mkdir()
    command("rank", "1.csv", "-o", "result")
    export = ("export", tmp_path / "result", "-o", out / "top.csv", "--overwrite")
    assert command(*export)[0] == 0
    (out / "top.csv").chmod(0o600)
    setup = faults.within_write("top.csv")
    assert run_dhcent(tmp_path / "logs", export, setup).returncode == -signal.SIGKILL
    assert [mode_of(file) for file in out.iterdir()] == [0o600] * 2
    assert command(*export)[0] == 0
    assert os.listdir(out) == ["top.csv"]


def test_one_private_part_of_a_result_keeps_its_successors_private(command, tmp_path):
    command("rank", "1.csv", "-o", "out")
    (tmp_path / "out/baskets").chmod(0o700)
    next((tmp_path / "out/edges").iterdir()).chmod(0o640)
    assert command("rank", "2.csv", "-o", "out", "--overwrite", "--output-format", "csv")[0] == 0
    assert mode_of("out/parquet/baskets") == 0o700
    assert {mode_of(file) for file in files_at(tmp_path / "out")} == {0o640}


@pytest.mark.parametrize(("mode", "kept"), [(0o640, 0o600), (0o664, 0o644), (0o666, 0o666)])
def test_a_group_that_cannot_be_kept_gains_nothing(tmp_path, monkeypatch, mode, kept):
    (file := tmp_path / "file").touch()
    monkeypatch.setattr(Disk, "access", lambda *_: Access(mode, os.geteuid(), os.getegid() + 1))
    monkeypatch.setattr(os, "chown", lambda *_: None)  # as for a user outside that group
    Location(file).write_bytes(b"new")
    assert mode_of(file) == kept


def test_those_who_may_write_to_an_output_may_clear_its_staging_folder(tmp_path):
    for mode, wanted in ((0o755, 0o700), (0o775, 0o775)):
        os.umask(0o002)
        (folder := tmp_path / oct(mode)).mkdir(mode)
        with Commit(Location(folder), "record").begun() as staging:
            assert mode_of(staging.url) == wanted


@pytest.mark.parametrize(("job", "part"), [("ingest", "members"), ("rank", "edges")])
def test_an_output_with_a_linked_folder_can_be_replaced(command, tmp_path, job, part):
    command(job, "1.csv", "-o", "out")
    (tmp_path / "out" / part).rename("elsewhere")
    (tmp_path / "out" / part).symlink_to("../elsewhere")
    assert command(job, "2.csv", "-o", "out", "--overwrite")[0] == 0
    found = dhcent.load_result("out") if job == "rank" else dhcent.centrality(dhcent.read("out"))
    assert len(found.baskets.compute()) == 20


def test_a_job_that_tidies_spares_a_folder_that_is_about_to_be_locked(tmp_path, monkeypatch):
    parent, acquire = Location(tmp_path / "shared"), filelock.FileLock.acquire

    def after_another_job(lock):
        monkeypatch.setattr(filelock.FileLock, "acquire", acquire)
        monkeypatch.setattr(scratch, "_ours", set())
        scratch.remove_abandoned(parent, scratch.SCRATCH)
        return acquire(lock)

    monkeypatch.setattr(filelock.FileLock, "acquire", after_another_job)
    with scratch.Scratch(parent) as folder:
        assert parent.entries() == [folder.name]
        assert stat.S_IMODE(os.stat(folder.url).st_mode) == 0o700
        assert scratch.in_use(folder)
