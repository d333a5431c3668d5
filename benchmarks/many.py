"""Times `run` on many short series, on one worker and on two, and beyond memory."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.commands import BACKTEST, Measured, measure

STUDY = '[forecasts]\npath = "cv.parquet"\n[pools]\nmethods = ["{}"]\n[evaluation]\nmetric = "mae"\nscale = "natural"\n'
PARTS = ("short", "workers", "large")


def run(folder: Path, method: str, *options: object, program: Path = BACKTEST) -> Measured:
    shutil.rmtree(folder / "study.zarr", ignore_errors=True)
    (folder / "study.toml").write_text(STUDY.format(method))
    return measure("run", folder / "study.toml", *options, program=program)


def megabytes(store: Path) -> float:
    return sum(file.stat().st_size for file in store.rglob("*") if file.is_file()) / 1e6


def timed(folder: Path, method: str, workers: int) -> str:
    """The times, the peak memory of the client and of a worker, and the size of the store."""
    done = run(folder, method, "--workers", workers)
    memory = f"client {done.client_mb:,.0f} MB, worker {done.worker_mb:,.0f} MB"
    size = megabytes(folder / "study.zarr")
    return f"{done.seconds:.1f} s, {done.cpu_seconds:.1f} CPU s, {memory}, store {size:,.0f} MB"


def made_up(n_series: int, folder: Path, *shape: int) -> Path:
    script = Path(os.environ["BACKTEST_DATA"]).parent / "bench" / "retail.py"
    subprocess.run([sys.executable, script, str(n_series), folder, *map(str, shape)], check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        run(made_up(10, folder), "local_blend")  # compiles
        if "short" in given.only:
            made_up(10_000, folder)
            for method in ("equal", "local_blend"):
                print(f"{method} on 10,000 series: {timed(folder, method, 2)}", flush=True)
        sizes = {"workers": (3_000, (1, 2)), "large": (30_000, (2,))}
        for n_series, counts in (sizes[part] for part in given.only if part in sizes):
            made_up(n_series, folder, 30, 28)
            for workers in counts:
                found = timed(folder, "local_blend", workers)
                print(f"{n_series * 30 * 28:,} forecasts in one history, {workers} workers: {found}", flush=True)


if __name__ == "__main__":
    main()
