"""A kernel's plain form in NumPy must do what the compiled loop does."""

import importlib
import json
import os
import pkgutil

import dask.array as da
import numpy as np
import pyarrow as pa
import pytest

import dhcent
import dhcent.kernels
from dhcent.arrays.block import Block
from dhcent.arrays.ids import KeyTable, factorize, keys_of, rising_order
from dhcent.kernels import compiler
from dhcent.kernels.compiler import Kernel
from dhcent.kernels.delimited import count_byte, find_turns, mend_line_ends
from dhcent.kernels.keys import find_keys
from dhcent.kernels.sets import copy_runs, match_sets
from dhcent.readers.text.lines import Lines
from dhcent.readers.text.tokenizer import parse
from dhcent.solve.operator.sweepers import BlockMatrix
from tests.reference import edge_scores, node_scores, solve
from tests.sharding import force_shards


def all_kernels():
    names = (found.name for found in pkgutil.iter_modules(dhcent.kernels.__path__))
    modules = [importlib.import_module(f"dhcent.kernels.{name}") for name in names]
    return {each for module in modules for each in vars(module).values() if type(each) is Kernel}


def with_their_callees(kernels):
    found = set(kernels)
    for kernel in kernels:
        function = kernel.__wrapped__
        used = (function.__globals__.get(name) for name in function.__code__.co_names)
        found |= with_their_callees([each for each in used if type(each) is Kernel])
    return found


def outputs_among(values):
    for value in values:
        if isinstance(value, tuple):
            yield from outputs_among(value)
        elif isinstance(value, np.ndarray) and value.flags.writeable:
            yield value


def assert_same(plain, compiled, name):
    assert type(plain) is type(compiled), name
    if isinstance(plain, tuple | list):
        for pair in zip(plain, compiled, strict=True):
            assert_same(*pair, name)
    elif np.asarray(plain).dtype.kind == "f":
        rtol, atol = (1e-5, 1e-5) if np.asarray(plain).itemsize == 4 else (1e-11, 1e-13)
        np.testing.assert_allclose(plain, compiled, rtol=rtol, atol=atol, err_msg=name)
    else:
        np.testing.assert_array_equal(plain, compiled, err_msg=name)


def roots_of(parents):
    while ((above := np.where(parents < 0, -1, parents[parents])) != parents).any():
        parents = above
    return parents


def found_in(table, keys):
    find_keys.compiled(keys.copy(), table, codes := np.empty(len(keys), np.int32))
    return codes


# What counts of the outputs of the kernels that may leave anything in the rest.
MEANT = {
    "mend_line_ends": lambda count, mended: [mended[:count]],
    "find_firsts": lambda _, codes, firsts: [firsts[:-1]],
    "insert_keys": lambda count, table, codes, distinct: [
        codes,
        distinct[:count],
        found_in(table, distinct[:count]),
    ],
    "insert_dense_keys": lambda count, table, codes, distinct: [table, codes, distinct[:count]],
    "collect_sets": lambda _, pairs, offsets, members, rows: [
        offsets,
        members[: offsets[-1]],
        rows,
    ],
    "match_sets": lambda count, table, codes, firsts: [codes, firsts[:count]],
    "join_hyperedges": lambda _, edges, parents: [roots_of(parents)],
}


def outcome(name, answer, arguments):
    meant = MEANT.get(name, lambda _, *outputs: outputs)(answer, *outputs_among(arguments))
    return answer, [each.copy() for each in meant]


@pytest.fixture
def both_ways(monkeypatch):
    """Every call of a kernel is made in both forms, and compared. Gives the kernels called."""
    called = set()

    def call(kernel, *arguments):
        called.add(kernel)
        if kernel.plain is None:
            return kernel.compiled(*arguments)
        outputs = list(outputs_among(arguments))
        before = [output.copy() for output in outputs]
        plain = kernel.run_plain(*arguments)
        after = plain is not NotImplemented and outcome(kernel.__name__, plain, arguments)
        for output, values in zip(outputs, before, strict=True):
            output[...] = values
        answer = kernel.compiled(*arguments)
        if after:
            assert_same(after, outcome(kernel.__name__, answer, arguments), kernel.__name__)
        return answer

    monkeypatch.setattr(Kernel, "__call__", call)
    return called


