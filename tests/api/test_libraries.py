import datetime
import json
import os
import subprocess
import sys

import jsonschema
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xgi
from numpy.testing import assert_allclose

import dhcent
from dhcent import Hypergraph, centrality

EDGES = {"x": ["a", "b"], "y": ["b", "c", "d"], "z": ["a", "d"]}
EDGE_WEIGHTS = {"x": 2.5, "y": 1.0, "z": 1e-7}
NODE_WEIGHTS = {"a": 3.0, "b": 1.0, "c": 0.5, "d": 1.0}


def scores(graph):
    return centrality(graph, tol=1e-12).nodes.set_index("node")["score"].to_dict()


def leading_eigenvector(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = np.abs(vectors[:, values.real.argmax()])
    return vector / vector.sum()


@pytest.fixture
def expected():
    b = np.array([[node in members for members in EDGES.values()] for node in NODE_WEIGHTS], float)
    w, n = (np.diag(list(weights.values())) for weights in (EDGE_WEIGHTS, NODE_WEIGHTS))
    return dict(zip(NODE_WEIGHTS, leading_eigenvector(b @ w @ b.T @ n), strict=True))


@pytest.fixture
def in_xgi():
    source = xgi.Hypergraph(EDGES)
    source.add_node("alone", name='Not "sold"\x1b')
    source.set_edge_attributes({"x": 2.5, "z": 1e-7}, name="weight")
    source.set_node_attributes({"a": 3, "c": 0.5}, name="weight")
    return source


def test_xgi_there_and_back(in_xgi, expected):
    graph = Hypergraph.from_xgi(in_xgi, blocks=2)
    assert scores(graph) == pytest.approx(expected | {"alone": 0})
    back = graph.to_xgi()
    assert back.edges.members(dtype=dict) == in_xgi.edges.members(dtype=dict)
    assert back.edges.attrs("weight").asdict() == EDGE_WEIGHTS
    assert back.nodes.attrs("weight").asdict() == NODE_WEIGHTS | {"alone": 1}
    assert back.nodes["alone"]["label"] == 'Not "sold"\x1b'


def test_choosing_the_weights(in_xgi):
    plain = scores(Hypergraph.from_edges(EDGES)) | {"alone": 0}
    assert scores(Hypergraph.from_xgi(in_xgi, weight=None)) == pytest.approx(plain)
    given = Hypergraph.from_xgi(in_xgi, edge_weights=[1, 1, 1], node_weights=None)
    assert scores(given) == pytest.approx(plain)
    with pytest.raises(dhcent.InputError, match="attribute 'price'"):
        Hypergraph.from_xgi(in_xgi, weight="price")
    in_xgi.edges["y"]["weight"] = -1
    with pytest.raises(dhcent.InputError, match="y has weight -1"):
        Hypergraph.from_xgi(in_xgi)


def test_none_overrides_only_the_attribute_that_it_is_given_for(in_xgi):
    b = np.array([[node in members for members in EDGES.values()] for node in "abcd"], float)
    vector = leading_eigenvector(b * list(EDGE_WEIGHTS.values()) @ b.T)
    graph = Hypergraph.from_xgi(in_xgi, node_weights=None)
    assert scores(graph) == pytest.approx(dict(zip("abcd", vector, strict=True)) | {"alone": 0})
    assert "label" in graph.nodes
    assert "label" not in Hypergraph.from_xgi(in_xgi, node_labels=None).nodes


def test_a_matrix_goes_to_xgi():
    converted = Hypergraph.from_incidence(np.array([[1, 0], [1, 1], [0, 0]])).to_xgi()
    assert converted.edges.members(dtype=dict) == {0: {0, 1}, 1: {1}}
    assert set(converted.nodes) == {0, 1, 2}


def test_directions_are_set_aside_with_a_warning():
    with pytest.warns(dhcent.DhcentWarning, match="directions"):
        graph = Hypergraph.from_xgi(xgi.DiHypergraph([([1, 2], [2, 3])]))
    assert graph.num_incidences == 3
    with pytest.warns(dhcent.DhcentWarning, match="directions"):
        graph = Hypergraph.from_networkx(nx.MultiDiGraph([(1, 2), (2, 1), (1, 2), (2, 2)]))
    assert sorted(graph.edge_weights.compute()) == [1, 3]


def test_networkx_gives_the_signless_laplacian_s_eigenvector():
    club = nx.karate_club_graph()
    adjacency = nx.to_numpy_array(club)
    vector = leading_eigenvector(adjacency + np.diag(adjacency.sum(axis=1)))
    club.add_node(99)
    assert scores(Hypergraph.from_networkx(club)) == pytest.approx(
        dict(enumerate(vector)) | {99: 0}
    )


def test_other_ids_become_text_unless_two_would_merge():
    assert set(scores(Hypergraph.from_networkx(nx.grid_2d_graph(1, 2)))) == {"(0, 0)", "(0, 1)"}
    with pytest.raises(dhcent.InputError, match="1 and '1'"):
        Hypergraph.from_networkx(nx.Graph([(1, "1")]))
    with pytest.raises(dhcent.InputError, match="takes an XGI hypergraph, not a networkx"):
        Hypergraph.from_xgi(nx.path_graph(2))


def test_hypernetx(expected):
    if not os.environ.get("DHCENT_REQUIRE_HYPERNETX"):
        pytest.importorskip("hypernetx", reason="needs pandas 2, so .ci/run runs it by itself")
    import hypernetx as hnx

    source = hnx.Hypergraph(
        EDGES,
        node_properties={"a": {"weight": 3, "name": "Apples"}, "c": {"weight": 0.5}},
        edge_properties={"x": {"weight": 2.5}, "z": {"weight": 1e-7, "cost": 4}},
    )
    graph = Hypergraph.from_hypernetx(source)
    assert scores(graph) == pytest.approx(expected)
    assert graph.nodes["label"].dropna().tolist() == ["Apples"]
    by_cost = Hypergraph.from_hypernetx(source, weight="cost")
    assert sorted(by_cost.edge_weights.compute()) == [1, 1, 4]

    rows = pd.DataFrame({"e": [1, 1, 2], "n": [5, 6, 6], "w": [1, 2, 3]})
    source = hnx.Hypergraph(rows, edge_col="e", node_col="n", cell_weight_col="w")
    with pytest.warns(dhcent.DhcentWarning, match="incidence weights"):
        graph = Hypergraph.from_hypernetx(source)
    assert list(scores(graph)) == [6, 5]


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(list("abcd"))])
def test_polars(kind, expected):
    rows = [(e, n, EDGE_WEIGHTS[e] / len(EDGES[e])) for e in EDGES for n in EDGES[e]]
    frame = pl.DataFrame(rows, {"basket": str, "item": kind, "value": float}, orient="row")
    graph = Hypergraph.from_dataframe(frame, weight="value", node_weights=NODE_WEIGHTS)
    assert scores(graph) == pytest.approx(expected)


