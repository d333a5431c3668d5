"""Runs the timing benchmarks, each in a process of its own. docs/performance.md holds their figures."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

QUICK = ("kernels", "peers", "growth", "scoring", "waiting")
LONG = (
    "many",
    "frames",
    "intervals",
    "smooth",
    "reading",
    "hub",
    "sparse",
    "scale",
    "browse",
    "incremental",
    "nightly",
    "experts",
    "variants",
)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    processor = names[0].partition(": ")[2] if names else platform.machine()
    memory = psutil.virtual_memory().total / 2**30
    return f"{processor}, {os.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help=f"also {', '.join(LONG)}")
    names = QUICK + LONG if parser.parse_args().all else QUICK
    if not (Path(os.environ.get("BACKTEST_DATA", "")) / "us-macro").is_dir():
        sys.exit("Set BACKTEST_DATA to the folder of reference data. The baseline lies beside it, in bench/.")
    print(hardware())
    with tempfile.TemporaryDirectory() as scratch:
        arguments = {"scale": ["--keep", f"{scratch}/large.zarr"], "browse": [f"{scratch}/large.zarr"]}
        for name in names:
            print(f"\n## {name}\n", flush=True)
            subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments.get(name, [])], check=True)


if __name__ == "__main__":
    main()
