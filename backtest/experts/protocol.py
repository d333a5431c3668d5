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
    """These data cannot be fitted, so the expert is absent at this origin. The message is shown to the user."""


@dataclass(frozen=True)
class Past:
    """Everything that was known at one origin: n periods, of which the origin is the last.

    Gaps, and values that were not yet published, are NaN.
    """

    targets: tuple[str, ...]  # the series to forecast; one, unless the model is joint
    horizons: tuple[int, ...]  # periods after the origin; ascending
    names: tuple[str, ...]
    values: Floats  # (n, len(names))
    ahead_names: tuple[str, ...]
    ahead: Floats  # (n + longest horizon, len(ahead_names)) the regressors that are known in advance
    times: NDArray[Any]  # (n + longest horizon,) datetime64, or whole numbers
    seed: int  # below 2**31; from the study's seed, the expert, the targets and the origin
    min_train: int = 1
    notes: list[str] = field(default_factory=list)  # each becomes a counted warning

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
    """A user's own model. A plain function of `past` will do as well."""

    def forecast(self, past: Past) -> Distributions:
        """One distribution for each of `past.horizons`; for a joint model, an array (targets, horizons)."""
