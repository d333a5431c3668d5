"""`backtest forecast` and `backtest.forecast`, on stores of real runs."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import backtest
from backtest.analysis.forecast import fan
from backtest.distributions import HUB_LEVELS
from tests.command import command

POOL = "local_dm_tau[mood]"


def read(*arguments):
    done = command("forecast", *arguments)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout))


def test_the_pending_forecast_is_the_mixture_of_the_experts_by_the_pools_weights(store, normals):
    (next_one,) = backtest.forecast(store, POOL)
    given = normals["forecasts"]["path"].query("time == 120").set_index("expert").loc[next_one.weights.index]
    stored = backtest.open_results(store).sel(target="@y", pool=POOL, time=120)
    assert (next_one.time, next_one.origin, next_one.rho, next_one.tau) == ("120", "119", stored.rho, stored.tau)
    assert_allclose(weights := next_one.weights.to_numpy(), stored.weight)
    experts = stats.norm(given["mean"], given["sd"])
    assert next_one.mean() == pytest.approx(weights @ given["mean"])
    assert next_one.density(0.3) == pytest.approx(weights @ experts.pdf(0.3))
    assert next_one.cdf(0.3) == pytest.approx(weights @ experts.cdf(0.3))
    assert weights @ experts.cdf(next_one.quantile(0.9)) == pytest.approx(0.9)
    assert stats.kstest(next_one.sample(5000, seed=0), next_one.cdf).pvalue > 0.01


@pytest.mark.parametrize("window", [None, 30])
def test_the_neighbours_are_the_caliper_and_give_the_weights(normals, window):
    pools = {"methods": ["equal"], "near": {"method": "local_dm_tau", "rho": 0.7, "tau": 3, "window": window}}
    pools["near"] = {key: value for key, value in pools["near"].items() if value is not None}
    past = backtest.forecast(backtest.fit(backtest.Study(**normals | {"pools": pools}), "near"), "near", 100)["@y"]
    mood = normals["covariates"]["path"]["mood"].to_numpy()
    inside = [time for time in range(100 - (window or 99), 100) if abs(mood[time - 1] - mood[99]) < 0.7]
    assert sorted(past.neighbours["neighbour"].astype(int)) == inside
    assert past.n_neighbours == len(inside)
    assert past.neighbours["distance"].is_monotonic_increasing
    assert_allclose(past.weights, special.softmax(3 * past.neighbours.filter(like="score:").mean()))


def test_a_past_forecasts_density_and_pit_are_the_stored_ones(store):
    results = backtest.open_results(store)
    for past in backtest.forecast(results, ["equal", "global_opt", "local_opt"], time=77):
        stored = results.sel(target="@y", pool=past.pool, time=77)
        assert np.log(past.density(past.outcome)) == pytest.approx(float(stored.score))
        assert past.cdf(past.outcome) == pytest.approx(float(stored.pit))


def test_csv_json_and_files_hold_the_same_numbers(store, tmp_path):
    arguments = (store, "--pool", POOL, "--quantiles", "0.9,0.1")
    row, expected = read(*arguments).iloc[0], backtest.forecast(store, POOL)[0]
    assert_allclose(row[["mean", "q0.1", "q0.9"]].tolist(), [expected.mean(), *expected.quantile([0.1, 0.9])])
    assert row["weight:wide"] == pytest.approx(expected.weights["wide"])
    (record,) = json.loads(command("forecast", *arguments, "--format", "json").stdout)
    assert record["quantiles"] == pytest.approx({"0.1": row["q0.1"], "0.9": row["q0.9"]})
    assert (record["weights"], record["outcome"]) == (expected.weights.to_dict(), None)
    assert len(record["nearest"]) == record["neighbours"] == len(read(*arguments, "--neighbours"))
    for name in ("next.json", "next.parquet"):
        assert command("forecast", *arguments, "--out", tmp_path / name).returncode == 0
    assert json.loads((tmp_path / "next.json").read_text()) == [record]
    assert pd.read_parquet(tmp_path / "next.parquet")["mean"][0] == record["mean"]
    assert (
        f"{expected.weights.idxmax()} {expected.weights.max():.2f}"
        in command("forecast", *arguments, "--format", "table").stdout
    )


@pytest.mark.parametrize("more", [(), ("--neighbours",), ("--format", "hubverse")])
def test_names_stay_text_in_a_spreadsheet(store, more):
    table = read(store, "--pool", POOL, *more)
    assert set(table["target"]) == {"'@y"}
    assert not any(name.startswith(("=", "@")) for name in table.columns)


def test_the_pool_is_the_one_in_use_or_else_the_leader(run, normals, store):
    done = command("forecast", store)
    leader = backtest.leaderboard(store).query("rank == 1")["pool"].iloc[0]
    assert leader in done.stdout
    assert f"The pool is {leader}" in done.stderr
    in_use = run(**normals | {"pools": {"methods": ["equal", "local_dm"], "in_use": "equal"}})
    assert backtest.forecast(in_use).table()["pool"].tolist() == ["equal"]


def test_a_store_without_weights_gives_the_same_forecast(run, normals, store):
    lean = run(**normals, output={"weights": False})
    pd.testing.assert_frame_equal(backtest.forecast(lean, POOL).table(), backtest.forecast(store, POOL).table())


def test_a_combining_pool_names_the_pool_it_followed_and_has_its_neighbours(run, normals):
    spaces = normals["spaces"] | {"scaled": {"variables": ["mood"]}}
    store = run(**normals | {"spaces": spaces, "pools": {"methods": ["local_dm", "best_space"]}})
    (combined,) = backtest.forecast(store, "best_space[local_dm]")
    (followed,) = backtest.forecast(store, combined.chosen["followed"])
    assert len(followed.neighbours)
    pd.testing.assert_frame_equal(combined.neighbours, followed.neighbours)


def test_the_fan_holds_each_times_quantiles(store):
    bands = fan(backtest.open_results(store), "@y", POOL, [0.05, 0.5]).set_index("time")
    assert len(bands) == 120
    assert_allclose(bands.loc[60, [0.05, 0.5]], backtest.forecast(store, POOL, 60)[0].quantile([0.05, 0.5]), atol=1e-7)


def test_scores_alone_give_weights_but_no_distribution(run):
    scores = pd.DataFrame({"time": [1, 1, 2, 2], "expert": list("abab"), "log_score": [-1.0, -2.0, -1.0, -3.0]})
    store = run(forecasts={"path": scores, "horizon": 1})
    done = command("forecast", store)
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 1)
    assert "No forecast is pending" in done.stderr
    assert read(store, "--pool", "global_opt", "--time", 2)[["weight:a", "weight:b"]].values.tolist() == [[1, 0]]
    with pytest.raises(backtest.InputError, match="no distribution"):
        backtest.forecast(store, time=2)[0].mean()
    assert "needs distributions" in command("forecast", store, "--format", "hubverse").stderr
    assert fan(store, "target", "equal", [0.5]).empty


def test_categories_are_pooled_by_their_probabilities(run):
    chances = {"a": (0.9, 0.1), "b": (0.5, 0.5)}
    rows = [
        {"time": time, "expert": expert, "category": label, "probability": chance, "outcome": outcome}
        for time, outcome in ((1, "up"), (2, None))
        for expert in chances
        for label, chance in zip(("up", "down"), chances[expert], strict=True)
    ]
    store = run(forecasts={"path": pd.DataFrame(rows), "horizon": 1})
    (next_one,) = backtest.forecast(store, "equal")
    assert next_one.probability("up") == pytest.approx(0.7)
    assert (next_one.sample(4000, seed=0) == "up").mean() == pytest.approx(0.7, abs=0.03)
    row = read(store, "--pool", "equal", "--time", 1).iloc[0]
    assert (row["outcome"], row["p:down"]) == ("up", pytest.approx(0.3))
    submitted = read(store, "--pool", "equal", "--format", "hubverse")
    assert dict(submitted[["output_type_id", "value"]].values) == pytest.approx({"up": 0.7, "down": 0.3})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--pool", "globalopt"), 'Did you mean "global_opt"'),
        (("--target", "z"), "no target"),
        (("--time", "500"), "from 1 to 120"),
        (("--time", "2010Q1"), "whole numbers"),
        (("--quantiles", "5,95"), "between 0 and 1"),
        (("--quantiles", "low"), "not all numbers"),
        (("--out", "next.xls"), "gives no format"),
        (("--format", "hubverse", "--round", "x"), "no round"),
        (("--format", "hubverse", "--pool", "equal", "--pool", "global_opt"), "one pool"),
        (("--format", "hubverse", "--out", "hub", "--model", "../x"), "cannot name a model"),
    ],
)
def test_bad_requests_get_one_message_and_write_nothing(store, arguments, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = command("forecast", store, *arguments)
    assert (done.returncode, done.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert words in done.stderr


def test_parameters_quantiles_and_draws_give_nearly_the_same_leaderboard(run, normals, store):
    given = normals["forecasts"]["path"].astype({"target": "category", "expert": "category"})
    boards = {}
    for column, keys in (("quantile", np.array(HUB_LEVELS)), ("sample", np.arange(5000))):
        long = given.loc[given.index.repeat(len(keys))].assign(**{column: np.tile(keys, len(given))})
        z = stats.norm.ppf(long[column]) if column == "quantile" else np.random.default_rng(0).normal(size=len(long))
        long["value"] = long.pop("mean") + long.pop("sd") * z
        boards[column] = backtest.leaderboard(
            run(**normals | {"forecasts": {"path": long, "horizon": 1}}), experts=True
        )
    exact = backtest.leaderboard(store, experts=True).set_index("pool")
    columns = ["mean_score", "crps", "wis"]
    for column, tolerance in (("quantile", 1e-8), ("sample", 0.03)):
        board = boards[column].set_index("pool").loc[exact.index]
        print(column, abs(board[columns] - exact[columns]).max().to_dict())
        assert_allclose(board[columns], exact[columns], rtol=0, atol=tolerance)
        ahead = exact["mean_score"].to_numpy()[:, None] > exact["mean_score"].to_numpy() + tolerance
        assert (board["rank"].to_numpy()[:, None] < board["rank"].to_numpy())[ahead].all()
