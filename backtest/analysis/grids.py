"""Works out from a store's inputs what each fixed cell of a pool's grid would have scored."""

from collections.abc import Mapping

import numpy as np

from backtest import pools
from backtest.analysis.selection import Selection
from backtest.core.arrays import Bools, Floats
from backtest.pools.backtests import Backtest
from backtest.store.stored import Results


def grids_of(results: Results, pool: int) -> dict[str, Floats]:
    """The values of each parameter that a pool chooses among."""
    settings = results.recipe(pool)["settings"]
    return {name: np.array(values, float) for name, values in settings.items() if isinstance(values, list)}


def in_period(scope: Selection, backtest: Backtest) -> Bools:
    """Which of a target's own times lie in the period and have a pool score."""
    inside = np.isin(backtest.target.times, scope.results.ticks[scope.period])
    return np.asarray(inside & np.isfinite(backtest.scores[backtest.rows]).any(axis=1))


def cell_totals(
    scope: Selection, backtest: Backtest, counted: Bools | None = None
) -> tuple[Mapping[str, Floats], Floats]:
    """Each cell's parameters and its total over the period. NaN if the target has no score there."""
    pool = backtest.pool
    counted = in_period(scope, backtest) if counted is None else counted
    if not counted.any():
        cells = np.meshgrid(*(pool.settings[name] for name in pool.method.grids), indexing="ij")
        return dict(zip(pool.method.grids, map(np.ravel, cells), strict=True)), np.full(cells[0].size, np.nan)
    rows = np.zeros(len(backtest.scores), bool)
    rows[backtest.rows] = counted
    return pools.grid_totals(pool.method, backtest.problem, pool.settings, rows, backtest.scores)
