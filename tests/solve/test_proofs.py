"""Every bound and every certain rank against mpmath, and no run without a bound or a warning."""

import os

import numpy as np
import pytest

import dhcent
from dhcent.solve.methods import dominance
from tests.reference import node_scores, random_edges, solve
from tests.solve.hard_cases import KINDS, Case, attempt, chain, check_claims, check_tie, shifted

SEEDS = int(os.environ.get("DHCENT_PROOF_SEEDS", 14))
DRAWN = ["linear", "max", "0.99", "squares", "thirds", "linear", "damped", "max", "0.9999"]
DRAWN += ["geometric"]


def check_a_draw(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    case, model = kind(rng), DRAWN[seed % len(DRAWN)]
    options = {
        "norm": rng.choice(["1", "2", "inf"]),
        "tol": rng.choice([1e-8, 1e-8, 1e-4, 1e-12]),
        "method": rng.choice(["auto"] * 8 + ["alternating", "paper"]),
    }
    options["max_passes"] = 150 if options["method"] == "paper" else 600
    if not case.yesterday and rng.random() < 0.3:
        spread = 10 ** (rng.choice([0, 0.05, 3]) * rng.uniform(-1, 1, len(case.weights)))
        case.yesterday = list(case.weights * spread)
    result = case.solve(model, **options)
    try:
        assert result.passes <= options["max_passes"]
        if result.converged and "not unique" in " ".join(result.warnings):
            check_tie(case, model, result)
        elif result.converged or result.certain_ranks is not None:
            check_claims(case, model, result)
        if (result.error_bound or 1) > 0.021 and result.bounded_ranks != sum(
            result.nodes.score > 0
        ):
            doubts = ("have not settled", "Not converged", "not unique")
            assert any(words in " ".join(result.warnings) for words in doubts)
    except AssertionError as error:
        error.add_note(f"seed {seed}, {model}, {options}")
        raise
    return result


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_claim_is_false_and_no_doubt_is_silent(kind):
    results = [check_a_draw(kind, seed) for seed in range(SEEDS)]
    assert sum(each.rho == 1 and each.certain_ranks is not None for each in results) >= SEEDS / 10


def test_a_long_tail_is_ranked_to_its_end():
    case = Case(chain(39), [1000, *[1] * 38])
    result = case.solve("linear")
    assert (result.certain_ranks, result.warnings) == (40, [])
    assert check_claims(case, "linear", result) < 1e-5


@pytest.mark.parametrize("model", ["linear", "max"])
def test_faint_regions_that_are_nearly_as_strong_as_the_top_one(model):
    region = random_edges(np.random.default_rng(4), 6, 6)
    edges = [edge for n in range(5) for edge in shifted(region, 6 * n)]
    weights = [1 - 0.004 * n for n in range(5) for _ in region]
    case = Case([*edges, *((6 * n, 6 * n + 7) for n in range(4))], [*weights, *[1e-7] * 4])
    result = case.solve(model)
    assert check_claims(case, model, result) < 1e-3 and result.certain_ranks >= 20


@pytest.mark.slow
def test_passes_are_kept_back_for_ties():
    graph = Case(chain(99), [1] * 99).graph()
    results = [solve(graph, max_passes=limit) for limit in range(160, 200, 2)]
    ranks = [result.certain_ranks for result in results if (result.error_bound or 1) < 1e-4]
    assert len(ranks) > 5 and min(ranks) > 0


def test_a_checkpoint_that_took_close_components_for_tied_is_parted(tmp_path, monkeypatch):
    case = Case([(0, 1), (2, 3)], [1, 1.0005])
    with monkeypatch.context() as patch:
        patch.setattr(dominance, "_TIE", 1e-3)
        assert "not unique" in case.solve("linear", tol=1e-3, checkpoint=tmp_path).warnings[0]
    result = case.solve("linear", checkpoint=tmp_path)
    assert (result.guarantee, list(node_scores(result))) == ("dominant", [0, 0, 0.5, 0.5])


def test_a_rounded_third_is_pointed_out():
    edges = random_edges(np.random.default_rng(2), 200, 300)
    result, exact = (solve(edges, powers=f"1,1,3,{psi}") for psi in ("0.3333333", "1/3"))
    np.testing.assert_allclose(node_scores(result), node_scores(exact), rtol=1e-4)
    assert result.error_bound < 1e-3 and result.warnings == []
    apart = solve([*edges, (200, 201)], powers="1,1,3,0.3333333", max_passes=200)
    assert apart.error_bound is None and "such as 1/3" in apart.warnings[0]


def test_a_tail_below_the_range_of_floats():
    case = Case(chain(60), [1e6, *[1] * 59])
    result = case.solve("linear")
    check_claims(case, "linear", result)
    assert node_scores(result)[-1] == 0 and result.warnings == []


@pytest.mark.parametrize("model", ["linear", "max"])
def test_a_near_tie_is_resolved_if_rounding_allows_and_else_named(model):
    half = random_edges(np.random.default_rng(1), 6, 6)
    edges = [*half, *shifted(half, 6), (0, 7)]
    case = Case(edges, [1] * len(half) + [1 + 1e-6] * len(half) + [1e-5])
    assert check_claims(case, model, case.solve(model)) < 1e-3
    case = Case(edges, [1] * len(half) + [1 + 1e-13] * len(half) + [1e-14])
    result = case.solve(model, max_passes=1500)
    assert (result.error_bound, result.certain_ranks, result.converged) == (None, None, False)
    assert "near tie" in result.warnings[0] and 'model="damped"' in result.warnings[0]
    assert case.solve(model, certify=False).warnings == []


def test_a_smaller_tolerance_tightens_the_bound():
    graph = dhcent.Hypergraph.from_edges(random_edges(np.random.default_rng(2), 200, 300))
    for model in ("linear", "max", "damped"):
        bounds = [solve(graph, model, tol=tol).error_bound for tol in (1e-6, 1e-9, 1e-12)]
        assert bounds[0] > 10 * bounds[1] > 100 * bounds[2]


def test_skipping_the_proof(command, groceries_log):
    graph = dhcent.read(groceries_log)
    proved, skipped = solve(graph), solve(graph, certify=False)
    assert proved.passes - skipped.passes == proved.summary(0)["execution"]["proof_passes"] > 0
    assert (skipped.error_bound, skipped.certain_ranks) == (None, None)
    assert "no error bound was found" in command("rank", groceries_log, "--no-certify")[1]
    with pytest.raises(dhcent.NotConvergedError, match=r"Raise max_passes=.*certify=False"):
        solve(graph, max_passes=skipped.passes)
    assert solve(graph, max_passes=skipped.passes, certify=False).converged


@pytest.mark.parametrize("model", ["linear", "max", "damped", "geometric"])
def test_ties_count_only_if_they_are_exact(model):
    always_together = [(0, 1, 2), (0, 1, 3), (0, 1), (2, 3, 4), (2, 5)]
    assert Case(always_together, [1] * 5, [1, 2, 1, 1, 1, 1]).solve(model).certain_ranks == 6
    star = [(0, 1), (0, 2), (0, 3)]
    assert Case(star, [1, 1, 1]).solve(model).certain_ranks == 4
    assert Case(star, [1, 1, 1 + 2e-16]).solve(model).certain_ranks == 1
    assert Case(star, [1, 1, 1], [1, 1, 1, 1 + 2e-16]).solve(model).certain_ranks == 1
    # The two arms differ only at their far ends, by less than the top scores can show.
    arms = [(0, 1), *chain(11, 1), (0, 13), *chain(12, 13)]
    weights = [100 if 0 in edge else 1 for edge in arms]
    assert Case(arms, weights).solve(model).certain_ranks == 1 or model in ("damped", "geometric")


def test_a_winner_among_components_is_proved():
    case = Case([*chain(3), (4, 5), (6, 7, 8)], [1] * 5)
    result = case.solve("linear")
    assert (result.guarantee, result.certain_ranks) == ("dominant", 4)
    assert "none of the top 4 ranks" in result.to_text() and 'model="damped"' in result.warnings[0]
    assert case.solve("linear", certify=False).guarantee == "none"
    assert Case([(0, 1), (2, 3)], [1, 1]).solve("linear").guarantee == "none"


def test_a_component_within_rounding_is_not_declared_weaker(monkeypatch):
    for lead in (5e-13, 2e-12, 9e-12):
        result = Case([(0, 1), (2, 3)], [1, 1 + lead]).solve("linear")
        assert (result.guarantee, result.error_bound) == ("none", None)
        assert "not unique" in result.warnings[-1]
    monkeypatch.setattr(dominance, "_TIE", 1e-12)
    result = Case([(0, 1), (2, 3)], [1, 1 + 2e-12]).solve("linear", tol=1e-13, max_passes=600)
    assert (result.guarantee, result.error_bound, result.converged) == ("none", None, False)
    assert "another component may be as strong" in result.warnings[-1]


def test_the_proof_leaves_algorithm_1_alone():
    case = Case(chain(39), [1000, *[1] * 38])
    proved, plain = (case.solve("linear", method="paper", certify=each) for each in (True, False))
    assert (node_scores(proved) == node_scores(plain)).all() and proved.history == plain.history
    assert check_claims(case, "linear", proved) < 1e-3 < 1 < proved.error_bound
    assert 'method="auto"' in proved.warnings[0]


@pytest.mark.parametrize("size", [6, 200])
def test_signs_of_a_near_tie_where_nothing_can_be_proved(size):
    half = random_edges(np.random.default_rng(1), size, size, (2, 3))
    edges = [*half, *shifted(half, size), (0, size + 1)]
    bent = dhcent.Model(psi=lambda t: t + 1e-12 * t * t)
    for link, is_doubted in ((1e-14, True), (10, False)):
        graph = Case(edges, [1] * len(half) + [1 + 1e-14] * len(half) + [link]).graph()
        result = attempt(graph, model=bent, max_passes=400)
        assert ("near tie" in " ".join(result.warnings)) == is_doubted != result.converged


def test_log_exp_is_doubted_only_where_it_is_delicate():
    graph = Case([*chain(2), *chain(2, 3), (2, 3)], [1, 1, 1, 1 + 1e-9, 1e-10]).graph()
    assert solve(graph, "log-exp", p=9).warnings == []
    assert "near tie" in attempt(graph, model="log-exp", max_passes=200).warnings[0]


def test_where_certainty_ends_is_marked(tmp_path):
    graph = Case([(0, 1), (0, 2), (0, 3)], [2, 1, 1 + 1e-13]).graph()
    result, mark = solve(graph), "from here on, more computing might change the order"
    lines = result.to_text().splitlines()
    assert lines[-2].startswith("Computing") and "none of the top 2 ranks" in lines[-2]
    assert "--tol" in lines[-1]
    assert mark in lines[4] and [line.split()[0] for line in (lines[3], lines[5])] == ["2", "=3"]
    assert mark in result._repr_html_() and mark not in result.to_text(2)
    comparison = dhcent.compare([result, solve(graph, "log-exp", p=9)])
    assert comparison.to_text().splitlines()[-1].split() == ["proved", "top", "2", "none"]
    comparison.save_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count(mark) == 2 and "none of the top 2 ranks" in page
