"""A robustness study of 100,000 macro-sized backtests: time, memory, speed-up, and what larger clusters would meet."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from backtest.engine.executor import Executor
from backtest.engine.plan import TASKS_A_SECOND
from backtest.store import open_results
from benchmarks.commands import measure

STUDY = """
[forecasts]
path = "forecasts.parquet"
horizon = 1
[covariates]
path = "covariates.parquet"
[spaces.subset]
variables = ["a", "b", "c", "d", "e"]
subsets = { min = 1 }
[spaces.manhattan]
variables = ["a", "b", "c", "d"]
distance = "manhattan"
[spaces.chebyshev]
variables = ["a", "b", "c", "d"]
distance = "chebyshev"
[pools]
methods = ["global_opt", "local_opt", "local_dm", "local_dm_tau"]
"""
ONE_LARGE = (
    STUDY.partition("[spaces")[0] + '[spaces.four]\nvariables = ["a", "b", "c", "d"]\n[pools]\nmethods = ["local_opt"]'
)


def write_study(folder: Path, targets: int, times: int = 154, experts: int = 4) -> Path:
    """101 pools a target, on the default grids. Experts weigh the pooling variables wrongly, each in their own way."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(times + 1, 5))
    outcome = z[:-1, :4].sum(axis=1) + rng.normal(size=(targets, times))
    mean = z[:-1, :4] @ rng.uniform(0, 2, (targets, 4, experts))
    sd = rng.uniform(1, 2, (targets, 1, experts))
    scores = -0.5 * ((outcome[:, :, None] - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
    dates = pd.date_range("1980-07-01", periods=times + 1, freq="QS" if times < 200 else "D")
    axes = [[f"series {n:04}" for n in range(targets)], dates[1:], [f"expert {k}" for k in range(experts)]]
    index = pd.MultiIndex.from_product(axes, names=["target", "time", "expert"])
    folder.mkdir(parents=True, exist_ok=True)
    pd.DataFrame({"log_score": scores.ravel()}, index).reset_index().to_parquet(folder / "forecasts.parquet")
    pd.DataFrame(z, columns=list("abcde")).assign(time=dates).to_parquet(folder / "covariates.parquet")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def row(label: str, study: Path, workers: int, out: Path | None = None) -> dict[str, float]:
    out = out or study.with_suffix(".zarr")
    run = measure("run", study, "--out", out, "--workers", workers, "--fresh")
    work = open_results(out).attrs["work"]
    size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    kernel = work["kernel_seconds"] / workers
    print(
        f"| {label} | {work['computed']:,} | {workers} | {run.seconds:.1f} | {run.seconds / kernel:.2f} "
        f"| {run.client_mb:.0f} | {run.worker_mb:.0f} | {size / 1e6:.0f} |",
        flush=True,
    )
    files = sum(1 for path in out.rglob("*") if path.is_file())
    return {"seconds": run.seconds, "tasks": work["tasks"], "bytes": size, "files": files}


def task_rate(count: int = 3000) -> float:
    """Empty tasks a second, through one client and the scheduler in its process."""
    with Executor(workers=2) as session:
        session.client.submit(abs, 0).result()
        started = time.perf_counter()
        done = sum(1 for _ in session.map(abs, range(count), total=count, description="Empty tasks"))
        return done / (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="where to leave the large store, for benchmarks.browse")
    keep = parser.parse_args().keep
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure("run", write_study(folder / "warm", 1))  # compiles, if need be
        print(
            "| study | backtests | workers | seconds | ÷ kernel time a worker | client, MB | worker, MB | store, MB |"
        )
        print("|---|--:|--:|--:|--:|--:|--:|--:|")
        small = row("100 targets × 154 times", write_study(folder / "small", 100), 2)
        study, out = write_study(folder / "large", 1000), keep or folder / "large.zarr"
        alone, large = (row("1,000 targets × 154 times", study, workers, out) for workers in (1, 2))
        study = write_study(folder / "long", 1, times=30_000, experts=8)
        study.write_text(ONE_LARGE)
        long = [row("`local_opt`, 1 target × 30,000 times", study, workers) for workers in (1, 2)]
        board = measure("leaderboard", out, "--by", "all")
        planning = measure("check", folder / "large" / "study.toml")
    print(f"\nTen times the targets: {large['seconds'] / small['seconds']:.1f} times the time.")
    speed_ups = alone["seconds"] / large["seconds"], long[0]["seconds"] / long[1]["seconds"]
    print(f"Two workers against one: {speed_ups[0]:.2f} times as fast (1,000 targets), {speed_ups[1]:.2f} (one).")
    print(f"`leaderboard --by all` on the large store: {board.seconds:.1f} s, {board.client_mb:.0f} MB.")
    print(f"Reading and planning it, by `check`: {planning.seconds:.1f} s.")
    print(f"The client and scheduler pass {task_rate():.0f} empty tasks a second.\n")
    print("| workers (estimate) | backtests/s | tasks/s | MB written/s | files/s |\n|--:|--:|--:|--:|--:|")
    for workers in (100, 1000):
        rate = workers / (2 * large["seconds"])  # studies of this size a second, in one long enough to fill the cluster
        tasks = min(rate * large["tasks"], TASKS_A_SECOND)
        rates = (rate * 101_000, tasks, rate * large["bytes"] / 1e6, rate * large["files"])
        print(f"| {workers:,} | " + " | ".join(f"{each:,.0f}" for each in rates) + " |")


if __name__ == "__main__":
    main()
