"""Restricted roles, outages and odd names."""

import gc
import gzip
import io
import itertools
import json
import threading
import zipfile

import fsspec.asyn
import pandas as pd
import pytest

import dhcent
from dhcent.storage.location import Location
from dhcent.storage.scratch import Scratch
from tests.storage.logs import dense_scores, random_log, scores_of

OLD, NEW = random_log(1, baskets=60), random_log(2)


@pytest.fixture(autouse=True)
def logs(bucket):
    bucket.objects = {"old.csv": OLD[0], "new.csv": NEW[0]}


def denying(*actions):
    return lambda _, action, key: "denied" if action in actions else None


def failing(wanted, suffix, times=10**9, after=0):
    seen = itertools.count(-after)

    def fault(_, action, key):
        if action == wanted and key.endswith(suffix) and 0 <= next(seen) < times:
            return "down"

    return fault


def loaded(bucket, url="s3://shop/out"):
    return scores_of(dhcent.load_result(url, storage_options=bucket.options))


@pytest.mark.slow
@pytest.mark.parametrize("times", [1, 2, 5])
@pytest.mark.parametrize("after", [0, 1, 2])
def test_a_finished_store_outlives_failed_lookups(bucket, run, times, after):
    command = ("ingest", "s3://shop/old.csv", "-o", "s3://shop/store", *bucket.flags)
    bucket.restart(denying("DELETE"))
    assert run(*command).status == 0
    store = bucket.under("store/")
    for key in bucket.objects:
        if key.endswith("ready.json"):  # as a job leaves it that is killed once it has finished
            plan = {"format": "dhcent-store", "replaces": False, "paths": list(store)}
            bucket.objects[key] = json.dumps(plan).encode()
    bucket.restart(failing("HEAD", "store/manifest.json", times, after))
    done = run(*command)
    assert done.status == (2 if "already holds" in done.err else 75)
    assert bucket.under("store/") == store


@pytest.mark.slow
@pytest.mark.parametrize("extra", [[], ["--method=paper", "--checkpoint=s3://shop/saved"]])
def test_a_role_that_may_not_delete_can_write_anew(bucket, run, extra):
    bucket.restart(denying("DELETE"))
    places = ("-o", "s3://shop/out", "--scratch", "s3://shop/scratch")
    done = run("rank", "s3://shop/old.csv", *places, *extra, *bucket.flags)
    assert done.status == 0
    assert "Temporary files are left behind. s3://shop/out/.dhcent-staging" in done.err
    assert "AccessDenied" in done.err
    assert loaded(bucket) == OLD[1]


@pytest.mark.parametrize("command", ["rank", "ingest"])
def test_overwriting_without_the_right_to_delete(bucket, run, command):
    places = ("-o", "s3://shop/out", "--overwrite", *bucket.flags)
    assert run(command, "s3://shop/old.csv", "--blocks=4", *places).status == 0
    old = bucket.under("out/")
    bucket.restart(denying("DELETE"))
    done = run(command, "s3://shop/new.csv", *places)
    assert done.status == 2
    assert "AccessDenied" in done.err
    assert "right to delete" in done.err
    assert bucket.under("out/") == old
    assert ("GET", "new.csv") not in bucket.requests


@pytest.mark.slow
def test_deletes_that_are_refused_in_a_successful_reply(bucket, run):
    places = ("-o", "s3://shop/out", "--overwrite", *bucket.flags)
    run("rank", "s3://shop/old.csv", "--blocks=4", *places)

    def protecting_tables(_, action, key):
        if action == "DELETE" and (not key or key.endswith(".parquet")):
            return "denied"

    bucket.restart(protecting_tables)
    done = run("rank", "s3://shop/new.csv", *places)
    assert (done.status, "AccessDenied" in done.err) == (2, True)
    assert "run.json" not in bucket.under("out/")
    assert loaded(bucket) == NEW[1]
    bucket.restart()
    assert run("rank", "s3://shop/new.csv", *places).status == 0
    assert loaded(bucket) == NEW[1]
    assert len(bucket.under("out/edges/")) == 1


@pytest.fixture
def cut_short(bucket, run):
    """A replacement that failed half way."""
    places = ("-o", "s3://shop/out", "--overwrite", *bucket.flags)
    bucket.restart(denying("DELETE"))  # which leaves a staged copy of the old result
    run("rank", "s3://shop/old.csv", *places)
    bucket.restart(failing("PUT", "out/nodes.parquet"))
    assert "is safe in" in run("rank", "s3://shop/new.csv", *places).err
    bucket.restart()


def test_a_reader_who_may_not_write_sees_the_new_result(bucket, cut_short):
    bucket.restart(denying("PUT", "DELETE"))
    assert loaded(bucket) == NEW[1]


@pytest.mark.slow
def test_a_staged_copy_that_was_removed(bucket, run, cut_short):
    bucket.objects = {k: v for k, v in bucket.objects.items() if "content/edges" not in k}
    with pytest.raises(
        dhcent.StorageError, match=r"cut short. Repeat its command with overwrite=True"
    ):
        loaded(bucket)
    command = ("rank", "s3://shop/new.csv", "-o", "s3://shop/out", *bucket.flags)
    assert "--overwrite" in run(*command).err
    assert run(*command, "--overwrite").status == 0
    assert loaded(bucket) == NEW[1]


def test_half_a_generated_log_is_not_read(bucket, run):
    bucket.restart(failing("PUT", "log/.dhcent.json"))
    command = ("generate", "-o", "s3://shop/log", "--rows=50", "--items=9", *bucket.flags)
    assert run(*command).status == 75
    bucket.restart()
    for source in ("s3://shop/log", "s3://shop/log/*.parquet"):
        assert "cut short" in run("rank", source, *bucket.flags).err
    assert run(*command).status == run("rank", "s3://shop/log", *bucket.flags).status == 0


