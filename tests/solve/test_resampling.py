"""Standard errors and ranges of ranks, against dense solves and against a known truth."""

import json
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import dhcent
from dhcent.arrays.block import Block
from dhcent.arrays.sums import BlockParts
from dhcent.runtime import footprint
from dhcent.solve.resampling import ratios as ratios_module
from dhcent.solve.resampling import spread as spread_module
from dhcent.solve.resampling.draws import Draws, Units
from tests.reference import incidence, solve
from tests.sharding import force_shards

NODES = 50
# f, g, phi and psi, as the dense solver takes them.
FORMS = {
    "linear": (1, 1, 1, 1),
    "max": (1, 1, 10, 0.1),
    "damped": (1, 0.5, 1, 1),
    "geometric": (1, 0.5, None, "mean"),
    "log-exp": (1, 0.25, None, "product"),
    "powers": (2, 0.5, 2, 0.5),
    "falling": (1, 0.5, -1, 0.5),
}
OPTIONS = {
    "log-exp": {"model": "log-exp", "p": 3},
    "powers": {"powers": (2, 0.5, 2, 0.5), "norm": 2},
    "falling": {"powers": (1, 0.5, -1, 0.5), "norm": "inf"},
}
RANGES = ["rank_low", "rank_high"]


def dense(matrix, form, weights, nu=1.0, norm=1):
    """The plain iteration, for a column of hyperedge weights or several."""
    (f, g, phi, psi), nu = form, np.broadcast_to(nu, len(matrix))[:, None]
    x = np.ones((len(matrix), weights.shape[1]))
    for _ in range(80):
        if phi is None:
            y = np.exp(matrix.T @ (nu * np.log(x)) / (matrix.T @ nu if psi == "mean" else 1))
        else:
            y = (matrix.T @ (nu * x**phi)) ** psi
        x = (matrix @ (weights * y**f)) ** g
        x /= np.linalg.norm(x, norm, axis=0)
    return x


def kinds_of_basket(random, count):
    popularity = np.arange(8, 8 + NODES) ** -1.0
    popularity /= popularity.sum()
    return [random.choice(NODES, random.integers(2, 5), False, popularity) for _ in range(count)]


def log_of(baskets, **columns):
    frame = pd.DataFrame({"basket": range(len(baskets)), "item": baskets, **columns})
    return frame.explode("item").astype({"item": int})


@pytest.fixture(scope="module")
def shop():
    """Many baskets are repeated, with unequal weights."""
    random = np.random.default_rng(3)
    kinds = kinds_of_basket(random, 500)
    baskets = [kinds[at] for at in random.integers(0, 500, 1500)]
    households = random.integers(0, 150, len(baskets))
    columns = {"total": random.gamma(2, 5, len(baskets)), "household": households}
    return baskets, columns, random.uniform(0.8, 1.25, NODES)


def graph_of(shop, **options):
    baskets, columns, nu = shop
    return dhcent.Hypergraph.from_dataframe(
        log_of(baskets, **columns),
        weight="total",
        weight_per="basket",
        keep_columns="household",
        node_weights=dict(enumerate(nu)),
        **options,
    )


def by_node(result):
    return result.nodes.set_index("node").sort_index()


@pytest.mark.sweep(5)
@pytest.mark.parametrize("by", [None, "household"])
@pytest.mark.parametrize("name", FORMS)
def test_errors_and_ranges_are_those_of_solving_each_resample_densely(shop, name, by):
    (baskets, columns, nu), random = shop, np.random.default_rng(0)
    units = columns["household"] if by else np.arange(len(baskets))
    weights = columns["total"][:, None] * random.exponential(1, (units.max() + 1, 400))[units]
    options = OPTIONS.get(name, {"model": name})
    x = dense(incidence(baskets), FORMS[name], weights, nu, float(options.get("norm", 1)))
    nodes = by_node(solve(graph_of(shop), **options, resamples=400, resample_by=by))

    expected = x.std(axis=1, ddof=1)
    ratios = (nodes["score_error"] / expected)[expected > 0.2 * np.median(expected)]
    # The leaders' errors rest on the rare resamples in which they change places.
    assert 0.9 < ratios.median() < 1.06 and (~ratios.between(0.75, 1.3)).sum() <= 2
    ranks = 1 + np.argsort(np.argsort(-x, axis=0), axis=0)
    ends = np.quantile(ranks, [0.025, 0.975], axis=1).T
    assert np.abs(nodes[RANGES].to_numpy(float) - ends).mean() < 1.3


def test_own_functions_get_the_same_draws_as_the_kernel(shop):
    nearly = dhcent.Model(g=lambda t: np.sqrt(t) + 1e-9 * np.tanh(t), f=lambda t: t + 1e-9 * t * t)
    assert nearly.rho is None
    for by in (None, "household"):
        fused, plain = (
            by_node(solve(graph_of(shop), model, resamples=24, resample_by=by))
            for model in ("damped", nearly)
        )
        np.testing.assert_allclose(plain["score_error"], fused["score_error"], rtol=0.04)


