"""`Combiner`, its registry, and the three that are built in: the mixture, and the mean and the median of quantiles."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from backtest.combine.members import ALL, Members, Parameters, Rows, weighted_mean, zero_for_nan
from backtest.combine.pooled import Pooled
from backtest.core.arrays import Floats, Ints
from backtest.core.registry import Registry
from backtest.distributions import HUB_LEVELS, Distributions, Kind, Mixture, categories, points, quantiles
from backtest.errors import InputError

Average = Callable[[Floats, Rows, Floats], Floats]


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

    def pool(self, members: Members, rows: Rows, weights: Floats) -> Pooled:
        """The forecasts under some weightings (n, K)."""
        if self == linear:
            return Pooled(members, weights, rows=rows)
        if isinstance(self.function, ByLevel):
            return _Averaged(members, rows, weights, self.function)
        return Pooled(members, weights, self.issue(members, rows, weights), rows=rows)

    def issue(self, members: Members, rows: Rows, weights: Floats) -> Distributions | None:
        """The same as distributions (n,) in the outcome's own units. `linear` issues nothing but points."""
        weights = zero_for_nan(weights)
        if self == linear:
            is_point = members.gives_point(rows, weights)
            return mean.issue(members, rows, weights * is_point[:, None]) if is_point.any() else None
        if isinstance(self.function, ByLevel):
            return self.function.combine(members, rows, weights)
        chosen = np.flatnonzero(members.can_pool(rows, weights))  # a user's function sees no other rows
        if not len(chosen):
            return Distributions.empty(len(weights))
        own = members[chosen if isinstance(rows, slice) else np.full(len(chosen), rows)]
        parameters = replace(own.parameters, levels=own.levels)
        found = self.function(own.distributions, weights[chosen], parameters)
        if isinstance(found, Mixture):
            found = _as_distributions(
                Members(found.members, replace(parameters, means=None), own.context), found.weights
            )
        if not isinstance(found, Distributions) or found.shape != (len(chosen),):
            raise InputError(f'The combiner "{self.name}" must return one distribution for each row of weights.')
        return found.scatter((len(weights),), chosen)


def _as_distributions(members: Members, weights: Floats) -> Distributions:
    """Mixtures of points and categories exactly, and any others by their quantiles."""
    others = Pooled(members, weights).by_quantiles(np.ones(len(weights), bool))
    return others.filled(ByLevel(weighted_mean).combine(members, ALL, weights * ~others.given[:, None]))


def weighted_median(values: Floats, rows: Rows, weights: Floats) -> Floats:
    """The weighted medians (n, L) of `values[rows]` (T, K, L) under weights (n, K)."""
    from backtest.combine.kernels import weighted_medians

    shared = not isinstance(rows, slice)
    chosen = np.array(values[rows][None] if shared else values[rows], order="C")
    index = np.zeros(len(weights), np.int64) if shared else np.arange(len(weights))
    order = np.ascontiguousarray(chosen.transpose(0, 2, 1).argsort(axis=2))
    return weighted_medians(chosen, order, index, np.array(weights, np.float64, order="C"))


@dataclass(frozen=True)
class ByLevel:
    """The function of a combiner that averages quantiles level by level, points as they are, and categories singly."""

    average: Average

    def __call__(self, members: Distributions, weights: Floats, parameters: Parameters) -> Distributions:
        """The pooled forecasts (n,); none where a member with some weight has none."""
        return self.combine(Members(members, parameters), ALL, zero_for_nan(weights))

    def combine(self, members: Members, rows: Rows, weights: Floats) -> Distributions:
        """The same, from tables that many weightings share."""
        known = members.can_pool(rows, weights)
        is_point = known & members.gives_point(rows, weights)
        is_categorical = known & members.is_categorical[rows]
        parts = [Distributions.empty(0)]
        index = [np.empty(0, np.int64)]
        for chosen, make in (
            (is_point, self._points),
            (is_categorical, self._categories),
            (known & ~is_point & ~is_categorical, self._quantiles),
        ):
            if chosen.any():
                index.append(np.flatnonzero(chosen))
                parts.append(make(members, rows, weights, index[-1]))
        return Distributions.concatenate(parts).scatter((len(weights),), np.concatenate(index))

    def probabilities(self, members: Members, rows: Rows, weights: Floats) -> Floats:
        """(n, J) scaled to sum to 1. Where every category's median is 0, the mean stands in."""
        found = np.maximum(self.average(members.probabilities, rows, weights), 0)
        empty = ~found.any(axis=1, keepdims=True)
        if empty.any():
            found = np.where(empty, weighted_mean(members.probabilities, rows, weights), found)
        with np.errstate(invalid="ignore"):
            return np.asarray(found / found.sum(axis=1, keepdims=True))

    def _points(self, members: Members, rows: Rows, weights: Floats, chosen: Ints) -> Distributions:
        centres = members.within_bounds(rows, self.average(members.centres, rows, weights))
        return points(members.parameters.from_scale(centres[chosen, 0]))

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


class _Averaged(Pooled):
    """Quantiles that are averaged level by level. Distributions are built only for a loss that needs them."""

    def __init__(self, members: Members, rows: Rows, weights: Floats, function: ByLevel) -> None:
        super().__init__(members, weights, rows=rows)
        self._function = function

    @cached_property
    def issued(self) -> Distributions:  # type: ignore[override]
        return self._function.combine(self.members, self.rows, self.weights)

    def _average(self, values: Floats) -> Floats:
        averages = self._function.average(values, self.rows, self.weights)
        lower, upper = (self.members.parameters.to_scale(bound[self.rows, None]) for bound in self.members.bounds)
        return averages.clip(lower, upper)

    def _points(self) -> Floats:
        centres = self._function.average(self.members.centres, self.rows, self.weights)
        return self.members.within_bounds(self.rows, centres)

    def mean(self) -> Floats:
        return self._points()[:, 0] if self._is_point.all() else self.own.mean()

    def median(self) -> Floats:
        if self._is_point.all():
            return self._points()[:, 0]
        if isinstance(self.rows, slice) or self._is_point.any() or 0.5 not in self.levels[0]:
            return self.own.median()
        middle = int(np.argmax(self.levels[0] == 0.5))
        return self._average(self.members.quantiles[..., middle : middle + 1])[:, 0]

    def inverse_cdf(self, levels: Floats) -> Floats:
        if levels is not self.levels or self._is_point.any() or (self.weights < 0).any():
            return self.own.inverse_cdf(levels)
        return self._average(self.members.quantiles)

    def probabilities(self) -> Floats:
        return self._function.probabilities(self.members, self.rows, self.weights)


def _mix(members: Distributions, weights: Floats, parameters: Parameters) -> Mixture:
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
    """The combiner of a name."""
    return _REGISTRY.get(name)


def combiner_names() -> tuple[str, ...]:
    """The built-in names, then those registered in this process."""
    return _REGISTRY.names()


def max_pooled_size(distributions: Distributions) -> int:
    """The largest `size` that a pool of any of these forecasts can have, so that a store can make room for it."""
    kind = distributions.kind
    numeric = not np.isin(kind, (Kind.NONE, Kind.POINT, Kind.CATEGORIES)).all()
    longest = int(distributions.size.max(where=kind == Kind.QUANTILES, initial=2 + 2 * len(HUB_LEVELS)))
    return max(longest if numeric else 1, 2 * distributions.count_categories())
