"""Pools are scored as mixtures: against scoringrules, the definitions and the exact `Mixture`."""

from functools import cache

import numpy as np
import pytest
import scoringrules as sr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from backtest import distributions as d
from backtest.distributions import curves
from tests.distributions.cases import CASES, GRID, LEVELS, crps_by_definition, measured, side_by_side, through


def interval_score(quantiles, levels, y):
    """scoringrules' interval scores, weighted as Bracher et al. (2021) do."""
    half = len(levels) // 2
    alpha = 2 * levels[:half]
    intervals = sr.interval_score(y, quantiles[:half], quantiles[:half:-1], alpha)
    return (abs(y - quantiles[half]) / 2 + (alpha / 2 * intervals).sum()) / (half + 0.5)


def test_a_pool_of_normals_is_scored_as_the_mixture():
    rng = np.random.default_rng(0)
    means, sds, y = rng.normal(size=(30, 4)), rng.lognormal(0, 1, (30, 4)), rng.normal(0, 2, 30)
    weights = rng.dirichlet(np.ones(4), 30)
    found = measured(d.normal(means, sds), y, weights)
    assert_allclose(found["crps"], sr.crps_mixnorm(y, means, sds, weights), rtol=1e-5)
    for t in range(30):

        def short(x, level=0.0, t=t):
            return weights[t] @ stats.norm._cdf((x - means[t]) / sds[t]) - level

        q = np.array([optimize.brentq(short, -500, 500, args=(level,)) for level in LEVELS])
        assert found["wis"][t] == pytest.approx(interval_score(q, LEVELS, y[t]), rel=1e-7)
        assert found["pit"][t] == pytest.approx(short(y[t]))
        assert (found["cover50"][t], found["cover90"][t]) == (q[6] <= y[t] <= q[16], q[2] <= y[t] <= q[20])


@given(st.lists(st.sampled_from(list(CASES)), min_size=1, max_size=5), st.integers(0, 1000), st.integers(-1, 9))
def test_any_mix_of_kinds_scores_as_its_exact_mixture_does(names, seed, y):
    members, weights = side_by_side(*names), np.random.default_rng(seed).dirichlet(np.ones(len(names)), 1)
    found, exact = measured(members, np.array([y]), weights), d.Mixture(members[0], weights[0])
    cdf = sum(weight * on_grid(name) for weight, name in zip(weights[0], names, strict=True))
    assert found["crps"][0] == pytest.approx(crps_by_definition(cdf, y), rel=1e-3, abs=2e-4)
    levels = d.levels.levels_of(members)[0]
    assert found["wis"][0] == pytest.approx(
        sr.crps_quantile(float(y), exact.quantile(levels), levels), rel=5e-3, abs=1e-9
    )
    low90, low50, high50, high90 = exact.quantile([0.05, 0.25, 0.75, 0.95]).round(9)
    assert (found["cover50"][0], found["cover90"][0]) == (low50 <= y <= high50, low90 <= y <= high90)


@cache
def on_grid(name):
    grid = GRID[5::10] if name == "posterior draws" else GRID  # it is smooth, and slow
    return np.interp(GRID, grid, CASES[name][0].cdf(grid))


