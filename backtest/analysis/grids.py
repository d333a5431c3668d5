"""Measures what a pool's grid and each of its variables are worth, running it again where the store cannot say."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from backtest import pools
from backtest.analysis.selection import Selection
from backtest.analysis.totals import Totals
from backtest.combine import combiner_names, get_combiner
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.progress import progress
from backtest.errors import warn
from backtest.metrics import Losses, Objective, metric_names
from backtest.pools.backtests import Backtest
from backtest.pools.grids import grid_totals
from backtest.pools.scoring import Scores
from backtest.store import schema
from backtest.store.results import Results

SECONDS = 30.0  # of estimated work, past which targets are sampled
MAX_SECONDS = 120.0  # for a pool whose targets share a history, which sampling makes no cheaper
OFTEN = 0.25  # the share of forecasts from which an edge is worth a warning
_OVERHEAD = 0.002  # seconds for each rerun, outside its kernel

_GRID_COLUMNS = ["pool", "cells", "worst", "median", "best", "best_cell", "gain", "lookahead"]
_VARIABLE_COLUMNS = ["name", "variable", "effect", "pairs", "share_helped", "source", "lookahead"]
_EDGE_COLUMNS = ["pool", "parameter", "edge", "value", "share"]


def grids_of(results: Results, pool: int) -> dict[str, Floats]:
    """The values of each parameter that a pool chooses among."""
    settings = results.recipe(pool)["settings"]
    return {name: np.array(values, float) for name, values in settings.items() if isinstance(values, list)}


def in_period(selection: Selection, backtest: Backtest) -> Bools:
    """Which of a target's own times lie in the period, are not excluded, and have a pool score."""
    target = backtest.target
    inside = np.isin(target.times, selection.results.ticks[selection.period][selection.included])
    if not selection.is_loss:
        scored = ~np.isnan(backtest.scores[backtest.rows]).all(axis=1)
        anyone = np.isfinite(target.spread(target.entries.log_score, target.listed)).any(axis=1)
        return np.asarray(inside & scored & anyone)
    return np.asarray(inside & ~np.isnan(target.outcome) & target.presence(backtest.members).any(axis=1))


def cell_totals(selection: Selection, backtest: Backtest) -> tuple[Mapping[str, Floats], Floats]:
    """Each cell's parameters and its total over the period, higher for better. NaN if the target has no score there.

    The cells of a recalibrated pool are scored as it compares them, before they are recalibrated.
    """
    pool, counted = backtest.pool, np.zeros(len(backtest.group.batch.rows), bool)
    counted[_own_rows(backtest)] = in_period(selection, backtest)
    if not counted.any():
        cells = np.meshgrid(*(pool.settings[name] for name in pool.method.grids), indexing="ij")
        return dict(zip(pool.method.grids, map(np.ravel, cells), strict=True)), np.full(cells[0].size, np.nan)
    grid, totals = _cell_totals(selection, backtest, counted)
    return grid, totals / _unit(selection, backtest)


def best_cell(selection: Selection, totals: Floats) -> int:
    """The first of the cells that no other beats by more than rounding."""
    return int(np.argmax(~selection.exceeds(np.fmax.reduce(totals), totals) & ~np.isnan(totals)))


