"""The tests of a gain, on arrays."""

import tracemalloc

import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests
from statsmodels.tsa.stattools import diebold_mariano_test

from backtest.analysis import significance
from backtest.analysis.totals import ranks
from benchmarks.calibration import overlapping, persistent, skewed


@pytest.mark.parametrize(("n", "horizon", "window"), [(8, 1, 2), (37, 1, 6), (37, 4, 10), (300, 4, 17), (300, 12, 34)])
def test_diebold_mariano_matches_statsmodels(n, horizon, window):
    outcome, first, second = overlapping(np.random.default_rng(n), 3, n, horizon)
    theirs = diebold_mariano_test(outcome, first, second, lags=window - 1, harvey_adj=True, horizon=window)
    gains = (outcome - first) ** 2 - (outcome - second) ** 2
    statistic, p_value = significance.diebold_mariano(gains[None], horizon)
    assert (statistic[0], p_value[0]) == pytest.approx((theirs.statistic, theirs.pvalue), rel=1e-10)


def test_holm_matches_statsmodels():
    p_values = np.random.default_rng(0).random(40) ** 4
    assert significance.holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])


def test_a_pool_that_cannot_be_tested_still_counts_as_tried():
    adjusted = significance.holm(np.array([np.nan, 0.01, 0.04]))
    assert adjusted == pytest.approx([np.nan, 0.03, 0.08], nan_ok=True)


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("draw", [overlapping, skewed, persistent])
def test_at_300_times_a_true_null_is_rejected_3_to_8_times_in_100(draw, horizon):
    gains = draw(np.random.default_rng(horizon), 4000, 300, horizon)
    low, high = significance.interval(gains, horizon)
    assert 0.03 <= (significance.diebold_mariano(gains, horizon)[1] < 0.05).mean() <= 0.08
    assert 0.03 <= ((low > 0) | (high < 0)).mean() <= 0.08


def test_the_luckiest_of_500_pools_is_seldom_significant_once_adjusted():
    random = np.random.default_rng(0)
    families = (overlapping(random, 500, 100, 1) for _ in range(100))
    smallest = np.array(
        [
            (
                significance.diebold_mariano(gains, 1)[1].min(),
                significance.holm(significance.small_sample_pvalue(gains, 1)).min(),
            )
            for gains in families
        ]
    )
    alone, adjusted = (smallest < 0.05).mean(axis=0)
    assert alone == 1
    assert adjusted <= 0.1


def test_the_interval_is_close_to_that_of_archs_block_bootstrap():
    from arch.bootstrap import CircularBlockBootstrap

    gains = skewed(np.random.default_rng(0), 1, 2500, 1)
    theirs = CircularBlockBootstrap(50, gains[0], seed=1).conf_int(np.sum, 2000, method="percentile").ravel()
    assert np.ravel(significance.interval(gains, 1)) == pytest.approx(theirs, abs=0.08 * np.ptp(theirs))


@pytest.mark.parametrize(("rows", "method"), [(8, "R"), (30, "max")])
def test_the_elimination_matches_archs_model_confidence_set(rows, method):
    from arch.bootstrap import MCS

    scores = skewed(np.random.default_rng(0), rows, 97, 2)
    scores += np.linspace(0, scores.std(), rows)[:, None]
    theirs = MCS(-scores.T, 0.05, significance.RESAMPLES, 9, method, "circular", seed=significance.SEED)
    theirs.compute()
    p_values = theirs.pvalues["Pvalue"].sort_index().to_numpy()
    assert 0 < (p_values >= 0.05).sum() < rows
    for level in (0.002, 0.05, 0.25, 0.75):
        assert significance.eliminate(scores, 9, level, by_pairs=method == "R").tolist() == (p_values >= level).tolist()


def test_one_erratic_pool_does_not_keep_a_clearly_worse_one_in_the_confidence_set():
    scores = overlapping(np.random.default_rng(0), 3, 100, 1) / 10
    scores[1] -= 0.2
    scores[2, 50] -= 300
    assert significance.confidence_set(scores, 1)[:2].tolist() == [True, False]


def test_a_short_overlapping_sample_seldom_puts_an_equally_good_pool_out():
    random = np.random.default_rng(0)
    assert sum(not significance.confidence_set(overlapping(random, 10, 37, 4), 4).all() for _ in range(30)) <= 5


def test_identical_pools_share_their_place_in_the_confidence_set_and_minus_infinity_is_out():
    best, other = overlapping(np.random.default_rng(0), 2, 60, 1)
    ruined = np.where(np.arange(60) == 3, -np.inf, best + 1)
    scores = np.array([best, other - 3, best + 1e-14, other - 3, ruined, best - 1])
    assert significance.confidence_set(scores, 1).tolist() == [True, False, True, False, False, False]
    assert significance.confidence_set(np.array([best, best]), 1).all()
    assert significance.confidence_set(np.array([ruined, ruined]), 1).all()


def test_the_confidence_set_of_many_pools_needs_no_memory_for_their_pairs():
    scores = overlapping(np.random.default_rng(0), 300, 100, 1)
    scores[200:] -= 2
    significance.confidence_set(scores[:2], 1)  # so that imports are not counted
    tracemalloc.start()
    inside = significance.confidence_set(scores, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert inside[:200].mean() > 0.95
    assert not inside[200:].any()
    assert peak < 50e6  # every pair in every resample would take 720 MB


def test_ties_at_nine_decimals_share_a_rank():
    scores = np.array([[1.0, 2.0, 2.0 + 1e-11, -np.inf, -np.inf, 5.0, 1.0 - 1e-8]])
    ranked = scores != 5
    assert ranks(scores, ranked)[0] == pytest.approx([3, 1, 1, 5, 5, np.nan, 4], nan_ok=True)
