"""Measures the intervals of pooled point forecasts against statsforecast's way, and times them on many series.

statsforecast takes the quantiles of each series' own past errors at that horizon, with both signs. Both ways get the
same points, those of `local_blend`. The WIS is that of the median and the two intervals, where both ways have them.
"""

import argparse
import os
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

import backtest
from backtest.core.batch import Batch
from backtest.inputs import align, read
from backtest.metrics import Objective, get_metric
from backtest.pools import get_method
from backtest.pools.backtests import Group, Pool
from backtest.pools.intervals import calibrate

PANELS = ("temperature", "prices-np", "m3-monthly", "m3-yearly", "tourism-quarterly")
LEVELS = np.array([0.025, 0.1, 0.5, 0.9, 0.975])
FIRST_ROUND = 3


def pooled(study: backtest.Study, name: str = "local_blend") -> tuple[Batch, backtest.distributions.Distributions]:
    batch = align(study, read(study))
    group = Group(batch, Objective(get_metric("mae")), np.ones(len(batch.rows), bool))
    method = get_method(name)
    pool = Pool(0, name, name, method, method.resolve(), options=method.defaults)
    return batch, group.scores.issued(pool.combiner, group.choose(pool)).forecast


def statsforecasts_way(batch: Batch, point: np.ndarray) -> np.ndarray:
    """NaN before a target has two errors, which is the least that the library accepts."""
    rows = batch.rows
    sizes = np.abs(rows.outcome - point)
    found = np.full((len(point), len(LEVELS)), np.nan)
    for row, first in enumerate(batch.row_edges[rows.target]):
        past = sizes[first:row][rows.time[first:row] <= rows.origin[row]]
        past = past[~np.isnan(past)]
        if len(past) >= 2:
            found[row] = point[row] + np.quantile(np.append(-past, past), LEVELS)
    return found


def compare(study: backtest.Study) -> dict[str, float]:
    batch, forecast = pooled(study)
    point = forecast.mean()
    ours = calibrate(batch, forecast).quantiles(point, np.broadcast_to(LEVELS, (len(point), len(LEVELS))))
    theirs = statsforecasts_way(batch, point)
    outcome = batch.outcome[:, None]
    later = (np.unique(batch.rows.origin, return_inverse=True)[1] >= FIRST_ROUND) & ~np.isnan(batch.outcome)
    both = later & ~np.isnan(theirs[:, 0])
    figures = {}
    for name, found, rows in (("", ours, later), ("theirs, ", theirs, both)):
        inside = (found[:, [1, 0]] <= outcome) & (outcome <= found[:, [3, 4]])
        figures[f"{name}in 80%"], figures[f"{name}in 95%"] = inside[rows].mean(axis=0)
    losses = [np.maximum(LEVELS * (outcome - q), (LEVELS - 1) * (outcome - q))[both].sum() for q in (ours, theirs)]
    return figures | {"WIS over theirs": losses[0] / losses[1]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=100_000, help="how many to time")
    parser.add_argument("folders", nargs="*", type=Path, help="more studies of point forecasts")
    arguments = parser.parse_args()
    data = Path(os.environ["BACKTEST_DATA"])
    sys.path.insert(0, str(data.parent / "bench"))
    retail = import_module("retail")
    warnings.simplefilter("ignore", backtest.BacktestWarning)

    folders = [*(data / "arena" / name for name in PANELS), *arguments.folders]
    studies = {folder.name: backtest.Study.from_toml(folder / "study.toml") for folder in folders}
    studies["retail"] = backtest.Study(forecasts=retail.tables(1000)[1])
    print(pd.DataFrame({name: compare(study) for name, study in studies.items()}).T.round(3).to_string())

    batch, forecast = pooled(backtest.Study(forecasts=retail.tables(arguments.series)[1]), "equal")
    start = time.process_time()
    calibrate(batch, forecast).quantiles(forecast.mean(), np.broadcast_to(LEVELS, (len(forecast), len(LEVELS))))
    print(f"\nTwo intervals for each of {len(forecast):,} forecasts: {time.process_time() - start:.1f} CPU seconds")


if __name__ == "__main__":
    main()
