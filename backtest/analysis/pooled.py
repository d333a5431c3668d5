"""Pooled forecasts with their labels: many as a table, or one at a time."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from backtest.combine import Combiner, Context, Members, Parameters, Pooled, linear
from backtest.combine.intervals import Intervals, WithIntervals
from backtest.combine.members import ALL, zero_for_nan
from backtest.combine.recalibration import beta_cdf, beta_log_gain
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.core.times import TimeKind, format_times, to_values
from backtest.distributions import Distributions, Kind, Mixture
from backtest.errors import InputError, join_names, pluralise, suggest, warn
from backtest.pools import Choice
from backtest.pools.backtests import FOLLOWED, Group
from backtest.pools.problem import COEFFICIENTS, FITTED, FITTED_NAME
from backtest.pools.scoring import with_fitted

if TYPE_CHECKING:
    from backtest.analysis.explanation import Explanation

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
MAX_LEVELS = 1000
NO_PAST = "Intervals come from the pool's past errors, so forecasts that were made before any was known have none."
TimeFormat = Literal["text", "datetime", "period"]
Columns = dict[str, Any]

_CANDIDATES = (
    "equal weights", "all targets", "nearby in the space", "same horizon", "same target", "every neighbourhood",
    "fitted to the target nearby", "fitted to the whole target",
)  # fmt: skip
_FREQUENCIES = {"quarter": "Q", "month": "M", "date": "D", "datetime": "s"}
# A key of the targets that has the name of one of the tables' own columns gets `target_` in front.
_TAKEN = {"pool", "time", "origin", "outcome", "mean", "expert", "weight", "score", "loss", "neighbours", "lookahead"}
_TAKEN |= {"rho", "tau", "crps", "wis", "pit", "cover50", "cover90", FOLLOWED}


@dataclass(frozen=True, eq=False)
class PooledRows:
    """What one pool, benchmark or expert forecast for each row of a batch."""

    label: str
    batch: Batch
    experts: Ints  # (K,) those whom `pooled` weighs
    listed: Bools  # (N, K) who ever forecast each target
    pooled: Pooled  # in the outcome's own units
    choice: Choice
    lookahead: bool = False
    has_neighbours: bool = False  # whether its explanations can list past forecasts
    followed: Callable[[int], str] = str  # the label of a pool that it followed
    explain: Callable[["Forecast"], "Explanation"] | None = None

    @classmethod
    def of(
        cls,
        label: str,
        group: Group,
        choice: Choice,
        rows: Bools | None = None,
        combiner: Combiner = linear,
        experts: Ints | None = None,
        intervals: Callable[[], Intervals] | None = None,
    ) -> "PooledRows":
        """Some rows of a choice over the group's members, or other `experts`. A row without weights is left out.

        A pool's points get intervals from the group's series, unless `intervals` gives those of all its rows.
        """
        whole = group.batch
        is_pool = experts is None or intervals is not None
        calibrate = intervals or partial(_intervals, group, combiner, choice)
        experts = whole.members if experts is None else experts
        listed = np.zeros((len(whole.targets), len(whole.experts)), bool)
        listed[whole.rows.target[whole.entries.row], whole.entries.expert] = True
        weighed = np.asarray(zero_for_nan(choice.weights).any(axis=1))
        kept = weighed if rows is None else weighed & rows
        batch = whole.only(kept)
        choice = choice[kept]
        weights = zero_for_nan(choice.weights)
        given = batch.forecasts(experts)
        given = Distributions.empty(weights.shape) if given is None else given
        # A mixture's mean takes the means that members stated where the study's metric does.
        stated = batch.entries.mean if group.objective.metric.needs == "mean" else None
        means = None if stated is None else batch.spread(stated, experts)
        context = Context.of(batch)
        issued = choice.forecast
        if issued is None:
            issued = combiner.issue(group.objective.members(given, context, means), ALL, weights)
        beta = choice.details.get("beta")
        if issued is not None and beta is not None:  # a transformed mixture is exact, and its quantiles are not
            issued = issued.where(~(beta[:, 2] > 0))
        pooled = Pooled(*with_fitted(Members(given, Parameters(means=means), context), weights, choice), issued, beta)
        listed = listed[:, experts]
        if FITTED in choice.details:
            experts = np.append(experts, len(batch.experts))
            listed = np.pad(listed, ((0, 0), (0, 1)), constant_values=True)
            batch = replace(batch, experts=(*batch.experts, FITTED_NAME), benchmark=np.append(batch.benchmark, False))
        if is_pool:
            pooled = WithIntervals.of(pooled, lambda: calibrate()[kept])
        return cls(label, batch, experts, listed, pooled, choice)

    def __len__(self) -> int:
        return len(self.pooled)

    @cached_property
    def names(self) -> NDArray[np.object_]:
        """(K,) the experts' names."""
        return np.array(self.batch.experts, object)[self.experts]

    @cached_property
    def targets(self) -> NDArray[np.object_]:
        """(n,) the label of each forecast's target."""
        return np.array(self.batch.targets, object)[self.batch.rows.target]

    @cached_property
    def lacking(self) -> Bools:
        """(n, K) who has weight but no distribution, where that leaves the pool without one."""
        pooled = self.pooled
        return np.asarray(~pooled.known[:, None] & (pooled.weights != 0) & ~pooled.members.distributions.given)

    def notes(self) -> list[str]:
        """Why some points have no quantiles."""
        pooled = self.pooled
        if pooled.issued is None:
            return []
        bare = pooled.issued.kind == Kind.POINT
        if not isinstance(pooled, WithIntervals):
            return [f"{self.label} gave points, and only a pool's points get intervals."] if bare.any() else []
        if pooled.members.distributions.are_points:  # a target's own past shows that there is one, at no cost
            bare &= self.batch.rows.n_history == 0
        return [NO_PAST] if bare.any() and (bare & ~pooled.has_intervals).any() else []

    @cached_property
    def chosen(self) -> Columns:
        """The parameters behind the weights."""
        chosen: Columns = dict.fromkeys(("rho", "tau"), np.full(len(self), np.nan)) | dict(self.choice.chosen)
        if FOLLOWED in chosen:
            codes, indexes = pd.factorize(chosen[FOLLOWED])
            chosen[FOLLOWED] = np.array([*(self.followed(int(index)) for index in indexes), np.nan], object)[codes]
        return chosen

    def outcomes(self) -> NDArray[Any]:
        """(n,) with a category as its label. One that no expert named has an index outside the known ones."""
        outcome = self.batch.outcome
        labels = np.array(self.batch.categories, object)
        named = self.pooled.members.is_categorical & (outcome >= 0) & (outcome < len(labels))
        if not named.any():
            return outcome
        return np.where(named, labels[np.where(named, outcome, 0).astype(np.int64)], outcome.astype(object))

    def summaries(self, levels: Sequence[float]) -> Columns:
        """The mean, the quantiles and the probability of each category; NaN where there is none."""
        pooled = self.pooled
        columns = {"mean": pooled.members.within_bounds(ALL, pooled.mean()[:, None])[:, 0]}
        columns |= dict(zip((f"q{level}" for level in levels), pooled.reported_quantiles(levels).T, strict=True))
        chances = np.full((len(self), len(self.batch.categories)), np.nan)
        rows = np.flatnonzero(pooled.known & pooled.members.is_categorical)
        if len(rows):
            chances[rows] = pooled[rows].mixture.probability(np.arange(chances.shape[1]))
        return columns | {f"p:{label}": column for label, column in zip(self.batch.categories, chances.T, strict=True)}

    @cached_property
    def weights(self) -> Floats:
        """(n, K) NaN for an expert who never forecast the target."""
        return np.where(self.listed[self.batch.rows.target], self.pooled.weights, np.nan)

    @cached_property
    def details(self) -> dict[str, Floats]:
        """What recalibration did and, from a store of format 2, the share of each kind of candidate."""
        kept = self.choice.details
        details: dict[str, Floats] = {}
        if "candidates" in kept:
            shares = np.where(kept["candidates"] > 0, kept["candidates"], np.nan)
            details |= {f"candidate:{name}": column for name, column in zip(_CANDIDATES, shares.T, strict=False)}
        for name, parts in (("beta", ("a", "b", "strength")), ("correction", ("strength", "shift", "stretch"))):
            for part, column in zip(parts, kept[name].T, strict=True) if name in kept else ():
                key = f"recalibration:{part}"
                details[key] = np.fmax(column, details.get(key, np.nan))
        return dict(sorted(details.items(), key=lambda item: item[0] != "recalibration:strength"))

    def table(self, levels: Sequence[float], times: TimeFormat) -> pd.DataFrame:
        """See `Forecasts.table`."""
        batch = self.batch
        columns = {
            "target": self.targets,
            **key_columns(batch.target_columns, batch.rows.target),
            "pool": np.full(len(self), self.label, object),
            "time": time_column(batch.times, batch.time_kind, times),
            "origin": time_column(batch.rows.origin, batch.time_kind, times),
            **self.chosen,
            "neighbours": np.nan if self.choice.neighbours is None else self.choice.neighbours,
            "lookahead": self.lookahead,
            "outcome": self.outcomes(),
        }
        if batch.entries.distributions is not None:
            columns |= self.summaries(levels)
        columns |= {f"weight:{name}": column for name, column in zip(self.names, self.weights.T, strict=True)}
        return pd.DataFrame(columns | self.details)


