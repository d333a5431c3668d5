"""Leaderboards under any metric and scale, set against sums that are made the slow and obvious way."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scoringrules
from scipy.stats import gmean

import backtest
from backtest.analysis import grids, significance
from backtest.analysis.selection import metrics_of, select
from backtest.pools.scoring import Scores
from backtest.store import Results, layout
from tests.analysis.tables import fitted, long_table, printed
from tests.command import command

pytestmark = pytest.mark.filterwarnings("ignore:One time")

SPACE = {"covariates": pd.DataFrame({"time": range(31), "x": np.sin(np.arange(31))})}
POOLS = {"methods": ["global_opt", "local_dm"], "rho": [0.5, 1.5]}


def point_forecasts(unit=1.0):
    """Four models' points for two targets of different size. Two models have gaps, and never overlap."""
    random, rows = np.random.default_rng(0), []
    for target, size in (("small", 10), ("large", 1000)):
        for time, outcome in enumerate(size * random.uniform(1, 2, 30), 1):
            for expert, error in (("close", 0.05), ("early", 0.2), ("late", 0.1), ("naive", 0.3)):
                point = outcome * np.exp(error * random.normal())
                if {"early": time <= 12, "late": time > 15}.get(expert, True):
                    rows.append((target, time, expert, unit * point, unit * outcome))
    return pd.DataFrame(rows, columns=["target", "time", "expert", "point", "outcome"])


def point_study(run, unit=1.0, **tables):
    forecasts = {"path": point_forecasts(unit), "benchmarks": ["naive"]}
    tables = {"spaces": {"x": {"variables": ["x"], "placebo": 3}}, "evaluation": {"metric": "mae"}} | tables
    return run(forecasts=forecasts, **SPACE, pools=POOLS, **tables)


@pytest.fixture(scope="module")
def points(run):
    return point_study(run)


@pytest.fixture(scope="module")
def issued(points):
    """Every pool's and expert's point, and the outcome, by target and time."""
    table = point_forecasts()
    wide = table.pivot(index=["target", "time"], columns="expert", values="point")
    weights = backtest.export(points, "weights").merge(table)
    pooled = (weights["weight"] * weights["point"]).groupby([weights["target"], weights["time"], weights["pool"]])
    return wide.join(pooled.sum().unstack()), table.groupby(["target", "time"])["outcome"].first()


@pytest.mark.parametrize("scale", ["natural", "log", "relative"])
@pytest.mark.parametrize(("metric", "power"), [("mae", 1), ("mse", 2)])
def test_every_column_equals_the_obvious_sum(points, issued, metric, power, scale):
    forecasts, outcome = (np.log1p(each) if scale == "log" else each for each in issued)
    if scale == "log":  # pools are then checked by their own tests, since their average depends on the scale
        forecasts = forecasts[["close", "early", "late", "naive"]]
    losses = forecasts.sub(outcome, axis=0).abs() ** power
    if scale == "relative":
        losses = losses.div(losses["naive"].groupby("target").mean(), axis=0, level="target")

    def ratio(first, second):
        both = losses[first].notna() & losses[second].notna()
        return losses[first][both].mean() / losses[second][both].mean()

    def skill(name):
        return gmean([ratio(name, other) for other in ("close", "early", "late", "naive")], nan_policy="omit")

    board = backtest.leaderboard(points, by="all", experts=True, baseline="naive", metric=metric, scale=scale)
    for row in board[board["pool"].isin(losses.columns)].itertuples():
        own = losses[row.pool].dropna()
        gain = (losses["naive"] - own).sum()
        expected = len(own), own.sum(), own.mean(), gain, ratio(row.pool, "naive"), skill(row.pool) / skill("naive")
        assert (row.n, row.score, row.mean_score, row.gain, row.relative, row.pairwise) == pytest.approx(expected)
    assert len(board) == 7
    assert board.dropna(subset="rank")["score"].is_monotonic_increasing
    assert set(board.loc[board["has_gaps"], "pool"]) == {"early", "late"}
    assert set(board["metric"]) == {metric}
    if metric == "mse":
        assert board["rmse"].to_numpy() == pytest.approx(np.sqrt(board["mean_score"]))


