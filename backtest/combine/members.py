"""The forecasts that are pooled, with the tables that all their pools and losses share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.distributions import Distributions, Kind
from backtest.distributions.levels import bounds_of, levels_of
from backtest.distributions.log_score import outcome_bins

if TYPE_CHECKING:
    from backtest.distributions.curves import Curves

# One forecast's row, which all the weightings share, or `ALL` for one weighting per row.
Rows = int | slice
ALL = slice(None)

_LOG_FLOOR = 1e-3  # the least share of the offset that x + offset counts as
_LOG_PROBITS = np.linspace(-4.8, 4.8, 161)  # where a distribution is sampled to stand for that of its logarithm
_GOLDEN = (5**0.5 - 1) / 2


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
        return np.log(np.maximum(x + self.log_offset, max(_LOG_FLOOR * self.log_offset, 1e-300)))

    def from_scale(self, x: Floats) -> Floats:
        """Values on the study's scale, back in the outcome's own units."""
        return np.asarray(np.exp(x) - self.log_offset) if self.scale == "log" else x


@dataclass(frozen=True)
class Context:
    """What is known of T forecasts apart from what the experts said."""

    outcome: Floats  # in its own units; NaN for none
    resolution: Floats  # the width of the outcome's bin; NaN for densities
    batch: Batch | None = None  # None for plain arrays
    rows: Ints | None = None  # of the batch

    @classmethod
    def of(cls, batch: Batch, outcome: Floats | None = None) -> "Context":
        """That of a batch's rows, with their own outcomes unless others are given."""
        outcome = batch.outcome if outcome is None else outcome
        return cls(outcome, batch.resolution[batch.rows.target], batch, np.arange(len(outcome)))

    def __len__(self) -> int:
        return len(self.outcome)

    def __getitem__(self, rows: Ints | slice) -> "Context":
        own = None if self.rows is None else self.rows[rows]
        return Context(self.outcome[rows], self.resolution[rows], self.batch, own)

    @cached_property
    def place(self) -> Ints:
        """(T,) each one's number among its target's forecasts."""
        if self.batch is None or self.rows is None:
            return np.arange(len(self))
        return self.rows - self.batch.row_edges[self.batch.rows.target[self.rows]]

    @cached_property
    def bounds(self) -> Floats | None:
        """(T, 2) as the study states them."""
        if self.batch is None or self.batch.bounds is None:
            return None
        return self.batch.bounds[self.batch.rows.target[self.rows]]

    @cached_property
    def series(self) -> NDArray[np.object_]:
        """(T,) the names of the series."""
        if self.batch is None:
            return np.full(len(self), "", object)
        return self.batch.series_names[self.batch.rows.target[self.rows]]

    @cached_property
    def scale(self) -> Floats:
        """(T,) see `Rows.scale`."""
        return self._column("scale")

    @cached_property
    def squared_scale(self) -> Floats:
        """(T,) see `Rows.squared_scale`."""
        return self._column("squared_scale")

    def _column(self, name: str) -> Floats:
        values = None if self.batch is None else getattr(self.batch.rows, name)
        return np.full(len(self), np.nan) if values is None else np.asarray(values[self.rows])


