"""Measures what a pool's grid and each of its variables are worth, running it again where the store cannot say."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from backtest import pools
from backtest.analysis.grids import cell_totals, grids_of, in_period
from backtest.analysis.selection import Selection
from backtest.analysis.totals import DECIMALS, Totals
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.progress import progress
from backtest.pools.backtests import Backtest

SECONDS = 30.0  # of estimated work, past which targets are sampled
_OVERHEAD = 0.002  # seconds a rerun, outside its kernel

_GRID_COLUMNS = ["pool", "cells", "worst", "median", "best", "best_cell", "gain", "lookahead"]
_VARIABLE_COLUMNS = ["name", "variable", "effect", "pairs", "share_helped", "source", "lookahead"]


def rerun_targets(totals: Totals, rows: Ints) -> Ints:
    """The places among the scope's targets on which these rows are run again: all, or an even sample."""
    scope = totals.scope
    scored = np.flatnonzero(totals.n[:, scope.baseline])
    seconds = _OVERHEAD
    for row in _rerunnable(scope, rows):
        backtest = scope.results.backtest(scope.targets[scored[0]], scope.pools[row])
        (n_times, n_experts), n_variables = backtest.problem.log_scores.shape, backtest.problem.z.shape[1]
        once = backtest.pool.method.seconds(n_times, n_experts, n_variables, backtest.pool.settings)
        seconds += (once + _OVERHEAD) * (1 + n_variables)
    count = min(len(scored), max(1, int(SECONDS / seconds)))
    return scored[(2 * np.arange(count) + 1) * len(scored) // (2 * count)]


def grid_table(totals: Totals, rows: Ints, targets: Ints) -> pd.DataFrame:
    """The spread of gains over each row's cells, had one cell been used for all these targets at all times."""
    scope = totals.scope
    gridded = [row for row in _rerunnable(scope, rows) if grids_of(scope.results, scope.pools[row])]
    sums: dict[int, Floats] = {}
    cells = {}
    for row, backtest, counted in _backtests(scope, gridded, targets, "Scoring grids"):
        cells[row], scores = cell_totals(scope, backtest, counted)
        sums[row] = sums.get(row, 0.0) + scores
    table = []
    with np.errstate(invalid="ignore"):
        for row, scores in sums.items():
            gains, best = scores - totals.score[targets, scope.baseline].sum(), np.round(scores, DECIMALS).argmax()
            cell = ", ".join(f"{name} = {values[best]:g}" for name, values in cells[row].items())
            pool, lookahead = scope.rows[["pool", "lookahead"]].iloc[row]
            spread = gains.min(), np.median(gains), gains.max()
            table.append((pool, len(gains), *spread, cell, totals.gain[targets, row].sum(), lookahead))
    return pd.DataFrame(table, columns=_GRID_COLUMNS)


def variable_table(totals: Totals, gains: pd.DataFrame, rows: Ints, targets: Ints) -> pd.DataFrame:
    """What each variable adds: a pool's gain in a space, less its gain in that space without the variable.

    It is the mean over all such pairs of spaces that the study ran. If it ran none, the best space is run again.
    """
    scope = totals.scope
    stored = _stored_effects(scope, gains)
    spaces = scope.results.attrs["spaces"]
    missing = {
        row: [name for name in spaces[space]["variables"] if (gains["name"][row], name) not in stored]
        for row in _rerunnable(scope, rows)
        if (space := gains["space"][row])
    }
    without: dict[tuple[int, str], float] = defaultdict(float)
    for row, backtest, counted in _backtests(scope, [row for row in missing if missing[row]], targets, "Rerunning"):
        for name in missing[row]:
            without[row, name] += _score_without(backtest, name, counted)

    table = []
    with np.errstate(invalid="ignore"):
        for (name, variable), pairs in stored.items():
            effects, lookahead = np.array(pairs).T
            helped = (effects.round(DECIMALS) > 0).mean()
            table.append((name, variable, effects.mean(), len(effects), helped, "stored spaces", bool(lookahead.any())))
        for (row, variable), score in without.items():
            effect = totals.score[targets, row].sum() - score
            name, space, lookahead = gains[["name", "space", "lookahead"]].loc[row]
            table.append((name, variable, effect, 1, float(round(effect, DECIMALS) > 0), f"{space}, rerun", lookahead))
    frame = pd.DataFrame(table, columns=_VARIABLE_COLUMNS)
    return frame.sort_values(["name", "effect"], ascending=[True, False], kind="stable", ignore_index=True)


def _stored_effects(scope: Selection, gains: pd.DataFrame) -> dict[tuple[str, str], list[tuple[float, bool]]]:
    """For each pool's name and variable, the effect and look-ahead of each pair of spaces that differ by it alone."""
    found = {}
    for name, label, gain, lookahead in gains[["name", "space", "gain", "lookahead"]].itertuples(index=False):
        if label:
            space = scope.results.attrs["spaces"][label]
            weights = space["weights"] or [1.0] * len(space["variables"])
            variables = frozenset(zip(space["variables"], weights, strict=True))
            found[name, space["distance"], space["standardize"], variables] = gain, lookahead
    effects = defaultdict(list)
    for (name, distance, standardize, variables), (gain, lookahead) in found.items():
        for variable in sorted(variables):
            if smaller := found.get((name, distance, standardize, variables - {variable})):
                effects[name, variable[0]].append((gain - smaller[0], lookahead))
    return dict(effects)


def _rerunnable(scope: Selection, rows: Ints) -> list[int]:
    """Those that choose no other pool, and whose method is known here. A user's may not be."""
    recipes = {row: scope.results.recipe(scope.pools[row]) for row in rows.tolist()}
    known = pools.method_names()
    return [row for row, recipe in recipes.items() if recipe["method"] in known and "sources" not in recipe]


def _backtests(
    scope: Selection, rows: list[int], targets: Ints, description: str
) -> Iterator[tuple[int, Backtest, Bools]]:
    """Each row's backtest of each target, with the times at which it and the baseline count."""
    with progress(description, len(rows) * len(targets)) as advance:
        for target in scope.targets[targets]:
            for row in rows:
                backtest = scope.results.backtest(target, scope.pools[row])
                counted = in_period(scope, backtest)
                if scope.baseline >= len(scope.pools):
                    counted &= ~np.isnan(backtest.target.expert_score[:, scope.results.expert_place(scope.against)])
                yield row, backtest, counted
                advance(1)


def _score_without(backtest: Backtest, variable: str, counted: Bools) -> float:
    pool, problem = backtest.pool, backtest.problem
    assert pool.space is not None
    # A constant adds nothing to any distance, and a space keeps its shape even when its last variable goes.
    z = np.where([name == variable for name in pool.space.variables], 0.0, problem.z)
    choice = pools.run_pool(pool.method, replace(problem, z=z), pool.settings)
    return float(pools.pool_score(choice.log_weights, backtest.scores)[backtest.rows[counted]].sum())