def write_log(path, baskets):
    """In order of baskets, with text ids of several lengths, quotes, padding and CR LF."""
    rng = np.random.default_rng(baskets.start)
    items = ["7", "-12", "007", ' "a, b"', "é" * 9, *(f"item number {at}" for at in range(15))]
    rows = (
        f"basket-{basket},{item},2024-0{1 + basket % 2}-01\r\n"
        for basket in baskets
        for item in rng.choice(items, rng.integers(2, 5))
    )
    path.write_bytes("".join(["order,item,time\r\n", *rows]).encode())
    return path


@pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning")
def test_every_kernel_agrees_with_its_plain_form(both_ways, tmp_path, monkeypatch):
    store, first = tmp_path / "store", write_log(tmp_path / "1.csv", range(60))
    dhcent.read(first, store=store, time_column="time", workers=1)
    second = write_log(tmp_path / "2.csv", range(60, 70))
    second.write_bytes(second.read_bytes() + b"basket-55,a late item,2024-02-01\r\n")
    graph = dhcent.read(second, store=store, append=True, workers=1)
    solve(graph.select(since="2024-02"), workers=1).save(tmp_path / "out")
    for model in ("linear", "max", "log-exp", "geometric", dhcent.Model(f=np.tanh)):
        solve(graph, model, workers=1, resamples=8, max_passes=40)
    ring = [[node, (node + 1) % 9, 9] for node in range(9)]
    solve(dhcent.Hypergraph.from_edges(ring * 2, edge_weights=[1e-200, 1e200] * 9), workers=1)
    solve(ring, "max", alpha=1000, workers=1, resamples=8)
    solve(ring, workers=1)
    Block(np.array([0, 2, 3, 5]), np.arange(5), np.ones(3)).without(np.array([1], np.int32))
    B = BlockMatrix(Block(np.array([0, 2, 3]), np.arange(3), np.ones(2)), 3)
    assert (B @ (B.T @ np.eye(3))).tolist() == [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    force_shards(monkeypatch)
    solve(dhcent.read(first, workers=1), workers=1, tol=1e-3, certify=False)
    assert {kernel.__name__ for kernel in all_kernels() - with_their_callees(both_ways)} == set()
    only_for_many_nodes = {"join_links", "flatten_shard"}
    assert {kernel.__name__ for kernel in both_ways if not kernel.plain} == only_for_many_nodes


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
def test_awkward_text_is_cut_alike(both_ways, delimiter):
    rng, quoted = np.random.default_rng(0), 0
    for _ in range(150):
        text = "".join(rng.choice(list('"""",,, \t\nab\ré'), rng.integers(150))).encode() + b"\n"
        data, turns = np.frombuffer(text, np.uint8), np.zeros(len(text), np.int32)
        quoted += find_turns(data, ord(delimiter), True, turns)
        mend_line_ends(data, np.zeros(len(text), np.uint8))
        parse(Lines(text, 1), delimiter).rows()
    assert quoted > 150


def test_awkward_ids_are_keyed_alike(both_ways):
    numbers = [2**63 - 1, 2**63, -(2**63), -(2**63) - 1, 10**19, 0, -7, 10**18]
    texts = [
        *map(str, numbers),
        "",
        "-",
        "-0",
        "00",
        "7\n",
        "+7",
        "\u0667",
        "a" * 8,
        "a" * 9,
        "é" * 30,
    ]
    for given in (texts, [*texts, "long" * 2000]):
        ids = pa.array(given * 2)[1:]
        assert keys_of(ids)[:4].tolist().count(-(2**63)) == 1
        codes, distinct = factorize(ids)
        assert distinct.take(codes).to_pylist() == ids.to_pylist()
        assert distinct.take(rising_order(distinct)).to_pylist() == sorted(distinct.to_pylist())


def test_a_table_of_keys_outlasts_a_change_of_form(monkeypatch):
    keys, table = np.random.default_rng(0).integers(40_000, size=90_000) ** 3, KeyTable()
    monkeypatch.setattr(compiler, "allowance", allowance := compiler.Allowance(400_000))
    codes = table.add(keys)
    assert not allowance.covers((keys,))
    assert table.keys.tolist() == list(dict.fromkeys(keys.tolist()))
    assert (table.keys[codes] == keys).all() and (table.find(keys) == codes).all()


def test_sets_that_share_a_hash_are_left_to_the_loop(monkeypatch):
    monkeypatch.setattr(compiler, "allowance", compiler.Allowance(10**6))
    offsets, members = np.arange(4, dtype=np.int32), np.array([5, 6, 5], np.int32)
    table, codes, firsts = np.zeros((3, 8), np.int32)
    assert match_sets(offsets, members, np.zeros(3, np.int64), table, codes, firsts) == 2
    assert codes[:3].tolist() == [0, 1, 0]


@pytest.mark.parametrize("length", [0, 1, 7, 8, 9, 63, 64, 65, 130])
def test_nothing_beyond_an_array_counts_or_is_written(both_ways, length):
    data, target = np.zeros(200, np.uint8), np.ones(200, np.uint8)
    assert count_byte(data[:length], 0) == length
    copy_runs(data, np.zeros(1, np.int32), np.array([0, length], np.int32), target[:length])
    assert target.tolist() == [0] * length + [1] * (200 - length)


@pytest.mark.parametrize("model", ["linear", "max", "geometric", dhcent.Model(f=np.tanh)])
def test_a_block_with_no_members(both_ways, model):
    graph = dhcent.Hypergraph.from_incidence(da.from_array(np.array([[0, 1], [0, 1]]), (2, 1)))
    for method in ("auto", "paper"):
        assert edge_scores(solve(graph, model, workers=1, method=method)).tolist() == [0, 1]


@pytest.mark.sweep(2)
@pytest.mark.parametrize("options", [[], ["--method=paper", "--tol=0.01", "--no-certify"]])
def test_a_tiny_command_leaves_numba_alone(cli, command, groceries_log, options):
    arguments = "rank", groceries_log, "--json", *options
    ran = cli(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert loaded & {"numpy", "numba", "scipy"} == {"numpy"}
    plain, compiled = (
        {node["node"]: node["score"] for node in json.loads(output)["top_nodes"]}
        for output in (ran.stdout, command(*arguments)[1])
    )
    assert plain == pytest.approx(compiled, rel=1e-9)


@pytest.mark.slow
def test_an_everyday_command_leaves_numba_alone(cli, command, tmp_path):
    dhcent.generate(tmp_path / "log", rows=100_000, items=20_000)
    ran = cli("rank", tmp_path / "log", "--json", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert loaded & {"numpy", "numba"} == {"numpy"}
    plain, compiled = map(json.loads, (ran.stdout, command("rank", tmp_path / "log", "--json")[1]))
    assert plain["certain_ranks"] == compiled["certain_ranks"] > 10
    for one, other in zip(plain["top_nodes"], compiled["top_nodes"], strict=True):
        assert one.pop("score_error") == pytest.approx(other.pop("score_error"), rel=1e-3)
        assert one == other | {"score": pytest.approx(other["score"], rel=1e-9)}


def test_a_job_may_outgrow_the_plain_forms_at_any_point(groceries_log, monkeypatch):
    expected = node_scores(solve(dhcent.read(groceries_log)))
    for entries in (10_000, 30_000, 60_000, 100_000):
        monkeypatch.setattr(compiler, "allowance", allowance := compiler.Allowance(entries))
        assert node_scores(solve(dhcent.read(groceries_log))) == pytest.approx(expected, rel=1e-9)
        assert not allowance.covers((np.zeros(1),))


def test_a_kernel_compiles_where_no_cache_can_be_kept(monkeypatch):
    monkeypatch.setattr("numba.core.caching._CacheLocator.ensure_cache_path", refuse)
    fresh = Kernel(count_byte.__wrapped__)
    assert fresh.compiled(np.frombuffer(b"a,b,c", np.uint8), ord(",")) == 2
    assert fresh.compiled.stats.cache_path is None


def refuse(_):
    raise PermissionError
