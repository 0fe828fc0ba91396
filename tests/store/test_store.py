import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

import dhcent
from dhcent import Hypergraph
from dhcent.cli import main
from tests.reference import incidence, node_scores, random_edges, solve

EDGES = random_edges(np.random.default_rng(0), 300, 4000, sizes=(1, 20))


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "shop"
    Hypergraph.from_edges(EDGES, store=path, blocks=4)
    return path


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "shop")


def test_plain_parquet_holds_the_whole_hypergraph_in_balanced_blocks(store):
    ids = pq.read_table(store / "nodes.parquet")["node"].to_numpy()
    found, loads = {}, []
    for block in json.loads((store / "manifest.json").read_text())["blocks"]:
        tables = {role: pq.read_table(store / f["path"]) for role, f in block["files"].items()}
        members = ids[tables["members"]["node"].to_numpy()]
        sets = np.split(members, np.cumsum(tables["hyperedges"]["size"])[:-1])
        found |= dict(zip(tables["ids"]["edge"].to_pylist(), map(sorted, sets), strict=True))
        loads.append(len(members))
    assert found == dict(enumerate(map(list, EDGES)))
    assert max(loads) < 1.25 * min(loads)


def test_incidence_is_a_lazy_array_of_sparse_chunks(store):
    import sparse

    graph = dhcent.open_store(store)
    matrix = graph.incidence
    assert isinstance(matrix.blocks[0, 1].compute(), sparse.GCXS)
    expected = incidence(EDGES)[graph.nodes["node"]]
    dense = np.hstack([chunk.compute().todense() for chunk in matrix.blocks.ravel()])
    np.testing.assert_array_equal(dense @ dense.T, expected @ expected.T)
    again = Hypergraph.from_incidence(matrix, edge_weights=graph.edge_weights)
    scores = solve(graph).nodes.set_index("node")["score"][graph.nodes["node"]]
    for resident in (True, False):
        np.testing.assert_allclose(node_scores(solve(again, resident=resident)), scores, atol=1e-12)


@pytest.mark.parametrize("role", ["members", "hyperedges", "ids", "baskets"])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.write_bytes(file.read_bytes()[:-9]), "bytes instead of"),
        (lambda file: file.write_bytes(b"PAR1\x01" + file.read_bytes()[5:]), "corrupted"),
        (lambda file: file.unlink(), "missing"),
    ],
)
def test_a_damaged_file_is_named(store, role, damage, message):
    damage(file := sorted((store / role).iterdir())[2])
    graph = dhcent.open_store(store)
    with pytest.raises(dhcent.StorageError, match=f"{role}/{file.name} .*{message}"):
        graph.info(verify=True)
    for resident in (True, False) if role in ("members", "hyperedges") else ():
        with pytest.raises(dhcent.StorageError, match=message):
            solve(graph, resident=resident)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace('"format_version": 3', '"format_version": 4'), "Upgrade"),
        (lambda text: text.replace('"nodes": 300', '"nodes": 3'), "checksum"),
        (lambda text: text[:500], "truncated"),
        (lambda text: "", "not a store"),
    ],
)
def test_a_bad_manifest_is_refused(store, edit, message):
    manifest = store / "manifest.json"
    manifest.write_text(edit(manifest.read_text()))
    with pytest.raises(dhcent.StorageError, match=message):
        dhcent.read(store)


def test_node_weights_and_labels_change_without_ingesting(store):
    weights = {node: 1 + node % 3 for node in range(300)}
    result = solve(dhcent.open_store(store, node_weights=weights, node_labels={7: "seven"}))
    b = incidence(EDGES)
    x = np.linalg.matrix_power(b @ b.T * list(weights.values()) / 1e4, 40) @ np.ones(300)
    np.testing.assert_allclose(node_scores(result), x / x.sum(), atol=1e-8)
    assert result.nodes.dropna()[["node", "label"]].to_numpy().tolist() == [[7, "seven"]]


def test_options_that_need_the_raw_input_are_refused(store):
    with pytest.raises(dhcent.InputError, match="min_size= cannot apply"):
        dhcent.read(store, min_size=2)


@pytest.mark.slow
def test_a_temporary_store_lasts_as_long_as_it_is_needed(tmp_path):
    import gc

    (log := tmp_path / "log.csv").write_text("basket,item\n1,a\n1,b\n")
    edges = solve(dhcent.read(log, scratch=tmp_path / "scratch")).edges
    gc.collect()
    assert edges.compute()["score"].tolist() == [1]
    del edges
    gc.collect()
    assert list((tmp_path / "scratch").iterdir()) == []


@pytest.mark.parametrize("option", ["format", "encoding", "decimal", "delimiter"])
def test_a_meaningless_option_is_refused_for_a_store_too(store, option):
    with pytest.raises(dhcent.InputError, match=f"{option}.*bogus"):
        dhcent.read(store, **{option: "bogus"})


def test_scratch_space_inside_the_output(store, tmp_path):
    (log := tmp_path / "log.csv").write_text("basket,item\n1,a\n1,b\n")
    dhcent.read(log, store=tmp_path / "new", scratch=tmp_path / "new/tmp")
    for source, out in ((log, tmp_path / "a"), (store, tmp_path / "b")):
        assert main(["rank", str(source), "-o", str(out), "--scratch", str(out / "tmp")]) == 0
    assert not list(tmp_path.glob("*/tmp"))
