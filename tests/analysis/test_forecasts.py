"""Forecasts that are not plain mixtures, their explanations, and `export forecasts`."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import scoringrules as sr
from numpy.testing import assert_allclose
from scipy import integrate, stats

import backtest
from backtest.analysis.forecast import explain, fan
from backtest.distributions import HUB_LEVELS
from tests.analysis.tables import study
from tests.command import command

LEVELS = [0.1, 0.5, 0.9]
TIMES = pd.period_range("2000Q1", periods=60, freq="Q").astype(str)
BIASES = {"low": -1.0, "mid": 0.2, "high": 2.0, "bench": 0.0}


@pytest.fixture(scope="module")
def run(client, tmp_path_factory):
    def run(forecasts, keys=None, **sections):
        out, given = tmp_path_factory.mktemp("forecasts") / "results.zarr", {"path": forecasts, "benchmarks": "bench"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", backtest.BacktestWarning)
            return backtest.run(study(forecasts=given | (keys or {}), **sections), out=out, client=client)

    return run


@pytest.fixture(scope="module")
def normals():
    """Experts who are all too wide. The last outcome is pending, and one long before it never came."""
    rng = np.random.default_rng(1)
    signal = rng.normal(size=60)
    outcome = signal + rng.normal(size=60)
    outcome[[10, -1]] = np.nan
    table = pd.DataFrame({"time": TIMES, "target": "y", "outcome": outcome, "sd": 2.5})
    return pd.concat(
        [table.assign(expert=name, mean=signal + bias) for name, bias in BIASES.items()], ignore_index=True
    )


@pytest.fixture(scope="module")
def mixtures(run, normals):
    pools = {"methods": ["local_smooth", "dynamic"], "tuned": {"method": "equal", "recalibrate": True}}
    return run(normals, spaces={"s": {"variables": ["level"]}}, pools=pools)


@pytest.fixture(scope="module")
def quantiles(run, normals):
    long = normals.loc[normals.index.repeat(3)].assign(quantile=np.tile(LEVELS, len(normals)))
    long["value"] = stats.norm.ppf(long["quantile"], long.pop("mean"), long.pop("sd"))
    pools = {"methods": ["local_blend", "global_opt"], "middle": {"method": "equal", "combine": "median"}}
    return long, run(long.reset_index(drop=True), pools=pools, evaluation={"metric": "wis"})


def test_a_recalibrated_mixture_is_one_distribution_with_the_stored_score(mixtures):
    past = backtest.forecast(mixtures, "tuned", TIMES[-2])["y"]
    assert past.recalibration["strength"] > 0.5
    assert np.log(past.density(past.outcome)) == pytest.approx(float(mixtures.score.sel(pool="tuned")[0, -2]))
    assert_allclose(past.cdf(past.quantile(LEVELS)), LEVELS, atol=1e-6)
    assert past.probability(1.0, 2.0) == pytest.approx(past.cdf(2.0) - past.cdf(0.0))
    x = np.linspace(-25, 25, 2001)
    mean, square = (integrate.simpson(x**power * past.density(x), x=x) for power in (1, 2))
    assert_allclose([past.mean(), past.sd()], [mean, (square - mean**2) ** 0.5], atol=1e-3)
    assert past.sd() < 0.9 * past.mixture.sd()
    assert stats.kstest(past.sample(2000, seed=0), past.cdf).pvalue > 0.01
    assert "Recalibration moved" in past.explanation.text


def test_a_gap_in_the_outcomes_is_no_next_forecast(mixtures):
    found = backtest.forecast(mixtures, "equal")
    assert [item.time for item in found] == [TIMES[-1]]
    assert "1 past forecast whose outcome never came" in found.notes[-1]


@pytest.mark.parametrize("pool", ["local_smooth[s]", "dynamic"])
def test_relevance_follows_the_methods_own_rule(mixtures, pool):
    item = backtest.forecast(mixtures, pool)["y"]
    table = explain(mixtures, "y", pool, TIMES[-1]).neighbours
    expected = 0.5 ** ((59 - TIMES.get_indexer(table["time"])) / item.chosen["half_life"])
    if pool != "dynamic":
        expected = expected * np.exp(-0.5 * (table["distance"] / item.chosen["bandwidth"]) ** 2)
    assert expected.sum() == pytest.approx(item.n_neighbours)
    assert_allclose(table["relevance"], expected / expected.sum())
    assert table["relevance"].is_monotonic_decreasing
    experts = item.explanation.experts.set_index("expert")
    assert experts["local_mean"]["mid"] == pytest.approx(table["relevance"] @ table["score:mid"])


@pytest.mark.parametrize("name", ["local_blend", "global_opt", "middle", "median_of_quantiles", "bench", "low"])
def test_exported_forecasts_are_those_that_were_scored(quantiles, name):
    _, results = quantiles
    table = backtest.export(results, "forecasts", pool=name, quantiles=LEVELS)
    error = table[["outcome"]].to_numpy() - table.filter(regex="^q").to_numpy()
    wis = 2 * np.maximum(error * LEVELS, error * (np.array(LEVELS) - 1)).mean(axis=1)
    assert table["time"].tolist() == TIMES.tolist()
    assert_allclose(wis, backtest.export(results, "scores", pool=name)["loss"], rtol=1e-6)
    assert_allclose(abs(error[:, 1]), backtest.export(results, "scores", pool=name, metric="mae")["loss"], atol=1e-6)
    last = backtest.forecast(results, name)["y"]
    assert_allclose(table.iloc[-1, -4:].tolist(), [last.mean(), *last.quantile(LEVELS)])
    assert_allclose(fan(results, "y", name, LEVELS)[LEVELS], table.filter(regex="^q"), atol=1e-6)


def test_the_median_ensemble_can_be_submitted(quantiles):
    long, results = quantiles
    last = long.query("time == @TIMES[-1] and expert != 'bench'").groupby("quantile")["value"].median()
    for name in ("median_of_quantiles", "middle"):
        assert_allclose(backtest.submission(results, name, quantiles=LEVELS).table["value"], last)


def test_local_blend_shows_its_parts_and_its_recalibration(quantiles):
    store = quantiles[1].attrs["location"]
    row = pd.read_csv(io.StringIO(command("forecast", store, "--pool", "local_blend").stdout)).iloc[0]
    assert row["recalibration:stretch"] < 1
    text = command("forecast", store, "--pool", "local_blend", "--explain").stdout
    assert all(words in text for words in ("Experts, scored by wis", "Parts of each weight:", "Recalibration moved"))


def test_the_default_pool_leads_under_the_studys_metric(quantiles):
    board = backtest.leaderboard(quantiles[1]).query("method != 'benchmark'")
    assert backtest.forecast(quantiles[1])[0].pool == board["pool"][board["score"].idxmin()]


def test_a_point_fills_the_mean_and_the_median(run, normals):
    points = normals.drop(columns="sd").rename(columns={"mean": "point"})
    results = run(points, pools={"methods": ["equal"]}, evaluation={"metric": "mae"})
    with pytest.warns(backtest.BacktestWarning, match="past errors"):
        table = backtest.export(results, "forecasts", times="period")
    average = points.query("expert != 'bench'").groupby("time")["point"].mean()
    assert_allclose(table[["mean", "q0.5"]].T, [average, average])
    assert (table["q0.05"] < table["q0.5"])[1:].all()
    assert (table["time"] - 1 == table["origin"]).all()
    assert backtest.export(results, "weights", pool="bench", times="datetime")["time"][1] == pd.Timestamp("2000-04-01")


def test_a_mixtures_quantiles_stay_within_the_studys_bounds_and_are_scored_so(run, normals):
    inside = normals.assign(outcome=normals["outcome"].clip(-2, 3))
    results = run(inside, {"bounds": [-2, 3]}, evaluation={"metric": "wis"})
    table = backtest.export(results, "forecasts", pool="equal", quantiles=HUB_LEVELS)
    values = table.filter(regex="^q").to_numpy()
    assert (values.min(), values.max()) == (-2, 3)
    wis = sr.crps_quantile(table["outcome"].to_numpy(), values, np.array(HUB_LEVELS), backend="numpy")
    assert_allclose(wis, backtest.export(results, "scores", pool="equal")["loss"], rtol=1e-6)
    last = backtest.forecast(results, "equal")["y"]
    assert last.cdf([-2.001, 3]).tolist() == [0, 1]
    assert last.probability(np.arange(-4, 6)).round(12)[[0, 1, -2, -1]].tolist() == [0] * 4
    assert last.probability(np.arange(-2, 4)).sum() == pytest.approx(1)
    assert last.density([-2.001, 3.001]).tolist() == [0, 0]
    covered = table["outcome"].between(table["q0.25"], table["q0.75"]).astype(float).where(table["outcome"].notna())
    assert_allclose(backtest.export(results, "scores", pool="equal")["cover50"], covered)
    errors = backtest.export(results, "scores", pool="equal", metric="mse")["loss"]
    assert_allclose(errors, (table["mean"] - table["outcome"]) ** 2)
    assert np.abs(last.sample(500, seed=0) - 0.5).max() == 2.5
    assert backtest.submission(results, "equal").table["value"].between(-2, 3).all()


def test_a_series_is_asked_for_by_its_name_and_tables_keep_its_keys_apart(run, normals):
    shops = pd.concat([normals.assign(shop=shop, horizon=ahead) for shop in ("007", "8") for ahead in (1, 2)])
    results = run(shops.drop(columns="target"), {"columns": {"target": ["shop"]}})
    forecasts = backtest.forecast(results, "equal")
    assert [item.target for item in forecasts["007"]] == ["007/1", "007/2"]
    assert forecasts["8/2"].time == TIMES[-1]
    tables = [backtest.export(results, name, target="007") for name in ("scores", "weights", "forecasts")]
    for table in (*tables, backtest.forecast(results, "equal", target="007").table()):
        assert list(table)[:4] == ["target", "shop", "horizon", "pool"]
        assert set(zip(table["shop"], table["horizon"], strict=True)) == {("007", 1), ("007", 2)}
    assert set(backtest.leaderboard(results, target=["8", "007/1"])["target"]) == {"007/1", "8/1", "8/2"}
    with pytest.raises(backtest.InputError, match='Did you mean "007"'):
        backtest.forecast(results, target="07")
