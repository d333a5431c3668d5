"""Reads a hub: its forecasts, its outcomes, and the origin of each round."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np

from backtest.core.arrays import Ints
from backtest.core.times import NO_TIME, Calendar, Times, format_times, periods_between, step
from backtest.core.times.ticks import DAY
from backtest.errors import InputError, pluralise, warn
from backtest.inputs import limits
from backtest.inputs.hubverse.config import Config, read_config
from backtest.inputs.hubverse.outputs import by_period, list_outputs, output_records
from backtest.inputs.hubverse.target_data import target_tables
from backtest.inputs.labels import group_rows, places, split_by
from backtest.inputs.layouts.catalogue import ForecastTable, catalogue
from backtest.inputs.layouts.reading import ParseContext
from backtest.inputs.layouts.records import ForecastRows, RowKeys, concatenate
from backtest.inputs.outcomes import match_outcomes, series_of
from backtest.inputs.readers import Source, Table, load_table
from backtest.inputs.readers.files import shown
from backtest.inputs.series.build import build_panel, require_known_names, setting
from backtest.inputs.series.panel import VintageTable, later
from backtest.inputs.series.sheets import read_sheet
from backtest.inputs.sources import Sources
from backtest.inputs.tally import WarningCounter
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study
from backtest.study.sources import Forecasts, Outcomes


def read_hub(study: Study, section: Forecasts, own_outcomes: list[Table], tally: WarningCounter) -> Sources:
    """The study's own tables of outcomes, if it has any, take the place of the hub's target data."""
    folder, timing = section.hub, study.outcomes or Outcomes()
    assert folder is not None
    config, name = read_config(folder), shown(folder, study.folder)
    categories = tuple(section.categories) or config.categories
    reading = ParseContext(section, categories, lambda target: config.task(target).bounds, tally)
    records, digest, note = _read_outputs(study, config, reading)
    targets, slots, slot = _rounds(records.heads)
    calendar = Calendar.of(Times("date", slots.time))
    if len(np.unique(slots.time)) < 3:
        calendar = replace(
            calendar, period=config.task(dict(zip(targets.columns, targets.values[0], strict=True))).period
        )

    def panel(tables: list[Table], counts: WarningCounter) -> VintageTable | None:
        sheets = [read_sheet(table, timing, targets, categories=categories) for table in tables]
        return build_panel(sheets, timing, calendar, counts) if sheets else None

    oracle_tables, series_tables = [], own_outcomes
    if not own_outcomes:
        oracle_tables = target_tables(folder, "oracle-output", config, reading, study.folder)
        series_tables = target_tables(folder, "time-series", config, reading, study.folder)
        series_tables = series_tables or target_tables(folder, "latest-data", config, reading, study.folder)
    oracle = panel(oracle_tables, WarningCounter())  # it repeats each outcome for every output type
    outcomes = panel(series_tables, tally)
    if outcomes is None and oracle is not None:  # the as_of of an oracle dates its file, not the first releases
        outcomes = _undated(oracle, timing)
    if outcomes is None:
        raise InputError(f"{name} has no target-data/oracle-output or time-series. Add one, or [outcomes] with a path.")
    if outcomes.vintaged and not own_outcomes and _first_release(outcomes) > slots.issued.max() + 7 * DAY:
        warn(f"{outcomes.name}: every as_of is after the last round, so its values are used as if never revised.")
        outcomes = _undated(outcomes, timing)
    require_known_names([*outcomes.past, *outcomes.faults], timing, "outcomes")
    origin, issued = _origins(config, targets, slots, outcomes, section.data_lag)
    heads = replace(records.heads, origin=origin[slot], issued=issued[slot])
    forecasts = replace(catalogue(replace(records, heads=heads), study, section, tally), calendar=calendar)
    sources = Sources(calendar, targets, forecasts, outcomes, (), timing, categories=categories, notes=(note,))
    if oracle is not None:
        outcome = match_outcomes(replace(sources, outcomes=oracle), targets, slots).latest
        forecasts = replace(forecasts, slots=replace(forecasts.slots, outcome=outcome))
    hashes = {name: digest, **{table.name: table.digest for table in (*oracle_tables, *series_tables)}}
    return replace(sources, forecasts=forecasts, hashes=hashes, hub=_for_submissions(config, forecasts, slots.issued))


def _read_outputs(study: Study, config: Config, reading: ParseContext) -> tuple[ForecastRows, str, str]:
    """The records, one hash of all the files, and a note on them."""
    section = reading.section
    assert section.hub is not None
    name, files = shown(section.hub, study.folder), list_outputs(section.hub, config, reading)
    parts, rows, digest = [], 0, hashlib.sha256((section.hub / "hub-config" / "tasks.json").read_bytes())
    for model, path in files:
        table = load_table(Source(path, shown(path, study.folder)), section)
        rows += len(table)
        limits.require_within(rows, limits.MAX_ROWS, f"The hub {name}", "rows", "Name fewer models.")
        digest.update(f"{model}/{table.digest}".encode())
        parts += output_records(replace(table, dated=True), model, config, reading)
    reading.finish()
    if not parts:
        raise InputError(
            f"{name}: no quantile, sample, pmf or cdf forecast was found in {config.output_folder}. "
            "Check that folder, and what [forecasts] includes or excludes."
        )
    note = f"Forecasts: {pluralise(rows, 'row')} in {pluralise(len(files), 'file')} of the hub {config.name}."
    return concatenate(parts), digest.hexdigest(), note


def _rounds(heads: RowKeys) -> tuple[Targets, Cases, Ints]:
    """The targets, their slots with the earliest round in `issued`, and each record's slot."""
    group, first = group_rows(*(labels.codes for labels in heads.keys.values()))
    values = [tuple(labels.text(row) for labels in heads.keys.values()) for row in first]
    targets = Targets.of(heads.keys, values, "horizon")
    target = places(values, targets.values)[group]
    slot, first = group_rows(target, heads.time)
    rounds = heads.issued[first]
    np.minimum.at(rounds, slot, heads.issued)
    return targets, Cases(target[first], heads.time[first], heads.origin[first], rounds, heads.outcome[first]), slot


