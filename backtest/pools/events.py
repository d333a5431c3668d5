"""What a learner is told, in the order in which it happened: new forecasts, outcomes, and revisions of outcomes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Columns

if TYPE_CHECKING:
    from backtest.distributions import Distributions


@dataclass(frozen=True)
class NewForecasts(Columns):
    """n forecasts to pool, from K experts."""

    n_seen: Ints  # how many outcomes, counted from the very first event, came before it
    target: Ints  # a number for each target that shares the history
    series: Ints  # the same for targets that differ only in their horizon
    time: Ints  # in periods, so that a difference is an age
    origin: Ints
    tune: Bools  # whether it counts towards the choice of a cell
    resolution: Floats  # the width of its outcome's bin; NaN where scores are densities
    present: Bools  # (n, K)
    z: Floats  # (n, d) NaN where missing; d = 0 without a space
    distributions: "Distributions | None" = None  # (n, K)
    means: Floats | None = None  # (n, K) as stated beside the forecasts
    made: Ints | None = None  # tells apart the rounds that have one origin, as when no data arrive for a week

    @property
    def made_at(self) -> Ints:
        """When each was made: at its origin, unless `made` says otherwise."""
        return self.origin if self.made is None else self.made


@dataclass(frozen=True)
class Outcomes(Columns):
    """m outcomes of earlier forecasts. Those that the study's metric cannot learn from are left out."""

    forecast: Ints  # its number, counted from the very first event
    revises: Bools  # an earlier event gave this forecast another outcome
    outcome: Floats  # NaN where only scores were given
    log_scores: Floats  # (m, K) NaN for an absent expert or a point, and in a revision under another metric
    pit: Floats | None = None  # (m, K) as stated beside log scores
    pit_below: Floats | None = None


@dataclass(frozen=True)
class Events:
    """A block of events. A later block may bring new targets, and new experts after the old ones."""

    forecasts: NewForecasts
    outcomes: Outcomes
    first_forecast: int = 0  # the number of forecasts in earlier blocks
    first_outcome: int = 0

    def rounds(self) -> Iterator[tuple[slice, Ints]]:
        """The block in order: some of its outcomes, then the indexes of all its forecasts that saw just those.

        The last round holds the outcomes that no forecast has seen yet, and no forecasts.
        """
        order = np.argsort(self.forecasts.n_seen, kind="stable")
        stops, firsts = np.unique(self.forecasts.n_seen[order] - self.first_outcome, return_index=True)
        start = 0
        for stop, rows in zip(stops.tolist(), np.split(order, firsts[1:]), strict=False):
            yield slice(start, stop), rows
            start = stop
        yield slice(start, len(self.outcomes)), order[:0]

    def cuts(self) -> Ints:
        """The counts of outcomes at which `split` can cut: there, the forecasts made so far lead the others."""
        seen = self.forecasts.n_seen
        highest, lowest = np.maximum.accumulate(seen), np.minimum.accumulate(seen[::-1])[::-1]
        return np.asarray(highest[highest < np.append(lowest[1:], np.iinfo(np.int64).max)])

    def split(self, n_outcomes: int) -> tuple["Events", "Events"]:
        """The first outcomes and the forecasts that saw no more than those; then the rest. See `cuts`."""
        n, m = int(np.count_nonzero(self.forecasts.n_seen <= n_outcomes)), n_outcomes - self.first_outcome
        return (
            replace(self, forecasts=self.forecasts[:n], outcomes=self.outcomes[:m]),
            Events(self.forecasts[n:], self.outcomes[m:], self.first_forecast + n, n_outcomes),
        )

    def then(self, later: "Events") -> "Events":
        """This block and the next as one."""
        forecasts, outcomes = _joined(self.forecasts, later.forecasts), _joined(self.outcomes, later.outcomes)
        return replace(self, forecasts=NewForecasts(**forecasts), outcomes=Outcomes(**outcomes))

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        """The events from the very first, as plain arrays."""
        forecasts = self.forecasts.columns()
        if (given := forecasts.pop("distributions", None)) is not None:
            forecasts |= {"kind": given.kind, "size": given.size, "values": given.values}
        tables = {"forecasts": forecasts, "outcomes": self.outcomes.columns()}
        return {f"{table}.{name}": values for table, columns in tables.items() for name, values in columns.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "Events":
        """The inverse of `to_arrays`. Other arrays are ignored."""
        forecasts, outcomes = (
            {name.removeprefix(table): arrays[name] for name in arrays if name.startswith(table)}
            for table in ("forecasts.", "outcomes.")
        )
        columns: dict[str, Any] = forecasts
        if "kind" in columns:
            from backtest.distributions import Distributions

            columns["distributions"] = Distributions(*(columns.pop(name) for name in ("kind", "size", "values")))
        return cls(NewForecasts(**columns), Outcomes(**outcomes))


def _joined(earlier: Columns, later: Columns) -> dict[str, Any]:
    """The rows of two tables. A column or an expert that one of them lacks is a gap there."""
    from backtest.distributions import Distributions

    joined: dict[str, Any] = {}
    for name, like in (earlier.columns() | later.columns()).items():
        parts = [(len(table), getattr(table, name)) for table in (earlier, later)]
        width = max(part.shape[1:] for _, part in parts if part is not None)
        if isinstance(like, Distributions):
            parts = [(n, Distributions.empty((n, 0)) if part is None else part) for n, part in parts]
            cells = [np.arange(n)[:, None] * width[0] + np.arange(part.shape[1]) for n, part in parts]
            wide = [part.scatter((n, *width), at) for (n, part), at in zip(parts, cells, strict=True)]
            joined[name] = Distributions.concatenate(wide)
            continue
        joined[name] = np.full((len(earlier) + len(later), *width), np.nan if like.dtype.kind == "f" else 0, like.dtype)
        for start, (n, part) in zip((0, len(earlier)), parts, strict=True):
            if part is not None:
                joined[name][(slice(start, start + n), *map(slice, part.shape[1:]))] = part
    return joined
