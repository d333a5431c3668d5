"""Turns the past into the rows of a regression or of a vector autoregression."""

from dataclasses import dataclass

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.errors import join_names, pluralise
from backtest.experts.protocol import FitError, Past

_STALE = 13  # periods without a value, after which a series looks ended rather than late
_DEPENDENT = 1e-7  # a column is collinear when the earlier ones leave less than this share of its length


@dataclass(frozen=True)
class Lagged:
    """The complete rows of one direct regression, in the series' own units."""

    rows: Ints  # (n,) their periods
    y: Floats  # (n,)
    x: Floats  # (n, k)
    new: Floats  # (k,) the row of the forecast
    names: list[str]  # the series behind each column


@dataclass(frozen=True)
class Design:
    """One direct regression, in units of the sample's own standard deviations."""

    y: Floats  # (n,)
    x: Floats  # (n, k)
    new: Floats  # (k,) the row of the forecast
    centre: float  # of the target
    scale: float
    steps: int  # periods from the last row to the forecast


@dataclass(frozen=True)
class System:
    """The rows of a vector autoregression of m series with p lags, and the state that forecasts start from."""

    y: Floats  # (n, m)
    x: Floats  # (n, 1 + p m): a one, then the series at lag 1, at lag 2, ...
    state: Floats  # (p m,) the latest p complete periods, the latest first
    edge: Floats  # (g, m) the periods after those, up to the origin; each has a gap
    idle: int  # periods from the last row to the state


def lagged(past: Past, horizon: int, lags: int, regressor_lags: int) -> Lagged:
    """The target beside what was known `horizon` periods before it.

    A series whose latest value is s periods old at the origin is lagged by s more in every row.
    """
    n = len(past.values)
    columns = []
    names = []
    for name, values in zip(past.names, past.values.T, strict=True):
        count = lags if name == past.targets[0] else regressor_lags
        first = horizon + age(values, name) if count else 0
        for lag in range(first, first + count):
            columns.append(np.concatenate([np.full(lag, np.nan), values, np.full(horizon, np.nan)])[: n + horizon])
            names.append(name)
    columns += list(past.ahead[: n + horizon].T)
    names += past.ahead_names
    table = np.array(columns).reshape(len(columns), n + horizon).T
    rows = usable(past, np.isfinite(past.y) & np.isfinite(table[:n]).all(axis=1))
    require_variation(past.y[rows], past.targets[0])
    return Lagged(rows, past.y[rows], table[rows], table[-1], names)


def direct(past: Past, horizon: int, lags: int, regressor_lags: int, *, intercept: bool, linear: bool = True) -> Design:
    """`lagged`, standardised and without the columns that add nothing."""
    table = lagged(past, horizon, lags, regressor_lags)
    y = table.y
    x = table.x
    new = table.new
    names = table.names
    centre, middle = (float(y.mean()), x.mean(axis=0)) if intercept else (0.0, np.zeros(len(names)))
    y = y - centre
    x = x - middle
    new = new - middle
    keep = _informative(past, x, names, intercept=intercept, linear=linear)
    scale = float(np.sqrt(np.mean(y**2)))
    spread = np.sqrt(np.mean(x[:, keep] ** 2, axis=0))
    x = x[:, keep] / spread
    new = new[keep] / spread
    if intercept:
        x = np.column_stack([np.ones(len(y)), x])
        new = np.append(1.0, new)
    if linear and len(y) < x.shape[1] + 2:
        raise FitError(f"{pluralise(len(y), 'usable period')} are too few for {x.shape[1]} coefficients")
    return Design(y / scale, x, new, centre, scale, len(past.values) - 1 + horizon - int(table.rows[-1]))


