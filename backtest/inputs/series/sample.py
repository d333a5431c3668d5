"""Lays the outcomes and covariates on one grid for the built-in experts."""

from collections.abc import Iterator, Sequence

import numpy as np

from backtest.core.arrays import Floats, Ints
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
    spelled = {fold(name): name for name in _named(study, section)}
    panels = {name: panel for panel in reversed([outcomes, *covariates]) for name in (*panel.past, *panel.faults)}
    names = {name: name if name in spelled.values() else spelled.get(fold(name), name) for name in panels}
    names = {name: name if new in panels else new for name, new in names.items()}
    targets = _targets(section, outcomes, names)
    ends, last = _grid(section, outcomes, targets, clock)
    past_end = int(step(ends[0], outcomes.calendar.stride, -1))
    releases, ahead, not_ahead, faults = {}, {}, {}, dict[str, str]()
    for panel in (outcomes, *covariates):
        faults |= {names[name]: fault for name, fault in panel.faults.items() if panels[name] is panel}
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
    observed = np.array([releases[names[name]].at(len(ends), len(ends)) for name in targets])
    for name in {name for expert in study.experts.values() for name in expert.in_advance} & ahead.keys():
        values: Floats = ahead[name].at(len(ends), len(ends))
        if (match := outcome_match(values[None], observed)) is not None:
            del ahead[name]
            not_ahead[name] = f'its correlation with the outcomes of "{targets[match]}" is {CORRELATION} or more'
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


def _named(study: Study, section: Outcomes) -> Iterator[str]:
    """The series that the study names. Its spelling holds where a header has other letter case."""
    for expert in study.experts.values():
        yield from (*(expert.targets or ()), *(expert.regressors or ()), *(expert.variables or ()))
    yield from section.targets or ()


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
    first, last, ahead = int(observed.min()), int(observed.max()), max(section.horizons)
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
    period, known_from = period[inside], known_from[inside]
    _, first = group_rows(known_from, period)
    period, known_from = period[first], known_from[first]
    group, moment = np.zeros_like(period), ends[known_from]
    own = vintages.latest(group, np.searchsorted(panel.grid, ends[period], side="right") - 1, moment)
    return Releases(period, known_from, vintages.values(vintages.at(group, own, moment)))


def _in_advance(panel: VintageTable, vintages: Vintages, ends: Ints) -> Releases:
    period, release = vintages.each(np.zeros(len(ends), np.int64), panel.index_of(ends))
    known_from = np.searchsorted(ends, vintages.known[release]) if panel.vintaged else np.zeros_like(period)
    order = np.argsort(known_from, kind="stable")
    return Releases(period[order], known_from[order], vintages.value[release[order]])
