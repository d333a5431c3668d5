"""`local_blend` and recalibration, and the rules that all streaming learners keep."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import backtest
from backtest import distributions as d
from backtest.combine.recalibration import beta_cdf, beta_log_gain, beta_quantile, pit_interval
from backtest.pools import streaming
from backtest.store.results import Results
from tests.methods.streams import LEVELS, METRICS, learner, losses, panel, ragged, run, table

CASES = [("local_blend", metric) for metric in METRICS] + [("mlpol", "wis"), ("boa", "log_score"), ("boa", "rps")]


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(("method", "metric"), CASES)
def test_nothing_unknown_at_an_origin_changes_the_forecasts_made_there(method, metric):
    data, other, origin = ragged(1), ragged(2), 17
    t = np.arange(len(data.mean))[:, None]
    changed = replace(
        data,
        mean=np.where(t[..., None] > origin, 3 * other.mean, data.mean),
        z=np.where(t[..., None] > origin, 5 * other.z, data.z),
        outcome=np.where(t + data.lead > origin, other.outcome, data.outcome),
        revised=np.where(t + data.lead + data.delay > origin, other.revised, data.revised),
    )
    before, after = (table(run(method, metric, each)).reshape(len(t), -1) for each in (data, changed))
    np.testing.assert_array_equal(after[: origin + 1], before[: origin + 1])
    assert not np.allclose(after[origin + 1], before[origin + 1], equal_nan=True)


@pytest.mark.parametrize(("method", "metric"), CASES)
def test_blocks_of_events_give_what_one_block_gives(method, metric, monkeypatch):
    events, pool = ragged(3).events(metric), learner(method, metric)
    whole = table(pool.step(pool.start(), events)[1])
    first, rest = events.split(int(events.cuts()[6]))
    second, third = rest.split(int(events.cuts()[17]) + 2)  # the middle of a round's outcomes
    # The last expert has not joined yet, so the first block need not have its column.
    known, old = first.forecasts, first.outcomes
    first = replace(
        first,
        forecasts=replace(known, present=known.present[:, :-1], distributions=known.distributions[:, :-1]),
        outcomes=replace(old, log_scores=old.log_scores[:, :-1], pit=old.pit[:, :-1]),
    )
    state = pool.step(pool.start(), first)[0]
    kept = {name: values.copy() for name, values in state.items()}
    later, middle = pool.step(state, second)
    same(np.vstack([table(middle), table(pool.step(later, third)[1])]), whole[len(first.forecasts) :])
    for name, values in kept.items():
        np.testing.assert_array_equal(state[name], values)
    monkeypatch.setattr(streaming, "_PIECE", 30)
    same(table(pool.step(pool.start(), events)[1]), whole)


@pytest.mark.parametrize(("method", "metric"), CASES)
def test_the_order_of_targets_and_experts_changes_nothing(method, metric):
    data, order = ragged(4), [2, 0, 1]
    fields = {name: getattr(data, name)[:, order] for name in ("outcome", "z", "revised")}
    shuffled = replace(data, mean=data.mean[:, order, ::-1], lead=data.lead[order], **fields)
    before, after = (table(run(method, metric, each)).reshape(len(data.mean), 3, -1) for each in (data, shuffled))
    same(after[..., 3::-1], before[:, order, :4])
    same(after[..., 4:], before[:, order, 4:])


@pytest.mark.parametrize("metric", ["log_score", "wis", "mae"])
def test_the_hours_of_a_day_ahead_are_pooled_alike_as_one_target_and_as_several(metric):
    apart = panel(3, n_targets=4, bias=1.0).events(metric)
    hour, zeros = apart.forecasts.target, np.zeros(len(apart.forecasts), np.int64)
    origin = 4 * apart.forecasts.origin
    apart = replace(apart, forecasts=replace(apart.forecasts, series=zeros, origin=origin, time=origin + 1 + hour))
    together, pool = (
        replace(apart, forecasts=replace(apart.forecasts, target=zeros)),
        learner("local_blend", metric),
    )
    np.testing.assert_allclose(*(table(pool.step(pool.start(), events)[1]) for events in (together, apart)))


def test_rounds_that_share_an_origin_stay_one_target():
    events, pool = panel(3, n_targets=1).events("mae"), learner("local_blend", "mae")
    origin = events.forecasts.origin
    stalled = replace(events.forecasts, origin=origin.clip(max=30), n_seen=origin.clip(max=30), made=origin)
    assert len(pool.step(pool.start(), replace(events, forecasts=stalled))[0]["weights.tracks"]) == 1


def test_half_lives_follow_the_usual_time_between_forecasts():
    data = panel(0, 60, 1)
    daily, hourly = (run("local_blend", "mae", replace(data, period=period)).weights for period in (1, 24))
    assert np.abs(daily - hourly)[30:].max() < 0.05


@pytest.mark.parametrize("metric", ["wis", "mae", "mse"])
def test_the_units_of_one_target_change_no_weight(metric):
    data, units = ragged(5), np.array([1, 1e4, 1e-3])
    scaled = replace(
        data, mean=data.mean * units[:, None], sd=data.sd * units, outcome=data.outcome * units,
        revised=data.revised * units, z=data.z * units[:, None],
    )  # fmt: skip
    before, after = run("local_blend", metric, data), run("local_blend", metric, scaled)
    same(after.weights, before.weights)
    same(after.forecast.quantile(0.5), before.forecast.quantile(0.5) * np.tile(units, len(data.mean)))


@pytest.mark.parametrize("metric", METRICS)
def test_it_finds_the_best_expert_and_a_new_target_starts_with_that(metric):
    data = panel(6, 50, 6, errors=(0.2, 2.0, 2.0, 3.0))
    equal = losses(metric, data).reshape(50, 6)[:, 1:].mean()
    late = data.mean.copy()
    late[:-1, 0] = np.nan
    choice = run("local_blend", metric, replace(data, mean=late))
    assert choice.weights[-6, 0] > 0.5
    assert np.isnan(choice.weights[0]).all()
    same(choice.weights[-6:].sum(axis=1), 1)
    same(choice.details["candidates"].sum(axis=1), 1)
    assert losses(metric, data, run("local_blend", metric, data)).reshape(50, 6)[:, 1:].mean() < 0.95 * equal


@pytest.mark.parametrize("metric", ["log_score", "mae"])
def test_weights_follow_the_space(metric):
    data = panel(7, 60, 6, errors=(0.1, 0.1))
    noise = 3 * np.random.default_rng(0).normal(size=data.mean.shape)
    high = data.z[..., 0] > 0
    weights = run(
        "local_blend", metric, replace(data, mean=data.mean + noise * np.stack([~high, high], axis=2))
    ).weights
    first = weights.reshape(60, 6, 2)[30:, :, 0]
    assert first[high[30:]].mean() > 0.7
    assert first[~high[30:]].mean() < 0.3


@pytest.mark.parametrize("metric", ["log_score", "wis", "mae"])
def test_revisions_count_until_they_are_too_old(metric):
    data = panel(8, 40, 3, errors=(0.1, 0.1))
    data = replace(data, mean=data.mean + np.array([0, 4]))
    revised = replace(data, revised=data.outcome + 4)
    assert run("local_blend", metric, data).weights[-1, 0] > 0.8
    assert run("local_blend", metric, revised).weights[-1, 1] > 0.7
    stale = replace(revised, delay=streaming.REVISION_WINDOW + 1)
    same(table(run("local_blend", metric, stale)), table(run("local_blend", metric, data)))


@pytest.mark.parametrize("metric", ["log_score", "wis"])
def test_the_state_does_not_grow_with_the_history(metric):
    pool = learner("local_blend", metric)
    states = (pool.step(pool.start(), panel(9, n_times, 1).events(metric))[0] for n_times in (30, 90))
    short, long = (sum(values.nbytes for values in state.values()) for state in states)
    assert long == short


@pytest.mark.parametrize("metric", ["log_score", "wis", "mae"])
def test_it_loses_at_most_one_percent_where_equal_weights_are_best(metric):
    data = panel(10, 100, 10, errors=(1.0,) * 5, sd=1.1)
    assert losses(metric, data, run("local_blend", metric, data)).sum() < 1.01 * losses(metric, data).sum()


@pytest.mark.parametrize("metric", ["wis", "mae", "mse"])
@pytest.mark.parametrize(("factor", "n_experts"), [(100, 4), (0.01, 4), (100, 2)])
def test_a_hundredfold_slip_barely_moves_it(metric, factor, n_experts):
    data = panel(11, 25, 2, errors=(0.5,) * n_experts)
    slipped = data.mean.copy()
    slipped[15, :, 0] *= factor
    clean, hit = (run("local_blend", metric, each) for each in (data, replace(data, mean=slipped)))
    assert (hit.weights[30:32, 0] == 0).all()
    assert np.abs(hit.forecast.quantile(0.5) - clean.forecast.quantile(0.5)).max() < 1  # of a level near 50


def test_identical_experts_and_certain_forecasts_are_passed_on():
    data = panel(12, 12, 2)
    flat = replace(data, mean=np.zeros_like(data.mean), outcome=np.zeros_like(data.outcome), z=np.ones_like(data.z))
    for method in ("local_blend", "mlpol", "boa"):
        choice = run(method, "mae", flat)
        same(choice.weights, 0.25)
        same(choice.forecast.mean(), 0)


def test_recalibration_removes_a_bias_and_widens_narrow_intervals():
    data = panel(13, 120, 4, errors=(0.1, 0.1), sd=0.4, bias=1.0)
    choice = run("local_blend", "wis", data)
    values, outcome = choice.forecast.quantile(LEVELS)[-200:], data.outcome.ravel()[-200:]
    before = run("local_blend", "wis", data, recalibrate=False).forecast.quantile(LEVELS)[-200:]
    errors = [np.abs((outcome[:, None] < each).mean(axis=0) - LEVELS).mean() for each in (values, before)]
    assert errors[0] < 0.4 * errors[1]  # corrections are shrunk, so some miscalibration remains
    trust, shift, stretch = choice.details["correction"][-200:].mean(axis=0)
    assert (trust, round(shift)) == (1, -1)
    assert stretch > 1.5
    assert (np.diff(values) >= 0).all()


def test_recalibrated_quantiles_stay_inside_the_bounds():
    data = panel(14, 60, 2, errors=(0.1, 0.1), sd=0.3, bias=2.0)
    data = replace(data, outcome=np.maximum(data.outcome, 48), lower=48.0)
    assert run("local_blend", "wis", data).forecast.quantile(LEVELS).min() == 48


def test_a_beta_transform_narrows_a_mixture_that_is_too_wide():
    data = panel(15, 80, 4, errors=(0.1, 0.1), sd=2.0)
    events, choice = data.events("log_score"), run("local_blend", "log_score", data)
    pit = (choice.weights[events.outcomes.forecast] * events.outcomes.pit).sum(axis=1)
    gain = beta_log_gain(choice.details["beta"][events.outcomes.forecast], pit, pit)[-150:].mean()
    assert 0.2 < gain < 0.4  # the true distribution gains log 2 − 3/8 = 0.32


def test_the_beta_transform_is_a_distribution():
    beta, edges = np.array([[2.5, 1.5, 0.9], [0.6, 0.8, 0.5], [np.nan] * 3]), np.linspace(0, 1, 11)[None]
    cdf = beta_cdf(beta, edges)
    same(cdf[0], 0.1 * edges[0] + 0.9 * stats.beta.cdf(edges[0], 2.5, 1.5))
    same(cdf[2], edges[0])
    np.testing.assert_allclose(0.1 * np.exp(beta_log_gain(beta, edges[:, :-1], edges[:, 1:])), np.diff(cdf), rtol=1e-6)
    same(np.exp(beta_log_gain(beta[0], np.nan, 0.7)), 0.1 + 0.9 * stats.beta.pdf(0.7, 2.5, 1.5))
    same(beta_quantile(beta, cdf), np.repeat(edges, 3, axis=0))
    same(beta_log_gain([3.0, 3.0, 0.9], [0.0, 1.0], [0.0, 1.0]), np.log(0.1))


def test_the_pit_interval_holds_the_probability_that_is_scored():
    given, outcome = d.poisson([[2.0, 5.0], [1.0, 9.0]]), np.array([3.0, 0.0])
    below, upto = pit_interval(given, outcome, np.ones(2))
    same(np.log(upto - below), given.log_score(outcome, 1.0))


def test_one_wild_outcome_does_not_throw_later_corrections():
    data = panel(16, 70, 1, errors=(0.3, 0.3), bias=2.0)
    wild = replace(data, outcome=data.outcome * np.where(np.arange(70) == 55, 100, 1)[:, None])
    clean, hit = (run("local_blend", "mae", each) for each in (data, wild))
    assert clean.details["correction"][55, 0] == 1
    assert np.abs(hit.forecast.mean() - clean.forecast.mean()).max() < 6  # the outcome was 5,000 off


@pytest.mark.parametrize(("method", "metric"), [*CASES[:2], CASES[3], CASES[5], *CASES[-3:]])
def test_blocks_may_hold_only_outcomes_or_only_listed_experts(method, metric):
    events, pool = panel(17, 8, 2).events(metric), learner(method, metric)
    whole = table(pool.step(pool.start(), events)[1])
    first, rest = events.split(6)
    outcomes, rest = rest.split(7)
    assert not len(outcomes.forecasts)
    state = pool.step(pool.step(pool.start(), first)[0], outcomes)[0]
    same(table(pool.step(state, rest)[1]), whole[len(first.forecasts) :])
    listed = replace(rest, forecasts=replace(rest.forecasts, distributions=None))
    same(pool.step(state, listed)[1].weights.sum(axis=1), 1)


def study_tables(seed):
    """Two locations' normal forecasts at two horizons, too wide and biased, and two releases of each outcome."""
    rng, weeks = np.random.default_rng(seed), pd.date_range("2024-01-06", periods=26, freq="7D")
    keys = pd.MultiIndex.from_product([["a", "b"], [1, 2], ["x", "y", "z"], weeks])
    forecasts = keys.to_frame(index=False, name=["location", "horizon", "expert", "time"])
    forecasts = forecasts.assign(mean=rng.normal(21, 0.7, len(keys)), sd=3.0)
    outcomes = pd.MultiIndex.from_product([["a", "b"], weeks, [0, 14]]).to_frame(False, ["location", "time", "delay"])
    outcomes["as_of"] = outcomes["time"] + pd.to_timedelta(outcomes.pop("delay"), "D")
    return forecasts, outcomes.assign(outcome=rng.normal(20, 1, len(outcomes)))


