"""Reads a hub: its forecasts, its outcomes, and the origin of each round."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.arrays import Bools, Ints
from backtest.core.times import DAY, NO_TIME, Calendar, Period, Times, format_times, periods_between, step, to_ticks
from backtest.errors import InputError, warn
from backtest.hub.config import ISO_DATE, NA, ROUND, Config, SubmissionsDue, read_config
from backtest.hub.files import Mapper, model_folders
from backtest.hub.models import ensembles_and_baselines
from backtest.hub.outputs import Outputs, outputs_in, read_outputs
from backtest.hub.parsing import Parser
from backtest.hub.target_data import TargetTables, has_standard_files, read_target_data
from backtest.inputs.labels import Labels, changes, distinct_rows, get_indexer, group_rows, split_by
from backtest.inputs.layouts.forecast_table import ForecastTable, build_forecast_table
from backtest.inputs.layouts.rows import WarningCounter
from backtest.inputs.readers import Source, Table
from backtest.inputs.readers.files import shown
from backtest.inputs.series.panels import build_panel, require_known_names, unrevised
from backtest.inputs.series.tables import read_series
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources, match_outcomes, series_of
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study
from backtest.study.sources import Forecasts, Outcomes

if TYPE_CHECKING:
    from backtest.store.cache import Cache


@dataclass(frozen=True)
class _Schedule:
    """Which round each target and time belongs to."""

    targets: Targets
    periods: list[Period]  # of each target's horizons
    cases: Cases  # with the date of the round in `issued`
    timing: dict[str, Labels]  # for each case, its round's id and the task values that follow from its time
    case: Ints  # of each record

    def by_period(self) -> Iterator[tuple[Period, Bools]]:
        """Each unit of the horizons, with its cases."""
        for unit in dict.fromkeys(self.periods):
            yield unit, np.array([period == unit for period in self.periods])[self.cases.target]


def read_hub(
    study: Study,
    section: Forecasts,
    own_outcomes: list[Table],
    counter: WarningCounter,
    mapper: Mapper = map,
    cache: "Cache | None" = None,
    known: VintageTable | None = None,
) -> Sources:
    """A hub's forecasts and outcomes. The study's own tables of outcomes take the place of the hub's target data.

    Files are parsed through `mapper`, which works as `map` does and may run its calls in other processes. What was
    parsed is kept in `cache`. Outcomes that are `known` already take the place of all others.
    """
    folder = section.hub
    assert folder is not None
    timing = study.outcomes or Outcomes()
    config = read_config(folder)
    name = shown(folder, study.folder)
    if not own_outcomes and known is None and not has_standard_files(folder):
        raise InputError(
            f"{name} has no target-data/oracle-output or time-series. Add [outcomes] with a path, or let "
            f"`backtest init --from {name} DIR` look for its outcomes."
        )
    parser = Parser(config, section, points=study.evaluation.takes_points)
    base = study.folder if folder.is_relative_to(study.folder) else folder.parent  # so that messages stay short
    outputs = read_outputs(parser, base, mapper, cache)
    schedule = _schedule(config, outputs)
    targets = schedule.targets
    calendar = Calendar.of(Times("date", schedule.cases.time))
    if len(np.unique(schedule.cases.time)) < 3:
        calendar = replace(calendar, period=schedule.periods[0])

    def panel(tables: list[Table], counts: WarningCounter) -> VintageTable | None:
        labels = parser.categories if own_outcomes else ()  # the hub's tables hold categories as their numbers
        sheets = [read_series(table, timing, targets, categories=labels) for table in tables]
        return build_panel(sheets, timing, calendar, counts, foreign=True) if sheets else None

    data = TargetTables(own_outcomes, [], [])
    if not own_outcomes and known is None:
        data = read_target_data(parser, outputs.records, study.folder)
    series = known or panel(data.series, counter)
    # An oracle repeats each outcome for every output type, and its as_of dates its file, not the first releases.
    oracle = panel(data.oracle, WarningCounter())
    binned = panel(_one_bin_a_time(data.binned), WarningCounter())
    outcomes = _as_seen(series, oracle or binned, _closing_instants(config, schedule), timing, name)
    forecasts = _forecast_table(study, config, outputs, schedule, outcomes, counter)
    ensembles, baselines = ensembles_and_baselines(folder, list(model_folders(folder, config)))
    sources = Sources(
        calendar, targets, replace(forecasts, calendar=calendar), outcomes, (), timing, categories=parser.categories,
        ensembles=tuple(ensembles), baselines=tuple(baselines), one_unit=_has_one_unit(config, targets),
        hashes={name: outputs.digest} | {each.name: each.digest for each in (*data.oracle, *data.binned, *data.series)},
        hub=_for_submissions(config, schedule) | {"revised": not outcomes.vintaged}, notes=(outputs.note,),
    )  # fmt: skip
    return _with_oracle(sources, series, oracle, binned) if oracle or binned else sources


def _with_oracle(
    sources: Sources, series: VintageTable | None, oracle: VintageTable | None, binned: VintageTable | None
) -> Sources:
    """The forecasts with the oracle's outcomes. A bin stands in only where the time series has no value either."""
    forecasts = sources.forecasts
    assert forecasts is not None
    observed, exact, rough = (
        match_outcomes(replace(sources, outcomes=table), forecasts.targets, forecasts.cases).latest
        for table in (series, oracle, binned)
    )
    cases = replace(forecasts.cases, outcome=np.where(np.isnan(exact) & np.isnan(observed), rough, exact))
    return replace(sources, forecasts=replace(forecasts, cases=cases, has_outcomes=True))


