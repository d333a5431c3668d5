"""The time series that built-in experts are fitted to, and the forecasts that they hand back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.errors import InputError, suggest

if TYPE_CHECKING:
    from backtest.core.times.calendars import TimeKind
    from backtest.distributions import Distributions


@dataclass(frozen=True)
class Releases:
    """The values of one series in the order of their publication. A later one replaces an earlier one."""

    period: Ints  # places on `Series.times`
    known_from: Ints  # the first origin that sees the value; ascending
    value: Floats

    def at(self, origin: int, length: int) -> Floats:
        """The first `length` periods, as they stood at an origin."""
        seen = np.flatnonzero(self.period[: np.searchsorted(self.known_from, origin, side="right")] < length)
        newest = np.full(length, -1)
        np.maximum.at(newest, self.period[seen], seen)
        return np.asarray(np.append(self.value, np.nan)[newest])


@dataclass(frozen=True)
class Series:
    """Transformed series on one regular grid of times. An origin is a place on that grid."""

    time_kind: "TimeKind"
    times: Ints  # ticks; they run past `last` by the longest horizon
    last: int  # the last period observed
    targets: tuple[str, ...]
    horizons: tuple[int, ...]
    first_origin: int | None
    releases: Mapping[str, Releases]
    ahead: Mapping[str, Releases] = field(default_factory=dict)  # the series that may be taken as known in advance
    not_ahead: Mapping[str, str] = field(default_factory=dict)  # why each of the others may not
    faults: Mapping[str, str] = field(default_factory=dict)  # why a column cannot be read, said if it is asked for

    @property
    def names(self) -> tuple[str, ...]:
        """The series of [outcomes], then those of [covariates]."""
        return tuple(self.releases)

    def known(self, origin: int, names: Sequence[str]) -> Floats:
        """The values (origin + 1, n) as published at an origin. Gaps and the unpublished are NaN."""
        return self._stack(self.releases, origin, names, origin + 1)

    def in_advance(self, origin: int, names: Sequence[str], steps: int) -> Floats:
        """The values (origin + 1 + steps, n) of regressors that are known in advance. An outcome is refused."""
        for name in names:
            if name in self.releases and name not in self.ahead:
                reason = self.not_ahead.get(name, "it is an outcome of the study")
                raise InputError(f'"{name}" cannot be known in advance: {reason}. Use its past values instead.')
        return self._stack(self.ahead, origin, names, origin + 1 + steps)

    def require(self, names: Sequence[str], where: str = "[experts]") -> None:
        """Refuse a name that is no readable series."""
        for name in names:
            if name in self.faults:
                raise InputError(self.faults[name])
            if name not in self.releases:
                raise InputError(
                    f'{where}: "{name}" is not a series of [outcomes] or [covariates]. {suggest(name, self.names)}'
                )

    def _stack(self, source: Mapping[str, Releases], origin: int, names: Sequence[str], length: int) -> Floats:
        self.require(names)
        values = np.empty((length, len(names)))
        for column, name in enumerate(names):
            values[:, column] = source[name].at(origin, length)
        return values


@dataclass(frozen=True)
class ExpertForecasts:
    """Built-in experts' forecasts (K) for N pairs of series and horizon, from T origins."""

    experts: tuple[str, ...]
    series: tuple[str, ...]  # (N,)
    horizon: Ints  # (N,)
    times: Ints  # (N, T) ticks
    origins: Ints  # (T,) ticks
    listed: Bools  # (N, T, K) the expert is asked for this forecast; one whose fit failed has no distribution
    distributions: "Distributions | None" = None  # (N, T, K); None in an outline, before anything is fitted


@dataclass(frozen=True, slots=True)
class ExpertFit:
    """The forecasts of one expert at one origin, or the reason why there are none."""

    forecasts: "Distributions"  # (targets × horizons,); empty after a failure
    failure: str = ""
    notes: tuple[str, ...] = ()  # what was decided on the way, for counted warnings
    lasting: bool = True  # the same data would give the same result, so it may be kept
