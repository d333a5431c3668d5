"""A pool of point forecasts has intervals that cover, see no future, and are ranked as any others are."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.inputs.aligning import align
from backtest.inputs.reading import read
from backtest.pools.backtests import Group
from backtest.store.memory import InMemory
from tests.command import command

LEVELS = [0.025, 0.1, 0.5, 0.9, 0.975]
COLUMNS = [f"q{level}" for level in LEVELS]
pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")


def walks(n_series=60, n_rounds=14, level=200.0):
    """Random walks of all sizes and volatilities, forecast three steps ahead. The last round is pending."""
    random = np.random.default_rng(0)
    steps = random.normal(size=(n_series, n_rounds + 3)) * random.uniform(0.5, 4, (n_series, 1))
    size = 10 ** random.uniform(-2, 4, n_series)
    y = level + steps.cumsum(axis=1)
    series, cutoff, horizon = (each.ravel() for each in np.mgrid[:n_series, :n_rounds, 1:4])
    cv = pd.DataFrame({"unique_id": [f"s{each}" for each in series], "ds": cutoff + horizon, "cutoff": cutoff})
    cv["y"] = np.where(cv["ds"] < n_rounds, y[series, cutoff + horizon] * size[series], np.nan)
    return cv.assign(**{name: (y[series, cutoff] + random.normal(size=len(cv))) * size[series] for name in "AB"})


def in_memory(cv, **forecasts):
    study = backtest.Study(forecasts={"path": cv, **forecasts}, evaluation={"metric": "mae"})
    batch = align(study, read(study))
    return InMemory(Group(batch, study.evaluation.objective(), np.ones(len(batch.rows), bool)), [])


def exported(results, **options):
    table = backtest.export(results, "forecasts", pool="equal", **({"quantiles": LEVELS} | options))
    return table.assign(origin=table["origin"].astype(int))


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("intervals") / "store.zarr"
    backtest.run(backtest.Study(forecasts=walks(), pools={"methods": ["equal"]}), out=out, client=client)
    return out


def test_intervals_cover_at_each_horizon_and_never_cross():
    table = exported(in_memory(walks(400)))
    assert table[table["origin"] == 0][COLUMNS].notna().sum().tolist() == [0, 0, 1200, 0, 0]
    assert (np.diff(table[table["origin"] > 0][COLUMNS]) > 0).all()
    np.testing.assert_allclose(table["q0.5"], table["mean"])
    for _, rows in table[(table["origin"] >= 3) & table["outcome"].notna()].groupby("horizon"):
        assert rows["outcome"].between(rows["q0.1"], rows["q0.9"]).mean() == pytest.approx(0.8, abs=0.04)
        assert rows["outcome"].between(rows["q0.025"], rows["q0.975"]).mean() == pytest.approx(0.95, abs=0.03)


def test_neither_the_future_nor_another_series_units_change_an_interval():
    cv = walks()
    table = exported(in_memory(cv))
    changed = cv.assign(y=cv["y"].where(cv["ds"] <= 7, -3 * cv["y"]))
    changed.loc[changed["unique_id"] == "s1", ["y", "A", "B"]] *= 1024
    changed = changed[(changed["cutoff"] <= 7) | (changed["unique_id"] < "s3")]
    kept = "origin <= 7 and target_name != 's1'"
    np.testing.assert_allclose(exported(in_memory(changed)).query(kept)[COLUMNS], table.query(kept)[COLUMNS], rtol=1e-9)


@pytest.mark.parametrize("cohort", [25, 4000])
def test_a_store_gives_the_same_intervals_piece_by_piece(store, cohort, monkeypatch):
    monkeypatch.setattr("backtest.pools.intervals.COHORT_SERIES", cohort)
    expected = exported(in_memory(walks()))
    monkeypatch.setattr("backtest.pools.backtests.PIECE_NUMBERS", 500)
    pd.testing.assert_frame_equal(exported(store), expected, rtol=1e-9)
    one = backtest.forecast(store, "equal", target="s7/2")[-1]
    np.testing.assert_allclose(one.quantile(LEVELS), expected[expected["target"] == "s7/2"][COLUMNS].iloc[-1])
    np.testing.assert_allclose(one.cdf(one.quantile(LEVELS)), LEVELS)
    assert one.sample(2000, seed=0).std() == pytest.approx(one.sd(), rel=0.2)


def test_a_fitted_pool_gives_some_series_the_intervals_of_a_store(store):
    cv = walks()
    new = cv.query("cutoff == 13 and unique_id == 's7'").drop(columns="y")
    frame = backtest.fit(cv.query("cutoff < 13"), "equal").predict(new).frame(level=[80])
    expected = backtest.forecast(store, "equal", time=16, target="s7").quantile([0.1, 0.9])
    np.testing.assert_allclose(frame[["equal-lo-80", "equal-hi-80"]][-1:], expected)


def test_bounds_hold_and_so_does_zero_for_a_series_that_was_never_negative():
    cv = walks(level=3.0)
    signed = exported(in_memory(cv, bounds=[-1e6, 5e4]))
    assert signed["q0.975"].max() == 5e4
    assert signed["q0.025"].min() < 0
    cv[["y", "A", "B"]] = cv[["y", "A", "B"]].clip(lower=0).round()
    counts = exported(in_memory(cv))
    assert counts["q0.025"].min() == 0
    assert counts[counts["origin"] > 0][COLUMNS].notna().all(axis=None)


def test_a_new_series_has_intervals_at_once_and_the_first_round_says_why_it_has_none(store):
    cv = walks()
    new = backtest.forecast(in_memory(cv[(cv["unique_id"] != "s0") | (cv["cutoff"] == 13)]), target="s0")
    assert (np.diff(new.quantile(LEVELS)) > 0).all()
    assert not new.notes
    with pytest.warns(backtest.BacktestWarning, match="before any was known"):
        backtest.forecast(store, "equal", time=1)[0].quantile(0.9)
    assert command("export", store, "forecasts").stderr.count("before any was known") == 1
    assert "only a pool's points get intervals" in backtest.forecast(store, "A").notes[0]


def test_they_are_ranked_by_the_wis_and_coverage_of_the_exported_quantiles(store):
    levels = np.array(backtest.distributions.HUB_LEVELS)
    table = exported(store, quantiles=levels).dropna()
    miss = table[["outcome"]].to_numpy() - table.filter(like="q0").to_numpy()
    [row] = backtest.leaderboard(store, by="all", metric="wis", scale="natural", show=["cover80"]).itertuples()
    assert row.n == len(table)
    assert row.mean_score == pytest.approx(2 * np.maximum(levels * miss, (levels - 1) * miss).mean())
    assert row.cover80 == table["outcome"].between(table["q0.1"], table["q0.9"]).mean()
    assert row.cover90 == table["outcome"].between(table["q0.05"], table["q0.95"]).mean()
    assert not backtest.compare({"one": store, "other": store}, by="all", metric="wis")["gain"].any()