class Forecast:
    """What one pool, benchmark or expert forecast for one target and time.

    Attributes
    ----------
    target, pool, time, origin : str
        Which forecast it is. Times are written as in every table.
    weights : pandas.Series
        The weight of each member of the pool; 0 for one who is absent. An expert's own forecast has one member.
    chosen : dict
        The parameters behind the weights, such as ``rho`` and ``tau``; NaN where the pool has none.
    n_neighbours : float
        How many past forecasts the weights rest on. `neighbours` lists them.
    outcome : float
        NaN while it is not known.
    lookahead : bool
        Whether the weights saw the outcome.

    Examples
    --------
    >>> gdp = backtest.forecast(results, "equal")["gdp"]
    >>> round(float(gdp.weights.sum()), 9), round(float(gdp.cdf(gdp.quantile(0.9))), 6)
    (1.0, 0.9)
    """

    def __init__(self, source: PooledRows, row: int) -> None:
        batch = source.batch
        target = batch.rows.target[row]
        self._source = source
        self._row = row
        self._listed = source.listed[target]
        self.target = batch.targets[target]
        self.pool = source.label
        self.time, self.origin = format_times([batch.times[row], batch.rows.origin[row]], batch.time_kind)
        self.chosen = {name: values.item(row) for name, values in source.chosen.items()}
        self.rho = float(self.chosen["rho"])
        self.tau = float(self.chosen["tau"])
        self.n_neighbours = np.nan if source.choice.neighbours is None else float(source.choice.neighbours[row])
        self.outcome = float(batch.outcome[row])
        self.lookahead = source.lookahead
        self.categories = batch.categories
        self.resolution = float(batch.resolution[target])
        self.is_categorical = bool(source.pooled.members.is_categorical[row])
        self.without_distribution: list[str] = source.names[source.lacking[row]].tolist()

    def __repr__(self) -> str:
        return f"<Forecast of {self.target} for {self.time} by {self.pool}>"

    @cached_property
    def weights(self) -> pd.Series:
        """The weight of each member of the pool."""
        names = pd.Index(self._source.names[self._listed], name="expert", dtype=object)
        return pd.Series(self._source.pooled.weights[self._row, self._listed], names, name="weight")

    @cached_property
    def members(self) -> Distributions | None:
        """The members' forecasts, in the order of `weights`; None if the study has only scores."""
        if self._source.batch.entries.distributions is None:
            return None
        return self._source.pooled.members.distributions[self._row, self._listed]

    @cached_property
    def explanation(self) -> "Explanation":
        """The rule behind the weights, the past forecasts that they rest on, and what recalibration changed."""
        from backtest.analysis.explanation import plain_explanation

        return (self._source.explain or plain_explanation)(self)

    @cached_property
    def neighbours(self) -> pd.DataFrame:
        """The past forecasts behind the weights, most relevant first, with the scores that were known at the origin."""
        if not self._source.has_neighbours:
            return pd.DataFrame(columns=["neighbour", "distance", "outcome", "relevance"])
        found = self.explanation.neighbours.rename(columns={"time": "neighbour", "target": "neighbour_target"})
        shared = ["neighbour_target"] if (found["neighbour_target"] != self.target).any() else []
        scores = [name for name in found.columns if name.startswith("score:")]
        return found[["neighbour", "distance", "outcome", *scores, "relevance", *shared]]

    def _details(self, prefix: str) -> dict[str, float]:
        values = {name: each.item(self._row) for name, each in self._source.details.items() if name.startswith(prefix)}
        return {name.removeprefix(prefix): value for name, value in values.items() if not np.isnan(value)}

    @property
    def candidates(self) -> pd.Series:
        """The share of each kind of candidate, largest first, which stores of format 2 keep for ``local_blend``."""
        return pd.Series(self._details("candidate:"), dtype=float).sort_values(ascending=False, kind="stable")

    @property
    def recalibration(self) -> dict[str, float]:
        """What recalibration did, if the pool has it. Its ``strength`` runs from 0 to 1.

        Quantiles and points have a ``shift`` of the centre, on the study's scale, and a ``stretch`` of the outermost
        interval. A mixture has the shapes ``a`` and ``b`` of its beta transform.
        """
        return self._details("recalibration:")

    @property
    def regression(self) -> pd.Series:
        """The coefficients of the expert that ``local_joint`` fitted, then its forecast's mean and sd; else empty."""
        kept = self._source.choice.details
        if FITTED not in kept:
            return pd.Series([], dtype=float)
        names = ["(intercept)", "(latest outcome)", *self._source.batch.variables, "(mean)", "(sd)"]
        return pd.Series(np.r_[kept[COEFFICIENTS][self._row], kept[FITTED][self._row, 1:]], names).dropna()

    @cached_property
    def _pooled(self) -> Pooled:
        if self.without_distribution:
            raise InputError(
                f"The forecast of {self.target} for {self.time} has weights but no distribution, because "
                f"{join_names(self.without_distribution)} gave none. Give the experts' parameters, quantiles or draws."
            )
        return self._source.pooled[self._row : self._row + 1]

    @property
    def beta(self) -> Floats | None:
        """The transform that recalibrates `mixture`, if there is one."""
        pooled = self._source.pooled
        return pooled.beta[self._row] if pooled.beta is not None and pooled.recalibrated[self._row] else None

    @cached_property
    def mixture(self) -> Mixture:
        """The pooled distribution before any beta transform. A forecast that is no mixture is its only member."""
        mixture = self._pooled.mixture
        own = ALL if self._pooled.is_issued[0] else self._listed
        return Mixture(mixture.members[0, own], mixture.weights[0, own])

    def mean(self) -> float:
        """The mean. A point forecast is its own mean."""
        return float(self._within_bounds(self._pooled.mean())[0])

    def sd(self) -> float:
        """The standard deviation."""
        return float(self._pooled.sd()[0])

    def quantile(self, levels: ArrayLike) -> Any:
        """The least values at which the CDF reaches the levels."""
        wanted = np.asarray(levels, dtype=np.float64)
        if not ((wanted >= 0) & (wanted <= 1)).all():
            raise InputError("A quantile's level must lie from 0 to 1, such as 0.05 for 5%.")
        values = self._pooled.reported_quantiles(wanted.ravel())[0]
        for note in self._source.notes() if np.isnan(values).any() else ():
            warn(note)
        return values.reshape(wanted.shape)[()]

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of an outcome at or below x. What lies beyond a bound counts as lying on it."""
        cdf = self.mixture.cdf(x) if self.beta is None else beta_cdf(self.beta, self.mixture.cdf(x))
        lower, upper = self._bounds
        return np.select([np.isnan(cdf), np.less(x, lower), np.greater_equal(x, upper)], [np.nan, 0.0, 1.0], cdf)[()]

    def density(self, x: ArrayLike) -> Any:
        """The density at x or, if all members forecast counts or single values, the probability of x."""
        if self.mixture.members.discrete[self.mixture.weights > 0].all():
            return self.mixture.probability(x, 1e-6) * self._gain(x, 1e-6)
        lower, upper = self._bounds
        return self.mixture.density(x) * self._gain(x, 0.0) * (np.greater_equal(x, lower) & np.less_equal(x, upper))

    def probability(self, x: ArrayLike, width: float = 1.0) -> Any:
        """The probability of the bin of this width around x, or of a category's label."""
        if self.is_categorical:
            x = np.vectorize(self._code, otypes=[float])(np.asarray(x, dtype=str))
        inside = self.mixture.probability(x, width) * self._gain(x, width)
        lower, upper = self._bounds
        if self.is_categorical or (np.isinf(lower) and np.isinf(upper)):
            return inside
        start, stop = _bin_edges(x, width)
        return np.where((start < lower) | (stop >= upper), self.cdf(stop) - self.cdf(start), inside)[()]

    def _gain(self, x: ArrayLike, width: float) -> Any:
        """The factor by which a beta transform raises the probability of the bin around x."""
        if self.beta is None:
            return 1.0
        return np.exp(beta_log_gain(self.beta, *map(self.mixture.cdf, _bin_edges(x, width))))[()]

    def probabilities(self) -> pd.Series:
        """The probability of each label that a member named; empty for a forecast of numbers."""
        if not self.is_categorical or self.without_distribution or self.members is None:
            return pd.Series([], dtype=float)
        named = [np.ravel(family.values) for _, family in self.members.families()]  # type: ignore[attr-defined]
        codes = np.unique(np.concatenate(named))
        return pd.Series(self.mixture.probability(codes), [self.categories[int(code)] for code in codes])

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Any:
        """n independent draws: numbers, or labels."""
        if self.beta is not None:
            return self.quantile(np.random.default_rng(seed).random(n))
        draws = self.mixture.sample(n, seed)
        if self.is_categorical:
            return np.array(self.categories, object)[draws.astype(np.int64)]
        return self._within_bounds(draws)

    @property
    def _bounds(self) -> Floats:
        return self._within_bounds(np.array([-np.inf, np.inf]))

    def _within_bounds(self, values: Floats) -> Floats:
        return self._pooled.members.within_bounds(0, values)

    def _code(self, label: str) -> int:
        if label not in self.categories:
            raise InputError(f'There is no category "{label}". {suggest(label, self.categories)}')
        return self.categories.index(label)


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Sequence[Forecast]):
    """Pooled forecasts, by target, pool and time.

    Index it by position, or by a target's name for its latest. The name of a series that has several horizons gives
    the `Forecasts` of all of them.

    Attributes
    ----------
    notes : list of str
        Remarks on the pool and the store.

    Examples
    --------
    >>> forecasts = backtest.forecast(results, "equal")
    >>> forecasts["gdp"].pool, list(forecasts.table().columns[:4])
    ('equal', ['target', 'pool', 'time', 'origin'])
    """

    parts: Sequence[PooledRows]  # at least one
    order: Ints  # each forecast's place among the rows of all parts
    notes: Sequence[str] = ()

    @classmethod
    def of(cls, parts: Sequence[PooledRows], notes: Sequence[str] = (), *, by_pool: bool = True) -> "Forecasts":
        """The forecasts of some parts, with the notes that they need. Unless `by_pool`, a target's go by time."""
        order = np.arange(len(parts[0]))  # a batch's rows go by target and time already
        if len(parts) > 1:
            targets = pd.factorize(np.concatenate([part.targets for part in parts]), sort=True)[0]
            pools = np.repeat(pd.factorize(np.array([part.label for part in parts], object))[0], list(map(len, parts)))
            order = np.lexsort((np.concatenate([part.batch.times for part in parts]), pools * by_pool, targets))
        notes = list(notes)
        peeking = dict.fromkeys(part.label for part in parts if part.lookahead and len(part))
        if peeking:
            notes.append(
                f"Look-ahead: the weights of {join_names(peeking)} saw the outcome, so nobody could have issued them."
            )
        unknown = sum(int((~part.pooled.known).sum()) for part in parts)
        if unknown and parts[0].batch.entries.distributions is not None:
            listed = join_names(sorted({name for part in parts for name in part.names[part.lacking.any(axis=0)]}))
            notes.append(f"No mean or quantiles for {pluralise(unknown, 'forecast')}: {listed} gave no distribution.")
        notes += dict.fromkeys(note for part in parts for note in part.notes())
        return cls(parts, order, notes)

    @property
    def has_distributions(self) -> bool:
        """Whether the experts gave more than scores."""
        return self.parts[0].batch.entries.distributions is not None

    @property
    def has_neighbours(self) -> bool:
        """Whether any of the pools weighs past forecasts one by one."""
        return any(part.has_neighbours for part in self.parts)

    def __len__(self) -> int:
        return len(self.order)

    def __repr__(self) -> str:
        first = join_names(f"{each.target} {each.time} by {each.pool}" for each in self[:3])
        return f"<Forecasts: {first or 'none'}{f', and {len(self) - 3:,} more' * (len(self) > 3)}>"

    @cached_property
    def _starts(self) -> Ints:
        return np.cumsum([0, *map(len, self.parts)])

    def _joined(self, column: Callable[[PooledRows], NDArray[Any]]) -> NDArray[Any]:
        return np.asarray(np.concatenate([column(part) for part in self.parts])[self.order])

    @cached_property
    def _names(self) -> tuple[pd.Index, pd.Index]:
        """Each forecast's target and series."""
        series = self._joined(lambda part: part.batch.series_names[part.batch.rows.target])
        return pd.Index(self._joined(lambda part: part.targets), object), pd.Index(series, object)

    @overload
    def __getitem__(self, key: int) -> Forecast: ...
    @overload
    def __getitem__(self, key: str) -> Any: ...
    @overload
    def __getitem__(self, key: slice | Ints) -> "Forecasts": ...
    def __getitem__(self, key: int | str | slice | Ints) -> "Forecast | Forecasts":
        if isinstance(key, str):
            return self._named(key)
        if not isinstance(key, int | np.integer):
            return replace(self, order=self.order[key])
        place = self.order[key]
        part = int(np.searchsorted(self._starts, place, side="right")) - 1
        return Forecast(self.parts[part], int(place - self._starts[part]))

    def _named(self, name: str) -> "Forecast | Forecasts":
        targets, series = self._names
        names = targets if name in targets else series
        if name not in names:
            raise InputError(f'There is no forecast of "{name}". {suggest(name, series.unique())}')
        places = names.get_indexer_for([name])
        found = self[np.asarray(places)]
        if targets[places].nunique() > 1:
            return found
        pools = dict.fromkeys(each.pool for each in found if each.time == found[-1].time)
        if len(pools) > 1:
            raise InputError(f'"{name}" has forecasts by {join_names(pools)}. Ask for one pool, or index by position.')
        return found[-1]

    def mean(self) -> Floats:
        """The means (n,); NaN where there is no distribution."""
        return self._joined(lambda part: part.summaries([])["mean"])

    def quantile(self, levels: ArrayLike) -> Floats:
        """The quantiles (n, L); NaN where there is no distribution."""
        values = self._joined(lambda part: part.pooled.reported_quantiles(np.ravel(levels)))
        if np.isnan(values).any():
            for note in dict.fromkeys(note for part in self.parts for note in part.notes()):
                warn(note)
        return values

    def table(self, quantiles: ArrayLike = QUANTILES, times: TimeFormat = "text") -> pd.DataFrame:
        """One row for each forecast.

        Parameters
        ----------
        quantiles : array_like
            The levels.
        times : {"text", "datetime", "period"}
            Whether times are text, timestamps or pandas periods.

        Returns
        -------
        pandas.DataFrame
            The target's keys, the chosen cell, the mean, quantiles (``q0.05``), labels (``p:up``), weights
            (``weight:bvar``) and, where the pool has them, ``candidate:NAME`` and ``recalibration:NAME``.

        Examples
        --------
        >>> backtest.forecast(results, "equal").table([0.5], times="period")["time"].dtype
        period[Q-DEC]
        """
        levels = checked_levels(quantiles)
        frame = pd.concat([part.table(levels, times) for part in self.parts], ignore_index=True)
        frame = frame.take(self.order).reset_index(drop=True)
        parameters = dict.fromkeys(name for part in self.parts for name in part.chosen)
        first = [*frame.loc[:, :"origin"], *parameters]
        others = frame.columns.drop(first)

        def starting(prefix: str) -> list[str]:
            return [name for name in others if name.startswith(prefix)]

        last = [*starting("p:"), *sorted(starting("weight:")), *sorted(starting("candidate:"))]
        last += starting("recalibration:")
        empty = [name for name in (*parameters, *last) if name not in ("rho", "tau") and frame[name].isna().all()]
        frame = frame[[*first, *others.drop(last), *last]].drop(columns=empty)
        frame.attrs["notes"] = list(self.notes)
        return frame

    def neighbours(self) -> pd.DataFrame:
        """One row for each neighbour of each forecast."""
        keys = ["target", "pool", "time"]
        parts = [item.neighbours.assign(**{key: getattr(item, key) for key in keys}) for item in self]
        parts = [part for part in parts if len(part)]
        empty = pd.DataFrame(columns=[*keys, "neighbour", "distance", "outcome", "relevance"])
        frame = pd.concat(parts, ignore_index=True) if parts else empty
        return frame[[*keys, *frame.columns.drop(keys)]]


