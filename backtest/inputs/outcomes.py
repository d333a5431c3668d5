"""The outcomes that a fitted pool holds, as one table that later tables extend and correct."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import ranges
from backtest.core.times import Calendar
from backtest.inputs.labels import Labels, get_indexer, group_rows
from backtest.inputs.series.vintages import SeriesSet, Vintages, VintageTable, grid_of
from backtest.inputs.sources import series_of
from backtest.inputs.targets import Targets
from backtest.study.sources import Outcomes


def table_of(targets: Targets, clock: Calendar, target: Ints, time: Ints, known: Ints, outcome: Floats) -> VintageTable:
    """The table of some targets' outcomes. A series' horizons stand apart if their outcomes differ."""
    ends = clock.ends(time)
    for keys in (targets.series_columns, targets.columns):
        series = Labels.of(list(map("/".join, targets.select(keys))), target)
        release, first = group_rows(series.codes, ends, known)
        if np.allclose(outcome, outcome[first][release], rtol=1e-6, atol=0):
            break
    grid = grid_of(np.append(ends, clock.ends(np.array([clock.example]))), clock)
    past = SeriesSet(series.names, Vintages(series.codes, np.searchsorted(grid, ends), known, outcome).keep(first))
    return VintageTable("the pool's outcomes", clock, clock, grid, keys, ((),), past, past, long=True)


def with_later(earlier: VintageTable, later: VintageTable, cells: VintageTable, targets: Targets) -> VintageTable:
    """One table of both. `cells` is the later table with its empty cells filled, and each replaces the earlier one.

    Cells are matched by series, time and date of publication. An undated cell replaces the newest release.
    """
    keys = targets.columns if targets.horizon in (*earlier.keys, *later.keys) else targets.series_columns
    panels = (earlier, later, cells)
    places = [_places(panel, targets, keys) for panel in panels]
    names = sorted(set().union(*places))
    ends = [later.calendar.ends(panel.grid) for panel in panels]
    grid = grid_of(np.concatenate(ends), later.calendar)
    old, new, given = (
        _renumbered(panel.past.all, own, names, np.searchsorted(grid, times))
        for panel, own, times in zip(panels, places, ends, strict=True)
    )
    if not later.vintaged:
        new = _as_newest(old, new)
        given = _as_newest(old, given)
    both = Vintages.concatenate(given, old)
    cell, first = group_rows(both.group, both.period, both.known)
    both = Vintages.concatenate(new, old.keep(first[cell[len(given.group) :]] >= len(given.group)))
    past = SeriesSet(tuple(names), both.keep(group_rows(both.group, both.period, both.known)[1]))
    faults = {name: fault for name, fault in later.faults.items() if name not in past}
    vintaged = earlier.vintaged or later.vintaged
    return replace(later, grid=grid, keys=keys, past=past, ahead=past, vintaged=vintaged, faults=faults, long=True)


def with_ages(panel: VintageTable, timing: Outcomes) -> VintageTable:
    """The table with the study's `max_age` for each of its series."""
    return replace(panel, max_age=timing.max_age)


def _places(panel: VintageTable, targets: Targets, keys: Sequence[str]) -> dict[str, int]:
    """Each series' place, under its own name and under that of the targets that it serves."""
    served = zip(map("/".join, targets.select(keys)), series_of(panel, targets).tolist(), strict=True)
    return panel.past.places | {name: place for name, place in served if place >= 0}


def _renumbered(releases: Vintages, places: dict[str, int], names: Sequence[str], period: Ints) -> Vintages:
    """The releases with the place of each name as their group, and on another grid."""
    source = np.array([*places.values(), -1])[get_indexer(names, places)]
    starts, stops = np.searchsorted(releases.group, [source, source + 1])
    own = releases.keep(ranges(starts, stops))
    return replace(own, group=np.repeat(np.arange(len(names)), stops - starts), period=period[own.period])


def _as_newest(old: Vintages, new: Vintages) -> Vintages:
    newest = old.newest()
    release = newest.first(new.group, new.period)
    return replace(new, known=np.where(release >= 0, newest.moments(release), new.known))
