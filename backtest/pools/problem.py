"""What a pool method is given, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from backtest.core.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Problem:
    """One target in one space: T forecasts in time order, K experts, d pooling variables.

    The history of forecast t is `past[: n_history[t]]`. Nothing else may reach its weights.
    """

    log_scores: Floats  # (T, K) NaN where the expert is absent or the time is pending
    present: Bools  # (T, K) the experts that forecast t weighs
    past: Ints  # (H,) forecasts in the order in which their outcomes became known; each has a finite score
    n_history: Ints  # (T,)
    tune: Bools  # (T,) whether a forecast counts towards the choice of cell
    z: Floats  # (T, d) NaN where missing; d = 0 without a space
    distance: str = "euclidean"
    standardize: str = "expanding"
    variable_weights: Floats | None = None  # (d,)
    crps: Floats | None = None  # (T, K) given to pools with `skill = "crps"`


@dataclass(frozen=True)
class Choice:
    """A pool's weights at each time, and the parameters behind them."""

    log_weights: Floats  # (T, K) -inf for an absent expert; a row with no expert present is NaN
    chosen: Mapping[str, Floats] = field(default_factory=dict)  # each (T,), such as rho and tau
    neighbours: Floats | None = None  # (T,) the number of past forecasts behind the weights


@dataclass(frozen=True)
class Search:
    """One pass over a grid: its choice, and the records behind it."""

    choice: Choice
    leading: Floats  # (T,) the highest total over each forecast's history
    totals: Callable[[], Floats]  # each cell's total at the end, with the last grid varying fastest
