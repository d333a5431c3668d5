"""Joins the tables of [outcomes] or [covariates] into panels, with their release lags and transformations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from backtest.core.arrays import Ints
from backtest.core.times import NO_TIME, Calendar, Period, Times, convert, format_times, same_phase
from backtest.core.times.ticks import PLURALS
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, changes, group_rows
from backtest.inputs.layouts.records import common_kind, require_no_finer
from backtest.inputs.readers import fold
from backtest.inputs.series.panel import VintageTable, grid_of, later
from backtest.inputs.series.sheets import SeriesTable
from backtest.inputs.series.text import text_columns
from backtest.inputs.series.transforms import transformed
from backtest.inputs.series.vintages import Vintages
from backtest.inputs.tally import DUPLICATES, WarningCounter
from backtest.study.sources import Outcomes, SeriesSection


def covariate_panels(
    sheets: Sequence[SeriesTable], section: SeriesSection, clock: Calendar, tally: WarningCounter
) -> list[VintageTable]:
    """Files that share a variable continue one another. The others may each have a period of their own."""
    families: list[list[SeriesTable]] = []
    for sheet in sheets:
        related = [family for family in families if any(other.series.keys() & sheet.series.keys() for other in family)]
        families = [family for family in families if not any(family is other for other in related)]
        families.append([*(other for family in related for other in family), sheet])
    return [build_panel(family, section, clock, tally) for family in families]


def require_known_names(names: Sequence[str], section: SeriesSection, title: str) -> None:
    """Refuse a setting for a series that is not there."""
    known = {fold(part) for name in names for part in (name, *name.split("/"))}
    for key in ("transform", "scale", "release_lag", "max_age"):
        for name in given if isinstance(given := getattr(section, key), dict) else ():
            if fold(name) not in known:
                raise InputError(
                    f'[{title}] {key} names "{name}", which is not one of its series. {suggest(name, names)}'
                )


def build_panel(
    sheets: Sequence[SeriesTable], section: SeriesSection, clock: Calendar | None, tally: WarningCounter
) -> VintageTable:
    """`clock` is the calendar of the forecasts, if any were read."""
    first, is_outcomes = sheets[0], isinstance(section, Outcomes)
    name = first.table.name + (f" (and {len(sheets) - 1:,} more)" if len(sheets) > 1 else "")
    if odd := [sheet for sheet in sheets if sheet.keys.keys() != first.keys.keys()]:
        raise InputError(f"{odd[0].table.name} and {first.table.name} do not have the same target columns. Match them.")
    times = _times(sheets)
    calendar, clock = _calendars(Calendar.of(times), clock, name, is_outcomes)
    ends = calendar.ends(times.ticks)
    grid = grid_of(ends, calendar)
    keys = [] if is_outcomes else [Labels.concatenate([sheet.keys[key] for sheet in sheets]) for key in first.keys]
    group, heads = group_rows(np.zeros(len(ends), np.int64), *(labels.codes for labels in keys))
    period, as_of = np.searchsorted(grid, ends), np.concatenate([sheet.as_of for sheet in sheets])
    rank, _ = group_rows(group, period, as_of)
    offsets = np.cumsum([0, *(len(sheet.table) for sheet in sheets)])

    def place(row: int) -> str:
        index = int(np.searchsorted(offsets, row, side="right")) - 1
        return sheets[index].table.place(row - offsets[index])

    parts: dict[str, list[Any]] = {}
    for sheet, offset in zip(sheets, offsets, strict=False):
        for series, (rows, values) in sheet.series.items():
            parts.setdefault(series, []).append((rows + offset, values))
    faults = {series: fault for sheet in sheets for series, fault in sheet.faults.items()}
    codes = {series: code for sheet in sheets for series, code in sheet.transforms.items()}
    categories = {}
    for series, names, rows, values in () if is_outcomes else text_columns(sheets, section):
        categories[series], parts[series] = names, [(rows, values)]
    past, repeats = {}, np.zeros(len(ends), dtype=bool)
    for series, pieces in parts.items():
        rows, values = (np.concatenate(column) for column in zip(*pieces, strict=True))
        order = np.argsort(rank[rows], kind="stable")
        rows, values = rows[order], values[order]
        opens = changes(rank[rows])
        if (clash := ~opens & changes(values)).any():
            at = int(clash.argmax())
            if categories.pop(series, None):  # such as a column of remarks, which is a fault only if it is used
                faults[series] = f"{place(rows[at])}: {series} differs from {place(rows[at - 1])}, of the same time."
                continue
            raise InputError(
                f"{place(rows[at])}: {series} is {values[at]:.12g}, but {place(rows[at - 1])} gives "
                f"{values[at - 1]:.12g} for the same time ({format_times(times.ticks[rows[[at]]], times.kind)[0]}). "
                f"One time has one {'outcome' if is_outcomes else 'value'}: remove one, or date revisions with as_of."
            )
        repeats[rows[~opens]] = True
        rows, values = rows[opens], values[opens]
        known = _known(ends[rows], as_of[rows], setting(section.release_lag, series) or 0, calendar)
        if series in categories:
            past[series] = Vintages(group[rows], period[rows], known, values)
            continue
        transform = setting(section.transform, series)
        if transform and transform.startswith("log") and (values <= 0).any():
            at = int((values <= 0).argmax())
            faults[series] = (
                f"{place(rows[at])}: {series} is {values[at]:g}, which has no log. Choose another transform."
            )
        scale = setting(section.scale, series)
        releases = Vintages(group[rows], period[rows], known, values)
        past[series] = transformed(
            releases, transform or codes.get(series, "none"), 1 if scale is None else scale, len(grid)
        )
    tally.add(int(repeats.sum()), "row", DUPLICATES, place(int(repeats.argmax())))
    past = {series: vintages for series, vintages in past.items() if series not in faults or series in categories}
    return VintageTable(
        name=name,
        calendar=calendar,
        clock=clock,
        grid=grid,
        keys=tuple(first.keys),
        groups=tuple(tuple(labels.text(row) for labels in keys) for row in heads),
        past=past,
        ahead=past,
        vintaged=bool((as_of != NO_TIME).any()),
        max_age={series: age for series in past if (age := setting(section.max_age, series)) is not None},
        faults=faults,
        labels=categories,
        long=first.long,
    )


def setting(given: Any, series: str) -> Any:
    """A key's value for one series: the one for all, or that under its name or a part of it."""
    if not isinstance(given, Mapping):
        return given
    if series in given:
        return given[series]
    folded = {fold(name): value for name, value in given.items()}
    return next((folded[name] for name in map(fold, (series, *series.split("/"))) if name in folded), None)


