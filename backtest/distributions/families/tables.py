"""Distributions given as a table of probabilities: of numbers, of labels or of bins."""

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions.families.family import SLACK, Family, probit, steps
from backtest.distributions.ragged import count_below, pick


def _cumulative(probabilities: Floats) -> Floats:
    """(n, S + 1) from exactly 0 to exactly 1."""
    sums = np.cumsum(probabilities, axis=1)
    return np.hstack([np.zeros((len(sums), 1)), sums / sums[:, -1:]])


def _entry_at(cumulative: Floats, level: Floats) -> Ints:
    """The first entry with some probability at which the sum reaches the level."""
    return count_below(cumulative, np.maximum(level * SLACK, 1e-300), inclusive=False) - 1


class Masses(Family):
    """Rising numbers, then their probabilities."""

    def __init__(self, numbers: Floats) -> None:
        self.values, self.probabilities = np.hsplit(numbers, 2)
        self.cumulative = _cumulative(self.probabilities)

    def cdf(self, x: Floats) -> Floats:
        return pick(self.cumulative, count_below(self.values, x, inclusive=True))

    def below(self, x: Floats) -> Floats:
        return pick(self.cumulative, count_below(self.values, x, inclusive=False))

    def quantile(self, level: Floats) -> Floats:
        return pick(self.values, _entry_at(self.cumulative, level))

    def has_mass(self, x: Floats) -> Bools:
        unit = np.minimum(abs(self.values).max(axis=1, keepdims=True), 1)
        return self.log_mass(x, 1e-12 * np.maximum(abs(x), unit)) > -np.inf

    def log_density(self, x: Floats) -> Floats:
        return np.full(x.shape, -np.inf)

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        values = self.values[:, None]
        start = (x - width / 2)[:, :, None]
        stop = (x + width / 2)[:, :, None]
        inside = (values >= start) & ((values < stop) | (values == x[:, :, None]))  # x + width / 2 may round to x
        return np.asarray(np.log((inside * self.probabilities[:, None]).sum(axis=2)))

    def crps(self, y: Floats) -> Floats:
        inner = self.cumulative[:, 1:-1]
        spread = (np.diff(self.values) * inner * (1 - inner)).sum(axis=1, keepdims=True)
        return np.asarray((abs(self.values[:, None] - y[:, :, None]) * self.probabilities[:, None]).sum(2) - spread)

    def mean(self) -> Floats:
        return np.asarray((self.values * self.probabilities).sum(axis=1, keepdims=True))

    def variance(self) -> Floats:
        return np.asarray(((self.values - self.mean()) ** 2 * self.probabilities).sum(axis=1, keepdims=True))

    def curve(self) -> tuple[Floats, Floats]:
        return steps(self, self.values)


class Categories(Masses):
    """Codes of labels, then their probabilities. Labels have no order or distance, so most measures are NaN."""

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        return super().log_mass(x, np.ones(x.shape))

    def draw(self, uniform: Floats, rng: np.random.Generator) -> Floats:
        return super().quantile(uniform)

    def cdf(self, x: Floats) -> Floats:
        return np.full(x.shape, np.nan)

    def below(self, x: Floats) -> Floats:
        return self.cdf(x)

    def quantile(self, level: Floats) -> Floats:
        return self.cdf(level)

    def crps(self, y: Floats) -> Floats:
        return self.cdf(y)

    def mean(self) -> Floats:
        return np.full((len(self.values), 1), np.nan)


class Point(Family):
    """One value, which is the mean and the median. A point states no uncertainty, so all else is NaN."""

    def __init__(self, numbers: Floats) -> None:
        self.value = numbers

    def mean(self) -> Floats:
        return self.value

    def quantile(self, level: Floats) -> Floats:
        return np.where(level == 0.5, self.value, np.nan)

    def cdf(self, x: Floats) -> Floats:
        return np.full(x.shape, np.nan)

    def log_density(self, x: Floats) -> Floats:
        return self.cdf(x)

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        return self.cdf(x)

    def crps(self, y: Floats) -> Floats:
        return self.cdf(y)

    def variance(self) -> Floats:
        return self.cdf(self.value)

    def curve(self) -> tuple[Floats, Floats]:
        raise TypeError("A point forecast has no CDF.")


