"""Sorts the rows that were read into targets and cases, and refuses those that disagree."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import NO_TIME, Calendar, Period, Times, format_times, periods_between, to_months
from backtest.distributions import Distributions
from backtest.errors import InputError, warn
from backtest.inputs.labels import Labels, changes, differ, distinct_rows, get_indexer, group_rows
from backtest.inputs.layouts.dating import count_horizons, implied_origins
from backtest.inputs.layouts.rows import (
    DUPLICATES,
    ForecastRows,
    RowKeys,
    WarningCounter,
    has_no_values,
    joined,
    no_values,
)
from backtest.inputs.layouts.timing import horizon_name
from backtest.inputs.layouts.values import TARGET_HINT
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study
from backtest.study.sources import Forecasts


@dataclass(frozen=True)
class ForecastTable:
    """The forecasts that were read: the cases, and one entry for each expert in a case, in that order."""

    calendar: Calendar
    targets: Targets
    cases: Cases
    experts: tuple[str, ...]
    case: Ints
    expert: Ints
    score: Floats
    mean: Floats  # as stated beside a score or a distribution; NaN where the distribution's own mean serves
    distributions: Distributions
    listed: Bools  # it is weighed if its time is pending
    closed: Bools  # its bins hold their upper edges
    pit: Floats  # the CDF at the outcome, as stated beside a score; NaN where not given
    pit_below: Floats  # the same at the lower edge of the outcome's bin
    has_origins: bool = False  # its tables give them all, so that none rests on a target's other times
    has_outcomes: bool = False  # its tables have a place for them, so that an empty one says that none is known
    cases_of_rows: Ints | None = None  # for each row of a lone table, its case or -1; None if a row has several

    NUMBERS: ClassVar = ("score", "mean", "pit", "pit_below")

    def entries(self, chosen: Bools | Ints) -> "ForecastTable":
        """The same cases, with only the chosen entries."""
        if chosen.dtype == bool and chosen.all():
            return self
        case = self.case[chosen]
        columns = {name: getattr(self, name) for name in ("expert", "distributions", "listed", "closed", *self.NUMBERS)}
        kept: dict[str, Any] = {
            name: no_values(len(case)) if has_no_values(own) else own[chosen] for name, own in columns.items()
        }
        return replace(self, case=case, **kept)

    def without_entries_of(self, experts: Collection[str]) -> "ForecastTable":
        """The same cases, without these experts."""
        kept = self.entries(~np.isin(self.experts, list(experts))[self.expert])
        names = tuple(name for name in self.experts if name not in experts)
        return replace(kept, experts=names, expert=get_indexer(self.experts, names)[kept.expert])

    def without(self, experts: Collection[str]) -> "ForecastTable":
        """The table without these experts, and without the cases that no other has."""
        kept = self.without_entries_of(experts)
        return kept.select_cases(np.bincount(kept.case, minlength=len(kept.cases)) > 0)

    def case_name(self, case: int) -> str:
        """A case as messages name it, such as `gdp/1 at 2010Q1`."""
        time = format_times(self.cases.time[[case]], self.calendar.kind)[0]
        return f"{self.targets.labels[self.cases.target[case]]} at {time}"

    def select_cases(self, chosen: Bools) -> "ForecastTable":
        """Only the chosen cases, with their entries and their targets."""
        if chosen.all():
            return self
        old = self.targets
        cases = self.cases[chosen]
        kept = self.entries(chosen[self.case])
        used, target = np.unique(cases.target, return_inverse=True)
        targets = replace(old, values=tuple(map(old.values.__getitem__, used.tolist())))
        place = np.append(np.where(chosen, np.cumsum(chosen) - 1, -1), -1)
        of_rows = None if self.cases_of_rows is None else place[self.cases_of_rows]
        return replace(
            kept, targets=targets, cases=replace(cases, target=target), case=place[kept.case], cases_of_rows=of_rows
        )


def build_forecast_table(
    parts: Sequence[ForecastRows], row_keys: RowKeys, starts: list[int], study: Study, counter: WarningCounter
) -> ForecastTable:
    """The table of some records. `row_keys` says what they are about, and `starts` where each part begins in it."""
    section = study.forecasts
    assert section is not None
    calendar, period = _calendar(row_keys)
    keys, horizon, series = _keys_and_horizons(row_keys, period, study, section)
    target, values = distinct_rows(keys.values(), len(row_keys))
    targets, number = Targets.numbered(keys, values, horizon_name(section))
    target = number[target]
    case, first = group_rows(target, row_keys.time)
    origin = _stated_origins(row_keys, case, period, counter)
    has_origins = bool((origin != NO_TIME).all())
    if not has_origins:
        stated = (row_keys.horizon[first] != NO_TIME) | (section.horizon != "previous")
        implied = implied_origins(series[first], target[first], row_keys.time[first], horizon[first], period, stated)
        origin = np.where(origin == NO_TIME, implied, origin)
    issued = np.full(len(first), np.iinfo(np.int64).max)
    np.minimum.at(issued, case, row_keys.issued)  # of the experts' moments the earliest, which all of them had reached
    outcome = row_keys.agreed_outcomes(np.arange(len(case)), case, len(first))
    cases = Cases(target[first], row_keys.time[first], origin, issued, outcome)
    about: dict[str, Any] = {"calendar": calendar, "targets": targets, "cases": cases, "has_origins": has_origins}
    about["cases_of_rows"] = _cases_of_rows(row_keys, case)
    own = case[: len(parts[0].row_keys)]
    if _is_wide(parts, starts) and np.bincount(own).max() == 1:
        return ForecastTable(**about, **_wide_entries(parts, own))
    experts = joined([part.row_keys for part in parts], "expert").used()
    columns = {name: joined(parts, name) for name in ("distributions", "closed", *ForecastTable.NUMBERS)}
    given = columns["distributions"].given
    place = np.concatenate([start + np.arange(len(part.row_keys)) for start, part in zip(starts, parts, strict=True)])
    case = case[place]
    listed = given | joined(parts, "scored") | (np.bincount(case[given], minlength=len(cases)) == 0)[case]
    table = ForecastTable(**about, experts=experts.names, case=case, expert=experts.codes, listed=listed, **columns)
    return table.entries(_distinct(table, row_keys, place, counter))


def _is_wide(parts: Sequence[ForecastRows], starts: list[int]) -> bool:
    """Whether the parts are the columns of one table, each with the points of another expert."""
    names = [name for part in parts for name in part.row_keys.expert.names]
    plain = all(has_no_values(getattr(part, name)) for part in parts for name in ForecastTable.NUMBERS)
    are_points = all(part.distributions.are_points for part in parts)
    return not any(starts) and len(set(names)) == len(names) == len(parts) and plain and are_points


def _wide_entries(parts: Sequence[ForecastRows], case: Ints) -> dict[str, Any]:
    """The entries of such a table, each of whose rows is another case. Only the rows need sorting."""
    order = np.argsort(case, kind="stable")
    columns = {part.row_keys.expert.names[0]: part.distributions for part in parts}
    experts = tuple(sorted(columns))
    values = np.empty((len(order), len(experts)))
    for index, name in enumerate(experts):
        values[:, index] = columns[name].points()[order]
    given = ~np.isnan(values)
    return dict.fromkeys(ForecastTable.NUMBERS, no_values(values.size)) | {
        "experts": experts,
        "case": case[order].repeat(len(experts)),
        "expert": np.tile(np.arange(len(experts)), len(order)),
        "distributions": Distributions.of_points(values.ravel()),
        "listed": (given | ~given.any(axis=1, keepdims=True)).ravel(),
        "closed": np.zeros(values.size, bool),
    }


def _cases_of_rows(row_keys: RowKeys, case: Ints) -> Ints | None:
    own = row_keys.file.codes == row_keys.file.codes[0]
    row = row_keys.row[own] - 1
    found = np.full(row.max() + 1, -1)
    found[row] = case[own]
    return found if (found[row] == case[own]).all() else None


def _calendar(row_keys: RowKeys) -> tuple[Calendar, Period]:
    """The calendar of the times, and the period in which horizons are counted.

    Origins count too where they fall on the same calendar, as in a table of one time, or the quarters of a year.
    """
    times = np.unique(row_keys.time)
    own = Calendar.of(Times(row_keys.kind, times))
    both = Calendar.of(Times(row_keys.kind, np.append(times, np.unique(row_keys.origin))))
    if len(times) < 3:
        return replace(both, example=own.example), both.period
    finer = own.months and both.months and row_keys.kind == "date"
    return replace(own, months=both.months), both.period if finer else own.period


def _keys_and_horizons(
    row_keys: RowKeys, period: Period, study: Study, section: Forecasts
) -> tuple[dict[str, Labels], Ints, Ints]:
    """The target columns, and each row's horizon and series. The horizon is a column where a series has several."""
    name = horizon_name(section)
    keys = dict(row_keys.keys) or {"target": Labels.constant(_only_target(study, section), len(row_keys))}
    series = row_keys.series(name)
    unstated = row_keys.horizon == NO_TIME
    horizon = np.where(unstated, section.horizon if isinstance(section.horizon, int) else 1, row_keys.horizon)
    counted = unstated & (row_keys.origin != NO_TIME)
    if counted.any():
        horizon[counted] = count_horizons(series[counted], row_keys.origin[counted], row_keys.time[counted], period)
    if name in keys:
        return keys, horizon, series
    if counted.all():
        horizon, several = _horizons_from_origins(row_keys, series, horizon, period)
    else:
        several = _count(series, horizon) > _count(series)
    if study.experts and study.outcomes and not several:
        usual = [np.bincount(horizon).argmax()] if counted.all() else np.unique(horizon).tolist()
        several = len({*study.outcomes.horizons, *usual}) > 1
    if several:
        numbers, codes = np.unique(horizon, return_inverse=True)
        keys[name] = Labels.of(list(map(str, numbers)), codes)
    return keys, horizon, series


