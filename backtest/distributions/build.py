"""Make `Distributions` from parameters, quantiles, draws and probabilities."""

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions.container import Distributions
from backtest.distributions.kinds import Kind
from backtest.distributions.ragged import batches, places, starts_of
from backtest.errors import InputError

SUM_TOLERANCE = 1e-6 + 1e-12  # how far from 1 probabilities may sum; the excess is for rounding in the sum itself


def normal(mean: ArrayLike, sd: ArrayLike) -> Distributions:
    """Make normal distributions, in the shape of the arguments. A NaN gives a cell with no distribution.

    Examples
    --------
    >>> float(normal(0, 1).log_score(40).round(4))
    -800.9189
    """
    return _parametric(Kind.NORMAL, {"mean": mean, "sd": sd}, positive=("sd",))


def student_t(df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> Distributions:
    """Make Student-t distributions: the standard one, stretched by `scale` and shifted by `loc`.

    Examples
    --------
    >>> float(student_t(1, 0, 2).quantile(0.75).round(6))
    2.0
    """
    return _parametric(Kind.STUDENT_T, {"df": df, "loc": loc, "scale": scale}, positive=("df", "scale"))


def lognormal(meanlog: ArrayLike, sdlog: ArrayLike) -> Distributions:
    """Make distributions whose logarithm is normal, with this mean and standard deviation.

    Examples
    --------
    >>> float(lognormal(0, 1).quantile(0.5))
    1.0
    """
    return _parametric(Kind.LOGNORMAL, {"meanlog": meanlog, "sdlog": sdlog}, positive=("sdlog",))


def poisson(mean: ArrayLike) -> Distributions:
    """Make Poisson distributions. A mean may be 0.

    Examples
    --------
    >>> float(poisson(2).log_score(0))
    -2.0
    """
    _require(~(_floats(mean) < 0), "A Poisson mean must not be negative.")
    return _parametric(Kind.POISSON, {"mean": mean})


def negative_binomial(mean: ArrayLike, size: ArrayLike) -> Distributions:
    """Make negative binomial distributions, whose variance is mean + mean² / size.

    Examples
    --------
    >>> float(negative_binomial(2, 2).sd())
    2.0
    """
    _require(~(_floats(mean) < 0), "A negative binomial mean must not be negative.")
    return _parametric(Kind.NEGATIVE_BINOMIAL, {"mean": mean, "size": size}, positive=("size",))


def points(values: ArrayLike) -> Distributions:
    """Make point forecasts. Each is its own mean and median, and has no log score, CDF or CRPS.

    Examples
    --------
    >>> points([3.0, 5.0]).quantile(0.5).tolist()
    [3.0, 5.0]
    """
    return _parametric(Kind.POINT, {"value": values})


def normal_mixture(means: ArrayLike, sds: ArrayLike) -> Distributions:
    """Make mixtures of equally likely normals along the last axis, such as one for each posterior draw.

    Examples
    --------
    >>> float(normal_mixture([0.0, 4.0], [1.0, 1.0]).cdf(2.0).round(6))
    0.5
    """
    means, sds = np.broadcast_arrays(_floats(means), _floats(sds))
    _require(~(sds <= 0), "The sd of a mixture's component must be above 0.")
    return _dense(Kind.NORMAL_MIXTURE, np.concatenate([means, sds], axis=-1))


def quantiles(
    size: ArrayLike, level: ArrayLike, value: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
) -> Distributions:
    """Make distributions that pass through given quantiles.

    The entries of all forecasts stand end to end, and `size` says how many each takes. A size of 0 gives a cell with no
    distribution. Levels must rise within a forecast. Crossed values are sorted, and those beyond a bound are moved onto
    it. A bound is one number or one per forecast, and NaN is no bound.

    Examples
    --------
    >>> quantiles([3], [0.25, 0.5, 0.75], [1.0, 2.0, 4.0]).cdf(4.0).round(2).tolist()
    [0.75]
    """
    count = _sizes(size)
    levels = _floats(level).ravel()
    values = _floats(value).ravel()
    low = np.broadcast_to(np.fmax(_floats(lower), -np.inf), count.shape).ravel()
    high = np.broadcast_to(np.fmin(_floats(upper), np.inf), count.shape).ravel()
    _require(low < high, "The lower bound must be below the upper bound.")
    _require((levels > 0) & (levels < 1), "A quantile's level must lie strictly between 0 and 1.")
    _require(np.isfinite(values), "A quantile must be a finite number.")
    _require(~_falls(count, levels, strictly=False), "The levels of one forecast must rise, and not repeat.")
    stored = np.where(count > 0, 2 + 2 * count, 0)
    out = np.empty(stored.sum())
    source = starts_of(count.ravel())
    start = starts_of(stored.ravel())
    for rows, length in batches(count.ravel()):
        at = places(source[rows], length)
        bounds = (low[rows, None], high[rows, None])
        out[places(start[rows], 2 + 2 * length)] = np.hstack([*bounds, levels[at], np.sort(values[at]).clip(*bounds)])
    return Distributions(np.where(count > 0, Kind.QUANTILES, 0), stored, out)


def has_crossing(size: ArrayLike, value: ArrayLike) -> Bools:
    """Which of some forecasts, given as to `quantiles`, have a value below the one before it.

    Examples
    --------
    >>> has_crossing([2, 2], [1.0, 2.0, 4.0, 3.0]).tolist()
    [False, True]
    """
    return _falls(_sizes(size), _floats(value).ravel(), strictly=True)


def samples(size: ArrayLike, value: ArrayLike) -> Distributions:
    """Make distributions from draws in any order. `size` is as in `quantiles`.

    Examples
    --------
    >>> samples([3, 2], [1.0, 6.0, 2.0, 0.0, 1.0]).mean().tolist()
    [3.0, 0.5]
    """
    _require(np.isfinite(_floats(value)), "A draw must be a finite number.")
    return _ragged(Kind.SAMPLES, size, [value])


def bins(size: ArrayLike, lower: ArrayLike, upper: ArrayLike, probability: ArrayLike) -> Distributions:
    """Make distributions from the probabilities of bins [lower, upper). `size` is as in `quantiles`.

    The bins must not overlap, and the outermost edges may be infinite.

    Examples
    --------
    >>> bins([2], [0, 1], [1, 3], [0.5, 0.5]).cdf(2.0).tolist()
    [0.75]
    """
    _require(_floats(lower) < _floats(upper), "A bin's lower edge must be below its upper edge.")
    _require(np.isfinite(_floats(lower)) | np.isfinite(_floats(upper)), "A bin needs at least one finite edge.")
    return _ragged(Kind.BINS, size, [lower, upper, probability])


def categories(size: ArrayLike, code: ArrayLike, probability: ArrayLike) -> Distributions:
    """Make distributions over labels, which have a log score but no mean, CDF or CRPS.

    `code` is each label's position among all labels, from 0. `size` is as in `quantiles`.

    Examples
    --------
    >>> categories([2], [0, 2], [0.25, 0.75]).probabilities().tolist()
    [[0.25, 0.0, 0.75]]
    """
    return _ragged(Kind.CATEGORIES, size, [code, probability])


def masses(size: ArrayLike, value: ArrayLike, probability: ArrayLike) -> Distributions:
    """Make distributions over single numbers, such as the counts 0, 1 and 2. `size` is as in `quantiles`.

    Examples
    --------
    >>> masses([2], [0, 4], [0.75, 0.25]).mean().tolist()
    [1.0]
    """
    _require(np.isfinite(_floats(value)), "A value that is given a probability must be a finite number.")
    return _ragged(Kind.MASSES, size, [value, probability])


def _floats(numbers: ArrayLike) -> Floats:
    return np.asarray(numbers, dtype=np.float64)


def _sizes(size: ArrayLike) -> Ints:
    return np.asarray(size, dtype=np.int64)


def _require(holds: ArrayLike, message: str) -> None:
    if not np.all(holds):
        raise InputError(message)


def _falls(size: Ints, flat: Floats, *, strictly: bool) -> Bools:
    _require(size.sum() == len(flat), f"The sizes add up to {size.sum()}, but there are {len(flat)} entries.")
    ends = np.cumsum(size)
    later = 1 + np.flatnonzero(flat[1:] < flat[:-1] if strictly else flat[1:] <= flat[:-1])
    row = np.searchsorted(ends, later, side="right")
    falls = np.zeros(size.size, dtype=bool)
    falls[row[later != (ends - size.ravel())[row]]] = True
    return falls.reshape(size.shape)


def _parametric(kind: Kind, parameters: dict[str, ArrayLike], positive: tuple[str, ...] = ()) -> Distributions:
    for name in positive:
        _require(~(_floats(parameters[name]) <= 0), f"The {name} of a {kind.name.lower()} forecast must be above 0.")
    return _dense(kind, np.stack(np.broadcast_arrays(*map(_floats, parameters.values())), axis=-1))


def _dense(kind: Kind, numbers: Floats) -> Distributions:
    _require(~np.isinf(numbers), f"The parameters of a {kind.name.lower()} forecast must be finite.")
    given = ~np.isnan(numbers).any(axis=-1)
    return Distributions(given * int(kind), given * numbers.shape[-1], numbers[given].ravel())


def _ragged(kind: Kind, size: ArrayLike, fields: list[ArrayLike]) -> Distributions:
    """Sort each forecast's entries by the first field. Of several fields, the last is a probability."""
    count = _sizes(size)
    columns = [_floats(field).ravel() for field in fields]
    _require([len(column) == count.sum() for column in columns], "The sizes must add up to the number of entries.")
    width = len(columns)
    source = starts_of(count.ravel())
    out = np.empty(width * count.sum())
    for rows, length in batches(count.ravel()):
        at = places(source[rows], length)
        at = np.take_along_axis(at, np.argsort(columns[0][at]), axis=1)
        block = [column[at] for column in columns]
        if width > 1:
            total = block[-1].sum(axis=1, keepdims=True)
            _require(block[-1] >= 0, "A probability must be a number from 0 to 1.")
            _require(abs(total - 1) <= SUM_TOLERANCE, "The probabilities of one forecast must sum to 1, within 1e-6.")
            _require(np.diff(block[0]) > 0, "One forecast gives two probabilities for the same value.")
            block[-1] = block[-1] / total
        if kind == Kind.BINS:
            overlap = block[1][:, :-1] - block[0][:, 1:]
            _require(overlap <= 1e-9 * abs(block[0][:, 1:]), "The bins of one forecast must not overlap.")
            block[1][:, :-1] = np.minimum(block[1][:, :-1], block[0][:, 1:])
        out[places(width * source[rows], width * length)] = np.hstack(block)
    return Distributions(np.where(count > 0, kind, 0), width * count, out)
