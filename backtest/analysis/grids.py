"""Measures what a pool's grid is worth: the gain of each fixed cell, and how often the grid's ends are chosen."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.reruns import Reruns, reruns_of
from backtest.analysis.selection import Selection
from backtest.analysis.totals import Totals
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.progress import progress
from backtest.errors import BacktestError, InputError
from backtest.metrics import Losses, Objective
from backtest.pools.backtests import Backtest
from backtest.pools.grids import grid_totals
from backtest.store import schema
from backtest.store.results import Results

OFTEN = 0.25  # the share of forecasts from which an edge is worth a warning

_GRID_COLUMNS = ["pool", "cells", "worst", "median", "best", "best_cell", "gain", "lookahead"]
_EDGE_COLUMNS = ["pool", "parameter", "edge", "value", "share"]


def grids_of(results: Results, pool: int) -> dict[str, Floats]:
    """The values of each parameter that a pool chooses among."""
    settings = results.recipe(pool)["settings"]
    return {name: np.array(values, float) for name, values in settings.items() if isinstance(values, list)}


def in_period(selection: Selection, backtest: Backtest) -> Bools:
    """Which of a target's own times lie in the period, are not excluded, and have a pool score."""
    target = backtest.target
    inside = np.isin(target.times, selection.ticks[selection.included])
    if not selection.is_loss:
        scored = ~np.isnan(backtest.scores[backtest.rows]).all(axis=1)
        anyone = np.isfinite(target.spread(target.entries.log_score, target.listed)).any(axis=1)
        return np.asarray(inside & scored & anyone)
    return np.asarray(inside & ~np.isnan(target.outcome) & target.presence(backtest.members).any(axis=1))


def cell_totals(selection: Selection, backtest: Backtest) -> tuple[Mapping[str, Floats], Floats]:
    """Each cell's parameters and its total over the period, higher for better. NaN if the target has no score there.

    The cells of a recalibrated pool are scored as it compares them, before they are recalibrated.
    """
    pool = backtest.pool
    counted = backtest.group.batch.rows.target == backtest.index
    counted[counted] = in_period(selection, backtest)
    if not counted.any():
        cells = np.meshgrid(*(pool.settings[name] for name in pool.method.grids), indexing="ij")
        return dict(zip(pool.method.grids, map(np.ravel, cells), strict=True)), np.full(cells[0].size, np.nan)
    grid, totals = _cell_totals(selection, backtest, counted)
    place = np.searchsorted(selection.targets, selection.results.index("target")[backtest.target.name])
    return grid, totals / selection.units[place]


def best_cell(selection: Selection, totals: Floats) -> int:
    """The first of the cells that no other beats by more than rounding."""
    return int(np.argmax(~selection.exceeds(np.fmax.reduce(totals), totals) & ~np.isnan(totals)))


def grid_table(totals: Totals, rows: Ints, seconds: float) -> pd.DataFrame:
    """The spread of gains over each row's cells, had one cell been used for all targets at all times."""
    selection = totals.selection
    gridded = [row for row in rows.tolist() if seconds and grids_of(selection.results, selection.pools[row])]
    spreads = []
    notes = []
    with progress("Scoring grids", len(gridded)) as advance:
        for row in gridded:
            label = selection.names[row]
            try:
                reruns = reruns_of(totals, row, seconds / len(gridded))
                spreads.append((label, *_spread(selection, reruns), selection.lookahead[row]))
                if reruns.sample:
                    notes.append(f"The grid of {label} covers {reruns.sample}. Allow more with --seconds.")
            except BacktestError as error:
                notes.append(f"The grid of {label} is not scored. {error}")
            advance(1)
    table = pd.DataFrame(spreads, columns=_GRID_COLUMNS)
    table.attrs["notes"] = notes
    return table