def _bin_edges(x: ArrayLike, width: float) -> list[Any]:
    """The values just below each end of the bin around x, whose CDFs differ by the bin's probability."""
    return [np.nextafter(np.add(x, side * width / 2), -np.inf) for side in (-1, 1)]


def _intervals(group: Group, combiner: Combiner, choice: Choice) -> Intervals:
    from backtest.pools.intervals import calibrate

    return calibrate(group.batch, group.scores.issued(combiner, choice).forecast)


def key_columns(columns: Mapping[str, NDArray[Any]], targets: Ints) -> Columns:
    """Each key of some targets, with its own type."""
    renamed = {"target": "target_name"} | {name: f"target_{name}" for name in _TAKEN}
    return {renamed.get(name, name): values[targets] for name, values in columns.items()}


def time_column(ticks: Ints, kind: TimeKind, times: TimeFormat) -> Any:
    """Times as text, timestamps or pandas periods. As either of the last two, whole numbers stay whole numbers."""
    formats = ("text", "datetime", "period")
    if times not in formats:
        raise InputError(f'times is "{times}", which is not known. {suggest(str(times), formats)}')
    codes, distinct = pd.factorize(ticks)
    if times == "text":
        return np.array(format_times(distinct, kind), object)[codes]
    if kind == "integer":
        return ticks
    values = pd.DatetimeIndex(to_values(distinct, kind))
    return (values.to_period(_FREQUENCIES[kind]) if times == "period" else values)[codes]


def checked_levels(levels: ArrayLike) -> list[float]:
    """Quantile levels, rising and without repeats."""
    advice = "Give levels strictly between 0 and 1, such as 0.05,0.5,0.95."
    try:
        numbers = np.unique(np.asarray(levels, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"The quantiles {levels!r:.60} are not all numbers. {advice}") from None
    outside = numbers[~((numbers > 0) & (numbers < 1))]
    if len(outside):
        raise InputError(f"There is no quantile at {outside[0]:g}. {advice}")
    if len(numbers) > MAX_LEVELS:
        raise InputError(f"{len(numbers):,} quantiles are too many. Ask for {MAX_LEVELS:,} at most.")
    return list(numbers.tolist())