class Members:
    """Forecasts (T, K). Each table is computed when it is first needed, on the study's scale unless it says otherwise.

    In the tables that are averaged, an absent member's entries are 0.
    """

    def __init__(
        self,
        distributions: Distributions,
        parameters: Parameters,
        context: Context | None = None,
        log_scores: Floats | None = None,
    ) -> None:
        self.distributions = distributions
        self.parameters = parameters
        self.context = Context(*np.full((2, len(distributions)), np.nan)) if context is None else context
        self._stated_scores = log_scores

    def __getitem__(self, rows: Ints | slice) -> "Members":
        given = self.parameters
        levels = None if given.levels is None else self.levels[rows]
        parameters = replace(given, levels=levels, means=None if given.means is None else given.means[rows])
        scores = None if self._stated_scores is None else self._stated_scores[rows]
        return Members(self.distributions[rows], parameters, self.context[rows], scores)

    def joined(self, forecasts: Distributions) -> "Members":
        """These members and one more, who has some forecasts (T,) and states nothing beside them."""
        means = self.parameters.means
        means = None if means is None else np.pad(means, ((0, 0), (0, 1)), constant_values=np.nan)
        scores = self._stated_scores
        if scores is not None:
            scores = np.column_stack((scores, forecasts.log_score(self.context.outcome, self.context.resolution)))
        distributions = Distributions.concatenate([self.distributions, forecasts[:, None]], axis=1)
        return Members(distributions, replace(self.parameters, means=means), self.context, scores)

    @cached_property
    def is_point(self) -> Bools:
        """(T, K)."""
        return np.asarray(self.distributions.kind == Kind.POINT.value)

    def gives_point(self, rows: Rows, weights: Floats) -> Bools:
        """Which weightings (n, K) give some weight to a point, and so give a point themselves."""
        is_point = self.is_point[rows]
        return np.asarray(((weights != 0) & is_point).any(axis=1)) if is_point.any() else np.zeros(len(weights), bool)

    def can_pool(self, rows: Rows, weights: Floats) -> Bools:
        """Which weightings (n, K) give weight to someone, and to none who lacks a distribution or a point."""
        used = weights != 0
        return np.asarray(used.any(axis=1) & (self.distributions.given[rows] | ~used).all(axis=1))

    @cached_property
    def is_categorical(self) -> Bools:
        """(T,)."""
        return np.asarray((self.distributions.kind == Kind.CATEGORIES.value).any(axis=1))

    @cached_property
    def outcome(self) -> Floats:
        """(T,) NaN where it has no logarithm."""
        natural = self.context.outcome
        if self.parameters.scale != "log":
            return natural
        scaled = np.where(natural + self.parameters.log_offset > 0, self.parameters.to_scale(natural), np.nan)
        return np.where(self.is_categorical, natural, scaled)

    @cached_property
    def levels(self) -> Floats:
        """(T, L), padded with NaN."""
        given = self.parameters.levels
        if given is None:
            return levels_of(self.distributions)
        return np.broadcast_to(given, (len(self.distributions), np.shape(given)[-1]))

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        """Each (T,) in the outcome's own units: the study's, within those that the forecasts state or imply."""
        lower, upper = bounds_of(self.distributions)
        stated = self.context.bounds
        return (lower, upper) if stated is None else (np.maximum(lower, stated[:, 0]), np.minimum(upper, stated[:, 1]))

    def within_bounds(self, rows: Rows, values: Floats) -> Floats:
        """Values (n, L) on the study's scale, moved inside the bounds that the study states."""
        stated = self.context.bounds
        if stated is None:
            return values
        ends = self.parameters.to_scale(stated[rows])
        return values.clip(ends[..., :1], ends[..., 1:])

    @cached_property
    def natural_quantiles(self) -> Floats:
        """(T, K, L) in the outcome's own units, and NaN where there is none."""
        return self.distributions.inverse_cdf(self.levels[:, None])

    @cached_property
    def quantiles(self) -> Floats:
        """(T, K, L)."""
        return zero_for_nan(self.parameters.to_scale(self.natural_quantiles))

    @cached_property
    def centres(self) -> Floats:
        """(T, K, 1) what each member counts as when the pooled forecast is a point."""
        if self.parameters.statistic == "median":
            found = self.distributions.quantile(0.5)
        else:
            found = self.distributions.mean()
            stated = self.parameters.means
            found = found if stated is None else np.where(np.isnan(stated), found, stated)
        return np.where(self.distributions.given, self.parameters.to_scale(found), 0.0)[..., None]

    @cached_property
    def probabilities(self) -> Floats:
        """(T, K, J) of the categories 0 to J − 1."""
        return zero_for_nan(self.distributions.probabilities())

    @cached_property
    def scaled(self) -> Distributions:
        """(T, K) the distributions themselves."""
        return self.on_scale(self.distributions)

    def on_scale(self, distributions: Distributions) -> Distributions:
        """Any distributions on the study's scale."""
        return _of_logarithm(distributions, self.parameters) if self.parameters.scale == "log" else distributions

    @cached_property
    def means(self) -> Floats:
        """(T, K) as stated, or else of the distribution."""
        if self.parameters.means is None:
            return self.scaled.mean()
        stated = self.parameters.to_scale(self.parameters.means)
        return np.where(np.isnan(stated), self.scaled.where(np.isnan(stated)).mean(), stated)

    @cached_property
    def crps(self) -> Floats:
        """(T, K)."""
        return self.scaled.crps(self.outcome)

    @cached_property
    def log_scores(self) -> Floats:
        """(T, K). They do not depend on the scale."""
        if self._stated_scores is not None:
            return self._stated_scores
        return self.distributions.log_score(self.context.outcome, self.context.resolution)

    @cached_property
    def bins(self) -> tuple[Floats, Floats]:
        """The centre and the width (T,) of the bin whose probability a log score is of."""
        return outcome_bins(self.distributions, self.context.outcome, self.context.resolution)

    @cached_property
    def at_outcome(self) -> Floats:
        """(T, K, 3) the PIT, and the CDF just before and just after the outcome."""
        context = self.context
        outcome = context.outcome[:, None]
        # An outcome may equal a quantile but for rounding.
        rounding = 1e-10 * (abs(outcome) + np.where(np.isfinite(self.crps), self.crps, 0))
        half = np.broadcast_to(np.nan_to_num(context.resolution)[:, None] / 2, rounding.shape)
        points = outcome[..., None] + np.stack((-rounding, rounding, -half, half), axis=2)
        points[..., 1::2] = np.nextafter(points[..., 1::2], np.inf)  # so that a point mass there is counted
        before, after, start, stop = np.moveaxis(self.distributions.apply(lambda f, x: f.below(x), points), 2, 0)
        # Evenly spread shares stand in for random ones, so that a PIT is uniform for counts too, and reproducible.
        share = (0.5 + _GOLDEN * context.place[:, None]) % 1
        return np.stack((start + share * (stop - start), before, after), axis=2)

    @cached_property
    def curves(self) -> "Curves":
        """The tabulated CDFs, in the outcome's own units."""
        from backtest.distributions.curves import Curves

        return Curves.of(self.distributions)

    @cached_property
    def curve_quantiles(self) -> Floats:
        """(T, K, L) read from `curves`."""
        return self.curves.quantiles(self.levels)

    @cached_property
    def scaled_curves(self) -> "Curves":
        """The tabulated CDFs."""
        from backtest.distributions.curves import Curves

        return self.curves if self.scaled is self.distributions else Curves.of(self.scaled)


