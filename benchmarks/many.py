"""Times `run` on many short series, beside another installation such as the last release."""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = '[forecasts]\npath = "cv.parquet"\n[pools]\nmethods = ["{}"]\n[evaluation]\nmetric = "mae"\nscale = "natural"\n'


def timed(program: Path, folder: Path, method: str, workers: int) -> str:
    """The wall time, the CPU time of all processes, and the size of the store."""
    store = folder / "study.zarr"
    shutil.rmtree(store, ignore_errors=True)
    (folder / "study.toml").write_text(STUDY.format(method))
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    started = time.perf_counter()
    subprocess.run([program, "run", folder / "study.toml", "--workers", str(workers)], check=True, capture_output=True)
    wall = time.perf_counter() - started
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    size = sum(file.stat().st_size for file in store.rglob("*") if file.is_file())
    return f"{wall:.1f} s, {cpu:.1f} CPU s, {size / 1e6:.0f} MB"


def made_up(n_series: int, folder: Path, *shape: int) -> Path:
    script = Path(os.environ["BACKTEST_DATA"]).parent / "bench" / "retail.py"
    subprocess.run([sys.executable, script, str(n_series), folder, *map(str, shape)], check=True)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", type=Path, help="the `backtest` program of another installation")
    own = Path(sys.executable).with_name("backtest")
    programs = {"this": own} | ({"beside": beside} if (beside := parser.parse_args().beside) else {})
    with tempfile.TemporaryDirectory() as temporary:
        tiny = made_up(10, Path(temporary, "tiny"))
        small = made_up(10_000, Path(temporary, "small"))
        for name, program in programs.items():
            timed(program, tiny, "local_blend", 1)  # compiles
            for method in ("equal", "local_blend"):
                print(f"{name}: {method} on 10,000 series, two workers: {timed(program, small, method, 2)}", flush=True)
        large = made_up(3_000, Path(temporary, "large"), 30, 28)
        for workers in (1, 2):
            print(
                f"2.5 million forecasts in one history, {workers} workers: {timed(own, large, 'local_blend', workers)}"
            )


if __name__ == "__main__":
    main()
