"""How long a user waits for each command on the macro study, with and without compiled kernels."""

import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.commands import measure

REPEATS = 5


def main() -> None:
    study = Path(os.environ["BACKTEST_DATA"]) / "us-macro" / "honest.toml"
    with tempfile.TemporaryDirectory() as folder:
        store, env = Path(folder) / "macro.zarr", os.environ | {"NUMBA_CACHE_DIR": f"{folder}/kernels"}
        run = ("run", study, "--out", store, "--fresh")
        print("| command | seconds | largest process, MB |\n|---|--:|--:|")
        for label, arguments, repeats in (
            ("first `run --workers 2`, which compiles", (*run, "--workers", 2), 1),
            ("`run`", run, REPEATS),
            ("`run --workers 2`", (*run, "--workers", 2), REPEATS),
            ("`run`, nothing changed", run[:-1], REPEATS),
            ("`leaderboard`", ("leaderboard", store), REPEATS),
            ("`check`", ("check", study), REPEATS),
            ("`report`", ("report", store, "--out", Path(folder) / "report.html"), REPEATS),
            ("`--help`", ("--help",), REPEATS),
        ):
            runs = [measure(*arguments, env=env) for _ in range(repeats)]
            peak = max(max(each.client_mb, each.worker_mb) for each in runs)
            print(f"| {label} | {statistics.median(each.seconds for each in runs):.2f} | {peak or float('nan'):.0f} |")


if __name__ == "__main__":
    main()
