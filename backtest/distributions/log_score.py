"""Log scores, with all the forecasts of one outcome on one scale: densities, or probabilities of one bin."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats
from backtest.distributions.container import Distributions, leading
from backtest.distributions.kinds import COUNTS, POINT_MASSES, Kind
from backtest.errors import InputError

_NARROW = 1e-6  # the bin around a point mass when outcomes have no resolution: the finest that is ever inferred


def log_score(distributions: Distributions, outcome: Floats, resolution: Floats) -> Floats:
    """See `Distributions.log_score`."""
    if (resolution <= 0).any() or np.isinf(resolution).any():
        raise InputError("A resolution must be a finite number above 0.")
    ndim = max(distributions.ndim, outcome.ndim, resolution.ndim)
    outcome, resolution = leading(outcome, ndim), leading(resolution, ndim)
    kind = leading(distributions.kind, ndim)
    rivals = (-1,) if ndim and ndim == distributions.ndim and outcome.shape[-1] == 1 else ()

    def among_rivals(holds: NDArray[Any]) -> Any:
        return np.any(holds, axis=rivals, keepdims=True)

    width = resolution
    if np.isnan(resolution).any() and np.isin(kind, POINT_MASSES).any():
        hit = distributions.apply(lambda family, at: family.has_mass(at), outcome) == 1
        narrow = np.where(among_rivals(hit), np.maximum(_NARROW, 1e-12 * abs(outcome)), np.nan)
        width = np.where(np.isnan(width), np.where(among_rivals(hit & np.isin(kind, COUNTS)), 1.0, narrow), width)
    scores = distributions.apply(_score, outcome, width)
    if (kind == Kind.BINS).any():
        binned = distributions.where(distributions.kind == Kind.BINS)
        lower, upper, probability = (
            binned.apply(lambda family, at, part=part: family.bin_at(at)[part], outcome) for part in range(3)
        )
        # Where all give the probability of one and the same bin, that probability is the score.
        differs = ~np.isin(kind, (Kind.NONE, Kind.POINT, Kind.BINS))
        for edge in (lower, upper):
            differs = differs | (np.fmax.reduce(edge, axis=rivals, keepdims=True) - edge > 1e-9 * (upper - lower))
        with np.errstate(divide="ignore"):
            scores = np.where(among_rivals(differs) | (kind != Kind.BINS), scores, np.log(probability))
    return scores


def _score(family: Any, outcome: Floats, width: Floats) -> Any:
    exact = np.isnan(width)
    if exact.all():
        return family.log_density(outcome)
    mass = family.log_mass(outcome, np.where(exact, 1.0, width))
    return np.where(exact, family.log_density(outcome), mass) if exact.any() else mass
