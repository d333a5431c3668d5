"""Sorts records into targets, gives each forecast its origin, and refuses records that disagree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import NO_TIME, Calendar, Period, Times, format_times, periods_between, to_months
from backtest.distributions import Distributions
from backtest.errors import InputError, warn
from backtest.inputs.labels import Labels, changes, differ, group_rows, places
from backtest.inputs.layouts.dating import count_horizons, implied_origins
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

    def case_name(self, case: int) -> str:
        """A case as messages name it, such as `gdp/1 at 2010Q1`."""
        time = format_times(self.slots.time[[case]], self.calendar.kind)[0]
        return f"{self.targets.labels[self.slots.target[case]]} at {time}"

    def cases(self, chosen: Bools) -> "ForecastTable":
        """Only the chosen cases, with their entries and their targets."""
        old, slots, kept = self.targets, self.slots[chosen], self.entries(chosen[self.slot])
        targets = Targets.of(old.columns, (old.values[index] for index in np.unique(slots.target)), old.horizon)
        slots = replace(slots, target=places(old.values, targets.values)[slots.target])
        return replace(kept, targets=targets, slots=slots, slot=(np.cumsum(chosen) - 1)[kept.slot])


def catalogue(records: ForecastRows, study: Study, section: Forecasts, tally: WarningCounter) -> ForecastTable:
    heads = records.heads
    calendar, period = _calendar(heads)
    keys, horizon, series = _keys_and_horizons(heads, period, study, section)
    target, first = group_rows(*(labels.codes for labels in keys.values()))
    values = [tuple(labels.text(row) for labels in keys.values()) for row in first]
    targets = Targets.of(keys, values, horizon_name(section))
    target = places(values, targets.values)[target]
    slot, first = group_rows(target, heads.time)
    origin = _stated_origins(heads, slot, period, tally)
    if (origin == NO_TIME).any():
        stated = (heads.horizon[first] != NO_TIME) | ("horizon" in section.model_fields_set)
        implied = implied_origins(series[first], target[first], heads.time[first], horizon[first], period, stated)
        origin = np.where(origin == NO_TIME, implied, origin)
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


def _calendar(heads: RowKeys) -> tuple[Calendar, Period]:
    """The calendar of the times, and the period in which horizons are counted.

    Origins count too where they fall on the same calendar, as in a table of one time, or the quarters of a year.
    """
    times, origins = np.unique(heads.time), np.unique(heads.origin)
    own, both = (Calendar.of(Times(heads.kind, ticks)) for ticks in (times, np.append(times, origins)))
    if len(times) < 3:
        return replace(both, example=own.example), both.period
    finer = own.months and both.months and heads.kind == "date"
    return replace(own, months=both.months), both.period if finer else own.period


def _keys_and_horizons(
    heads: RowKeys, period: Period, study: Study, section: Forecasts
) -> tuple[dict[str, Labels], Ints, Ints]:
    """The target columns, and each row's horizon and series. The horizon is a column where a series has several."""
    name, keys = horizon_name(section), dict(heads.keys)
    fitted = study.outcomes if study.experts else None
    if not keys:
        named = study.outcomes.targets if study.outcomes else None
        label = section.target or (named[0] if named and len(named) == 1 else "target")
        keys = {"target": Labels.constant(label, len(heads)), **keys}
    series, _ = group_rows(np.zeros(len(heads), np.int64), *(keys[key].codes for key in keys if key != name))
    horizon = np.where(
        heads.horizon == NO_TIME, section.horizon if isinstance(section.horizon, int) else 1, heads.horizon
    )
    counted = (heads.horizon == NO_TIME) & (heads.origin != NO_TIME)
    if counted.any():
        horizon[counted] = count_horizons(series[counted], heads.origin[counted], heads.time[counted], period)

    def distinct(*columns: Ints) -> int:
        return len(group_rows(series, *columns)[1])

    if name in keys:
        return keys, horizon, series
    if counted.all():
        times, origins = distinct(heads.time), distinct(heads.time, heads.origin)
        if origins > times and origins > distinct(heads.time, horizon):  # origins less than a period apart
            own = (heads.expert.codes, heads.time)
            if distinct(*own, heads.origin) > distinct(*own, horizon):
                horizon = _short_horizons(
                    heads, period, lambda lead: distinct(*own, lead) == distinct(*own, heads.origin)
                )
        several = origins > times and distinct(heads.time, horizon) > times
        if several:
            _warn_if_split(heads, horizon)
    else:
        several = distinct(horizon) > distinct()
    if fitted is not None and not several:
        usual = [int(np.bincount(horizon).argmax())] if counted.all() else np.unique(horizon).tolist()
        several = len({*fitted.horizons, *usual}) > 1
    if several:
        numbers, codes = np.unique(horizon, return_inverse=True)
        keys[name] = Labels.of([str(number) for number in numbers], codes)
    return keys, horizon, series


