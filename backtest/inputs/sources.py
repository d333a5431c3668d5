"""Everything that a study's files hold, and each forecast's outcome: its releases, and when they became known."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Revisions, Rows
from backtest.core.series import Series
from backtest.core.times import Calendar
from backtest.inputs.labels import Labels, changes, get_indexer, group_rows
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.readers import fold
from backtest.inputs.series.vintages import SeriesSet, Vintages, VintageTable, grid_of, published
from backtest.inputs.targets import Cases, Targets
from backtest.study.sources import Outcomes


@dataclass(frozen=True)
class Sources:
    """A study's forecasts, outcomes and covariates, as `read` gives them and `align` takes them."""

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
    conventions: Mapping[str, str] = field(default_factory=dict)  # what the tables showed, as `forecasts.date_order`
    one_unit: bool = False  # the series are the locations of one target of a hub
    other_sizes: tuple[float, ...] = ()  # of series that belong to the study, and were read elsewhere
    hashes: Mapping[str, str] = field(default_factory=dict)
    hub: Mapping[str, Any] | None = None
    notes: tuple[str, ...] = ()  # on what was read, for `describe`
    assumptions: tuple[str, ...] = ()  # those of the notes that a run prints too
    cut_at: int | None = None  # an origin, in sources that `cut` has made
    past: tuple[Rows, Ints] | None = None  # the rows that came before all these, and each target's number there


@dataclass(frozen=True)
class Observed:
    """Each case's first and latest outcome. `known` is when a score given without its outcome counts as known, too."""

    first: Floats
    latest: Floats
    known: Ints


def clock_of(sources: Sources) -> Calendar:
    """The calendar by which forecasts meet their outcomes."""
    return sources.outcomes.clock if sources.outcomes else sources.calendar


def series_of(panel: VintageTable, targets: Targets) -> Ints:
    """The place of each target's series among those of [outcomes]; -1 if it has none."""
    names = (*panel.past, *panel.faults)
    rest = [] if panel.long else [column for column in targets.columns if column not in (*panel.keys, targets.horizon)]
    columns = (*panel.keys, *rest)
    wanted = targets.series if columns == targets.series_columns else list(map("/".join, targets.select(columns)))
    place = get_indexer(wanted, names)
    if not panel.keys and len(names) == 1 and len(set(wanted)) == 1:
        place[:] = 0
    elif not panel.keys and (place < 0).any():
        place = np.where(place < 0, get_indexer(map(fold, wanted), map(fold, names)), place)
    if place.max(initial=-1) >= len(panel.past):
        panel.require(names[place.max()])
    return place


def match_outcomes(sources: Sources, targets: Targets, cases: Cases) -> Observed:
    """Each case's outcome, from the forecasts' own tables or else from [outcomes]."""
    panel = sources.outcomes
    known = released(sources, targets, cases.target, cases.time)
    if panel is None:
        return Observed(cases.outcome, cases.outcome, known)
    series = series_of(panel, targets)[cases.target]
    period = panel.index_of(cases.time)
    vintages = panel.past.all
    release = vintages.first(series, period)
    newest = vintages.at(series, period) if panel.vintaged else release
    latest = np.where(np.isnan(cases.outcome), vintages.values(newest), cases.outcome)
    first = np.where(panel.vintaged & (release >= 0), vintages.values(release), latest)
    dated = (panel.vintaged & (series >= 0)) | (release >= 0)
    return Observed(first, latest, np.where(dated, vintages.moments(release), known))


def match_revisions(sources: Sources, targets: Targets, cases: Cases) -> Revisions:
    """Every later release that changed the outcome of a forecast."""
    panel = sources.outcomes
    if panel is None or not panel.vintaged:
        return Revisions()
    releases = panel.past.all
    revisions = releases.keep(~changes(releases.group, releases.period) & changes(releases.value))
    row, release = revisions.each(series_of(panel, targets)[cases.target], panel.index_of(cases.time))
    return Revisions(row, revisions.known[release], revisions.value[release])


def released(sources: Sources, targets: Targets, target: Ints, time: Ints) -> Ints:
    """When the outcomes that come with the forecasts were published."""
    clock = clock_of(sources)
    return published(clock.ends(time), Labels(target, tuple(targets.series)), sources.timing.release_lag, clock)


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
        released(sources, targets, cases.target, cases.time),
        cases.outcome,
    )
    known = np.flatnonzero(~np.isnan(cases.outcome))
    cell, first = group_rows(releases.group[known], releases.period[known])
    differs = ~np.isclose(cases.outcome[known], cases.outcome[known[first]][cell], rtol=1e-6, atol=0)
    apart = np.isin(releases.group, releases.group[known[differs]])
    releases = replace(releases, group=np.where(apart, len(targets) + cases.target, releases.group))
    if apart.any():
        _, first = group_rows(releases.group[known], releases.period[known])
    past = SeriesSet(("outcome",), releases.keep(known[first]))
    age = None if isinstance(sources.timing.max_age, dict) else sources.timing.max_age
    return VintageTable("the forecasts", clock, clock, grid, (), (), past, past, max_age=age), releases.group