def test_hif_holds_the_scores_and_reads_back(in_xgi, expected, tmp_path):
    result = centrality(Hypergraph.from_xgi(in_xgi, blocks=5), tol=1e-12)
    result.to_hif(tmp_path / "out.json")
    assert [file.name for file in tmp_path.iterdir()] == ["out.json"]

    back = dhcent.read(tmp_path / "out.json")
    assert scores(back) == pytest.approx(expected | {"alone": 0})
    assert back.nodes["label"].dropna().tolist() == ['Not "sold"\x1b']
    theirs = xgi.read_hif(tmp_path / "out.json")
    assert theirs.edges.members(dtype=dict) == in_xgi.edges.members(dtype=dict)
    for view, table, key in (
        (theirs.nodes, result.nodes, "node"),
        (theirs.edges, result.edges.compute(), "edge"),
    ):
        assert view.attrs("score").asdict() == table.set_index(key)["score"].to_dict()

    with pytest.raises(dhcent.StorageError, match="overwrite=True"):
        result.to_hif(tmp_path / "out.json")
    result.save(tmp_path / "saved")
    dhcent.load_result(tmp_path / "saved").to_hif(tmp_path / "again.json")
    first, again = (json.loads((tmp_path / f).read_bytes()) for f in ("out.json", "again.json"))
    assert again["nodes"] == first["nodes"] and "weight" in again["nodes"][0]


def test_hif_written_in_many_pieces_fits_the_schema(shared, tmp_path, monkeypatch):
    monkeypatch.setattr("dhcent.results.export._ROWS", 7)
    random = np.random.default_rng(3)
    edges = [2**60 + random.choice(25, 4, replace=False) for _ in range(90)]
    result = centrality(Hypergraph.from_edges(edges, blocks=3, keep_duplicates=True))
    result.to_hif(tmp_path / "out.json")
    written = json.loads((tmp_path / "out.json").read_bytes())
    jsonschema.validate(written, json.loads((shared / "data/hif/hif_schema.json").read_bytes()))
    pairs = sorted((entry["edge"], entry["node"]) for entry in written["incidences"])
    assert pairs == sorted((at, node) for at, edge in enumerate(edges) for node in edge)
    assert_allclose([node["attrs"]["score"] for node in written["nodes"]], result.nodes["score"])


def test_hif_goes_to_an_object_store(s3):
    url, options = s3
    graph = Hypergraph.from_edges(EDGES)
    centrality(graph).to_hif(f"{url}/out.json", storage_options=options)
    back = dhcent.read(f"{url}/out.json", storage_options=options)
    assert scores(back) == pytest.approx(scores(graph))


@pytest.mark.slow
def test_no_other_library_is_imported():
    script = (
        "import sys, dhcent.api.libraries, dhcent.results.export, dhcent.plot; "
        "print({'xgi', 'hypernetx', 'networkx', 'polars', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_ids_of_the_same_text_are_shown_with_their_types():
    day = datetime.date(2024, 3, 31)
    with pytest.raises(dhcent.InputError) as caught:
        Hypergraph.from_networkx(nx.Graph([(day, str(day))]))
    assert f"{day!r} and {str(day)!r}" in str(caught.value)
