"""Everything that a study's files hold, and each forecast's outcome: its releases, and when they became known."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Revisions
from backtest.core.series import Series
from backtest.core.times import Calendar, format_times
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, changes, get_indexer, group_rows, split_by
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.readers import fold
from backtest.inputs.series.tables import setting
from backtest.inputs.series.vintages import Vintages, VintageTable, grid_of, later
from backtest.inputs.targets import Cases, Targets
from backtest.study.sources import Outcomes

OWN = "outcome"


@dataclass(frozen=True)
class Sources:
    """What `read` gives, and `align` takes."""

    calendar: Calendar
    targets: Targets  # of the forecasts that were read; their columns are those of all targets
    forecasts: ForecastTable | None
    outcomes: VintageTable | None
    covariates: tuple[VintageTable, ...]
    timing: Outcomes  # when outcomes are published, and which release is scored against
    series: Series | None = None  # for built-in experts
    resolutions: Mapping[str, float] = field(default_factory=dict)  # by target, fixed as the forecasts are read
    categories: tuple[str, ...] = ()
    ensembles: tuple[str, ...] = ()  # the experts that a hub or a library made of the others
    baselines: tuple[str, ...] = ()  # a hub's own
    ignored: tuple[str, ...] = ()  # the columns of numbers that turned out to be no forecasts
    one_unit: bool = False  # the series are the locations of one target of a hub
    hashes: Mapping[str, str] = field(default_factory=dict)
    hub: Mapping[str, Any] | None = None
    notes: tuple[str, ...] = ()  # on what was read, for `describe`
    assumptions: tuple[str, ...] = ()  # those of the notes that a run prints too
    cut_at: int | None = None  # an origin, in sources that `cut` has made


@dataclass(frozen=True)
class Observed:
    """For each case. `known` is when a score given without its outcome counts as known, too."""

    first: Floats
    latest: Floats
    known: Ints


def clock_of(sources: Sources) -> Calendar:
    """The calendar by which forecasts meet their outcomes."""
    return sources.outcomes.clock if sources.outcomes else sources.calendar


def series_of(panel: VintageTable | None, targets: Targets) -> list[str | None]:
    """The series of [outcomes] that belongs to each target."""
    if panel is None:
        return [None] * len(targets)
    names = [*panel.past, *panel.faults]
    rest = [] if panel.long else [column for column in targets.columns if column not in (*panel.keys, targets.horizon)]
    wanted = ["/".join(values) for values in targets.select([*panel.keys, *rest])]
    if not panel.keys and len(names) == 1 and len(set(wanted)) == 1:
        return [names[0]] * len(targets)
    found = {**{fold(name): name for name in names if not panel.keys}, **{name: name for name in names}}
    return [found.get(name) or found.get(fold(name)) for name in wanted]


def cases_by_series(panel: VintageTable, targets: Targets, cases: Cases) -> Iterator[tuple[str, Ints]]:
    """Each series of [outcomes] that is forecast, with its cases at all horizons."""
    labels = Labels.of([name or "" for name in series_of(panel, targets)], cases.target)
    return ((labels.names[code], rows) for code, rows in split_by(labels.codes) if labels.names[code])


def match_outcomes(sources: Sources, targets: Targets, cases: Cases) -> Observed:
    panel = sources.outcomes
    first, latest, known = cases.outcome.copy(), cases.outcome.copy(), _released(sources, targets, cases).copy()
    if panel is None:
        return Observed(first, latest, known)
    period = panel.index_of(cases.time)
    for name, rows in cases_by_series(panel, targets, cases):
        panel.require(name)
        vintages, group = panel.past[name], np.zeros_like(rows)
        release = vintages.first(group, period[rows])
        newest = vintages.values(vintages.at(group, period[rows]))
        latest[rows] = np.where(np.isnan(latest[rows]), newest, latest[rows])
        first[rows] = np.where(panel.vintaged & (release >= 0), vintages.values(release), latest[rows])
        known[rows] = np.where(panel.vintaged | (release >= 0), vintages.moments(release), known[rows])
    return Observed(first, latest, known)


def match_revisions(sources: Sources, targets: Targets, cases: Cases) -> Revisions:
    """Every later release that changed the outcome of a forecast."""
    panel = sources.outcomes
    if panel is None or not panel.vintaged:
        return Revisions()
    names, period, parts = series_of(panel, targets), panel.index_of(cases.time), [Revisions()]
    for target, rows in split_by(cases.target):
        if (name := names[target]) is not None:
            vintages = panel.past[name]
            later = ~changes(vintages.period) & changes(vintages.value)
            row = get_indexer(vintages.period[later].tolist(), period[rows].tolist())
            parts.append(Revisions(rows[row], vintages.known[later], vintages.value[later])[row >= 0])
    return Revisions.concatenate(parts)


def _released(sources: Sources, targets: Targets, cases: Cases) -> Ints:
    """When the outcomes that come with the forecasts were published."""
    clock, lag = clock_of(sources), sources.timing.release_lag
    ends = clock.ends(cases.time)
    if not isinstance(lag, dict):
        return later(ends, lag, clock, "release_lag")
    known = ends.copy()
    for target, rows in split_by(cases.target):
        known[rows] = later(ends[rows], setting(lag, targets.series[target]) or 0, clock, "release_lag")
    return known


def own_panel(sources: Sources, targets: Targets, cases: Cases) -> tuple[VintageTable, Ints]:
    """The outcomes that come with the forecasts as one variable, and each case's group in it.

    The horizons of a series share a group, unless their outcomes differ, as those of a change over the horizon do.
    """
    clock = clock_of(sources)
    ends = clock.ends(cases.time)
    grid = grid_of(ends, clock)
    releases = Vintages(
        targets.series_codes[cases.target],
        np.searchsorted(grid, ends),
        _released(sources, targets, cases),
        cases.outcome,
    )
    known = np.flatnonzero(~np.isnan(cases.outcome))
    cell, first = group_rows(releases.group[known], releases.period[known])
    differs = ~np.isclose(cases.outcome[known], cases.outcome[known[first]][cell], rtol=1e-6, atol=0)
    apart = np.isin(releases.group, releases.group[known[differs]])
    releases = replace(releases, group=np.where(apart, len(targets) + cases.target, releases.group))
    if apart.any():
        _, first = group_rows(releases.group[known], releases.period[known])
    past = {OWN: releases.keep(known[first])}
    age = sources.timing.max_age
    ages = {} if age is None or isinstance(age, dict) else {OWN: age}
    return VintageTable("the forecasts", clock, clock, grid, (), (), past, past, max_age=ages), releases.group


def check_outcomes(sources: Sources, targets: Targets, cases: Cases) -> None:
    """Refuse a table of outcomes that fits no forecast, or that contradicts the forecasts' own."""
    if (panel := sources.outcomes) is None:
        return
    names, period = series_of(panel, targets), panel.index_of(cases.time)
    lacking = [t for t, rows in split_by(cases.target) if names[t] is None and np.isnan(cases.outcome[rows]).all()]
    if len(lacking) == len(targets):
        name = targets.series[0]
        raise InputError(
            f'{panel.name} has no outcomes for "{name}" or any other target. Name its series as the forecasts name '
            f"their targets. {suggest(name, panel.past)}"
        )
    made = np.unique(cases.made(panel.clock))
    if panel.vintaged and sources.hub is None and len(made) > 2 and panel.first_release > made[-2]:
        raise InputError(
            f"{panel.name}: every as_of is after the forecasts were made, so no pool could learn from any outcome. "
            "Give the dates on which they were first published or, to use them as if never revised, add that column "
            "to ignore under [outcomes]."
        )
    shared = (np.diff(cases.target) == 0) & (np.diff(period) == 0) & (period[1:] >= 0)
    if shared.any() and any(names):
        raise InputError(
            f"{panel.name}: it has a time every {panel.calendar.period}, but the forecasts have several in that span. "
            "Give one outcome for each time that is forecast."
        )
    if panel.vintaged or sources.hub is not None:
        return
    blank = Cases(cases.target, cases.time, cases.origin, cases.issued, np.full(len(cases), np.nan))
    theirs = match_outcomes(sources, targets, blank).latest
    odd = ~np.isnan(theirs) & ~np.isnan(cases.outcome)
    slack = 1e-9 * min(1, abs(theirs[odd]).max(initial=0))
    odd &= ~np.isclose(theirs, cases.outcome, rtol=1e-6, atol=slack)  # one of the two may have been saved rounded
    if odd.any():
        at = int(odd.argmax())
        raise InputError(
            f"{panel.name}: the outcome of {targets.labels[cases.target[at]]} at "
            f"{format_times(cases.time[[at]], sources.calendar.kind)[0]} is {theirs[at]:.12g}, but the forecasts give "
            f"{cases.outcome[at]:.12g}. One time has one outcome: correct one, or check the transform."
        )
