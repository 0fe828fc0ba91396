"""Sorting, joining and linking in shards, against NumPy and SciPy on the whole."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from scipy.sparse.csgraph import connected_components

import dhcent
from dhcent.arrays.block import Block, offsets_of
from dhcent.ingest.matrices import MatrixBlock
from dhcent.readers.values import sources as value_sources
from dhcent.runtime import footprint
from dhcent.runtime.footprint import shard_thread_bytes
from dhcent.runtime.resources import Resources
from dhcent.runtime.session import open_runtime
from dhcent.runtime.sort_join import by_number, matched, rows_numbered, sorted_table, values_of
from dhcent.runtime.table import PiecedTable
from dhcent.runtime.workspace import Workspace
from dhcent.storage.location import Location
from dhcent.store.census import census_in_shards
from dhcent.store.files import in_turn, open_row_groups, write_row_groups
from tests.sharding import force_shards


@pytest.fixture(params=[1024, 2], ids=["one level", "three levels"])
def space(request, monkeypatch, tmp_path, limits):
    limits(disk_fan_out=request.param)
    force_shards(monkeypatch, shards=6)
    with open_runtime(Resources()) as runtime:
        yield Workspace.within(runtime, Location(tmp_path))


def filed(space, **columns):
    return space.filed(PiecedTable.holding(pa.table(columns)))


@pytest.mark.parametrize("kinds", [1, 3, 1000])
def test_a_sort_is_stable_and_cuts_even_ties_into_buckets(space, kinds):
    keys = np.random.default_rng(kinds).integers(kinds, size=600)
    table = filed(space, key=keys, place=np.arange(600))
    found = sorted_table(space, table, lambda rows: np.argsort(rows["key"], kind="stable"))
    assert found.column("place").to_pylist() == np.argsort(keys, kind="stable").tolist()
    assert [len(part) for _, part in found.parts()] == [100] * 6


def test_ids_meet_whatever_their_type(space):
    random = np.random.default_rng(0)
    ids, known = random.integers(200, size=300), random.permutation(200)[:120]
    table = filed(space, node=[*map(str, known), "007"], value=np.append(known * 2, -1))
    find = lambda rows, wanted: values_of(["value"], rows, wanted)  # noqa: E731
    found = matched(space, filed(space, node=ids), table, find)
    assert found.column("value").to_pylist() == [2 * n if n in known else None for n in ids]


def test_rows_by_number(space):
    numbers = np.random.default_rng(0).integers(50, size=200).astype(np.int32)
    found = rows_numbered(space, filed(space, at=numbers), filed(space, value=np.arange(50) ** 2))
    assert found.column("value").to_pylist() == (numbers**2).tolist()


def test_rows_that_every_request_wants_are_answered_in_bounded_files(space, monkeypatch):
    monkeypatch.setattr(footprint, "shard_length", lambda *_: 10)
    table = filed(space, value=[f"id {n}" for n in range(60)])
    wanted = [np.arange(60), [], *([*range(10), 10 + n] for n in range(40))]
    answers = by_number(space, [(np.array, each, np.int32) for each in wanted], table)
    for request, numbers in enumerate(wanted):
        expected = {"key": list(numbers), "value": [f"id {n}" for n in numbers]}
        assert answers.read(request).to_pydict() == expected
    files = [file for group in answers.groups for file in group]
    assert max(sum(map(len, file.whole())) for file in files) < 41 * 10 / 2


@pytest.mark.sweep(7)
@pytest.mark.parametrize("shape", ["path", "pairs", "triples"])
@pytest.mark.parametrize("seed", range(3))
def test_components_match_scipy(space, shape, seed):
    random, nodes = np.random.default_rng(seed), 400
    order = random.permutation(nodes)
    edges = {
        "path": np.column_stack([order[:-1], order[1:]]),
        "pairs": np.array([random.choice(nodes, 2, False) for _ in range(210)]),
        "triples": np.array([random.choice(nodes, 3, False) for _ in range(90)]),
    }[shape]
    sources = [
        MatrixBlock(Block(offsets_of(np.full(len(e), e.shape[1])), e.ravel(), np.ones(len(e))), 0)
        for e in np.array_split(random.permutation(edges), 5)
    ]
    table, counts = census_in_shards(space, nodes, sources)

    links = (np.ones(edges.size), (np.repeat(edges[:, 0], edges.shape[1]), edges.ravel()))
    labels = connected_components(scipy.sparse.csr_array(links, (nodes, nodes)), directed=False)[1]
    degrees = np.bincount(edges.ravel(), minlength=nodes)
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels[degrees > 0])]
    expected = np.full(nodes, -1)
    for number, group in enumerate(sorted(groups, key=lambda group: (-len(group), group[0]))):
        expected[group] = number
    assert table.column("component").to_pylist() == expected.tolist()
    assert table.column("baskets").to_pylist() == degrees.tolist()
    assert counts == {
        "components": len(groups),
        "largest_component": max(map(len, groups)),
        "isolated_nodes": (degrees == 0).sum(),
    }


def test_every_byte_of_a_file_in_pieces_is_checked(space, tmp_path):
    table = pa.table({"node": [f"id {n}" for n in range(30)], "score": np.arange(30.0)})
    root, file = Location(tmp_path), tmp_path / "a.parquet"
    record = write_row_groups(root, file.name, in_turn(PiecedTable.holding(table)))
    assert len(record.pieces) == 5
    assert pq.read_table(file).equals(table)
    assert open_row_groups(root, record)[4:23].read().equals(table[4:23])

    whole = file.read_bytes()
    damaged = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(0, len(whole), 23)
    ]
    for content in (*damaged, whole[:-1], whole + b"\0"):
        file.write_bytes(content)
        with pytest.raises(dhcent.StorageError, match=r"a\.parquet"):
            open_row_groups(root, record).read()


def test_long_rows_that_lie_together_make_shorter_shards(tmp_path):
    long, short = (pa.table({"label": ["x" * size] * 5000}) for size in (2000, 1))
    dense = PiecedTable.written(Location(tmp_path / "long"), long)
    sparse = PiecedTable.written(Location(tmp_path / "short"), short)
    table = PiecedTable.end_to_end([dense] * 8 + [sparse] * 400).beside(
        PiecedTable.end_to_end([sparse] * 408).derived(lambda _, rows: {"other": rows[0]})
    )
    with open_runtime(Resources(memory=10**9, workers=1)) as runtime:
        runtime.budget.reserve("a test")
        first = Workspace.within(runtime, Location(tmp_path)).cuts(table)[0]
        assert 16 * table[first].read().nbytes < shard_thread_bytes(runtime)


def test_a_label_that_is_repeated_is_filed_once(monkeypatch):
    monkeypatch.setattr(value_sources, "HELD_BYTES", 0)
    collector = value_sources.Collector(["label"], pa.string(), Resources())
    for _ in range(2):
        collector.add(pa.array([7, 3, 7, 7] * 50), pa.array(["b", None, "a", "b"] * 50))
    expected = {"node": [7, 3, 7] * 2, "label": ["b", None, "a"] * 2}
    assert collector.table().read().to_pydict() == expected
