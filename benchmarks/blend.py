"""Measures `local_blend` on the reference data and in simulations, and prints the tables of docs/comparison.md."""

import argparse
import contextlib
import os
import tempfile
import time
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import backtest
from backtest.analysis.significance import interval
from backtest.combine import linear
from backtest.core.arrays import Bools, Floats
from backtest.core.times import within
from backtest.pools.backtests import Group, Pool
from backtest.pools.scoring import Scores
from backtest.store.results import Results
from benchmarks.comparison import data_sets
from tests.methods import streams

VARIANTS_TRIED = 262  # on simulations and on the forecasts made before each `held_out` date


@dataclass(frozen=True)
class Comparison:
    """One row of the table. A loss is divided by the rival's, and a log score is taken minus the rival's."""

    data: str
    rival: str | None
    held_out: str  # forecasts from this origin on played no part in settling the defaults
    scale: str = "natural"


COMPARISONS = (
    Comparison("covidhub", "CovidHub-ensemble", "2025-10-01"),
    Comparison("covidhub", "CovidHub-ensemble", "2025-10-01", "log"),
    Comparison("fluhub", "FluSight-ensemble", "2024-08-01"),
    Comparison("fluhub", "FluSight-ensemble", "2024-08-01", "log"),
    Comparison("load", None, "2020-08-01"),
    Comparison("prices", "equal", "2017-01-01"),
    Comparison("flusight", "global_opt", "2014-08-01"),
    Comparison("us-macro", "local_smooth", "2010Q1"),
    Comparison("bikes", "local_smooth", "2012-07-01"),
    Comparison("metrocast", "local_smooth", "2026-02-15"),
    Comparison("FRED-QD", "local_smooth", "2008Q1"),
)
OTHERS = ("equal", "mlpol", "boa")  # shown beside it where the study has them
INGREDIENTS = ("the space", "sharing", "recalibration", "revisions")


def studies(data: Path, work: Path) -> dict[str, tuple[Path, dict[str, Any]]]:
    """Each data set's folder and study. Those of the older comparison run in their first space."""
    found = {}
    for name, (folder, tables) in data_sets(data, work).items():
        first = dict([next(iter(tables["spaces"].items()))])
        found[name] = folder, tables | {"spaces": first, "pools": {"methods": ["local_smooth", "local_blend"]}}
    files = [data / name / "study.toml" for name in ("covidhub", "fluhub", "load", "prices")]
    for file in (*files, data / "flusight" / "with-pit.toml"):
        found[file.parent.name] = file.parent, tomllib.loads(file.read_text())
    return found


class Measurement:
    """The losses of a finished store and of `local_blend` without each ingredient, by the rows of its one group."""

    def __init__(self, store: Path) -> None:
        self.results = results = Results.of(store)
        self.pools = {label.partition("[")[0]: index for label, index in results.index("pool").items()}
        self.group: Group = results.group(0, share=True)
        self.batch, self.pool = self.group.batch, results.pool(self.pools["local_blend"])
        self.by_log_score = self.group.objective.metric.name == "log_score"
        self.step = np.searchsorted(results.ticks, self.batch.times)
        period = results.attrs["evaluation"]
        self.scored = within(self.batch.times, self.batch.time_kind, period["start"], period["end"])
        self.without = {name: self._choose(pool) for name, pool in self._reduced()}

    def _reduced(self) -> Iterator[tuple[str, Pool]]:
        pool, options = self.pool, self.pool.options
        if pool.space is not None:
            yield "the space", replace(pool, space=None)
        if len(self.batch.targets) > 1:
            yield "sharing", replace(pool, options=replace(options, share=False))
        if self.batch.entries.distributions is not None or self.batch.entries.pit is not None:
            yield "recalibration", replace(pool, options=replace(options, recalibrate=False))
        if len(self.batch.revisions):
            yield "revisions", replace(pool, options=replace(options, learn_from="first"))

    def _choose(self, pool: Pool) -> list[tuple[Group, Any]]:
        alone = (self.results.group(target) for target in range(len(self.batch.targets)))
        return [(group, group.choose(pool)) for group in ([self.group] if pool.options.share else alone)]

    def stored(self, name: str, pool: str) -> Floats:
        """A variable of the store for one pool."""
        return np.asarray(self.results.read(name)[self.batch.rows.target, self.pools[pool], self.step])

    def losses(self, scale: str) -> dict[str, Floats]:
        """The losses of the pools, the experts, and `local_blend` without each ingredient."""
        results, objective, parts = self.results, self.results.objective(scale=scale), []
        for target in range(len(self.batch.targets)):
            scores = Scores(results.target(target), objective)
            part = {name: scores.loss(linear, results.choice(target, pool)) for name, pool in self.pools.items()}
            names = [self.batch.experts[expert] for expert in scores.batch.listed]
            parts.append(pd.DataFrame(part | dict(zip(names, scores.expert_losses().T, strict=True))))
        found = {str(name): column.to_numpy() for name, column in pd.concat(parts).items()}
        for name, choices in self.without.items():
            each = [Scores(group.batch, objective).loss(linear, choice) for group, choice in choices]
            found[name] = np.concatenate(each)
        return found

    def figure(self, own: Floats, rival: Floats | None, rows: Bools) -> tuple[float, float, float]:
        """The figure and its 95% interval, from a block bootstrap of the totals at each time."""
        against = np.zeros(len(own)) if rival is None else rival
        by_time = np.bincount(np.unique(self.step[rows], return_inverse=True)[1], (own - against)[rows])
        lead = int((self.batch.rows.period - self.batch.rows.origin_period).max())
        totals = np.r_[by_time.sum(), np.ravel(interval(by_time[None], lead))]
        if self.by_log_score:
            value, high, low = -totals / rows.sum()
        else:
            value, low, high = totals / rows.sum() if rival is None else 1 + totals / rival[rows].sum()
        return value, low, high


