"""The robustness summary: how much of a gain depends on the space, the grid, one variable or one time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from backtest.analysis.edges import edge_table, edge_warnings
from backtest.analysis.outliers import largest_times, one_time_warnings
from backtest.analysis.placebos import placebo_table, trend_note
from backtest.analysis.reruns import grid_table, rerun_targets, variable_table
from backtest.analysis.selection import Names, partial_note, select
from backtest.analysis.totals import DECIMALS, Totals, reduce
from backtest.core.arrays import Ints
from backtest.store.stored import ResultsLike

_SPACE_COLUMNS = ["name", "spaces", "worst", "median", "best", "best_space", "share_ahead", "earned", "lookahead"]


@dataclass(frozen=True)
class Robustness:
    """Tables of gains over the baseline, summed over targets, and the warnings that they give rise to."""

    against: str
    gains: pd.DataFrame  # each pool's gain, and the one time that gives most of it
    spaces: pd.DataFrame  # each local pool's spread over its spaces; `earned` is the gain of `best_space`
    variables: pd.DataFrame  # what each variable adds to each local pool
    grids: pd.DataFrame  # the spread over fixed cells, for each pool in its best space
    edges: pd.DataFrame  # how often the chosen cell of those pools is at either end of a grid
    placebos: pd.DataFrame  # as from `placebo_test`
    warnings: list[str]


def robustness(
    results: ResultsLike,
    *,
    start: object = None,
    end: object = None,
    against: str | None = None,
    target: Names = None,
    recompute: bool = True,
) -> Robustness:
    """Sum up what the gains rest on. Takes the arguments of `leaderboard`.

    Grid surfaces, and spaces less one variable that the study did not run, are worked out again from the stored inputs.
    With `recompute=False` they are left out.

    >>> backtest.robustness("results.zarr", against="global_opt").warnings  # doctest: +SKIP
    """
    scope = select(results, start=start, end=end, against=against, target=target)
    totals = reduce(scope, metrics=False)
    gains = _gain_table(totals)
    leaders = _leaders(gains)
    targets = rerun_targets(totals, leaders) if recompute else np.empty(0, np.int64)
    edges = edge_table(scope, leaders)
    warnings = [
        partial_note(scope.results),
        *one_time_warnings(totals, np.arange(len(scope.pools))),
        *edge_warnings(edges),
        trend_note(scope),
    ]
    if 0 < len(targets) < (scored := np.count_nonzero(totals.n[:, scope.baseline])):
        warnings.append(
            f"Grids and reruns without a variable cover an even sample of {len(targets):,} of the {scored:,} targets, "
            "to save time. Name the targets with --target to choose others."
        )
    return Robustness(
        against=scope.against,
        gains=gains.sort_values("gain", ascending=False, kind="stable", ignore_index=True),
        spaces=_space_table(totals, gains),
        variables=variable_table(totals, gains, leaders, targets),
        grids=grid_table(totals, leaders, targets),
        edges=edges,
        placebos=placebo_table(totals, scope.groups("all")),
        warnings=[warning for warning in warnings if warning],
    )


def _gain_table(totals: Totals) -> pd.DataFrame:
    """One row a pool, indexed by its row in the scope."""
    scope = totals.scope
    time, time_gain, share = largest_times(totals.overall)
    with np.errstate(invalid="ignore"):
        gain = totals.gain.sum(axis=0)
    table = scope.rows[["pool", "name", "space"]].assign(gain=gain, lookahead=scope.rows["lookahead"])
    spelled = pd.Series(np.array(scope.times, object)[time]).mask(np.isnan(share))
    return table.assign(time=spelled, time_gain=time_gain, share=share).iloc[: len(scope.pools)]


def _leaders(gains: pd.DataFrame) -> Ints:
    """The row of each named pool's best space. Look-ahead spaces are kept apart from the others."""
    best_first = gains.sort_values("gain", ascending=False, kind="stable")
    combining = (best_first["space"] == "") & (best_first["pool"] != best_first["name"])
    return np.asarray(best_first.index[~best_first.duplicated(["name", "lookahead"]) | combining], np.int64)


def _space_table(totals: Totals, gains: pd.DataFrame) -> pd.DataFrame:
    results, earned = totals.scope.results, {}
    for row in gains.index[gains["space"] == ""]:
        if sources := results.recipe(totals.scope.pools[row]).get("sources"):
            earned[results.pool_name(sources[0]), gains["lookahead"][row]] = gains["gain"][row]
    rows = []
    for (name, lookahead), family in gains[gains["space"] != ""].groupby(["name", "lookahead"], sort=False):
        family = family.sort_values("gain", ascending=False, kind="stable")
        gain = family["gain"]
        with np.errstate(invalid="ignore"):
            spread = gain.min(), gain.median(), gain.max()
        ahead = (gain.round(DECIMALS) > 0).mean()
        rows.append(
            (name, len(gain), *spread, family["space"].iloc[0], ahead, earned.get((name, lookahead), np.nan), lookahead)
        )
    return pd.DataFrame(rows, columns=_SPACE_COLUMNS)