def test_the_tests_and_the_verdict_follow_the_metric(points, issued):
    losses = issued[0].sub(issued[1], axis=0) ** 2
    gains = (losses["equal"] - losses["global_opt"]).groupby("time").sum().to_numpy()
    board = printed("leaderboard", points, "--by", "all", "--metric", "mse", "--stats", "--format", "csv")
    row = board.set_index("pool").loc["global_opt"]
    expected = np.ravel(significance.gain_test(gains[None], 1))
    assert [row["gain_low"], row["gain_high"], row["p_value"]] == pytest.approx(expected)
    best = board[board["method"] != "benchmark"].iloc[0]
    assert (
        f"{best['pool']} leads, ahead of equal by {best['gain']:,.0f} in MSE"
        in backtest.verdict(points, metric="mse")[0]
    )
    assert "MSE from 1 to 30; lower is better" in command("leaderboard", points, "--metric", "mse").stdout


def test_placebos_are_scored_by_the_metric_that_is_asked_for(points, issued):
    weights = backtest.export(points, "weights", pool="local_dm[x~2]").merge(point_forecasts())
    placebo = (weights["weight"] * weights["point"]).groupby([weights["target"], weights["time"]]).sum()
    gain = ((issued[0]["equal"] - issued[1]) ** 2 - (placebo - issued[1]) ** 2).sum()
    gains = backtest.placebo_gains(points, by="all", metric="mse").set_index("placebo")["gain"]
    assert gains[2] == pytest.approx(gain)
    [test] = backtest.placebo_test(points, by="all", metric="mse").itertuples()
    assert test.as_good == (gains >= test.gain).sum()


def test_outcomes_in_any_unit_give_the_same_ranks_and_tests(run, points):
    tiny = point_study(run, 1e-12)
    first, second = (backtest.leaderboard(store, stats=True) for store in (points, tiny))
    columns = ["pool", "rank", "relative", "p_value", "p_adjusted", "in_mcs", "placebo_p", "note"]
    pd.testing.assert_frame_equal(first[columns], second[columns])
    assert first["rank"].max() == 4
    assert backtest.verdict(tiny)[1] == backtest.verdict(points)[1]
    assert "e-11" in command("leaderboard", tiny, "--format", "markdown").stdout


def test_a_packed_store_gives_the_same_leaderboard(run, points, monkeypatch):
    monkeypatch.setattr(layout.Layout, "packed", True)
    packed = point_study(run)
    assert backtest.open_results(packed).attrs["packed"]
    for options in ({"stats": True, "start": 5}, {"metric": "mse", "by": "all"}):
        first, second = (backtest.leaderboard(store, experts=True, **options) for store in (points, packed))
        pd.testing.assert_frame_equal(first, second)


@pytest.fixture(scope="module")
def fixed_cells(run):
    """The study of `points`, with a pool for each of its cells and one whose caliper holds everything."""
    fixed = {"methods": [], **{f"at{i}": {"method": "local_dm", "rho": [rho]} for i, rho in enumerate((0.5, 1.5, 1e9))}}
    forecasts = {"path": point_forecasts(), "benchmarks": ["naive"]}
    return run(
        forecasts=forecasts, **SPACE, spaces={"x": {"variables": ["x"]}}, pools=fixed, evaluation={"metric": "mae"}
    )


