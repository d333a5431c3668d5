"""`Combiner`, its registry, and the three that are built in: the mixture, and the mean and the median of quantiles."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.registry import Registry
from backtest.distributions import HUB_LEVELS, Distributions, Kind, Mixture, categories, points, quantiles
from backtest.distributions.levels import bounds_of, levels_of
from backtest.errors import InputError

# One forecast's row, which all the weightings share, or slice(None) for one weighting per row.
Rows = int | slice
Average = Callable[[Floats, Rows, Floats], Floats]

_LOG_FLOOR = 1e-3  # the least share of the offset that x + offset counts as


@dataclass(frozen=True, eq=False)
class Parameters:
    """What a combiner is told besides the members and their weights.

    Parameters
    ----------
    levels
        The levels (n, L) at which to give quantiles, padded with NaN. The default is those of each row's longest
        quantile forecast, or else the hubs' 23.
    scale
        Averages are taken of log(x + `log_offset`) if this is "log". The result is always in the outcome's own units.
    log_offset
        What is added before the logarithm is taken.
    statistic
        Whether a distribution counts by its "median" or its "mean" when it is pooled with a point forecast.
    means
        The means (n, K) that the members stated, or NaN.

    Examples
    --------
    >>> float(Parameters(scale="log").to_scale(np.expm1(2.0)))
    2.0
    """

    levels: Floats | None = None
    scale: str = "natural"
    log_offset: float = 1.0
    statistic: str = "median"
    means: Floats | None = None

    def to_scale(self, x: Floats) -> Floats:
        """Values on the study's scale. One that has no logarithm counts as lying just above −`log_offset`."""
        if self.scale != "log":
            return x
        return np.asarray(np.log(np.maximum(x + self.log_offset, max(_LOG_FLOOR * self.log_offset, 1e-300))))

    def from_scale(self, x: Floats) -> Floats:
        """Values on the study's scale, back in the outcome's own units."""
        return np.asarray(np.exp(x) - self.log_offset) if self.scale == "log" else x


@dataclass(frozen=True)
class Combiner:
    """A way to pool forecasts, which a pool names with its setting `combine`.

    Parameters
    ----------
    name
        The name in study files.
    function
        ``function(members, weights, parameters)`` takes `Distributions` (n, K), weights (n, K) that are 0 for absent
        members, and `Parameters`. It returns `Distributions` (n,) or a `Mixture`. Each row stands alone.
    version
        Raise it when results change, so that stored ones are not reused.

    Examples
    --------
    >>> trust_one = Combiner("trust_one", lambda members, w, _: members[np.arange(len(w)), w.argmax(axis=1)])
    >>> trust_one.function(points([[1.0, 5.0]]), np.array([[0.3, 0.7]]), Parameters()).mean().tolist()
    [5.0]
    """

    name: str
    function: Callable[[Distributions, Floats, Parameters], Distributions | Mixture]
    version: int = 1

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f'The combiner "{self.name}" needs a function of (members, weights, parameters).')


def weighted_mean(values: Floats, rows: Rows, weights: Floats) -> Floats:
    """Σ wₖ vₖ (n, L) of `values[rows]` (T, K, L) under weights (n, K). A value with no weight may be NaN."""
    chosen = values[rows]
    if not np.isfinite(chosen).all():
        with np.errstate(invalid="ignore"):
            return np.asarray((weights[..., None] * np.where(weights[..., None] != 0, chosen, 0.0)).sum(axis=1))
    return np.asarray(weights @ chosen if chosen.ndim == 2 else np.einsum("nk,nkl->nl", weights, chosen))


def weighted_median(values: Floats, rows: Rows, weights: Floats) -> Floats:
    """The weighted medians (n, L) of `values[rows]` (T, K, L) under weights (n, K)."""
    from backtest.combine.kernels import weighted_medians

    shared = not isinstance(rows, slice)
    chosen = np.array(values[rows][None] if shared else values[rows], order="C")
    index = np.zeros(len(weights), np.int64) if shared else np.arange(len(weights))
    order = np.ascontiguousarray(chosen.transpose(0, 2, 1).argsort(axis=2))
    return weighted_medians(chosen, order, index, np.array(weights, np.float64, order="C"))


