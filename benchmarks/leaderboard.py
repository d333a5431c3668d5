"""Times the leaderboard on a hub's store and on a packed one: `python -m benchmarks.leaderboard [HUB_STORE]`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import backtest

TARGETS, TIMES, EXPERTS, MEMBERS = 3000, 20, 300, 5


def packed_forecasts() -> pd.DataFrame:
    """Log scores of targets that each have their own times, and a few of the experts."""
    random = np.random.default_rng(0)
    members = random.random((TARGETS, EXPERTS)).argsort(axis=1)[:, :MEMBERS]
    target, step, member = np.indices((TARGETS, TIMES, MEMBERS)).reshape(3, -1)
    names = {
        "target": np.char.add("t", target.astype(str)),
        "expert": np.char.add("e", members.astype(str))[target, member],
    }
    return pd.DataFrame(names | {"time": target * TIMES + step, "log_score": random.normal(-1, 1, len(target))})


def measure(store: Path, *options: str) -> None:
    """Print the seconds and the peak memory of one command, in a process of its own."""
    start = time.perf_counter()
    arguments = [Path(sys.executable).with_name("backtest"), "leaderboard", store, *options]
    with tempfile.TemporaryFile("w+") as messages:
        _, status, usage = os.wait4(subprocess.Popen(arguments, stdout=subprocess.DEVNULL, stderr=messages).pid, 0)
        if status:
            messages.seek(0)
            sys.exit(messages.read())
    seconds = f"{time.perf_counter() - start:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of CPU"
    print(f"{store.name} {' '.join(options)}: {seconds}, {usage.ru_maxrss / 1024:.0f} MB", flush=True)


def main() -> None:
    """Measure each case."""
    for hub in sys.argv[1:]:
        measure(Path(hub), "--metric", "wis", "--stats", "--by", "all")
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "packed.zarr"
        backtest.run(
            backtest.Study(forecasts=packed_forecasts().assign(horizon=1), pools={"methods": ["global_opt"]}),
            out=store,
            workers=1,
        )
        for options in ((), ("--format", "csv"), ("--by", "all", "--stats"), ("--by", "all", "--experts")):
            measure(store, *options)


if __name__ == "__main__":
    main()
