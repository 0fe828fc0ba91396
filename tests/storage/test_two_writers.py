"""However long one job is held, and wherever, the folder is what the successful jobs made it.

DHCENT_EVERY_REQUEST=1 holds each request in turn, where the default takes a seeded spread.
DHCENT_TEST_S3=URL uses the bucket "shop" of that server, such as MinIO, in place of our own.
"""

import io
import json
import os
import shutil
import zlib
from functools import partial
from types import SimpleNamespace

import fsspec
import numpy as np
import pandas as pd
import pytest

import dhcent
from dhcent.solve import checkpoint
from dhcent.storage import commits, destinations, scratch
from dhcent.storage import destinations as publish
from dhcent.store.manifest import StoreManifest
from tests.storage.holding import Hold, holding
from tests.storage.logs import dense_scores, random_log, scores_of

pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")

SPREAD = 3


def day(number):
    log = pd.read_csv(io.BytesIO(random_log(number, baskets=8 + number)[0]))
    log["basket"] += 100 * number
    return log.assign(shop=log["basket"] % 2)


DAYS = {name: day(number) for number, name in enumerate(("old", "first", "second"), 1)}


def scores_for(*days):
    return dense_scores(
        *(DAYS[day][["basket", "item"]].to_csv(index=False).encode() for day in days)
    )


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def place(request, tmp_path, monkeypatch):
    """A folder, seen from machines that cannot tell whether each other's jobs are running."""
    url, options = str(tmp_path / "shared"), {}
    if request.param == "s3":
        url, options = "s3://shop/shared", {"endpoint_url": os.environ.get("DHCENT_TEST_S3")}
        if not options["endpoint_url"]:
            options = (bucket := request.getfixturevalue("bucket")).options
    fs, path = fsspec.url_to_fs(url, use_listings_cache=False, **options)
    # A disk whose locks do not reach other machines makes a running job look dead.
    verdict = False if request.param == "disk" else None
    in_use = scratch.in_use  # which other tests' temporary folders still need
    for module in (commits, destinations, publish, scratch):
        monkeypatch.setattr(module, "in_use", lambda f: verdict if url in f.url else in_use(f))

    def files():
        if request.param == "s3" and "bucket" in request.fixturenames:
            return {key.removeprefix("shared/"): data for key, data in dict(bucket.objects).items()}
        names = fs.find(path)
        found = fs.cat(names, on_error="omit") if names else {}  # a held job's threads go on
        return {name.removeprefix(f"{path}/"): data for name, data in found.items()}

    def reset(contents):
        if request.param == "disk":
            shutil.rmtree(path, ignore_errors=True)
            for name in contents:
                fs.makedirs(f"{path}/{name}".rpartition("/")[0], exist_ok=True)
        elif "bucket" in request.fixturenames:
            bucket.objects = {f"shared/{name}": data for name, data in contents.items()}
            return
        elif found := fs.find(path):
            fs.rm(found)
        fs.pipe({f"{path}/{name}": data for name, data in contents.items()})

    reset({})
    on = {"storage_options": options, "workers": 1}
    own = {name: on | {"scratch": tmp_path / name} for name in DAYS}
    return SimpleNamespace(
        url=url, out=f"{url}/out", on=on, options=options, own=own, files=files, reset=reset
    )


def races(place, first, second, must_end=True):
    """Yield whether each job succeeded, with ``first`` held at a spread of its requests."""
    start = place.files()
    with holding(Hold(), place.url) as clean:
        first()
    random = np.random.default_rng(zlib.crc32(os.environ["PYTEST_CURRENT_TEST"].encode()))
    every, seals = range(len(clean.requests)), ("manifest.json", "run.json", "commit.json", ".npz")
    # A disk's rename is listed under its source, which is a draft.
    commits = [
        at
        for at in clean.changes
        for action, path in [clean.requests[at]]
        if path.endswith(seals) or (action == "replace" and "/out/.draft-" in path)
    ]
    spread = [random.choice(part) for part in np.array_split(every, SPREAD)]
    chosen = every if os.environ.get("DHCENT_EVERY_REQUEST") else {*spread, *commits[-4:]}
    trials = [(at, False) for at in sorted(chosen)]
    trials += [(at, True) for at in clean.changes if at in chosen and "://" in place.url]
    for at, repeats in trials:
        place.reset(start)
        outcomes = {}

        def attempt(name, job, outcomes=outcomes):
            try:
                job()
                outcomes[name] = True
            except dhcent.StorageError as error:
                outcomes[name], outcomes[f"{name} said"] = False, str(error)

        with holding(Hold(at, partial(attempt, "second", second), repeats), place.url) as hold:
            attempt("first", first)
        if hold.has_held:
            print(at, repeats, hold.requests[at], outcomes)
            assert outcomes["first"] or outcomes["second"] or not must_end
            yield outcomes["first"], outcomes["second"], outcomes.get("first said", "")