@pytest.mark.parametrize("action", ["HEAD", "GET"])
def test_an_outage_is_not_a_corrupt_checkpoint(bucket, run, action):
    command = ("rank", "s3://shop/old.csv", "--checkpoint", "s3://shop/saved", *bucket.flags)
    assert run(*command, "--max-passes=3").status == 3
    saved = bucket.under("saved/")
    bucket.restart(failing(action, "checkpoint.npz"))
    done = run(*command)
    assert (done.status, bucket.under("saved/")) == (75, saved)
    assert "503" in done.err
    assert "corrupt" not in done.err
    assert "Remove" not in done.err


def _zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("log.csv", data)
    return packed.getvalue()


def _saved(method):
    def save(data):
        getattr(pd.read_csv(io.BytesIO(data)), method)(packed := io.BytesIO(), index=False)
        return packed.getvalue()

    return save


PACKERS = {"gz": gzip.compress, "zip": _zipped}
PACKERS |= {"parquet": _saved("to_parquet"), "xlsx": _saved("to_excel")}


@pytest.mark.sweep(3)
@pytest.mark.parametrize("suffix", PACKERS)
def test_an_outage_is_not_a_corrupt_input(bucket, suffix):
    bucket.objects[name := f"log.{suffix}"] = PACKERS[suffix](OLD[0])
    dhcent.read(f"s3://shop/{name}", storage_options=bucket.options)
    for after in range(bucket.requests.count(("GET", name))):
        bucket.restart(failing("GET", name, 1, after))
        with pytest.raises(dhcent.StorageError, match="503"):
            dhcent.read(f"s3://shop/{name}", storage_options=bucket.options)


@pytest.mark.parametrize("pattern", ["days/*/log.csv", "days/?", "d*/**/*.csv"])
def test_a_glob_passes_over_no_folder(bucket, pattern):
    bucket.objects |= {"days/1/log.csv": OLD[0], "days/2/log.csv": NEW[0]}
    url, options = f"s3://shop/{pattern}", {"storage_options": bucket.options}
    options["accept"] = "basket-ids-restart"
    assert scores_of(dhcent.centrality(dhcent.read(url, **options))) == dense_scores(OLD[0], NEW[0])
    for after in range(sum(action == "LIST" for action, _ in bucket.requests)):
        bucket.restart(failing("LIST", "", 1, after))
        with pytest.raises(dhcent.StorageError, match="503"):
            dhcent.read(url, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a::b", "x#1", "what?a=b", "out[1]", "me@work:1", "50% off"])
def test_keys_with_odd_characters(bucket, run, name):
    bucket.objects[f"{name}/{name}.csv"] = OLD[0]
    for source in (f"s3://shop/{name}", f"s3://shop/{name}/{name}.csv"):
        done = run("rank", source, "-o", f"s3://shop/r/{name}", "--overwrite", *bucket.flags)
        assert done.status == 0, done.err
        assert loaded(bucket, f"s3://shop/r/{name}") == OLD[1]
        assert f"r/{name}/run.json" in bucket.objects


def test_a_chained_url(bucket):
    bucket.objects["logs.zip"] = _zipped(OLD[0])
    for options in (bucket.options, {"s3": bucket.options}):
        graph = dhcent.read("zip://log.csv::s3://shop/logs.zip", storage_options=options)
        assert scores_of(dhcent.centrality(graph)) == OLD[1]


def test_one_file_under_two_schemes_counts_once(bucket):
    graph = dhcent.read(["s3://shop/old.csv", "s3a://shop/old.csv"], storage_options=bucket.options)
    assert graph.info()["rows"] == 240


@pytest.mark.sweep(4)
@pytest.mark.parametrize(
    "arguments",
    [
        "rank -o s3://typo/out",
        "rank --checkpoint s3://typo/saved",
        "rank --scratch s3://typo/scratch",
        "ingest -o s3://typo/store",
        "compare -o s3://typo/report.html",
    ],
)
def test_a_missing_bucket_is_refused_before_any_work(bucket, run, arguments):
    done = run(*arguments.split(), "s3://shop/old.csv", *bucket.flags)
    assert done.status == 2
    assert f"{arguments.split()[-1]}: cannot be written" in done.err
    assert "Create the bucket" in done.err
    assert ("GET", "old.csv") not in bucket.requests


def test_a_failed_upload_leaves_no_file(bucket):
    bucket.restart(failing("GET", "edges-0"))
    result = dhcent.centrality(
        dhcent.read("s3://shop/old.csv", storage_options=bucket.options, scratch="s3://shop/tmp")
    )
    with pytest.raises(dhcent.StorageError, match="503"):
        result.to_hif("s3://shop/out.json")
    assert "out.json" not in bucket.objects
    del result


def test_a_misspelt_option_is_refused(bucket, run):
    done = run("rank", "s3://shop/old.csv", *bucket.flags, "--storage-option=anonymous=true")
    assert (done.status, "anonymous" in done.err, "--storage-option" in done.err) == (2, True, True)


@pytest.mark.slow
def test_scratch_that_is_collected_on_fsspec_s_own_thread_is_removed(bucket):
    held = [Scratch(Location("s3://shop/tmp", bucket.options))]
    assert bucket.under("tmp/")

    async def let_go():
        held.clear()
        gc.collect()  # the traceback of listing a folder that was absent still refers to it

    fsspec.asyn.sync(fsspec.asyn.get_loop(), let_go)
    for thread in threading.enumerate():
        if thread.name == "dhcent-cleanup":
            thread.join()
    assert not bucket.under("tmp/")