class Members:
    """Forecasts (T, K) as the tables that are averaged, on the study's scale. An absent member's entries are 0."""

    def __init__(self, distributions: Distributions, parameters: Parameters) -> None:
        self.distributions, self.parameters = distributions, parameters

    @cached_property
    def is_point(self) -> Bools:
        """(T, K)."""
        return np.asarray(self.distributions.kind == Kind.POINT)

    @cached_property
    def is_categorical(self) -> Bools:
        """(T,)."""
        return np.asarray((self.distributions.kind == Kind.CATEGORIES).any(axis=1))

    @cached_property
    def levels(self) -> Floats:
        """(T, L), padded with NaN."""
        given = self.parameters.levels
        if given is None:
            return levels_of(self.distributions)
        return np.broadcast_to(given, (len(self.distributions), np.shape(given)[-1]))

    @cached_property
    def natural_quantiles(self) -> Floats:
        """(T, K, L) in the outcome's own units, and NaN where there is none."""
        return self.distributions.inverse_cdf(self.levels[:, None])

    @cached_property
    def quantiles(self) -> Floats:
        """(T, K, L)."""
        return _zero_for_nan(self.parameters.to_scale(self.natural_quantiles))

    @cached_property
    def centres(self) -> Floats:
        """(T, K, 1) what each member counts as when the pooled forecast is a point."""
        if self.parameters.statistic == "median":
            found = self.distributions.quantile(0.5)
        else:
            found, stated = self.distributions.mean(), self.parameters.means
            found = found if stated is None else np.where(np.isnan(stated), found, stated)
        return np.where(self.distributions.given, self.parameters.to_scale(found), 0.0)[..., None]

    @cached_property
    def probabilities(self) -> Floats:
        """(T, K, J) of the categories 0 to J − 1."""
        return _zero_for_nan(self.distributions.probabilities())

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Each (T,)."""
        return bounds_of(self.distributions)

    def gives_point(self, rows: Rows, weights: Floats) -> Bools:
        """Which weightings (n, K) give some weight to a point, and so give a point themselves."""
        is_point = self.is_point[rows]
        return np.asarray(((weights != 0) & is_point).any(axis=1)) if is_point.any() else np.zeros(len(weights), bool)


def _zero_for_nan(values: Floats) -> Floats:
    return np.where(np.isnan(values), 0.0, values)


@dataclass(frozen=True)
class ByLevel:
    """The function of a combiner that averages quantiles level by level, points as they are, and categories singly."""

    average: Average

    def __call__(self, members: Distributions, weights: Floats, parameters: Parameters) -> Distributions:
        """The pooled forecasts (n,); none where a member with some weight has none."""
        return self.combine(Members(members, parameters), slice(None), weights)

    def combine(self, members: Members, rows: Rows, weights: Floats) -> Distributions:
        """The same, from tables that many weightings share."""
        weights, n = _zero_for_nan(weights), len(weights)
        known = (weights != 0).any(axis=1) & (members.distributions.given[rows] | (weights == 0)).all(axis=1)
        is_point, is_categorical = known & members.gives_point(rows, weights), known & members.is_categorical[rows]
        parts, index = [Distributions.empty(0)], [np.empty(0, np.int64)]
        for chosen, make in (
            (is_point, self._points),
            (is_categorical, self._categories),
            (known & ~is_point & ~is_categorical, self._quantiles),
        ):
            if chosen.any():
                index.append(np.flatnonzero(chosen))
                parts.append(make(members, rows, weights, index[-1]))
        return Distributions.concatenate(parts).scatter((n,), np.concatenate(index))

    def probabilities(self, members: Members, rows: Rows, weights: Floats) -> Floats:
        """(n, J) scaled to sum to 1. Where every category's median is 0, the mean stands in."""
        found = np.maximum(self.average(members.probabilities, rows, weights), 0)
        if (empty := ~found.any(axis=1, keepdims=True)).any():
            found = np.where(empty, weighted_mean(members.probabilities, rows, weights), found)
        with np.errstate(invalid="ignore"):
            return np.asarray(found / found.sum(axis=1, keepdims=True))

    def _points(self, members: Members, rows: Rows, weights: Floats, chosen: Ints) -> Distributions:
        return points(members.parameters.from_scale(self.average(members.centres, rows, weights)[chosen, 0]))

    def _categories(self, members: Members, rows: Rows, weights: Floats, chosen: Ints) -> Distributions:
        found = self.probabilities(members, rows, weights)[chosen]
        return categories((found > 0).sum(axis=1), np.nonzero(found > 0)[1], found[found > 0])

    def _quantiles(self, members: Members, rows: Rows, weights: Floats, chosen: Ints) -> Distributions:
        values = members.parameters.from_scale(self.average(members.quantiles, rows, weights))
        # Rounding must not move a point mass off the value that all the members agree on.
        own = np.broadcast_to(members.natural_quantiles[rows], (*weights.shape, values.shape[1]))
        heaviest = own[np.arange(len(weights)), weights.argmax(axis=1)]
        rounding = 1e-13 * (abs(heaviest) + (members.parameters.scale == "log") * members.parameters.log_offset)
        values = np.where(abs(values - heaviest) <= rounding, heaviest, values)[chosen]
        levels = np.broadcast_to(members.levels[rows], heaviest.shape)[chosen]
        lower, upper = (np.broadcast_to(bound[rows], len(weights))[chosen] for bound in members.bounds)
        given = ~np.isnan(levels)
        return quantiles(given.sum(axis=1), levels[given], values[given], lower, upper)