def read_more_of_hub(
    study: Study, held: Sources, tables: list[tuple[Source, Table]], counter: WarningCounter, *, has_own_outcomes: bool
) -> Sources:
    """What a fitted pool of a hub is given: the hub's folder, or tables of model output."""
    section = study.forecasts
    assert section is not None
    assert held.hub is not None
    assert held.outcomes is not None
    if section.hub is not None:
        return read_hub(study, section, [], counter, known=held.outcomes if has_own_outcomes else None)
    config = _with_later_dates(held.hub, [table for _, table in tables])
    outputs = outputs_in(Parser(config, section, points=study.evaluation.takes_points), tables)
    forecasts = _forecast_table(study, config, outputs, _schedule(config, outputs), held.outcomes, counter)
    return replace(held, targets=forecasts.targets, forecasts=replace(forecasts, calendar=held.calendar))


def _with_later_dates(hub: Mapping[str, Any], tables: list[Table]) -> Config:
    """A hub lists new dates as it goes on, so those after the last that its saved configuration has are allowed too."""
    config = deepcopy(hub["config"])
    for name in filter(None, (hub["round_column"], hub["time_column"])):
        given = {text[:10] for table in tables if name in table.columns for text in table.distinct(name)}
        allowed = [task["task_ids"].get(name, {}) for round_ in config["rounds"] for task in round_["model_tasks"]]
        listed = [[*(own.get("required") or ()), *(own.get("optional") or ())] for own in allowed]
        lasts = [max(filter(ISO_DATE.fullmatch, texts), default="") for texts in listed]
        for own, last in zip(allowed, lasts, strict=True):
            if last and last == max(lasts):
                own["optional"] = [*(own.get("optional") or ()), *sorted(date for date in given if date > last)]
    return Config.model_validate(config)


def _forecast_table(
    study: Study, config: Config, outputs: Outputs, schedule: _Schedule, seen: VintageTable, counter: WarningCounter
) -> ForecastTable:
    assert study.forecasts is not None
    origin, issued = _origins(config, schedule, seen, _closing_instants(config, schedule), study.forecasts.data_lag)
    row_keys = replace(outputs.records.row_keys, origin=origin[schedule.case], issued=issued[schedule.case])
    return build_forecast_table([outputs.records], row_keys, [0], study, counter)


