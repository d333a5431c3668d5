"""Lays the outcomes and covariates on one grid for the built-in experts."""

from collections.abc import Collection, Sequence

import numpy as np

from backtest.core.arrays import Ints
from backtest.core.series import Releases, Series
from backtest.core.times import Calendar, step, within
from backtest.errors import InputError, suggest
from backtest.inputs.labels import group_rows
from backtest.inputs.lookahead import CORRELATION, outcome_match
from backtest.inputs.readers import fold
from backtest.inputs.series.vintages import Vintages, VintageTable
from backtest.study import Study
from backtest.study.sources import Outcomes


def build_series(
    study: Study, section: Outcomes, outcomes: VintageTable, covariates: Sequence[VintageTable], clock: Calendar
) -> Series:
    """The sample from `start` to `end`, with its times as `clock`, the study's calendar, writes them."""
    panels = {name: panel for panel in reversed([outcomes, *covariates]) for name in (*panel.past, *panel.faults)}
    names = _spellings(study, section, panels)
    targets = _targets(section, outcomes, names)
    ends, last = _grid(section, outcomes, targets, clock)
    past_end = int(step(ends[0], outcomes.calendar.stride, -1))
    releases = {}
    ahead = {}
    faults = {names[name]: panel.faults[name] for name, panel in panels.items() if name in panel.faults}
    for panel in (outcomes, *covariates):
        for name, vintages in panel.past.items():
            if panels[name] is not panel or name in panel.labels:
                continue
            if panel is not outcomes and panel.keys:
                faults[names[name]] = (
                    f'{panel.name}: "{name}" differs by target, but a regressor is one series for all.'
                )
                continue
            releases[names[name]] = _releases(panel, vintages, ends, past_end)
            if name not in targets:
                ahead[names[name]] = _in_advance(panel, vintages, ends)
    not_ahead = _outcomes_in_disguise(study, ahead, {name: releases[names[name]] for name in targets}, len(ends))
    for name in not_ahead:
        del ahead[name]
    times = _ticks(ends, outcomes, clock)
    return Series(
        time_kind=clock.kind,
        times=times,
        last=last,
        targets=tuple(names[name] for name in targets),
        horizons=tuple(sorted(set(section.horizons))),
        first_origin=_first_origin(section, times[: last + 1], clock),
        releases=releases,
        ahead=ahead,
        not_ahead=not_ahead,
        faults=faults,
    )


def _spellings(study: Study, section: Outcomes, headers: Collection[str]) -> dict[str, str]:
    """The name of each series. The study's spelling holds where a header has other letter case."""
    lists = [
        names for expert in study.experts.values() for names in (expert.targets, expert.regressors, expert.variables)
    ]
    named = {fold(name): name for names in (*lists, section.targets) for name in names or ()}
    spelled = {header: named.get(fold(header), header) for header in headers}
    return {header: header if name in headers else name for header, name in spelled.items()}


def _outcomes_in_disguise(
    study: Study, ahead: dict[str, Releases], targets: dict[str, Releases], length: int
) -> dict[str, str]:
    """The regressors that are said to be known in advance but follow a target's outcomes, each with that reason."""
    observed = np.array([releases.at(length, length) for releases in targets.values()])
    found = {}
    for name in {name for expert in study.experts.values() for name in expert.in_advance} & ahead.keys():
        match = outcome_match(ahead[name].at(length, length)[None], observed)
        if match is not None:
            found[name] = f'its correlation with the outcomes of "{list(targets)[match]}" is {CORRELATION} or more'
    return found


def _targets(section: Outcomes, outcomes: VintageTable, names: dict[str, str]) -> list[str]:
    own = {names[name]: name for name in (*outcomes.past, *outcomes.faults)}
    for name in section.targets or ():
        if name not in own:
            raise InputError(f'[outcomes] targets: "{name}" is not a series of {outcomes.name}. {suggest(name, own)}')
    targets = [own[name] for name in dict.fromkeys(section.targets or own)]
    for name in targets:
        if name in outcomes.faults:
            hint = "" if section.targets else " If the column is not to be forecast, list the others as targets."
            raise InputError(outcomes.faults[name] + hint)
    return targets


def _ticks(ends: Ints, outcomes: VintageTable, clock: Calendar) -> Ints:
    return (outcomes.clock if outcomes.clock.months == outcomes.calendar.months else clock).ticks(ends)


def _grid(section: Outcomes, outcomes: VintageTable, targets: list[str], clock: Calendar) -> tuple[Ints, int]:
    """The ends of the sample's periods and of those to be forecast after it, and the last place observed."""
    names = ("[outcomes] start", "[outcomes] end")
    inside = within(_ticks(outcomes.grid, outcomes, clock), clock.kind, section.start, section.end, names)
    observed = np.concatenate([outcomes.past[name].period for name in targets])
    observed = observed[inside[observed]]
    if not len(observed):
        raise InputError(f"{outcomes.name} has no value of any target in the sample. Check [outcomes] start and end.")
    first = int(observed.min())
    last = int(observed.max())
    ahead = max(section.horizons)
    ends = outcomes.grid[first : last + 1 + ahead]
    more = step(ends[-1], outcomes.calendar.stride, np.arange(1, last - first + 2 + ahead - len(ends)))
    return np.concatenate([ends, more]), last - first


def _first_origin(section: Outcomes, times: Ints, clock: Calendar) -> int | None:
    if section.first_origin is None:
        return None
    inside = within(times, clock.kind, section.first_origin, None, ("[outcomes] first_origin", ""))
    if not inside.any():
        raise InputError(f"[outcomes] first_origin is {section.first_origin}, after the last period. Make it earlier.")
    return int(inside.argmax())


def _releases(panel: VintageTable, vintages: Vintages, ends: Ints, before: int) -> Releases:
    """A finer series gives each period its latest value within it."""
    period = np.searchsorted(ends, panel.grid[vintages.period])
    known_from = np.maximum(np.searchsorted(ends, vintages.known), period)
    inside = (panel.grid[vintages.period] > before) & (known_from < len(ends))
    period = period[inside]
    known_from = known_from[inside]
    _, first = group_rows(known_from, period)
    period = period[first]
    known_from = known_from[first]
    group = np.zeros_like(period)
    moment = ends[known_from]
    own = vintages.latest(group, np.searchsorted(panel.grid, ends[period], side="right") - 1, moment)
    return Releases(period, known_from, vintages.values(vintages.at(group, own, moment)))


def _in_advance(panel: VintageTable, vintages: Vintages, ends: Ints) -> Releases:
    period, release = vintages.each(np.zeros(len(ends), np.int64), panel.index_of(ends))
    known_from = np.searchsorted(ends, vintages.known[release]) if panel.vintaged else np.zeros_like(period)
    order = np.argsort(known_from, kind="stable")
    return Releases(period[order], known_from[order], vintages.value[release[order]])
