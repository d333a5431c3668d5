"""Pooled forecasts whose points have intervals around them. `pools/intervals.py` calibrates those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from backtest.combine.pooled import Pooled
from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import HUB_LEVELS, Distributions, Kind, Mixture, quantiles

EDGES = 0.1 * np.sinh(np.linspace(-7.6, 7.6, 153))  # of the bins of errors, in units: narrow near 0, and out to 100
_LEVELS = np.array([0.001, 0.005, *HUB_LEVELS, 0.995, 0.999])  # at which a distribution stands for the intervals


@dataclass(frozen=True)
class Intervals:
    """How n outcomes are expected to lie around their point forecasts."""

    unit: Floats  # (n,) the usual size of the error; NaN if no error was known yet
    lower: Floats  # (n,) 0 for a series that has never been negative, and otherwise -inf
    slot: Ints  # (n,) each forecast's row of `cdf`
    cdf: Floats  # (slots, edges) of errors in units; it rises strictly

    def __getitem__(self, rows: Ints | Bools | slice) -> "Intervals":
        return replace(self, unit=self.unit[rows], lower=self.lower[rows], slot=self.slot[rows])

    @classmethod
    def concatenate(cls, parts: Sequence["Intervals"]) -> "Intervals":
        """The rows of several, end to end."""
        starts = np.cumsum([0, *(len(part.cdf) for part in parts)])
        return cls(
            np.concatenate([part.unit for part in parts]),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.slot + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.cdf for part in parts]),
        )

    def quantiles(self, point: Floats, levels: Floats) -> Floats:
        """(n, L) at each forecast's own levels (n, L). The point is the median."""
        shared = len(levels) > len(self.cdf) and (not levels.strides[0] or (levels == levels[0]).all())
        if shared:
            errors = self._errors(np.arange(len(self.cdf)), levels[:1])[self.slot]
        else:
            errors = self._errors(self.slot, levels)
        errors *= self.unit[:, None]
        errors[levels == 0.5] = 0.0
        errors += point[:, None]
        return np.asarray(np.maximum(errors, np.minimum(self.lower, point)[:, None], out=errors))

    def _errors(self, slot: Ints, levels: Floats) -> Floats:
        # One interpolation serves all slots, once each one's CDF is moved past that of the one before.
        moved = self.cdf + 2.0 * np.arange(len(self.cdf))[:, None]
        errors = np.interp(levels + 2.0 * slot[:, None], moved.ravel(), np.tile(EDGES, len(self.cdf)))
        return np.asarray(np.where(levels < 0.5, np.minimum(errors, 0), np.maximum(errors, 0)))


class WithIntervals(Pooled):
    """Pooled forecasts in which the issued points have quantiles. Those are calibrated when they are first needed."""

    issued: Distributions

    def __init__(self, pooled: Pooled, calibrate: Callable[[], Intervals]) -> None:
        super().__init__(pooled.members, pooled.weights, pooled.issued, pooled.beta)
        self._calibrate = calibrate

    @classmethod
    def of(cls, pooled: Pooled, calibrate: Callable[[], Intervals]) -> Pooled:
        """The forecasts as they are, unless any is a point."""
        has_point = pooled.issued is not None and (pooled.issued.kind == Kind.POINT).any()
        return cls(pooled, calibrate) if has_point else pooled

    def __getitem__(self, rows: Ints | slice) -> Pooled:
        return WithIntervals.of(super().__getitem__(rows), lambda: self.intervals[rows])

    @cached_property
    def intervals(self) -> Intervals:
        """Those of all rows."""
        return self._calibrate()

    @cached_property
    def has_intervals(self) -> Bools:
        return np.asarray((self.issued.kind == Kind.POINT) & ~np.isnan(self.intervals.unit))

    def inverse_cdf(self, levels: Floats) -> Floats:
        is_point = self.issued.kind == Kind.POINT
        point = self.issued.where(is_point).quantile(0.5)
        if (levels == 0.5).all():
            found = np.repeat(point[:, None], levels.shape[1], axis=1)
        else:
            found = self.intervals.quantiles(point, levels)
        found = self.members.within_bounds(self.rows, self.members.parameters.to_scale(found))
        return found if is_point.all() else np.where(is_point[:, None], found, super().inverse_cdf(levels))

    @cached_property
    def _by_quantiles(self) -> Pooled:
        rows = self.has_intervals
        values = self.members.parameters.from_scale(self.quantile(_LEVELS)[rows])
        lower, upper = self.members.bounds
        lower = np.where((self.median() < 0) | (upper <= 0), lower, np.maximum(lower, self.intervals.lower))
        issued = quantiles(rows * len(_LEVELS), np.tile(_LEVELS, len(values)), values, lower, upper)
        return Pooled(self.members, self.weights, issued.filled(self.issued), self.beta)

    @cached_property
    def mixture(self) -> Mixture:
        return self._by_quantiles.mixture

    def sd(self) -> Floats:
        return self._by_quantiles.sd()

    def cdf(self, x: ArrayLike) -> Floats:
        return self._by_quantiles.cdf(x)
