"""What `local_blend` promises, and what it shares with the online rules."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.pools import Choice
from backtest.pools.backtests import with_experts
from backtest.pools.passes import run_passes
from tests.methods.panels import LEVELS, METRICS, losses, names, panel, pool, ragged, run, table

SPACE = ("z0", "z1")
pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")
every_method = pytest.mark.parametrize("method", ["local_blend", "mlpol", "boa"])
every_metric = pytest.mark.parametrize("metric", METRICS)
main_metrics = pytest.mark.parametrize("metric", ["log_score", "wis", "mae"])


def pooled(method, metric, data):
    return table(run(method, metric, data, SPACE), data)


@every_method
@every_metric
def test_nothing_unknown_at_an_origin_changes_the_forecasts_made_there(method, metric):
    data, other, cut = ragged(0), ragged(1), 15
    origin = np.arange(24)[:, None]
    changed = replace(
        data,
        mean=np.where(origin[..., None] > cut, other.mean, data.mean),
        z=np.where(origin[..., None] > cut, other.z, data.z),
        outcome=np.where(origin + data.lead > cut, other.outcome, data.outcome),
        revised=np.where(origin + data.lead + data.delay > cut, other.revised, data.revised),
    )
    before, after = pooled(method, metric, data), pooled(method, metric, changed)
    np.testing.assert_allclose(after[: cut + 1], before[: cut + 1], atol=1e-9)
    assert not np.allclose(after[cut + 1 :], before[cut + 1 :], equal_nan=True)


@every_metric
@pytest.mark.parametrize("pieces", [[[0], [1], [2]], [[2], [0, 1]]])
def test_any_partition_of_the_series_gives_the_same_forecasts(metric, pieces):
    data, blend = ragged(0), pool("local_blend", SPACE)
    whole = data.group(metric)

    def piece(targets, passes):
        own = whole.take(np.array(targets))
        choice = with_experts(own.choose(blend, passes=passes), own.batch.members, whole.batch.members)
        return whole.batch.rows_of(np.array(targets)), choice

    found = Choice.assemble(run_passes([[partial(piece, targets) for targets in pieces]])[0][1])
    np.testing.assert_allclose(table(found, data), table(whole.choose(blend), data), atol=1e-9)


@every_method
@main_metrics
def test_the_order_of_targets_and_experts_changes_nothing(method, metric):
    data = ragged(0)
    flipped = {name: getattr(data, name)[:, ::-1] for name in ("outcome", "revised", "z")}
    found = pooled(method, metric, replace(data, mean=data.mean[:, ::-1, ::-1], lead=data.lead[::-1], **flipped))
    found[..., :4] = found[..., 3::-1].copy()
    np.testing.assert_allclose(found[:, ::-1], pooled(method, metric, data), atol=1e-8)


def test_half_lives_follow_the_usual_time_between_forecasts():
    data = ragged(0)
    weekly = pooled("local_blend", "wis", replace(data, period=7))
    np.testing.assert_allclose(weekly, pooled("local_blend", "wis", data), atol=1e-9)


@pytest.mark.parametrize("method", ["local_blend", "mlpol", "local_dm"])
@pytest.mark.parametrize("metric", ["log_score", "wis", "mae", "mse"])
def test_the_units_of_two_series_change_no_forecast_of_another(method, metric):
    data, units = ragged(0, 16), np.array([1, 1e-9, 1e6])
    scaled = {
        name: (getattr(data, name).swapaxes(1, -1) * units).swapaxes(1, -1)
        for name in ("mean", "z", "outcome", "revised")
    }
    found = pooled(method, metric, replace(data, sd=data.sd * units, **scaled))
    np.testing.assert_allclose(found[:, 0], pooled(method, metric, data)[:, 0], atol=1e-6)


@every_metric
def test_it_finds_the_best_expert_and_a_new_series_starts_with_that(metric):
    data = panel(0, 60, 6, errors=(0.2, 2.0, 2.0, 2.0))
    data.mean[:59, -1] = np.nan
    choice = run("local_blend", metric, data)
    assert choice.weights[59::60, 0].min() > 0.45
    assert np.nanmean(losses(metric, data, choice)[30:]) < 0.97 * np.nanmean(losses(metric, data)[30:])


def local(seed, strength):
    """One series and 30 variables. Two experts swap their skill with the sign of the first."""
    data, rng = panel(seed, 500, 1, errors=(1.0, 1.0, 1.0)), np.random.default_rng([seed, 2])
    z = rng.normal(size=(500, 1, 30))
    errors = np.exp(strength * np.sign(z[..., :1]) * [1, -1, 0]) * rng.normal(size=data.mean.shape)
    return replace(data, z=z, mean=data.outcome[..., None] + errors + 0.3 * rng.normal(size=(500, 1, 1)))


def mean_losses(metric, strength, spaces):
    n_seeds = 1 if metric == "log_score" else 3  # it fits a window for each variable, which takes far longer
    made = [local(seed, strength) for seed in range(n_seeds)]
    return [
        np.mean([losses(metric, each, run("local_blend", metric, each, space)) for each in made]) for space in spaces
    ]


@main_metrics
def test_a_large_space_adds_most_of_what_its_one_useful_variable_adds(metric):
    none, one, many = mean_losses(metric, 0.8, [(), ("z0",), names("z", 30)])
    assert one < 0.95 * none
    assert none - many > 0.8 * (none - one)


@main_metrics
def test_a_useless_space_costs_next_to_nothing(metric):
    none, many = mean_losses(metric, 0.0, [(), names("z", 30)])
    assert many < 1.005 * none


@main_metrics
def test_a_revision_takes_the_first_release_back(metric):
    data = panel(0, 30, 3, errors=(0.1, 0.1))
    data.mean[..., 1] += 3
    revised = replace(data, outcome=data.outcome + 3, revised=data.outcome, delay=1)
    assert run("local_blend", metric, revised).weights[29::30, 0].min() > 0.6
    assert run("local_blend", metric, replace(revised, revised=None)).weights[29::30, 0].max() < 0.2


@main_metrics
def test_it_loses_little_where_equal_weights_are_best(metric):
    made = [panel(seed, 50, 20, errors=(1.0,) * 5, sd=1.1) for seed in range(3)]
    own = np.mean([losses(metric, each, run("local_blend", metric, each)) for each in made])
    assert own < 1.015 * np.mean([losses(metric, each) for each in made])


@pytest.mark.parametrize("metric", ["wis", "mae"])
@pytest.mark.parametrize("factor", [0.001, 0.7, 1.1, 1.3, 2, 1000, 1e28])
@pytest.mark.parametrize("roaming", [False, True])
def test_a_minority_of_wild_members_leaves_it_near_the_median(metric, factor, roaming):
    data = panel(0, 80, 2, errors=(0.5,) * 5)
    rank = np.random.default_rng(1).random(data.mean.shape).argsort() if roaming else np.arange(5)
    data = replace(data, mean=np.where((rank < 2) & (np.arange(80) >= 30)[:, None, None], factor, 1) * data.mean)
    assert (
        losses(metric, data, run("local_blend", metric, data)).mean()
        < 1.1 * losses(metric, data, None, "median").mean()
    )


def test_two_members_who_follow_a_mistyped_outcome_do_not_shield_each_other():
    data = panel(0, 40, 1, errors=(0.5,) * 5)
    data.outcome[20] *= 1000
    data.mean[21, 0, 0] = data.outcome[20, 0]
    data.mean[21:25, 0, 1] = data.outcome[20, 0] / 4
    assert losses("mae", data, run("local_blend", "mae", data))[21:].max() < 5


@pytest.mark.parametrize("metric", ["wis", "mae", "mse"])
def test_a_series_that_was_never_negative_gets_no_negative_forecast(metric):
    data = panel(0, 40, 5, errors=(0.1, 0.1), sd=0.01, bias=8.0)
    data.mean[-1] = 0.2  # the usual bias would take this far below 0
    assert run("local_blend", metric, data).forecast.quantile(0.5)[39::40].tolist() == [0.0] * 5
    data.outcome[3] = -1.0
    assert run("local_blend", metric, data).forecast.quantile(0.5)[39::40].max() < 0
    bounded = run("local_blend", metric, replace(data, lower=-0.5)).forecast
    assert np.nanmin(bounded.quantile(LEVELS)) == -0.5


@pytest.mark.parametrize("metric", ["wis", "mae"])
def test_identical_experts_and_certain_forecasts_are_passed_on(metric):
    data = panel(0, 12, 2, sd=1e-300)
    data = replace(data, mean=np.full(data.mean.shape, 7.0), outcome=np.full(data.outcome.shape, 7.0))
    choice = run("local_blend", metric, data, SPACE)
    assert set(choice.forecast.quantile(0.5)) == {7.0}
    np.testing.assert_allclose(choice.weights, 0.25)


@pytest.mark.parametrize(("metric", "scale"), [("log_score", "natural"), ("wis", "log"), ("mae", "natural")])
def test_the_parts_of_an_explanation_add_up(metric, scale):
    data = panel(0, 40, 2, bias=1.0)
    time, target, expert = np.indices(data.mean.shape).reshape(3, -1)
    forecasts = pd.DataFrame({"time": time, "target": target, "expert": expert, "mean": data.mean.ravel(), "sd": 1.0})
    study = backtest.Study(
        forecasts={"data": forecasts.assign(outcome=data.outcome[time, target]), "horizon": 1},
        spaces={"recent": {"variables": ["level"]}},
        pools={"methods": ["local_blend"]},
        evaluation={"metric": metric, "scale": scale},
    )
    forecast = backtest.forecast(backtest.fit(study, "local_blend"), "local_blend", time=39)["1"]
    tables = forecast.explanation.details
    weights = tables["Parts of each weight"].set_index("expert")
    np.testing.assert_allclose(weights.drop(columns="weight").sum(axis=1), forecast.weights[weights.index])
    assert tables["Record over all series"]["forecasts"].max() == 2 * 39
    assert tables["Record over all series"]["expert"].tolist()[0] == "0"
    parts = tables["Parts of the forecast"].set_index("part")
    centre = parts.iloc[:, len(parts.columns) // 2]
    assert centre.iloc[:-1].sum() == pytest.approx(forecast.quantile(0.5) if metric == "wis" else forecast.mean())
    assert "variable level" in centre
    if metric != "log_score":  # the named parts leave nothing over
        assert centre["bounds and order"] == pytest.approx(0, abs=1e-9)
        assert centre["bias"] < -0.3