def _as_seen(
    series: VintageTable | None, oracle: VintageTable | None, closed: Ints, timing: Outcomes, name: str
) -> VintageTable:
    """The outcomes that the rounds are taken to have seen: the vintages, if most rounds had any, or else the newest."""
    outcomes = series or (oracle and unrevised(oracle, timing))
    if outcomes is None:
        raise InputError(
            f"{name}: its target-data have no outcome of any target that was read. Add [outcomes] with a path."
        )
    require_known_names([*outcomes.past, *outcomes.faults], timing, "outcomes")
    if outcomes.vintaged and (np.unique(closed) < outcomes.first_release).mean() > 0.5:
        warn(f"{outcomes.name}: most rounds closed before its first as_of, so its values are used as if never revised.")
        return unrevised(outcomes, timing)
    return outcomes


def _has_one_unit(config: Config, targets: Targets) -> bool:
    """Whether the series are those of one target, and differ only in one column, such as the location."""
    varying = [name for name in targets.series_columns if len(set(targets.select([name]))) > 1]
    return len(varying) <= 1 and not set(varying) & set(config.target_columns)


def _schedule(config: Config, outputs: Outputs) -> _Schedule:
    row_keys = outputs.records.row_keys
    group, values = distinct_rows(row_keys.keys.values(), len(row_keys))
    targets = Targets.of(row_keys.keys, values, "horizon")
    target = get_indexer(values, targets.values)[group]
    case, first = group_rows(target, row_keys.time)
    dates = row_keys.issued[first]
    np.minimum.at(dates, case, row_keys.issued)  # where rounds of several days share a case, the earliest counts
    cases = Cases(target[first], row_keys.time[first], row_keys.origin[first], dates, row_keys.outcome[first])
    earliest = row_keys.issued == dates[case]
    timing = {name: _most_common(labels[earliest], case[earliest]) for name, labels in outputs.timing.items()}
    about = [config.metadata(dict(zip(targets.columns, own, strict=True))) for own in targets.values]
    return _Schedule(targets, [each.period for each in about], cases, timing, case)


def _most_common(labels: Labels, group: Ints) -> Labels:
    """For each group, the label other than NA that most of its rows have."""
    pair, first = group_rows(group, labels.codes)
    votes = np.bincount(pair) * ~labels.among({NA})[first]
    order = first[np.lexsort((-votes, group[first]))]
    return labels[order[changes(group[order])]]


def _one_bin_a_time(tables: list[Table]) -> list[Table]:
    """An oracle may put one outcome in the bins of a pmf and in those of a cdf. The first of the two is taken."""
    kept = []
    for table in tables:
        _, first = group_rows(*(table.labels(name).codes for name in table.columns if name != "outcome"))
        kept.append(table.take(np.isin(np.arange(len(table)), first)))
    return kept