class Bins(Family):
    """Lower edges, upper edges and probabilities. Each bin is filled evenly.

    An open bin counts as being as wide as the bin beside it, and an outcome further out as lying in it.
    """

    def __init__(self, numbers: Floats) -> None:
        self.given_lower, self.given_upper, self.probabilities = np.hsplit(numbers, 3)
        self.cumulative = _cumulative(self.probabilities)
        widths = self.given_upper - self.given_lower
        beside = widths[:, [min(1, widths.shape[1] - 1), max(widths.shape[1] - 2, 0)]]
        first, last = np.hsplit(np.where(np.isfinite(beside), beside, 1.0), 2)
        self.lower = np.where(np.isinf(self.given_lower), self.given_upper - first, self.given_lower)
        self.upper = np.where(np.isinf(self.given_upper), self.given_lower + last, self.given_upper)
        self.widths = self.upper - self.lower

    def bin_at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The edges and the probability of the bin that holds x; NaN, NaN and 0 if none does."""
        index = count_below(self.given_lower, x, inclusive=True) - 1
        inside = (index >= 0) & ((x < pick(self.given_upper, index)) | (x == self.given_upper[:, -1:]))
        lower, upper = (np.where(inside, pick(edges, index), np.nan) for edges in (self.lower, self.upper))
        return lower, upper, inside * pick(self.probabilities, index)

    def cdf(self, x: Floats) -> Floats:
        index = np.maximum(count_below(self.lower, x, inclusive=True) - 1, 0)
        share = np.clip((x - pick(self.lower, index)) / pick(self.widths, index), 0, 1)
        return pick(self.cumulative, index) * (1 - share) + pick(self.cumulative, index + 1) * share

    def quantile(self, level: Floats) -> Floats:
        index = _entry_at(self.cumulative, level)
        share = np.clip((level - pick(self.cumulative, index)) / pick(self.probabilities, index), 0, 1)
        return pick(self.lower, index) + share * pick(self.widths, index)

    def log_density(self, x: Floats) -> Floats:
        lower, upper, probability = self.bin_at(x)
        return np.where(probability > 0, np.log(probability / (upper - lower)), -np.inf)

    def log_mass(self, x: Floats, width: Floats) -> Floats:
        """Edges that are all values the outcome can take, as in [0, 5) and [5, 10) for counts, cut no outcome's bin."""
        edges = np.hstack([self.lower, self.upper])[:, None] / width[:, :, None]
        on_grid = (abs(edges - np.rint(edges)) < 1e-6).all(axis=2)
        start = np.where(on_grid, x, x - width / 2)
        lower, upper, probability = self.bin_at(x)
        start = np.where((x < self.lower[:, :1]) & (probability > 0), lower, start)
        start = np.where((x >= self.upper[:, -1:]) & (probability > 0), upper - width, start)[:, :, None]
        overlap = np.minimum(self.upper[:, None], start + width[:, :, None]) - np.maximum(self.lower[:, None], start)
        overlap = np.where(overlap > 1e-9 * np.minimum(width[:, :, None], self.widths[:, None]), overlap, 0)
        mass = np.log((overlap * (self.probabilities / self.widths)[:, None]).sum(axis=2))
        return np.where(width < 1e-9 * np.minimum(abs(x), upper - lower), self.log_density(x) + np.log(width), mass)

    def crps(self, y: Floats) -> Floats:
        before = self.cumulative[:, :-1]
        after = self.cumulative[:, 1:]
        within = self.widths * ((before + after) / 2 - (before**2 + before * after + after**2) / 3)
        between = (self.lower[:, 1:] - self.upper[:, :-1]) * (after * (1 - after))[:, :-1]
        spread = np.hstack([within, between]).sum(axis=1, keepdims=True)
        offset = abs(y[:, :, None] - self._centres[:, None])
        half = self.widths[:, None] / 2
        distance = np.where(offset < half, (offset**2 / half + half) / 2, offset)
        return np.asarray((distance * self.probabilities[:, None]).sum(axis=2) - spread)

    @property
    def _centres(self) -> Floats:
        return np.asarray((self.lower + self.upper) / 2)

    def mean(self) -> Floats:
        return np.asarray((self._centres * self.probabilities).sum(axis=1, keepdims=True))

    def variance(self) -> Floats:
        squares = (self._centres - self.mean()) ** 2 + self.widths**2 / 12
        return np.asarray((squares * self.probabilities).sum(axis=1, keepdims=True))

    def curve(self) -> tuple[Floats, Floats]:
        # A straight CDF bends in probits, most of all near 0 and 1.
        tail = np.geomspace(1e-7, 0.01, 30)
        levels = np.concatenate([tail, np.linspace(0.01, 0.99, 295), 1 - tail])
        inner = self.quantile(np.broadcast_to(levels, (len(self.lower), len(levels))))
        x = np.sort(np.hstack([self.lower, self.upper, inner]))
        return x, probit(self.cdf(x))
