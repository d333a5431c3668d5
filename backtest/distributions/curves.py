"""Forecasts of every kind in one form, in which their mixtures are quick to compute."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from backtest.core.arrays import Floats, Ints
from backtest.distributions import kernels
from backtest.distributions.container import Distributions
from backtest.distributions.kinds import Kind
from backtest.distributions.ragged import places

CELLS = 192  # of the quadrature rule at each time
_TABLE = 1 << 10  # forecasts tabulated at once, so that the table stays in the processor's cache
_MAX_PAIRED = 64  # beyond this many experts, a table of all pairs costs more than it saves
_MAX_KEPT = 3 << 23  # numbers kept between pools


@dataclass(frozen=True)
class Curves:
    """(T, K) CDFs, each 0 before its first knot, 1 from its last, and straight in probits between.

    Normal and quantile forecasts have this form exactly. Two knots at one x are a point mass.
    """

    x: Floats
    z: Floats
    edges: Ints  # (T, K + 1) where each curve's knots begin and end

    @classmethod
    def of(cls, distributions: Distributions) -> "Curves":
        """The curves of distributions (T, K); categories and points have none."""
        size = np.zeros(distributions.kind.size, dtype=np.int64)
        parts = []
        with np.errstate(all="ignore"):
            has_cdf = ~np.isin(distributions.kind, (Kind.CATEGORIES, Kind.POINT))
            for cells, family in distributions.where(has_cdf).families(points=100):
                parts.append((cells, *family.curve()))
                size[cells] = parts[-1][1].shape[1]
        ends = np.concatenate([[0], np.cumsum(size)])
        x = np.empty(ends[-1])
        z = np.empty(ends[-1])
        for cells, knots, probits in parts:
            at = places(ends[cells], knots.shape[1])
            x[at] = knots
            z[at] = probits
        n_times, n_experts = distributions.shape
        return cls(x, z, ends[places(np.arange(n_times) * n_experts, n_experts + 1)])

    def quantiles(self, levels: Floats) -> Floats:
        """Each curve's quantiles (T, K, L) at rising levels (T, L). NaN ends a row of levels."""
        return kernels.curve_quantiles(self.x, self.z, self.edges, np.ascontiguousarray(ndtri(levels)))

    def mixture_quantiles(
        self, weights: Floats, levels: Floats, rows: int | slice = slice(None), own: Floats | None = None
    ) -> Floats:
        """The quantiles (n, L) of mixtures whose weights (n, K) are of every time, or all of one time.

        `own` is `quantiles(levels)`, if that is at hand.
        """
        if isinstance(rows, slice):
            weights = np.array(weights, order="C")
            levels = np.array(levels, order="C")
            own = self.quantiles(levels) if own is None else own
            return kernels.mixture_quantiles(self.x, self.z, self.edges, weights, levels, own, kernels.PHI)
        known = ~np.isnan(levels[0])
        if levels.strides[0] and not (levels[:, known] == levels[0, known]).all():
            return Curves(self.x, self.z, self.edges[[rows] * len(weights)]).mixture_quantiles(weights, levels)
        # Mixtures of the same curves at the same levels share most of their work.
        edges = self.edges[rows]
        given = np.flatnonzero(np.diff(edges))
        out = np.full(levels.shape, np.nan)
        if len(given):
            knots = np.unique(self.x[edges[0] : edges[-1]])
            shares = np.ascontiguousarray(weights[:, given])
            edges = np.append(edges[given], edges[-1])
            out[:, known] = kernels.candidate_quantiles(
                self.x, self.z, edges, knots, shares, levels[0, known], kernels.PHI
            )
        return out

    def disagreement(self, weights: Floats, rows: int | slice = slice(None)) -> Floats:
        """What a mixture's CRPS is below its members' mean: ∫ Var(Fₖ) dx, which is Σ wₖ ∫ Fₖ² − ∫ (Σ wₖ Fₖ)².

        The weights (n, K) are of every time, or all of one time.
        """
        if not isinstance(rows, slice):
            table = self.deviations(slice(rows, rows + 1))[0]
            products = table @ table.T
            return np.asarray(weights @ products.diagonal() - ((weights @ products) * weights).sum(axis=1))
        out = np.empty(len(weights))
        for times, squares, factor in self._kept_factors or self._factors():
            share = weights[times, None]
            mixed = share @ factor
            mixed = (mixed * (share if factor.shape[2] <= _MAX_PAIRED else mixed)).sum(axis=(1, 2))
            out[times] = (weights[times] * squares).sum(axis=1) - mixed
        return out

    def distances(self) -> Floats:
        """(T, K, K) ∫ (Fⱼ − Fₖ)² dx."""
        n_experts = self.edges.shape[1] - 1
        out = np.empty((len(self.edges), n_experts, n_experts))
        for times, squares, factor in self._factors():
            products = factor if n_experts <= _MAX_PAIRED else factor @ factor.transpose(0, 2, 1)
            out[times] = squares[:, None] + squares[..., None] - 2 * products
        return out

    def _factors(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Blocks of times with ∫ Fₖ² (t, K), and the rows of `deviations` or, for few experts, their products."""
        step = max(1, _TABLE // self.edges.shape[1])
        for first in range(0, len(self.edges), step):
            times = slice(first, first + step)
            table = self.deviations(times)
            paired = table.shape[1] <= _MAX_PAIRED
            yield times, np.einsum("tkg,tkg->tk", table, table), table @ table.transpose(0, 2, 1) if paired else table

    @cached_property
    def _kept_factors(self) -> list[tuple[slice, Floats, Floats]]:
        n_experts = self.edges.shape[1] - 1
        size = self.edges.size * (n_experts if n_experts <= _MAX_PAIRED else 2 * CELLS)
        return list(self._factors()) if size <= _MAX_KEPT else []

    def deviations(self, times: slice) -> Floats:
        """(t, K, G) rows whose squared distances are ∫ (Fⱼ − Fₖ)² dx."""
        edges = self.edges[times]
        span = slice(edges[0, 0], edges[-1, -1])
        edges = edges - edges[0, 0]
        knots = self.x[span].copy()
        for start, stop in edges[:, [0, -1]].tolist():
            knots[start:stop].sort()
        return kernels.deviations(self.x[span], self.z[span], edges, knots, CELLS, kernels.PHI)
