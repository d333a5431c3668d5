"""One more time against a full run, on forecasts in a file: the time taken and the bytes written."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.commands import measure

EXPERTS = 8
STUDY = """
[forecasts]
path = "forecasts.parquet"
horizon = 1
[covariates]
path = "covariates.parquet"
[spaces.plane]
variables = ["x1", "x2"]
[pools]
methods = ["global_opt", "local_opt", "local_dm_tau", "local_smooth"]
"""


def sizes(store: Path) -> dict[int, int]:
    """Each file's bytes, by inode, so that a linked file is not counted as written."""
    return {status.st_ino: status.st_size for path in store.rglob("*") if path.is_file() and (status := path.stat())}


def nights(folder: Path, targets: int, times: int) -> Iterator[tuple[str, Path]]:
    """Write a study, and then give it one more time. Yields a label and the study's file for each."""
    random = np.random.default_rng(0)
    x = random.normal(size=(times + 1, 2))
    means = x @ random.uniform(0, 2, (targets, 2, EXPERTS))
    outcomes = x.sum(axis=1, keepdims=True) + random.normal(size=(targets, len(x), 1))
    index = pd.MultiIndex.from_product(map(range, means.shape), names=["target", "time", "expert"])
    columns = {"mean": means.ravel(), "sd": 1.5, "outcome": np.broadcast_to(outcomes, means.shape).ravel()}
    table = pd.DataFrame(columns, index).reset_index()
    (folder / "study.toml").write_text(STUDY)
    pd.DataFrame({"time": np.arange(len(x)) - 1, "x1": x[:, 0], "x2": x[:, 1]}).to_parquet(
        folder / "covariates.parquet"
    )
    for label, last in (("full run", times - 1), ("one more time", times)):
        pending = table["outcome"].where(table["time"] < last)
        table.assign(outcome=pending)[table["time"] <= last].to_parquet(folder / "forecasts.parquet")
        yield label, folder / "study.toml"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, default=60)
    parser.add_argument("--times", type=int, default=5000)
    asked = parser.parse_args()
    found = []
    kept = {}
    with tempfile.TemporaryDirectory() as scratch:
        for label, study in nights(Path(scratch), asked.targets, asked.times):
            seconds = measure("run", study).seconds
            files = sizes(study.with_suffix(".zarr"))
            found.append((seconds, sum(size for inode, size in files.items() if inode not in kept)))
            kept = files
            print(f"{label}: {seconds:.1f} s, {found[-1][1] / 1e6:.1f} MB written", flush=True)
    time, written = np.divide(*found)
    print(f"One more time takes 1/{time:.0f} of the time, and writes 1/{written:.0f} of the bytes.")


if __name__ == "__main__":
    main()
