"""An array of predictive distributions of any mix of kinds."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions.kinds import DISCRETE, Kind
from backtest.distributions.ragged import batches, gather, places, starts_of

if TYPE_CHECKING:
    from backtest.distributions.families.family import Family

_WORK = 1 << 18  # numbers in one step of a calculation, so that it stays in the processor's cache


class Distributions:
    """An n-dimensional array of distributions of any mix of kinds. Functions such as `normal` make one.

    The arguments of `log_score`, `cdf` and `crps` line up with the *leading* axes: outcomes (T,) serve distributions
    (T, K), and points (T, K, M) give M values for each. A cell of kind `NONE` gives NaN.

    Each cell has a `kind`, and takes `size` of the `values`, which stand end to end.

    Examples
    --------
    >>> from backtest.distributions import normal
    >>> normal([0.0, 1.0], 1.0).cdf(1.0).round(3).tolist()
    [0.841, 0.5]
    """

    def __init__(self, kind: ArrayLike, size: ArrayLike, values: ArrayLike) -> None:
        self.kind = np.asarray(kind, dtype=np.int8)
        self.size: Ints = np.asarray(size, dtype=np.int64)
        self.values: Floats = np.asarray(values, dtype=np.float64)
        if self.kind.shape != self.size.shape or self.values.shape != (self.size.sum(),):
            raise ValueError("kind and size must have one shape, and the sizes must add up to the number of values.")

    @classmethod
    def empty(cls, shape: int | Sequence[int]) -> "Distributions":
        """An array that holds no distribution."""
        return cls(np.zeros(shape, np.int8), np.zeros(shape, np.int64), np.empty(0))

    @classmethod
    def of_points(cls, values: Floats) -> "Distributions":
        """Point forecasts, with NaN for a gap. Without gaps, the values are not copied and the sizes take no memory."""
        given = ~np.isnan(values)
        kind = given * np.int8(Kind.POINT)
        if given.all():
            return cls(kind, np.broadcast_to(np.int64(1), kind.shape), np.ravel(values))
        return cls(kind, given, values[given])

    @classmethod
    def concatenate(cls, parts: Sequence["Distributions"], axis: int = 0) -> "Distributions":
        """Join arrays along an axis that they have."""
        size = np.concatenate([part.size for part in parts], axis)
        values = np.concatenate([part.values for part in parts])
        if axis != 0:
            offsets = np.cumsum([0, *(len(part.values) for part in parts[:-1])])
            start = np.concatenate([part._start + offset for part, offset in zip(parts, offsets, strict=True)], axis)
            values = gather(values, start.ravel(), size.ravel())
        return cls(np.concatenate([part.kind for part in parts], axis), size, values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kind.shape

    @property
    def ndim(self) -> int:
        return self.kind.ndim

    @property
    def given(self) -> Bools:
        """Which cells hold a distribution."""
        return np.asarray(self.kind != Kind.NONE.value)

    @property
    def discrete(self) -> Bools:
        """Which cells give probabilities and have no density."""
        return np.isin(self.kind, DISCRETE)

    @cached_property
    def are_points(self) -> bool:
        """Whether no cell holds anything but a point."""
        return not ((self.kind != Kind.POINT.value) & (self.kind != Kind.NONE.value)).any()

    def points(self) -> Floats:
        """The values of an array that `are_points`, with NaN for a gap."""
        if len(self.values) == self.kind.size:
            return self.values.reshape(self.shape)
        values = np.full(self.shape, np.nan)
        values[self.given] = self.values
        return values

    @cached_property
    def _has_one_number_each(self) -> bool:
        return len(self.values) == self.size.size and bool(self.size.all())

    @cached_property
    def _start(self) -> Ints:
        return starts_of(self.size.ravel()).reshape(self.shape)

    def __len__(self) -> int:
        return len(self.kind)

    def __repr__(self) -> str:
        kinds = ", ".join(Kind(code).name.lower() for code in np.unique(self.kind))
        return f"<Distributions {self.shape}: {kinds}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Distributions, (self.kind, self.size, self.values)

    def __getitem__(self, key: Any) -> "Distributions":
        if isinstance(key, slice) and key == slice(None):
            return self
        size = np.asarray(self.size[key])
        if self._has_one_number_each:
            return Distributions(self.kind[key], size, np.ravel(self.values.reshape(self.shape)[key]))
        start = np.asarray(self._start[key])
        return Distributions(self.kind[key], size, gather(self.values, start.ravel(), size.ravel()))

    def reshape(self, *shape: Any) -> "Distributions":
        """The same cells in another shape."""
        return Distributions(self.kind.reshape(*shape), self.size.reshape(*shape), self.values)

    def scatter(self, shape: Sequence[int], flat_index: ArrayLike) -> "Distributions":
        """An array of `shape` with these cells at the given flat positions, and no distribution elsewhere."""
        index = np.ravel(np.asarray(flat_index, dtype=np.int64))
        if self.are_points:
            values = np.full(math.prod(shape), np.nan)
            values[index] = self.points().ravel()
            return Distributions.of_points(values.reshape(shape))
        kind, size, start = np.zeros((3, math.prod(shape)), np.int64)
        kind[index] = self.kind.ravel()
        size[index] = self.size.ravel()
        start[index] = self._start.ravel()
        return Distributions(kind.reshape(shape), size.reshape(shape), gather(self.values, start, size))

    def where(self, keep: ArrayLike) -> "Distributions":
        """The same array with no distribution in the cells where `keep` is false."""
        mask = np.broadcast_to(np.asarray(keep, dtype=bool), self.shape)
        if mask.all():
            return self
        size = np.where(mask, self.size, 0)
        return Distributions(np.where(mask, self.kind, 0), size, gather(self.values, self._start.ravel(), size.ravel()))

    def filled(self, others: "Distributions | None") -> "Distributions":
        """This array (n,), with the `others` in the cells that hold no distribution."""
        if others is None or self.given.all():
            return self
        return Distributions.concatenate([others, self])[np.arange(len(self)) + len(self) * self.given]

    def families(self, points: int = 1) -> Iterator[tuple[Ints, "Family"]]:
        """Batches of one kind and size, with their flat positions, small enough to evaluate at `points` points."""
        from backtest.distributions.families import FAMILIES

        kind = self.kind.ravel()
        size = self.size.ravel()
        start = self._start.ravel()
        for code in np.unique(kind[kind != Kind.NONE]):
            cells = np.flatnonzero(kind == code)
            for rows, length in batches(size[cells], _WORK):
                for part in np.array_split(cells[rows], min(len(rows), 1 + len(rows) * points // _WORK)):
                    yield part, FAMILIES[Kind(code)](self.values[places(start[part], length)])

    def apply(self, function: Callable[..., Any], *arguments: ArrayLike) -> Floats:
        """Call `function(family, *arguments)` on each batch, with arguments (n, M). NaN in the first gives NaN."""
        arrays = [np.asarray(argument, dtype=np.float64) for argument in arguments]
        ndim = max([self.ndim, *(array.ndim for array in arrays)])
        arrays = [leading(array, ndim) for array in arrays]
        shape = np.broadcast_shapes(leading(self.kind, ndim).shape, *(array.shape for array in arrays))
        cells = math.prod(shape[: self.ndim])
        points = math.prod(shape[self.ndim :])
        if shape[: self.ndim] != self.shape:
            index = np.broadcast_to(np.arange(self.kind.size).reshape(self.shape), shape[: self.ndim])
            return self.reshape(-1)[index].apply(function, *arrays)
        flat = [np.broadcast_to(array, shape).reshape(cells, points) for array in arrays]
        out = np.full((cells, points), np.nan)
        with np.errstate(all="ignore"):  # logs of 0 and infinite bounds are values here
            for rows, family in self.families(points):
                out[rows] = function(family, *(array[rows] for array in flat))
        if flat:
            out[np.isnan(flat[0])] = np.nan
        return out.reshape(shape)

    def log_score(self, outcome: ArrayLike, resolution: ArrayLike = np.nan) -> Floats:
        """The log density at the outcome or, given a resolution, the log probability of the outcome's bin.

        Distributions along the last axis that share one outcome are all scored by densities, or all by one bin.
        """
        from backtest.distributions.log_score import log_score

        return log_score(self, np.asarray(outcome, dtype=np.float64), np.asarray(resolution, dtype=np.float64))

    def cdf(self, x: ArrayLike) -> Floats:
        """The probability of a value at or below x."""
        return self.apply(lambda family, at: family.cdf(at), x)

    def quantile(self, levels: ArrayLike) -> Floats:
        """The least values at which the CDF reaches the levels. The result has this shape, then that of `levels`."""
        wanted = np.asarray(levels, dtype=np.float64)
        if not wanted.ndim and wanted == 0.5 and self.are_points:
            return self.points()
        return self.inverse_cdf(wanted.reshape((1,) * self.ndim + wanted.shape))

    def inverse_cdf(self, level: ArrayLike) -> Floats:
        """Like `quantile`, for levels that line up with the leading axes."""
        stated = self._stated_quantiles(np.asarray(level))
        return self.apply(lambda family, at: family.quantile(at), level) if stated is None else stated

    def _stated_quantiles(self, levels: Floats) -> Floats | None:
        """The values themselves, without a copy, if every cell is a quantile forecast at just these levels."""
        count = levels.shape[-1] if levels.ndim == self.ndim + 1 else 0
        if not count or levels.shape[:-1] != self.shape or (self.kind != Kind.QUANTILES.value).any():
            return None
        if (self.size != 2 + 2 * count).any():
            return None
        numbers = self.values.reshape(*self.shape, 2 + 2 * count)
        return numbers[..., 2 + count :] if np.array_equal(numbers[..., 2 : 2 + count], levels) else None

    def crps(self, outcome: ArrayLike) -> Floats:
        """The continuous ranked probability score; lower is better."""
        return self.apply(lambda family, at: family.crps(at), outcome)

    def mean(self) -> Floats:
        """The means; NaN where there is none."""
        return self.points() if self.are_points else self.apply(lambda family: family.mean())

    def sd(self) -> Floats:
        """The standard deviations."""
        return self.apply(lambda family: np.sqrt(np.maximum(family.variance(), 0)))

    def extent(self) -> tuple[Floats, Floats]:
        """The medians, and how far from 0 the central 98% intervals reach. Both are NaN for categories."""
        if self.are_points:
            return self.points(), np.abs(self.points())
        values = self.where(self.kind != Kind.CATEGORIES).quantile([0.01, 0.5, 0.99])
        return values[..., 1], np.fmax.reduce(np.abs(values), axis=-1)

    def count_categories(self) -> int:
        """One more than the highest code of a category; 0 if there is none."""
        cells = self.kind == Kind.CATEGORIES
        return int(self.values[self._start[cells] + self.size[cells] // 2 - 1].max(initial=-1)) + 1

    def probabilities(self) -> Floats:
        """The probabilities of the categories 0, 1, ... along a new last axis; NaN for any other kind."""
        cells = np.flatnonzero(self.kind == Kind.CATEGORIES)
        width = max(self.count_categories(), 1)
        out = np.full((self.kind.size, width), np.nan)
        out[cells] = 0.0
        for rows, length in batches(self.size.ravel()[cells]):
            codes, shares = np.hsplit(self.values[places(self._start.ravel()[cells[rows]], length)], 2)
            out[cells[rows, None], codes.astype(np.int64)] = shares
        return out.reshape(*self.shape, width)

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Floats:
        """n draws from each distribution, along a new last axis."""
        rng = np.random.default_rng(seed)
        return self.apply(lambda family, uniform: family.draw(uniform, rng), rng.uniform(1e-300, 1, (*self.shape, n)))


def leading(array: np.ndarray[Any, Any], ndim: int) -> np.ndarray[Any, Any]:
    """The array with axes of length 1 added at the end, up to `ndim`."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))
