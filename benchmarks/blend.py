"""Measures `local_blend` against its rivals on the reference data, and writes the tables of docs/comparison.md.

Set AUTOGLUON_PYTHON to the Python of an environment with autogluon.core to run its greedy ensemble too.
"""

import argparse
import contextlib
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import warnings
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

import backtest
from benchmarks.comparison import data_sets

PAGE = Path(__file__).parents[1] / "docs" / "comparison.md"
SHORT_SERIES = ("m3-monthly", "m3-yearly", "tourism-quarterly")
RIVALS = {
    "covidhub": "CovidHub-ensemble",
    "fluhub": "FluSight-ensemble",
    "load": "mlpol",
    "prices": "equal",
    "flusight": "global_opt",
    "us-macro": "local_smooth",
    "bikes": "local_smooth",
    "metrocast": "local_smooth",
    "FRED-QD": "local_smooth",
}


def run(folder: Path, tables: dict[str, Any], store: Path, workers: int | None) -> Any:
    with contextlib.chdir(folder):
        study = backtest.Study(**tables)
    return backtest.run(study, out=store, workers=workers)


def slips(results: Any) -> str:
    """The share of the members' forecasts that were set aside."""
    members = results["present"].where(~results["benchmark"], False).sum()
    return f"{float(results['slip'].sum() / members):.2%}" if "slip" in results else "0"


def greedy(panel: SimpleNamespace, work: Path) -> float:
    python = os.environ.get("AUTOGLUON_PYTHON")
    if python is None:
        return np.nan
    np.savez(work / "panel.npz", **{name: getattr(panel, name) for name in ("x", "y", "levels", "round", "known")})
    done = subprocess.run(
        [python, Path(__file__).with_name("greedy.py"), work / "panel.npz"], capture_output=True, check=True
    )
    return float(done.stdout)


def retail_panel(work: Path) -> Path:
    """2,000 made-up series, in the arena's layout."""
    retail = import_module("retail")
    wide = retail.tables(2000)[1].rename(
        columns={"unique_id": "series", "ds": "time", "cutoff": "origin", "y": "outcome"}
    )
    wide["horizon"] = wide.groupby(["series", "origin"], observed=True).cumcount() + 1
    long = wide.astype({"series": str}).melt(
        wide.columns.difference(retail.MODELS), var_name="expert", value_name="point"
    )
    (work / "retail").mkdir(exist_ok=True)
    long.to_parquet(work / "retail" / "forecasts.parquet")
    (work / "retail" / "study.toml").write_text(
        '[forecasts]\npath = "forecasts.parquet"\ncolumns = { target = ["series", "horizon"] }\n'
        '[pools]\nmethods = ["local_blend"]\n'
    )
    return work / "retail"


def arena_table(folders: list[Path], work: Path, workers: int | None) -> pd.DataFrame:
    """Summed losses over that of the members' median. The rivals are computed with no code of this package."""
    arena = import_module("arena")
    rows, set_aside = {}, {}
    for folder in folders:
        results = run(folder, tomllib.loads((folder / "study.toml").read_text()), work / f"{folder.name}.zarr", workers)
        panel = arena.load(folder)
        median = arena.loss(np.nanmedian(panel.x, axis=1), panel.y, panel.levels).sum()
        own = results["loss"].where(results["method"] == "local_blend").sum()
        rows[folder.name] = {
            "`local_blend`": float(own) / median,
            "AutoGluon": greedy(panel, work) / median,
            **{name: arena.relative(panel, arena.RIVALS[name](panel)) for name in ("mean", "trimmed", "best so far")},
            "the hub's ensemble": np.nan if panel.hub is None else arena.relative(panel, panel.hub),
        }
        set_aside[folder.name] = slips(results)
        print(folder.name, rows[folder.name], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).T
    logs = np.log(table)
    table.loc["the eight real panels"] = np.exp(logs.drop("retail").mean(skipna=False))
    table.loc["the three of M3 and tourism"] = np.exp(logs.loc[list(SHORT_SERIES)].mean(skipna=False))
    texts = table.map(lambda value: "" if np.isnan(value) else f"{value:.3f}" if value < 100 else "over 100")
    return texts.assign(slips=pd.Series(set_aside)).fillna("").rename_axis("panel").reset_index()


