"""Finds the single times on which a gain rests."""

import numpy as np
import pandas as pd

from backtest.analysis.totals import Totals
from backtest.analysis.wording import signed
from backtest.core.arrays import Floats, Ints
from backtest.errors import join_names

_MAX_WARNINGS = 5


def largest_times(totals: Totals) -> tuple[Ints, Floats, Floats]:
    """For each row, the time that gives most of its gain or loss, what it gives, and that as a share of the whole.

    The last two are NaN for a gain that is zero or not finite, or that has fewer than three times.
    """
    series = totals.overall
    total = totals.total["gain"]
    defined = np.isfinite(total) & (total != 0) & (np.count_nonzero(series.shared, axis=1) >= 3)
    with np.errstate(invalid="ignore"):
        time = (series.gain * np.sign(total)[:, None]).argmax(axis=1)
    gain = np.where(defined, series.gain[np.arange(len(total)), time], np.nan)
    return time, gain, gain / total


def one_time_warnings(totals: Totals, rows: Ints) -> list[str]:
    """A sentence for each time that gives over half of some of these rows' gain or loss, the largest first."""
    selection = totals.selection
    time, time_gain, share = largest_times(totals)
    rows = rows[share[rows] > 0.5]
    rows = rows[np.argsort(-np.abs(time_gain[rows]), kind="stable")]

    def describe(row: int) -> str:
        without = np.delete(totals.overall.gain[row], time[row]).sum()  # subtracting a huge gain would leave no digits
        return f"{selection.names[row]} ({signed(totals.total['gain'][row])} with it, {signed(without)} without)"

    return [
        f"One time, {selection.times[index]}, gives over half of the gain or loss against {selection.against} for "
        f"{join_names(map(describe, rows[time[rows] == index]), 4)}."
        for index in pd.unique(time[rows])[:_MAX_WARNINGS]
    ]


def outlier_warning(totals: Totals) -> str | None:
    """The first of those sentences among pools whose one time also gives most of their gains' sum of squares.

    A gain near zero is nearly always smaller than some time's part in it, which is not worth a warning on every table.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        stands_out = np.square(totals.overall.gain / largest_times(totals)[1][:, None]).sum(axis=1) < 2
    return next(iter(one_time_warnings(totals, np.flatnonzero(stands_out & (totals.selection.kinds == "pool")))), None)