def ingest(place, day, **options):
    dhcent.Hypergraph.from_dataframe(DAYS[day], store=place.out, **options, **place.own[day])


def assert_store_is_one_of(place, *histories):
    graph = dhcent.read(place.out, **place.on)  # which first looks whether it is a store
    rows = graph.info(verify=True)["rows"]
    [days] = [days for days in histories if sum(len(DAYS[day]) for day in days) == rows]
    assert scores_of(dhcent.centrality(graph)) == scores_for(*days)


@pytest.mark.sweep(3)
@pytest.mark.parametrize("second", ["append", "overwrite"])
@pytest.mark.parametrize("first", ["append", "overwrite"])
def test_two_writers_of_a_store(place, first, second):
    def after(*jobs):
        days = ["old"]
        for day, how in jobs:
            days = [*days, day] if how == "append" else [day]
        return tuple(sorted(days))

    ingest(place, "old")
    jobs, losses = [("first", first), ("second", second)], 0
    runs = [partial(ingest, place, day, **{how: True}) for day, how in jobs]
    for *succeeded, said in races(place, *runs):
        done = [job for job, is_done in zip(jobs, succeeded, strict=True) if is_done]
        assert_store_is_one_of(place, *{after(*done), after(*reversed(done))})
        assert succeeded[0] or "Another job has written" in said
        losses += not succeeded[0]
    assert losses


def test_two_first_ingests_without_overwrite(place):
    place.reset({"out/.DS_Store": b""})
    for first, second, _ in races(place, *(partial(ingest, place, d) for d in ("first", "second"))):
        assert first != second
        assert_store_is_one_of(place, ["first" if first else "second"])
        files = {name.removeprefix("out/") for name in place.files()} - {".DS_Store"}
        manifest = json.loads(place.files()["out/manifest.json"])
        assert files == {"manifest.json", *StoreManifest.from_json(manifest).paths()}


@pytest.mark.parametrize("second", ["append", "overwrite"])
def test_a_reader_of_a_store(place, second):
    ingest(place, "old")
    new = ("second",) if second == "overwrite" else ("old", "second")

    def read():
        assert_store_is_one_of(place, ("old",), new)

    for read_it, wrote, said in races(place, read, partial(ingest, place, "second", **{second: 1})):
        assert wrote
        assert read_it or (second == "overwrite" and "open it again" in said)
        assert_store_is_one_of(place, new)


@pytest.fixture(scope="module")
def results():
    graphs = {day: dhcent.Hypergraph.from_dataframe(DAYS[day], blocks=2) for day in DAYS}
    return {day: dhcent.centrality(graph) for day, graph in graphs.items()}


def save(place, result, **options):
    result.save(place.out, storage_options=place.options, **options)


def day_of_result(place):
    """As dhcent reads it, which must agree with itself."""
    result = dhcent.load_result(place.out, **place.on)
    baskets = set(result.baskets.compute(scheduler="sync")["basket"])
    [day] = [day for day, log in DAYS.items() if set(log["basket"]) == baskets]
    assert scores_of(result) == scores_for(day) and result.summary(0)["baskets"] == len(baskets)
    return day


@pytest.mark.parametrize("replacing", [False, True])
def test_two_writers_of_a_result(place, results, replacing):
    place.reset({"out/.DS_Store": b""})
    if replacing:
        save(place, results["old"])
    jobs = (partial(save, place, results[day], overwrite=replacing) for day in ("first", "second"))
    for first, second, said in races(place, *jobs):
        day = day_of_result(place)
        assert replacing or first != second
        assert {"first": first, "second": second}[day]
        assert first or "nother job" in said or "already holds" in said
        # Another program goes by the names, and must find the same.
        files, baskets = place.files(), DAYS[day]["basket"].nunique()
        parts = [data for name, data in files.items() if name.startswith("out/baskets/")]
        assert sum(len(pd.read_parquet(io.BytesIO(data))) for data in parts) == baskets
        assert json.loads(files["out/run.json"])["baskets"] == baskets


def test_a_reader_of_a_result(place, results):
    save(place, results["old"])
    write = partial(save, place, results["second"], overwrite=True)
    for _, wrote, _ in races(place, partial(day_of_result, place), write):
        assert wrote and day_of_result(place) == "second"


