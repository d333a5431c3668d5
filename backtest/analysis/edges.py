"""Finds pools whose chosen cell sits on the edge of their grid, where a wider grid might do better."""

import numpy as np
import pandas as pd

from backtest.analysis.grids import grids_of
from backtest.analysis.selection import Selection
from backtest.core.arrays import Floats, Ints

OFTEN = 0.25  # the share of forecasts from which an edge is worth a warning

_COLUMNS = ["pool", "parameter", "edge", "value", "share"]


def edge_table(scope: Selection, rows: Ints) -> pd.DataFrame:
    """For some rows, the share of the period's forecasts that used the smallest and the largest value of each grid."""
    results, table = scope.results, []
    for pool in scope.pools[rows]:
        if results.recipe(pool)["settings"].get("select") == "average":
            continue
        for name, grid in grids_of(results, pool).items():
            if len(grid) > 1 and name in results.attrs["parameters"]:
                ends = np.array([grid.min(), grid.max()])
                shares = _shares(scope, pool, name, ends)
                label = results.coordinate("pool")[pool]
                table += [(label, name, *end) for end in zip(("smallest", "largest"), ends, shares, strict=True)]
    return pd.DataFrame(table, columns=_COLUMNS)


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


def _shares(scope: Selection, pool: int, name: str, ends: Floats) -> Floats:
    at_end, forecasts, pools = np.zeros(len(ends)), 0, np.array([pool])
    for batch in scope.batches():
        scored = ~np.isnan(scope.read_pools("score", batch, pools))
        forecasts += int(scored.sum())
        if name == "tau":  # with an empty caliper every τ ties, and the smallest is chosen for no reason
            scored &= scope.read_pools("rho", batch, pools) != 0
        at_end += (scope.read_pools(name, batch, pools)[scored][:, None] == ends).sum(axis=0)
    return at_end / max(1, forecasts)
