"""Forecasts of every kind in one form, in which their mixtures are quick to work out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from backtest.core.arrays import Floats, Ints
from backtest.distributions import kernels
from backtest.distributions.container import Distributions
from backtest.distributions.families.family import Family
from backtest.distributions.kinds import Kind
from backtest.distributions.ragged import places

CELLS = 192  # of the quadrature rule at each time
_TABLE = 1 << 10  # forecasts tabulated at once, so that the table stays in the processor's cache
_MAX_PAIRED = 64  # beyond this many experts, a table of all pairs costs more than it saves
_MAX_KEPT = 1 << 24  # numbers kept between pools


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

    def mixture_quantiles(
        self, weights: Floats, levels: Floats, own: Floats | None = None, rows: int | slice = slice(None)
    ) -> Floats:
        """The quantiles (n, L) of mixtures with weights (n, K): one for each row, or all of one row.

        `own` are the curves' own quantiles at these levels, if they are at hand.
        """
        shared = not isinstance(rows, slice)
        if shared and not np.array_equal(levels, np.broadcast_to(levels[:1], levels.shape), equal_nan=True):
            return Curves(self.x, self.z, self.edges[[rows] * len(weights)]).mixture_quantiles(weights, levels)
        curves = Curves(self.x, self.z, self.edges[rows][None] if shared else self.edges[rows])
        weights, levels = np.array(weights, order="C"), np.array(levels[:1] if shared else levels, order="C")
        own = curves.quantiles(levels) if own is None else own
        return kernels.mixture_quantiles(self.x, self.z, curves.edges, weights, levels, own, kernels.PHI)

    def disagreement(self, weights: Floats, rows: int | slice = slice(None)) -> Floats:
        """What a mixture's CRPS is below its members' mean: ∫ Var(Fₖ) dx = Σ wⱼ wₖ ∫ (Fⱼ − Fₖ)² dx / 2."""
        if not isinstance(rows, slice):
            return np.asarray(((weights @ self.distances(slice(rows, rows + 1))[0]) * weights).sum(axis=1) / 2)
        if weights.shape[1] <= _MAX_PAIRED and weights.size * weights.shape[1] <= _MAX_KEPT:
            return np.asarray((weights[:, None] @ self._all_distances @ weights[:, :, None])[:, 0, 0] / 2)
        out = np.empty(len(weights))
        for times in self._blocks():
            table, share = self.deviations(times), weights[times, None]
            out[times] = (share @ (table - share @ table) ** 2).sum(axis=(1, 2))
        return out

    def distances(self, times: slice) -> Floats:
        """(t, K, K) ∫ (Fⱼ − Fₖ)² dx."""
        table = self.deviations(times)
        products = table @ table.transpose(0, 2, 1)
        squares = np.diagonal(products, axis1=1, axis2=2)
        return np.asarray(squares[:, :, None] + squares[:, None] - 2 * products)

    @cached_property
    def _all_distances(self) -> Floats:
        n_experts = self.edges.shape[1] - 1
        distances = np.empty((len(self.edges), n_experts, n_experts))
        for times in self._blocks():
            distances[times] = self.distances(times)
        return distances

    def _blocks(self) -> Iterator[slice]:
        step = max(1, _TABLE // self.edges.shape[1])
        return (slice(first, first + step) for first in range(0, len(self.edges), step))

    def deviations(self, times: slice) -> Floats:
        """(t, K, G) rows whose squared distances are ∫ (Fⱼ − Fₖ)² dx."""
        edges = self.edges[times]
        span, edges = slice(edges[0, 0], edges[-1, -1]), edges - edges[0, 0]
        knots = self.x[span].copy()
        for start, stop in edges[:, [0, -1]].tolist():
            knots[start:stop].sort()
        return kernels.deviations(self.x[span], self.z[span], edges, knots, CELLS, kernels.PHI)