def _only_target(study: Study, section: Forecasts) -> str:
    """The name of the target of forecasts that have no column of them."""
    named = study.outcomes.targets if study.outcomes else None
    return section.target or (named[0] if named and len(named) == 1 else "target")


def _count(*columns: Ints) -> int:
    """The number of distinct rows."""
    return len(group_rows(*columns)[1])


def _horizons_from_origins(row_keys: RowKeys, series: Ints, horizon: Ints, period: Period) -> tuple[Ints, bool]:
    """The horizons, in a unit that tells each expert's origins apart, and whether some time has several."""
    times = _count(series, row_keys.time)
    if _count(series, row_keys.time, row_keys.origin) == times:
        return horizon, False
    own = (series, row_keys.expert.codes, row_keys.time)
    origins = _count(*own, row_keys.origin)
    if origins > _count(*own, horizon):  # some are less than a period apart
        lead = row_keys.time - row_keys.origin
        months = to_months(row_keys.time) - to_months(row_keys.origin)
        days_vary = row_keys.kind in ("month", "quarter") or _count(months) < _count(lead)
        if "month" in period.unit and days_vary and _count(*own, months) == origins:
            horizon = months if (months % 3).any() else months // 3
        else:
            horizon = lead // np.gcd.reduce(lead)
    several = _count(series, row_keys.time, horizon) > times
    if several:
        _check_shared_horizons(row_keys, horizon)
    return horizon, several


