"""One pool's backtest in memory. It keeps its sums, so that later forecasts need not go through the history again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from backtest.combine.intervals import Intervals
from backtest.core.arrays import Ints
from backtest.core.batch import Batch, find
from backtest.distributions import Distributions, Kind
from backtest.pools.backtests import PIECE_NUMBERS, Group, Pool, pieces_of_series, with_experts
from backtest.pools.intervals import Calibration
from backtest.pools.passes import KeptSums, Passes
from backtest.pools.problem import Choice
from backtest.pools.values import form_of

# Several pieces take three times as long as one, since each pass begins again. They bound the memory.
PIECE_ROWS = 40_000
_PIECE_VALUES = 30_000_000


@dataclass(frozen=True)
class FittedGroup:
    """A pool on all the targets of a group. Each part is computed when it is first needed."""

    group: Group
    pool: Pool

    @property
    def _in_passes(self) -> bool:
        return self.pool.in_passes and self.pool.options.share is True

    @property
    def can_resume(self) -> bool:
        """Whether the pool knows of its history only what `Sums` keeps. A mixture's windows and a space do not."""
        return self._in_passes and self.pool.space is None and form_of(self.group.objective) != "density"

    @cached_property
    def has_points(self) -> bool:
        """Whether any forecast is a point, whose intervals rest on all series."""
        given = self.group.batch.entries.distributions
        return given is not None and bool((given.kind == Kind.POINT).any())

    @cached_property
    def _pieces(self) -> list[Ints]:
        batch = self.group.batch
        given = batch.entries.distributions
        values = max(len(batch.entries) * (1 + len(batch.variables)), 0 if given is None else len(given.values))
        share = max(1 / PIECE_ROWS, values / len(batch.rows) / _PIECE_VALUES)  # of a piece, that one row takes
        sizes = np.diff(batch.row_edges) * share * PIECE_NUMBERS
        return pieces_of_series(np.arange(len(batch.targets)), batch.series, sizes)

    def _take(self, targets: Ints) -> Group:
        """A group of its own, so that its panels and scores are not kept."""
        return replace(self.group.take(targets))

    @cached_property
    def _choices(self) -> tuple[KeptSums | None, list[Choice]]:
        """The sums, if the pool runs in passes, and each piece's choice."""
        batch = self.group.batch
        if not self._in_passes:
            whole = replace(self.group).choose(self.pool)
            return None, [whole[batch.rows_of(targets)] for targets in self._pieces]

        def choose(targets: Ints, passes: Passes) -> Choice:
            piece = self._take(targets)
            return _compact(with_experts(piece.choose(self.pool, passes=passes), piece.batch.members, batch.members))

        return KeptSums.of_run(self._pieces, batch.series, choose)

    @property
    def _calibration(self) -> Calibration:
        def read(targets: Ints) -> tuple[Batch, Distributions | None]:
            piece = self._take(targets)
            return piece.batch, piece.scores.issued(self.pool.combiner, self.choice(targets, piece)).forecast

        return Calibration(read, self.group.batch.series, np.diff(self.group.batch.row_edges) * 2.0)

    @cached_property
    def _interval_sums(self) -> list[KeptSums]:
        return self._calibration.kept_sums()

    def compute(self) -> None:
        """Do now all that later forecasts rest on."""
        _ = self._interval_sums if self.has_points and self.can_resume else self._choices

    def choice(self, targets: Ints, group: Group) -> Choice:
        """The choice for some targets, whose own group is given."""
        batch = self.group.batch
        rows = batch.rows_of(targets)
        parts = []
        for own, choice in zip(self._pieces, self._choices[1], strict=True):
            if own[0] <= targets[-1] and own[-1] >= targets[0]:
                place = find(batch.rows_of(own), rows)
                wanted = np.flatnonzero(place >= 0)
                parts.append((place[wanted], choice if len(wanted) == len(place) else choice[wanted]))
        return with_experts(_with_logs(Choice.assemble(parts)), batch.members, group.batch.members)

    def resume(self, later: Group, target: Ints, series: Ints) -> tuple[Choice, Callable[[], Intervals]]:
        """The choice for later forecasts by the same experts, and what gives their intervals. See `KeptSums.resumed`.

        It raises `TooEarly` unless each forecast sees all the releases of its own series.
        """
        sums = self._choices[0]
        assert sums is not None
        choice = later.choose(self.pool, passes=sums.resumed(target, series))
        issued = later.scores.issued(self.pool.combiner, choice).forecast
        return choice, partial(self._later_intervals, later.batch, issued, target, series)

    def _later_intervals(self, batch: Batch, issued: Distributions | None, target: Ints, series: Ints) -> Intervals:
        return self._calibration.of_later(self._interval_sums, batch, issued, target, series)


def _compact(choice: Choice) -> Choice:
    """In less memory. Plain weights stand in for their logs, until `_with_logs` gives those back."""
    issued = choice.forecast
    if issued is not None and issued.are_points:
        choice = replace(choice, forecast=Distributions.of_points(issued.points()))
    return choice if choice.signed_weights is None else replace(choice, log_weights=choice.signed_weights)


def _with_logs(choice: Choice) -> Choice:
    plain = choice.signed_weights
    return choice if plain is None else replace(choice, log_weights=Choice.of_weights(plain).log_weights)
