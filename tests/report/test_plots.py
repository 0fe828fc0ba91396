import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dhcent
from dhcent import Hypergraph, centrality, plot
from dhcent.api.result import result_record
from dhcent.results.binning import STEPS, bin_hyperedges, bin_points


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def results(weighted):
    return centrality(weighted[0]), centrality(weighted[0], "max")


@pytest.mark.parametrize("log", [False, True])
def test_binning_on_dask_matches_a_histogram(log, results, tmp_path):
    first, second = results
    second.save(tmp_path / "saved")
    loaded = dhcent.load_result(tmp_path / "saved")
    grid = bin_hyperedges(
        (result_record(first), "score"), (result_record(loaded), "score"), log=log
    )

    both = first.edges.compute().merge(second.edges.compute(), on="edge")
    scale = np.log if log else np.asarray
    borders = []
    for middles in (scale(grid.x.positions), scale(grid.y.positions)):
        half = (middles[1] - middles[0]) / 2
        borders.append(np.append(middles - half, middles[-1] + half))
    expected = np.histogram2d(scale(both["score_x"]), scale(both["score_y"]), borders)[0]
    assert expected.sum() == 200
    assert (grid.counts[1:, 1:] == expected).all()


def test_zeros_and_vanishing_scores_are_kept_in_a_strip():
    grid = bin_points(np.array([1, 1e-5, 1e-300, 0]), np.ones(4), log=True)
    assert grid.counts[:, -1].nonzero()[0].tolist() == [0, 1 + STEPS // 2, 1 + STEPS]
    assert grid.counts[0, -1] == 2


def test_dots_lie_where_the_scores_are(results, ax):
    assert plot.node_scores(*results, log=False, ax=ax) is ax
    both = results[0].nodes.merge(results[1].nodes, on="node")[["score_x", "score_y"]]
    points, dots = (both / both.max()).to_numpy(), ax.collections[0].get_offsets()
    assert np.abs(points[:, None] - dots).max(axis=2).min(axis=1).max() <= 0.5 / STEPS
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("linear score / largest", "max score / largest")


def test_weights_are_drawn_in_their_own_units(results, weighted, ax):
    plot.edge_weights(results[0], ax=ax)
    heights = ax.collections[0].get_offsets()[:, 1]
    assert_allclose([heights.min(), heights.max()], [weighted[2].min(), weighted[2].max()])


def test_hyperedges_of_different_hypergraphs_are_refused(results, ax):
    with pytest.raises(dhcent.InputError, match="same hypergraph"):
        plot.edge_scores(results[0], centrality(Hypergraph.from_edges([[1, 2]])), ax=ax)


def test_curves_and_bars_show_the_results(results):
    curves, steps, bars = Figure().subplots(3)
    plot.similarity(results, measure="spearman", k=20, ax=curves)
    assert_allclose(curves.lines[0].get_ydata(), dhcent.compare(results).similarity(20)["spearman"])
    assert_allclose(plot.convergence(results[0], ax=steps).lines[0].get_ydata(), results[0].history)
    widths = [bar.get_width() for bar in plot.top_nodes(results[0], 5, ax=bars).patches]
    assert_allclose(widths, results[0].top_nodes(5)["score"])


def test_a_sunflower_s_dots_have_the_areas_of_the_scores(results, ax):
    flower = centrality(Hypergraph.from_edges([[0, 2 * i + 1, 2 * i + 2] for i in range(5)]))
    dots = [dot for dot in plot.sunflower(flower, ax=ax).patches if dot.get_gid() == "score"]
    areas = np.sort([dot.radius**2 for dot in dots])
    assert_allclose(areas / areas[0], [1] * 10 + [5], rtol=1e-6)
    with pytest.raises(dhcent.InputError, match="not a sunflower"):
        plot.sunflower(results[0], ax=ax)


@pytest.mark.slow
def test_only_drawing_needs_matplotlib(groceries_log, tmp_path):
    script = (
        "import sys; sys.modules['matplotlib'] = None; import dhcent.plot, dhcent.cli; "
        "sys.exit(dhcent.cli.main(sys.argv[1:]))"
    )
    command = [sys.executable, "-c", script, "compare", groceries_log, "-o", tmp_path / "r.html"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert done.stderr.startswith("error:") and "'plot' extra" in done.stderr