def _first_release(panel: VintageTable) -> int:
    return min((int(vintages.known.min()) for vintages in panel.past.values() if len(vintages.known)), default=NO_TIME)


def _undated(oracle: VintageTable, timing: Outcomes) -> VintageTable:
    """The newest values, known when their periods end."""
    if not oracle.vintaged:
        return oracle
    past = {}
    for name, vintages in oracle.past.items():
        period = np.unique(vintages.period)
        newest = vintages.keep(vintages.at(np.zeros_like(period), period))
        lag = setting(timing.release_lag, name) or 0
        past[name] = replace(newest, known=later(oracle.grid[period], lag, oracle.calendar, "release_lag"))
    return replace(oracle, past=past, ahead=past, vintaged=False)


def _origins(
    config: Config, targets: Targets, slots: Cases, outcomes: VintageTable, data_lag: int
) -> tuple[Ints, Ints]:
    """Each slot's origin and, where there are vintages, the instant at which its round closed."""
    rounds = slots.issued
    origin, limit, following = (np.empty_like(rounds) for _ in range(3))
    periods = [config.task(dict(zip(targets.columns, values, strict=True))).period for values in targets.values]
    for period, rows in by_period(periods, slots.target):
        time = slots.time[rows]
        if period.unit == "month" and outcomes.clock.period.unit == "month_end":
            period = replace(period, unit="month_end")
        origin[rows] = step(time, period, -np.maximum(periods_between(rounds[rows], time, period) + data_lag, 1))
        limit[rows], following[rows] = step(time, period, -1), step(rounds[rows], period)
    if not outcomes.vintaged:
        return origin, np.full(len(slots), NO_TIME)
    dates, which = np.unique(rounds, return_inverse=True)
    closes = np.array([config.closes(*pair) for pair in zip(dates.tolist(), format_times(dates, "date"), strict=True)])[
        which
    ]
    # Some hubs leave a round open for months; its forecasts were not made with those months' data.
    issued = np.minimum(np.where(closes == NO_TIME, rounds, closes) + DAY, following) - 1
    names, last = (
        series_of(outcomes, targets),
        np.searchsorted(outcomes.grid, outcomes.clock.ends(limit), side="right") - 1,
    )
    for target, own in split_by(slots.target):
        if (name := names[target]) is not None:
            period_seen = outcomes.past[name].latest(np.zeros_like(own), last[own], issued[own])
            origin[own] = np.where(period_seen >= 0, outcomes.clock.ticks(outcomes.grid[period_seen]), origin[own])
    return origin, issued


def _for_submissions(config: Config, forecasts: ForecastTable, rounds: Ints) -> dict[str, Any]:
    """What `backtest forecast` needs to write this hub's format."""
    targets, slots = forecasts.targets, forecasts.slots
    times, dates = format_times(slots.time, "date"), format_times(rounds, "date")
    described: dict[str, Any] = {}
    schedules: dict[str, dict[str, str]] = {}
    for target, rows in split_by(slots.target):
        values = dict(zip(targets.columns, targets.values[target], strict=True))
        task, schedule = config.task(values), {times[row]: dates[row] for row in rows.tolist()}
        key = values["horizon"]
        if any(schedules.get(key, {}).get(time, date) != date for time, date in schedule.items()):
            key = targets.labels[target]
        schedules.setdefault(key, {}).update(schedule)
        described[targets.labels[target]] = {
            "tasks": {name: value for name, value in values.items() if name in config.columns and value != "NA"},
            "levels": sorted(map(float, task.ids("quantile"))),
            "output_types": list(task.output_types),
            "bounds": [bound if np.isfinite(bound) else None for bound in task.bounds],
            "integer": task.value.get("type") == "integer",
            "rounds": key,
        }
    columns = {"columns": list(config.columns), "round_column": config.round_column, "time_column": config.time_column}
    return {"name": config.name, **columns, "targets": described, "rounds": schedules}
