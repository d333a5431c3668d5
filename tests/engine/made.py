"""Small made-up studies of normal forecasts at several places."""

import numpy as np
import pandas as pd

import backtest


def forecasts(places="abc", times=24, experts=3, seed=0):
    """More times, places or experts leave the others as they were. The last time is pending."""
    tables = []
    for place in places:
        outcome = np.random.default_rng([seed, ord(place)]).normal(size=times)
        for expert in range(experts):
            noise = np.random.default_rng([seed, ord(place), expert + 1]).normal(size=times)
            columns = {"place": place, "expert": f"e{expert}", "mean": outcome + noise * (0.5 + expert / 2), "sd": 1.0}
            known = np.where(np.arange(times) < times - 1, outcome, np.nan)
            tables.append(pd.DataFrame({"time": np.arange(1, times + 1), **columns, "outcome": known}))
    return pd.concat(tables, ignore_index=True)


def study(table, pools, **tables):
    covariates = pd.DataFrame({"time": np.arange(400), "x": np.sin(np.arange(400) * 1.7)})
    given = {"path": table, "horizon": 1, "columns": {"target": ["place"]}}
    return backtest.Study(
        forecasts=given, covariates=covariates, spaces={"s": {"variables": ["x"]}}, pools=pools, **tables
    )
