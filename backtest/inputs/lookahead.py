"""Tells whether a variable is an outcome under another name."""

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.inputs.labels import changes

CORRELATION = 0.99999
MIN_TIMES = 10
_MIN_VALUES = 5  # distinct outcomes that a variable must equal before that counts as no chance
_WORK = 2 * 10**9  # multiplications; past this, a variable that differs by target meets only nearby targets
_BLOCK = 256
_CELLS = 20_000_000  # targets × times; past this, targets are compared in blocks, on their own times


def outcome_match(values: Floats, outcomes: Floats) -> int | None:
    """A target whose outcomes (N, T) the variable follows, up to scale and shift. `values` is (N, T) or (1, T)."""
    distinct = np.array(list({row.tobytes(): row for row in values}.values()))
    everywhere = len(values) == 1 or distinct.size * len(outcomes) <= _WORK
    for start in range(0, len(outcomes), _BLOCK):
        block = slice(start, start + _BLOCK)
        found = _correlated(distinct if everywhere else values[block], outcomes[block]).any(axis=0)
        if found.any():
            return start + int(found.argmax())
    return None


def ragged_outcome_match(values: Floats, outcomes: Floats, target: Ints, time: Ints) -> int | None:
    """`outcome_match` for a variable and outcomes with one value for each row of a target and a time."""
    n_targets = int(target[-1]) + 1
    size = n_targets if n_targets * len(np.unique(time)) <= _CELLS else _BLOCK
    for start in range(0, n_targets, size):
        rows = slice(*np.searchsorted(target, [start, start + size]))
        times, column = np.unique(time[rows], return_inverse=True)
        tables = np.full((2, size, len(times)), np.nan)
        tables[:, target[rows] - start, column] = values[rows], outcomes[rows]
        found = outcome_match(*tables)
        if found is not None:
            return start + found
    return None


def own_outcome_match(values: Floats, outcomes: Floats, target: Ints, doubled: Bools) -> Ints:
    """The rows of the first target at which a variable equals the row's own outcome too often for chance.

    A lagged outcome equals an outcome that has not moved, so only rows count whose outcome differs from the one before,
    or that are `doubled`: they repeat it for other experts, as when one period is dated in two ways. The variable must
    equal all of those, or else many distinct ones while its misses are far too wide for it to be a good predictor.
    """
    known = np.flatnonzero(~np.isnan(outcomes))
    value = values[known]
    outcome = outcomes[known]
    owner = target[known]
    move = np.where(changes(owner), 0, abs(outcome - np.roll(outcome, 1)))
    counts = ((move > 0) | doubled[known]) & ~np.isnan(value)
    error = abs(value - outcome)
    equal = counts & (error <= 1e-4 * move)
    for index in np.flatnonzero(np.bincount(owner[equal]) >= _MIN_VALUES):
        rows = slice(*np.searchsorted(owner, [index, index + 1]))
        hits = equal[rows]
        misses = error[rows][counts[rows] & ~equal[rows]]
        distinct = len(np.unique(outcome[rows][hits]))
        if not len(misses):
            found = distinct >= _MIN_VALUES or (hits.sum() >= MIN_TIMES and not (error[rows] > 0).any())
        else:
            finest = np.diff(np.unique(outcome[rows])).min(initial=np.inf)
            found = distinct >= max(_MIN_VALUES, counts[rows].sum() / 4) and np.median(misses) > 10 * finest
        if found:
            return np.asarray(known[rows][hits])
    return known[:0]


def _correlated(left: Floats, right: Floats) -> Floats:
    """For each pair of rows, over the times that both have."""
    x, has_x = _centred(left)
    y, has_y = _centred(right)
    count = has_x @ has_y.T
    with np.errstate(all="ignore"):
        sum_x = x @ has_y.T
        sum_y = has_x @ y.T
        square_x = (x * x) @ has_y.T
        square_y = has_x @ (y * y).T
        spread_x = square_x - sum_x**2 / count
        spread_y = square_y - sum_y**2 / count
        correlation = (x @ y.T - sum_x * sum_y / count) / np.sqrt(spread_x * spread_y)
    varies = (spread_x > 1e-10 * square_x) & (spread_y > 1e-10 * square_y)  # a constant leaves only rounding
    return np.asarray((count >= MIN_TIMES) & varies & (abs(correlation) >= CORRELATION))


def _centred(rows: Floats) -> tuple[Floats, Floats]:
    given = ~np.isnan(rows)
    mean = np.nansum(rows, axis=1, keepdims=True) / np.maximum(given.sum(axis=1, keepdims=True), 1)
    return np.where(given, rows - mean, 0), given.astype(np.float64)