def _known(ends: Ints, as_of: Ints, lag: int | str, calendar: Calendar) -> Ints:
    released = later(ends, lag, calendar, "release_lag")
    return np.where(as_of == NO_TIME, released, np.maximum(as_of, released) if lag else as_of)


def _times(sheets: Sequence[SeriesTable]) -> Times:
    kind = common_kind({sheet.times.kind: sheet.table.name for sheet in sheets})
    for sheet in sheets:
        require_no_finer(sheet.times, kind, sheet.table.name)
    return Times(kind, np.concatenate([convert(sheet.times, kind) for sheet in sheets]))


def _calendars(own: Calendar, clock: Calendar | None, name: str, is_outcomes: bool) -> tuple[Calendar, Calendar]:
    """The table's calendar and the forecasts', as each is to be read beside the other."""
    if clock is None:
        return own, own
    if (own.kind == "integer") != (clock.kind == "integer"):
        raise InputError(
            f"{name}: its times are {PLURALS[own.kind]}, but those of the forecasts are {PLURALS[clock.kind]}, so they "
            "match no forecast. Write them in the same way, or set first_period for the whole numbers."
        )
    own, clock = own.beside(clock), clock.beside(own)
    if is_outcomes and own.resembles and own.resembles == clock.resembles and not own.months and not clock.months:
        # An outcome of the 20th can only be that of the month's forecast, whichever day that is dated.
        apart = not same_phase(np.array([own.example]), np.array([clock.example]), Period("month", own.resembles))[0]
        own, clock = (replace(calendar, months=own.resembles * apart) for calendar in (own, clock))
    if clock.kind in ("date", "datetime") and (not own.months or (is_outcomes and own.months < clock.months)):
        clock = replace(clock, months=own.months)  # beside a finer series, a date is only that day
    if is_outcomes and own.months != clock.months and clock.kind not in ("date", "datetime"):
        raise InputError(
            f"{name}: it has a time every {own.period}, but the forecasts are for {PLURALS[clock.kind]}. "
            "Give one outcome for each time that is forecast."
        )
    return own, clock