@pytest.mark.parametrize("spread", [1, 0.5, 0.01])
def test_draws_are_positive_with_mean_one_and_the_spread_asked_for(spread):
    count = 40_000
    block = Block(np.arange(count + 1), np.zeros(count, np.uint32), np.ones(count))
    units = Units(np.arange(count), np.full(count, spread, np.float32))
    [(_, draws)] = Draws(0, 0, 16).weighed(BlockParts(block, 1), [(slice(0, count), units)])
    assert draws.min() > 0 and abs(draws.mean() - 1) < 0.005 * spread
    assert draws.std() == pytest.approx(spread, rel=0.02)
    assert np.abs(np.corrcoef(draws.T) - np.eye(16)).max() < 0.05


def coverage(name, kind, samples):
    """The share of 95% ranges that hold the rank in the population that the baskets come from."""
    random = np.random.default_rng(11)
    kinds, tastes = kinds_of_basket(random, 1500), random.dirichlet(np.full(1500, 0.002), 4000)
    means = random.gamma(3, 1, len(kinds)) if kind == "weights" else np.ones(len(kinds))
    chances = tastes.mean(axis=0) if kind == "groups" else np.full(len(kinds), 1 / len(kinds))
    truth = dense(incidence(kinds), FORMS[name], (chances * means)[:, None])[:, 0]
    true_ranks, covered = 1 + np.argsort(np.argsort(-truth)), []
    for _ in range(samples):
        chosen, options = random.integers(0, len(kinds), 3000), {}
        if kind == "groups":  # each household repeats its own few baskets
            households = random.integers(0, len(tastes), 500)
            chosen = np.concatenate([random.choice(1500, 6, p=tastes[each]) for each in households])
        elif kind == "weights":
            options = {"weight": "total", "weight_per": "basket"}
        columns = {"total": means[chosen] * random.gamma(2, 0.5, 3000)}
        log = log_of([kinds[at] for at in chosen], home=np.arange(3000) // 6, **columns)
        graph = dhcent.Hypergraph.from_dataframe(log, keep_columns="home", **options)
        by = "home" if kind == "groups" else None
        nodes = by_node(solve(graph, name, resamples=64, resample_by=by, certify=False))
        covered += list((nodes["rank_low"] <= true_ranks) & (true_ranks <= nodes["rank_high"]))
    return np.mean(covered)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "weights", "groups"])
@pytest.mark.parametrize("name", ["linear", "max", "damped", "geometric"])
def test_ranges_cover_the_true_rank(name, kind):
    assert 0.9 <= coverage(name, kind, 12) <= 0.99


def assert_alike(found, expected):
    np.testing.assert_allclose(found["score_error"], expected["score_error"], rtol=2e-4)
    assert (found[RANGES] != expected[RANGES]).to_numpy(bool).sum() <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "by"), [("linear", None), ("max", "household")])
def test_ranges_do_not_depend_on_blocks_threads_or_memory(shop, monkeypatch, name, by):
    def ranged(blocks, **options):
        graph = graph_of(shop, blocks=blocks)
        return by_node(solve(graph, name, resamples=20, resample_by=by, **options))

    expected = ranged(1)
    assert_alike(ranged(5, workers=1), expected)
    assert_alike(ranged(3, workers=2, resident=False), expected)
    assert not np.allclose(ranged(1, seed=1)["score_error"], expected["score_error"], rtol=0.01)
    monkeypatch.setattr(footprint, "widest_sweep", lambda *_: 8)
    assert_alike(ranged(2), expected)
    force_shards(monkeypatch)
    assert_alike(ranged(2), expected)


def test_a_slice_is_resampled_as_its_own_baskets_would_be(shop):
    baskets, columns, nu = shop
    log = log_of(baskets, **columns).query("household < 70")
    given = {"weight": "total", "weight_per": "basket", "node_weights": dict(enumerate(nu))}
    fresh = dhcent.Hypergraph.from_dataframe(log, keep_columns="household", **given)
    for by in (None, "HOUSEHOLD"):
        sliced = graph_of(shop, blocks=3).select(where="household < 70")
        assert_alike(*(by_node(solve(h, resamples=16, resample_by=by)) for h in (sliced, fresh)))


def test_equal_columns_of_a_matrix_vary_as_merged_baskets_do(shop):
    matrix = da.from_array(incidence(shop[0]), (NODES, 400))
    apart, merged = (
        by_node(solve(graph, resamples=400))["score_error"]
        for graph in (dhcent.Hypergraph.from_incidence(matrix), shop[0])
    )
    assert 0.95 < (apart / merged).median() < 1.05