@pytest.mark.parametrize("metric", ["log_score", "wis"])
def test_a_study_shares_recalibrates_and_revises_without_seeing_the_future(metric, client, tmp_path):
    (forecasts, outcomes), today = study_tables(0), pd.Timestamp("2024-05-18")
    other_forecasts, other_outcomes = study_tables(1)
    origin = forecasts["time"] - pd.to_timedelta(7 * forecasts["horizon"], "D")
    changed = forecasts.mask(origin > today, other_forecasts), outcomes.mask(outcomes["as_of"] > today, other_outcomes)
    corrected = {"method": "bma", "share": True, "recalibrate": True, "learn_from": "newest"}
    found = []
    for index, (given, known) in enumerate([(forecasts, outcomes), changed]):
        study = backtest.Study(
            forecasts={"path": given, "columns": {"target": ["location", "horizon"]}},
            outcomes={"path": known},
            pools={"methods": ["local_blend"], "corrected": corrected},
            evaluation={"metric": metric},
        )
        found.append(backtest.run(study, out=tmp_path / f"{index}.zarr", client=client))
    before, after = (Results.of(tmp_path / f"{index}.zarr") for index in (0, 1))
    for target, pool in itertools.product(range(4), (1, 2)):
        made = (found[0]["origin"].isel(target=target) <= today).to_numpy()
        old, new = (table(results.choice(target, pool)) for results in (before, after))
        np.testing.assert_array_equal(new[made], old[made])
        assert not np.allclose(new[~made], old[~made], equal_nan=True)
    # Recalibration reaches the stored measures, whichever of them it was tuned on.
    late = found[0].isel(time=slice(18, None)).mean(["target", "time"]).load()
    for pool in ("local_blend", "corrected"):
        assert late["score"].sel(pool=pool) > late["score"].sel(pool="equal") + 0.1
        assert late["crps"].sel(pool=pool) < 0.95 * late["crps"].sel(pool="equal")


