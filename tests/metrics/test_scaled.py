"""MASE, RMSSE, the scaled pinball loss, WAPE and bias agree with utilsforecast, and their scales see no future."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from utilsforecast import losses
from utilsforecast.evaluation import evaluate

import backtest
from backtest.inputs.aligning import align
from backtest.inputs.reading import read
from backtest.pools import get_method
from backtest.pools.backtests import Group, Pool
from backtest.store.memory import InMemory
from tests.command import command

MODELS = ["A", "B", "C"]
SHOWN = ["mase", "rmsse", "wape", "bias"]
pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")


def frames(n_series=8, level=None):
    """Series of all sizes. One is 0 for a long time, one is new, and one has a gap."""
    random = np.random.default_rng(0)
    dates = pd.date_range("2020-01-01", periods=30, freq="MS")
    y = random.poisson(10.0 ** random.uniform(0, 4, (n_series, 1)), (n_series, 30)).astype(float)
    y[0, :22] = 0
    y[1, :16] = np.nan
    y[2, 7] = np.nan
    names = np.array([f"s{index}" for index in range(n_series)])
    train = pd.DataFrame({"unique_id": names.repeat(30), "ds": np.tile(dates, n_series), "y": y.ravel()})
    windows = [train[train["ds"].isin(dates[at + 1 : at + 4])].assign(cutoff=dates[at]) for at in range(18, 27)]
    cv = pd.concat(windows, ignore_index=True)
    for index, model in enumerate(MODELS):
        cv[model] = cv["y"] + random.normal(index - 1, 1 + index, len(cv)) * (1 + cv["y"] ** 0.5)
        if level:
            cv[f"{model}-lo-{level}"] = cv[model] - 3
            cv[f"{model}-hi-{level}"] = cv[model] + 5
    return cv, train


def group_of(cv, train, **evaluation):
    study = backtest.Study(forecasts=cv, evaluation=evaluation, **({} if train is None else {"outcomes": train}))
    batch = align(study, read(study))
    return Group(batch, study.evaluation.objective(), np.ones(len(batch.rows), bool))


def library(cv, train, models):
    """Its mean over the windows that have a finite figure."""
    metrics = [partial(losses.mase, seasonality=4), partial(losses.rmsse, seasonality=4), losses.wape, losses.bias]
    windows = evaluate(cv, metrics, models=models, train_df=train).replace([np.inf, -np.inf], np.nan)
    return windows.groupby("metric")[models].mean().T


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    cv, train = frames()
    out = tmp_path_factory.mktemp("scaled") / "store.zarr"
    pools = {"methods": ["equal", "global_opt", "local_blend"]}
    study = backtest.Study(forecasts=cv, outcomes=train, evaluation={"metric": "mase", "season": 4}, pools=pools)
    backtest.run(study, out=out, client=client)
    return out


def test_tables_equal_the_librarys(store, monkeypatch):
    cv, train = frames()
    cv["equal"] = cv[MODELS].mean(axis=1)
    expected = library(cv, train, [*MODELS, "equal"])
    in_memory = InMemory(group_of(cv.drop(columns="equal"), train, metric="mae", season=4, scale="relative"), [])
    for results in (store, backtest.open_results(store), in_memory):
        board = backtest.leaderboard(results, by="all", experts=True, show=SHOWN).set_index("pool")
        np.testing.assert_allclose(board.loc[expected.index, SHOWN], expected[SHOWN], rtol=1e-10)
    monkeypatch.setattr("backtest.store.window.VALUES_AT_ONCE", 200)
    in_pieces = backtest.leaderboard(store, by="all", experts=True, show=SHOWN).set_index("pool")
    np.testing.assert_allclose(in_pieces.loc[expected.index, SHOWN], expected[SHOWN], rtol=1e-10)
    board = backtest.leaderboard(store, by="series", experts=True, show="rmsse, wape").set_index(["target", "pool"])
    expected = library(cv[cv["unique_id"] == "s2"], train, MODELS)
    np.testing.assert_allclose(board.loc["s2"].loc[MODELS, SHOWN[:3]], expected[SHOWN[:3]], rtol=1e-10)


@pytest.mark.parametrize("days", [np.full(30, 7), np.random.default_rng(0).integers(1, 9, 30)])
def test_a_season_is_counted_in_a_series_own_times(days):
    def redated(frame):
        shift = frame["unique_id"].str[1].astype(int) % 3  # the series' weeks end on different days
        months = {
            name: 12 * (frame[name].dt.year - 2020) + frame[name].dt.month - 1 for name in {"ds", "cutoff"} & {*frame}
        }
        first = pd.Timestamp("2020-01-01")
        frame = frame.assign(
            **{name: first + pd.to_timedelta(days.cumsum()[at] + shift, "D") for name, at in months.items()}
        )
        return frame[frame["unique_id"] > "s2"]

    cv, train = map(redated, frames())
    board = backtest.leaderboard(
        backtest.fit(cv, "equal", outcomes=train, season=4), by="all", experts=True, show=SHOWN
    )
    np.testing.assert_allclose(board.set_index("pool").loc[MODELS, SHOWN], library(cv, train, MODELS)[SHOWN])


def test_the_scaled_pinball_loss_equals_the_librarys():
    cv, train = frames(level=80)
    cv = cv[cv["unique_id"] > "s1"]
    columns = {model: [f"{model}-lo-80", model, f"{model}-hi-80"] for model in MODELS}
    expected = losses.scaled_mqloss(cv, columns, np.array([0.1, 0.5, 0.9]), 4, train)[MODELS].mean()
    results = InMemory(group_of(cv, train, metric="scaled_pinball", season=4), [])
    board = backtest.leaderboard(results, by="all", experts=True).set_index("pool").loc[MODELS]
    np.testing.assert_allclose(board["scaled_pinball"], expected, rtol=1e-10)
    np.testing.assert_allclose(board["mean_score"], expected, rtol=1e-10)


def test_the_command_shows_them_and_counts_what_is_left_out(store):
    done = command("leaderboard", store, "--by", "all", "--show", "rmsse,wape,bias")
    assert all(heading in done.stdout for heading in ("MASE", "RMSSE", "WAPE", "bias"))
    assert "12 forecasts whose series had not changed" in done.stderr
    assert "6 forecasts whose series had too little past" in done.stderr
    refused = command("leaderboard", store, "--metric", "bias")
    assert refused.returncode == 2
    assert "--show bias" in refused.stderr


def test_without_a_past_they_are_refused():
    cv, _ = frames()
    with pytest.raises(backtest.InputError, match="outcomes"):
        group_of(cv, None, metric="rmsse")
    results = InMemory(group_of(cv, None, metric="mae"), [])
    for options in ({"metric": "mase"}, {"show": ["wape", "rmsse"]}):
        with pytest.raises(backtest.InputError, match="outcomes"):
            backtest.leaderboard(results, **options)
    assert backtest.leaderboard(results, by="all", metric="mase", start="2022-02")["mase"].notna().all()


@pytest.mark.parametrize("lag", [0, 2])
def test_a_scale_uses_each_outcome_as_it_was_known_at_the_origin(lag):
    random = np.random.default_rng(1)
    releases = [(name, at, at + lag + late) for name in "ab" for at in range(30) for late in (0, 1, 5)]
    outcomes = pd.DataFrame(releases, columns=["target", "time", "as_of"]).assign(outcome=random.normal(size=180))
    made = [(name, at, expert) for name in "ab" for at in range(12, 30) for expert in "xy"]
    forecasts = pd.DataFrame(made, columns=["target", "time", "expert"]).assign(point=random.normal(size=72), horizon=2)
    batch = group_of(forecasts, outcomes, metric="mase", season=3).batch
    for row, origin in enumerate(batch.rows.origin):
        own = outcomes[(outcomes["target"] == batch.series_names[batch.rows.target[row]])]
        change = own[own["as_of"] <= origin].groupby("time")["outcome"].last().diff(3)
        assert batch.rows.scale[row] == pytest.approx(change.abs().mean())
        assert batch.rows.squared_scale[row] == pytest.approx((change**2).mean())


@pytest.mark.parametrize("metric", ["mase", "rmsse"])
def test_optimal_weights_minimise_the_scaled_loss(metric):
    cv, train = frames()
    group = group_of(cv[(cv["unique_id"] == "s0") | (cv["unique_id"] == "s3")], train, metric=metric, season=4)
    method = get_method("global_opt")
    weights = group.choose(Pool(0, "", "", method, method.resolve({}))).weights
    batch = group.batch
    errors = batch.forecasts(batch.members).mean() - batch.outcome[:, None]
    trials = np.random.default_rng(0).dirichlet(np.full(3, 0.5), 5000)
    for last in batch.row_edges[1:] - 1:
        past = (batch.rows.target == batch.rows.target[last]) & (batch.times <= batch.rows.origin[last])
        past &= batch.rows.scale > 0
        misses = np.abs(np.vstack([weights[last], trials]) @ errors[past].T)
        scaled = misses / batch.rows.scale[past] if metric == "mase" else misses**2 / batch.rows.squared_scale[past]
        assert scaled[0].sum() <= scaled.sum(axis=1).min() * (1 + 1e-5)


def test_your_own_metric_sees_the_series_and_its_scale(monkeypatch):
    def priced(forecast, outcome):
        return np.where(forecast.series == "s3", 5.0, 1.0) * np.abs(forecast.median() - outcome) / forecast.scale

    monkeypatch.setitem(backtest.metrics.metric._REGISTERED, "priced", backtest.Metric("priced", priced, "point"))
    results = InMemory(group_of(*frames(), metric="mase", season=4), [])
    board = backtest.leaderboard(results, by="series", target=["s3", "s4"], experts=True, show=["priced"])
    np.testing.assert_allclose(board["priced"], board["mase"] * np.where(board["target"] == "s3", 5, 1))