def test_scores_beyond_the_range_of_floats_have_errors_too():
    """Each link of the chain is so much lighter that its terms underflow."""
    weights = np.repeat(10.0 ** (-45.0 * np.arange(4)), 400)
    edges = [[at, at + 1] for at in range(4) for _ in range(400)]
    graph = dhcent.Hypergraph.from_edges(edges, edge_weights=weights)
    nodes = by_node(solve(graph, "max", resamples=400))
    # A node's score is the last one's times the ratio of two weights, each of which varies by 5%.
    relative = nodes["score_error"] / nodes["score"]
    assert relative[2] == pytest.approx(0.05 * 2**0.5, rel=0.15)
    assert relative[4] == pytest.approx(0.05 * 12**0.5, rel=0.2)


def test_only_the_top_thousand_have_a_range_and_equal_nodes_share_one(tmp_path):
    edges = [[0, 1, leaf] for leaf in range(2, 1500)] + [[0, 1]] * 30
    result = solve(edges, resamples=16)
    result.save(tmp_path / "out")
    for nodes in (result.nodes, dhcent.load_result(tmp_path / "out").lazy_nodes.compute()):
        assert nodes["rank_low"].notna().tolist() == [True] * 1000 + [False] * 500
        assert nodes[RANGES][:2].to_numpy().tolist() == [[1, 2], [1, 2]]
        assert nodes["rank_high"][2:1000].median() > 1300 and nodes["score_error"].min() > 0


def twins(link):
    """Two shops with about as many baskets, and ``link`` baskets that hold an item of each."""
    random = np.random.default_rng(5)
    shops = [random.choice(8, 2, False) + 8 * (at >= 1010) for at in range(2000)]
    return [*shops, *[np.array([0, 8])] * link]


def codes(result):
    return {each["code"] for each in result.summary(0)["diagnostics"]}


def test_a_small_gap_takes_the_passes_that_it_needs():
    baskets = twins(60)
    draws = np.random.default_rng(0).exponential(1, (len(baskets), 300))
    matrix = incidence(baskets)
    x = np.abs([np.linalg.eigh(matrix * w @ matrix.T)[1][:, -1] for w in draws.T])
    result = solve(baskets, resamples=300)
    ratios = by_node(result)["score_error"] / (x / x.sum(axis=1)[:, None]).std(axis=0)
    assert ratios.between(0.8, 1.15).all() and "ranges-too-narrow" not in codes(result)


def test_a_near_tie_that_does_not_settle_is_said():
    result = solve(twins(1), resamples=8)
    assert result.summary(0)["resampling"]["doubt"] == "slow"
    assert "ranges-too-narrow" in codes(result) and "may be too narrow" in result.to_text()


def test_a_rival_component_is_said_only_if_it_is_within_chance():
    assert solve(twins(0), resamples=8).summary(0)["resampling"]["doubt"] == "rival"
    assert solve(twins(0)[:1500], resamples=8).summary(0)["resampling"]["doubt"] is None


def test_few_groups_draw_a_warning_and_a_basket_without_a_group_is_its_own(shop):
    def resampled(values):
        graph = dhcent.Hypergraph.from_dataframe(log_of(shop[0], at=values), keep_columns="at")
        return solve(graph, resamples=200, resample_by="at")

    assert "few-groups" in codes(few := resampled(np.arange(1500) % 4))
    assert few.summary(0)["resampling"]["groups"] == 4
    blank = resampled(["a"] + [None] * 1499)
    ratios = by_node(blank)["score_error"] / by_node(solve(shop[0], resamples=200))["score_error"]
    assert 0.93 < ratios.median() < 1.07 and "few-groups" not in codes(blank)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"resamples": 1}, "bad-option-value"),
        ({"resamples": -2}, "bad-option-value"),
        ({"resamples": 10**6}, "bad-option-value"),
        ({"resamples": 8, "seed": "a"}, "bad-option-value"),
        ({"resample_by": "household"}, "option-needs-another"),
        ({"resamples": 8, "resample_by": "shop"}, "column-not-kept"),
    ],
)
def test_refusals(shop, options, code):
    with pytest.raises(dhcent.InputError) as caught:
        solve(graph_of(shop), **options)
    assert caught.value.code == code


