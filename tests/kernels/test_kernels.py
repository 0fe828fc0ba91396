import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
import sparse
from scipy.sparse.csgraph import connected_components

from dhcent.arrays import ids
from dhcent.arrays.allocation import lasting_copies
from dhcent.arrays.block import Block
from dhcent.graph.components import grow_forest, label_components, merge_forests
from dhcent.kernels.elementary import raise_to
from dhcent.kernels.sets import collect_sets
from dhcent.kernels.sweep import fused_power_sweep
from dhcent.kernels.vectors import take_exps, take_logs
from dhcent.scores.ranking import ranking


def test_log_exp_and_power_match_numpy():
    rng = np.random.default_rng(0)
    logs = np.concatenate([rng.uniform(-700, 700, 50_000), rng.normal(0, 1e-3, 50_000)])
    values, found = np.exp(logs), np.empty(len(logs))
    take_exps(logs, 0.0, found)
    np.testing.assert_allclose(found, values, rtol=5e-16)
    take_logs(values, 0, 1.0, found)
    np.testing.assert_allclose(found, np.log(values), rtol=7e-16)
    raise_to(values, 0.1, found)
    np.testing.assert_allclose(found, values**0.1, rtol=3e-14)


@pytest.mark.parametrize("longest_run", [1, 40, 300])
def test_a_power_sweep_matches_scipy_whatever_the_runs_of_equal_sizes(longest_run):
    rng = np.random.default_rng(5)
    sizes = np.repeat(rng.integers(0, 12, 80), rng.integers(1, longest_run + 1, 80))
    members = np.concatenate([rng.choice(50, size, replace=False) for size in sizes])
    block = Block(np.r_[0, sizes.cumsum()], members, rng.random(len(sizes)))
    table, deferred = np.zeros(100), np.empty(len(block), np.uint32)
    table[::2] = rng.random(50)
    count, _, total, _ = fused_power_sweep(
        block.offsets, block.members, block.weights, table, 0.3, deferred
    )
    by_edge = scipy.sparse.csr_array((np.ones(len(members)), members, block.offsets))
    y = (by_edge @ table[::2]) ** 0.3
    np.testing.assert_allclose(table[1::2], by_edge.T @ (block.weights * y), rtol=1e-12)
    assert total == pytest.approx(y.sum(), rel=1e-12)
    assert deferred[:count].tolist() == np.flatnonzero(sizes == 0).tolist()


def test_a_chunk_is_what_the_constructor_of_sparse_makes():
    chunk = Block(np.array([0, 2, 3]), np.array([0, 3, 1]), np.ones(2)).to_chunk(4)
    dense = np.array([[1.0, 0], [0, 1], [0, 0], [1, 0]])
    np.testing.assert_equal(vars(chunk), vars(sparse.GCXS(dense, compressed_axes=(1,))))


@pytest.mark.parametrize("length", [0, 5, 300_001])
def test_lasting_copies_are_equal_and_their_own(length):
    rng = np.random.default_rng(6)
    arrays = (rng.random(length), rng.integers(0, 99, length + 1, np.uint32))
    for array, copy in zip(arrays, lasting_copies(*arrays), strict=True):
        np.testing.assert_array_equal(copy, array, strict=True)
        assert copy.flags.aligned
        assert not np.shares_memory(copy, array)


@pytest.mark.parametrize("rows_a_group", [2, 40, 400])
def test_rows_become_sorted_sets(rows_a_group):
    rng = np.random.default_rng(1)
    groups, nodes = (rng.integers(0, top, 50 * rows_a_group, np.int32) for top in (50, 300))
    offsets, members = np.zeros(51, np.int32), np.empty(len(nodes), np.int32)
    collect_sets(groups, nodes, offsets, members, rows := np.empty(len(offsets) - 1, np.int32))
    assert rows.tolist() == np.bincount(groups, minlength=len(rows)).tolist()
    found = [members[offsets[group] : offsets[group + 1]].tolist() for group in range(50)]
    assert found == [sorted(set(nodes[groups == group].tolist())) for group in range(50)]


def test_only_the_text_of_an_integer_shares_its_key():
    numbers = [0, 7, -7, 2**53 + 1, 2**63 - 1, -(2**63)]
    assert ids.keys_of(pa.array(map(str, numbers))).tolist() == numbers
    others = ["007", "+7", "7.0", " 7", "-0", "-", "", str(2**63), str(2**64 + 7), "7\0"]
    assert len({*ids.keys_of(pa.array(others)).tolist(), *numbers}) == len(others) + len(numbers)


@pytest.mark.parametrize("kind", [int, lambda number: f"id{number}"])
def test_factorize_matches_arrow(kind):
    values = pa.array(map(kind, np.random.default_rng(2).integers(-(10**5), 10**5, 200_000)))
    codes, distinct = ids.factorize(values)
    assert codes.tolist() == values.dictionary_encode().indices.to_pylist()
    assert distinct.to_pylist() == values.unique().to_pylist()


def test_components_match_scipy():
    pairs = np.random.default_rng(3).integers(0, 2000, (1100, 2), np.int32)
    parts = [
        Block(np.arange(0, part.size + 1, 2), part.ravel(), np.ones(len(part)))
        for part in np.array_split(pairs, 3)
    ]
    labels = label_components(merge_forests(*(grow_forest([part], 2000) for part in parts)))
    links = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(2000, 2000))
    expected = connected_components(links, directed=False)[1]
    linked = labels >= 0
    assert np.flatnonzero(linked).tolist() == np.unique(pairs).tolist()
    matches = set(zip(labels[linked], expected[linked], strict=True))
    assert len(matches) == labels.max() + 1 == len(set(expected[linked]))
    assert (np.diff(np.bincount(labels[linked])) <= 0).all()


def test_the_ranking_is_a_stable_sort_even_among_near_ties():
    rng = np.random.default_rng(4)
    scores = rng.choice([0, 1e-300, *rng.random(50)], 5000) * (1 + 1e-15 * rng.integers(0, 9, 5000))
    assert ranking(scores, 2).tolist() == np.argsort(-scores, kind="stable").tolist()