@pytest.mark.parametrize("metric", ["mae", "mse"])
def test_a_cell_and_a_rerun_equal_the_studies_that_they_stand_for(points, fixed_cells, metric):
    options = {"metric": metric, "scale": "relative", "start": 8}
    summary = backtest.robustness(points, **options)
    gains = backtest.leaderboard(fixed_cells, by="all", **options).set_index("pool")["gain"]
    [grid] = summary.grids.query("pool == 'local_dm[x]'").itertuples()
    assert [grid.worst, grid.best] == pytest.approx(sorted(gains[["at0[x]", "at1[x]"]]))
    [effect] = summary.variables_of("local_dm[x]")["gain"]
    assert effect == pytest.approx(grid.gain - gains["at2[x]"])  # without x, every caliper holds the whole history


def test_the_cells_of_a_pool_tuned_on_the_log_score_can_be_totalled_under_a_loss(panel):
    selection = select(panel, metric="mae", target="B/old")
    one = selection.results.backtest(selection.targets[0], selection.results.index("pool")["local_dm[x]"])
    scores, counted = Scores(one.target, selection.objective), grids.in_period(selection, one)
    cells, totals = grids.cell_totals(selection, one)
    for rho, total in zip(cells["rho"], totals, strict=True):
        fixed = replace(one, pool=replace(one.pool, settings={**one.pool.settings, "rho": [rho]}))
        assert total == pytest.approx(scores.merit(one.pool.combiner, fixed.choose())[counted].sum())
    assert len(set(totals)) == 3


