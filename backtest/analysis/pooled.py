"""One pooled forecast, and a collection of them as tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.predictions import Predictions
from backtest.combine.recalibration import beta_cdf, beta_log_gain
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch
from backtest.core.times import TimeKind, format_times, parse_texts, to_values
from backtest.distributions import Distributions, Mixture
from backtest.errors import InputError, join_names, pluralise, suggest
from backtest.pools import Choice

if TYPE_CHECKING:
    from backtest.analysis.explanation import Explanation

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_CANDIDATES = (
    "equal weights", "all targets", "nearby in the space", "same horizon", "same target", "every neighbourhood",
    "fitted to the target nearby", "fitted to the whole target",
)  # fmt: skip
MAX_LEVELS = 1000
TimeFormat = Literal["text", "datetime", "period"]

_FREQUENCIES = {"quarter": "Q", "month": "M", "date": "D", "datetime": "s"}


@dataclass(frozen=True, eq=False)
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
    members : Distributions or None
        The members' forecasts, in the order of `weights`; None if the study has only scores.

    Examples
    --------
    >>> gdp = backtest.forecast(results, "equal")["gdp"]
    >>> round(float(gdp.weights.sum()), 9), round(float(gdp.cdf(gdp.quantile(0.9))), 6)
    (1.0, 0.9)
    """

    target: str
    pool: str
    time: str
    origin: str
    weights: pd.Series = field(repr=False)
    chosen: Mapping[str, Any]
    n_neighbours: float
    outcome: float
    lookahead: bool
    members: Distributions | None = field(repr=False)
    categories: tuple[str, ...] = field(repr=False)
    prediction: Predictions = field(repr=False)  # of this forecast alone
    details: Mapping[str, Floats] = field(default_factory=dict, repr=False)  # what else its method kept
    resolution: float = field(default=np.nan, repr=False)
    time_kind: TimeKind = field(default="integer", repr=False)
    explain: Callable[["Forecast"], "Explanation"] | None = field(default=None, repr=False)

    @property
    def rho(self) -> float:
        """The chosen width of the caliper."""
        return float(self.chosen["rho"])

    @property
    def tau(self) -> float:
        """The chosen scaling."""
        return float(self.chosen["tau"])

    @cached_property
    def explanation(self) -> "Explanation":
        """The rule behind the weights, the past forecasts that they rest on, and what recalibration changed."""
        from backtest.analysis.explanation import plain_explanation

        return (self.explain or plain_explanation)(self)

    @cached_property
    def neighbours(self) -> pd.DataFrame:
        """The past forecasts behind the weights, most relevant first, with the scores that were known at the origin."""
        found = self.explanation.neighbours.rename(columns={"time": "neighbour", "target": "neighbour_target"})
        shared = ["neighbour_target"] if (found["neighbour_target"] != self.target).any() else []
        scores = [name for name in found.columns if name.startswith("score:")]
        return found[["neighbour", "distance", "outcome", *scores, "relevance", *shared]]

    @property
    def candidates(self) -> pd.Series:
        """The share of each kind of candidate, largest first, which stores of format 2 keep for ``local_blend``."""
        if "candidates" not in self.details:
            return pd.Series([], dtype=float)
        shares = pd.Series(dict(zip(_CANDIDATES, self.details["candidates"].tolist(), strict=False)))
        return shares[shares > 0].sort_values(ascending=False, kind="stable")

    @property
    def recalibration(self) -> dict[str, float]:
        """What recalibration did, if the pool has it. Its ``strength`` runs from 0 to 1.

        Quantiles and points have a ``shift`` of the centre, on the study's scale, and a ``stretch`` of the outermost
        interval. A mixture has the shapes ``a`` and ``b`` of its beta transform.
        """
        if "correction" in self.details:
            return dict(zip(("strength", "shift", "stretch"), self.details["correction"].tolist(), strict=False))
        return dict(zip(("strength", "a", "b"), np.roll(self.details.get("beta", []), 1).tolist(), strict=False))

    @property
    def without_distribution(self) -> list[str]:
        """The members who have some weight but gave no distribution, where that leaves the pool without one."""
        if self.prediction.known[0]:
            return []
        return list(self.weights.index[(self.weights.to_numpy() != 0) & ~self.prediction.members.given[0]])

    @property
    def is_categorical(self) -> bool:
        """Whether the forecast is of labels, not numbers."""
        return bool(self.prediction.is_categorical[0])

    @cached_property
    def mixture(self) -> Mixture:
        """The pooled distribution before any beta transform. A forecast that is no mixture is its only member."""
        mixture = self._known.mixture
        return Mixture(mixture.members[0], mixture.weights[0])

    @property
    def _known(self) -> Predictions:
        if not self.prediction.known[0]:
            raise InputError(
                f"The forecast of {self.target} for {self.time} has weights but no distribution, because "
                f"{join_names(self.without_distribution)} gave none. Give the experts' parameters, quantiles or draws."
            )
        return self.prediction

    def mean(self) -> float:
        """The mean. A point forecast is its own mean."""
        return float(self._known.mean()[0])

    def sd(self) -> float:
        """The standard deviation; NaN for a point."""
        return float(self._known.sd()[0])

    def quantile(self, levels: ArrayLike) -> Any:
        """The least values at which the CDF reaches the levels. A point has only its median."""
        wanted = np.asarray(levels, dtype=np.float64)
        if not ((wanted >= 0) & (wanted <= 1)).all():
            raise InputError("A quantile's level must lie from 0 to 1, such as 0.05 for 5%.")
        return self._known.quantiles(wanted.ravel())[0].reshape(wanted.shape)[()]

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of an outcome at or below x."""
        if not self._known.recalibrated[0]:
            return self.mixture.cdf(x)
        return beta_cdf(self.prediction.beta[0], self.mixture.cdf(x))[()]

    def density(self, x: ArrayLike) -> Any:
        """The density at x or, if all members forecast counts or single values, the probability of x."""
        if self.mixture.members.discrete[self.mixture.weights > 0].all():
            return self.mixture.probability(x, 1e-6) * self._gain(x, 1e-6)
        return self.mixture.density(x) * self._gain(x, 0.0)

    def probability(self, x: ArrayLike, width: float = 1.0) -> Any:
        """The probability of the bin of this width around x, or of a category's label."""
        if self.is_categorical:
            x = np.vectorize(self._code, otypes=[float])(np.asarray(x, dtype=str))
        return self.mixture.probability(x, width) * self._gain(x, width)

    def _gain(self, x: ArrayLike, width: float) -> Any:
        """The factor by which a beta transform raises the probability of the bin around x."""
        if not self.prediction.recalibrated[0]:
            return 1.0
        edges = (np.nextafter(np.add(x, side * width / 2), -np.inf) for side in (-1, 1))
        return np.exp(beta_log_gain(self.prediction.beta[0], *map(self.mixture.cdf, edges)))[()]

    def probabilities(self) -> pd.Series:
        """The probability of each label that a member named; empty for a forecast of numbers."""
        if not self.is_categorical or not self.prediction.known[0]:
            return pd.Series([], dtype=float)
        named = [np.ravel(family.values) for _, family in self.prediction.members.families()]  # type: ignore[attr-defined]
        codes = np.unique(np.concatenate(named))
        return pd.Series(self.mixture.probability(codes), [self.categories[int(code)] for code in codes])

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Any:
        """n independent draws: numbers, or labels."""
        if self._known.recalibrated[0]:
            uniform = np.random.default_rng(seed).random(n)
            return self.quantile(np.sort(uniform))[uniform.argsort().argsort()]
        draws = self.mixture.sample(n, seed)
        return np.array(self.categories, object)[draws.astype(np.int64)] if self.is_categorical else draws

    def _code(self, label: str) -> int:
        if label not in self.categories:
            raise InputError(f'There is no category "{label}". {suggest(label, self.categories)}')
        return self.categories.index(label)