def _check_shared_horizons(row_keys: RowKeys, horizon: Ints) -> None:
    """Experts that share no horizon are never pooled. If no two share one, their origins cannot be meant so."""
    _, first = group_rows(horizon, row_keys.expert.codes)
    expert = row_keys.expert.codes[first]
    has = np.zeros((_count(horizon[first]), len(row_keys.expert.names)), dtype=np.int64)
    has[np.cumsum(changes(horizon[first])) - 1, expert] = 1
    listed = has.any(axis=0) & (np.array(row_keys.expert.names) != "")  # a pool's history stands here without a name
    apart = np.argwhere((has.T @ has == 0) & listed & listed[:, None])
    if len(apart):
        rows = [first[expert == code][0] for code in apart[0]]
        ways = ", but ".join(
            f"{row_keys.expert.text(row)} forecasts {row_keys.spelled(row_keys.time[row])} "
            f"from {row_keys.spelled(row_keys.origin[row])} ({row_keys.location(row)})"
            for row in rows
        )
        message = (
            f"Some experts share no horizon, so they are in separate targets and never pooled: {ways}. If that column "
            'holds the day on which a forecast was made, name it with columns = { issued = "NAME" }, not as the origin.'
        )
        if has.sum(axis=1).max() == 1:
            raise InputError(message)
        warn(message)


