"""What sets each extra pool apart, and how it meets extreme input."""

from dataclasses import replace

import numpy as np
import pytest

from backtest import InputError, evaluate
from backtest.pools import get_method
from backtest.pools.evaluation import array_problem
from backtest.pools.kernels.smooth import maximise
from backtest.pools.search import overlap
from tests.studies import ON_SCORES as METHODS

LOCAL = [method.name for method in METHODS if method.needs_space]


def omitted_variables(n_times=200, seed=0):
    """The outcome is x1 + x2 + noise, and each expert knows one x."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n_times, 2))
    return -0.25 * ((z.sum(axis=1) + rng.normal(size=n_times))[:, None] - z) ** 2, z


@pytest.mark.parametrize("name", LOCAL)
def test_a_local_pool_finds_skill_that_depends_on_z(name):
    rng = np.random.default_rng(0)
    z = rng.normal(size=150)
    scores = np.c_[-2.0 * (z < 0), -2.0 * (z > 0)] + rng.normal(0, 0.3, (150, 2))
    gain = evaluate(scores, z, name).score - evaluate(scores, method="global_opt").score
    assert gain[50:].mean() > 0.25


@pytest.mark.parametrize("name", [name for name in LOCAL if name != "local_blend"])
def test_a_forecast_with_a_missing_variable_gets_equal_weights_and_informs_no_other(name):
    scores, z = omitted_variables(30)
    z[20, 1] = np.nan
    fit = evaluate(scores, z, name)
    assert fit.weight[20] == pytest.approx([0.5, 0.5])
    assert fit.neighbours[20] == 0
    scores[20] = [-50, 0]
    np.testing.assert_allclose(evaluate(scores, z, name).weight, fit.weight, atol=1e-10)


@pytest.mark.parametrize("name", LOCAL)
def test_a_variable_of_weight_zero_is_left_out(name):
    scores, z = omitted_variables(40)
    weighed = evaluate(scores, z, name, variable_weights=[1, 0])
    np.testing.assert_allclose(weighed.weight, evaluate(scores, z[:, 0], name).weight, atol=1e-8)


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize("size", [1e-200, 1e12, 1e200])
@pytest.mark.parametrize("standardize", ["expanding", "none"])
@pytest.mark.filterwarnings("error")
def test_pooling_variables_of_any_size_give_weights(name, size, standardize):
    scores, z = omitted_variables(20)
    fit = evaluate(scores, z * size, name, standardize=standardize)
    np.testing.assert_allclose(fit.weight.sum(axis=1), 1)
    if standardize == "expanding":
        np.testing.assert_allclose(fit.weight, evaluate(scores, z, name).weight, atol=1e-8)


@pytest.mark.parametrize("name", [method.name for method in METHODS if not method.combines])
@pytest.mark.parametrize("worst", [-1e300, -np.inf])
@pytest.mark.filterwarnings("error")
def test_hopeless_scores_give_weights(name, worst):
    scores, z = omitted_variables(20)
    scores[[3, 9], 0] = scores[12, 1] = worst
    np.testing.assert_allclose(evaluate(scores, z, name).weight.sum(axis=1), 1)


@pytest.mark.parametrize(("rows", "experts"), [(1, 2), (5, 60), (60, 60), (400, 30), (3000, 3)])
@pytest.mark.parametrize("spread", [1e-3, 1, 300])
def test_the_smooth_solver_reaches_the_optimum(rows, experts, spread):
    rng = np.random.default_rng(rows)
    scores = spread * (rng.normal(size=(rows, experts)) + rng.normal(size=experts))
    scores[:, 0] = scores[:, -1] if experts > 2 else scores[:, 0]
    p, prior = np.exp(scores - scores.max(axis=1, keepdims=True)), np.array([1e-3, 0.05, 1.5, 1e9])
    relevance = rng.random(rows) ** np.array([[200], [5], [0]])
    for cell, w in enumerate(maximise(p.T.copy(), relevance, prior).reshape(-1, experts)):
        c, a = relevance[cell // 4], prior[cell % 4]
        np.testing.assert_allclose(c / (p @ w) @ p + a / experts / w, c.sum() + a, rtol=1e-8)


def test_local_smooth_survives_a_zero_from_the_expert_that_it_trusts():
    scores = np.tile([0.0, -1000.0], (300, 1))
    scores[-1] = [-np.inf, 0]
    assert evaluate(scores, method="global_opt").score[-1] == -np.inf
    assert evaluate(scores, np.zeros(300), "local_smooth").score[-1] > -15


def test_the_overlap_tends_to_the_horizon_and_ignores_gaps():
    scores = np.zeros((400, 2))
    scores[100:150] = np.nan
    assert (overlap(array_problem(scores)) == 1).all()
    assert overlap(array_problem(scores, horizon=4))[-1] == pytest.approx(4, abs=0.05)


def test_local_knn_takes_every_forecast_that_ties_with_the_kth():
    fit = evaluate([[0, -1], [-3, 0], [0, -9], [0, 0]], [0.1, 0.3, 5, 0.2], "local_knn", k=1, tau=1)
    assert fit.neighbours[-1] == 2
    assert fit.weight[-1, 1] / fit.weight[-1, 0] == pytest.approx(np.e)


def test_a_window_forgets_a_zero_and_a_huge_score_exactly():
    scores = [[-np.inf, 0], [0, -1e300], [0, -1], [0, -0.5], [0, 0]]
    weight = evaluate(scores, method="bma", window=2).weight[-1]
    assert weight[0] / weight[1] == pytest.approx(np.exp(1.5))


def test_bma_is_dynamic_without_a_discount_and_local_dm_without_a_caliper():
    scores, z = omitted_variables(50)
    bma = evaluate(scores, method="bma").weight
    np.testing.assert_allclose(evaluate(scores, method="dynamic", half_life=np.inf).weight, bma, atol=1e-12)
    np.testing.assert_allclose(evaluate(scores, z, "local_dm", rho=np.inf).weight, bma, atol=1e-12)


def test_best_space_follows_the_record_known_at_the_origin():
    problem, follow = array_problem(np.zeros((6, 2)), horizon=2), get_method("best_space").function
    records = np.array([[0, 0, 0, 9, 0, 0], [1e-12, 1, -np.inf, 0, 0, 0], [0, 0, 2, 0, 99, 99]])
    assert follow(problem, records).tolist() == [0, 0, 0, 1, 2, 0]
    assert follow(replace(problem, tune=np.arange(6) >= 2), records).tolist() == [0, 0, 0, 0, 2, 0]


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("local_smooth", {"bandwidth": [0, 1]}, "bandwidth holds 0"),
        ("local_smooth", {"half_life": 0}, "half_life holds 0"),
        ("local_smooth", {"prior": np.inf}, "prior holds inf"),
        ("local_smooth", {"prior": 1e-6}, "prior holds 1e-06"),
        ("local_smooth", {"temper": 1}, "true or false"),
        ("local_knn", {"k": 0}, "k holds 0"),
        ("local_knn", {"k": 2.5}, "whole numbers"),
        ("local_regression", {"bandwidth": 0}, "bandwidth holds 0"),
        ("softmax_gate", {"penalty": 0}, "penalty holds 0"),
        ("dynamic", {"half_life": 0}, "half_life holds 0"),
        ("bma", {"window": 0}, "window is 0"),
    ],
)
def test_a_setting_out_of_range_is_refused(name, given, message):
    with pytest.raises(InputError, match=message):
        get_method(name).resolve(given)
