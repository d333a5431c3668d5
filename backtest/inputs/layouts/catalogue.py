"""Sorts records into targets, gives each forecast its origin, and refuses records that disagree."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import NO_TIME, Calendar, Period, Times, format_times, periods_between, step
from backtest.distributions import Distributions
from backtest.errors import InputError
from backtest.inputs.labels import Labels, changes, differ, group_rows, places
from backtest.inputs.layouts.entries import TARGET_HINT, two_outcomes
from backtest.inputs.layouts.records import ForecastRows, RowKeys
from backtest.inputs.layouts.tables import horizon_name
from backtest.inputs.tally import DUPLICATES, WarningCounter
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study
from backtest.study.sources import Forecasts


@dataclass(frozen=True)
class ForecastTable:
    """The forecasts that were read: the slots, and one entry for each expert in a slot."""

    calendar: Calendar
    targets: Targets
    slots: Cases
    experts: tuple[str, ...]
    slot: Ints
    expert: Ints
    score: Floats
    mean: Floats  # as stated beside a score or a distribution; NaN where the distribution's own mean serves
    distributions: Distributions
    listed: Bools  # it is weighed if its time is pending
    closed: Bools  # its bins hold their upper edges
    pit: Floats  # the CDF at the outcome, as stated beside a score; NaN where not given
    pit_below: Floats  # the same at the lower edge of the outcome's bin

    NUMBERS: ClassVar = ("score", "mean", "pit", "pit_below")

    def entries(self, chosen: Bools) -> "ForecastTable":
        """The same cases, with only the chosen entries."""
        names = ("slot", "expert", "distributions", "listed", "closed", *self.NUMBERS)
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def cases(self, chosen: Bools) -> "ForecastTable":
        """Only the chosen cases, with their entries and their targets."""
        old, slots, kept = self.targets, self.slots[chosen], self.entries(chosen[self.slot])
        targets = Targets.of(old.columns, (old.values[index] for index in np.unique(slots.target)), old.horizon)
        slots = replace(slots, target=places(old.values, targets.values)[slots.target])
        return replace(kept, targets=targets, slots=slots, slot=(np.cumsum(chosen) - 1)[kept.slot])


def catalogue(records: ForecastRows, study: Study, section: Forecasts, tally: WarningCounter) -> ForecastTable:
    heads = records.heads
    calendar = _calendar(heads)
    keys, horizon = _keys_and_horizons(heads, calendar.period, study, section)
    target, first = group_rows(*(labels.codes for labels in keys.values()))
    values = [tuple(labels.text(row) for labels in keys.values()) for row in first]
    targets = Targets.of(keys, values, horizon_name(section))
    target = places(values, targets.values)[target]
    slot, first = group_rows(target, heads.time)
    origin = _origins(heads, slot, target[first], heads.time[first], horizon[first], calendar.period)
    issued = np.full(len(first), np.iinfo(np.int64).max)
    np.minimum.at(issued, slot, heads.issued)  # of the experts' moments the earliest, which all of them had reached
    kept = _distinct(records, slot, tally)
    slots = Cases(target[first], heads.time[first], origin, issued, _outcomes(heads, slot, len(first)))
    if len(kept) < len(slot):
        records, slot = records[kept], slot[kept]
    experts, given = records.heads.expert.used(), records.distributions.given
    listed = given | records.scored | ~np.isin(slot, slot[given])
    return ForecastTable(
        calendar, targets, slots, experts.names, slot, experts.codes,
        records.score, records.mean, records.distributions, listed, records.closed, records.pit, records.pit_below,
    )  # fmt: skip


def _calendar(heads: RowKeys) -> Calendar:
    """The times set the period. Origins count too where they fall on the same calendar, as in a table of one time."""
    times = np.unique(heads.time)
    own, both = (Calendar.of(Times(heads.kind, ticks)) for ticks in (times, np.append(times, np.unique(heads.origin))))
    if len(times) < 3 or (own.months and both.months and heads.kind == "date"):
        return replace(both, example=own.example)
    return replace(own, months=both.months)


def _keys_and_horizons(
    heads: RowKeys, period: Period, study: Study, section: Forecasts
) -> tuple[dict[str, Labels], Ints]:
    """The target columns, with the horizon added where one series is forecast at several."""
    name, keys = horizon_name(section), dict(heads.keys)
    fitted = study.outcomes if study.experts else None
    if not keys:
        named = study.outcomes.targets if study.outcomes else None
        label = section.target or (named[0] if named and len(named) == 1 else "target")
        keys = {"target": Labels.constant(label, len(heads)), **keys}
    series = [labels.codes for labels in keys.values()]
    horizon = np.where(heads.horizon == NO_TIME, section.horizon, heads.horizon)
    counted = (heads.horizon == NO_TIME) & (heads.origin != NO_TIME)
    horizon[counted] = periods_between(heads.origin[counted], heads.time[counted], period)

    def distinct(*columns: Ints) -> int:
        return len(group_rows(*series, *columns)[1])

    if name in keys:
        return keys, horizon
    if counted.all():
        origins = distinct(heads.time, heads.origin)
        several = origins > distinct(heads.time)
        if several and origins > distinct(heads.time, horizon):  # origins less than a period apart
            lead = heads.time - heads.origin
            horizon = lead // np.gcd.reduce(lead)
    else:
        several = distinct(horizon) > distinct()
    if fitted is not None and not several:
        usual = [int(np.bincount(horizon).argmax())] if counted.all() else np.unique(horizon).tolist()
        several = len({*fitted.horizons, *usual}) > 1
    if several:
        numbers, codes = np.unique(horizon, return_inverse=True)
        keys[name] = Labels.of([str(number) for number in numbers], codes)
    return keys, horizon


def _origins(heads: RowKeys, slot: Ints, target: Ints, time: Ints, horizon: Ints, period: Period) -> Ints:
    """The stated origin, or else the time `horizon` places back among the target's times."""
    index = np.arange(len(time))
    opening = np.maximum.accumulate(np.where(changes(target), index, 0))
    back = np.maximum(index - horizon, opening)
    origin = step(time[back], period, np.minimum(index - horizon - opening, 0))
    stated = np.flatnonzero(heads.origin != NO_TIME)
    source = np.zeros(len(time), dtype=np.int64)
    source[slot[stated]] = stated
    origin[slot[stated]] = heads.origin[source[slot[stated]]]
    if (odd := heads.origin[stated] != origin[slot[stated]]).any():
        one = int(stated[odd.argmax()])
        other = int(source[slot[one]])
        texts = format_times(heads.origin[[one, other]], heads.kind)
        raise InputError(
            f"{heads.place(one)}: the origin is {texts[0]}, but {heads.place(other)} has {texts[1]} for the same "
            "target, horizon and time. Correct one of them."
        )
    return origin


