"""Inputs for the tests' studies, and a reader of what commands print."""

import io

import numpy as np
import pandas as pd

import backtest
from tests.command import command


def study(forecasts, pools=None, evaluation=None, **tables):
    """A study that states all that has a default: one step ahead, the log score and the paper's pools, unless told."""
    forecasts = forecasts if isinstance(forecasts, dict) else {"path": forecasts}
    horizon = {} if {"origin", "horizon"} & set(forecasts["path"]) else {"horizon": 1}
    methods = ["global_opt", "local_opt", "local_dm", "local_dm_tau"] if "spaces" in tables else ["global_opt"]
    return backtest.Study(
        forecasts=horizon | forecasts,
        pools={"methods": methods} | (pools or {}),
        evaluation={"metric": "log_score", "scale": "natural"} | (evaluation or {}),
        **tables,
    )


def fitted(pool="global_opt", **tables):
    """One of a study's pools, beside the equal pool. It needs no cluster and no store."""
    return backtest.fit(study(**tables), pool)


def long_table(**targets):
    """A table of forecasts from each target's log scores (T, K), at times 1 to T."""
    return pd.DataFrame(
        [
            (time + 1, target, f"e{expert}", score)
            for target, scores in targets.items()
            for (time, expert), score in np.ndenumerate(scores)
        ],
        columns=["time", "target", "expert", "log_score"],
    )


def panel_forecasts():
    """Each expert's normal forecast of 7 places by 2 ages at 40 times."""
    random, rows = np.random.default_rng(0), []
    experts = {"sharp": (0.5, 0.6), "wide": (1.0, 2.0), "late": (0.8, 1.0), "oracle": (0.1, 0.2)}  # error, sd
    for place in "ABCDEFG":
        for age in ("old", "young"):
            for time, outcome in enumerate(random.normal(size=40), 1):
                for expert, (error, sd) in experts.items():
                    if expert != "late" or time > 20:
                        mean = outcome + error * random.normal()
                        rows.append((time, place, age, expert, mean, sd, outcome if time < 40 else np.nan))
    return pd.DataFrame(rows, columns=["time", "place", "age group", "expert", "mean", "sd", "outcome"])


def printed(*arguments):
    """The CSV that a command prints."""
    done = command(*arguments)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout), engine="pyarrow")