def system(past: Past, lags: int) -> System:
    """Regress every series on the lags of all."""
    values = past.values
    n = len(past.values)
    for name, column in zip(past.names, values.T, strict=True):
        age(column, name)
    complete = np.isfinite(values).all(axis=1)
    run = np.arange(n) - np.maximum.accumulate(np.where(complete, -1, np.arange(n)))  # complete periods in a row
    rows = usable(past, run > lags)
    y = values[rows]
    for name, column in zip(past.names, y.T, strict=True):
        require_variation(column, name)
    dependent = _dependent(y - y.mean(axis=0))
    if dependent.any():
        name = past.names[int(dependent.argmax())]
        raise FitError(f'"{name}" is collinear with the other series; take one of them out of variables')
    x = np.hstack([np.ones((len(rows), 1)), *(values[rows - lag] for lag in range(1, lags + 1))])
    start = int(np.flatnonzero(run >= lags)[-1])
    return System(y, x, values[start - np.arange(lags)].ravel(), values[start + 1 :], start - int(rows[-1]))


def standardised(rows: System) -> tuple[System, Floats, Floats]:
    """The system with each series at mean 0 and sd 1, and the means and sds (m,) that it had."""
    centre = rows.y.mean(axis=0)
    scale = rows.y.std(axis=0)
    lags = len(rows.state) // len(centre)
    middle = np.tile(centre, lags)
    spread = np.tile(scale, lags)
    y = (rows.y - centre) / scale
    edge = (rows.edge - centre) / scale
    x = (rows.x - np.append(0.0, middle)) / np.append(1.0, spread)
    return System(y, x, (rows.state - middle) / spread, edge, rows.idle), centre, scale


def age(values: Floats, name: str) -> int:
    """How many periods before the origin a series has its latest value."""
    seen = np.isfinite(values[::-1])
    if not seen.any():
        raise FitError(f'"{name}" has no value yet')
    return int(seen.argmax())


def usable(past: Past, complete: Bools) -> Ints:
    """The indices of the complete rows, if there are enough."""
    rows = np.flatnonzero(complete)
    if len(rows) < past.min_train:
        raise FitError(
            f"the sample is too short: {pluralise(len(rows), 'usable period')}, and min_train is {past.min_train}"
        )
    if rows[-1] - rows[0] >= len(rows):
        inside = ~np.isfinite(np.hstack([past.values, past.ahead[: len(past.values)]])[rows[0] : rows[-1]]).all(axis=0)
        names = [f'"{name}"' for name, gap in zip(past.names + past.ahead_names, inside, strict=True) if gap]
        past.notes.append(f"periods were left out for gaps in {join_names(names) or 'the data'}")
    for at in np.flatnonzero(np.isnan(past.values[-_STALE:]).all(axis=0)):
        past.notes.append(f'"{past.names[at]}" had no value in the latest {_STALE} periods, so older ones were used')
    return rows


def require_variation(values: Floats, name: str) -> None:
    """Refuse a series that never moves, but for rounding: its forecast would have no spread."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise FitError(f'"{name}" is constant over the sample')


def _informative(past: Past, x: Floats, names: list[str], *, intercept: bool, linear: bool) -> Bools:
    """The columns that add something to those before them."""
    keep = np.ptp(x, axis=0) > 0 if intercept else np.any(x != 0, axis=0)
    past.notes.extend(f'"{names[at]}" was constant over the sample, and left out' for at in np.flatnonzero(~keep))
    while linear:
        dependent = _dependent(x[:, keep])
        if not dependent.any():
            break
        at = np.flatnonzero(keep)[dependent.argmax()]
        keep[at] = False
        past.notes.append(f'"{names[at]}" was collinear with other regressors, and left out')
    return np.asarray(keep)


def _dependent(x: Floats) -> Bools:
    """Which columns the earlier ones span. With too few rows to tell, none."""
    if not 1 < x.shape[1] < len(x) - 1:
        return np.zeros(x.shape[1], dtype=bool)
    return np.asarray(np.abs(np.diag(np.linalg.qr(x, mode="r"))) <= _DEPENDENT * np.linalg.norm(x, axis=0))
