"""A million macro-sized backtests as variants × spaces × targets: the run, and its table of variants."""

import argparse
import resource
import tempfile
from pathlib import Path

from backtest.store import open_results
from benchmarks.commands import measure
from benchmarks.scale import write_study

# With the base, ten variants of 101 pools. Only the equal pool is the same in all of them.
VARY = """
[vary]
"pools.window" = [30, 40, 60, 80, 100, 120]
"evaluation.tune_from" = ["1985-01-01", "1990-01-01", "1995-01-01"]
"""
PER_TARGET = 1000


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backtests", type=int, nargs="?", default=1_000_000)
    parser.add_argument("--workers", type=int, default=2)
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measure("run", write_study(Path(scratch) / "warm", 1))  # compiles, if need be
        study = write_study(Path(scratch) / "varied", max(1, asked.backtests // PER_TARGET))
        study.write_text(study.read_text() + VARY)
        out = study.with_suffix(".zarr")
        commands = {
            "run": ("run", study, "--workers", asked.workers),
            "robustness --table variants": ("robustness", out, "--table", "variants", "--format", "csv"),
        }
        print("| command | seconds | CPU seconds | client, MB | worker, MB |\n|---|--:|--:|--:|--:|")
        for name, arguments in commands.items():
            before, done = cpu_seconds(), measure(*arguments)
            figures = done.seconds, cpu_seconds() - before, done.client_mb, done.worker_mb
            print(f"| `{name}` | " + " | ".join(f"{each:,.0f}" for each in figures) + " |", flush=True)
        work = open_results(out).attrs["work"]
        size = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    print(
        f"\n{work['computed']:,} backtests were computed and {work['copied']:,} copied, with "
        f"{work['kernel_seconds']:,.0f} s inside the methods. The store takes {size / 1e6:,.0f} MB."
    )


if __name__ == "__main__":
    main()