def test_a_reader_changes_nothing_and_finds_a_whole_one_throughout(place, results):
    def read_store():
        assert_store_is_one_of(place, ["old"], ["first"])

    for write, read in (
        (partial(ingest, place), read_store),
        (lambda day, **how: save(place, results[day], **how), partial(day_of_result, place)),
    ):
        place.reset({})
        write("old")

        moments = []
        look = partial(lambda found: found.append(place.files()), moments)
        assert all(each[0] for each in races(place, partial(write, "first", overwrite=True), look))
        for files in moments:
            place.reset(files)
            with holding(Hold(), place.url) as seen:
                read()
            assert seen.requests and not seen.changes


def test_two_writers_of_a_series(place):
    graph = dhcent.Hypergraph.from_dataframe(DAYS["old"], keep_columns="shop")

    def rank(day, model):
        dhcent.rank_series(graph, "shop", place.out, model, overwrite=True, **place.own[day])

    # The second job would keep the results that are there, which the first is replacing.
    rank("old", "linear")
    jobs = partial(rank, "first", "max"), partial(rank, "second", "linear")
    for first, second, said in races(place, *jobs):
        series = dhcent.load_series(place.out, storage_options=place.options)
        [model] = {result.summary(0)["model"] for result in series.values()}
        assert {"max": first, "linear": second}[model]
        assert sum(len(each.baskets.compute(scheduler="sync")) for each in series.values()) == 9
        assert first or "nother job" in said


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_two_writers_of_a_checkpoint(place, monkeypatch, method):
    monkeypatch.setattr(checkpoint, "_SECONDS_BETWEEN_SAVES", 0)
    graph = dhcent.Hypergraph.from_dataframe(DAYS["old"], **place.on)

    def solve(day, passes):
        options = {"checkpoint": place.out, "method": method, "max_passes": passes}
        options["scratch"] = place.own[day]["scratch"]
        try:
            return dhcent.centrality(graph, tol=1e-13, certify=False, **options)
        except dhcent.NotConvergedError as error:
            return error.result

    straight = dhcent.centrality(graph, method=method, tol=1e-13).summary(0)["history"]
    for first, second, said in races(
        place, partial(solve, "first", 3), partial(solve, "second", 5)
    ):
        resumed = solve("old", 7).summary(0)
        assert resumed["execution"]["resumed_at_pass"] >= (4 if second else 2)
        np.testing.assert_allclose(resumed["history"][:5], straight[:5], rtol=1e-6)
        assert first or "nother job" in said


def test_a_job_that_began_earlier_does_not_replace_a_later_ones_result(place, results):
    save(place, results["old"])
    with dhcent.preflight(result=place.out, overwrite=True, storage_options=place.options):
        with pytest.MonkeyPatch.context() as elsewhere:
            elsewhere.setattr(publish, "expected_seals", {})
            save(place, results["second"], overwrite=True)
        with pytest.raises(dhcent.StorageError, match="Another job has written"):
            save(place, results["first"], overwrite=True)
    assert day_of_result(place) == "second"
    with dhcent.preflight(result=place.out, overwrite=True, storage_options=place.options):
        for day in ("old", "first"):  # its own saves are no rivals
            save(place, results[day], overwrite=True)
    assert day_of_result(place) == "first"


@pytest.mark.slow
def test_a_change_of_format_that_is_held_while_two_more_jobs_run(place, results):
    def two_more():
        for day, form in (("second", "csv"), ("old", "parquet")):
            save(place, results[day], overwrite=True, format=form)
            saved.append(day)

    save(place, results["old"])
    saved, held = [], partial(save, place, results["first"], overwrite=True, format="csv")
    for first, *_ in races(place, held, two_more, must_end=False):
        assert day_of_result(place) in [*saved[-1:], *["first"] * first]
        assert "out/run.json" in place.files()
        saved.clear()


def test_a_store_and_a_result_do_not_share_a_folder(place, results):
    place.reset({"out/.DS_Store": b""})
    jobs = partial(ingest, place, "first"), partial(save, place, results["second"])
    for stored, saved, _ in races(place, *jobs):
        assert not saved or day_of_result(place) == "second"
        if stored:
            assert_store_is_one_of(place, ["first"])


def test_nothing_of_a_deleted_result_stays_or_claims_other_files(place, results):
    for day in ("old", "first"):
        save(place, results[day], overwrite=True)
    hidden = {name: data for name, data in place.files().items() if "/." in name}
    assert hidden and not any(b"top_nodes" in data for data in hidden.values())
    place.reset(mine := hidden | {"out/nodes.csv": b"mine"})
    with pytest.raises(dhcent.StorageError, match=r"nodes\.csv.*never replaced"):
        save(place, results["second"], overwrite=True)
    assert place.files() == mine
