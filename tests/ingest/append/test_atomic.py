"""An append is whole or absent, whatever stops it and whoever else uses the store."""

import itertools
import json
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import dhcent
from dhcent.ingest import changes
from dhcent.storage.backends.disk import Disk
from dhcent.store import history
from dhcent.store.manifest import StoreManifest
from tests.growth import COLUMNS, assert_is, baskets_of, quietly, timed_log
from tests.runtime.cluster import faults
from tests.runtime.cluster.processes import run_dhcent
from tests.storage.conftest import bucket  # noqa: F401

LOG = timed_log(np.random.default_rng(4), baskets=90)
OLD, NEW = baskets_of(LOG[:-25], "amount"), baskets_of(LOG, "amount")


@pytest.fixture
def store(tmp_path, small_blocks):
    LOG[:-25].to_csv(tmp_path / "old.csv", index=False)
    LOG[-25:].to_csv(tmp_path / "new.csv", index=False)
    quietly(dhcent.read, tmp_path / "old.csv", weight="amount", store=tmp_path / "shop", **COLUMNS)
    return tmp_path / "shop"


def append(store, name="new.csv"):
    return quietly(dhcent.read, store.parent / name, store=store, append=True)


def assert_tidy(store):
    manifest = json.loads((store / "manifest.json").read_text())
    retired = [path for state in manifest.get("retired", ()) for path in state["paths"]]
    present = {file.relative_to(store).as_posix() for file in store.rglob("*") if file.is_file()}
    assert present == {"manifest.json", *StoreManifest.from_json(manifest).paths(), *retired}


