"""Model.named, and the memory budget of the ways in that read no raw input."""

import json

import numpy as np
import pytest

import dhcent
from tests.reference import algorithm_1, incidence, node_scores, powers, solve

EDGES = [[0, 1], [1, 2, 3], [0, 3], [2, 3]]


@pytest.mark.parametrize(
    ("options", "functions"),
    [
        ({}, powers(1, 1, 1, 1)),
        ({"model": "max"}, powers(1, 1, 10, 0.1)),
        ({"model": "max", "alpha": "3"}, powers(1, 1, 3, 1 / 3)),
        ({"model": "log-exp", "p": 3}, [*powers(1, 1 / 4), np.log, np.exp]),
        ({"powers": "1,1/2,2,1/3"}, powers(1, 1 / 2, 2, 1 / 3)),
    ],
)
def test_a_named_model_is_that_of_the_flags(options, functions, command, tmp_path):
    x = algorithm_1(incidence(EDGES), *functions)[0]
    np.testing.assert_allclose(
        node_scores(solve(EDGES, dhcent.Model.named(**options))), x, atol=1e-7
    )
    dhcent.Hypergraph.from_edges(EDGES, store=tmp_path / "store")
    flags = [f"--{name}={value}" for name, value in options.items()]
    top = json.loads(command("rank", tmp_path / "store", "--json", *flags)[1])["top_nodes"]
    assert {row["node"]: row["score"] for row in top} == pytest.approx(dict(enumerate(x)), abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 3}, 'alpha= belongs to model="max"'),
        ({"model": "max", "powers": [1, 1, 1, 1]}, "not both"),
        ({"powers": "1,1"}, "four exponents"),
        ({"model": "min"}, "no model 'min'"),
    ],
)
def test_options_that_name_no_model(options, message):
    with pytest.raises(dhcent.ModelError, match=message):
        dhcent.Model.named(**options)


@pytest.mark.parametrize("way", ["open_store", "from_incidence"])
def test_the_memory_given_on_the_way_in_limits_the_solve(way, tmp_path):
    def graph(memory):
        if way == "from_incidence":
            return dhcent.Hypergraph.from_incidence(incidence(EDGES), memory=memory)
        return dhcent.open_store(tmp_path / "store", memory=memory)

    dhcent.Hypergraph.from_edges(EDGES, store=tmp_path / "store")
    assert dhcent.centrality(graph("4GB")).converged
    with pytest.raises(dhcent.ResourceError, match=r'budget of 1 ?MB .* memory="[\d.]+[MG]B"'):
        dhcent.centrality(graph("1MB"))
