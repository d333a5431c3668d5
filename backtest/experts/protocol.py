"""What an expert is given at an origin, and what it gives back."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats
from backtest.distributions import Distributions

if TYPE_CHECKING:
    import pandas as pd


class FitError(Exception):
    """Raised by a model for data that it cannot fit. The expert is then absent at that origin, with a warning.

    Examples
    --------
    >>> def positive_only(past):
    ...     if np.nanmin(past.y) <= 0:
    ...         raise FitError("the series is not positive")
    """


@dataclass(frozen=True)
class Past:
    """Everything that was known at one origin: n periods, of which the origin is the last.

    A model of your own is called with one of these for each fit.
    Gaps, and values that were not yet published, are NaN.

    Parameters
    ----------
    targets : tuple of str
        The series to forecast. There is one, unless the model is joint.
    horizons : tuple of int
        The periods after the origin to forecast, in ascending order.
    names : tuple of str
        The targets and the ordinary regressors.
    values : ndarray
        Their values, of shape (n, len(names)).
    ahead_names : tuple of str
        The regressors that are known in advance.
    ahead : ndarray
        Their values, of shape (n + longest horizon, len(ahead_names)).
    times : ndarray
        The time of each row of `ahead`, as datetime64 or whole numbers.
    seed : int
        A number below 2**31, made from the study's seed, the expert, the targets and the origin.
    min_train : int
        The fewest usable periods that a fit needs.
    notes : list of str
        Text that the model adds here becomes a counted warning.

    Examples
    --------
    >>> past = Past(("gdp",), (1,), ("gdp",), np.array([[1.0], [2.0]]), (), np.empty((3, 0)), np.arange(3), seed=0)
    >>> past.y.tolist(), past.frame().columns.tolist()
    ([1.0, 2.0], ['gdp'])
    """

    targets: tuple[str, ...]
    horizons: tuple[int, ...]
    names: tuple[str, ...]
    values: Floats
    ahead_names: tuple[str, ...]
    ahead: Floats
    times: NDArray[Any]
    seed: int
    min_train: int = 1
    notes: list[str] = field(default_factory=list)

    @property
    def y(self) -> Floats:
        """The (first) target's values (n,)."""
        return self.values[:, self.names.index(self.targets[0])]

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend on `seed` alone."""
        return np.random.default_rng(self.seed)

    def frame(self) -> "pd.DataFrame":
        """The n periods as a table indexed by time, with a column for each series."""
        import pandas as pd

        n = len(self.values)
        table = np.hstack([self.values, self.ahead[:n]])
        return pd.DataFrame(table, index=pd.Index(self.times[:n], name="time"), columns=self.names + self.ahead_names)


class Expert(Protocol):
    """A model of your own. A plain function of `past` will do as well, and so will a scikit-learn regressor.

    Examples
    --------
    >>> from backtest.distributions import normal
    >>> class LatestValue:
    ...     def forecast(self, past):
    ...         return normal([past.y[-1]] * len(past.horizons), np.nanstd(past.y))
    >>> list(backtest.Study(outcomes="series.csv", experts={"latest": LatestValue()}).experts)
    ['latest']
    """

    def forecast(self, past: Past) -> Distributions:
        """One distribution for each of `past.horizons`; for a joint model, an array (targets, horizons)."""
