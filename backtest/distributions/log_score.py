"""Log scores, and the resolution that decides whether all forecasts of an outcome are scored by density or by bin."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions.container import Distributions, leading
from backtest.distributions.kinds import COUNTS, POINT_MASSES, Kind
from backtest.errors import InputError

_NARROW = 1e-6  # the bin around a point mass when outcomes have no resolution: the finest that is ever inferred
_STEPS = np.array([1, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, np.nan])


def log_score(distributions: Distributions, outcome: Floats, resolution: Floats) -> Floats:
    """See `Distributions.log_score`."""
    if (resolution <= 0).any() or np.isinf(resolution).any():
        raise InputError("A resolution must be a finite number above 0.")
    ndim = max(distributions.ndim, outcome.ndim, resolution.ndim)
    outcome = leading(outcome, ndim)
    resolution = leading(resolution, ndim)
    kind = leading(distributions.kind, ndim)
    experts_axis = (-1,) if ndim and ndim == distributions.ndim and outcome.shape[-1] == 1 else ()
    scores = distributions.apply(_score, outcome, _widths(distributions, outcome, resolution, experts_axis))
    if (kind == Kind.BINS).any():
        shared, _, _, probability = _shared_bin(distributions, outcome, experts_axis)
        with np.errstate(divide="ignore"):
            scores = np.where(shared & (kind == Kind.BINS), np.log(probability), scores)
    return scores


def outcome_bins(distributions: Distributions, outcome: Floats, resolution: Floats) -> tuple[Floats, Floats]:
    """The centre and the width (T,) of the bin by which forecasts (T, K) are scored; a NaN width for densities.

    A pooled forecast that is scored by the same bin can be compared with its members.
    """
    width = _widths(distributions, outcome[:, None], resolution[:, None], (-1,))[:, 0]
    if not (distributions.kind == Kind.BINS).any():
        return outcome, width
    shared, lower, upper, _ = _shared_bin(distributions, outcome[:, None], (-1,))
    lower = np.fmax.reduce(lower, axis=1)
    upper = np.fmax.reduce(upper, axis=1)
    shared = shared[:, 0] & ~np.isnan(lower)
    return np.where(shared, (lower + upper) / 2, outcome), np.where(shared, upper - lower, width)


def _widths(distributions: Distributions, outcome: Floats, resolution: Floats, experts_axis: tuple[int, ...]) -> Floats:
    """The resolution or, without one, a narrow bin where the outcome falls on a point mass of some forecast."""
    kind = leading(distributions.kind, outcome.ndim)
    if not (np.isnan(resolution).any() and np.isin(kind, POINT_MASSES).any()):
        return resolution
    hit = distributions.apply(lambda family, at: family.has_mass(at), outcome) == 1
    any_hit, count_hit = (
        np.any(cells, axis=experts_axis, keepdims=True) for cells in (hit, hit & np.isin(kind, COUNTS))
    )
    if not any_hit.any():
        return resolution + np.zeros(any_hit.shape)
    # In very small units the usual bin would hold every forecast whole.
    spread = np.fmax.reduce(leading(distributions.sd(), outcome.ndim), axis=experts_axis, keepdims=True)
    narrow = np.where(spread > 0, np.minimum(_NARROW, 1e-3 * spread), _NARROW)
    narrow = np.where(any_hit, np.maximum(narrow, 1e-12 * abs(outcome)), np.nan)
    return np.where(np.isnan(resolution), np.where(count_hit, 1.0, narrow), resolution)


def _shared_bin(
    distributions: Distributions, outcome: Floats, experts_axis: tuple[int, ...]
) -> tuple[Bools, Floats, Floats, Floats]:
    """Whether all forecasts give one and the same bin around the outcome, and each one's edges and probability."""
    binned = distributions.where(distributions.kind == Kind.BINS)
    lower, upper, probability = (
        binned.apply(lambda family, at, part=part: family.bin_at(at)[part], outcome) for part in range(3)
    )
    differs = ~np.isin(leading(distributions.kind, outcome.ndim), (Kind.NONE, Kind.POINT, Kind.BINS))
    for edge in (lower, upper):
        differs = differs | (np.fmax.reduce(edge, axis=experts_axis, keepdims=True) - edge > 1e-9 * (upper - lower))
    return ~np.asarray(np.any(differs, axis=experts_axis, keepdims=True)), lower, upper, probability


def _score(family: Any, outcome: Floats, width: Floats) -> Any:
    exact = np.isnan(width)
    if exact.all():
        return family.log_density(outcome)
    mass = family.log_mass(outcome, np.where(exact, 1.0, width))
    return np.where(exact, family.log_density(outcome), mass) if exact.any() else mass


def infer_resolution(outcomes: ArrayLike) -> float:
    """The largest of 1, 0.1, ... 0.000001 that divides every outcome; NaN if none does, or there is no outcome.

    Give only the earliest outcomes, so that later ones cannot change how earlier forecasts were scored.

    Examples
    --------
    >>> infer_resolution([3.69, 5.7, 4.0]), infer_resolution([120, 0, 40]), infer_resolution([2**0.5])
    (0.01, 1.0, nan)
    """
    known = np.asarray(outcomes, dtype=np.float64).ravel()
    known = known[np.isfinite(known)]
    return float(resolutions_by_group(np.zeros(len(known), np.int64), known, 1)[0]) if len(known) else np.nan


def resolutions_by_group(group: Ints, value: Floats, size: int) -> Floats:
    """For each group, the largest of 1, 0.1, ... 0.000001 that divides all its values; NaN if none does."""
    largest = np.zeros(size)
    np.maximum.at(largest, group, abs(value))
    noise = np.minimum(1e-12, 1e-6 * largest)  # outcomes in very small units are not all zero
    decimals = np.zeros(size, dtype=np.int64)
    for count in range(len(_STEPS) - 1):
        steps = value * 10.0**count
        # The slack is for arithmetic on reported values, such as 0.1 + 0.2 or a difference of two levels.
        finer = abs(steps - np.rint(steps)) > np.minimum(1e-11 * abs(steps), 1e-4) + noise[group] * 10.0**count
        group = group[finer]
        value = value[finer]
        decimals[group] = count + 1
    return _STEPS[decimals]


def needs_resolution(distributions: Distributions) -> Bools:
    """Which targets, along the first axis, have a forecast that can put probability on a single number.

    Examples
    --------
    >>> from backtest.distributions import poisson
    >>> needs_resolution(poisson([[2.0, 3.0]])).tolist()
    [True]
    """
    kind = distributions.kind.reshape(len(distributions), -1)
    return np.asarray((np.isin(kind, POINT_MASSES) & (kind != Kind.CATEGORIES)).any(axis=1))
