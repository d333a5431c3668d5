"""Runs the methods that weigh one target at a time on five data sets, and prints their table in docs/comparison.md."""

import argparse
import contextlib
import os
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

import backtest
from backtest import init
from backtest.pools import get_method, method_names
from benchmarks.worlds import PLAIN

VARIATIONS = {
    "local_smooth, plain form": {"method": "local_smooth", **PLAIN},
    "global_opt, window 40": {"method": "global_opt", "window": 40},
    "local_opt, averaged": {"method": "local_opt", "select": "average"},
    "local_dm, averaged": {"method": "local_dm", "select": "average"},
    "local_dm_tau, averaged": {"method": "local_dm_tau", "select": "average"},
}


def _read(file: Path) -> tuple[Path, dict[str, Any]]:
    return file.parent, tomllib.loads(file.read_text())


def data_sets(data: Path, work: Path) -> dict[str, tuple[Path, dict[str, Any]]]:
    """Each data set's folder, and its study as it stands."""
    if not (fred := work / "fred" / "study.toml").exists():
        init("fred", fred.parent, data / "fred" / "FRED-QD.csv")
    hub = {"forecasts": {"hub": "metrocast"}, "spaces": {"recent": {"variables": ["level", "growth"]}}}
    return {
        "us-macro": _read(data / "us-macro" / "honest.toml"),
        "bikes": _read(data / "bikes" / "study.toml"),
        "flusight": _read(data / "flusight" / "study.toml"),
        "metrocast": (data, hub),
        "FRED-QD": _read(fred),
    }


def with_every_method(tables: dict[str, Any]) -> dict[str, Any]:
    """The study under the log score, with every method in its first space."""
    first, space = next(iter(tables["spaces"].items()))
    names = [name for name in method_names() if name not in ("best_space", "local_joint")]
    names = [name for name in names if get_method(name).on_panel is None]
    pools = {name: {"method": name} for name in names} | VARIATIONS
    pools = {
        name: pool | ({"spaces": [first]} if get_method(pool["method"]).needs_space else {})
        for name, pool in pools.items()
    }
    pools["local_dm_tau, Mahalanobis"] = {"method": "local_dm_tau", "spaces": ["whitened"]}
    pools["searched"] = {"method": "local_dm_tau", "spaces": ["subsets"]}
    pools["best_space"] = {"of": "searched"}
    spaces = {"whitened": space | {"distance": "mahalanobis"}, "subsets": space | {"subsets": {"min": 1}}}
    changes = {
        "spaces": tables["spaces"] | spaces,
        "pools": {"methods": ["equal"], **pools},
        "evaluation": tables.get("evaluation", {}) | {"metric": "log_score"},
    }
    return tables | changes


def gains(folder: Path, tables: dict[str, Any], store: Path, workers: int | None) -> pd.Series:
    """Each pool's gain per forecast over global_opt."""
    with contextlib.chdir(folder):
        study = backtest.Study(**with_every_method(tables))
    backtest.run(study, out=store, workers=workers)
    board = backtest.leaderboard(store, by="all", baseline="global_opt")
    board = board[board["method"].isin(method_names()) & ~board["pool"].str.startswith("searched[")]
    return (board["gain"] / board["n"]).set_axis(board["pool"].str.partition("[")[0]).drop("global_opt")


def report(table: pd.DataFrame) -> list[str]:
    """The gains (pool, data set) in Markdown, with the best mean first."""
    lines = [f"| pool | {' | '.join(table)} |", "|---|" + "--:|" * table.shape[1]]
    for pool in table.mean(axis=1).sort_values(ascending=False).index:
        name, comma, variation = str(pool).partition(",")
        cells = " | ".join(f"{gain:+.3f}".replace("-", "−") for gain in table.loc[pool])
        lines.append(f"| `{name}`{comma}{variation} | {cells} |")
    return lines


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
        boards = {name: gains(*given, work / f"{name}.zarr", arguments.workers) for name, given in sets.items()}
    print("\n".join(report(pd.DataFrame(boards))))


if __name__ == "__main__":
    main()
