"""Recalibration, on panels and in studies."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import backtest
from backtest import distributions as d
from backtest.combine.recalibration import beta_cdf, beta_log_gain, beta_quantile, pit_interval
from backtest.store.results import Results
from tests.methods.panels import LEVELS, columns, losses, panel, run

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)


def test_it_removes_a_bias_and_widens_narrow_intervals():
    data = panel(0, 150, 4, errors=(0.3, 0.3), sd=0.4, bias=2.0)
    values = run("equal", "wis", data).forecast.quantile(LEVELS).reshape(4, 150, -1)[:, 50:]
    below = (data.outcome.T[:, 50:, None] < values).mean(axis=(0, 1))
    np.testing.assert_allclose(below, LEVELS, atol=0.13)


def test_it_does_not_act_on_a_few_lucky_rounds():
    data = panel(0, 2, 500, bias=2.0)
    np.testing.assert_allclose(losses("mae", data, run("equal", "mae", data)), losses("mae", data), atol=1e-5)


def test_a_beta_transform_narrows_a_mixture_that_is_too_wide():
    data = panel(0, 100, 4, errors=(0.3, 0.3), sd=2.0)
    choice = run("equal", "log_score", data)
    assert (choice.details["beta"][99::100, :2] > 1.5).all()
    assert losses("log_score", data, choice)[30:].mean() < losses("log_score", data)[30:].mean() - 0.15


def test_one_wild_outcome_does_not_throw_later_corrections():
    data = panel(0, 80, 3, bias=2.0)
    wild = replace(data, outcome=np.where(np.arange(80)[:, None] == 40, 1e6, data.outcome))
    clean, hit = (losses("mae", each, run("equal", "mae", each))[41:].mean() for each in (data, wild))
    assert hit < 1.15 * clean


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
        old, new = (columns(results.choices(np.array([target]), pool)) for results in (before, after))
        same(new[made], old[made])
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
