"""Runs a pool piece by piece, and keeps its sums, so that later forecasts need not go through the history again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, TypeVar

import numpy as np

from backtest.combine.intervals import Intervals
from backtest.core.arrays import Ints
from backtest.core.batch import Batch, members_of
from backtest.distributions import Distributions, Kind
from backtest.pools.backtests import PIECE_NUMBERS, Group, Pool, pieces_of_series, with_experts
from backtest.pools.passes import OwnSums, Passes, Terms, run_passes
from backtest.pools.problem import Choice
from backtest.pools.values import form_of

Result = TypeVar("Result")
# Several pieces take three times as long as one, since each pass begins again. They bound the memory.
PIECE_ROWS = 40_000
_PIECE_VALUES = 30_000_000


@dataclass(frozen=True)
class KeptSums:
    """All that a function of `Sums` had added up after the last release."""

    totals: list[Terms]
    own: list[OwnSums]

    @classmethod
    def of_run(
        cls,
        batch: Batch,
        pieces: Sequence[Ints],
        function: Callable[[int, Passes], Result],
        known: Sequence[Terms] = (),
    ) -> tuple[Self, list[Result]]:
        """The sums, and each piece's result. Pieces hold the targets of whole series, and go by their number.

        The first totals may be `known` already.
        """
        own: list[OwnSums] = []

        def run(number: int, passes: Passes) -> Result:
            result = function(number, passes)
            places = {False: pieces[number], True: np.unique(batch.series[pieces[number]])}
            for index, (by_series, values) in enumerate(passes.own):
                if index == len(own):
                    length = batch.series.max() + 1 if by_series else len(batch.targets)
                    own.append(OwnSums(by_series, np.tile(values[-1], (length + 1, 1))))
                own[index].values[places[by_series]] = values[:-1]
            return result

        totals = list(known)
        results = run_passes([partial(run, number) for number in range(len(pieces))], totals)
        return cls(totals, own), results

    def resumed(self, target: Ints, series: Ints) -> Passes:
        """For a batch of later forecasts, given the number here of each of its targets and series; -1 if it is new."""
        places = {False: np.append(target, -1), True: np.append(series, -1)}
        own = [OwnSums(by_series, values[places[by_series]]) for by_series, values in self.own]
        return Passes(self.totals, whole=False, own=own)


@dataclass(frozen=True)
class Run:
    """One pool's backtest on all the targets of a group. Each part is computed when it is first needed."""

    group: Group
    pool: Pool

    @property
    def can_resume(self) -> bool:
        """Whether the pool knows of its history only what `Sums` keeps. A mixture's windows and a space do not."""
        pool = self.pool
        is_blend = pool.method.name == "local_blend" and pool.options.share is True and not pool.sources
        return is_blend and pool.space is None and form_of(self.group.objective) != "density"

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

    @cached_property
    def _choices(self) -> tuple[KeptSums, list[Choice]]:
        batch = self.group.batch
        if not (self.pool.in_passes and self.pool.options.share is True):
            whole = replace(self.group).choose(self.pool)  # a copy, so that its panels are not kept
            return KeptSums([], []), [whole[batch.rows_of(targets)] for targets in self._pieces]

        # The weights are settled first, so that the passes of the correction need not compute them again.
        members = np.flatnonzero(~batch.benchmark)
        if self.pool.options.experts is not None:
            members = members[np.isin(batch.experts, self.pool.options.experts)[members]]
        uncorrected = replace(self.pool, options=replace(self.pool.options, recalibrate=False))

        def choose(pool: Pool, number: int, passes: Passes) -> Choice:
            piece = self._piece(number)
            return _compact(with_experts(piece.choose(pool, passes=passes), piece.batch.members, batch.members))

        def correct(number: int, passes: Passes) -> Choice:
            weighed = with_experts(_with_logs(choices[number]), batch.members, members)
            return choose(
                replace(self.pool, method=replace(self.pool.method, on_panel=lambda *_: weighed)), number, passes
            )

        first, choices = KeptSums.of_run(batch, self._pieces, partial(choose, uncorrected))
        if not self.pool.options.recalibrate:
            return first, choices
        # Both runs begin with the calendar, and with the slot of each series' last release.
        second, corrected = KeptSums.of_run(batch, self._pieces, correct, first.totals[:1])
        return KeptSums(first.totals + second.totals[1:], first.own + second.own[1:]), corrected

    def _piece(self, number: int) -> Group:
        return replace(self.group.take(self._pieces[number]))

    @cached_property
    def _interval_sums(self) -> list[tuple[Ints, KeptSums]]:
        """Each cohort's targets, and the sums behind their intervals."""
        from backtest.pools.intervals import calibrated, cohorts_of

        def sums(targets: Ints) -> KeptSums:
            cohort = replace(self.group.take(targets))
            batch = cohort.batch
            issued = cohort.scores.issued(self.pool.combiner, self.choice(targets, cohort)).forecast
            pieces = pieces_of_series(np.arange(len(targets)), batch.series, np.diff(batch.row_edges) * 2.0)

            def run(number: int, passes: Passes) -> None:
                calibrated(batch.take(pieces[number]), issued and issued[batch.rows_of(pieces[number])], passes)

            return KeptSums.of_run(batch, pieces, run)[0]

        return [(targets, sums(targets)) for targets in members_of(cohorts_of(self.group.batch.series))]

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
                theirs = batch.rows_of(own)
                place = rows.searchsorted(theirs).clip(max=len(rows) - 1)
                wanted = np.flatnonzero(rows[place] == theirs)
                parts.append((place[wanted], choice if len(wanted) == len(theirs) else choice[wanted]))
        return with_experts(_with_logs(Choice.assemble(parts)), batch.members, group.batch.members)

    def resume(self, later: Group, target: Ints, series: Ints) -> tuple[Choice, Callable[[], Intervals]]:
        """The choice for later forecasts by the same experts, and what gives their intervals. See `KeptSums.resumed`.

        It raises `TooEarly` unless each forecast sees all the releases of its own series.
        """
        choice = later.choose(self.pool, passes=self._choices[0].resumed(target, series))
        return choice, partial(
            self._later_intervals, later.batch, later.scores.issued(self.pool.combiner, choice), target, series
        )

    def _later_intervals(self, batch: Batch, choice: Choice, target: Ints, series: Ints) -> Intervals:
        from backtest.pools.intervals import calibrated, cohorts_of, joined

        # A new series joins the cohort of the one before it.
        known = self.group.batch.series
        cohort = cohorts_of(np.arange(known.max() + 1))[np.maximum.accumulate(series.clip(0))][batch.series]
        parts = []
        for own in members_of(cohort):
            targets, sums = self._interval_sums[cohort[own[0]]]
            own_series = series[np.unique(batch.series[own])]
            passes = sums.resumed(
                np.where(target[own] < 0, -1, targets.searchsorted(target[own])),
                np.where(own_series < 0, -1, own_series - known[targets].min()),
            )
            piece = batch.take(own)
            issued = choice.forecast and choice.forecast[batch.rows_of(own)]
            parts.append((own[piece.rows.target], calibrated(piece, issued, passes)))
        return joined(parts)[1]


def _compact(choice: Choice) -> Choice:
    """In less memory. Plain weights stand in for their logs, until `_with_logs` gives those back."""
    issued = choice.forecast
    if issued is not None and issued.are_points:
        choice = replace(choice, forecast=Distributions.of_points(issued.points()))
    return choice if choice.signed_weights is None else replace(choice, log_weights=choice.signed_weights)


def _with_logs(choice: Choice) -> Choice:
    plain = choice.signed_weights
    return choice if plain is None else replace(choice, log_weights=Choice.of_weights(plain).log_weights)
