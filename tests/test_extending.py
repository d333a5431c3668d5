"""A user's metric, combiner and method each take one call, and then reach the store and the leaderboard."""

import numpy as np
import pytest

import backtest
from backtest.distributions import points
from tests.engine.made import forecasts, study


def test_one_call_each_adds_a_metric_a_combiner_and_a_method(tmp_path):
    def cubed(forecast, outcome):
        return abs(forecast.mean() - outcome) ** 3

    def highest(members, weights, parameters):
        return points(np.where(weights > 0, members.mean(), -np.inf).max(axis=1))

    def first_two(problem):
        return backtest.Choice(np.tile([np.log(0.5), np.log(0.5), -np.inf], (len(problem.present), 1)))

    backtest.register_metric(backtest.Metric("cubed", cubed, needs="mean"))
    backtest.register_combiner(backtest.Combiner("highest", highest))
    backtest.register_method(backtest.Method("first_two", first_two))
    table, pools = forecasts("a"), {"methods": [], "mine": {"method": "first_two", "combine": "highest"}}
    results = backtest.run(study(table, pools, evaluation={"metric": "cubed"}), tmp_path / "out.zarr", workers=1)

    pooled = table[table.expert != "e2"].groupby("time").max(numeric_only=True)
    losses = abs(pooled["mean"] - pooled["outcome"]) ** 3
    np.testing.assert_allclose(results["loss"].sel(target="a", pool="mine"), losses)
    row = backtest.leaderboard(results).set_index("pool").loc["mine"]
    assert (row["metric"], row["method"], row["score"]) == ("cubed", "first_two", pytest.approx(losses.sum()))
    assert backtest.forecast(results, "mine")["a"].mean() == pytest.approx(pooled["mean"].iloc[-1])
