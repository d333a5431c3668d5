"""CRPS, weighted interval score, PIT and coverage of a target's experts and of any mixture of them."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Floats, Ints
from backtest.distributions.container import Distributions
from backtest.distributions.levels import levels_of

if TYPE_CHECKING:
    from backtest.distributions.families.family import Family

METRICS = ("crps", "wis", "pit", "cover50", "cover90")

_GOLDEN = (5**0.5 - 1) / 2
_ROUNDING = 1e-14


class Scorer:
    """The CRPS, WIS, PIT and coverage of experts and their mixtures. What pools share is computed once.

    Parameters
    ----------
    distributions
        The experts' forecasts (T, K).
    outcome
        The outcomes (T,), with NaN for none.
    resolution
        The step to which outcomes are reported, or NaN: one number, or one for each forecast.
    place
        Each forecast's number (T,) among its target's, on which a count's PIT depends. By default, its row.

    Examples
    --------
    >>> from backtest.distributions import normal
    >>> scorer = Scorer(normal([[-1.0, 1.0]], 1.0), np.array([0.0]), np.nan)
    >>> scorer.experts()["crps"].round(3).tolist(), scorer.pool(np.array([[0.5, 0.5]]))["crps"].round(3).tolist()
    ([[0.602, 0.602]], [0.359])
    """

    def __init__(
        self,
        distributions: Distributions,
        outcome: Floats,
        resolution: ArrayLike = np.nan,
        *,
        place: Ints | None = None,
    ) -> None:
        from backtest.distributions.curves import Curves

        self._outcome = outcome = np.asarray(outcome, dtype=np.float64)
        scored = distributions.where(~np.isnan(outcome)[:, None])
        widths = np.broadcast_to(np.asarray(resolution, np.float64), len(outcome))
        numbers = np.arange(len(outcome)) if place is None else place
        linear = np.full((4, scored.kind.size), np.nan)

        def measure(cells: Ints, family: "Family") -> None:
            times = cells // scored.shape[1]
            linear[:, cells] = _at_outcome(family, outcome[times, None], numbers[times], widths[times, None])

        self._curves, self._levels = Curves.of(scored, measure), levels_of(scored)
        self._quantiles = self._curves.quantiles(self._levels)
        self._linear = linear.reshape(4, *scored.shape)
        self._known = ~np.isnan(self._linear[0])

    def experts(self) -> dict[str, Floats]:
        """Each of `METRICS` (T, K); NaN without a distribution or an outcome."""
        wis = _interval_score(self._quantiles, self._levels[:, None], self._outcome[:, None, None])
        return _metrics(self._linear, np.where(self._known, wis, np.nan))

    def pool(self, weights: Floats) -> dict[str, Floats]:
        """Each of `METRICS` (T,) for the mixture; NaN where an expert with some weight has no distribution."""
        used = weights > 0
        known = np.asarray(used.any(axis=1) & (self._known | ~used).all(axis=1))
        weights = np.where(used & known[:, None], weights, 0.0)
        linear = np.einsum("mtk,tk->mt", np.where(weights > 0, self._linear, 0.0), weights)
        linear[0] -= self._curves.disagreement(weights)
        linear[:, ~known] = np.nan
        quantiles = self._curves.mixture_quantiles(weights, self._levels, own=self._quantiles)
        wis = _interval_score(quantiles, self._levels, self._outcome[:, None])
        return _metrics(linear, np.where(known, wis, np.nan))


def _at_outcome(family: "Family", y: Floats, times: Ints, resolution: Floats) -> Floats:
    """(4, n) what a mixture averages: the CRPS, the PIT, and the CDF just before and just after the outcome."""
    crps, half = family.crps(y), np.nan_to_num(resolution) / 2
    eps = 1e-10 * (abs(y) + np.where(np.isfinite(crps), crps, 0))  # an outcome may equal a quantile but for rounding
    points = np.hstack([y - eps, y + eps, y - half, y + half])
    points[:, 1::2] = np.nextafter(points[:, 1::2], np.inf)  # so that a point mass there is counted
    before, after, start, stop = family.below(points).T
    # Evenly spread shares stand in for random ones, so that a PIT is uniform for counts too, and reproducible.
    share = (0.5 + _GOLDEN * times) % 1
    return np.stack([crps[:, 0], start + share * (stop - start), before, after])


def _interval_score(quantiles: Floats, levels: Floats, outcome: Floats) -> Floats:
    """Twice the mean pinball loss, which is the weighted interval score of a median and central intervals."""
    given, miss = ~np.isnan(levels), quantiles - outcome
    return np.asarray(2 * (((miss > 0) - levels) * miss).sum(axis=-1, where=given) / given.sum(axis=-1))


def _metrics(linear: Floats, wis: Floats) -> dict[str, Floats]:
    """An outcome lies between two quantiles if the CDF reaches the lower level by it, and the upper not before."""
    crps, pit, before, after = linear
    metrics = {"crps": crps, "wis": wis, "pit": np.clip(pit, 0, 1)}
    for name, tail in (("cover50", 0.25), ("cover90", 0.05)):
        inside = (after >= tail - _ROUNDING) & (before < 1 - tail - _ROUNDING)
        metrics[name] = np.where(np.isnan(crps), np.nan, inside)
    return metrics