def _stated_origins(row_keys: RowKeys, case: Ints, period: Period, counter: WarningCounter) -> Ints:
    """Each case's origin, if a row gives one. Of origins within one period, all the experts knew the earliest."""
    stated = row_keys.origin != NO_TIME
    earliest = np.full(case.max() + 1, NO_TIME)
    earliest[case[stated]] = row_keys.origin[stated]
    np.minimum.at(earliest, case[stated], row_keys.origin[stated])
    is_later = row_keys.origin > earliest[case]
    if not is_later.any():
        return earliest
    later = row_keys[is_later]
    taken = earliest[case[is_later]]
    odd = periods_between(later.origin, later.time, period) != periods_between(taken, later.time, period)
    at = int(odd.argmax())
    own, first = format_times([later.origin[at], taken[at]], later.kind)
    if odd.any():
        other = int(((case == case[is_later][at]) & (row_keys.origin == taken[at])).argmax())
        raise InputError(
            f"{later.location(at)}: the origin is {own}, but {row_keys.location(other)} has {first} "
            "for the same target, horizon and time. Correct one of them."
        )
    what = "Took the earliest of the experts' origins for {}. If they are days of issue, name that column as issued"
    place = f"{first} for the {own} of {later.expert.text(at)} in {later.location(at)}"
    counter.add(_count(case[is_later]), "forecast", what, place)
    return earliest


def _distinct(table: ForecastTable, row_keys: RowKeys, place: Ints, counter: WarningCounter) -> Ints:
    """The entries to keep, by case and expert. Two of one forecast must agree, unless one of them is blank."""
    given = table.distributions
    blank = np.isnan(table.score) & ~given.given
    key = table.case * len(table.experts) + table.expert
    order = np.argsort(2 * key + blank, kind="stable")
    opens = changes(key[order])
    if opens.all():
        return order
    later = order[~opens]
    earlier = order[np.flatnonzero(opens)[np.cumsum(opens) - 1]][~opens]
    odd = (given.kind[later] != given.kind[earlier]) | (given.size[later] != given.size[earlier])
    for values in (table.score, table.mean, table.pit):
        odd |= differ(values[later], values[earlier])
    alike = np.flatnonzero(~odd)
    unequal = given[later[alike]].values != given[earlier[alike]].values
    odd[np.repeat(alike, given.size[later[alike]])[unequal]] = True
    odd &= ~blank[later]
    if odd.any():
        at = int(later[odd.argmax()])
        time = row_keys.spelled(row_keys.time[place[at]])
        raise InputError(
            f"{row_keys.location(place[at])} and {row_keys.location(place[earlier[odd.argmax()]])} disagree about one "
            f"forecast: that of {table.experts[table.expert[at]]} for {time}. {TARGET_HINT}"
        )
    repeated = place[later]
    _, first = group_rows(row_keys.file.codes[repeated], row_keys.row[repeated])
    counter.add(len(first), "row", DUPLICATES, row_keys.location(int(repeated[first[0]])))
    return order[opens]
