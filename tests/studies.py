"""Small made-up studies on disk, and the comparison of two sets of results."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd

import backtest
from backtest.pools import methods

ON_SCORES = [method for method in methods.METHODS if not method.fits_expert]  # these need no outcomes
METHODS = 'methods = ["equal", "global_opt", "local_opt", "local_dm", "local_dm_tau"]'
STUDY = """
[forecasts]
path = "forecasts.csv"
horizon = 1

[covariates]
path = "covariates.csv"

[spaces.plane]
variables = ["x1", "x2"]
{space}

[pools]
rho = [0, 0.5, 1, 2, 5]
tau = [1, 10, 100]
{pools}
"""


def tables(targets=3, times=40, experts=3, seed=0):
    """Normal experts whose skill varies with x1 and x2. More times or targets leave the others as they were."""
    x = np.random.default_rng([seed, 0]).normal(size=(times, 2))
    rows = []
    for target in range(targets):
        outcome = x.sum(axis=1) + np.random.default_rng([seed, 1, target]).normal(size=times)
        for expert in range(experts):
            mean = x @ np.random.default_rng([seed, 2, target, expert]).uniform(0, 2, 2)
            score = -0.5 * ((outcome - mean) / 1.5) ** 2 - np.log(1.5 * np.sqrt(2 * np.pi))
            columns = {"target": f"y{target}", "expert": f"e{expert}", "log_score": score, "outcome": outcome}
            rows.append(pd.DataFrame({"time": np.arange(1, times + 1), **columns}))
    # x at one time drives the outcome at the next.
    return pd.concat(rows, ignore_index=True), pd.DataFrame({"time": np.arange(times), "x1": x[:, 0], "x2": x[:, 1]})


def write_study(folder, forecasts=None, *, space="", pools="", **sizes):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    made, covariates = tables(**sizes)
    (made if forecasts is None else forecasts).to_csv(folder / "forecasts.csv", index=False)
    covariates.to_csv(folder / "covariates.csv", index=False)
    (folder / "study.toml").write_text(
        STUDY.format(space=space, pools=pools if "methods" in pools else f"{METHODS}\n{pools}")
    )
    return folder / "study.toml"


def assert_same(one, other):
    """The same cells, and scores within 1e-8."""
    one, other = (each if hasattr(each, "data_vars") else backtest.open_results(each) for each in (one, other))
    assert set(one.variables) == set(other.variables)
    for name in one.variables:
        if one[name].dtype.kind == "f" and name not in ("rho", "tau"):
            np.testing.assert_allclose(one[name].values, other[name].values, rtol=0, atol=1e-8, err_msg=name)
        else:
            np.testing.assert_array_equal(one[name].values, other[name].values, err_msg=name)


def files(folder):
    """Every file's contents and time of writing."""
    found = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path: (hashlib.sha256(path.read_bytes()).hexdigest(), path.stat().st_mtime_ns) for path in found}
