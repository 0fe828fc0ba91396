"""What a job asks of an object store, as the server counts it."""

import io
import json
import random
import tempfile
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import s3fs

import dhcent
from benchmarks.costs import Ingest
from benchmarks.distant import small_files
from benchmarks.ours import ingest_in_tasks
from dhcent.storage import fetching as cache
from dhcent.storage.location import Location
from tests.growth import quietly
from tests.reference import node_scores, solve
from tests.storage.logs import random_log, scores_of

ROWS = 300_000
RANDOM = np.random.default_rng(0)
LOG = pd.DataFrame(
    {
        "a": RANDOM.random(ROWS),
        "basket": RANDOM.integers(ROWS // 5, size=ROWS),
        "b": RANDOM.random(ROWS),
        "c": RANDOM.random(ROWS),
        "item": RANDOM.integers(300, size=ROWS),
        "d": RANDOM.random(ROWS),
    }
)


@pytest.fixture(scope="module")
def expected():
    return node_scores(solve(quietly(dhcent.Hypergraph.from_dataframe, LOG)))


@pytest.fixture
def read(bucket, tmp_path):
    def call(source="s3://shop/log", **options):
        bucket.restart()
        options |= {"store": tmp_path / "store", "storage_options": bucket.options}
        return quietly(dhcent.read, source, **options)

    return call


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr(cache, "_IN_MEMORY", ())
    return folder


@pytest.mark.sweep(2)
@pytest.mark.parametrize("group", [40_000, ROWS])
def test_only_the_columns_that_are_read_are_fetched(bucket, read, expected, group, monkeypatch):
    monkeypatch.setattr("dhcent.readers.formats.parquet.PART_BYTES", 100_000)
    bucket.objects["log"] = LOG.to_parquet(row_group_size=group)
    np.testing.assert_allclose(node_scores(solve(read())), expected, rtol=1e-6)
    needed = len(LOG[["basket", "item"]].to_parquet(row_group_size=group))
    assert needed * 0.99 < bucket.fetched["log"] < needed + 300_000 < len(bucket.objects["log"]) / 3


@pytest.mark.slow
@pytest.mark.parametrize("compression", [None, "gzip"])
def test_text_is_fetched_once(bucket, read, expected, temporary, compression, monkeypatch):
    monkeypatch.setattr("dhcent.readers.tables.splitting.PIECE_BYTES", 2**20)
    log = LOG[["basket", "item"]].assign(note=["plain", 'two\n"lines"'] * (ROWS // 2))
    log.to_csv(sink := io.BytesIO(), index=False, compression=compression)
    bucket.objects["log"] = sink.getvalue()
    np.testing.assert_allclose(node_scores(solve(read())), expected, rtol=1e-6)
    size = len(sink.getvalue())
    # Neighbouring pieces that are read at the same moment may both fetch the 64 kB between them.
    assert size <= bucket.fetched["log"] <= size + 2**16 * (size // 2**20)
    assert not list(temporary.iterdir())


@pytest.mark.slow
def test_a_small_file_takes_one_request(bucket, read, temporary):
    bucket.objects = small_files(120, rows=50)
    assert read().info()["rows"] == 120 * 50
    assert sorted(key for action, key in bucket.requests if action == "GET") == sorted(
        bucket.objects
    )
    assert len(bucket.requests) < 120 + 40


@pytest.mark.slow
@pytest.mark.parametrize("tasks", [12, 40])
def test_the_cost_model_counts_a_shuffle_s_requests(bucket, tasks, monkeypatch, temporary):
    monkeypatch.setenv("AWS_ENDPOINT_URL", bucket.url)
    s3fs.S3FileSystem.clear_instance_cache()
    bucket.objects = files = small_files(tasks)
    log = pd.concat(pd.read_parquet(io.BytesIO(data)) for data in files.values())
    try:
        found = ingest_in_tasks("s3://shop/log", "s3://shop/scratch", tasks)
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
    assert found["incidences"] == sum(map(len, set(log.groupby("basket")["item"].agg(frozenset))))
    model = Ingest(files=tasks, tasks=tasks, blocks=tasks, parts=1)
    assert len(bucket.requests) == pytest.approx(model.requests, rel=0.1)


@pytest.mark.sweep(6)
@pytest.mark.parametrize("disk", ["has room", "is full", "is memory", "loses files"])
def test_streamed_blocks_are_fetched_once_if_they_can_be_kept(bucket, temporary, disk, monkeypatch):
    log, scores = random_log(3)
    options = {"store": "s3://shop/store", "storage_options": bucket.options, "blocks": 4}
    graph = dhcent.Hypergraph.from_dataframe(pd.read_csv(io.BytesIO(log)), **options)
    if disk == "is full":
        monkeypatch.setattr(cache.shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    elif disk == "is memory":
        mount = SimpleNamespace(mountpoint=str(temporary), fstype="tmpfs")
        monkeypatch.setattr(cache, "_IN_MEMORY", ("tmpfs",))
        monkeypatch.setattr(cache.psutil, "disk_partitions", lambda _: [mount])
    elif disk == "loses files":
        get = cache.DiskCache.get

        def after_damage(self, key):
            for file in temporary.glob("dhcent-cache-*/[!.]*"):
                file.write_bytes(file.read_bytes()[::-1])
            return get(self, key)

        monkeypatch.setattr(cache.DiskCache, "get", after_damage)
    bucket.restart()
    result = dhcent.centrality(graph, resident=False)
    fetches = sum("members/" in key for _, key in bucket.requests)
    assert scores_of(result) == scores and not list(temporary.iterdir())
    assert fetches == 4 if disk == "has room" else 4 < fetches <= 4 * result.passes


@pytest.mark.slow
def test_one_machine_keeps_its_scratch_to_itself(bucket, run):
    days = pd.read_csv(io.BytesIO(random_log(1)[0])).assign(day="2024-01-01")
    bucket.objects = {
        "old.csv": days[:80].to_csv(index=False).encode(),
        "new.csv": days[80:].to_csv(index=False).encode(),
    }
    for command in (
        "ingest s3://shop/old.csv -o s3://shop/store --time-column day",
        "ingest s3://shop/new.csv -o s3://shop/store --append",
        "rank s3://shop/old.csv -o s3://shop/out --report s3://shop/r.html --method paper",
        "rank s3://shop/store --by month -o s3://shop/series",
        "rank s3://shop/store --since 2024 --method paper",
    ):
        assert run(*command.split(), *bucket.flags).status == 0
    assert not [key for action, key in bucket.requests if action == "PUT" and "scratch" in key]


@pytest.mark.slow
def test_phases_add_up_to_what_the_server_saw(bucket, run):
    bucket.objects = small_files(10)
    arguments = "rank s3://shop/log -o s3://shop/out --scratch s3://shop/scratch --json"
    phases = json.loads(run(*arguments.split(), *bucket.flags).out)["execution"]["phases"]
    assert phases == json.loads(bucket.objects["out/run.json"])["execution"]["phases"]
    assert " ".join(phases) == "inspect partition group merge load solve proof resample write"
    total = pd.DataFrame(phases).sum(axis=1)
    assert total["bytes_read"] == pytest.approx(bucket.fetched.total(), rel=0.05)
    assert phases["write"]["bytes_written"] == sum(
        len(v) for k, v in bucket.under("out/").items() if k != "run.json"
    )
    assert phases["solve"]["requests"] == 0 < total["seconds"]
    scratch = [
        key for action, key in bucket.requests if action in ("GET", "PUT") and "/sets/" in key
    ]
    assert (
        len(scratch)
        < phases["group"]["requests"] + phases["merge"]["requests"]
        < total["requests"]
        < len(bucket.requests)
    )


def test_requests_are_counted_as_they_are_sent(bucket):
    graph = dhcent.Hypergraph.from_edges(
        [[1, 2]], store="s3://shop/s", storage_options=bucket.options
    )
    bucket.restart()
    phases = dhcent.centrality(graph).summary(0)["execution"]["phases"]
    assert phases["load"]["requests"] == len(bucket.requests) > 0
    assert phases["load"]["bytes_read"] == bucket.fetched.total()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["throttled", "dropped", "cut short"])
def test_passing_faults_change_nothing(bucket, run, fault, monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 5)
    monkeypatch.setattr("botocore.retryhandler.random", SimpleNamespace(random=lambda: 0.01))
    (bucket.objects["log.csv"], scores), dice, struck = random_log(4), random.Random(1), []

    def strike(_, action, key):
        has_passed = struck.count(key) == 2  # botocore makes three attempts at a HEAD
        if dice.random() < 0.2 and not has_passed and (fault != "cut short" or action == "GET"):
            struck.append(key)
            return fault

    bucket.restart(strike)
    arguments = "rank s3://shop/log.csv -o s3://shop/out --scratch s3://shop/tmp --blocks 4"
    assert run(*arguments.split(), f"--storage-option=endpoint_url={bucket.url}").status == 0
    bucket.restart()
    assert len(struck) > 3
    assert scores_of(dhcent.load_result("s3://shop/out", storage_options=bucket.options)) == scores


@pytest.mark.sweep(3)
@pytest.mark.parametrize(("fault", "cause"), [("throttled", "SlowDown"), ("dropped", "onnection")])
@pytest.mark.parametrize("action", ["GET", "PUT"])
def test_a_lasting_fault_names_its_cause(bucket, run, fault, cause, action):
    bucket.objects["log.csv"] = random_log(4)[0]
    bucket.restart(lambda _, asked, key: fault if asked == action and "/sets-" in key else None)
    done = run("rank", "s3://shop/log.csv", "--scratch", "s3://shop/tmp", *bucket.flags)
    assert done.status == 75 and cause in done.err and "/sets-" in done.err


def test_a_busy_web_server_is_asked_again(website, monkeypatch):
    monkeypatch.setattr("tenacity.nap.time", SimpleNamespace(sleep=lambda _: None))
    website.pages["/a"], serve, answers = b"text", website.serve, [503, None, 429]

    def busy(request, body):
        status = answers.pop() if answers else None
        return request.reply(status) if status else serve(request, body)

    website.serve = busy
    assert Location(f"{website.url}/a").read_bytes() == b"text" and not answers
    answers += [503] * 6
    with pytest.raises(dhcent.StorageError, match="503"):
        Location(f"{website.url}/a").read_bytes()
    assert answers == [503]  # five attempts in all


@pytest.mark.parametrize(
    "change", [lambda data: data + b"7,7\n", lambda data: data[:-9], bytes.swapcase]
)
def test_an_object_that_changes_meanwhile_is_refused(bucket, read, change, after_inspection):
    bucket.objects["log"] = log = random_log(1)[0]
    after_inspection(lambda: bucket.objects.update(log=change(log)))
    with pytest.raises(dhcent.DhcentError, match="changed while it was being read"):
        read()


def look_alike(seed):
    """Files that differ only between their first and last 64 kB."""
    items = np.arange(100_000) % 50
    items[20_000:40_000] = np.random.default_rng(seed).permutation(items[20_000:40_000])
    columns = {"basket": np.arange(100_000) // 4, "item": items}
    return pd.DataFrame(columns).to_parquet(compression=None, use_dictionary=False)


def test_parquet_that_was_read_in_part_is_told_exactly(bucket, read, tmp_path):
    first, second, third = map(look_alike, range(3))
    assert (first[: 2**16], first[-(2**16) :]) == (second[: 2**16], second[-(2**16) :])
    bucket.objects |= {"log": first, "copy": first, "next": second}
    (tmp_path / "local.parquet").write_bytes(first)
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
        archive.writestr("log.parquet", first)
    for sources, rows in [
        ("s3://shop/log", 1),
        ("s3://shop/copy", 1),
        (tmp_path / "local.parquet", 1),
        (tmp_path / "packed.zip", 1),
        (["s3://shop/log", "s3://shop/next"], 2),
    ]:
        read(overwrite=True)
        for _ in range(2):
            graph = read(sources, append=True, allow_overlap=True)  # they differ in a few rows
            assert graph.info()["rows"] == 100_000 * rows

    bucket.objects["other"] = LOG.to_parquet()
    read("s3://shop/other", overwrite=True)
    both = [tmp_path / "local.parquet", "s3://shop/log"]
    assert read(both, append=True, allow_overlap=True).info()["rows"] == ROWS + 100_000

    read(overwrite=True)
    bucket.objects["log"] = third
    with pytest.raises(dhcent.InputError, match="has changed since"):
        read(append=True)
    with pytest.raises(dhcent.InputError, match="can no longer be compared"):
        read("s3://shop/next", append=True)


@pytest.mark.slow
def test_a_column_is_not_fetched_for_its_name(bucket, read):
    bucket.objects["log"] = LOG.rename(columns={"a": "item.a", "b": "basket.b"}).to_parquet()
    read(edge="basket", node="item")
    assert bucket.fetched["log"] < len(bucket.objects["log"]) / 5


def test_a_replaced_object_is_not_called_damaged(bucket, read, after_inspection):
    bucket.objects["log"] = LOG.to_parquet()
    after_inspection(lambda: bucket.objects.update(log=LOG[:20_000].to_parquet()))
    with pytest.raises(dhcent.InputError, match="changed while it was being read"):
        read()


def test_named_files_need_no_right_to_list(bucket):
    bucket.objects = small_files(9, rows=50)
    bucket.restart(lambda _, action, key: "denied" if action == "LIST" else None)
    urls = [f"s3://shop/{key}" for key in bucket.objects]
    assert quietly(dhcent.read, urls, storage_options=bucket.options).info()["rows"] == 450