def test_a_kill_before_any_change_on_disk(store, monkeypatch):
    """A copy of the folder at that moment is what a kill would leave, its lock released."""
    copies = []

    def copying_first(original):
        def changed(self, path, *arguments, **options):
            if path.startswith(str(store)) and "/dhcent-scratch-" not in path:
                copies.append(shutil.copytree(store, store.parent / f"killed-{len(copies)}"))
            return original(self, path, *arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("create", "remove", "remove_file", "rename"):
            patch.setattr(Disk, name, copying_first(getattr(Disk, name)))
        quietly(dhcent.read, store.parent / "new.csv", store=store, append=True, workers=1)
    states = [dhcent.open_store(copy).info(verify=True)["rows"] for copy in copies]
    assert states == sorted(states) and set(states) == {len(LOG) - 25, len(LOG)}
    for copy, rows in zip(copies, states, strict=True):
        assert append(copy).info()["rows"] == len(LOG)
        assert_tidy(copy) if rows < len(LOG) else assert_is(dhcent.open_store(copy), NEW)
    assert_is(dhcent.open_store(copies[len(copies) // 2]), NEW)


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup",
    [
        faults.within_write("/members/"),
        partial(faults.before_call, Disk, "_require_content", 1, faults.die),  # of the manifest
    ],
)
def test_a_real_kill_within_a_write(store, tmp_path, setup):
    arguments = ("ingest", store.parent / "new.csv", "-o", store, "--append")
    killed = run_dhcent(tmp_path / "logs", arguments, setup)
    assert killed.returncode == -signal.SIGKILL
    assert_is(dhcent.open_store(store), OLD)
    assert_is(append(store), NEW)
    assert_tidy(store)


def test_a_job_keeps_the_state_that_it_opened_for_a_week(store, monkeypatch):
    opened = dhcent.open_store(store)
    part = opened.select(where="shop = 1")
    append(store)
    assert_is(opened, OLD)
    assert_is(part, baskets_of(LOG[:-25].query("shop == 1"), "amount"))
    monkeypatch.setattr(history, "KEPT_SECONDS", 0)
    LOG[:1].assign(basket=1).to_csv(store.parent / "next.csv", index=False)
    append(store, "next.csv")
    assert not (store / "nodes.parquet").exists()
    assert_tidy(store)
    quietly(dhcent.read, store.parent / "old.csv", weight="amount", store=store, overwrite=True)
    assert_is(dhcent.open_store(store), OLD)
    assert_tidy(store)


def test_a_second_writer_is_refused(store, monkeypatch, command):
    refusals = []

    def others_try(*arguments):
        for flag in ("--append", "--overwrite"):
            refusals.append(command("ingest", store.parent / "old.csv", "-o", store, flag))
        return history.propose_state(*arguments)

    monkeypatch.setattr(changes, "propose_state", others_try)
    assert_is(append(store), NEW)
    assert [(status, "by another job" in err) for status, _, err in refusals] == [(75, True)] * 2


@pytest.fixture
def on_s3(bucket, store):  # noqa: F811
    files = (file for file in store.parent.rglob("*") if file.is_file())
    bucket.objects = {f.relative_to(store.parent).as_posix(): f.read_bytes() for f in files}
    options = {"storage_options": bucket.options}
    bucket.open = partial(dhcent.open_store, "s3://shop/shop", **options)
    bucket.append = partial(quietly, dhcent.read, store="s3://shop/shop", append=True, **options)
    return bucket


@pytest.mark.slow
def test_an_object_store_that_goes_down_at_any_write(on_s3):
    start = dict(on_s3.objects)
    on_s3.append("s3://shop/new.csv")
    writes = sum(action in ("PUT", "DELETE") for action, _ in on_s3.requests)
    found = []
    for allowed in [*range(0, writes - 5, 6), *range(writes - 5, writes)]:
        on_s3.objects, made = dict(start), itertools.count(1)
        is_down = []

        def fault(_, action, key, allowed=allowed, made=made, is_down=is_down):
            if not is_down and action in ("PUT", "DELETE") and next(made) > allowed:
                is_down.append(True)
                return "reply lost"
            return "down" if is_down else None

        on_s3.restart(fault)
        try:
            on_s3.append("s3://shop/new.csv")
        except dhcent.StorageError as error:
            assert "Unavailable" in str(error)
        on_s3.restart()
        found.append(on_s3.open().info()["rows"])
        assert on_s3.append("s3://shop/new.csv").info()["rows"] == len(LOG)
    assert set(found) == {len(LOG) - 25, len(LOG)}
    assert on_s3.open().info(verify=True)["verified"]
    assert_is(on_s3.open(), NEW)


def test_a_killed_writer_on_another_machine_holds_nobody_up(on_s3):
    left = (f"shop/.dhcent-staging-{'0' * 32}/.lock", "shop/members/123-00000.parquet")
    on_s3.objects |= dict.fromkeys(left, b'["elsewhere", 1, 1]')
    assert_is(on_s3.append("s3://shop/new.csv"), NEW)
    assert not on_s3.objects.keys() & left


def test_a_writer_whose_manifest_was_replaced_commits_nothing(on_s3):
    def take_over(_, action, key):
        if action == "PUT" and key == "shop/manifest.json":
            on_s3.objects[key] += b" "

    before = on_s3.under("shop/")
    on_s3.restart(take_over)
    with pytest.raises(dhcent.StorageError, match="work was not saved"):
        on_s3.append("s3://shop/new.csv")
    assert on_s3.under("shop/") == before | {"manifest.json": before["manifest.json"] + b" "}


@pytest.mark.slow
def test_of_two_writers_that_start_together_no_rows_are_lost(on_s3):
    header, *rows = on_s3.objects["new.csv"].splitlines(keepends=True)
    on_s3.objects |= {
        "0.csv": b"".join([header, *rows[:10]]),
        "1.csv": b"".join([header, *rows[10:]]),
    }
    options = {"store": "s3://shop/shop", "append": True, "storage_options": on_s3.options}
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(dhcent.read, f"s3://shop/{n}.csv", **options) for n in (0, 1)]
    added = [count for count, run in zip((10, 15), runs, strict=True) if not run.exception()]
    assert all("nother job" in str(run.exception()) for run in runs if run.exception())
    assert on_s3.open().info(verify=True)["rows"] == len(LOG) - 25 + sum(added)