def _outcomes(heads: RowKeys, slot: Ints, count: int) -> Floats:
    known = np.flatnonzero(~np.isnan(heads.outcome))
    known = known[np.argsort(heads.outcome[known])]  # so that the order of rows does not choose among near-equals
    source = np.full(count, -1)
    source[slot[known]] = known
    outcome = np.where(source >= 0, heads.outcome[source], np.nan)
    if (odd := ~_same_outcome(heads.outcome[known], outcome[slot[known]])).any():
        one = int(known[odd.argmax()])
        raise InputError(two_outcomes(heads, one, int(source[slot[one]])))
    return outcome


def _same_outcome(one: Floats, other: Floats) -> Bools:
    """Equal but for the rounding of programs that write 15 digits or compute in another order."""
    return np.isclose(one, other, rtol=1e-12, atol=1e-14)


def _distinct(records: ForecastRows, slot: Ints, tally: WarningCounter) -> Ints:
    """The records to keep. Two of one forecast must agree, unless one of them is blank."""
    heads, given = records.heads, records.distributions
    blank = np.isnan(records.score) & ~given.given
    key = slot * len(heads.expert.names) + heads.expert.codes
    order = np.lexsort((blank, key))
    opens = changes(key[order])
    if opens.all():
        return order
    later, earlier = order[~opens], order[np.flatnonzero(opens)[np.cumsum(opens) - 1]][~opens]
    odd = differ(records.score[later], records.score[earlier]) | differ(records.mean[later], records.mean[earlier])
    odd |= differ(records.pit[later], records.pit[earlier])
    odd |= (given.kind[later] != given.kind[earlier]) | (given.size[later] != given.size[earlier])
    alike = np.flatnonzero(~odd)
    unequal = given[later[alike]].values != given[earlier[alike]].values
    odd[np.repeat(alike, given.size[later[alike]])[unequal]] = True
    if (odd := odd & ~blank[later]).any():
        one, other = int(later[odd.argmax()]), int(earlier[odd.argmax()])
        raise InputError(
            f"{heads.place(one)} and {heads.place(other)} disagree about one forecast: that of "
            f"{heads.expert.text(one)} for {format_times(heads.time[[one]], heads.kind)[0]}. {TARGET_HINT}"
        )
    rows, first = group_rows(heads.file.codes[later], heads.row[later])
    tally.add(int(rows.max()) + 1, "row", DUPLICATES, heads.place(int(later[first[0]])))
    return np.sort(order[opens])
