"""One pooled forecast, and a collection of them as tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.core.arrays import Floats
from backtest.distributions import Distributions, Kind, Mixture
from backtest.errors import InputError, join_names, suggest

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
NEIGHBOUR_COLUMNS = ("neighbour", "distance", "outcome")
MAX_LEVELS = 1000
_AT_ONCE = 256  # forecasts whose quantiles are searched for together


@dataclass(frozen=True, eq=False)
class Forecast:
    """What one pool forecast for one target and time. Times are spelled as in every table.

    Attributes:
        weights: The weight of each member of the pool; 0 for one who is absent.
        chosen: The parameters behind the weights, such as `rho` and `tau`; NaN where the pool has none.
        n_neighbours: How many past forecasts the weights rest on. `neighbours` lists them.
        outcome: NaN while it is not known.
        members: The members' distributions, in the order of `weights`; None if the study has only scores.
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
    find_neighbours: Callable[[], pd.DataFrame] = field(repr=False)

    @property
    def rho(self) -> float:
        """The chosen width of the caliper."""
        return float(self.chosen["rho"])

    @property
    def tau(self) -> float:
        """The chosen scaling."""
        return float(self.chosen["tau"])

    @cached_property
    def neighbours(self) -> pd.DataFrame:
        """The past forecasts behind the weights, nearest first, with the log scores that were known at the origin."""
        return self.find_neighbours()

    @property
    def without_distribution(self) -> list[str]:
        """The members who have some weight but gave no distribution."""
        given = False if self.members is None else self.members.given
        return list(self.weights.index[(self.weights.to_numpy() > 0) & np.logical_not(given)])

    @property
    def is_categorical(self) -> bool:
        """Whether the forecast is of labels, not numbers."""
        return self.members is not None and bool((self.members.kind == Kind.CATEGORIES).any())

    @cached_property
    def mixture(self) -> Mixture:
        """The pooled distribution."""
        if self.members is None or self.without_distribution:
            raise InputError(
                f"The forecast of {self.target} for {self.time} has weights but no distribution, because "
                f"{join_names(self.without_distribution)} gave none. Give the experts' parameters, quantiles or draws."
            )
        return Mixture(self.members, self.weights.to_numpy())

    def mean(self) -> float:
        """The mixture's mean."""
        return float(self.mixture.mean())

    def sd(self) -> float:
        """The mixture's standard deviation."""
        return float(self.mixture.sd())

    def quantile(self, levels: ArrayLike) -> Any:
        """The least values at which the mixture's CDF reaches the levels."""
        return self.mixture.quantile(levels)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of an outcome at or below x."""
        return self.mixture.cdf(x)

    def density(self, x: ArrayLike) -> Any:
        """The density at x or, if all members forecast counts or single values, the probability of x."""
        used = self.mixture.members.discrete[self.weights.to_numpy() > 0]
        return self.mixture.probability(x, 1e-6) if used.all() else self.mixture.density(x)

    def probability(self, x: ArrayLike, width: float = 1.0) -> Any:
        """The probability of the bin of this width around x, or of a category's label."""
        if self.is_categorical:
            x = np.vectorize(self._code, otypes=[float])(np.asarray(x, dtype=str))
        return self.mixture.probability(x, width)

    def probabilities(self) -> pd.Series:
        """The probability of each label that a member named; empty for a forecast of numbers."""
        if self.members is None or not self.is_categorical or self.without_distribution:
            return pd.Series([], dtype=float)
        codes = np.unique(np.concatenate([family.values.ravel() for _, family in self._labelled()]))
        return pd.Series(self.mixture.probability(codes), [self.categories[int(code)] for code in codes])

    def sample(self, n: int, seed: int | np.random.Generator | None = None) -> Any:
        """n independent draws: numbers, or labels."""
        draws = self.mixture.sample(n, seed)
        return np.array(self.categories, object)[draws.astype(np.int64)] if self.is_categorical else draws

    def _labelled(self) -> Any:
        return self.mixture.members.where(self.mixture.members.kind == Kind.CATEGORIES).families()

    def _code(self, label: str) -> int:
        if label not in self.categories:
            raise InputError(f'There is no category "{label}". {suggest(label, self.categories)}')
        return self.categories.index(label)


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Sequence[Forecast]):
    """Pooled forecasts, by target, pool and time. Index it by place, or by a target's name for its latest."""

    items: Sequence[Forecast]
    parameters: Sequence[str] = ("rho", "tau")
    has_distributions: bool = False
    notes: Sequence[str] = ()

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
        if len(pools := dict.fromkeys(item.pool for item in found)) > 1:
            raise InputError(f'"{key}" has forecasts by {join_names(pools)}. Ask for one pool, or index by place.')
        return found[-1]

    def summaries(self, levels: Sequence[float]) -> tuple[Floats, Floats]:
        """The mixtures' means (n,) and quantiles (n, L); NaN where there is no distribution."""
        means, values = np.full(len(self), np.nan), np.full((len(self), len(levels)), np.nan)
        for places in self._alike():
            mixtures = [self.items[place].mixture for place in places]
            members = Distributions.concatenate([mixture.members.reshape(1, -1) for mixture in mixtures])
            together = Mixture(members, np.stack([mixture.weights for mixture in mixtures]))
            means[places], values[places] = together.mean(), together.quantile(levels)
        return means, values

    def _alike(self) -> Iterator[list[int]]:
        by_size: dict[int, list[int]] = {}
        for place, item in enumerate(self.items):
            if not item.without_distribution:
                by_size.setdefault(len(item.weights), []).append(place)
        for places in by_size.values():
            yield from (places[first : first + _AT_ONCE] for first in range(0, len(places), _AT_ONCE))

    def table(self, quantiles: ArrayLike = QUANTILES) -> pd.DataFrame:
        """One row a forecast: its cell, mean and quantiles (`q0.05`), labels (`p:up`) and weights (`weight:bvar`)."""
        levels, items = checked_levels(quantiles), self.items
        columns: dict[str, Any] = {
            name: pd.Series([getattr(item, name) for item in items], dtype=object)
            for name in ("target", "pool", "time", "origin")
        }
        columns |= {name: [item.chosen[name] for item in items] for name in self.parameters}
        columns |= {"neighbours": [item.n_neighbours for item in items], "lookahead": [f.lookahead for f in items]}
        columns["outcome"] = [_outcome(item) for item in items]
        if self.has_distributions:
            columns["mean"], values = self.summaries(levels)
            columns |= {f"q{level}": column for level, column in zip(levels, values.T, strict=True)}
        labels = pd.DataFrame([item.probabilities().to_dict() if item.is_categorical else {} for item in items])
        weights = pd.DataFrame([item.weights.to_dict() for item in items]).sort_index(axis=1)
        frame = pd.concat([pd.DataFrame(columns), labels.add_prefix("p:"), weights.add_prefix("weight:")], axis=1)
        frame.attrs["notes"] = list(self.notes)
        return frame

    def neighbours(self) -> pd.DataFrame:
        """One row for each neighbour of each forecast."""
        keys = ["target", "pool", "time"]
        parts = [item.neighbours.assign(**{key: getattr(item, key) for key in keys}) for item in self.items]
        parts = [part for part in parts if len(part)]
        frame = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=[*keys, *NEIGHBOUR_COLUMNS])
        return frame[[*keys, *frame.columns.drop(keys)]]


def _outcome(item: Forecast) -> float | str:
    """A label that no expert named has a place past the known ones, or before them."""
    labelled = item.is_categorical and 0 <= item.outcome < len(item.categories)
    return item.categories[int(item.outcome)] if labelled else item.outcome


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
