"""Times `backtest run` with local_smooth on all 44 influenza targets, on two workers. The aim is under 60 s."""

import os
import shutil
import tempfile
from pathlib import Path

import backtest
from backtest.pools import get_method, warm_up
from benchmarks.commands import measure


def main() -> None:
    """Print the time from start to exit, with compiled kernels, and the gain that the run found."""
    warm_up(map(get_method, ("global_opt", "local_smooth")))
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name in ("study.toml", "forecasts.csv", "covariates.csv"):
            shutil.copyfile(Path(os.environ["BACKTEST_DATA"], "flusight", name), folder / name)
        with (folder / "study.toml").open("a") as study:
            study.write('\n[pools]\nmethods = ["global_opt", "local_smooth"]\n')
        run = measure("run", folder / "study.toml", "--out", folder / "out.zarr", "--workers", 2)
        board = backtest.leaderboard(folder / "out.zarr", by="all", against="global_opt").set_index("method")
    gain, n = board.loc["local_smooth", ["gain", "n"]]
    print(f"local_smooth on flusight: {run.seconds:.1f} s; {gain:+.1f} over global_opt in {n:,.0f} forecasts")


if __name__ == "__main__":
    main()
