"""What a pool method is given, and what it gives back."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints, with_prefix
from backtest.distributions import Distributions

if TYPE_CHECKING:
    from backtest.metrics import Losses

# The details of a pool that fits an expert of its own. The other experts' weights sum to the rest.
FITTED = "fitted"  # (T, 3) its weight, and the mean and sd of its normal forecast; NaN where it has none
COEFFICIENTS = "coefficients"  # (T, 2 + variables) its intercept, then its slopes on the latest outcome and on each
FITTED_NAME = "(fitted)"


class Checkpoint(NamedTuple):
    """How far an earlier search of the same forecasts came."""

    n_forecasts: int  # these have their weights already
    n_history: int
    totals: Floats  # each cell's, over `past[:n_history]`


@dataclass(frozen=True)
class Problem:
    """The arrays that a method is given: T forecasts from K experts, with d pooling variables.

    The history of forecast t is ``past[: n_history[t]]``. Nothing else may reach its weights.

    Parameters
    ----------
    log_scores : array (T, K)
        NaN where the expert is absent, or the outcome enters no history.
    present : bool array (T, K)
        The experts that each forecast weighs.
    past : int array (H,)
        The forecasts, in the order in which their outcomes became known.
    n_history : int array (T,)
        The length of each forecast's history.
    tune : bool array (T,)
        Whether a forecast counts towards the choice of cell.
    z : array (T, d)
        Pooling vectors, NaN where missing. Without a space, d is 0.
    distance, standardize, variable_weights
        How the space measures distance.
    crps : array (T, K), optional
        The experts' CRPS, for a pool with ``skill = "crps"``.
    losses : backtest.metrics.Losses, optional
        The losses of experts and of any weights, unless the pool is a mixture that is tuned on the log score.
    target, period : int arrays (T,), optional
        Each forecast's target, and its time in periods, where several targets share the history. Without them the
        forecasts are one target's, in time order.
    checkpoint : optional
        Lets a search skip what an earlier one did.
    outcome : array (T,), optional
        NaN where it enters no history, or only scores were given.

    Examples
    --------
    >>> problem = backtest.pools.evaluation.array_problem([[-1.0, -2.0], [-1.0, -3.0], [-2.0, -1.0]], horizon=2)
    >>> problem.past[: problem.n_history[2]].tolist()
    [0]
    """

    log_scores: Floats
    present: Bools
    past: Ints
    n_history: Ints
    tune: Bools
    z: Floats
    distance: str = "euclidean"
    standardize: str = "expanding"
    variable_weights: Floats | None = None
    crps: Floats | None = None
    losses: "Losses | None" = None
    target: Ints | None = None
    period: Ints | None = None
    checkpoint: Checkpoint | None = None
    outcome: Floats | None = None

    @cached_property
    def time(self) -> Ints:
        """(T,) the clock that ages are measured by: periods in a shared history, and else the target's own times."""
        return np.arange(len(self.n_history)) if self.period is None else self.period

    def window_start(self, window: int | None) -> Ints:
        """(T,) where each history begins in `past`, if it keeps the outcomes of its last `window` times alone."""
        if window is None or window >= len(self.past):
            return np.zeros_like(self.n_history)
        times = self.time[self.past]
        opens = np.r_[True, times[1:] != times[:-1]]
        held = np.r_[0, np.cumsum(opens)][self.n_history]
        return np.asarray(np.flatnonzero(opens)[np.maximum(held - window, 0)])


