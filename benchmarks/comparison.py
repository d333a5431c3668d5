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

VARIANTS_TRIED = 34  # of local_smooth, before its defaults were settled; the other methods had one set each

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
    """Every method runs in the study's first space, and local_smooth in its others too."""
    first, space = next(iter(tables["spaces"].items()))
    names = [name for name in method_names() if name not in ("best_space", "local_joint")]
    names = [name for name in names if get_method(name).on_panel is None]
    pools = {name: {"method": name} for name in names} | VARIATIONS
    pools = {
        name: pool | ({"spaces": [first]} if get_method(pool["method"]).needs_space else {})
        for name, pool in pools.items()
    }
    pools["local_smooth"]["spaces"] = list(tables["spaces"])
    pools["local_dm_tau, Mahalanobis"] = {"method": "local_dm_tau", "spaces": ["whitened"]}
    pools["searched"] = {"method": "local_dm_tau", "spaces": ["subsets"]}
    pools["best_space"] = {"of": "searched"}
    spaces = {"whitened": space | {"distance": "mahalanobis"}, "subsets": space | {"subsets": {"min": 1}}}
    return tables | {"spaces": tables["spaces"] | spaces, "pools": {"methods": ["equal"], **pools}}


def gains(folder: Path, tables: dict[str, Any], store: Path, workers: int | None) -> pd.DataFrame:
    """Each pool's gain per forecast over global_opt, with its interval."""
    with contextlib.chdir(folder):
        study = backtest.Study(**with_every_method(tables))
    backtest.run(study, out=store, workers=workers)
    board = backtest.leaderboard(store, by="all", baseline="global_opt", stats=True, confidence_set=False)
    board = board[board["method"].isin(method_names()) & ~board["pool"].str.startswith("searched[")]
    elsewhere = board["space"].isin(list(tables["spaces"])[1:])
    board.index = board["pool"].where(elsewhere, board["pool"].str.partition("[")[0])
    per_forecast = board[["gain", "gain_low", "gain_high"]].div(board["n"], axis=0)
    return per_forecast.assign(n=board["n"], elsewhere=elsewhere.to_numpy())


def _signed(value: float) -> str:
    return f"{value:+.{3 if abs(value) < 1 else 2 if abs(value) < 10 else 0}f}".replace("-", "−")


def _cell(row: pd.Series) -> str:
    interval = "no interval" if pd.isna(row["gain_low"]) else f"{_signed(row['gain_low'])}, {_signed(row['gain_high'])}"
    return f"{_signed(row['gain'])} ({interval})"


def report(boards: dict[str, pd.DataFrame]) -> list[str]:
    """The table in Markdown."""
    means = pd.DataFrame({name: board["gain"][~board["elsewhere"]] for name, board in boards.items()})
    lines = [f"| pool | {' | '.join(boards)} | mean |", "|---|" + "--:|" * (len(boards) + 1)]
    lines.append(f"| forecasts | {' | '.join(format(board.loc['equal', 'n'], ',') for board in boards.values())} | |")
    for pool, mean in means.drop("global_opt").mean(axis=1).sort_values(ascending=False).items():
        name, comma, variation = str(pool).partition(",")
        cells = " | ".join(_cell(board.loc[pool]) for board in boards.values())
        lines.append(f"| `{name}`{comma}{variation} | {cells} | {_signed(mean)} |")
    lines.append("")
    for name, board in boards.items():
        lines += [f"- {name}, `{pool}`: {_cell(row)}" for pool, row in board[board["elsewhere"]].iterrows()]
    return [*lines, f"- Variants tried: {VARIANTS_TRIED} of `local_smooth`, and one of each other row."]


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
    print("\n".join(report(boards)))


if __name__ == "__main__":
    main()
