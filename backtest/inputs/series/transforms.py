"""Transforms a series release by release, so that a difference never mixes in a later revision."""

import numpy as np

from backtest.core.arrays import Floats
from backtest.inputs.labels import group_rows
from backtest.inputs.series.vintages import Vintages

FRED_CODES = dict(enumerate(("none", "diff", "diff2", "log", "log_diff", "log_diff2", "pct_change_diff"), 1))
_REACH = {"none": 0, "log": 0, "diff": 1, "log_diff": 1, "pct_change": 1, "diff2": 2, "log_diff2": 2}
_REACH["pct_change_diff"] = 2


def transformed(vintages: Vintages, transform: str, scale: float, length: int) -> Vintages:
    """The series after a transformation, then scaled. `length` is that of its grid. What is undefined is a gap."""
    if transform == "none" and scale == 1:
        return vintages
    lags = range(_REACH[transform] + 1)
    # A release of one period changes the value of that period, and of those that look back to it.
    group, known = np.tile(vintages.group, len(lags)), np.tile(vintages.known, len(lags))
    period = np.concatenate([vintages.period + lag for lag in lags])
    _, first = group_rows(group, period, known)
    group, period, known = group[first], period[first], known[first]
    values = np.array([vintages.values(vintages.at(group, period - lag, known)) for lag in reversed(lags)])
    with np.errstate(all="ignore"):
        value = scale * _apply(transform, values)
    return Vintages(group, period, known, value).keep(np.isfinite(value) & (period < length))


def _apply(transform: str, values: Floats) -> Floats:
    """`values` (lags, n) has the oldest first."""
    if transform.startswith("log"):
        values = np.log(values)
    elif transform.startswith("pct_change"):
        values = values[1:] / values[:-1] - 1
    return np.asarray(np.diff(values, len(values) - 1, axis=0)[0])