def forecasts_of(
    batch: Batch, rows: Ints, pool: str, choice: Choice, *, experts: Ints | None = None, stated: bool = False
) -> list[Forecast]:
    """The forecasts that a choice makes for some rows of one target. A row that weighs no expert gives none.

    The choice covers all the batch's rows and its members, or else the given `experts`. With `stated`, the mean of a
    mixture takes the means that members stated beside their distributions, as the metric `mse` does.
    """
    experts = batch.members if experts is None else experts
    predictions, weights = Predictions.of(batch, experts, choice, stated=stated), choice.weights
    names = pd.Index([batch.experts[expert] for expert in experts.tolist()], name="expert", dtype=object)
    rows = rows[predictions.weights[rows].any(axis=1)]
    times, origins = (format_times(ticks[rows], batch.time_kind) for ticks in (batch.times, batch.rows.origin))
    found = []
    for row, time, origin in zip(rows.tolist(), times, origins, strict=True):
        own = predictions[row : row + 1]
        chosen = {"rho": np.nan, "tau": np.nan} | {name: float(values[row]) for name, values in choice.chosen.items()}
        found.append(
            Forecast(
                target=batch.name,
                pool=pool,
                time=time,
                origin=origin,
                weights=pd.Series(weights[row], names, name="weight"),
                chosen=chosen,
                n_neighbours=np.nan if choice.neighbours is None else float(choice.neighbours[row]),
                outcome=float(batch.outcome[row]),
                lookahead=False,
                members=None if batch.entries.distributions is None else own.members[0],
                categories=batch.categories,
                prediction=own,
                details={name: kept[row] for name, kept in choice.details.items() if not np.isnan(kept[row]).all()},
                resolution=float(batch.resolution[0]),
                time_kind=batch.time_kind,
            )
        )
    return found


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Sequence[Forecast]):
    """Pooled forecasts, by target, pool and time. Index it by position, or by a target's name for its latest.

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

    items: Sequence[Forecast]
    parameters: Sequence[str] = ("rho", "tau")
    has_distributions: bool = False
    notes: Sequence[str] = ()

    @classmethod
    def of(
        cls, items: Sequence[Forecast], notes: Sequence[str] = (), *, has_distributions: bool = False
    ) -> "Forecasts":
        """The collection of some forecasts, with the parameters that any of them has and the notes that they need."""
        used = {name: None for item in items for name, value in item.chosen.items() if not pd.isna(value)}
        parameters = dict.fromkeys(("rho", "tau", *(name for item in items for name in item.chosen if name in used)))
        notes, has_distributions = list(notes), has_distributions or any(item.members is not None for item in items)
        if peeking := dict.fromkeys(item.pool for item in items if item.lookahead):
            notes.append(
                f"Look-ahead: the weights of {join_names(peeking)} saw the outcome, so nobody could have issued them."
            )
        if has_distributions and (lacking := [names for item in items if (names := item.without_distribution)]):
            listed = join_names(sorted({name for names in lacking for name in names}))
            notes.append(
                f"No mean or quantiles for {pluralise(len(lacking), 'forecast')}: {listed} gave no distribution."
            )
        return cls(items, list(parameters), has_distributions, notes)

    def __len__(self) -> int:
        return len(self.items)

    def __repr__(self) -> str:
        return f"<Forecasts: {join_names((f'{f.target} {f.time} by {f.pool}' for f in self.items), 4) or 'none'}>"

    @overload
    def __getitem__(self, key: int | str) -> Forecast: ...
    @overload
    def __getitem__(self, key: slice) -> Sequence[Forecast]: ...
    def __getitem__(self, key: int | str | slice) -> Forecast | Sequence[Forecast]:
        if not isinstance(key, str):
            return self.items[key]
        found = [item for item in self.items if item.target == key]
        if not found:
            raise InputError(f'There is no forecast of "{key}". {suggest(key, (item.target for item in self.items))}')
        if len(pools := dict.fromkeys(item.pool for item in found if item.time == found[-1].time)) > 1:
            raise InputError(f'"{key}" has forecasts by {join_names(pools)}. Ask for one pool, or index by position.')
        return found[-1]

    def summaries(self, levels: Sequence[float]) -> tuple[Floats, Floats]:
        """The means (n,) and the quantiles (n, L); NaN where there is no distribution."""
        means, values = np.full(len(self), np.nan), np.full((len(self), len(levels)), np.nan)
        by_size: dict[int, list[int]] = {}
        for index, item in enumerate(self.items):
            by_size.setdefault(len(item.weights), []).append(index)
        for rows in by_size.values():
            together = Predictions.concatenate([self.items[row].prediction for row in rows])
            means[rows], values[rows] = together.mean(), together.quantiles(levels)
        return means, values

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
            The chosen cell, the mean, quantiles (``q0.05``), labels (``p:up``), weights (``weight:bvar``) and, where
            the pool has them, ``candidate:NAME`` and ``recalibration:NAME``.

        Examples
        --------
        >>> backtest.forecast(results, "equal").table([0.5], times="period")["time"].dtype
        period[Q-DEC]
        """
        levels, items = checked_levels(quantiles), self.items
        columns: dict[str, Any] = {
            name: pd.Series([getattr(item, name) for item in items], dtype=object)
            for name in ("target", "pool", "time", "origin")
        }
        columns |= {name: [item.chosen.get(name, np.nan) for item in items] for name in self.parameters}
        columns |= {"neighbours": [item.n_neighbours for item in items], "lookahead": [f.lookahead for f in items]}
        columns["outcome"] = [shown_outcome(f.outcome, f.categories if f.is_categorical else ()) for f in items]
        if self.has_distributions:
            columns["mean"], values = self.summaries(levels)
            columns |= {f"q{level}": column for level, column in zip(levels, values.T, strict=True)}
        groups = {
            "p:": pd.DataFrame([item.probabilities().to_dict() if item.is_categorical else {} for item in items]),
            "weight:": pd.DataFrame([item.weights.to_dict() for item in items]).sort_index(axis=1),
            "candidate:": pd.DataFrame([item.candidates.to_dict() for item in items]).sort_index(axis=1),
            "recalibration:": pd.DataFrame([item.recalibration for item in items]),
        }
        frame = pd.concat([pd.DataFrame(columns), *(part.add_prefix(name) for name, part in groups.items())], axis=1)
        frame = with_times(frame, items[0].time_kind if items else "date", times)
        frame.attrs["notes"] = list(self.notes)
        return frame

    def neighbours(self) -> pd.DataFrame:
        """One row for each neighbour of each forecast."""
        keys = ["target", "pool", "time"]
        parts = [item.neighbours.assign(**{key: getattr(item, key) for key in keys}) for item in self.items]
        parts = [part for part in parts if len(part)]
        empty = pd.DataFrame(columns=[*keys, "neighbour", "distance", "outcome", "relevance"])
        frame = pd.concat(parts, ignore_index=True) if parts else empty
        return frame[[*keys, *frame.columns.drop(keys)]]


