"""Times `run` on many short series: beside another installation such as the last release, and beyond memory."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.commands import BACKTEST, measure

STUDY = '[forecasts]\npath = "cv.parquet"\n[pools]\nmethods = ["{}"]\n[evaluation]\nmetric = "mae"\nscale = "natural"\n'
PARTS = ("short", "workers", "large")


def timed(folder: Path, method: str, workers: int, program: Path = BACKTEST) -> str:
    """The times, the peak memory of the client and of a worker, and the size of the store."""
    store = folder / "study.zarr"
    shutil.rmtree(store, ignore_errors=True)
    (folder / "study.toml").write_text(STUDY.format(method))
    run = measure("run", folder / "study.toml", "--workers", workers, program=program)
    size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
    memory = f"client {run.client_mb:,.0f} MB, worker {run.worker_mb:,.0f} MB"
    return f"{run.seconds:.1f} s, {run.cpu_seconds:.1f} CPU s, {memory}, store {size / 1e6:,.0f} MB"


def made_up(n_series: int, folder: Path, *shape: int) -> Path:
    script = Path(os.environ["BACKTEST_DATA"]).parent / "bench" / "retail.py"
    subprocess.run([sys.executable, script, str(n_series), folder, *map(str, shape)], check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="the `backtest` program of another installation")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    given = parser.parse_args()
    programs = {"this": BACKTEST} | ({"beside": given.beside} if given.beside else {})
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for program in programs.values():
            timed(made_up(10, folder), "local_blend", 1, program)  # compiles
        if "short" in given.only:
            made_up(10_000, folder)
            for name, program in programs.items():
                for method in ("equal", "local_blend"):
                    print(f"{name}: {method} on 10,000 series: {timed(folder, method, 2, program)}", flush=True)
        sizes = {"workers": (3_000, (1, 2)), "large": (30_000, (2,))}
        for n_series, counts in (sizes[part] for part in given.only if part in sizes):
            made_up(n_series, folder, 30, 28)
            for workers in counts:
                found = timed(folder, "local_blend", workers)
                print(f"{n_series * 30 * 28:,} forecasts in one history, {workers} workers: {found}", flush=True)


if __name__ == "__main__":
    main()
