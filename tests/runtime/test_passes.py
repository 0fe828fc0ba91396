"""A pass is a computation on the incidence array, in every way of solving."""

import gc
import tracemalloc
from contextlib import ExitStack

import dask
import dask.array
import numpy as np
import pytest
import sparse
from dask.blockwise import Blockwise
from dask.utils import key_split

import dhcent
from dhcent.api.hypergraph import graph_record
from dhcent.arrays.vectors import loaded, total
from dhcent.models import FUNCTION_NAMES
from dhcent.runtime import footprint
from dhcent.runtime.incidence import Incidence, even_runs
from dhcent.runtime.runner import ThreadRunner
from dhcent.runtime.session import open_runtime
from dhcent.runtime.workspace import Workspace
from dhcent.solve import equations, job
from dhcent.solve.operator.columns import column_images
from dhcent.solve.problem import pose
from dhcent.solve.run import Settings
from tests.reference import algorithm_1, edge_scores, node_scores, powers, solve
from tests.sharding import force_shards

pytestmark = pytest.mark.filterwarnings("ignore::dhcent.DhcentWarning", "error::RuntimeWarning")

NODES, BLOCKS = 12, 4
WAYS = {
    "resident": {"resident": True},
    "streamed": {"resident": False},
    "partly resident": {},
    "Algorithm 1": {"method": "paper"},
    "the user's functions": {"model": dhcent.Model(g=lambda t: np.sqrt(t) + 1e-15 * t)},
    "node chunks in memory": {},
    "node chunks in scratch files": {},
}


@pytest.fixture
def way(request, monkeypatch):
    """The options of that way, in which Dask's default scheduler must not be used."""
    if request.param.startswith("node chunks"):
        force_shards(monkeypatch, room=10**9 * ("memory" in request.param))
    if request.param == "partly resident":
        monkeypatch.setattr(footprint, "plan_chunks", lambda *_: (1, 2))
    return {"model": "damped", "tol": 1e-10} | WAYS[request.param]


@pytest.fixture
def graph():
    """Every block holds every node, so no change to one block cuts a node off."""
    random = np.random.default_rng(3)
    edges = [random.choice(NODES, random.integers(2, 6), replace=False) for _ in range(120)]
    return dhcent.Hypergraph.from_edges(edges, keep_duplicates=True, blocks=BLOCKS)


@pytest.fixture
def graphs(monkeypatch):
    """Every graph that is computed on threads."""
    found, get = [], ThreadRunner._get
    monkeypatch.setattr(ThreadRunner, "_get", lambda *a: (found.append(a[1]), get(*a))[1])
    return found


def change_a_chunk(monkeypatch, change):
    def changed(chunk, block_id):
        if block_id != (0, 2):
            return chunk
        data, indices = change(chunk.data, chunk.indices)
        found = chunk.copy(deep=False)
        found.data, found.indices = data, indices
        return found

    def arrays(incidence):
        B, w = original(incidence)
        return B.map_blocks(changed, meta=B._meta), w

    original = Incidence.arrays.func
    monkeypatch.setattr(Incidence, "arrays", property(arrays))


def dense(graph):
    """The incidence array, with its rows in the order of the ids."""
    chunks = dask.compute(*graph.incidence.to_delayed().ravel(), scheduler="sync")
    assert all(isinstance(chunk, sparse.GCXS) for chunk in chunks)
    matrix = np.zeros(graph.incidence.shape)
    sizes = np.concatenate([np.diff(chunk.indptr) for chunk in chunks])
    columns = np.repeat(np.arange(len(sizes)), sizes)
    matrix[np.concatenate([chunk.indices for chunk in chunks]), columns] = 1
    return matrix[np.argsort(graph.nodes["node"].to_numpy())]


@pytest.mark.sweep(7)
@pytest.mark.parametrize("way", WAYS, indirect=True)
def test_changing_a_chunk_of_the_array_changes_the_scores(graph, way, monkeypatch):
    before = node_scores(solve(graph, **way))
    change_a_chunk(monkeypatch, lambda data, indices: (data, (indices + 1) % NODES))
    expected = algorithm_1(dense(graph), *powers(1, 0.5, 1, 1))[0]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it bypassed the runner")):
        after = node_scores(solve(graph, **way))
    np.testing.assert_allclose(after, expected, atol=1e-8)
    assert np.abs(after - before).max() > 1e-4


@pytest.mark.parametrize("way", ["resident", "streamed", "node chunks in memory"], indirect=True)
def test_a_chunk_of_nan_is_refused(graph, way, monkeypatch):
    change_a_chunk(monkeypatch, lambda data, indices: (data * np.nan, indices))
    with pytest.raises(dhcent.InputError, match="more than ones"):
        solve(graph, **way)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("way", WAYS, indirect=True)
def test_a_users_own_array_takes_the_same_path(graph, way, graphs):
    matrix = dense(graph)
    lazy = dask.array.from_array(matrix, chunks=(5, 25))
    result = solve(dhcent.Hypergraph.from_incidence(lazy), **way)
    expected = algorithm_1(matrix, *powers(1, 0.5, 1, 1))[0]
    np.testing.assert_allclose(node_scores(result), expected, atol=1e-8)
    layers = (each for graph in graphs for each in graph.layers.items())
    sweeps = [layer for name, layer in layers if key_split(name) == "dhcent-sweep"]
    assert len(sweeps) == result.passes and all(isinstance(each, Blockwise) for each in sweeps)
    assert result.edges.compute()["score"].sum() == pytest.approx(1)