def test_the_commands_resample_by_default_and_many_nodes_on_request(
    shop, command, tmp_path, monkeypatch
):
    def resampling(*flags):
        status, out, _ = command("rank", log, "--json", *flags)
        assert status == 0
        return json.loads(out)["resampling"]

    log_of(shop[0], household=shop[1]["household"]).to_csv(log := tmp_path / "a.csv", index=False)
    assert resampling("-o", tmp_path / "out")["resamples"] == 64
    assert resampling("--resamples", 0) is None
    assert resampling("--resample-by", "household", "--seed", 5).items() >= {
        ("by", "household"),
        ("seed", 5),
    }
    command("export", tmp_path / "out", "-o", tmp_path / "top.csv")
    tenth = pd.read_csv(tmp_path / "top.csv").iloc[9]
    ends = int(tenth["rank_low"]), int(tenth["rank_high"])
    with warnings.catch_warnings(action="ignore"):
        saved = dhcent.load_result(tmp_path / "out")
        saved.save_report(tmp_path / "r.html")
    for text in (saved.to_text(), (tmp_path / "r.html").read_text()):
        assert "{}-{}".format(*ends) in text and "from {} to {}".format(*ends) in text
    assert "from {} to {}".format(*ends) in saved._repr_html_()
    force_shards(monkeypatch)
    assert resampling("--no-certify") is None
    assert resampling("--no-certify", "--resamples", 8)["resamples"] == 8


def test_a_series_keeps_results_that_have_the_resampling_that_is_asked_for(shop, tmp_path):
    def kept(**options):
        return len(dhcent.rank_series(graph, "half", tmp_path / "out", **options).summary()["kept"])

    log = log_of(shop[0], half=np.arange(1500) % 2, home=shop[1]["household"])
    graph = dhcent.Hypergraph.from_dataframe(log, keep_columns="half,home")
    by_home = {"resamples": 8, "resample_by": "HOME"}
    asked = {}, {"resamples": None}, {}, by_home, by_home, {"resamples": None}, {"resamples": 8}
    assert [kept(**options) for options in asked] == [0, 0, 2, 0, 2, 2, 0]


def test_too_few_baskets_groups_or_resamples_promise_nothing(shop):
    graph = dhcent.Hypergraph.from_dataframe(log_of(shop[0], at="north"), keep_columns="at")
    for result, few in (
        (solve(graph, resamples=64, resample_by="at"), "1 value of at"),
        (solve([[0, 1], [0, 2]], resamples=64), "2 hyperedges"),
    ):
        assert f"With only {few}," in result.to_text() and "would stay" not in result.to_text()
    assert "too narrow" in solve(graph, resamples=8).to_text()
    assert "too narrow" not in solve(graph, resamples=64).to_text()


def test_the_time_column_groups_baskets_as_a_kept_column_does(shop):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(shop[1]["household"], "D")
    log = log_of(shop[0], day=days, at=shop[1]["household"]).drop_duplicates(["basket", "item"])
    graph = dhcent.Hypergraph.from_dataframe(log, time_column="day", keep_columns="at")
    timed, kept = (
        by_node(solve(graph.select(since="2024-01-09"), resamples=800, resample_by=by))
        for by in ("day", "at")
    )
    np.testing.assert_allclose(timed["score_error"], kept["score_error"], rtol=0.2)


@pytest.mark.sweep(11)
@pytest.mark.parametrize("norm", [1, 2, "inf"])
@pytest.mark.parametrize("powers", [(0.01, 50, 1, 1), (1, 0.002, 1, 1), (1, -0.5, 1, 1), None])
@pytest.mark.parametrize("digits", [0, 150])
def test_extreme_powers_and_weights_give_finite_errors(powers, norm, digits):
    random = np.random.default_rng(0)
    baskets = kinds_of_basket(random, 120 if digits else 4)
    weights = 10.0 ** random.uniform(-digits, digits, len(baskets))
    graph = dhcent.Hypergraph.from_edges(baskets, edge_weights=weights)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        result = solve(graph, powers=powers, norm=norm, resamples=64, certify=False)
    assert result.nodes["score_error"].between(0, 0.51).all()
    assert 0 <= result.summary(0)["resampling"]["scale_error"] < np.inf


@pytest.mark.parametrize("name", ["linear", "max"])
def test_leaving_minor_nodes_out_of_the_first_pass_changes_little(monkeypatch, name):
    def errors():
        return by_node(solve(graph, name, resamples=16))["score_error"]

    random = np.random.default_rng(0)
    items = (30_000 ** random.random(400_000)).astype(int)
    log = pd.DataFrame({"basket": random.integers(0, 100_000, len(items)), "item": items})
    graph, marked, mark = dhcent.Hypergraph.from_dataframe(log), [], ratios_module.minor_nodes
    monkeypatch.setattr(
        spread_module, "minor_nodes", lambda *a: marked.append(mark(*a)) or marked[-1]
    )
    found = errors()
    assert marked[0].mean() > 0.3
    monkeypatch.setattr(ratios_module, "_FEW_ROWS", 0)
    np.testing.assert_allclose(errors(), found, rtol=1e-4)
    monkeypatch.setattr(ratios_module, "_MINOR_SCORE", 0)
    ratios = (found / errors()).dropna()
    assert (ratios[:1000] - 1).abs().max() < 0.005 and ratios.between(0.95, 1.05).mean() > 0.98