def zero_for_nan(values: Floats) -> Floats:
    """Unlike `np.nan_to_num`, it keeps infinite values."""
    return np.where(np.isnan(values), 0.0, values)


def weighted_mean(values: Floats, rows: Rows, weights: Floats) -> Floats:
    """Σ wₖ vₖ (n, L) of `values[rows]` (T, K, L) under weights (n, K). A value with no weight may be NaN."""
    chosen = values[rows]
    if not np.isfinite(chosen).all():
        with np.errstate(invalid="ignore"):
            return np.asarray((weights[..., None] * np.where(weights[..., None] != 0, chosen, 0.0)).sum(axis=1))
    return weights @ chosen if chosen.ndim == 2 else np.einsum("nk,nkl->nl", weights, chosen)


def _of_logarithm(distributions: Distributions, parameters: Parameters) -> Distributions:
    """Exact for points, draws and masses. Any other kind becomes a quantile forecast with many levels."""
    from scipy.special import ndtr

    flat = distributions.reshape(-1)
    levels = ndtr(_LOG_PROBITS)
    values = parameters.to_scale(flat.values)
    starts = np.cumsum(flat.size) - flat.size
    for cell in np.flatnonzero(flat.kind == Kind.MASSES):  # their second halves are probabilities
        half = slice(starts[cell] + flat.size[cell] // 2, starts[cell] + flat.size[cell])
        values[half] = flat.values[half]
    exact = np.isin(flat.kind, (Kind.POINT, Kind.SAMPLES, Kind.MASSES))
    others = np.flatnonzero(flat.given & ~exact & (flat.kind != Kind.CATEGORIES))
    numbers = np.empty((len(others), 2 + 2 * len(levels)))
    numbers[:, : 2 + len(levels)] = -np.inf, np.inf, *levels
    numbers[:, 2 + len(levels) :] = parameters.to_scale(flat[others].quantile(levels))
    sampled = Distributions(
        np.full(len(others), Kind.QUANTILES), np.full(len(others), numbers.shape[1]), numbers.ravel()
    )
    both = Distributions.concatenate([Distributions(flat.kind, flat.size, values)[exact], sampled])
    return both.scatter(distributions.shape, np.r_[np.flatnonzero(exact), others])
