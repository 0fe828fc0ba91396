import json
import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xxhash
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dhcent
from dhcent import Hypergraph

FIRST, SECOND = [[0, 1, 2, 3], [4, 5], [6, 7]], [[0, 1], [2, 3], [4, 5, 6, 7]]
pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")

amounts = st.floats(0.01, 1e6)
rows = st.lists(st.tuples(st.integers(0, 5), st.integers(0, 7), amounts), min_size=2, max_size=30)


def fingerprint(rows, text=False, **options):
    frame = pd.DataFrame(rows, columns=["basket", "item", "net"])
    frame["item"] = "i" + frame["item"].astype(str) if text else frame["item"]
    with tempfile.TemporaryDirectory() as folder:
        Hypergraph.from_dataframe(frame, store=folder, **options)
        return json.loads(Path(folder, "manifest.json").read_text())["fingerprint"]


def sets_of(rows):
    return sorted(sorted({r[1] for r in rows if r[0] == basket}) for basket in {r[0] for r in rows})


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(rows, st.data())
def test_row_order_and_blocks_do_not_count(rows, data):
    options = {
        "text": data.draw(st.booleans()),
        "weight": data.draw(st.sampled_from([None, "net"])),
    }
    shuffled = [(100 - basket, *rest) for basket, *rest in data.draw(st.permutations(rows))]
    blocks = data.draw(st.integers(2, 5))
    assert fingerprint(rows, **options) == fingerprint(shuffled, blocks=blocks, **options)


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(rows, st.data())
def test_moving_one_member_counts(rows, data):
    at = data.draw(st.integers(0, len(rows) - 1))
    moved = [*rows[:at], (data.draw(st.sampled_from(rows))[0], *rows[at][1:]), *rows[at + 1 :]]
    assume(sets_of(moved) != sets_of(rows))
    assert fingerprint(rows) != fingerprint(moved)


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(rows, st.data())
def test_the_last_bit_of_one_weight_counts(rows, data):
    at = data.draw(st.integers(0, len(rows) - 1))
    changed = [*rows[:at], (*rows[at][:2], math.nextafter(rows[at][2], 0)), *rows[at + 1 :]]
    assert fingerprint(rows, weight="net") != fingerprint(changed, weight="net")
    listed = {basket: amount for basket, _, amount in rows}
    other = listed | {rows[at][0]: math.nextafter(listed[rows[at][0]], 0)}
    assert fingerprint(rows, edge_weights=listed) != fingerprint(rows, edge_weights=other)


def test_a_basket_too_large_for_one_task(monkeypatch, limits):
    random = np.random.default_rng(0)
    rows = [(n % 2, n % 7, random.random()) for n in range(3000)]
    whole = fingerprint(rows, weight="net")
    limits(task_rows=100, buckets=1)
    monkeypatch.setattr("dhcent.readers.formats.in_memory.BATCH_ROWS", 100)
    assert fingerprint(rows, weight="net") == whole


def without_fingerprint(edges, store):
    Hypergraph.from_edges(edges, store=store)
    manifest = json.loads((store / "manifest.json").read_text())
    del manifest["xxh3"]
    manifest.pop("fingerprint", None)
    manifest["xxh3"] = xxhash.xxh3_64_hexdigest(json.dumps(manifest, sort_keys=True).encode())
    (store / "manifest.json").write_text(json.dumps(manifest))
    return dhcent.open_store(store)


@pytest.mark.parametrize("method", ["auto", "alternating", "paper"])
@pytest.mark.parametrize("is_old_store", [False, True])
def test_a_checkpoint_serves_no_other_hypergraph(tmp_path, method, is_old_store):
    first, second = (
        without_fingerprint(edges, tmp_path / name)
        if is_old_store
        else Hypergraph.from_edges(edges)
        for name, edges in (("first", FIRST), ("second", SECOND))
    )
    options = {"method": method, "checkpoint": tmp_path / "saved"}
    dhcent.centrality(first, **options)
    with pytest.raises(dhcent.StorageError, match="checkpoint of another store"):
        dhcent.centrality(second, **options)
    again = dhcent.centrality(first, **options)
    assert again.summary(0)["execution"]["resumed_at_pass"] > 0
    assert not any("checkpoint" in sentence for sentence in again.warnings)


RING = [[at, (at + 1) % 8] for at in range(8)]


@pytest.mark.sweep(7)
@pytest.mark.parametrize("method", ["auto", "alternating"])  # "paper" also matches the blocks
@pytest.mark.parametrize("model", ["linear", "max", "log-exp", "damped"])
@pytest.mark.parametrize("links", [[], RING])
def test_a_checkpoint_without_a_fingerprint_cannot_change_the_answer(
    tmp_path, links, model, method
):
    def solve(edges, **options):
        graph = Hypergraph.from_edges([*edges, *links], keep_duplicates=True)
        return dhcent.centrality(graph, model, method=method, **options)

    solve(FIRST, checkpoint=tmp_path)
    with np.load(file := tmp_path / "checkpoint.npz") as archive:
        arrays = dict(archive)
    header = json.loads(str(arrays.pop("header")))
    header["job"].pop("store or input", None)
    np.savez(file, header=json.dumps(header), **arrays)
    result, fresh = solve(SECOND, checkpoint=tmp_path), solve(SECOND)
    found, wanted = (each.nodes.sort_values("node")["score"] for each in (result, fresh))
    np.testing.assert_allclose(found, wanted, atol=1e-6)
    is_resumed = result.summary(0)["execution"]["resumed_at_pass"] > 0
    assert is_resumed == (fresh.guarantee in ("contractive", "connected"))
    assert is_resumed != any("started afresh" in sentence for sentence in result.warnings)
    with pytest.raises(dhcent.StorageError, match="another store"):  # it now has a fingerprint
        solve(FIRST, checkpoint=tmp_path)


def test_an_old_checkpoint_serves_its_log_ingested_anew(tmp_path):
    old = Path(__file__).parents[1] / "compatibility"
    saved = shutil.copytree(old / "version-1/auto", tmp_path / "saved")
    graph = dhcent.read(old / "groceries.csv", weight="amount")
    result = dhcent.centrality(graph, "max", checkpoint=saved)
    assert (result.summary(0)["execution"]["resumed_at_pass"], result.warnings) == (8, [])


def test_a_checkpoint_of_an_old_store_serves_its_data_ingested_anew(tmp_path):
    edges, saved = [*FIRST, FIRST[0]], tmp_path / "saved"
    dhcent.centrality(without_fingerprint(edges, tmp_path / "old"), checkpoint=saved)
    with pytest.raises(dhcent.StorageError, match="checkpoint of another store"):
        dhcent.centrality(Hypergraph.from_edges(FIRST), checkpoint=saved)
    again = dhcent.centrality(Hypergraph.from_edges(edges), checkpoint=saved)
    assert again.summary(0)["execution"]["resumed_at_pass"] > 0