def _spread(selection: Selection, reruns: Reruns) -> tuple[int, float, float, float, str, float]:
    """The number of cells, their worst, median and best gain, the best cell, and the pool's own gain."""
    pool = reruns.pool
    scores: Any = 0.0
    for rows, group in reruns.group.histories(pool):
        units = reruns.units[rows]
        for unit in np.unique(units[reruns.counts[rows]]):
            cells, own = _cell_totals(selection, Backtest(group, pool), units == unit)
            scores = scores + own / unit
    best = best_cell(selection, scores)
    cell = ", ".join(f"{name} = {values[best]:g}" for name, values in cells.items())
    cell += ", before recalibration" * pool.options.recalibrate
    baseline = reruns.by_time(reruns.baseline).sum()
    with np.errstate(invalid="ignore"):
        gains = scores - baseline
        return len(gains), gains.min(), np.median(gains), gains.max(), cell, reruns.own_scores().sum() - baseline


def edge_table(selection: Selection, rows: Ints) -> pd.DataFrame:
    """For some rows, the share of the period's forecasts that used the smallest and the largest value of each grid.

    A pool that averages its cells counts by its leading cell, which has the most weight.
    """
    results = selection.results
    table = []
    for pool in selection.pools[rows]:
        for name, grid in grids_of(results, pool).items():
            if len(grid) > 1 and name in results.attrs["parameters"]:
                ends = np.array([grid.min(), grid.max()])
                shares = _shares(selection, pool, name, ends)
                label = results.coordinate("pool")[pool]
                table += [(label, name, *end) for end in zip(("smallest", "largest"), ends, shares, strict=True)]
    return pd.DataFrame(table, columns=_EDGE_COLUMNS)


def edge_warnings(edges: pd.DataFrame) -> list[str]:
    """A sentence for each edge that is often chosen. Nothing lies beyond infinity, so that one gets none."""
    warnings = []
    for pool, name, edge, value, share in edges.itertuples(index=False):
        if share >= OFTEN and np.isfinite(value):
            remedy = f"Try {'smaller' if edge == 'smallest' else 'larger'} values too."
            if value == 0:
                remedy = "That gives equal weights." if name in ("rho", "tau") else "Nothing smaller can be tried."
            warnings.append(
                f"{pool} chose {name} = {value:g}, the {edge} and so on the edge of its grid, for {share:.0%} of its "
                f"forecasts. {remedy}"
            )
    return warnings


def _shares(selection: Selection, pool: int, name: str, ends: Floats) -> Floats:
    at_end = np.zeros(len(ends))
    forecasts = 0
    one = np.array([pool])
    tuned_on = schema.LOSS if schema.LOSS in selection.results else "score"
    for block in selection.blocks():
        scored = ~np.isnan(block.read_pools(tuned_on, one)) & block.included
        forecasts += int(scored.sum())
        if name == "tau":  # with an empty caliper every τ ties, and the smallest is chosen for no reason
            scored &= block.read_pools("rho", one) != 0
        at_end += (block.read_pools(name, one)[scored][:, None] == ends).sum(axis=0)
    return at_end / max(1, forecasts)


def _cell_totals(selection: Selection, backtest: Backtest, counted: Bools) -> tuple[dict[str, Floats], Floats]:
    """The cells' totals over some of the group's rows."""
    if selection.by_intervals:
        raise InputError(f"A fixed cell's points have no intervals, and so no {selection.label}. Use the metric mae.")
    pool = backtest.pool
    problem = backtest.problem
    panel = backtest.group.panel(pool)
    outcome = backtest.group.batch.outcome
    counted = counted[panel.order]
    judged: Floats | Losses = backtest.scores
    if selection.is_loss or problem.losses is not None:
        judged = panel.losses(replace(selection.objective, combiner=pool.combiner), outcome, backtest.scores)
        if problem.losses is None:  # the compiled searches total log scores alone, and the general one any loss
            problem = replace(problem, losses=panel.losses(Objective(), outcome, problem.log_scores))
    grid, totals = grid_totals(pool.method, problem, pool.settings, counted, judged)
    missed = not selection.is_loss and (counted & ~np.isfinite(backtest.scores).any(axis=1)).any()
    return grid, np.full(len(totals), -np.inf) if missed else totals
