"""Scores the experts' distributions against the outcomes."""

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.distributions import Distributions, Kind
from backtest.distributions.ragged import batches, places, starts_of
from backtest.errors import join_names, pluralise, warn


def scores(
    stated: Floats, given: Distributions | None, outcome: Floats, resolution: Floats, floor: float | None
) -> Floats:
    """Log scores (N, T, K): the stated one, or else the distribution's at the outcome (N, T)."""
    if given is not None:
        stated = np.where(np.isnan(stated), given.log_score(outcome, resolution), stated)
    return stated if floor is None else np.maximum(stated, floor)


def with_closed_bins(given: Distributions, closed: Bools, resolution: Floats) -> Distributions:
    """Bins that hold their upper edges, as bins that hold their lower ones. All three have one entry a forecast.

    An outcome that is reported as the edge stands for everything up to half a resolution above it.
    """
    chosen = np.flatnonzero(closed & (given.kind == Kind.BINS))
    if not len(chosen):
        return given
    values, start = given.values.copy(), starts_of(given.size)
    for rows, length in batches(given.size[chosen]):
        at, width = places(start[chosen[rows]], length // 3 * 2), resolution[chosen[rows], None]
        edges = values[at]
        with np.errstate(invalid="ignore"):
            moved = np.where(width > 0, (np.floor(edges / width + 1e-9) + 0.5) * width, np.nextafter(edges, np.inf))
        collapsed = (moved[:, : length // 3] >= moved[:, length // 3 :]).any(axis=1, keepdims=True)
        values[at] = np.where(np.isinf(edges), edges, np.where(collapsed, np.nextafter(edges, np.inf), moved))
    return Distributions(given.kind, given.size, values)


def doubt_resolution(labels: tuple[str, ...], outcome: Floats, resolution: Floats) -> None:
    """Warn of outcomes (N, T) that are finer than their target's resolution."""
    steps = outcome / resolution[:, None]
    finer = abs(steps - np.rint(steps)) > 1e-3
    if finer.any():
        names = join_names([labels[target] for target in np.flatnonzero(finer.any(axis=1))], 3)
        warn(
            f"The resolution does not divide {pluralise(int(finer.sum()), 'outcome')} of {names}. "
            "Set resolution under [forecasts] to the step in which they are reported."
        )


def disagreement(stated: Floats, given: Distributions | None, members: Bools) -> Floats:
    """The standard deviation (N, T) of the means (N, T, K) of the members present; NaN with fewer than two."""
    means = stated if given is None else np.where(np.isnan(stated), given.mean(), stated)
    counts = members & np.isfinite(means)
    count = counts.sum(axis=-1)
    centre = np.where(counts, means, 0).sum(axis=-1) / np.maximum(count, 1)
    squares = np.where(counts, means - centre[..., None], 0) ** 2
    return np.where(count > 1, np.sqrt(squares.sum(axis=-1) / np.maximum(count, 1)), np.nan)