def rows_of(compared: Comparison, measured: Measurement) -> tuple[str, str]:
    """A comparison's row in the table of results, and in that of the ingredients."""
    losses, batch, by_log_score = measured.losses(compared.scale), measured.batch, measured.by_log_score
    own, rival = losses["local_blend"], None if compared.rival is None else losses[compared.rival]
    rows = measured.scored & np.isfinite(own) & np.isfinite(own if rival is None else rival)
    held_out = rows & within(batch.rows.origin, batch.time_kind, compared.held_out, None)

    def text(value: float) -> str:
        return format(value, "+.3f" if by_log_score else ".1f" if rival is None else ".3f").replace("-", "−")

    def cell(chosen: Bools) -> str:
        return "{} ({}, {})".format(*map(text, measured.figure(own, rival, chosen)))

    def plain(name: str) -> str:
        return text(measured.figure(losses[name], rival, rows)[0]) if name in losses else ""

    covers = [measured.stored(name, "local_blend")[rows] for name in ("cover50", "cover90") if name in measured.results]
    coverage = ", ".join(f"{np.nanmean(cover):.0%}" for cover in covers if np.isfinite(cover).any())
    metric = measured.group.objective.metric.name.replace("_", " ") + " on the log scale" * (compared.scale == "log")
    measure = (
        f"mean {metric}" if rival is None else f"{metric} {'minus' if by_log_score else 'over'} `{compared.rival}`"
    )
    first = [compared.data, measure, f"{rows.sum():,}", cell(rows), cell(held_out), coverage]
    second = [
        compared.data + ", log scale" * (compared.scale == "log"),
        *map(plain, ("local_blend", *INGREDIENTS, *OTHERS)),
    ]
    return _row(first), _row(second)


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _header(names: list[str], n_left: int) -> list[str]:
    return [_row(names), "|" + "---|" * n_left + "--:|" * (len(names) - n_left)]


def simulations() -> list[str]:
    """The cost of learning where there is nothing to learn, and the effect of a slip of units."""
    metrics, seeds = ("log_score", "wis", "mae"), range(100, 110)
    lines = _header(["simulation", *metrics], 1)
    for n_times, n_targets in ((200, 1), (50, 20)):
        cells = []
        for metric in metrics:
            panels = [streams.panel(seed, n_times, n_targets, errors=(1.0,) * 5, sd=1.1) for seed in seeds]
            own = np.array([streams.losses(metric, p, streams.run("local_blend", metric, p)).mean() for p in panels])
            excess = own / [streams.losses(metric, panel).mean() for panel in panels] - 1
            cells.append(f"{excess.mean():+.1%} ± {excess.std(ddof=1) / len(seeds) ** 0.5:.1%}".replace("-", "−"))
        lines.append(_row([f"Loss over equal weights where they are best: {n_targets} × {n_times} forecasts", *cells]))
    cells = []
    for metric in metrics:
        ratios = []
        for seed in seeds:
            clean = streams.panel(seed, 40, 5, errors=(1.0,) * 5, sd=1.1)
            slipped = replace(clean, mean=clean.mean.copy())
            slipped.mean[20, :, 0] *= 100
            hit, sound = (streams.losses(metric, p, streams.run("local_blend", metric, p)) for p in (slipped, clean))
            ratios.append(hit.sum() / sound.sum() - 1)
        cells.append(f"{np.mean(ratios):+.1%}".replace("-", "−"))
    lines.append(
        _row(["Change in total loss when one of five experts is 100 times too large in one round of 40", *cells])
    )
    return lines


def growth() -> str:
    """The CPU time for 30,000 times over that for 3,000."""
    seconds = []
    for n_times in (300, 3_000, 30_000):  # the first loads the libraries
        events, pool = streams.panel(0, n_times, 1).events("log_score"), streams.learner("local_blend", "log_score")
        started = time.process_time()
        pool.step(pool.start(), events)
        seconds.append(time.process_time() - started)
    return f"3,000 times take {seconds[1]:.1f} s of CPU, and 30,000 take {seconds[2] / seconds[1]:.1f} times as much."


def main() -> None:
    """Run what the folder of stores lacks, and print."""
    parts = [*dict.fromkeys(compared.data for compared in COMPARISONS), "simulations", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the stores, so that a second run reuses them")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    columns = ["data", "measure", "forecasts", "all", "held out", "in 50%, 90%"]
    ingredients = _header(
        ["data", "`local_blend`", *(f"without {n}" for n in INGREDIENTS), *(f"`{n}`" for n in OTHERS)], 1
    )
    print(*_header(columns, 2), sep="\n")
    with tempfile.TemporaryDirectory() as temporary:
        work = (arguments.keep or Path(temporary)).resolve()
        work.mkdir(parents=True, exist_ok=True)
        given = studies(Path(os.environ["BACKTEST_DATA"]).resolve(), work)
        for name in (name for name in arguments.only if name in given):
            with contextlib.chdir(given[name][0]):
                study = backtest.Study(**given[name][1])
            backtest.run(study, out=work / f"blend-{name}.zarr", workers=arguments.workers)
            measured = Measurement(work / f"blend-{name}.zarr")
            for result, ingredient in (
                rows_of(compared, measured) for compared in COMPARISONS if compared.data == name
            ):
                print(result, flush=True)
                ingredients.append(ingredient)
    print("", *ingredients, "", f"Variants tried: {VARIANTS_TRIED}.", sep="\n", flush=True)
    if "simulations" in arguments.only:
        print("", *simulations(), sep="\n", flush=True)
    if "growth" in arguments.only:
        print("", growth(), sep="\n")


if __name__ == "__main__":
    main()
