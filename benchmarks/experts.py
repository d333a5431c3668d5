"""Runs the two from-raw studies, and sets their experts beside the authors' forecasts.

python -m benchmarks.experts [us-macro] [bikes] [--keep FOLDER]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import backtest
from backtest.core.arrays import Floats
from backtest.core.times import format_times
from backtest.distributions import Distributions, normal, student_t
from backtest.store import Results
from benchmarks.commands import BACKTEST, measure

# The first time that is compared, how its scores are summarised, and the limit in minutes on two cores.
STUDIES = {"us-macro": ("2010Q1", "mean", 10), "bikes": ("2012-02-06", "median", 15)}
MEMORY_GB = 2.0


def their_way(expert: str, made: Distributions, outcome: Floats) -> Floats:
    """Our forecasts' log scores, under a near copy of the way in which the authors' scripts score that expert."""
    made, outcome, given = made[made.given], outcome[made.given], made.given
    numbers = made.values.reshape(len(made), -1)
    if expert == "bart":  # they score the draws of the forest alone, without the error
        made = normal(made.mean(), numbers[:, : numbers.shape[1] // 2].std(axis=1))
    elif expert.startswith("sv_"):  # they score one normal with the draws' mean and variance
        made = normal(made.mean(), made.sd())
    scores = np.full(len(given), np.nan)
    scores[given] = made.log_score(outcome)
    return scores


def bvar_with_their_prior(series: pd.DataFrame, first: str) -> pd.Series:
    """Log scores by time and target. Their slopes' prior sd is 0.2 in every unit, and their prior scatter is the
    residuals' whole sum of squares, which about doubles the predictive variance."""
    values, scores = series.to_numpy(), {}
    rows, start, m = np.column_stack([np.ones(len(values)), values]), series.index.get_loc("1965Q4"), values.shape[1]
    penalty = np.diag([100.0**-2] + [0.2**-2] * m)
    for t in range(series.index.get_loc(first), len(values)):
        y, x, new = values[start:t], rows[start - 1 : t - 1], rows[t - 1]
        spread = np.linalg.inv(penalty + x.T @ x)
        slopes, df = spread @ x.T @ y, len(y) + 3
        scatter = np.linalg.lstsq(x, y)[1] + np.sum(y * (y - x @ slopes), axis=0)
        made = student_t(df, new @ slopes, np.sqrt((1 + new @ spread @ new) * scatter / df))
        scores[series.index[t]] = pd.Series(made.log_score(values[t]), series.columns)
    return pd.concat(scores)


def forecasts(store: Path) -> pd.DataFrame:
    """Our experts' predictive means and log scores."""
    results, tables = backtest.open_results(store), []
    for name in results.target.values:
        target = Results(store).target(Results(store).index("target")[name])
        times, distributions = format_times(target.times, results.attrs["time_kind"]), target.distributions
        for at, expert in enumerate(results.expert.values):
            made = distributions[:, at]
            scores = {"log_score": target.expert_score[:, at], "their_way": their_way(expert, made, target.outcome)}
            tables.append(
                pd.DataFrame({"time": times, "target": name, "expert": expert, "mean": made.mean(), **scores})
            )
    return pd.concat(tables)


def compare(ours: pd.DataFrame, theirs: pd.DataFrame, start: str, summary: str) -> pd.DataFrame:
    """The correlation of means over all times, and the log scores from `start`."""
    rows = []
    both = ours.merge(theirs, on=["time", "target", "expert"], suffixes=("", "_authors"), validate="1:1")
    for (target, expert), pairs in both.groupby(["target", "expert"]):
        scores = pairs.loc[pairs.time >= start, ["log_score", "log_score_authors", "their_way"]].agg(summary)
        score, authors, rescored = scores
        correlation = pairs["mean"].corr(pairs["mean_authors"])
        rows.append((target, expert, len(pairs), correlation, score, authors, score - authors, rescored - authors))
    columns = ["target", "expert", "n", "correlation", "ours", "authors", "gap", "gap their way"]
    return pd.DataFrame(rows, columns=columns)


def time_runs(name: str, data: Path, folder: Path) -> None:
    """Run without the last period, then with it, then once more with nothing changed."""
    minutes = STUDIES[name][2]
    study, store, series = (
        folder / name / "from-raw.toml",
        folder / f"{name}-from-raw.zarr",
        folder / name / "series.csv",
    )
    if not study.exists():
        subprocess.run(
            [BACKTEST, "fetch", name, folder / name, "--from", data / "oscbvar"], check=True, stdout=sys.stderr
        )
    run, whole = ("run", study, "--out", store, "--workers", 2), series.read_text()
    try:
        series.write_text("".join(whole.splitlines(keepends=True)[:-1]))
        full = measure(*run, "--fresh")
    finally:
        series.write_text(whole)
    print(f"\n{name}: the limits are {minutes * 60} s and {MEMORY_GB} GB a process")
    for label, done in {
        "full run": full,
        "one new period": measure(*run),
        "no change": measure(*run),
    }.items():
        peak = max(done.client_mb, done.worker_mb) / 1000
        print(f"  {label:15}{done.seconds:7.1f} s{peak:6.2f} GB{done.seconds / full.seconds:7.1%} of the full run")
    report(name, data, folder)


def report(name: str, data: Path, folder: Path) -> None:
    """Print the comparison with the authors' forecasts, and the pools' scores."""
    (start, summary, _), store = STUDIES[name], folder / f"{name}-from-raw.zarr"
    ours = forecasts(store).set_index(["time", "target"])
    if (bvar := ours.expert == "bvar").any():
        scores = bvar_with_their_prior(pd.read_csv(folder / name / "series.csv", index_col="time"), start)
        ours.loc[bvar, "their_way"] = scores.reindex(ours.index[bvar]).to_numpy()
    print(f"\n{summary} log score from {start}")
    table = compare(ours.reset_index(), pd.read_csv(data / name / "forecasts.csv"), start, summary)
    print(table.to_string(index=False, float_format="{:.3f}".format))
    board = backtest.leaderboard(store).pivot(index="target", columns="method", values="score")
    print(f"\n{board.to_string(float_format='{:.1f}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=" or ".join(STUDIES))
    parser.add_argument("--keep", type=Path, help="a folder for the tables and stores; a temporary one by default")
    options = parser.parse_args()
    if "BACKTEST_DATA" not in os.environ or not set(options.studies) <= set(STUDIES):
        parser.error(f"set BACKTEST_DATA to the folder of reference data, and choose from {', '.join(STUDIES)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.studies or STUDIES:
            time_runs(name, Path(os.environ["BACKTEST_DATA"]), options.keep or Path(scratch))


if __name__ == "__main__":
    main()
