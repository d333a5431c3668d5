"""Which variables matter, and what `local_joint` gains, on the paper's macro and bike data and on FRED-QD.

Run it with: BACKTEST_DATA=FOLDER python -m benchmarks.locality [--keep FOLDER]
"""

import argparse
import contextlib
import os
import tempfile
from pathlib import Path
from typing import Any

import backtest
from benchmarks.comparison import data_sets

METHODS = ["global_opt", "local_smooth", "local_joint"]


def report(folder: Path, tables: dict[str, Any], store: Path, workers: int | None) -> None:
    """Run one study as it stands, but with the two pools, and print the findings."""
    with contextlib.chdir(folder):
        study = backtest.Study(**tables | {"pools": {"methods": METHODS}})
    results = backtest.run(study, out=store, workers=workers)
    summary = backtest.robustness(store, baseline="global_opt")
    print(f"## {store.stem}", *summary.conclusions, sep="\n\n")
    columns = ["variable", "expert", "better_where", "effect", "effect_low", "effect_high", "p_adjusted", "finding"]
    print(summary.variables_of("local_smooth")[[*columns, "gain"]].round(3).to_string(index=False))
    for space in tables["spaces"]:
        pool = f"local_joint[{space}]"
        board = backtest.leaderboard(
            results, by="all", baseline=f"local_smooth[{space}]", stats=True, confidence_set=False
        )
        row = board.set_index("pool").loc[pool]
        gain, low, high = row[["gain", "gain_low", "gain_high"]] / row["n"]
        print(f"{pool} over local_smooth, per forecast: {gain:+.3f} ({low:+.3f} to {high:+.3f}), n = {row['n']:,}")
    print(flush=True)


def main() -> None:
    """Run what the folder of stores lacks, and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the stores, so that a second run reuses them")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = (arguments.keep or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        sets = data_sets(Path(os.environ["BACKTEST_DATA"]).resolve(), work)
        for name in ("us-macro", "bikes", "FRED-QD"):
            report(*sets[name], work / f"{name}.zarr", arguments.workers)


if __name__ == "__main__":
    main()
