"""`mlpol` and `boa` against slow, obvious versions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri

from tests.methods.panels import LEVELS, METRICS, losses, panel, run


def obvious(rule, values, outcome, level, lead):
    """One level's forecasts from values (T, K), with NaN for an absent expert."""
    regret, squares, largest, penalised = np.zeros((4, values.shape[1]))
    pooled, rate = [], np.zeros(values.shape[1])
    for t, now in enumerate(values):
        if (s := t - lead) >= 0:
            r = np.nan_to_num(((outcome[s] < pooled[s]) - level) * (pooled[s] - values[s]))
            regret, squares, largest = regret + r, squares + r**2, np.maximum(largest, np.abs(r))
            rate = 1 / np.sqrt(2.2 * squares)
            penalised += r - rate * r**2
        weights = rate * np.exp(rate * penalised)
        if rule == "mlpol" and s >= 0:
            weights = np.maximum(regret, 0) / (squares + largest.max() ** 2)
        weights = weights * ~np.isnan(now)
        pooled.append(np.average(np.nan_to_num(now), weights=weights if weights.any() else ~np.isnan(now)))
    return pooled


@pytest.mark.parametrize("rule", ["mlpol", "boa"])
@pytest.mark.parametrize("lead", [1, 3])
def test_each_level_follows_the_rule_with_delays_and_gaps(rule, lead):
    data = panel(0, 40, 1)
    data.mean[[5, 6, 20], 0, 0] = data.mean[10:15, 0, 2] = np.nan
    found = run(rule, "wis", replace(data, lead=np.array([lead])), recalibrate=False, shared=False).forecast
    expected = [obvious(rule, data.mean[:, 0] + ndtri(level), data.outcome[:, 0], level, lead) for level in LEVELS]
    np.testing.assert_allclose(found.quantile(LEVELS), np.sort(np.transpose(expected)), rtol=1e-10)


@pytest.mark.parametrize("rule", ["mlpol", "boa"])
@pytest.mark.parametrize("metric", METRICS)
def test_they_beat_equal_weights_under_every_metric(rule, metric):
    data = panel(1, 50, 4, errors=(0.2, 3.0, 3.0))
    choice = run(rule, metric, data, recalibrate=False)
    assert choice.weights[49::50, 0].min() > 0.4
    assert losses(metric, data, choice)[20:].mean() < 0.95 * losses(metric, data)[20:].mean()


def test_boa_gives_an_expert_without_regret_an_equal_share_as_opera_does():
    """The first outcome gives the regrets -2, 0 and 2, each over the rate 1 / √(2.2 × 4)."""
    data = replace(panel(0, 2, 1), mean=np.array([[[1.0, 2.0, 3.0]]] * 2), outcome=np.array([[3.0], [0.0]]))
    rate = 1 / np.sqrt(2.2 * 4)
    shares = np.exp(rate * (np.array([-2, 2]) - 4 * rate))
    expected = np.insert(2 / 3 * shares / shares.sum(), 1, 1 / 3)
    np.testing.assert_allclose(run("boa", "mse", data, recalibrate=False, shared=False).weights[1], expected)
