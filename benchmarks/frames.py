"""Times `fit`, `predict` and the leaderboard on a frame of many series, beside utilsforecast and a pool in plain NumPy.

Each size runs in a process of its own. Its peak memory includes Python and the frames that it was given.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from utilsforecast import evaluation, losses

import backtest
from benchmarks.many import made_up

SHOWN = ["mase", "rmsse", "wape", "bias"]


def timed(name, work):
    started = time.process_time()
    result = work()
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"  {name:<44}{seconds:7.2f} CPU s, peak so far {peak / 1e9:.2f} GB", flush=True)
    return result


def frames(folder):
    return [pd.read_parquet(folder / f"{name}.parquet") for name in ("train", "cv", "next")]


def as_arrays(cv):
    """The panel as `passes.pool` takes it."""
    cutoffs = np.unique(cv.cutoff)
    return SimpleNamespace(
        x=cv.drop(columns=["unique_id", "ds", "cutoff", "y"]).to_numpy()[..., None],
        y=cv.y.to_numpy(),
        levels=np.array([0.5]),
        series=pd.factorize(cv.unique_id)[0],
        horizon=((cv.ds - cv.cutoff).dt.days.to_numpy() + 15) // 30 - 1,
        round=np.searchsorted(cutoffs, cv.cutoff),
        known=np.searchsorted(cutoffs, cv.ds),
        rounds=len(cutoffs),
    )


def measure(folder, small):
    warnings.simplefilter("ignore")
    train, cv, future = frames(small)  # this loads the compiled code
    backtest.fit(cv).predict(future).frame(level=[80])
    train, cv, future = timed("reading the frames", lambda: frames(folder))
    pool = timed("fit", lambda: backtest.fit(cv, outcomes=train, metric="mase", season=12))
    for name in ("predict, with intervals", "predict again"):
        timed(name, lambda: pool.predict(future).frame(level=[80, 95]))
    timed("leaderboard with four metrics", lambda: backtest.leaderboard(pool, by="all", experts=True, show=SHOWN))

    both = timed("frame of the past forecasts", pool.frame)
    both = both.assign(equal=cv.drop(columns=["unique_id", "ds", "cutoff", "y"]).mean(axis=1))
    metrics = [partial(losses.mase, seasonality=12), partial(losses.rmsse, seasonality=12), losses.nd, losses.bias]
    timed("utilsforecast.evaluate, on the same rows", lambda: evaluation.evaluate(both, metrics, train_df=train))
    sys.path.insert(0, str(Path(os.environ["BACKTEST_DATA"]).parent / "bench"))
    timed("passes.py, from arrays and without intervals", partial(import_module("passes").pool, as_arrays(cv)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--measure", type=Path, nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.measure:
        measure(*given.measure)
        return
    with tempfile.TemporaryDirectory() as temporary:
        small = made_up(50, Path(temporary, "small"))
        for n_series in given.series:
            print(f"{n_series:,} series, {36 * n_series:,} forecasts", flush=True)
            command = [
                sys.executable,
                "-m",
                "benchmarks.frames",
                "--measure",
                made_up(n_series, Path(temporary)),
                small,
            ]
            subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})


if __name__ == "__main__":
    main()
