"""Removing, purging and restoring: what is left in the files, and what a kill leaves."""

import json
import os
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dhcent
from dhcent.storage.backends.disk import Disk
from dhcent.store import history
from tests.growth import COLUMNS, assert_is, baskets_of, quietly, timed_log
from tests.storage.conftest import bucket  # noqa: F401

pytestmark = pytest.mark.usefixtures("small_blocks")

LOG = timed_log(np.random.default_rng(5), baskets=60)
KEPT = LOG.query("shop != 2")


@pytest.fixture
def shop(tmp_path, monkeypatch):
    """A store of log/1.csv, to which log/2.csv has been appended."""
    monkeypatch.chdir(tmp_path)
    os.mkdir("log")
    for name, part in (("1", LOG[:-25]), ("2", LOG[-25:])):
        part.to_csv(f"log/{name}.csv", index=False)
        sync("shop", weight="amount", **COLUMNS)
    return "shop"


def sync(store, source="log", **options):
    return quietly(dhcent.read, source, store=store, sync=True, **options)


def codes_of(graph):
    return [each["code"] for each in graph.last_change()["diagnostics"]]


def contents(store):
    """Every byte of every file, and every cell too, since Parquet may compress its text."""
    files = [file for file in Path(store).rglob("*") if file.is_file()]
    tables = [pq.read_table(file).to_pylist() for file in files if file.suffix == ".parquet"]
    return b"".join(map(Path.read_bytes, files)) + f"{files}{tables}".encode()


@pytest.mark.sweep(4)
@pytest.mark.parametrize("options", [{}, {"node_groups": "groups.csv"}, {"edge": "_file,basket"}])
def test_no_byte_of_a_purged_store_holds_an_erased_id(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    log = LOG.assign(basket="b" + LOG["basket"].astype(str), item="i" + LOG["item"].astype(str))
    log = log.assign(shop="c" + log["shop"].astype(str))
    own = {
        "SECRET-order-1": ["i1", "i2"],  # equal to another's, and the least of their ids
        "SECRET-order-2": ["i1", "SECRET-pill"],
        "SECRET-order-3": ["SECRET-cream"],  # too small, so it is set aside
        "SECRET-order-4": ["i2", "secret-PILL"],  # which a warning quotes
    }
    rows = [(basket, item) for basket, items in own.items() for item in items]
    theirs = pd.DataFrame(rows, columns=["basket", "item"]).assign(
        shop="SECRET-customer", amount=1.0, at=LOG["at"][0]
    )
    twin = theirs[:2].assign(basket="twin", shop="c1")
    late = theirs[3:4].assign(item="i3")  # which leaves an earlier copy in a removed row
    items = pd.concat([log, theirs])["item"].unique()
    groups = {item: f"{item}-group" for item in items} if "node_groups" in options else {}
    pd.DataFrame(groups.items(), columns=["item", "group"]).to_csv("groups.csv", index=False)
    os.mkdir("log")
    for number, part in enumerate(([log, theirs, twin], [late])):
        text = pd.concat(part).to_csv(index=False)
        Path(f"log/{number}.csv").write_text(f"{text}# checked with SECRET-customer\n")
        sync("shop", weight="amount", min_size=2, **options, **COLUMNS)
    quietly(
        dhcent.remove, "shop", where="shop = SECRET-customer", containing=groups.get("i2", "i2")
    )
    assert b"SECRET-cream" in contents("shop") and b"SECRET-customer" in contents("shop")

    left = pd.concat([log, twin]).replace({"item": groups})
    left["basket"] = "0.csv|" * ("edge" in options) + left["basket"]
    for change in (
        partial(dhcent.remove, "shop", where="shop = SECRET-customer", purge=True),
        partial(sync, "shop", max_size=50),  # which reads their rows again
        partial(dhcent.restore, "shop"),
    ):
        graph = quietly(change)
        assert b"secret" not in contents("shop").lower().replace(bytes(tmp_path).lower(), b"")
        assert_is(graph, baskets_of(left, "amount", min_size=2), left["item"])
    with pytest.raises(dhcent.InputError, match="can be from 3 to 4"):
        dhcent.restore("shop", generation=1)


def test_removed_baskets_stay_out_with_a_warning_until_they_are_readmitted(shop, command):
    assert command("remove", shop, "--where", "shop = 2")[0] == 0
    late = LOG.query("shop == 2")[:1].assign(item=777)
    late.to_csv("log/3.csv", index=False)
    status, _, err = command("ingest", "log", "-o", shop, "--append")
    assert status == 0 and "holds 1 basket that had been removed" in err and "--readmit 2" in err
    assert_is(dhcent.open_store(shop), baskets_of(KEPT, "amount"))
    with pytest.raises(dhcent.InputError, match="could not tell them") as caught:
        sync(shop, edge="shop,basket")
    assert "--readmit 2" in caught.value.with_flags
    assert command("ingest", "log", "-o", shop, "--sync", "--readmit", 2)[0] == 0
    assert_is(dhcent.open_store(shop), baskets_of(pd.concat([LOG, late]), "amount"))


def test_an_overwrite_says_that_it_forgets_the_removals(shop):
    dhcent.remove(shop, where="shop = 2", purge=True)
    assert "removals-forgotten" in codes_of(quietly(dhcent.read, "log", store=shop, overwrite=True))


def test_baskets_known_by_their_line_stay_out_when_the_lines_move(tmp_path):
    (file := tmp_path / "a.txt").write_text("tea,jam\negg,ham\ntea,egg\n")
    sync(store := tmp_path / "shop", file, format="baskets")
    dhcent.remove(store, containing="ham")
    (file := tmp_path / "b.txt").write_text("ham,egg\ntea,egg\njam,egg\ntea,jam\n")
    graph = sync(store, file)
    assert "removed-baskets-left-out" in codes_of(graph)
    found = dhcent.centrality(graph).edges["nodes"].compute()
    assert sorted(map(sorted, found)) == [["egg", "jam"], ["egg", "tea"], ["jam", "tea"]]


def test_everything_older_than_a_span(shop, command):
    began = LOG.groupby("basket")["at"].transform("min")
    report = json.loads(command("remove", shop, "--until", "30d", "--json")[1])
    recent = began >= began.max() - pd.Timedelta(days=30)
    assert report["removed_baskets"] == LOG[~recent]["basket"].nunique()
    assert_is(dhcent.open_store(shop), baskets_of(LOG[recent], "amount"))


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["remove"], 2, "Say which baskets"),
        (["remove", "--purge"], 2, "Say which baskets"),
        (["remove", "--since", "2000"], 2, "cannot be empty"),
        (["remove", "--where", "till = 3", "--purge"], 2, "needs its column"),
        (["remove", "--containing", "nothing"], 2, "neither the id nor the label"),
        (["remove", "--where", "shop = 9"], 0, "so it is unchanged"),
        (["restore", "--generation", "1"], 2, "can be only 0"),
    ],
)
def test_what_changes_nothing(shop, command, arguments, status, words):
    before = contents(shop)
    found, _, err = command(arguments[0], shop, *arguments[1:])
    assert found == status and words in err and contents(shop) == before


