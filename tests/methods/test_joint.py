"""`local_joint`, from its gains in simulations to what a user reads of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import backtest
from backtest.pools import get_method
from backtest.pools.evaluation import array_problem
from benchmarks import joint as simulated
from tests.analysis.tables import printed
from tests.command import command

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")

POOL = "local_joint[s]"
TIMES = 60


def tables():
    """`flat` is right where x < 0, and the outcome is 3 + 2x elsewhere. The last time is pending."""
    random = np.random.default_rng(0)
    covariates = pd.DataFrame(
        {"time": range(TIMES), "other": random.normal(size=TIMES), "x": random.normal(size=TIMES)}
    )
    covariates.loc[TIMES - 1, "x"] = 1.0
    outcome = np.where(covariates["x"] < 0, 0, 3 + 2 * covariates["x"]) + 0.3 * random.normal(size=TIMES)
    rows = pd.DataFrame({"time": range(TIMES), "horizon": 1, "mean": 0.0, "outcome": np.r_[outcome[:-1], np.nan]})
    forecasts = pd.concat([rows.assign(expert="flat", sd=0.3), rows.assign(expert="vague", sd=3.0).drop(20)])
    return forecasts.reset_index(drop=True), covariates


def study(forecasts, **pools):
    spaces = {"s": {"variables": ["x"]}, "both": {"variables": ["other", "x"]}}
    spaces = {name: space | {"known_in_advance": True} for name, space in spaces.items()}
    pools = {"methods": ["local_joint"]} | pools
    return backtest.Study(forecasts=forecasts, covariates=tables()[1], spaces=spaces, pools=pools)


def as_scores(forecasts):
    scores = norm.logpdf(forecasts["outcome"], forecasts["mean"], forecasts["sd"])
    return forecasts.drop(columns=["mean", "sd"]).assign(log_score=scores)


def choose(outcome, z, scores, horizon=1, window=None):
    problem = replace(array_problem(scores, z, horizon=horizon), outcome=outcome)
    return get_method("local_joint").function(problem, window=window)


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    out = tmp_path_factory.mktemp("joint") / "out.zarr"
    backtest.run(study(tables()[0], methods=["local_joint", "best_space"]), out=out, client=client)
    return out


def test_it_beats_a_regression_fitted_apart_and_costs_little_where_none_is_needed():
    assert simulated.gains(simulated.halves, range(1))[:, 0].mean() > 0.1
    assert simulated.gains(simulated.one_is_right, range(1)).mean(axis=0).min() > -0.02


@pytest.mark.parametrize(("horizon", "window"), [(1, None), (3, 12)])
@pytest.mark.filterwarnings("error")
def test_nothing_after_the_origin_reaches_a_forecast_and_units_do_not_matter(horizon, window):
    outcome, z, scores = (each[:30].copy() for each in simulated.diluted_halves(np.random.default_rng(horizon)))
    z[:, 1] = 4.0
    z[[1, 15], 2] = scores[9, 0] = np.nan
    scores[11] = -np.inf, -900
    before = choose(outcome, z, scores, horizon, window)
    np.testing.assert_allclose(before.weights.sum(axis=1) + np.nan_to_num(before.details["fitted"][:, 0]), 1)
    np.testing.assert_allclose(before.weights[[0, 9, 15], 0], [0.5, 0, 0.5])

    scaled = choose(1e6 + 1000 * outcome, z * 1e-4 - 3, scores - np.log(1000), horizon, window)
    np.testing.assert_allclose(
        (scaled.details["fitted"] - [0, 1e6, 0]) / [1, 1000, 1000], before.details["fitted"], atol=1e-6
    )

    outcome[21:] *= 1e9
    scores[21:] *= 7
    z[21 + horizon :] += 50
    after = choose(outcome, z, scores, horizon, window)
    for name, values in before.to_arrays().items():
        np.testing.assert_array_equal(after.to_arrays()[name][: 21 + horizon], values[: 21 + horizon])
    assert not np.allclose(after.weights[21 + horizon], before.weights[21 + horizon])


def test_the_stored_scores_are_those_of_the_mixture_that_is_issued(store):
    results = backtest.open_results(store).isel(target=0)
    for pool in (POOL, "best_space[local_joint]"):
        item = backtest.forecast(store, pool, time=50)[0]
        mean, sd = item.regression[["(mean)", "(sd)"]]
        assert item.weights.sum() == pytest.approx(1)
        stored = results.sel(pool=pool, time=50)
        assert stored["score"] == pytest.approx(
            np.log(item.weights @ norm.pdf(item.outcome, [0, 0, mean], [0.3, 3, sd]))
        )
        grid = np.linspace(-20, 20, 40001)
        assert stored["crps"] == pytest.approx(((item.cdf(grid) - (grid >= item.outcome)) ** 2).sum() / 1000, abs=2e-3)
    errors = backtest.leaderboard(store, metric="mse").set_index("pool")["mean_score"]
    assert errors[POOL] < errors["equal"] / 2
    weights = printed("export", store, "weights").query("pool == @POOL")
    np.testing.assert_allclose(weights.groupby("time")["weight"].sum(), 1)


def test_the_figure_of_weights_shows_the_fitted_expert(store):
    assert "(fitted)" in [layer.label for layer in backtest.plot.weights(store, pool=POOL)]


def test_the_explanation_gives_the_line_that_holds_in_its_half(store):
    item = backtest.forecast(store, POOL)[0]
    terms = item.explanation.details["The fitted expert"].set_index("term")["coefficient"]
    assert terms.to_dict() == pytest.approx({"(intercept)": 3, "(latest outcome)": 0, "x (in advance)": 2}, abs=0.3)
    assert terms @ [1, tables()[0]["outcome"][TIMES - 2], 1] == pytest.approx(item.regression["(mean)"])
    assert item.explanation.experts["expert"][0] == "(fitted)"
    assert item.quantile(0.5) == pytest.approx(5, abs=0.3)
    assert "The fitted expert has the weight 0.9" in command("forecast", store, "--pool", POOL, "--explain").stdout


def test_a_saved_pool_predicts_what_the_study_did(store, tmp_path):
    forecasts, covariates = tables()
    backtest.fit(study(forecasts.query("time < 50")), POOL).save(tmp_path / "pool.zarr")
    pool = backtest.load(tmp_path / "pool.zarr").update(forecasts.query("50 <= time < 59"), covariates)
    item = pool.predict(forecasts.query("time == 59"), covariates)[0]
    stored = backtest.forecast(store, POOL)[0]
    pd.testing.assert_series_equal(item.weights, stored.weights)
    pd.testing.assert_series_equal(item.regression, stored.regression)
    np.testing.assert_allclose(item.quantile([0.1, 0.9]), stored.quantile([0.1, 0.9]))
    assert "The fitted expert" in item.explanation.details
    assert "so the space adds" in backtest.verdict(pool)[-1]
    assert backtest.robustness(pool, recompute=False).variables["finding"].tolist() == ["matters"]


def test_log_scores_beside_outcomes_give_the_same_pool_and_pass_the_audit(store, client, tmp_path):
    given = study(as_scores(tables()[0]).dropna())
    scores = backtest.run(given, out=tmp_path / "out.zarr", client=client)["score"].sel(pool=POOL)
    np.testing.assert_allclose(scores, backtest.open_results(store)["score"].sel(pool=POOL)[:, :-1])
    assert backtest.audit(given, cuts=1, client=client).findings == ()


@pytest.mark.parametrize(
    ("change", "pools", "said"),
    [
        (lambda table: as_scores(table).drop(columns="outcome"), {}, "without an outcome"),
        (lambda table: as_scores(table).assign(outcome=table["outcome"] / 100), {}, "cannot be densities"),
        (lambda table: as_scores(table).assign(outcome=(table["outcome"] > 1) * 1.0), {}, "cannot be densities"),
        (lambda table: table.drop(columns="sd"), {}, "point forecasts"),
        (lambda table: table.drop(columns="sd").assign(family="poisson", mean=2, outcome=3), {}, "counts, bins"),
        (lambda table: table, {"share": True}, "setting share"),
        (lambda table: table, {"combine": "mean"}, "setting combine"),
        (lambda table: table, {"recalibrate": True}, "setting recalibrate"),
    ],
)
def test_what_it_cannot_use_is_refused(change, pools, said):
    given = study(change(tables()[0]), **pools)
    with pytest.raises(backtest.InputError, match=f"local_joint .*{said}"):
        backtest.check(given)
    with pytest.raises(backtest.InputError, match=f"local_joint .*{said}"):
        backtest.fit(given, POOL)


def test_arrays_of_scores_are_refused():
    with pytest.raises(backtest.InputError, match="needs a study"):
        backtest.evaluate([[-1.0, -2.0]], [0.0], "local_joint")
