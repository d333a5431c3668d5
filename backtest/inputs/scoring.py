"""Scores the experts' distributions against the outcomes: by their densities, or by the probability of a bin."""

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions, Kind
from backtest.distributions.ragged import batches, places, starts_of

_CELLS_AT_ONCE = 1 << 17
_LISTED = (Kind.QUANTILES, Kind.SAMPLES, Kind.BINS, Kind.MASSES, Kind.CATEGORIES)  # a mean beside these is for mse


def log_scores(
    row: Ints, stated: Floats, given: Distributions | None, outcome: Floats, resolution: Floats, floor: float | None
) -> Floats:
    """Each entry's log score: the stated one, or else its distribution's at the outcome of its `row`.

    The forecasts of one row are scored together, since that puts densities and probabilities on one scale.
    """
    scores = stated
    if given is not None and not given.are_points:  # a point has no log score
        scores = stated.copy()
        edges = np.searchsorted(row, np.arange(len(outcome) + 1))
        width = int(np.diff(edges).max())
        step = max(1, _CELLS_AT_ONCE // width)
        for first in range(0, len(outcome), step):
            last = min(first + step, len(outcome))
            entries = slice(edges[first], edges[last])
            cells = (row[entries] - first) * width + np.arange(entries.start, entries.stop) - edges[row[entries]]
            rivals = given[entries].scatter((last - first, width), cells)
            computed = rivals.log_score(outcome[first:last], resolution[first:last]).reshape(-1)[cells]
            scores[entries] = np.where(np.isnan(stated[entries]), computed, stated[entries])
    return scores if floor is None else np.maximum(scores, floor)


def with_closed_bins(given: Distributions, closed: Bools, resolution: Floats) -> Distributions:
    """Bins that hold their upper edges, as bins that hold their lower ones. All three have one entry a forecast.

    An outcome that is reported as the edge stands for everything up to half a resolution above it.
    """
    chosen = np.flatnonzero(closed & (given.kind == Kind.BINS))
    if not len(chosen):
        return given
    values = given.values.copy()
    start = starts_of(given.size)
    for rows, length in batches(given.size[chosen]):
        at = places(start[chosen[rows]], length // 3 * 2)
        width = resolution[chosen[rows], None]
        edges = values[at]
        with np.errstate(invalid="ignore"):
            moved = np.where(width > 0, (np.floor(edges / width + 1e-9) + 0.5) * width, np.nextafter(edges, np.inf))
        collapsed = (moved[:, : length // 3] >= moved[:, length // 3 :]).any(axis=1, keepdims=True)
        values[at] = np.where(np.isinf(edges), edges, np.where(collapsed, np.nextafter(edges, np.inf), moved))
    return Distributions(given.kind, given.size, values)


def disagreement(row: Ints, n_rows: int, stated: Floats, given: Distributions | None, members: Bools) -> Floats:
    """For each row, the standard deviation of the means of the members present; NaN with fewer than two."""
    means = stated if given is None else np.where(np.isnan(stated) | np.isin(given.kind, _LISTED), given.mean(), stated)
    counts = members & np.isfinite(means)
    row = row[counts]
    means = means[counts]
    count = np.bincount(row, minlength=n_rows)
    centre = np.bincount(row, means, n_rows) / np.maximum(count, 1)
    squares = np.bincount(row, (means - centre[row]) ** 2, n_rows)
    return np.where(count > 1, np.sqrt(squares / np.maximum(count, 1)), np.nan)