@dataclass(frozen=True)
class Choice:
    """A pool's weights for T forecasts, and what lies behind them.

    Parameters
    ----------
    log_weights : array (T, K)
        The logs of weights that sum to 1, with -inf for an absent expert. A row with no expert present is NaN.
    chosen : mapping of arrays (T,), optional
        The parameters used for each forecast, such as rho and tau.
    neighbours : array (T,), optional
        The number of past forecasts behind the weights.
    forecast : Distributions (T,), optional
        The pooled forecasts, if the method makes them itself. Otherwise the pool's combiner makes them.
    signed_weights : array (T, K), optional
        The weights themselves, where logs would not do: some may be negative, and none is rounded.
    details : mapping of arrays (T, n), optional
        What recalibration did, and the expert that ``local_joint`` fits, which has the rest of the weight.

    Examples
    --------
    >>> backtest.Choice(np.log([[0.25, 0.75]])).weights.tolist()
    [[0.25, 0.75]]
    """

    log_weights: Floats
    chosen: Mapping[str, Floats] = field(default_factory=dict)
    neighbours: Floats | None = None
    forecast: Distributions | None = None
    signed_weights: Floats | None = None
    details: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of_weights(cls, weights: Floats, **others: Any) -> "Choice":
        """A choice from plain weights, which may be negative."""
        with np.errstate(divide="ignore"):
            logs = np.log(np.maximum(weights, 0))
        return cls(logs, signed_weights=weights, **others)

    @property
    def weights(self) -> Floats:
        """(T, K) the weights themselves."""
        return np.exp(self.log_weights) if self.signed_weights is None else self.signed_weights

    def __getitem__(self, rows: Any) -> "Choice":
        return Choice._of_parts({name: values[rows] for name, values in self._parts().items()})

    def _parts(self) -> dict[str, Any]:
        """All that it holds, by name. Each part has one row for each forecast."""
        parts = {name: getattr(self, name) for name in ("log_weights", "neighbours", "signed_weights", "forecast")}
        parts |= {f"chosen.{name}": values for name, values in self.chosen.items()}
        parts |= {f"details.{name}": values for name, values in self.details.items()}
        return {name: values for name, values in parts.items() if values is not None}

    @classmethod
    def _of_parts(cls, parts: Mapping[str, Any]) -> "Choice":
        chosen = with_prefix(parts, "chosen.")
        details = with_prefix(parts, "details.")
        optional = {name: parts.get(name) for name in ("neighbours", "signed_weights", "forecast")}
        return cls(parts["log_weights"], chosen, details=details, **optional)

    def to_arrays(self) -> dict[str, Any]:
        """Plain arrays, by name."""
        arrays = self._parts()
        forecast = arrays.pop("forecast", None)
        if forecast is not None:
            arrays |= {f"forecast.{name}": getattr(forecast, name) for name in ("kind", "size", "values")}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Choice":
        """The inverse of `to_arrays`."""
        forecast = with_prefix(arrays, "forecast.")
        return replace(cls._of_parts(arrays), forecast=Distributions(**forecast) if forecast else None)

    @classmethod
    def assemble(cls, parts: Sequence[tuple[Ints, "Choice"]]) -> "Choice":
        """One choice from parts that cover its rows, each given with its rows. What a part lacks is NaN there."""
        if len(parts) == 1 and (np.diff(parts[0][0]) == 1).all():
            return parts[0][1]
        n_rows = sum(len(rows) for rows, _ in parts)
        if any(choice.signed_weights is not None for _, choice in parts):
            parts = [(rows, replace(choice, signed_weights=choice.weights)) for rows, choice in parts]
        by_name = defaultdict(list)
        for rows, choice in parts:
            for name, values in choice._parts().items():
                by_name[name].append((rows, values))
        whole: dict[str, Any] = {}
        if "forecast" in by_name:
            places, forecasts = zip(*by_name.pop("forecast"), strict=True)
            whole["forecast"] = Distributions.concatenate(forecasts).scatter((n_rows,), np.concatenate(places))
        for name, pieces in by_name.items():
            whole[name] = np.full((n_rows, *max(values.shape[1:] for _, values in pieces)), np.nan)
            for rows, values in pieces:
                whole[name][rows, *map(slice, values.shape[1:])] = values
        return cls._of_parts(whole)


@dataclass(frozen=True)
class Search:
    """One pass over a grid: its choice, and the totals behind it."""

    choice: Choice
    leading: Floats  # (T,) the highest total over each forecast's history
    totals: Callable[[], Floats]  # each cell's total at the end, with the last grid varying fastest


def equal_log_weights(present: Bools) -> Floats:
    """(T, K) the same weight for every expert present."""
    count = present.sum(axis=1, keepdims=True)
    share = -np.log(np.where(count > 0, count, np.nan))
    return np.where(present | (count == 0), share, -np.inf)
