"""Stores that the tests of pooled forecasts share. Read them, never change them."""

import warnings

import numpy as np
import pandas as pd
import pytest

import backtest


@pytest.fixture(scope="session")
def run(client, tmp_path_factory):
    def run(**sections):
        out = tmp_path_factory.mktemp("forecast") / "results.zarr"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", backtest.BacktestWarning)
            backtest.run(backtest.Study(**sections), out=out, client=client)
        return out

    return run


@pytest.fixture(scope="session")
def normals():
    """Three normal experts at the times 1 to 120, the last one pending. Who is right depends on the last `mood`."""
    rng = np.random.default_rng(4)
    mood, signal = rng.normal(size=121), rng.normal(size=120)
    outcome = signal + np.sign(mood[:-1]) + rng.normal(size=120)
    outcome[-1] = np.nan
    experts = {"=SUM(A1)": (1, 1.0), "../x": (-1, 1.0), "wide": (0, 2.0)}
    times = np.arange(1, 121)
    forecasts = pd.concat(
        pd.DataFrame(
            {"time": times, "target": "@y", "expert": name, "mean": signal + bias, "sd": sd, "outcome": outcome}
        )
        for name, (bias, sd) in experts.items()
    )
    return {
        "forecasts": {"path": forecasts.reset_index(drop=True), "horizon": 1},
        "covariates": {"path": pd.DataFrame({"time": np.arange(121), "mood": mood})},
        "spaces": {"mood": {"variables": ["mood"], "standardize": "none"}},
        "evaluation": {"metric": "log_score"},
        "pools": {
            "methods": ["global_opt", "local_opt", "local_dm", "local_dm_tau"],
            "rho": [0.5, 1.0, 2.0],
            "tau": [1, 5, 25],
        },
    }


@pytest.fixture(scope="session")
def store(run, normals):
    return run(**normals)