def _origins(
    config: Config, schedule: _Schedule, outcomes: VintageTable, closed: Ints, data_lag: int
) -> tuple[Ints, Ints]:
    """Each case's origin and, where there are vintages, the instant at which its round closed."""
    cases = schedule.cases
    # Data of the closing day itself are not in yet, unless the study says that data come without any lag.
    last_data = _last_data_days(config, schedule)
    newest = np.minimum(closed // DAY * DAY - DAY * bool(data_lag), last_data)
    origin = np.empty_like(closed)
    limit = np.empty_like(closed)
    for unit, rows in schedule.by_period():
        at_ends = unit.unit == "month" and outcomes.clock.period.unit == "month_end"
        period = replace(unit, unit="month_end") if at_ends else unit
        time = cases.time[rows]
        lagged = periods_between(cases.issued[rows], time, period) + data_lag
        origin[rows] = np.minimum(step(time, period, -np.maximum(lagged, 1)), _at_or_before(newest[rows], time, period))
        limit[rows] = np.minimum(step(time, period, -1), last_data[rows])
    if not outcomes.vintaged:
        return origin, np.full(len(cases), NO_TIME)
    last = np.searchsorted(outcomes.grid, outcomes.clock.ends(limit), side="right") - 1
    seen = outcomes.past.all.latest(series_of(outcomes, schedule.targets)[cases.target], last, closed)
    return np.where(seen >= 0, outcomes.clock.ticks(outcomes.grid[seen]), origin), closed


def _at_or_before(day: Ints, time: Ints, period: Period) -> Ints:
    """The last date up to a day that lies a whole number of periods from the time."""
    back = periods_between(day, time, period)
    return step(time, period, -back - (step(time, period, -back) > day))


def _last_data_days(config: Config, schedule: _Schedule) -> Ints:
    """Each case's `last_data_date`, as its round or a task column gives it; else the time that is forecast."""
    rounds = schedule.timing[ROUND]
    stated = [getattr(config.round(name), "last_data_date", None) for name in rounds.names]
    days = to_ticks(np.array(stated, "datetime64[D]"))[rounds.codes]
    column = schedule.timing.get("last_data_date")
    if column is not None:
        dates = [text if ISO_DATE.fullmatch(text) else None for text in column.names]
        own = to_ticks(np.array(dates, "datetime64[D]"))[column.codes]
        days = np.where(own == NO_TIME, days, own)
    return np.where(days == NO_TIME, schedule.cases.time, days)


def _closing_instants(config: Config, schedule: _Schedule) -> Ints:
    """Some hubs leave a round open for months. Its forecasts were made before the next period's date all the same."""
    closed = _closing_days(config, schedule) + DAY
    for period, rows in schedule.by_period():
        closed[rows] = np.minimum(closed[rows], step(schedule.cases.issued[rows], period))
    return closed - 1


def _closing_days(config: Config, schedule: _Schedule) -> Ints:
    """The day on which each case's round closed; the round's own date if the hub does not say."""
    days = schedule.cases.issued.copy()
    rounds = schedule.timing[ROUND]
    for code, rows in split_by(rounds.codes):
        round_ = config.round(rounds.names[code])
        due = round_.submissions_due if round_ else SubmissionsDue()
        if isinstance(due.end, int):
            start = schedule.timing.get(due.relative_to or "")
            if start and ISO_DATE.fullmatch(start.text(rows[0])):
                days[rows] = to_ticks(np.datetime64(start.text(rows[0])))
            days[rows] += due.end * DAY
        elif due.end is not None:
            days[rows] = to_ticks(np.datetime64(due.end))
    return days


def _for_submissions(config: Config, schedule: _Schedule) -> dict[str, Any]:
    """The store's attribute `hub`: the configuration, and the task values of every target and time.

    `rounds` gives the round's date by schedule and time, and `timing` the round's id and each further column likewise.
    Targets of one horizon nearly always share a schedule.
    """
    targets = schedule.targets
    times = format_times(schedule.cases.time, "date")
    dates = format_times(schedule.cases.issued, "date")
    timing = {name: labels.texts() for name, labels in schedule.timing.items()}
    if timing[ROUND] == dates:
        del timing[ROUND]
    entries = list(zip(dates, *timing.values(), strict=True))
    described: dict[str, Any] = {}
    schedules: dict[str, dict[str, tuple[str, ...]]] = {}
    for target, rows in split_by(schedule.cases.target):
        values = dict(zip(targets.columns, targets.values[target], strict=True))
        own = {times[row]: entries[row] for row in rows.tolist()}
        key = values["horizon"]
        if any(schedules.get(key, {}).get(time, entry) != entry for time, entry in own.items()):
            key = targets.labels[target]
        schedules.setdefault(key, {}).update(own)
        tasks = {name: value for name, value in values.items() if name in config.columns and value != NA}
        described[targets.labels[target]] = {"tasks": tasks, "rounds": key}
    parts = [
        {key: {time: entry[index] for time, entry in own.items()} for key, own in schedules.items()}
        for index in range(1 + len(timing))
    ]
    return {
        "name": config.admin.name,
        "columns": list(config.columns),
        "round_column": next(iter(config.date_columns), None),
        "time_column": config.time_column,
        "targets": described,
        "rounds": parts[0],
        "timing": dict(zip(timing, parts[1:], strict=True)),
        "config": config.model_dump(mode="json", exclude_defaults=True),
    }
