"""What each format version wrote for groceries.csv must open in every release.

The folders here are never regenerated. A new format version adds a folder of its own.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dhcent
from tests.reference import algorithm_1, powers

HERE = Path(__file__).parent


@pytest.fixture(params=["version-1"])
def stored(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / "stored")


def assert_right(result):
    """The max model, with baskets weighted by their amounts."""
    log = pd.read_csv(HERE / "groceries.csv")
    b = pd.crosstab(log["item"], log["basket_id"]).clip(upper=1)
    weights = log.groupby("basket_id")["amount"].sum().to_numpy()
    x, y, _ = algorithm_1(b.to_numpy(), *powers(1, 1, 10, 0.1), w=weights)
    np.testing.assert_allclose(result.nodes.set_index("node")["score"][b.index], x, atol=1e-6)
    found = result.baskets.compute().set_index("basket")["score"][b.columns]
    np.testing.assert_allclose(found / found.sum(), y, atol=1e-6)
    assert result.edges["weight"].sum().compute() == pytest.approx(weights.sum())


def test_a_store(stored):
    graph = dhcent.open_store(stored / "store")
    assert graph.info(verify=True)["blocks"] == 2
    assert_right(dhcent.centrality(graph, "max"))


def test_a_result(stored):
    assert_right(dhcent.load_result(stored / "result"))


@pytest.mark.parametrize("method", ["auto", "alternating", "paper"])
def test_a_checkpoint(stored, method):
    graph = dhcent.open_store(stored / "store")
    result = dhcent.centrality(graph, "max", method=method, checkpoint=stored / method)
    assert result.summary(0)["execution"]["resumed_at_pass"] >= 7
    assert_right(result)