def _mix(members: Distributions, weights: Floats, parameters: Parameters) -> Distributions | Mixture:
    used = np.nan_to_num(weights) != 0
    is_point = (used & (members.kind == Kind.POINT)).any(axis=1)
    if is_point.any() and (is_point == used.any(axis=1)).all():
        return mean.function(members, weights, parameters)
    return Mixture(members, weights)


linear = Combiner("linear", _mix)
mean = Combiner("mean", ByLevel(weighted_mean))
median = Combiner("median", ByLevel(weighted_median))

_REGISTERED: dict[str, Combiner] = {}
_REGISTRY = Registry(Combiner, lambda: (linear, mean, median), _REGISTERED)


def register_combiner(combiner: Combiner) -> Combiner:
    """Let pools name a combiner of your own. Registering a name again replaces it.

    Parameters
    ----------
    combiner
        Its name must not be that of a built-in combiner.

    Returns
    -------
    Combiner
        The same combiner.

    Examples
    --------
    >>> _ = register_combiner(Combiner("vincent", mean.function))
    >>> "vincent" in combiner_names()
    True
    """
    return _REGISTRY.register(combiner)


def get_combiner(name: str) -> Combiner:
    """Look up a combiner.

    Parameters
    ----------
    name
        One of `combiner_names()`.

    Returns
    -------
    Combiner

    Examples
    --------
    >>> get_combiner("median").function(points([[1.0, 2.0, 9.0]]), np.full((1, 3), 1 / 3), Parameters()).mean()
    array([2.])
    """
    return _REGISTRY.get(name)


def combiner_names() -> tuple[str, ...]:
    """List the combiners.

    Returns
    -------
    tuple of str
        The built-in names, then those registered in this process.

    Examples
    --------
    >>> combiner_names()[:3]
    ('linear', 'mean', 'median')
    """
    return _REGISTRY.names()


def max_pooled_size(distributions: Distributions) -> int:
    """Bound the `size` of a pooled forecast, so that a store can make room for it.

    Parameters
    ----------
    distributions
        All the forecasts of a study, in any shape.

    Returns
    -------
    int
        Enough for a point, for all the categories, and for the longest quantile forecast or the hubs' 23 levels.

    Examples
    --------
    >>> max_pooled_size(points([1.0, 2.0])), max_pooled_size(quantiles([1], [0.5], [3.0]))
    (1, 48)
    """
    kind = distributions.kind
    numeric = not np.isin(kind, (Kind.NONE, Kind.POINT, Kind.CATEGORIES)).all()
    longest = int(distributions.size.max(where=kind == Kind.QUANTILES, initial=2 + 2 * len(HUB_LEVELS)))
    return max(longest if numeric else 1, 2 * distributions.count_categories())