def test_a_table_of_scores_and_pits_is_recalibrated_as_its_distributions_are(client, tmp_path):
    forecasts, outcomes = study_tables(2)
    forecasts = forecasts.merge(outcomes.drop_duplicates(["location", "time"]).drop(columns="as_of"))
    normal = stats.norm(forecasts["mean"], forecasts["sd"])
    bare = forecasts.drop(columns=["mean", "sd"]).assign(
        log_score=normal.logpdf(forecasts["outcome"]), pit=normal.cdf(forecasts["outcome"])
    )
    scores = []
    for index, given in enumerate([forecasts, bare, bare.drop(columns="pit")]):
        study = backtest.Study(
            forecasts={"path": given, "columns": {"target": ["location", "horizon"]}},
            pools={"methods": ["local_blend"]},
        )
        scores.append(backtest.run(study, out=tmp_path / f"{index}.zarr", client=client)["score"][:, 1].to_numpy())
    np.testing.assert_allclose(scores[1], scores[0], atol=1e-6)
    assert scores[1].mean() > scores[2].mean() + 0.1


def test_the_audit_passes_a_shared_recalibrated_pool_with_revisions(client):
    forecasts, outcomes = study_tables(3)
    study = backtest.Study(
        forecasts={"path": forecasts, "columns": {"target": ["location", "horizon"]}},
        outcomes={"path": outcomes},
        pools={"methods": ["local_blend"]},
        evaluation={"metric": "wis"},
    )
    audit = backtest.audit(study, cuts=1, client=client)
    assert audit.passed, audit