def shown_outcome(outcome: float, categories: Sequence[str]) -> float | str:
    """An outcome, as its label if it is a category. One that no expert named has an index outside the known ones."""
    return categories[int(outcome)] if 0 <= outcome < len(categories) else outcome


def with_times(frame: pd.DataFrame, kind: TimeKind, times: TimeFormat) -> pd.DataFrame:
    """A table whose columns `time` and `origin` are text, with them as timestamps or periods if that is asked for."""
    if times not in (formats := ("text", "datetime", "period")):
        raise InputError(f'times is "{times}", which is not known. {suggest(str(times), formats)}')
    for name in [name for name in ("time", "origin") if name in frame and times != "text"]:
        codes, texts = pd.factorize(frame[name].astype(str))
        if kind == "integer":
            values: Any = np.array(texts, dtype=np.int64)
        else:
            values = pd.DatetimeIndex(to_values(parse_texts(list(texts)).ticks, kind))
            values = values.to_period(_FREQUENCIES[kind]) if times == "period" else values
        frame = frame.assign(**{name: values[codes]})
    return frame


def checked_levels(levels: ArrayLike) -> list[float]:
    """Quantile levels, rising and without repeats."""
    advice = "Give levels strictly between 0 and 1, such as 0.05,0.5,0.95."
    try:
        numbers = np.unique(np.asarray(levels, dtype=np.float64))
    except (TypeError, ValueError):
        raise InputError(f"The quantiles {levels!r:.60} are not all numbers. {advice}") from None
    if len(outside := numbers[~((numbers > 0) & (numbers < 1))]):
        raise InputError(f"There is no quantile at {outside[0]:g}. {advice}")
    if len(numbers) > MAX_LEVELS:
        raise InputError(f"{len(numbers):,} quantiles are too many. Ask for {MAX_LEVELS:,} at most.")
    return list(numbers.tolist())
