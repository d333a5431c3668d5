"""Single rules of the method, on cases small enough to work out by hand."""

import doctest

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax

from backtest.errors import BacktestWarning
from backtest.pools import evaluate, evaluation, get_method, local_skill
from backtest.pools.evaluation import array_problem
from backtest.pools.grids import grid_totals
from backtest.pools.history import distances
from tests.pools import obvious
from tests.pools.cases import LOCAL, PAPER, smooth

INF, NAN = np.inf, np.nan


def test_the_examples_in_docstrings_run():
    failed, attempted = doctest.testmod(evaluation)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", LOCAL)
@pytest.mark.parametrize(("rho", "inside"), [(0, 0), (1, 1), (1 + 1e-12, 2), (INF, 3)])
def test_a_caliper_holds_distances_strictly_below_rho(name, rho, inside):
    fit = evaluate(np.zeros((5, 2)), [0, 1, 1e200, NAN, 0], name, rho=rho, standardize="none")
    assert fit.neighbours[3:].tolist() == [0, inside]


def test_rounding_never_carries_a_standardised_distance_inside_its_rho():
    for z in np.random.default_rng(0).normal(size=(200, 2, 2)):  # two points in two variables are 2 apart
        assert evaluate(np.zeros((2, 2)), z, "local_dm", rho=2).neighbours[1] == 0


@pytest.mark.parametrize(("unit", "level"), [(1e-200, 0), (1e200, 0), (1, 2.0**40)])
def test_standardising_is_blind_to_a_variables_unit_and_level(unit, level):
    scores, z = smooth(1)
    z = np.round(z * 64)
    found = distances(array_problem(scores, z * unit + level), -1)
    np.testing.assert_allclose(found, distances(array_problem(scores, z), -1), rtol=1e-12)


def test_mahalanobis_matches_scipy_and_ignores_a_repeated_variable():
    scores, z = smooth(2, n_variables=3)
    z[:, 1] += 3 * z[:, 0]
    expected = cdist(z[:-1], z[-1:], "mahalanobis", VI=np.linalg.inv(np.cov(z.T))).ravel()
    for vectors in (z, np.c_[z, 2 * z[:, 0], np.ones(len(z))]):
        np.testing.assert_allclose(distances(array_problem(scores, vectors, distance="mahalanobis"), -1), expected)


def test_a_variable_of_weight_0_is_left_out():
    scores, z = smooth(3)
    np.testing.assert_array_equal(evaluate(scores, z, variable_weights=[1, 0]).weight, evaluate(scores, z[:, 0]).weight)


def test_an_absent_expert_gets_no_weight_and_later_the_equal_pools_score():
    fit = evaluate(np.log([[0.2, 0.6, NAN], [1, 1, 1]]), [0, 0], "local_dm", rho=1)
    np.testing.assert_allclose(fit.weight, [[0.5, 0.5, 0], [0.2 / 1.2, 0.6 / 1.2, 0.4 / 1.2]])


def test_minus_inf_gives_weight_0_unless_every_expert_has_it_or_tau_is_0():
    scores, z = [[-INF, 0], [0, -INF], [-1, -2]], [0, 0, 0]
    fit = evaluate(scores, z, rho=1, tau=3)
    assert fit.weight.tolist() == [[0.5, 0.5], [0, 1], [0.5, 0.5]]
    assert fit.score[1] == -INF
    assert (evaluate(scores, z, rho=1, tau=0).weight == 0.5).all()
    assert np.isfinite(evaluate(scores, z, rho=1, tau=3, floor=-10).score).all()


def test_a_weight_too_small_for_a_float_still_counts_in_the_score():
    fit = evaluate([[0, -1000], [-5000, 0]], [0, 0], "local_dm", rho=1)
    assert fit.score[1] == pytest.approx(-1000, abs=1e-9)


@pytest.mark.parametrize("name", PAPER)
def test_a_time_that_no_expert_scores_is_counted_in_a_warning_and_keeps_its_place(name):
    scores, z = smooth(4, 12)
    pending = scores.copy()
    scores[5], pending[5] = -INF, NAN
    with pytest.warns(BacktestWarning, match="At 1 time "):
        fit = evaluate(scores, z, name, horizon=2)
    assert np.isnan(fit.score).nonzero()[0].tolist() == [5]
    np.testing.assert_array_equal(fit.weight, evaluate(pending, z, name, horizon=2).weight)


def test_horizon_and_window_bound_the_forecasts_behind_the_weights():
    fit = evaluate(*smooth(5, 7), "local_opt", rho=INF, horizon=3, window=3)
    assert fit.neighbours.tolist() == [0, 0, 0, 1, 2, 3, 3]


def test_with_nothing_to_count_the_first_cell_is_used():
    fit = evaluate(*smooth(6), rho=[3, 1], tau=[9, 2], tune_from=20)
    assert set(zip(fit.rho[:21], fit.tau[:21], strict=True)) == {(1, 2)}
    assert (fit.rho[21:] == 3).any()


@pytest.mark.parametrize(("edge", "tau"), [(1e-6, 1), (1e-4, 2)])
def test_totals_that_agree_to_9_decimals_tie(edge, tau):
    scores = np.tile([edge, -edge], (3, 1))  # τ = 2 leads by edge²
    assert evaluate(scores, [0, 0, 0], rho=1, tau=[1, 2]).tau[2] == tau


def test_an_average_weighs_each_cell_by_its_record():
    scores, z = smooth(7, 25)
    cells = [evaluate(scores, z, "local_dm", rho=rho) for rho in (0.5, 2)]
    expected = softmax([cell.score[:-1].sum() for cell in cells]) @ [cell.weight[-1] for cell in cells]
    np.testing.assert_allclose(evaluate(scores, z, "local_dm", rho=[0.5, 2], select="average").weight[-1], expected)


def test_skill_by_crps_prefers_the_lower_crps_whatever_the_log_scores():
    fit = evaluate([[0, -9], [0, 0]], [0, 0], rho=1, tau=2, skill="crps", crps=[[1.0, 0.5], [1, 1]])
    np.testing.assert_allclose(fit.weight[1], softmax([-2, -1]))


@pytest.mark.parametrize(
    "tau", [get_method("local_dm_tau").grids["tau"], np.arange(700) * 0.1, np.geomspace(0.01, 99, 30)]
)
def test_running_products_along_tau_lose_no_accuracy(tau):
    method, problem = get_method("local_dm_tau"), array_problem(*smooth(8, 8, 9))
    settings = method.resolve({"rho": [1.5, 4], "tau": tau})
    expected = obvious.backtest(method.name, problem, **settings).scores.sum(axis=0)
    np.testing.assert_allclose(grid_totals(method, problem, settings, problem.tune)[1], expected, atol=2e-12, rtol=0)


@pytest.mark.parametrize("name", PAPER)
def test_no_times_give_an_empty_fit(name):
    assert evaluate(np.empty((0, 3)), np.empty((0, 2)), name).weight.shape == (0, 3)


def test_local_skill_is_the_mean_score_near_each_point():
    scores, z = smooth(9)
    points = np.array([[0, 0], [1, -1], [NAN, 0]])
    elpd, counts = local_skill(scores, z, at=points, rho=0.8)
    for place in (0, 1):
        scale = np.vstack([z, points[place]]).std(axis=0, ddof=1)
        inside = np.linalg.norm((z - points[place]) / scale, axis=1) < 0.8
        assert counts[place] == inside.sum() > 0
        np.testing.assert_allclose(elpd[place], scores[inside].mean(axis=0))
    assert counts[2] == 0
    assert np.isnan(elpd[2]).all()
