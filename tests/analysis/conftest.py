"""Small stores, made by real runs."""

import itertools

import numpy as np
import pandas as pd
import pytest

import backtest
from benchmarks.calibration import papers_experts
from tests.analysis.tables import long_table, panel_forecasts, study


@pytest.fixture(scope="session")
def run(client, tmp_path_factory):
    """Runs a study given by its tables, and gives its store's path."""
    folder, numbers = tmp_path_factory.mktemp("analysis"), itertools.count()

    def run(**tables):
        out = folder / f"{next(numbers)}.zarr"
        backtest.run(study(**tables), out=out, client=client)
        return out

    return run


@pytest.fixture(scope="session")
def panel(run):
    """Normal forecasts of 14 targets, with an expert who joins late, a benchmark, and a last time that is pending."""
    forecasts = {"path": panel_forecasts(), "columns": {"target": ["place", "age group"]}, "benchmarks": ["oracle"]}
    return run(
        forecasts=forecasts,
        covariates=pd.DataFrame({"time": range(41), "x": np.random.default_rng(1).normal(size=41)}),
        spaces={"x": {"variables": ["x"]}},
        pools={"methods": ["global_opt", "local_dm"], "rho": [0, 1, 2]},
        evaluation={"start": 11},
    )


@pytest.fixture(scope="session")
def simulation_tables():
    """The paper's simulation, with a series of noise and a trend beside its two regressors."""
    random = np.random.default_rng(0)
    log_scores, x = papers_experts(random, 300, 1)
    covariates = pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "noise": random.normal(size=300), "trend": range(300)})
    return {"forecasts": long_table(y=log_scores), "covariates": covariates.assign(time=range(1, 301))}


@pytest.fixture(scope="session")
def simulation(run, simulation_tables):
    """A real space and one of noise, each with 19 placebos."""
    spaces = {"real": ["x1", "x2"], "noise": ["noise"]}
    spaces = {name: {"variables": names, "known_in_advance": True, "placebo": 19} for name, names in spaces.items()}
    return run(**simulation_tables, spaces=spaces, pools={"methods": ["global_opt", "local_dm"]})


@pytest.fixture(scope="session")
def narrow_grids(run, simulation_tables):
    """Beside the default grid, some that are too narrow, and a pool that is held to one cell."""
    narrow = {"method": "local_dm", "rho": [0.05, 0.1, 0.2, 0.3]}
    pools = {"methods": ["local_dm"], "narrow": narrow, "averaged": narrow | {"select": "average"}}
    pools["four"] = {"method": "local_dm_tau", "rho": [0, 1], "tau": [2, 5]}
    pools["fixed"] = {"method": "local_dm_tau", "rho": 1, "tau": 5}
    spaces = {"s": {"variables": ["x1", "x2"], "known_in_advance": True}}
    return run(**simulation_tables, spaces=spaces, pools=pools, evaluation={"start": 100})


@pytest.fixture(scope="session")
def subsets(run, simulation_tables):
    """The 15 subsets of four variables."""
    space = {"variables": ["x1", "x2", "noise", "trend"], "known_in_advance": True, "subsets": {"min": 1}}
    return run(**simulation_tables, spaces={"s": space}, pools={"methods": ["global_opt", "local_dm", "best_space"]})
