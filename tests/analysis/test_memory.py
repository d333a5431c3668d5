"""Pools that were computed in memory are ranked, judged and exported as a store's are."""

import numpy as np
import pandas as pd
import pytest

import backtest
from backtest.store.memory import InMemory
from backtest.store.results import Results


@pytest.fixture(scope="module")
def in_memory(panel):
    """The same pools, computed again."""
    stored = Results(panel)
    group = stored.group_of(np.arange(stored.size("target")))
    pools = [(pool, lambda targets, own, pool=pool: own.choose(pool)) for pool in map(stored.pool, (1, 2))]
    return InMemory(group, pools, {"start": 11})


@pytest.mark.filterwarnings("ignore::backtest.BacktestWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"by": "all", "experts": True, "stats": True},
        {"by": "age group", "metric": "mae", "scale": "relative", "baseline": "late"},
        {"target": ["A/old", "G/young"], "metric": "wis", "end": 30},
    ],
)
def test_the_leaderboard_is_that_of_the_store(panel, in_memory, options, monkeypatch):
    monkeypatch.setattr("backtest.store.window.VALUES_AT_ONCE", 1000)
    pd.testing.assert_frame_equal(backtest.leaderboard(in_memory, **options), backtest.leaderboard(panel, **options))


def test_the_verdict_forecasts_and_exports_are_those_of_the_store(panel, in_memory):
    assert backtest.verdict(in_memory) == backtest.verdict(panel)
    pd.testing.assert_frame_equal(*(backtest.forecast(each, "local_dm").table() for each in (in_memory, panel)))
    for table in ("scores", "weights", "forecasts"):
        found, stored = (backtest.export(each, table, pool=["global_opt", "late"]) for each in (in_memory, panel))
        pd.testing.assert_frame_equal(found, stored)
