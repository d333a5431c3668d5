"""Finds gains that rest on one time."""

import numpy as np
import pandas as pd

from backtest.analysis.totals import DECIMALS, ScoreSeries, Totals
from backtest.core.arrays import Floats, Ints
from backtest.errors import join_names

_MAX_WARNINGS = 5


def largest_times(series: ScoreSeries) -> tuple[Ints, Floats, Floats]:
    """For each row, the time that gives most of its gain or loss, what it gives, and that as a share of the whole.

    The last two are NaN for a gain that is zero or not finite, or that has fewer than three times.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        total = series.gain.sum(axis=1)
        time = (series.gain * np.sign(total)[:, None]).argmax(axis=1)
        defined = np.isfinite(total) & (total.round(DECIMALS) != 0) & (np.count_nonzero(series.n, axis=1) >= 3)
        gain = np.where(defined, series.gain[np.arange(len(total)), time], np.nan)
        return time, gain, gain / total


def one_time_warnings(totals: Totals, rows: Ints) -> list[str]:
    """A sentence for each time that gives over half of some of these rows' gain or loss, the weightiest first."""
    scope = totals.scope
    time, time_gain, share = largest_times(totals.overall)
    rows = rows[share[rows] > 0.5]
    rows = rows[np.argsort(-np.abs(time_gain[rows]), kind="stable")]
    names, warnings = scope.rows["pool"].to_numpy(), []
    for place in pd.unique(time[rows])[:_MAX_WARNINGS]:
        gains = {row: totals.overall.gain[row].sum() for row in rows[time[rows] == place]}
        parts = (
            f"{names[row]} ({gain:+,.2f} with it, {gain - time_gain[row]:+,.2f} without)" for row, gain in gains.items()
        )
        warnings.append(
            f"One time, {scope.times[place]}, gives over half of the gain or loss against {scope.against} for "
            f"{join_names(parts, 4)}."
        )
    return warnings


def outlier_warning(totals: Totals) -> str | None:
    """The first of those sentences among pools whose one time also gives most of their gains' sum of squares.

    A gain near zero is nearly always smaller than some time's part in it, which is not worth a warning on every table.
    """
    series, pools = totals.overall, len(totals.scope.pools)
    with np.errstate(invalid="ignore", over="ignore"):
        stands_out = largest_times(series)[1] ** 2 > np.einsum("rt,rt->r", series.gain, series.gain) / 2
    return next(iter(one_time_warnings(totals, np.flatnonzero(stands_out[:pools]))), None)
