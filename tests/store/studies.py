"""Small studies that state their horizon, metric, scale and methods, so that no default bears on a test."""

from pathlib import Path

import pandas as pd

import backtest
from tests.studies import tables

LOG_SCORE = {"metric": "log_score", "scale": "natural"}
FIVE = 'methods = ["equal", "global_opt", "local_opt", "local_dm", "local_dm_tau"]'
STUDY = """
[forecasts]
path = "forecasts.csv"
horizon = 1

[covariates]
path = "covariates.csv"

[spaces.plane]
variables = ["x1", "x2"]

[evaluation]
metric = "log_score"
scale = "natural"

[pools]
rho = [0, 0.5, 1, 2, 5]
tau = [1, 10, 100]
{pools}
"""


def write_study(folder, forecasts=None, *, pools=FIVE, **sizes):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    made, covariates = tables(**sizes)
    (made if forecasts is None else forecasts).to_csv(folder / "forecasts.csv", index=False)
    covariates.to_csv(folder / "covariates.csv", index=False)
    (folder / "study.toml").write_text(STUDY.format(pools=pools))
    return folder / "study.toml"


def study_of_places(table, pools, **more):
    """For the tables of `tests.engine.made.forecasts`."""
    return backtest.Study(
        forecasts={"path": table, "columns": {"target": ["place"]}, "horizon": 1},
        covariates=pd.DataFrame({"time": range(400), "x": [(17 * time % 23) / 11 for time in range(400)]}),
        spaces={"s": {"variables": ["x"]}},
        pools=pools,
        evaluation=LOG_SCORE,
        **more,
    )