def test_a_store_tuned_on_the_log_score_is_ranked_by_the_losses_of_its_mixtures(panel):
    results = Results(panel)
    boards = {
        name: backtest.leaderboard(results, by="all", metric=name).set_index("pool") for name in metrics_of(results)
    }
    plain = backtest.leaderboard(results, by="all").set_index("pool")
    assert boards["crps"]["mean_score"].to_dict() == pytest.approx(plain["crps"].to_dict())
    assert (2 * boards["pinball"]["mean_score"]).to_dict() == pytest.approx(plain["wis"].to_dict())
    assert boards["wis"]["pairwise"].to_dict() == pytest.approx(plain["pairwise_wis"].to_dict())
    assert boards["log_score"][["relative", "pairwise"]].isna().all(axis=None)
    assert boards["mae"]["rank"]["oracle"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--metric", "crps"], 'cannot give the metric "crps". They can give: mae, mse'),
        (["--metric", "log_score"], "They can give: mae, mse"),
        (["--metric", "mape"], 'Did you mean "mae"?'),
        (["--scale", "logs"], 'Did you mean "log"?'),
    ],
)
def test_a_metric_that_the_store_cannot_give_is_refused(points, arguments, message):
    done = command("leaderboard", points, *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


def test_a_scale_that_does_not_apply_is_refused(panel):
    with pytest.raises(backtest.InputError, match=r"log_score.* cannot be taken on the relative scale.*wis"):
        backtest.leaderboard(panel, scale="relative")
    with pytest.raises(backtest.InputError, match=r"log\(x \+ 1\), but A/old at \d+ has the outcome -\d"):
        backtest.leaderboard(panel, metric="mae", scale="log")


def test_results_without_a_pooled_expert_are_refused(points):
    results = backtest.open_results(points)
    with pytest.raises(backtest.InputError, match="lack early, but the pools' scores still rest"):
        backtest.leaderboard(results.drop_sel(expert="early"))
    assert "naive" not in set(backtest.leaderboard(results.drop_sel(expert="naive"), metric="mse")["pool"])


def test_an_outcome_that_every_expert_ruled_out_is_a_miss_in_the_other_columns(run):
    outcome = np.r_[np.linspace(4.6, 5.4, 9), 50.0]
    levels, values = np.array([0.05, 0.25, 0.5, 0.75, 0.95]), np.array([3.0, 4.5, 5.0, 5.5, 7.0])
    rows = [
        (time, expert, level, value, y)
        for time, y in enumerate(outcome, 1)
        for expert in "ab"
        for level, value in zip(levels, values, strict=True)
    ]
    forecasts = pd.DataFrame(rows, columns=["time", "expert", "quantile", "value", "outcome"])
    with pytest.warns(backtest.BacktestWarning):
        store = run(forecasts={"path": forecasts, "bounds": [0, 20], "resolution": 0}, pools={"methods": ["equal"]})
    wis = 2 * scoringrules.quantile_score(outcome[:, None], values, levels).mean()
    boards = (backtest.leaderboard(store, metric=metric).set_index("pool") for metric in (None, "wis"))
    by_score, by_wis = (board.loc["equal"] for board in boards)
    assert (by_score.n, by_score.ruled_out, by_score.cover90, by_score.wis) == pytest.approx((9, 1, 0.9, wis))
    assert (by_wis.n, by_wis.ruled_out, by_wis.cover90, by_wis.mean_score) == pytest.approx((10, 1, 0.9, wis))
    for format in ("table", "markdown", "latex"):
        assert "ruled out 1 outcome" in command("leaderboard", store, "--format", format).stdout
    assert "ruled out" not in command("leaderboard", store, "--metric", "wis").stdout


def test_a_row_with_gaps_shows_no_figure_that_looks_comparable(points):
    lines = command("leaderboard", points, "--by", "all", "--experts").stdout.splitlines()
    late, close = (next(line for line in lines if f"{name} (expert)" in line).split() for name in ("late", "close"))
    assert late[:3] == ["late", "(expert)", "30"]
    assert len(late) == 6 < len(close)  # then only gain, relative and pairwise


def test_the_verdict_names_an_expert_or_benchmark_that_beats_every_pool():
    scores = np.random.default_rng(0).normal([-1, -3, -3, -0.5], 0.1, (40, 4))
    pool = fitted(forecasts={"path": long_table(y=scores), "benchmarks": ["e3"]})
    total = backtest.leaderboard(pool, experts=True).set_index("pool")["score"]
    assert backtest.verdict(pool)[2] == (
        f"The benchmark e3 beats every pool, the best of them by {total['e3'] - total['global_opt']:.2f}; "
        f"the expert e0 alone beats every pool, the best of them by {total['e0'] - total['global_opt']:.2f}."
    )


@pytest.mark.parametrize("metric", ["brier", "rps"])
def test_categories_are_ranked_by_their_squared_errors(metric):
    random, labels = np.random.default_rng(0), ["low", "middle", "high"]
    chances, outcome = random.dirichlet(np.ones(3), (20, 2)), random.integers(3, size=20)
    index = pd.MultiIndex.from_product([range(20), ["a", "b"], labels], names=["time", "expert", "category"])
    table = pd.DataFrame({"probability": chances.ravel(), "outcome": np.take(labels, outcome).repeat(6)}, index)
    pool = fitted("equal", forecasts={"path": table.reset_index(), "categories": labels})
    errors = np.column_stack((chances, chances.mean(axis=1, keepdims=True))) - np.eye(3)[outcome, None]
    expected = np.square(errors.cumsum(axis=2) if metric == "rps" else errors).sum(axis=(0, 2))
    board = backtest.leaderboard(pool, metric=metric, experts=True, by="all").set_index("pool")
    np.testing.assert_allclose(board["score"][["a", "b", "equal"]], expected)


def test_words_without_a_stated_order_have_no_ranked_probability_score():
    labels = ["low", "middle", "high"]
    index = pd.MultiIndex.from_product([range(5), ["a", "b"], labels], names=["time", "expert", "category"])
    table = pd.DataFrame({"probability": [0.2, 0.3, 0.5] * 10, "outcome": "low", "horizon": 1}, index).reset_index()
    with pytest.raises(backtest.InputError, match="order of the categories"):
        backtest.leaderboard(backtest.fit(table, "equal"), metric="rps")
    pool = backtest.fit(backtest.Study(forecasts={"path": table, "categories": labels}), "equal")
    assert backtest.leaderboard(pool, metric="rps")["mean_score"].item() == pytest.approx(0.8**2 + 0.5**2)