def _short_horizons(heads: RowKeys, period: Period, tells_apart: Callable[[Ints], bool]) -> Ints:
    """Horizons in units below the period: quarters or months where days would vary with the calendar."""
    lead = heads.time - heads.origin
    months = to_months(heads.time) - to_months(heads.origin)
    varies = heads.kind in ("month", "quarter") or len(np.unique(months)) < len(np.unique(lead))
    if "month" in period.unit and varies and tells_apart(months):
        return months if (months % 3).any() else months // 3
    return np.asarray(lead // np.gcd.reduce(lead))


def _warn_if_split(heads: RowKeys, horizon: Ints) -> None:
    """Experts that share no horizon are never pooled."""
    _, first = group_rows(horizon, heads.expert.codes)
    has = np.zeros((len(np.unique(horizon[first])), len(heads.expert.names)), dtype=np.int64)
    has[np.cumsum(changes(horizon[first])) - 1, heads.expert.codes[first]] = 1
    listed = has.any(axis=0)
    if len(apart := np.argwhere((has.T @ has == 0) & listed & listed[:, None])):
        rows = [int(first[heads.expert.codes[first] == code][0]) for code in apart[0]]
        ways = ", but ".join(
            f"{heads.expert.text(row)} forecasts {time} from {origin} ({heads.place(row)})"
            for row in rows
            for time, origin in [format_times([heads.time[row], heads.origin[row]], heads.kind)]
        )
        warn(
            f"Some experts share no horizon, so they are in separate targets and never pooled: {ways}. If that column "
            'holds the day on which a forecast was made, name it with columns = { issued = "NAME" }, not as the origin.'
        )


def _stated_origins(heads: RowKeys, slot: Ints, period: Period, tally: WarningCounter) -> Ints:
    """Each case's origin, if a row gives one. Of origins within one period, all the experts knew the earliest."""
    stated, never = np.flatnonzero(heads.origin != NO_TIME), np.iinfo(np.int64).max
    earliest = np.full(slot.max() + 1, never)
    np.minimum.at(earliest, slot[stated], heads.origin[stated])
    later = stated[heads.origin[stated] != earliest[slot[stated]]]
    time = heads.time[later]
    odd = periods_between(heads.origin[later], time, period) != periods_between(earliest[slot[later]], time, period)
    if odd.any():
        one = int(later[odd.argmax()])
        other = int(((slot == slot[one]) & (heads.origin == earliest[slot[one]])).argmax())
        texts = format_times(heads.origin[[one, other]], heads.kind)
        raise InputError(
            f"{heads.place(one)}: the origin is {texts[0]}, but {heads.place(other)} has {texts[1]} for the same "
            "target, horizon and time. Correct one of them."
        )
    if len(later):
        texts = format_times([earliest[slot[later[0]]], heads.origin[later[0]]], heads.kind)
        what = "Took the earliest of the experts' origins for {}. If they are days of issue, name that column as issued"
        place = f"{texts[0]} for the {texts[1]} of {heads.expert.text(later[0])} in {heads.place(later[0])}"
        tally.add(len(np.unique(slot[later])), "forecast", what, place)
    return np.where(earliest == never, NO_TIME, earliest)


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
    return np.isclose(one, other, rtol=1e-12, atol=1e-14 * min(1, abs(one).max(initial=0)))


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
