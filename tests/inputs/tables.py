"""Small tables, and what is read from them before any alignment."""

import warnings

import numpy as np
import pandas as pd

from backtest import Study, inputs
from backtest.core.times import format_times


def read(forecasts, **tables):
    """The sources of a study, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sources = inputs.read(Study(forecasts=one_ahead(forecasts), **tables))
    return sources, "\n".join(str(warning.message) for warning in caught)


def cases(forecasts, **tables):
    """Each case as (target, time, origin)."""
    table = read(forecasts, **tables)[0].forecasts
    times, origins = (format_times(ticks, table.calendar.kind) for ticks in (table.cases.time, table.cases.origin))
    return [(table.targets.labels[n], *pair) for n, *pair in zip(table.cases.target, times, origins, strict=True)]


def entries(forecasts, **tables):
    """Each entry's distribution as plain numbers, by case and expert."""
    table = read(forecasts, **tables)[0].forecasts
    return {
        (int(case), table.experts[expert]): table.distributions[[index]].values.round(10).tolist()
        for index, (case, expert) in enumerate(zip(table.case, table.expert, strict=True))
    }


def normals(times, experts="ab", seed=0, **columns):
    """Normal forecasts of noise. A column has one value, or one a time."""
    outcome = np.random.default_rng(seed).normal(size=len(times))
    parts = [
        pd.DataFrame(
            {"time": list(times), "expert": name, "mean": ord(name) % 3 - 1, "sd": 1, "outcome": outcome, **columns}
        )
        for name in experts
    ]
    return pd.concat(parts, ignore_index=True)


def dates(start, count, frequency):
    return pd.date_range(start, periods=count, freq=frequency)


def one_ahead(forecasts):
    """The section for some tables, whose forecasts are made at the previous time unless they say otherwise."""
    if isinstance(forecasts, dict) and forecasts.keys() & {"path", "data", "hub"}:
        return forecasts if "hub" in forecasts else {"horizon": "previous", **forecasts}
    return forecasts if isinstance(forecasts, dict) else {"path": forecasts, "horizon": "previous"}
