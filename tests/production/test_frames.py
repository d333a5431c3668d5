"""A frame goes in, and the same frame comes out with the pool as one more model."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

import backtest

MONTHS = pd.date_range("2021-01-01", periods=30, freq="MS")


def world(n_series=8):
    """The series, their cross-validation as statsforecast lays it out, and the next forecasts. `good` errs least."""
    rng = np.random.default_rng(0)
    names = [f"item {index}" for index in range(n_series)]
    series = pd.DataFrame({"unique_id": np.repeat(names, 30), "ds": np.tile(MONTHS, n_series)})
    series["y"] = (50 + rng.normal(0, 3, (n_series, 30)).cumsum(axis=1)).ravel().round(1)
    rows = pd.concat(
        series[series.ds.isin(MONTHS[cutoff + 1 : cutoff + 3])].assign(cutoff=MONTHS[cutoff])
        for cutoff in range(13, 28)
    )
    rows = rows[["unique_id", "ds", "cutoff", "y"]].reset_index(drop=True)
    for name, sd in {"good": 1, "fair": 4, "poor": 8}.items():
        rows[name] = rows.y + rng.normal(0, sd, len(rows))
    future = rows[rows.cutoff == MONTHS[27]].drop(columns=["cutoff", "y"]).reset_index(drop=True)
    return series[series.ds <= MONTHS[27]], rows[rows.ds <= MONTHS[27]].reset_index(drop=True), future


TRAIN, CV, FUTURE = world()
POOL = backtest.fit(CV)


def test_the_frame_keeps_its_rows_order_index_and_types():
    cv = CV.astype({"unique_id": "category", "good": "float32", "fair": "float32", "poor": "float32"})
    cv = cv.sample(frac=1, random_state=0)
    found = backtest.fit(cv).frame()
    pd.testing.assert_frame_equal(found.drop(columns="local_blend"), cv)
    assert found.local_blend.dtype == "float32"
    np.testing.assert_allclose(found.local_blend.sort_index(), POOL.frame().local_blend, rtol=1e-5)


def test_the_pooled_forecasts_are_those_of_a_run(client):
    both = pd.concat([CV, FUTURE.assign(cutoff=MONTHS[27])])
    results = backtest.run(backtest.Study(forecasts=both, pools={"methods": ["local_blend"]}), client=client)
    expected = backtest.forecast(results, "local_blend").table([0.5], times="datetime").query("origin == @MONTHS[27]")
    np.testing.assert_allclose(POOL.predict(FUTURE).frame().local_blend, expected["q0.5"], rtol=1e-8)
    ours, theirs = (backtest.leaderboard(each, by="all", experts=True) for each in (POOL, results))
    assert list(ours.pool) == list(theirs.pool)
    np.testing.assert_allclose(ours.score, theirs.score, rtol=1e-8)


def test_no_pooled_forecast_sees_a_later_outcome():
    changed = backtest.fit(CV.assign(y=CV.y.where(CV.ds <= MONTHS[20], CV.y + 9))).frame().local_blend
    early = CV.cutoff <= MONTHS[20]
    np.testing.assert_allclose(changed[early], POOL.frame().local_blend[early], rtol=1e-12)
    assert not np.allclose(changed[~early], POOL.frame().local_blend[~early])


def test_polars_comes_back_as_polars_even_from_a_saved_pool(tmp_path):
    cv, future = (
        pl.from_pandas(frame).with_columns(pl.col(pl.Datetime).cast(pl.Date), pl.col("unique_id").cast(pl.Categorical))
        for frame in (CV, FUTURE)
    )
    pool = backtest.load(backtest.fit(cv).save(tmp_path / "pool.zarr"))
    assert pool.frame().drop("local_blend").equals(cv)
    found = pool.predict(future).frame()
    assert found.schema == {**future.schema, "local_blend": pl.Float64}
    np.testing.assert_allclose(found["local_blend"], POOL.predict(FUTURE).frame().local_blend)
    assert pool.update(future).frame().tail(len(future)).select(found.columns).equals(found)


def test_a_pool_survives_pickling_and_changes_to_its_frame():
    cv = CV.copy()
    pool = backtest.fit(cv)
    cv.loc[:, "good"] = 0.0
    pool = pickle.loads(pickle.dumps(pool))
    pd.testing.assert_frame_equal(pool.frame(), POOL.frame())
    pd.testing.assert_frame_equal(pool.predict(FUTURE).frame(), POOL.predict(FUTURE).frame())


def test_a_new_series_gets_the_weights_that_the_others_taught():
    found = POOL.predict(FUTURE[:2].assign(unique_id="new"))
    assert [each.target for each in found["new"]] == ["new/1", "new/2"]
    assert found[0].weights["good"] > 0.6
    assert "new to the pool: new." in found.notes[0]
    assert list(POOL.predict(FUTURE)["item 3"].frame().unique_id) == ["item 3"] * 2


def test_a_number_that_lost_its_zeros_is_no_new_series():
    cv, future = (frame.assign(unique_id=frame.unique_id.str.replace("item ", "0")) for frame in (CV, FUTURE))
    with pytest.warns(backtest.BacktestWarning, match="respelled"):
        found = backtest.fit(cv).predict(future[8:].astype({"unique_id": int}))
    np.testing.assert_allclose(found.mean(), POOL.predict(FUTURE[8:]).mean())


def test_next_months_outcomes_come_beside_the_forecasts_or_in_a_table():
    series, cv, future = TRAIN[TRAIN.ds < MONTHS[27]], CV[CV.cutoff < MONTHS[26]], CV[CV.cutoff == MONTHS[26]]
    start = backtest.fit(cv.assign(y=cv.y.where(cv.ds < MONTHS[27])), outcomes=series)
    issued = start.predict(future.drop(columns="y")).frame()  # the pool's own column is no new expert
    by_table = start.update(issued).update(outcomes=TRAIN[TRAIN.ds == MONTHS[27]])
    for pool in (by_table, start.update(CV[CV.ds == MONTHS[27]])):
        assert pool.experts == ("fair", "good", "poor")
        pd.testing.assert_frame_equal(pool.predict(FUTURE).frame(), POOL.predict(FUTURE).frame())
        found = pool.frame().sort_values(["cutoff", "unique_id", "ds"], ignore_index=True)
        pd.testing.assert_frame_equal(found, POOL.frame())


@pytest.mark.parametrize("frequency", ["h", "B", "W", "ME", "QS"])
def test_one_period_is_read_on_the_calendar_of_the_history(frequency):
    times = dict(
        zip(MONTHS, pd.date_range(end="2024-04-01", periods=28, freq=frequency, tz="Europe/Berlin"), strict=False)
    )
    cv = CV.assign(ds=CV.ds.map(times), cutoff=CV.cutoff.map(times))
    last = cv.ds == cv.ds.max()
    start = backtest.fit(cv.assign(y=cv.y.mask(last)), "equal")
    for pool in (start.update(cv[last]), start.update(outcomes=cv[last][["unique_id", "ds", "y"]].drop_duplicates())):
        assert pool.notes[0] == "Outcomes: 16 new."
        assert set(pool.frame().y) == set(cv.y)


def test_cutoffs_at_local_midnight_are_clock_times():
    cutoffs = pd.date_range("2024-01-01", periods=3, tz="Europe/Berlin").repeat(3)
    cv = CV[:9].assign(unique_id="load", cutoff=cutoffs, ds=cutoffs + pd.to_timedelta([1, 2, 3] * 3, "h"))
    assert backtest.fit(cv[:6], "equal").predict(cv[6:])[0].origin == "2024-01-02T23:00:00"


def test_windows_that_did_not_overlap_are_followed_by_some_that_do():
    early = CV[CV.cutoff.isin(MONTHS[13:22:2])]
    later = CV[CV.cutoff > MONTHS[21]]
    pool = backtest.fit(early)
    assert pool.targets[0] == "item 0"
    expected = backtest.fit(pd.concat([early, later], ignore_index=True))
    pd.testing.assert_frame_equal(pool.update(later).frame(), expected.frame())


def test_intervals_and_scaled_metrics_rest_on_the_whole_history():
    pool = backtest.fit(CV, outcomes=TRAIN, metric="mase", season=12)
    future = pd.concat([FUTURE[4:], FUTURE[:2].assign(unique_id="new")]).assign(
        poor=lambda own: own.poor.mask(own.index == 5, 1e6)
    )
    found = pool.predict(future)
    pd.testing.assert_frame_equal(found.table(), pool.predict(future, outcomes=TRAIN).table())
    assert "1 slip" in found.notes[1]
    ends = found.frame(level=[80, 95]).filter(like="local_blend")
    assert list(ends.columns.str.removeprefix("local_blend")) == ["", "-lo-95", "-lo-80", "-hi-80", "-hi-95"]
    assert (np.diff(ends.iloc[:, [1, 2, 0, 3, 4]]) > 0).all()
    with pytest.warns(backtest.BacktestWarning, match="empty cells for 16 pooled forecasts"):
        assert pool.frame(level=[80])["local_blend-lo-80"].notna().equals(CV.cutoff > MONTHS[13])


def test_series_in_several_pieces_share_one_history(monkeypatch):
    monkeypatch.setattr("backtest.pools.fitted.PIECE_ROWS", 60)
    pool = backtest.fit(CV)
    pd.testing.assert_frame_equal(pool.predict(FUTURE).frame([80]), POOL.predict(FUTURE).frame([80]))
    pd.testing.assert_frame_equal(*(backtest.leaderboard(each, show=["cover80"]) for each in (pool, POOL)))
    monkeypatch.setattr("backtest.pools.intervals.COHORT_SERIES", 3)
    pool = backtest.fit(CV)
    pd.testing.assert_frame_equal(
        pool.predict(FUTURE[3:]).frame([80]), pool.predict(FUTURE[3:], outcomes=TRAIN).frame([80])
    )


def test_a_long_frame_gets_rows():
    cv, future = (
        frame.melt(frame.columns.drop(["good", "fair", "poor"]), var_name="model", value_name="forecast")
        for frame in (CV, FUTURE.assign(cutoff=MONTHS[27]))
    )
    found = backtest.fit(cv).predict(future).frame()
    pd.testing.assert_frame_equal(found[: len(future)], future)
    assert set(found[len(future) :].model) == {"local_blend"}
    np.testing.assert_allclose(found.forecast[len(future) :], POOL.predict(FUTURE).frame().local_blend)


@pytest.mark.parametrize("layout", ["intervals", "columns", "rows"])
def test_quantiles_come_back_as_they_were_given(layout):
    keys = ["unique_id", "ds", "cutoff", "y"]
    long = CV.melt(keys, var_name="model", value_name="q50").eval("q10 = q50 - 3").eval("q90 = q50 + 5")
    ends = {
        f"{name}-{end}-80": CV[name] + by for name in ("good", "fair", "poor") for end, by in [("lo", -3), ("hi", 5)]
    }
    rows = long.melt([*keys, "model"], var_name="quantile").assign(
        quantile=lambda own: own["quantile"].str[1:].astype(int) / 100
    )
    frame = {"intervals": CV.assign(**ends), "columns": long, "rows": rows}[layout]
    found = backtest.fit(
        backtest.Study(forecasts=frame, pools={"methods": ["equal"], "combine": "mean"}), "equal"
    ).frame()
    if layout == "intervals":
        values = found[["equal-lo-80", "equal", "equal-hi-80"]]
    elif layout == "columns":
        values = found.query("model == 'equal'")[["q10", "q50", "q90"]]
    else:
        values = found.query("model == 'equal'").value.to_numpy().reshape(-1, 3)
    np.testing.assert_allclose(values, np.add.outer(CV[["good", "fair", "poor"]].mean(axis=1).to_numpy(), [-3, 0, 5]))


def test_the_keywords_reach_the_study():
    cv = CV[CV.ds == CV.cutoff + pd.DateOffset(months=1)].drop(columns="cutoff")
    with pytest.raises(backtest.InputError, match="how far ahead"):
        backtest.fit(cv)
    covariates = TRAIN.assign(price=np.random.default_rng(0).normal(size=len(TRAIN))).drop(columns="y")
    pool = backtest.fit(cv, "local_dm", horizon=1, covariates=covariates, bounds=(0, 55), metric="mse")
    assert pool.label == "local_dm[covariates]"
    assert pool.frame().local_dm.max() == 55
    with pytest.raises(backtest.InputError, match="has its own evaluation"):
        backtest.fit(backtest.Study(forecasts=CV), metric="mse")
    with pytest.raises(backtest.InputError, match="in percent"):
        POOL.frame(level=[0.8])


def test_fitting_prints_nothing_writes_nothing_and_starts_no_cluster(tmp_path):
    CV.to_parquet(tmp_path / "cv.parquet")
    code = (
        "import sys, pandas, backtest; backtest.fit(pandas.read_parquet('cv.parquet'), 'equal').frame();"
        "assert not {'distributed', 'zarr'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert [path.name for path in tmp_path.iterdir()] == ["cv.parquet"]


def test_fit_refuses_a_setting_that_needs_more_than_scores():
    scores = pd.DataFrame({"time": [1, 1, 2, 2], "expert": list("abab"), "log_score": [-1, -2, -1.5, -2], "horizon": 1})
    study = backtest.Study(forecasts=scores, pools={"methods": ["global_opt"], "recalibrate": True})
    with pytest.raises(backtest.InputError, match='recalibrate = true, but "a" gives only log scores'):
        backtest.fit(study, "global_opt")
