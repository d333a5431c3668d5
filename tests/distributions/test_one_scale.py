"""The forecasts of one outcome are all scored by densities, or all by probabilities."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from backtest import distributions as d
from tests.distributions.cases import CASES, measured, side_by_side

NORMAL = stats.norm(3, 2)


def test_a_resolution_turns_every_score_into_the_probability_of_the_outcomes_bin():
    scores = side_by_side("normal", "poisson", "masses", "bins").log_score([2.0], [1.0])
    assert_allclose(np.exp(scores), [[NORMAL.cdf(2.5) - NORMAL.cdf(1.5), stats.poisson(3.5).pmf(2), 0.5, 0.1]])


def test_a_count_forecast_puts_its_rivals_on_bins_of_one_without_a_resolution():
    forecasts = side_by_side("normal", "poisson")
    assert_array_equal(forecasts.log_score([2.0]), forecasts.log_score([2.0], [1.0]))


def test_without_a_resolution_a_point_mass_that_is_hit_puts_all_on_a_narrow_bin():
    forecasts = side_by_side("normal", "tied quantiles")
    assert_allclose(np.exp(forecasts.log_score([2.0])), [[NORMAL.pdf(2) * 1e-6, 0.25]], rtol=1e-5)
    assert forecasts.log_score([1.0])[0, 0] == pytest.approx(NORMAL.logpdf(1))


def test_experts_who_share_their_bins_score_the_probability_that_they_gave():
    forecasts = d.bins([[2, 2, 0]], [0, 5, 0, 5], [5, np.inf, 5, np.inf], [0.3, 0.7, 1, 0])
    for resolution in (np.nan, 1.0):
        assert_allclose(np.exp(forecasts.log_score([0.0], resolution)), [[0.3, 1, np.nan]])
        assert_allclose(np.exp(forecasts.log_score([500.0], resolution)), [[0.7, 0, np.nan]])


def test_experts_with_different_bins_are_compared_by_density():
    forecasts = d.bins([[1, 2]], [0, 0, 1], [4, 1, 4], [1, 0.4, 0.6])
    assert_allclose(np.exp(forecasts.log_score([0.5])), [[0.25, 0.4]])


def test_a_category_scores_its_probability_and_has_no_other_measure():
    forecasts = d.categories([[2, 2]], [0, 1, 1, 2], [0.2, 0.8, 0.5, 0.5])
    assert_allclose(np.exp(forecasts.log_score([0.0])), [[0.2, 0]])
    for weights in (None, np.eye(2)[:1]):
        assert np.isnan(list(measured(forecasts, 0.0, weights).values())).all()


def test_each_target_has_its_own_resolution_and_gaps_stay_gaps():
    forecasts = d.normal(np.array([[[3.0, np.nan]] * 2] * 2), 2.0)
    scores = forecasts.log_score([[3, np.nan], [3, np.nan]], [np.nan, 2.0])
    assert_allclose(scores[:, 0, 0], [NORMAL.logpdf(3), np.log(NORMAL.cdf(4) - NORMAL.cdf(2))])
    assert np.isnan(scores).sum() == 6


def test_only_targets_with_point_masses_need_a_resolution():
    forecasts = side_by_side("normal", "t", "normal", "skewed quantiles").reshape(2, 1, 2)
    assert d.needs_resolution(forecasts).tolist() == [False, True]


def test_a_forecast_is_the_same_wherever_it_stands_in_an_array():
    order = np.random.default_rng(0).permutation(len(CASES))
    moved = pickle.loads(pickle.dumps(side_by_side(*CASES)[0][order].scatter((40,), 2 * order)))
    assert_allclose(moved.crps(2.0)[: 2 * len(CASES) : 2], [case.crps(2.0)[0] for case in CASES.values()])


@pytest.mark.parametrize("unit", [1e12, 1e16, 1e30])
def test_a_bin_far_narrower_than_the_forecast_has_the_density_times_its_width(unit):
    z, rng = stats.norm.ppf(d.HUB_LEVELS), np.random.default_rng(0)
    draws, outcomes = rng.normal(8, 1, 200), (5.5, 8.0, 8.3, 9.9)

    def forecasts(unit):
        edges = np.array([5.0, 7.0, 10.0]) * unit
        through = d.quantiles([len(z)], d.HUB_LEVELS, (8 + z) * unit)
        binned = d.bins([2], edges[:-1], edges[1:], [0.3, 0.7])
        return d.Distributions.concatenate(
            [through, d.samples([200], draws * unit), d.normal([8 * unit], unit), binned]
        )

    for y in outcomes:
        assert_allclose(forecasts(unit).log_score(y * unit, 1.0), forecasts(1.0).log_score(y) - np.log(unit), atol=1e-6)


def test_a_point_mass_counts_in_any_unit():
    for unit, resolution in ((1e17, 1.0), (1.0, np.nan), (1e-14, np.nan)):
        tied = d.quantiles([4], [0.1, 0.3, 0.7, 0.9], np.array([1, 2, 2, 3]) * unit)
        both = d.Distributions.concatenate([tied, d.masses([2], np.array([2, 5]) * unit, [0.2, 0.8])])
        assert np.allclose(np.exp(both.log_score(2 * unit, resolution)), [0.4, 0.2], atol=1e-3)


def test_tiny_outcomes_are_not_taken_for_zeros():
    assert np.isnan(d.infer_resolution([3.1e-14, 2.7e-14]))
    assert d.infer_resolution([0.0, 0.0]) == d.infer_resolution([3.0, 0.1 + 0.2 - 0.3]) == 1