def test_a_checkpoint_fits_only_its_own_state(shop):
    rank = partial(quietly, dhcent.centrality, checkpoint="saved", certify=False)
    rank(dhcent.open_store(shop))
    with pytest.raises(dhcent.StorageError, match="checkpoint of another"):
        rank(dhcent.remove(shop, where="shop = 2"))
    assert rank(dhcent.restore(shop)).converged


def test_a_restored_state_outlives_the_week_of_the_one_that_it_came_from(shop, monkeypatch):
    dhcent.remove(shop, where="shop = 2")
    monkeypatch.setattr(history, "KEPT_SECONDS", 0)
    assert dhcent.restore(shop, generation=0).info(verify=True)["generation"] == 3
    assert_is(dhcent.open_store(shop), baskets_of(LOG[:-25], "amount"))
    with pytest.raises(dhcent.InputError, match="can be only 2"):
        dhcent.restore(shop, generation=1)
    [saved] = Path(shop, "history").iterdir()
    os.remove(Path(shop, json.loads(saved.read_text())["node_file"]["path"]))
    with pytest.raises(dhcent.StorageError, match="generation 2 cannot be restored"):
        dhcent.restore(shop)
    assert sync(shop).info()["rows"] == len(LOG)


CHANGES = {
    "sync": (lambda store, **o: sync(store, o.pop("source", "log/1.csv"), **o), LOG[:-25]),
    "remove": (partial(dhcent.remove, where="shop = 2"), KEPT),
    "purge": (partial(dhcent.remove, where="shop = 2", purge=True), KEPT),
    "restore": (partial(dhcent.restore, generation=0), LOG[:-25]),
}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("name", CHANGES)
def test_a_kill_at_any_point_leaves_the_old_store_or_the_new(shop, monkeypatch, name):
    """A copy of the folder before each change on disk is what a kill would leave."""
    (change, rows), copies, root = CHANGES[name], [], os.path.abspath(shop)

    def copying_first(original):
        def changed(self, path, *arguments, **options):
            if os.path.abspath(path).startswith(root) and "/dhcent-scratch-" not in path:
                copies.append(shutil.copytree(root, f"killed-{len(copies)}"))
            return original(self, path, *arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for method in ("create", "remove", "remove_file", "rename"):
            patch.setattr(Disk, method, copying_first(getattr(Disk, method)))
        quietly(change, shop, workers=1)
    old, new = baskets_of(LOG, "amount"), baskets_of(rows, "amount")
    infos = [dhcent.open_store(copy).info(verify=True) for copy in copies]
    states = [(info["generation"], info["baskets"]) for info in infos]
    assert states == sorted(states) and set(states) == {(1, len(old)), (2, len(new))}
    first_new = states.index((2, len(new)))
    for at, expected in ((first_new - 1, old), (first_new, new)):
        assert_is(dhcent.open_store(copies[at]), expected)
        assert_is(quietly(change, copies[at]), new)
        if name == "purge":  # the repeated command finishes the erasing
            files = Path(copies[at]).rglob("baskets/*.parquet")
            assert {str(n) for file in files for n in pd.read_parquet(file)["kept_0"]} == {"1", "3"}


@pytest.fixture
def on_s3(bucket, shop):  # noqa: F811
    files = (file for file in Path().rglob("*") if file.is_file())
    bucket.objects = {file.as_posix(): file.read_bytes() for file in files}
    return bucket


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_on_an_object_store_is_one_write_of_the_manifest(on_s3, name):
    (change, rows), options = CHANGES[name], {"storage_options": on_s3.options}
    source = {"source": "s3://shop/log/1.csv"} if name == "sync" else {}
    quietly(change, "s3://shop/shop", **source, **options)
    assert on_s3.requests.count(("PUT", "shop/manifest.json")) == 1
    assert_is(dhcent.open_store("s3://shop/shop", **options), baskets_of(rows, "amount"))


def test_a_purge_that_cannot_delete_says_so(shop, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr(Disk, "discard", refuse)
        with pytest.raises(dhcent.StorageError, match="Repeat the purge"):
            dhcent.remove(shop, where="shop = 2", purge=True)
    assert os.listdir("shop/history")
    assert "no-basket-removed" in codes_of(
        quietly(dhcent.remove, shop, where="shop = 2", purge=True)
    )
    assert not os.listdir("shop/history")
