"""Pools under any metric and combiner: against CVXPY, against the rules written out slowly, and in any unit."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from backtest import distributions as d
from backtest.combine import get_combiner
from backtest.metrics import Metric, Objective, get_metric
from backtest.pools import Problem, get_method
from backtest.pools.history import all_distances
from backtest.pools.problem import Checkpoint
from tests.metrics.forecasts import LEVELS, make

METHODS = (
    "global_opt", "local_opt", "local_dm", "local_dm_tau", "local_smooth", "local_knn", "local_regression",
    "local_widths", "softmax_gate", "dynamic", "bma", "best_expert",
)  # fmt: skip
RHO = [0.0, 0.7, 1.5, np.inf]


def problem_of(forecasts, outcome, metric, combiner="linear", scale="natural", horizon=1):
    metric = get_metric(metric) if isinstance(metric, str) else metric
    times, z = np.arange(len(outcome)), np.random.default_rng(5).normal(size=(len(outcome), 1))
    losses = Objective(metric, scale, combiner=get_combiner(combiner)).on(forecasts, outcome)
    known = np.maximum(times - horizon + 1, 0)
    return Problem(forecasts.log_score(outcome), forecasts.given, times, known, times >= 0, z, losses=losses)


def run(name, problem, **settings):
    method = get_method(name)
    given = {key: value for key, value in ({"rho": RHO, "tau": [1, 8]} | settings).items() if key in method.resolve()}
    return method.function(problem, **method.resolve(given))


def filled(values):
    """An absent expert forecasts as the equal pool did."""
    return np.where(np.isnan(values), np.nanmean(values, axis=1, keepdims=True), values)


def summed_loss(forecasts, y, metric, scale, w):
    """The convex losses, written for CVXPY."""
    to_scale = np.log1p if scale == "log" else np.asarray
    if metric in ("brier", "rps"):
        errors = filled(forecasts.probabilities()) - (y[:, None, None] == np.arange(3))
        return sum(cp.sum_squares(w @ row) for row in (errors.cumsum(axis=2) if metric == "rps" else errors))
    if metric == "crps":
        x, step = np.linspace(-10, 50, 601, retstep=True)
        cdfs = filled(forecasts.cdf(x[None, None]))
        tail = filled(forecasts.crps(y)) - step * (cdfs * (cdfs - 1)).sum(axis=2)  # the part that is linear in w
        tail = np.where(forecasts.given, tail, np.nan)
        rows = np.concatenate(cdfs.transpose(0, 2, 1))
        return step * cp.quad_form(w, rows.T @ rows) - step * rows.sum(axis=0) @ w + filled(tail).sum(axis=0) @ w
    if metric == "mse":
        return cp.sum_squares(filled(to_scale(forecasts.mean())) @ w - to_scale(y))
    levels = [0.5] if metric == "mae" else LEVELS
    misses = [to_scale(y) - filled(to_scale(forecasts.quantile(level))) @ w for level in levels]
    total = sum(cp.sum(cp.maximum(p * miss, (p - 1) * miss)) for p, miss in zip(levels, misses, strict=True))
    return total * (1 if metric == "pinball" else 2) / len(levels)


@pytest.mark.parametrize(
    ("kind", "metric", "combiner", "scale"),
    [
        ("points", "mae", "linear", "natural"),
        ("points", "mse", "linear", "natural"),
        ("points", "mse", "mean", "log"),
        ("quantiles", "pinball", "mean", "natural"),
        ("quantiles", "wis", "mean", "log"),
        ("normal", "mse", "mean", "natural"),
        ("normal", "crps", "linear", "natural"),
        ("categories", "brier", "linear", "natural"),
        ("categories", "rps", "mean", "natural"),
    ],
)
def test_optimal_weights_are_those_of_cvxpy(kind, metric, combiner, scale):
    forecasts, outcome = make(kind, 30, 6)
    problem = problem_of(forecasts, outcome, metric, combiner, scale)
    whole, local = run("global_opt", problem).weights, run("local_opt", problem, rho=[0.7]).weights
    near = np.flatnonzero(list(all_distances(problem))[29] < 0.7)
    for rows, found in ((np.arange(3), whole[3]), (np.arange(29), whole[29]), (near, local[29])):
        w = cp.Variable(6, nonneg=True)
        loss = summed_loss(forecasts[rows], outcome[rows], metric, scale, w)
        least = cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve(cp.CLARABEL)
        if len(rows) > 20:
            assert_allclose(found, w.value, atol=1e-3)
            assert_array_equal(found == 0, w.value < 1e-4)
        w.value = found
        assert_allclose(loss.value, least, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("metric", ["mae", "mse"])
def test_local_smooth_minimises_the_discounted_loss_with_its_prior(metric):
    forecasts, outcome = make("points", 12)
    found = run("local_smooth", problem_of(forecasts, outcome, metric), bandwidth=np.inf, half_life=4, prior=0.5)
    errors, relevance = filled(forecasts.mean())[:11] - outcome[:11, None], 2 ** ((np.arange(11) - 11) / 4)
    w, power = cp.Variable(4, nonneg=True), 1 if metric == "mae" else 2
    unit = np.average(abs(errors.mean(axis=1)) ** power, weights=relevance)
    loss = relevance @ cp.abs(errors @ w) ** power / unit + 0.5 * 4 * cp.sum_squares(w - 1 / 4) / 2
    cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve(cp.CLARABEL)
    assert_allclose(found.weights[11], w.value, atol=1e-4)


@pytest.mark.parametrize("metric", ["mae", "mse"])
def test_ties_go_to_the_least_sum_of_squares(metric):
    twins = run("global_opt", problem_of(d.points([[1.0, 1.0, 4.0, 9.0]] * 3), np.zeros(3), metric)).weights
    assert_allclose(twins[1:], [[0.5, 0.5, 0, 0]] * 2, atol=1e-6)
    values = np.array([-3.0, 1.0, 2.0, 4.0])
    exact = run("global_opt", problem_of(d.points([values] * 2), np.zeros(2), metric)).weights[1]
    assert_allclose(exact, np.linalg.pinv([values, np.ones(4)]) @ [0, 1], atol=1e-6)


def test_whole_numbers_full_of_ties_reach_the_optimum():
    rng = np.random.default_rng(0)
    for _ in range(4):
        values, outcome = np.sort(rng.poisson(0.7, (12, 9, 7))), rng.poisson(0.7, 12).astype(float)
        forecasts = d.quantiles(np.full((12, 9), 7), np.broadcast_to(LEVELS, values.shape), values, 0)
        w = cp.Variable(9, nonneg=True)
        loss = summed_loss(forecasts[:11], outcome[:11], "wis", "natural", w)
        least = cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve(cp.CLARABEL)
        w.value = run("global_opt", problem_of(forecasts, outcome, "wis", "mean")).weights[11]
        assert_allclose(loss.value, least, rtol=1e-5)


def test_a_users_quadratic_loss_is_minimised_exactly():
    forecasts, outcome = make("points", 15)
    own = Metric("squares", lambda forecast, y: (forecast.mean() - y) ** 2, "mean")
    found, expected = (run("global_opt", problem_of(forecasts, outcome, metric)).weights for metric in (own, "mse"))
    assert_allclose(found[5:], expected[5:], atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "metric", "combiner"),
    [
        ("quantiles", "wis", "linear"),
        ("quantiles", "pinball", "median"),
        ("points", "mse", "linear"),
        ("normal", "log_score", "mean"),
    ],
)
@pytest.mark.parametrize("name", ["local_dm", "local_dm_tau", "local_opt"])
def test_the_cell_with_the_least_loss_is_followed(name, kind, metric, combiner):
    forecasts, outcome = make(kind, 14)
    problem = problem_of(forecasts, outcome, metric, combiner, horizon=2)
    losses, distances = problem.losses, list(all_distances(problem))
    judge = Objective(get_metric(metric)).on(forecasts, outcome) if metric == "log_score" else losses
    equal = judge.pool(forecasts.given / forecasts.given.sum(axis=1, keepdims=True))
    own = np.where(forecasts.given, losses.experts, equal[:, None])

    def cell(rho, tau):
        if name == "local_opt":
            return run(name, problem, rho=[rho]).weights
        skill = np.zeros(forecasts.shape)
        for t, rows in enumerate(np.flatnonzero(distance < rho) for distance in distances):
            if len(rows):
                unit = 1 if metric == "log_score" else equal[rows].mean()
                skill[t] = -(tau or len(rows)) * own[rows].mean(axis=0) / unit
        return softmax(np.where(forecasts.given, skill, -np.inf), axis=1)

    cells = np.array([cell(rho, tau) for rho in RHO for tau in ([1, 8] if name == "local_dm_tau" else [None])])
    totals = np.array([np.r_[0, losses.pool(weights).cumsum()][problem.n_history] for weights in cells])
    assert_allclose(run(name, problem).weights, cells[totals.round(9).argmin(axis=0), np.arange(14)], atol=1e-7)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_ignores_units_and_the_future(name):
    forecasts, outcome = make("points", 12)
    for metric in ("mae", "mse"):
        usual = run(name, problem_of(forecasts, outcome, metric, horizon=2), rho=RHO[2:]).weights
        assert_allclose(usual.sum(axis=1), 1)
        assert usual[2, 1] == 0
        assert np.ptp(usual[-1]) > 0.01
        for unit in (1e-12, 1e15):
            rescaled = problem_of(d.points(forecasts.mean() * unit), outcome * unit, metric, horizon=2)
            assert_allclose(run(name, rescaled, rho=RHO[2:]).weights, usual, atol=1e-5)
        changed = problem_of(forecasts, np.r_[outcome[:7], 9 * outcome[7:]], metric, horizon=2)
        assert_array_equal(run(name, changed, rho=RHO[2:]).weights[:9], usual[:9])


@pytest.mark.parametrize("name", METHODS)
def test_a_shared_history_ignores_each_targets_unit(name):
    forecasts, outcome = make("points", 12)
    target, period = np.arange(12) % 2, np.arange(12) // 2
    found = []
    for unit in (np.ones(12), np.where(target, 1e4, 0.1)):
        problem = problem_of(d.points(forecasts.mean() * unit[:, None]), outcome * unit, "mse")
        found.append(run(name, replace(problem, n_history=2 * period, target=target, period=period)).weights)
    assert_allclose(*found, atol=1e-5)


@pytest.mark.parametrize("name", METHODS)
def test_perfect_forecasts_give_equal_weights(name):
    assert_allclose(run(name, problem_of(d.points(np.zeros((4, 3))), np.zeros(4), "mae")).weights, 1 / 3)


@pytest.mark.parametrize(
    ("kind", "metric", "combiner", "scale"),
    [
        ("quantiles", "wis", "linear", "log"),
        ("normal", "crps", "mean", "natural"),
        ("mixed", "mae", "linear", "natural"),
    ],
)
def test_approximate_optima_come_close_to_the_best_of_many_weightings(kind, metric, combiner, scale):
    forecasts, outcome = make(kind, 16)
    forecasts, outcome = forecasts[3:], outcome[3:]
    problem = problem_of(forecasts, outcome, metric, combiner, scale)
    tried = np.vstack(
        [run("global_opt", problem).weights[-1], np.random.default_rng(0).dirichlet(np.full(4, 0.5), 300)]
    )
    totals = sum(problem.losses.cells(t, tried) for t in range(12))
    assert totals[0] < 1.01 * totals.min()


@pytest.mark.parametrize(("metric", "combiner"), [("wis", "mean"), ("crps", "linear"), ("log_score", "median")])
@pytest.mark.parametrize("name", ["global_opt", "local_opt", "local_dm_tau", "dynamic"])
def test_a_resumed_search_gives_the_same_weights(name, metric, combiner):
    forecasts, outcome = make("quantiles", 12)
    method, whole = get_method(name), problem_of(forecasts, outcome, metric, combiner, horizon=2)
    settings = method.resolve({"rho": RHO} if "rho" in method.grids else {})
    early = problem_of(forecasts[:8], outcome[:8], metric, combiner, horizon=2)
    checkpoint = Checkpoint(8, 6, method.search(replace(early, past=early.past[:6]), **settings).totals())
    resumed = method.search(replace(whole, checkpoint=checkpoint), **settings).choice
    assert_allclose(resumed.weights[8:], method.function(whole, **settings).weights[8:], atol=1e-10)


@pytest.mark.parametrize("metric", ["mae", "mse"])
def test_a_wild_expert_and_the_order_of_experts_leave_the_optimum_alone(metric):
    forecasts, outcome = make("points", 12, 9)
    values, order = forecasts.mean() * np.r_[1e6, np.ones(8)], np.random.default_rng(0).permutation(9)
    usual, shuffled = (problem_of(d.points(each), outcome, metric) for each in (values, values[:, order]))
    weights = run("global_opt", usual).weights
    assert_allclose(run("global_opt", shuffled).weights, weights[:, order], atol=1e-5)
    late = [problem_of(d.points(each[3:]), outcome[3:], metric) for each in (values, values[:, 1:])]
    totals = [each.losses.pool(np.tile(run("global_opt", each).weights[-1], (9, 1)))[:8].sum() for each in late]
    assert totals[0] <= totals[1] * (1 + 1e-6) + 1e-5