def rerun_targets(totals: Totals, rows: Ints) -> Ints:
    """The indexes among the selection's targets on which these rows are run again: all, or an even sample."""
    selection = totals.selection
    scored = np.flatnonzero(totals.by_target["n"][:, selection.baseline])
    if not len(scored):
        return scored
    seconds = _OVERHEAD
    for row in _rerunnable(selection, rows):
        backtest = selection.results.backtest(selection.targets[scored[0]], selection.pools[row])
        if not _is_too_costly(selection, backtest):
            seconds += _seconds(selection, backtest) / len(backtest.group.batch.targets)
            continue
        warn(
            f"{backtest.pool.label} is not run again on its grid or without a variable, which would take minutes. "
            "To see what each variable adds, give its space subsets."
        )
    count = min(len(scored), max(1, int(SECONDS / seconds)))
    return scored[(2 * np.arange(count) + 1) * len(scored) // (2 * count)]


def grid_table(totals: Totals, rows: Ints, targets: Ints) -> pd.DataFrame:
    """The spread of gains over each row's cells, had one cell been used for all these targets at all times."""
    selection, results = totals.selection, totals.selection.results
    gridded = [row for row in _rerunnable(selection, rows) if grids_of(results, selection.pools[row])]
    gridded = [row for row in gridded if results.pool(selection.pools[row]).method.function is not None]
    sums: dict[int, Floats] = {}
    cells = {}
    for row, backtest, factor in _backtests(selection, gridded, targets, "Scoring grids"):
        for value in np.unique(factor[factor > 0]):
            cells[row], scores = _cell_totals(selection, backtest, factor == value)
            sums[row] = sums.get(row, 0.0) + value * scores
    table = []
    with np.errstate(invalid="ignore"):
        for row, scores in sums.items():
            gains = scores - totals.by_target["score"][targets, selection.baseline].sum()
            best = best_cell(selection, scores)
            cell = ", ".join(f"{name} = {values[best]:g}" for name, values in cells[row].items())
            cell += ", before recalibration" * results.pool(selection.pools[row]).options.recalibrate
            pool, lookahead = selection.rows[["pool", "lookahead"]].iloc[row]
            spread = gains.min(), np.median(gains), gains.max()
            table.append((pool, len(gains), *spread, cell, totals.by_target["gain"][targets, row].sum(), lookahead))
    return pd.DataFrame(table, columns=_GRID_COLUMNS)


def variable_table(totals: Totals, gains: pd.DataFrame, rows: Ints, targets: Ints) -> pd.DataFrame:
    """What each variable adds: a pool's gain in a space, minus its gain in that space without the variable.

    It is the mean over all such pairs of spaces that the study ran. If it ran none, the best space is run again.
    """
    selection = totals.selection
    stored, spaces = _stored_effects(selection, gains), selection.results.attrs["spaces"]
    missing = {
        row: [name for name in spaces[space]["variables"] if (gains["name"][row], name) not in stored]
        for row in _rerunnable(selection, rows)
        if (space := gains["space"][row])
    }
    without: dict[tuple[int, str], float] = defaultdict(float)
    for row, backtest, factor in _backtests(selection, [row for row in missing if missing[row]], targets, "Rerunning"):
        for name in missing[row]:
            without[row, name] += (_scores_without(selection, backtest, name)[factor > 0] * factor[factor > 0]).sum()

    table = []
    with np.errstate(invalid="ignore"):
        for (name, variable), pairs in stored.items():
            effects, lookahead = np.array(pairs).T
            helped = (effects > 0).mean()
            table.append((name, variable, effects.mean(), len(effects), helped, "stored spaces", bool(lookahead.any())))
        for (row, variable), score in without.items():
            own = totals.by_target["shared_score"][targets, row].sum()
            name, space, lookahead = gains[["name", "space", "lookahead"]].loc[row]
            helped = float(selection.exceeds(own, score))
            table.append((name, variable, own - score, 1, helped, f"{space}, rerun", lookahead))
    frame = pd.DataFrame(table, columns=_VARIABLE_COLUMNS)
    return frame.sort_values(["name", "effect"], ascending=[True, False], kind="stable", ignore_index=True)


def edge_table(selection: Selection, rows: Ints) -> pd.DataFrame:
    """For some rows, the share of the period's forecasts that used the smallest and the largest value of each grid.

    A pool that averages its cells counts by its leading cell, which has the most weight.
    """
    results, table = selection.results, []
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
    at_end, forecasts, one = np.zeros(len(ends)), 0, np.array([pool])
    tuned_on = schema.LOSS if schema.LOSS in selection.results else "score"
    for cases in selection.cases():
        scored = ~np.isnan(cases.read_pools(tuned_on, one)) & selection.included[cases.time]
        forecasts += int(scored.sum())
        if name == "tau":  # with an empty caliper every τ ties, and the smallest is chosen for no reason
            scored &= cases.read_pools("rho", one) != 0
        at_end += (cases.read_pools(name, one)[scored][:, None] == ends).sum(axis=0)
    return at_end / max(1, forecasts)


def _stored_effects(selection: Selection, gains: pd.DataFrame) -> dict[tuple[str, str], list[tuple[float, bool]]]:
    """For each pool's name and variable, the effect and look-ahead of each pair of spaces that differ by it alone."""
    found = {}
    for name, label, gain, lookahead in gains[["name", "space", "gain", "lookahead"]].itertuples(index=False):
        if label:
            space = selection.results.attrs["spaces"][label]
            weights = space["weights"] or [1.0] * len(space["variables"])
            variables = frozenset(zip(space["variables"], weights, strict=True))
            found[name, space["distance"], space["standardize"], variables] = gain, lookahead
    effects = defaultdict(list)
    for (name, distance, standardize, variables), (gain, lookahead) in found.items():
        for variable in sorted(variables):
            if smaller := found.get((name, distance, standardize, variables - {variable})):
                effects[name, variable[0]].append((gain - smaller[0], lookahead))
    return dict(effects)


def _rerunnable(selection: Selection, rows: Ints) -> list[int]:
    """Those that choose no other pool, and whose method, combiner and metrics are known here. A user's may not be."""
    results = selection.results
    if not {selection.metric, results.attrs["evaluation"]["metric"]} <= set(metric_names()):
        return []
    recipes = {row: results.recipe(selection.pools[row]) for row in rows.tolist()}
    return [
        row
        for row, recipe in recipes.items()
        if recipe["method"] in pools.method_names()
        and recipe["options"]["combine"] in combiner_names()
        and "sources" not in recipe
    ]


def _seconds(selection: Selection, backtest: Backtest) -> float:
    """Roughly how long it takes to score a pool's grid, and to run it without each variable."""
    pool, batch = backtest.pool, backtest.group.batch
    n_variables = len(pool.space.variables) if pool.space else 0
    size = len(batch.rows), len(backtest.members), n_variables, pool.settings
    tuned, judged = (replace(each, combiner=pool.combiner) for each in (backtest.group.objective, selection.objective))
    grid = max(pool.method.seconds(*size, tuned), pool.method.seconds(*size, judged)) if pool.method.grids else 0.0
    return grid + _OVERHEAD + (pool.method.seconds(*size, tuned) + _OVERHEAD) * n_variables


def _is_too_costly(selection: Selection, backtest: Backtest) -> bool:
    return bool(backtest.pool.options.share) and _seconds(selection, backtest) > MAX_SECONDS


def _own_rows(backtest: Backtest) -> slice:
    return slice(*backtest.group.batch.row_edges[backtest.index : backtest.index + 2])


def _unit(selection: Selection, backtest: Backtest) -> float:
    if selection.scale != "relative":
        return 1.0
    target = selection.results.index("target")[backtest.target.name]
    return float(selection.baseline_means[np.searchsorted(selection.targets, target)])


def _backtests(
    selection: Selection, rows: list[int], targets: Ints, description: str
) -> Iterator[tuple[int, Backtest, Floats]]:
    """Each row's backtest of each group of targets that share a history, which is most often one target.

    With it comes the factor of each of the group's forecasts in a total, which is 0 for one that does not count.
    """
    results, wanted = selection.results, set(selection.results.coordinate("target")[selection.targets[targets]])
    done: set[tuple[int, str]] = set()
    with progress(description, len(rows) * len(targets)) as advance:
        for target in selection.targets[targets]:
            for row in rows:
                advance(1)
                if (row, results.coordinate("target")[target]) in done:
                    continue
                backtest = results.backtest(target, selection.pools[row])
                batch = backtest.group.batch
                done |= {(row, name) for name in batch.targets}
                if _is_too_costly(selection, backtest):
                    continue
                factor = np.zeros(len(batch.rows))
                for one in (replace(backtest, index=i) for i, name in enumerate(batch.targets) if name in wanted):
                    factor[_own_rows(one)] = in_period(selection, one) / _unit(selection, one)
                if selection.baseline >= len(selection.pools):
                    losses = Scores(batch, selection.objective).expert_losses()
                    factor *= (~np.isnan(losses[:, batch.listed == results.expert_place(selection.against)])).any(
                        axis=1
                    )
                yield row, backtest, factor


def _cell_totals(selection: Selection, backtest: Backtest, counted: Bools) -> tuple[dict[str, Floats], Floats]:
    """The cells' totals over some of the group's rows."""
    pool, problem, order = backtest.pool, backtest.problem, backtest.group.panel(backtest.pool).order
    judged: Floats | Losses = backtest.scores
    if selection.is_loss or problem.losses is not None:
        batch = backtest.group.batch
        panel = backtest.group.panel(pool)
        judged = panel.losses(replace(selection.objective, combiner=pool.combiner), batch.outcome, backtest.scores)
        if problem.losses is None:  # the compiled searches total log scores alone, and the general one any loss
            problem = replace(problem, losses=panel.losses(Objective(), batch.outcome, problem.log_scores))
    grid, totals = grid_totals(pool.method, problem, pool.settings, counted[order], judged)
    missed = not selection.is_loss and (counted[order] & ~np.isfinite(backtest.scores).any(axis=1)).any()
    return grid, np.full(len(totals), -np.inf) if missed else totals


def _scores_without(selection: Selection, backtest: Backtest, variable: str) -> Floats:
    """The scores of all the group's rows, had the pool not known a variable."""
    batch, pool = backtest.group.batch, backtest.pool
    # A constant adds nothing to any distance, and a space keeps its shape even when its last variable goes.
    z = np.where([name == variable for name in batch.variables], 0.0, batch.rows.z)
    group = replace(backtest.group, batch=replace(batch, rows=replace(batch.rows, z=z)))
    issued = backtest.group.scores.issued(pool.combiner, group.choose(pool))
    scores = Scores(batch, selection.objective).merit(get_combiner("linear"), issued)
    return np.where(np.isnan(scores), -np.inf, scores)  # among forecasts that count, only a miss has no score
