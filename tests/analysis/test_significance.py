"""The tests of a gain, on arrays."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.multitest import multipletests

from backtest.analysis import significance
from backtest.analysis.persistence import sum_error
from backtest.core.ties import ranks
from benchmarks.calibration import hidden, overlapping, persistent, power, rejection_rates, skewed


def rejected(gains, horizon=1, positions=None):
    return (sum_error(gains, horizon, positions).p_value(gains.sum(axis=1)) < 0.05).mean()


@pytest.mark.parametrize("phi", [0, 0.3, 0.6, 0.9])
@pytest.mark.parametrize(("n", "most"), [(100, 0.08), (37, 0.12), (12, 0.12)])
def test_a_true_null_is_seldom_rejected_however_the_gains_persist(n, most, phi):
    assert rejected(persistent(np.random.default_rng(n), 2000, n, 1, phi)) <= most


@pytest.mark.parametrize(("draw", "horizon"), [(overlapping, 4), (skewed, 1), (skewed, 4), (hidden, 1)])
def test_the_level_holds_for_gains_that_overlap_are_skewed_or_persist_under_noise(draw, horizon):
    assert 0.03 <= rejected(draw(np.random.default_rng(0), 2000, 100, horizon), horizon) <= 0.08


def test_a_gain_that_an_exact_test_finds_80_times_in_100_is_found_70_times():
    assert power(overlapping, 100, 1, 4000) >= 0.7


@pytest.mark.parametrize("draw", [overlapping, partial(persistent, phi=0.9)])
def test_adjusted_p_values_and_the_confidence_set_keep_their_level(draw):
    assert max(rejection_rates(draw, 100, 1, 40)) <= 0.08


def test_selected_times_keep_their_level_and_gain_from_lying_far_apart():
    positions = np.flatnonzero(np.arange(900) % 60 < 4)
    gains = persistent(np.random.default_rng(0), 2000, 900, 1, 0.9)[:, positions]
    assert rejected(gains, 1, positions) <= 0.08
    shifted = gains + 0.7
    assert rejected(shifted, 1, positions) > rejected(shifted) + 0.1


def test_the_interval_holds_exactly_the_gains_that_the_test_does_not_reject():
    gains = persistent(np.random.default_rng(0), 50, 40, 2) + 0.5
    for end in significance.gain_test(gains, 2)[:2]:
        assert significance.gain_test(gains - end[:, None] / 40, 2)[2] == pytest.approx(0.05)


def test_the_model_of_independent_gains_gives_students_test():
    gains = overlapping(np.random.default_rng(0), 5, 60, 1)
    error = sum_error(gains, 1)
    assert error.freedom == 59
    assert gains.sum(axis=1) / error.scales[:, 0] == pytest.approx(stats.ttest_1samp(gains, 0, axis=1).statistic)


@pytest.mark.parametrize("unit", [1e-120, 1e200])
def test_the_unit_of_the_gains_changes_no_p_value(unit):
    gains = skewed(np.random.default_rng(0), 5, 60, 1)
    assert significance.gain_test(unit * gains, 1)[2] == pytest.approx(significance.gain_test(gains, 1)[2])


def test_holm_matches_statsmodels():
    p_values = np.random.default_rng(0).random(40) ** 4
    assert significance.holm(p_values) == pytest.approx(multipletests(p_values, method="holm")[1])


def test_a_pool_that_cannot_be_tested_still_counts_as_tried():
    adjusted = significance.holm(np.array([np.nan, 0.01, 0.04]))
    assert adjusted == pytest.approx([np.nan, 0.03, 0.08], nan_ok=True)


def test_of_two_rows_one_leaves_the_confidence_set_exactly_when_the_test_rejects():
    gains = overlapping(np.random.default_rng(0), 60, 50, 1) + 0.35
    out = [not significance.confidence_set(np.array([row, 0 * row]), 1).all() for row in gains]
    assert out == (significance.gain_test(gains, 1)[2] < 0.05).tolist()
    assert 10 < sum(out) < 50


def test_one_erratic_pool_does_not_keep_a_clearly_worse_one_in_the_confidence_set():
    scores = overlapping(np.random.default_rng(0), 3, 100, 1) / 10
    scores[1] -= 0.2
    scores[2, 50] -= 1e28
    assert significance.confidence_set(scores[::-1], 1, is_loss=True)[1:].tolist() == [False, True]


def test_identical_pools_share_their_place_in_the_confidence_set_and_minus_infinity_is_out():
    best, other = overlapping(np.random.default_rng(0), 2, 60, 1)
    ruined = np.where(np.arange(60) == 3, -np.inf, best + 1)
    scores = np.array([best, other - 3, best + 1e-14, other - 3, ruined, best - 1])
    assert significance.confidence_set(scores, 1).tolist() == [True, False, True, False, False, False]
    assert significance.confidence_set(np.array([best, best]), 1).all()
    assert significance.confidence_set(np.array([ruined, ruined]), 1).all()


def test_the_confidence_set_of_many_pools_keeps_the_best_and_drops_the_rest():
    scores = overlapping(np.random.default_rng(0), 150, 300, 1)
    scores[100:] -= 2
    assert significance.confidence_set(scores, 1).tolist() == [True] * 100 + [False] * 50


def test_ties_at_nine_decimals_share_a_rank():
    scores = np.array([[1.0, 2.0, 2.0 + 1e-11, -np.inf, -np.inf, 5.0, 1.0 - 1e-8]])
    assert ranks(scores, scores != 5, relative=False)[0] == pytest.approx([3, 1, 1, 5, 5, np.nan, 4], nan_ok=True)
