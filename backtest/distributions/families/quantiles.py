"""The distribution through given quantiles: between two of them, and beyond the outer two, a piece of a normal."""

from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions.families.family import LOG_ROOT_TAU, PROBIT_END, Family, log_between, normal_pdf
from backtest.distributions.ragged import count_below, pick

_TAIL_KNOTS = np.array([0.1, 0.3, 1.0])  # shares of the way from the outermost quantile to the curve's end


class Quantiles(Family):
    """Two bounds, S levels and S values. The probit of the CDF is straight on each of S + 1 pieces."""

    def __init__(self, numbers: Floats) -> None:
        self.lower = numbers[:, :1]
        self.upper = numbers[:, 1:2]
        self.levels, self.values = np.hsplit(numbers[:, 2:], 2)
        # A hub's forecasts share their levels; one row then serves all.
        self.z: Floats = ndtri(self.levels[:1] if (self.levels == self.levels[0]).all() else self.levels)

    @cached_property
    def _slopes(self) -> Floats:
        """(n, S + 1) the standard deviation of each piece's normal: 0 between tied quantiles."""
        x = self.values
        z = self.z
        rise = np.diff(x)
        # A tail follows the outermost quantile and the nearest that differs from it.
        second = (x == x[:, :1]).sum(axis=1, keepdims=True)
        second_last = (x < x[:, -1:]).sum(axis=1, keepdims=True) - 1
        left = (pick(x, second) - x[:, :1]) / (pick(z, second) - z[:, :1])
        right = (x[:, -1:] - pick(x, second_last)) / (z[:, -1:] - pick(z, second_last))
        return np.fmax(np.hstack([left, rise / np.diff(z), right]), 0)

    @cached_property
    def _ends(self) -> tuple[Floats, Floats]:
        """The probits at which the tails meet the bounds. What lies beyond is a point mass on the bound."""
        left = self._slopes[:, :1]
        right = self._slopes[:, -1:]
        return (
            self.z[:, :1] - np.where(left > 0, (self.values[:, :1] - self.lower) / left, 0),
            self.z[:, -1:] + np.where(right > 0, (self.upper - self.values[:, -1:]) / right, 0),
        )

    @cached_property
    def _support(self) -> tuple[Floats, Floats]:
        spread = self._slopes[:, :1] > 0
        return np.where(spread, self.lower, self.values[:, :1]), np.where(spread, self.upper, self.values[:, :1])

    def _on_piece(self, x: Floats, piece: Ints) -> Floats:
        return pick(self.z, piece - 1) + (x - pick(self.values, piece - 1)) / pick(self._slopes, piece)

    def _probit(self, x: Floats, *, inclusive: bool) -> Floats:
        z = self._on_piece(x, count_below(self.values, x, inclusive=inclusive))
        low, high = self._support
        under, over = (x < low, x >= high) if inclusive else (x <= low, x > high)
        return np.where(under, -np.inf, np.where(over, np.inf, z))

    def cdf(self, x: Floats) -> Floats:
        return np.asarray(ndtr(self._probit(x, inclusive=True)))

    def below(self, x: Floats) -> Floats:
        return np.asarray(ndtr(self._probit(x, inclusive=False)))

    def has_mass(self, x: Floats) -> Bools:
        return self._probit(x, inclusive=True) > self._probit(x, inclusive=False) + 1e-9

    def log_density(self, x: Floats) -> Floats:
        piece = count_below(self.values, x, inclusive=True)
        low, high = self._support
        inside = -0.5 * self._on_piece(x, piece) ** 2 - np.log(pick(self._slopes, piece)) - LOG_ROOT_TAU
        return np.where((x >= low) & (x <= high) & (low < high), inside, -np.inf)

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        """A bin too narrow for a difference of probabilities has the density times its width, and any point mass."""
        start, stop = (self._probit(x + side * width, inclusive=False) for side in (-0.5, 0.5))
        mass = _log_between(start, stop)
        narrow = ~(stop - start > 1e-9)
        if not narrow.any():
            return mass
        on_point = _log_between(self._probit(x, inclusive=False), self._probit(x, inclusive=True))
        thin = np.logaddexp(self.log_density(x) + np.log(width), np.where(self.has_mass(x), on_point, -np.inf))
        return np.where(narrow, thin, mass)

    def quantile(self, level: Floats) -> Floats:
        if np.array_equal(level, self.levels):
            return self.values
        piece = count_below(self.levels, level, inclusive=True)
        slope = pick(self._slopes, piece)
        x = pick(self.values, piece - 1) + np.where(slope > 0, slope * (ndtri(level) - pick(self.z, piece - 1)), 0)
        return np.clip(x, self.lower, self.upper)

    def _at_edges(self, inner: Floats, first: Floats, last: Floats) -> Floats:
        return np.hstack([first, np.broadcast_to(inner, self.values.shape), last])

    def crps(self, y: Floats) -> Floats:
        """On a piece dx = slope dz, so both parts of the integral are differences of ∫ Φ², cut at the outcome."""
        first, last = self._ends
        low, high = self._support
        at = np.clip(self._probit(y, inclusive=True), first, last)
        total = np.maximum(low - y, 0) + np.maximum(y - high, 0)
        for sign in (1, -1):
            areas = self._at_edges(*(_squared_area(sign * z) for z in (self.z, first, last)))
            cut = np.minimum(areas[:, None], _squared_area(sign * at)[:, :, None])
            total += sign * np.einsum("nms,ns->nm", np.diff(cut), self._slopes)
        return total

    def _moments(self) -> tuple[Floats, Floats]:
        """The mean and the variance, summed over the pieces and the two ends about a central value."""
        z = np.clip(self._at_edges(self.z, *self._ends), -40, 40)
        anchor = np.maximum(np.arange(z.shape[1] - 1) - 1, 0)
        slope = self._slopes
        centre = self.values[:, [self.values.shape[1] // 2]]
        shift = self.values[:, anchor] - centre - slope * self.z[:, anchor]
        mass = np.diff(ndtr(z))
        first = -np.diff(normal_pdf(z))
        second = mass - np.diff(z * normal_pdf(z))
        ends = (shift + slope * z[:, :-1])[:, :1]
        end_mass = ndtr(np.hstack([z[:, :1], -z[:, -1:]]))
        ends = np.hstack([ends, shift[:, -1:] + slope[:, -1:] * z[:, -1:]])
        mean = np.hstack([shift * mass + slope * first, ends * end_mass]).sum(axis=1, keepdims=True)
        squares = np.hstack([shift**2 * mass + 2 * shift * slope * first + slope**2 * second, ends**2 * end_mass])
        return centre + mean, squares.sum(axis=1, keepdims=True) - mean**2

    def mean(self) -> Floats:
        return self._moments()[0]

    def variance(self) -> Floats:
        return self._moments()[1]

    def curve(self) -> tuple[Floats, Floats]:
        tails = []
        for side, end, bound in zip((slice(0, 1), slice(-1, None)), self._ends, self._support, strict=True):
            z = self.z[:, side]
            reach = np.clip(end, -PROBIT_END, PROBIT_END) - self.z[:, side]
            x = np.clip(self.values[:, side] + self._slopes[:, side] * reach * _TAIL_KNOTS, self.lower, self.upper)
            x[:, -1:] = np.where(abs(end) < PROBIT_END, bound, x[:, -1:])  # exactly, since a point mass sits there
            tails.append((x, z + reach * _TAIL_KNOTS))
        (left_x, left_z), (right_x, right_z) = tails
        return self._at_edges(self.values, left_x[:, ::-1], right_x), self._at_edges(self.z, left_z[:, ::-1], right_z)


def _log_between(start: Floats, stop: Floats) -> Floats:
    return log_between((log_ndtr(start), log_ndtr(-start)), (log_ndtr(stop), log_ndtr(-stop)))


def _squared_area(z: Floats) -> Floats:
    """∫ Φ² from −∞ to z."""
    area = z * ndtr(z) ** 2 + 2 * normal_pdf(z) * ndtr(z) - ndtr(np.sqrt(2) * z) / np.sqrt(np.pi)
    return np.where(np.isinf(z), np.maximum(z, 0), area)
