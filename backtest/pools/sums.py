"""Discounted sums over each forecast's history: over all series that share it, or over its own series or target.

Releases are grouped into *slots*, which are the same for every piece of the series: a forecast sees all of a slot or
none of it. Ages are in *steps*. A step is the usual time between two rounds of one series, such as a week on a hub.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Columns
from backtest.core.history import visible_outcomes
from backtest.pools.panel import Panel
from backtest.pools.passes import OwnSums, Passes, Terms

_CALENDAR_HALF_LIFE = 16.0
_LARGEST = 1e150  # a pooling variable must have a square


@dataclass(frozen=True)
class Updates(Columns):
    """What releases add to sums, in order. A revision takes the release before it back, and adds its own."""

    release: Ints  # an index into `Panel.releases`
    row: Ints
    outcome: Floats
    sign: Floats
    slot: Ints
    age: Floats  # since the forecast's first release


class TooEarly(Exception):
    """A run went on from kept sums, but one of its forecasts may not see all that is in them."""


class Sums:
    """The calendar of a shared history, which takes one pass, and sums over it.

    Arrays by slot have a first row for forecasts that saw nothing.
    """

    def __init__(self, panel: Panel, passes: Passes) -> None:
        self.panel = panel
        self._passes = passes
        rows = panel.batch.rows
        self.target = rows.target
        self.series = panel.batch.series[rows.target]
        self._keys, calendar = passes.total(self._calendar_terms)
        moment, time = self._keys.T
        opens = np.r_[len(time) > 0, (np.diff(moment) != 0) | (np.diff(np.maximum.accumulate(time)) != 0)][: len(time)]
        self._slot_after = np.r_[0, np.cumsum(opens)]  # by the number of keys seen
        self.n_slots = int(self._slot_after[-1]) + 1
        self.slot = self._slot_after[visible_outcomes(time, moment, rows.origin, rows.made)[1]]  # (R,)
        self._read_calendar(calendar)
        last_slot = self._state(self.series, 1)[:, 0]  # of each series' releases
        if (last_slot[self.series] > self.slot).any():
            raise TooEarly
        last_slot[self.series[self.updates.row]] = self.updates.slot

    def _state(self, group: Ints, width: int, empty: float = 0.0) -> Floats:
        shape = group.max(initial=0) + 2, width
        return self._passes.own_sums(lambda: OwnSums(group is self.series, np.full(shape, empty)))

    @cached_property
    def _release_keys(self) -> tuple[Ints, Ints]:
        """Each distinct moment and time (n, 2) of the releases, and where its releases begin."""
        releases = self.panel.releases
        time = self.panel.batch.rows.time[releases.row]
        moment = np.maximum(releases.known, time)
        starts = np.flatnonzero(np.r_[True, (np.diff(moment) != 0) | (np.diff(time) != 0)][: len(time)])
        return np.column_stack((moment[starts], time[starts])), starts

    def _calendar_terms(self) -> Terms:
        """What each release says of the rhythm of the data. All of it was known by the time of its outcome."""
        rows = self.panel.batch.rows
        first = rows.origin_period.min(initial=0)
        span = int(max(rows.period.max(initial=0), rows.origin_period.max(initial=0)) - first) + 1
        rounds, own = np.unique(self.series * span + rows.origin_period - first, return_inverse=True)
        size = np.bincount(own)
        has_gap = np.r_[False, np.diff(rounds // span) == 0]
        gap = np.where(has_gap, np.diff(rounds, prepend=0), 1)
        lead = np.maximum(rows.period - rows.origin_period, 1)
        n_open = np.maximum(np.searchsorted(rounds, self.series * span + rows.period - first) - own, 1)
        columns = (1 / size[own], np.log(gap)[own], has_gap[own], n_open, lead, (np.bincount(own, lead) / size)[own])
        releases = self.panel.releases
        is_first = releases.replaces < 0
        values = (
            is_first,
            *(each[releases.row] * is_first for each in columns),
            rows.period[releases.row],
            1 + 0 * is_first,
        )
        keys, starts = self._release_keys
        sums = [np.add.reduceat(each.astype(np.float64), starts) if len(starts) else each for each in values]
        return Terms(keys, np.column_stack(sums).astype(np.float64))

    def _read_calendar(self, calendar: Floats) -> None:
        by_slot = np.zeros((self.n_slots, 7))
        np.add.at(by_slot, self._slot_after[1:], calendar[:, :7])
        period = np.zeros(self.n_slots)
        period[self._slot_after[1:]] = np.maximum.accumulate((calendar[:, 7] / calendar[:, 8]).round())
        log_gaps, n_gaps = by_slot[:, 2:4].cumsum(axis=0).T
        step = np.where(n_gaps > 0, np.exp(log_gaps / np.maximum(n_gaps, 1)).round(), np.inf)
        self.clock = np.r_[0, 0, np.cumsum(np.diff(period[1:]) / step[2:])][: self.n_slots]  # in steps
        # A round's outcomes may arrive one by one, as a day's hours do.
        self._opens_round = np.r_[False, np.diff(np.ceil(self.clock[1:] - 1e-6), prepend=-1) > 0]
        count, n_series, _, _, n_open, lead, usual_lead = self.discounted(by_slot, _CALENDAR_HALF_LIFE).T
        n_rounds = self.discounted(self._opens_round.astype(float), _CALENDAR_HALF_LIFE)
        # How many rounds of one series are open at once, and so err together.
        self.overlap = np.maximum(ratio(usual_lead, count) * ratio(n_open, lead), 1)
        # How many outcomes are worth one that is independent of the others: within a series, and over all series.
        self.own_dependence = self.overlap**2
        self.dependence = self.own_dependence * np.maximum(ratio(n_series, n_rounds), 1) ** 0.5

    @cached_property
    def updates(self) -> Updates:
        """The panel's releases, as changes to sums."""
        releases = self.panel.releases
        keys, starts = self._release_keys
        pairs = np.dtype("i8, i8")
        place = np.searchsorted(np.ascontiguousarray(self._keys).view(pairs)[:, 0], keys.view(pairs)[:, 0])
        slot = self._slot_after[place + 1].repeat(np.diff(starts, append=len(releases)))
        if (releases.replaces < 0).all() and not np.isnan(releases.outcome).any():  # each is one update
            ones = np.ones(len(slot))
            return Updates(np.arange(len(slot)), releases.row, releases.outcome, ones, slot, np.zeros(len(slot)))
        born = np.zeros(len(self.slot), np.int64)
        born[releases.row[releases.replaces < 0]] = slot[releases.replaces < 0]
        both = np.column_stack((releases.replaces, np.arange(len(releases)))).ravel()
        counts = both >= 0
        if self.panel.objective.metric.needs != "density":  # a release may withdraw a value
            counts &= ~np.isnan(releases.outcome[both])
        kept = np.flatnonzero(counts)
        release = both[kept]
        row = releases.row[release]
        slot = slot[kept // 2]
        age = self.clock[slot] - self.clock[born[row]]
        return Updates(release, row, releases.outcome[release], 2.0 * (kept % 2) - 1, slot, age)

    @cached_property
    def sweep(self) -> tuple[Ints, Ints, Floats, Ints, Ints]:
        """What a kernel needs to visit forecasts and updates in their order."""
        return np.argsort(self.slot, kind="stable"), self.slot, self.clock, self.updates.row, self.updates.slot

    @cached_property
    def _whole_sweep(self) -> tuple[Ints, Ints, Floats, Ints, Ints]:
        """The same with one more forecast that sees everything, so that no update is left out of the states."""
        order, slot, clock, row, arrival = self.sweep
        return np.append(order, len(order)), np.append(slot, self.n_slots - 1), clock, row, arrival

    def weight(self, half_life: float) -> Floats:
        """Each update's weight when it arrives. A revision is as old as the forecast's first release."""
        updates = self.updates
        return updates.sign * np.exp2(-updates.age / half_life) if updates.age.any() else updates.sign

    def by_slot(self, values: Floats, half_life: float) -> Floats:
        """The sums (slots, width) of this piece's updates' values."""
        from backtest.pools.kernels.sums import add_by_slot

        totals = np.zeros((self.n_slots, int(np.prod(values.shape[1:]))))
        add_by_slot(self.updates.slot, self.weight(half_life), _table(values), totals)
        return totals

    def shared(self, widths: Sequence[int], terms: Callable[[], Sequence[Floats]]) -> list[Floats]:
        """One pass: each of `terms()`, which are (slots, width), summed over all pieces."""

        def sparse() -> Terms:
            slots = np.flatnonzero(np.bincount(self.updates.slot))
            return Terms(np.column_stack((slots, 0 * slots)), np.hstack([each[slots] for each in terms()]))

        keys, values = self._passes.total(sparse)
        totals = np.zeros((self.n_slots, sum(widths)))
        totals[keys[:, 0]] = values
        return np.split(totals, np.cumsum(widths)[:-1], axis=1)

    def discounted(self, by_slot: Floats, half_life: float) -> Floats:
        """Running sums over the slots."""
        from backtest.pools.kernels.sums import discount

        totals = _table(by_slot).copy()
        discount(self.clock, half_life, totals)
        return totals.reshape(by_slot.shape)

    def t_statistic(self, gains: Floats, half_life: float) -> Floats:
        """How far summed gains (slots, n) are from 0. A round counts as one observation, and overlap counts too."""
        running = gains.cumsum(axis=0)
        start = np.maximum.accumulate(np.arange(self.n_slots) * self._opens_round)
        so_far = running - running[start] + gains[start]
        squares = self.discounted(so_far**2 - (so_far - gains) ** 2, half_life)
        return ratio(self.discounted(gains, half_life), np.sqrt(np.maximum(squares, 0) * self.overlap[:, None] + 1e-12))

    def own(self, values: Floats, group: Ints, half_life: float) -> Floats:
        """(R, width) the sums of the updates' values over each forecast's own series or target."""
        from backtest.pools.kernels.sums import running_sums

        table = _table(values)
        sums = np.empty((len(group) + 1, table.shape[1]))
        state = self._state(group, table.shape[1] + 1)
        running_sums(*self._whole_sweep, _padded(group), half_life, self.weight(half_life), table, state, sums)
        return sums[:-1]

    def latest(self, values: Floats) -> Floats:
        """(R, width) the values of the series' newest outcome, from the last forecast of it. NaN before any."""
        from backtest.pools.kernels.sums import latest_values

        rows = self.panel.batch.rows
        table = _table(values)
        found = np.empty((len(rows) + 1, table.shape[1]))
        state = self._state(self.series, table.shape[1] + 2, np.nan)
        times = rows.period, rows.origin_period
        latest_values(*self._whole_sweep, _padded(self.series), *times, self.updates.sign, table, state, found)
        return found[:-1]

    def typical(self, losses: Floats, spread: Floats, share: float, half_life: float) -> Floats:
        """(R,) a unit for each forecast: a `share` of its spread, and for the rest its target's usual loss."""
        from backtest.pools.kernels.sums import typical_losses

        unit = np.empty(len(spread) + 1)
        terms = self.weight(half_life), losses, _padded(spread), share
        typical_losses(*self._whole_sweep, _padded(self.target), half_life, *terms, self._state(self.target, 3), unit)
        return unit[:-1]

    def regressions(self, miss: Floats, features: Floats, levels: Floats, share: Floats, half_life: float) -> Floats:
        """(R, F) the coefficients of each series' regression of its past misses (m, L) on features (R, F, L)."""
        from backtest.pools.kernels.sums import own_regressions

        size = features.shape[1]
        return own_regressions(
            *self._whole_sweep, _padded(self.series), half_life, self.weight(half_life), miss, _padded(features),
            levels, share[self.updates.row], self.own_dependence, 0.5, 2.0,
            self._state(self.series, size * (size + 1) + 1),
        )[:-1]  # fmt: skip

    def standardised(self, z: Floats, group: Ints) -> Floats:
        """Pooling vectors in standard deviations of their group's history and themselves; 0 while there is none."""
        if not z.shape[1]:
            return z
        known = np.isfinite(z)
        values = np.where(known, z, 0.0)
        for column in values.T:  # a power of two costs no digit, and keeps the squares in range
            rows = np.flatnonzero(column)[::-1]
            exponent = np.zeros(group.max() + 1, np.int32)
            exponent[group[rows]] = np.frexp(column[rows])[1]
            column[:] = np.ldexp(column, -exponent[group]).clip(-_LARGEST, _LARGEST)
        own = np.hstack((known, values, values**2))
        count, total, squares = np.hsplit(self.own(own[self.updates.row], group, np.inf) + own, 3)
        mean = ratio(total, count)
        variance = ratio(squares, count) - mean**2
        spread = np.sqrt(np.where(variance > 1e-12 * mean**2, variance, 0.0))
        return np.where(known, ratio(values - mean, spread), np.nan)


def ratio(top: Floats, bottom: Floats) -> Floats:
    """A quotient that is 0 where the divisor is not positive."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast_shapes(top.shape, bottom.shape)), where=bottom > 0)


def _padded(values: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate((values, np.zeros((1, *values.shape[1:]), values.dtype)))


def _table(values: Floats) -> Floats:
    return np.ascontiguousarray(values, np.float64).reshape(len(values), int(np.prod(values.shape[1:])))