def studies(data: Path, work: Path) -> dict[str, tuple[Path, dict[str, Any]]]:
    """Each data set's folder and study. Those under the log score run in their first space."""
    found = {}
    for name, (folder, tables) in data_sets(data, work).items():
        changes = {
            "spaces": dict([next(iter(tables["spaces"].items()))]),
            "pools": {"methods": ["local_smooth", "local_blend"]},
            "evaluation": tables.get("evaluation", {}) | {"metric": "log_score"},
        }
        found[name] = folder, tables | changes
    files = [data / name / "study.toml" for name in ("covidhub", "fluhub", "load", "prices")]
    for file in (*files, data / "flusight" / "with-pit.toml"):
        found[file.parent.name] = file.parent, tomllib.loads(file.read_text())
    return found


def study_row(name: str, results: Any) -> dict[str, str]:
    """A loss over the rival's, or the log score per forecast minus the rival's, with a 95% interval."""
    board = backtest.leaderboard(results, by="all", baseline=RIVALS[name], stats=True, confidence_set=False)
    own = board[board["method"] == "local_blend"].iloc[0]
    equal = board[board["pool"] == "equal"].iloc[0]
    metric = results.attrs["evaluation"]["metric"]
    gains = np.array([own["gain"], own["gain_low"], own["gain_high"], equal["gain"]], float)
    if metric == "log_score":
        texts = [f"{value:+.3f}".replace("-", "−") for value in gains / own["n"]]
    else:
        rival = own["gain"] / (1 - own["relative"])
        texts = [f"{value:.3f}" for value in 1 - gains[[0, 2, 1, 3]] / rival]
    covers = [own.get(column, np.nan) for column in ("cover50", "cover90")]
    return {
        "data": name,
        "measure": f"log score minus `{RIVALS[name]}`"
        if metric == "log_score"
        else f"`{metric}` over `{RIVALS[name]}`",
        "`local_blend`": "{} ({}, {})".format(*texts),
        "mean score": f"{own['mean_score']:.4g}".replace("-", "−"),
        "`equal`": texts[3],
        "in 50%, 90%": ", ".join(f"{cover:.0%}" for cover in covers if pd.notna(cover)),
        "slips": slips(results),
    }


def publish(title: str, table: pd.DataFrame, n_left: int) -> None:
    """Print a table, and put it between its markers in the manual."""
    rule = ["---"] * n_left + ["--:"] * (table.shape[1] - n_left)
    text = "".join(f"| {' | '.join(cells)} |\n" for cells in (table.columns, rule, *table.to_numpy()))
    print(text)
    page = re.sub(rf"(<!-- {title} -->\n).*?(<!-- end -->)", rf"\g<1>\n{text}\n\2", PAGE.read_text("utf-8"), flags=re.S)
    PAGE.write_text(page, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the stores, so that a second run reuses them")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    data = Path(os.environ["BACKTEST_DATA"]).resolve()
    sys.path.append(str(data.parent / "bench"))
    warnings.simplefilter("ignore", backtest.BacktestWarning)
    with tempfile.TemporaryDirectory() as temporary:
        work = (arguments.keep or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        folders = [*sorted((data / "arena").iterdir()), retail_panel(work)]
        publish("arena", arena_table(folders, work, arguments.workers), 1)
        given = studies(data, work)
        rows = [study_row(name, run(*given[name], work / f"blend-{name}.zarr", arguments.workers)) for name in RIVALS]
        publish("studies", pd.DataFrame(rows), 2)


if __name__ == "__main__":
    main()
