"""Times local_smooth on a long series, and on all 44 influenza targets with two workers.

To compare the long series with another version, name its checkout: `python -m benchmarks.smooth CHECKOUT`.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import backtest
from benchmarks.commands import measure
from benchmarks.kernels import baseline

TIMED = """
import sys, time, numpy as np
from backtest.pools import evaluate
scores, z = np.load(sys.argv[1])
evaluate(scores[:9], z[:9], "local_smooth")
started = time.process_time()
fit = evaluate(scores, z, "local_smooth")
np.savez(sys.argv[2], seconds=time.process_time() - started, values=np.c_[fit.score, fit.weight])
"""


def long_series(checkouts: list[Path]) -> None:
    """Print the CPU time of each checkout with 4 experts and 4 variables, and how far it lies from the first."""
    print("| times | version | seconds | largest difference in a score or weight |\n|--:|---|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for n_times in (300, 3000):
            given, found, runs = Path(folder, "given.npy"), Path(folder, "found.npz"), []
            np.save(given, baseline().workload(n_times, 4, 4))
            for checkout in checkouts:
                subprocess.run([sys.executable, "-c", TIMED, given, found], cwd=checkout, check=True)
                runs.append(dict(np.load(found)))
                difference = np.abs(runs[-1]["values"] - runs[0]["values"]).max()
                print(f"| {n_times:,} | {checkout.name} | {runs[-1]['seconds']:.2f} | {difference:.0e} |")


def main() -> None:
    """Print the time from start to exit, with compiled kernels, and the gain that the run found."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name in ("study.toml", "forecasts.csv", "covariates.csv"):
            shutil.copyfile(Path(os.environ["BACKTEST_DATA"], "flusight", name), folder / name)
        with (folder / "study.toml").open("a") as study:
            study.write('\n[pools]\nmethods = ["global_opt", "local_smooth"]\n')
        run = measure("run", folder / "study.toml", "--out", folder / "out.zarr", "--workers", 2)
        board = backtest.leaderboard(folder / "out.zarr", by="all", baseline="global_opt").set_index("method")
    gain, n = board.loc["local_smooth", ["gain", "n"]]
    print(f"local_smooth on flusight: {run.seconds:.1f} s; {gain:+.1f} over global_opt in {n:,.0f} forecasts")


if __name__ == "__main__":
    long_series([Path(__file__).parents[1], *map(Path, sys.argv[1:])])
    main()
