"""Forecasts of every kind in one form, in which their mixtures are quick to work out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from backtest.core.arrays import Floats, Ints
from backtest.distributions import kernels
from backtest.distributions.container import Distributions
from backtest.distributions.families.family import Family
from backtest.distributions.kinds import Kind
from backtest.distributions.ragged import places

CELLS = 192  # of the quadrature rule at each time


@dataclass(frozen=True)
class Curves:
    """(T, K) CDFs, each 0 before its first knot, 1 from its last, and straight in probits between.

    Normal and quantile forecasts have this form exactly. Two knots at one x are a point mass.
    """

    x: Floats
    z: Floats
    edges: Ints  # (T, K + 1) where each curve's knots begin and end

    @classmethod
    def of(cls, distributions: Distributions, visit: Callable[[Ints, Family], None] | None = None) -> "Curves":
        """The curves of distributions (T, K); categories and points have none. `visit` sees each batch."""
        size = np.zeros(distributions.kind.size, dtype=np.int64)
        parts = []
        with np.errstate(all="ignore"):
            has_cdf = ~np.isin(distributions.kind, (Kind.CATEGORIES, Kind.POINT))
            for cells, family in distributions.where(has_cdf).families(points=100):
                parts.append((cells, *family.curve()))
                size[cells] = parts[-1][1].shape[1]
                if visit:
                    visit(cells, family)
        ends = np.concatenate([[0], np.cumsum(size)])
        x, z = np.empty(ends[-1]), np.empty(ends[-1])
        for cells, knots, probits in parts:
            at = places(ends[cells], knots.shape[1])
            x[at], z[at] = knots, probits
        n_times, n_experts = distributions.shape
        return cls(x, z, ends[places(np.arange(n_times) * n_experts, n_experts + 1)])

    def quantiles(self, levels: Floats) -> Floats:
        """Each curve's quantiles (T, K, L) at rising levels (T, L). NaN ends a row of levels."""
        return kernels.curve_quantiles(self.x, self.z, self.edges, np.ascontiguousarray(ndtri(levels)))

    def mixture_quantiles(self, weights: Floats, levels: Floats, own: Floats) -> Floats:
        """The quantiles (T, L) of the mixtures with weights (T, K), given the curves' `own` at these levels."""
        weights, levels = np.array(weights, order="C"), np.array(levels, order="C")
        return kernels.mixture_quantiles(self.x, self.z, self.edges, weights, levels, own, kernels.PHI)

    def deviations(self, times: slice) -> Floats:
        """(t, K, G) rows whose squared distances are ∫ (Fⱼ − Fₖ)² dx."""
        edges = self.edges[times]
        span, edges = slice(edges[0, 0], edges[-1, -1]), edges - edges[0, 0]
        knots = self.x[span].copy()
        for start, stop in edges[:, [0, -1]].tolist():
            knots[start:stop].sort()
        return kernels.deviations(self.x[span], self.z[span], edges, knots, CELLS, kernels.PHI)
