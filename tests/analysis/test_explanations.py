"""The table of experts in an explanation gives the pool's weights again."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax

import backtest

pytestmark = pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")

SOFTMAX = {
    "local_dm": {"rho": [1.5]},
    "local_dm_tau": {"rho": [1.5, 3], "tau": [2, 7]},
    "local_knn": {"k": [5], "tau": [3]},
    "local_regression": {"bandwidth": [1, 2], "tau": [3]},
    "local_widths": {"rho": [0.5, 3], "tau": [3]},
    "dynamic": {"half_life": [4]},
    "bma": {"window": 9},
}


@pytest.fixture(scope="module")
def forecasts():
    """Two places of different size. `late` joins when errors have grown, and `patchy` misses a third of the times."""
    random = np.random.default_rng(3)
    table = pd.MultiIndex.from_product([[1, 50], range(24)], names=["target", "time"]).to_frame(index=False)
    table["outcome"] = table["target"] * random.normal(5, 1, len(table))
    size = table["target"] * (0.3 + table["time"] / 12)
    parts = [
        table.assign(expert=name, mean=table["outcome"] + noise * size * random.normal(size=len(table)), sd=size)
        for name, noise in {"always": 1.0, "late": 0.5, "patchy": 0.8}.items()
    ]
    return pd.concat([parts[0], parts[1].query("time > 14"), parts[2].query("time % 3 != 1")], ignore_index=True)


@pytest.mark.parametrize(("metric", "share"), [("log_score", False), ("mae", False), ("mae", True)])
def test_skill_gives_the_weights_although_experts_were_absent(forecasts, metric, share, client):
    pools = {name: settings | {"share": share} for name, settings in SOFTMAX.items()}
    study = backtest.Study(
        forecasts={"path": forecasts, "horizon": 1},
        spaces={"s": {"variables": ["level"]}},
        pools={"methods": list(SOFTMAX), **pools},
        evaluation={"metric": metric, "scale": "natural"},
    )
    results = backtest.run(study, client=client)
    for time in (19, 23):
        for item in backtest.forecast(results, list(SOFTMAX), time, target="50"):
            experts = item.explanation.experts.set_index("expert")
            neighbours = item.explanation.neighbours
            assert_allclose(softmax(np.nan_to_num(item.tau, nan=1) * experts["skill"]), experts["weight"], atol=1e-8)
            assert experts["n"].to_dict() == {name: neighbours[f"score:{name}"].count() for name in experts.index}
            assert experts["n"]["late"] < len(neighbours) or item.pool == "local_knn[s]"
            if item.pool == "local_dm_tau[s]":
                assert experts["local_mean"].sort_values(ascending=metric == "mae").index.equals(experts.index)


def test_a_pool_that_learns_from_revisions_is_explained_by_the_releases_that_it_saw(forecasts, client):
    own = forecasts.query("target == 1")
    first = own.drop_duplicates("time")[["target", "time", "outcome"]].assign(as_of=lambda rows: rows["time"])
    revised = first.assign(as_of=first["time"] + 3, outcome=first["outcome"] + first["time"] % 2)
    study = backtest.Study(
        forecasts={"path": own.drop(columns="outcome"), "horizon": 1},
        outcomes={"path": pd.concat([first, revised], ignore_index=True)},
        pools={"methods": ["bma"], "bma": {"learn_from": "newest"}},
    )
    found = backtest.forecast(backtest.run(study, client=client), "bma", 20)[0].explanation
    assert_allclose(softmax(found.experts["skill"]), found.experts["weight"], atol=1e-8)
    seen = found.neighbours.set_index("time")["outcome"] - first.set_index(first["time"].astype(str))["outcome"]
    assert_allclose(seen[["15", "17", "19"]], [1, 0, 0])