@pytest.mark.parametrize("n_experts", [2, 7, 40])
def test_hub_forecasts_with_ties_bounds_and_wild_scales_match_the_exact_mixture(n_experts):
    rng = np.random.default_rng(n_experts)
    shape = (25, n_experts, 1)
    values = np.rint(rng.lognormal(0, 2, shape) * np.exp(rng.lognormal(-1, 1, shape) * stats.norm.ppf(LEVELS)))
    members = d.quantiles(np.full(shape[:2], 23), np.tile(LEVELS, 25 * n_experts), values, lower=0)
    y, weights = rng.poisson(2, 25).astype(float), rng.dirichlet(np.full(n_experts, 0.5), 25)
    weights[0] = 1 / n_experts
    found, exact = measured(members, y, weights, 1.0), d.Mixture(members, weights)
    assert_allclose(found["wis"], sr.crps_quantile(y, exact.quantile(LEVELS), LEVELS), rtol=1e-6, atol=1e-9)
    edges = np.unique(np.concatenate([np.geomspace(1e-3, values.max() * 5, 3000), np.arange(200)]))
    x = (edges[1:] + edges[:-1]) / 2
    assert_allclose(found["crps"], (exact.cdf(x) - (x >= y[:, None])) ** 2 @ np.diff(edges), rtol=5e-3, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_a_pool_with_all_its_weight_on_one_expert_scores_as_that_expert(name):
    members = side_by_side(name, "t")
    pooled = measured(members, 2.0, np.array([[1.0, 0.0]]))
    experts = measured(members, 2.0)
    assert_allclose([pooled[metric][0] for metric in pooled], [experts[metric][0, 0] for metric in pooled])


def test_an_experts_wis_is_that_of_the_quantiles_it_gave_and_its_intervals_include_their_ends():
    levels, values = np.array([0.05, 0.25, 0.5, 0.75, 0.95]), np.array([0.1, 0.3, 0.7, 1.1, 4.3])
    y = np.array([0.09, 0.1, 0.3, 1.1, 1.11, 4.3, 4.31])
    found = measured(through(values, levels)[np.zeros((7, 1), int)], y, resolution=0.01)
    assert_allclose(found["wis"][:, 0], [interval_score(values, levels, at) for at in y], rtol=1e-12)
    assert found["cover50"][:, 0].tolist() == [0, 0, 1, 1, 0, 0, 0]
    assert found["cover90"][:, 0].tolist() == [0, 1, 1, 1, 1, 1, 0]


def test_true_count_forecasts_have_a_uniform_pit():
    y = np.random.default_rng(0).poisson(0.7, 3000).astype(float)
    pit = measured(d.poisson(np.full((3000, 1), 0.7)), y, resolution=1.0)["pit"][:, 0]
    assert stats.kstest(pit, "uniform").pvalue > 0.01


def test_a_pool_has_no_measures_where_the_outcome_or_a_weighted_distribution_is_missing():
    forecasts = d.normal([[0, np.nan]] * 4, 1.0)
    weights = np.array([[1, 0], [0.5, 0.5], [np.nan, np.nan], [1, 0]])
    for values in measured(forecasts, np.array([0, 0, 0, np.nan]), weights).values():
        assert np.isnan(values).tolist() == [False, True, True, True]
    pooled = d.Mixture(forecasts, weights)
    for values in (pooled.mean(), pooled.cdf(0), pooled.quantile(0.5), pooled.density(0), pooled.sample(1)[:, 0]):
        assert np.isnan(values).tolist() == [False, True, True, False]


def test_too_many_experts_to_keep_their_distances_score_the_same(monkeypatch):
    members, weights = side_by_side(*CASES), np.full((1, len(CASES)), 1 / len(CASES))
    kept = measured(members, np.array([1.0]), weights)["crps"]
    monkeypatch.setattr(curves, "_MAX_KEPT", 0)
    assert_allclose(measured(members, np.array([1.0]), weights)["crps"], kept, rtol=1e-12)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1e-12), (0, 1e12), (1e6, 1)])
def test_the_units_of_the_outcome_do_not_matter(shift, scale):
    def scores(shift, scale):
        members = d.student_t([[3, 50, 2]], shift + scale * np.array([0, 1, 3]), scale * np.array([1, 0.1, 2]))
        return measured(members, np.array([shift + scale * 1.2]), np.array([[0.2, 0.5, 0.3]]))

    plain, moved = scores(0, 1), scores(shift, scale)
    for name in plain:
        assert_allclose(moved[name] / (scale if name in ("crps", "wis") else 1), plain[name], rtol=1e-6)


def test_a_mixtures_density_moments_and_draws_agree():
    pooled, x = d.Mixture(side_by_side("normal", "lognormal")[0], np.array([0.3, 0.7])), np.array([-1, 2, 9.0])
    parts = stats.norm(3, 2), stats.lognorm(0.6, scale=np.e)
    assert_allclose(pooled.density(x), 0.3 * parts[0].pdf(x) + 0.7 * parts[1].pdf(x))
    assert_allclose(pooled.probability(x, 2), pooled.cdf(x + 1) - pooled.cdf(x - 1))
    assert_allclose(pooled.cdf(pooled.quantile(LEVELS)), LEVELS, rtol=1e-12)
    assert pooled.quantile([0, 1]).tolist() == [-np.inf, np.inf]
    draws = pooled.sample(40_000, seed=3)
    assert_array_equal(draws, pooled.sample(40_000, seed=3))
    assert stats.kstest(draws, pooled.cdf).pvalue > 0.01
    assert_allclose([pooled.mean(), pooled.sd()], [draws.mean(), draws.std()], rtol=0.03)
