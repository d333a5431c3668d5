"""A study whose targets each have their own times and experts: its time, and each process's memory."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.commands import measure

TARGETS, TIMES, MEMBERS, EXPERTS = 3000, 20, 5, 300
STUDY = '[forecasts]\npath = "forecasts.parquet"\nhorizon = 1\n[spaces.recent]\nvariables = ["level"]\n'


def main() -> None:
    random = np.random.default_rng(0)
    times = np.sort(random.permutation(TARGETS * TIMES).reshape(TARGETS, TIMES, 1), axis=1)
    experts = np.array([random.choice(EXPERTS, MEMBERS, replace=False) for _ in range(TARGETS)])[:, None]
    outcome = random.normal(size=times.shape)
    columns = {"target": np.arange(TARGETS)[:, None, None], "time": times, "expert": experts, "outcome": outcome}
    columns["mean"] = outcome + random.normal(size=(TARGETS, TIMES, MEMBERS))
    table = pd.DataFrame(dict(zip(columns, map(np.ravel, np.broadcast_arrays(*columns.values())), strict=True)))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        table.assign(sd=1.0).to_parquet(folder / "forecasts.parquet")
        (folder / "study.toml").write_text(STUDY)
        print("| command | seconds | client, MB | worker, MB |\n|---|--:|--:|--:|")
        for arguments in (("run", folder / "study.toml"), ("leaderboard", folder / "study.zarr", "--by", "all")):
            done = measure(*arguments)
            print(
                f"| `{arguments[0]}` | {done.seconds:.1f} | {done.client_mb:.0f} | {done.worker_mb:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