def test_the_tasks_of_a_pass_have_names_that_a_user_knows(graph, graphs):
    solve(graph, "damped", resident=False, certify=False)
    last = next(each for each in reversed(graphs) if any("sweep" in n for n in each.layers))
    assert {key_split(name).removeprefix("dhcent-") for name in last.layers} == {
        "load-blocks",
        "incidence",
        "hyperedge-weights",
        "node-vector",
        "sweep",
        "add-sums",
        "add-sums-aggregate",
    }


@pytest.mark.parametrize(("share", "is_one_graph"), [(0.95, True), (0.5, False)])
def test_a_pass_has_more_room_than_the_vectors(graph, graphs, monkeypatch, share, is_one_graph):
    force_shards(monkeypatch, room=share * 8 * NODES * (BLOCKS + 1))  # of what a pass holds
    found = node_scores(solve(graph, "damped", tol=1e-10))
    steps = ({key_split(name) for name in each.layers} for each in graphs)
    assert any({"dhcent-take-nodes", "dhcent-add-sums"} <= each for each in steps) == is_one_graph
    expected = algorithm_1(dense(graph), *powers(1, 0.5, 1, 1))[0]
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_matrix_keeps_the_order_of_its_columns_whatever_their_sizes(method):
    random = np.random.default_rng(5)
    sizes, w = [300, 2, 256, 7, 255, 1, 290, 3], random.uniform(1, 9, 8)
    matrix = np.column_stack([random.permutation(300) < size for size in sizes]).astype(float)
    graph = dhcent.Hypergraph.from_incidence(matrix, edge_weights=w)
    result = solve(graph, "damped", method=method, tol=1e-11)
    x, y, _ = algorithm_1(matrix, *powers(1, 0.5, 1, 1), w=w)
    np.testing.assert_allclose(node_scores(result), x, atol=1e-9)
    np.testing.assert_allclose(edge_scores(result), y, atol=1e-9)
    np.testing.assert_array_equal(dense(graph), matrix)


@pytest.mark.slow
def test_a_long_solve_in_chunks_grows_neither_its_graphs_nor_its_files(monkeypatch, tmp_path):
    sizes, files, get = [], [], ThreadRunner._get

    def counting(runner, graph, *arguments):
        sizes.append(len(graph.layers))
        files.append(len(list(tmp_path.glob("*/*"))))
        return get(runner, graph, *arguments)

    path = dhcent.Hypergraph.from_edges([(at, at + 1) for at in range(40)] + [(50, 51)])
    force_shards(monkeypatch, shards=2, room=0)
    monkeypatch.setattr(ThreadRunner, "_get", counting)
    gc.disable()  # what a cycle holds would stay for many passes
    try:
        assert solve(path, scratch=tmp_path).passes > 60
    finally:
        gc.enable()
    assert max(sizes) < 60 and 10 < max(files) < 45


@pytest.mark.parametrize("name", ["linear", "max", "log-exp", "damped"])
def test_the_fused_kernels_give_what_the_equations_do(weighted, name):
    graph, B, w = weighted
    model, result = dhcent.Model.named(name), solve(graph, name, tol=1e-12)
    n = graph.nodes.sort_values("node")["weight"].to_numpy()
    x = node_scores(result)
    with np.errstate(divide="ignore"):
        terms = np.maximum(equations.node_terms(model, n, x), -1e300)
    y = equations.edge_image(model, B, terms)
    assert y.sum() == pytest.approx(result.mu)
    image = equations.node_image(model, equations.node_sums(model, B, w, y / y.sum()))
    np.testing.assert_allclose(image, result.lambda_ * x, rtol=1e-8, atol=1e-10 * result.lambda_)


MODELS = {
    **{name: dhcent.Model.named(name) for name in ("linear", "max", "log-exp", "geometric")},
    "powers": dhcent.Model.powers(2, 0.25, 3, 0.5),
    "own": dhcent.Model(f=np.log1p, g=np.tanh, phi=np.sqrt, psi=np.expm1),
}


@pytest.mark.parametrize("in_chunks", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_k_columns_with_their_own_weights_share_a_sweep(weighted, monkeypatch, name, in_chunks):
    model, random, graph = MODELS[name], np.random.default_rng(1), weighted[0]
    B, n = graph.incidence.compute().todense(), graph.nodes["weight"].to_numpy()[:, None]
    x, W = random.uniform(0.1, 1, (len(B), 3)), random.exponential(1, (B.shape[1], 3))
    x /= x.sum(axis=0)
    if in_chunks:
        force_shards(monkeypatch)
    record = graph_record(graph)
    with ExitStack() as cleanup, open_runtime(record.resources) as runtime:
        space = Workspace.near(runtime, None)
        record = record.placed(space)
        passes = job._open_passes(record, space, None, cleanup)
        settings = Settings.checked(1, "all", "auto", 1e-8, 10, False)
        operator = pose(record.manifest, record.nodes, model, settings, passes, None).operator
        images = column_images(operator, loaded(x), W)
        found = total(np.asarray, images, merge=lambda *both: np.vstack(both))

    f, g, phi, psi = (getattr(model, each) for each in FUNCTION_NAMES)
    y = psi(B.T @ (n * phi(x)) / (B.T @ n if name == "geometric" else 1))
    expected = g(B @ (W * f(y / y.sum(axis=0))))
    np.testing.assert_allclose(found, expected / expected.sum(axis=0), rtol=1e-10)
    assert passes.count == 1 + (name == "own")  # whose f must first know the norm of y


def test_cutting_blocks_into_chunks_takes_no_memory_for_their_bytes():
    """Where a block leaves a thread no room, the plan asks for chunks of one byte."""
    tracemalloc.start()
    try:
        runs = even_runs([10**6, 10, 10**6, 10**5], range(1, 4), 1, 2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert runs == [range(1, 2), range(2, 3), range(3, 4)]
    assert peak < 10**5
