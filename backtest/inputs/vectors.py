"""Computes the pooling vectors of every space, and refuses those that see an outcome or see nothing."""

from dataclasses import replace
from itertools import product

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.core.spaces import Space
from backtest.core.times import format_times
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs import limits
from backtest.inputs.lookahead import CORRELATION, own_outcome_match, ragged_outcome_match
from backtest.inputs.readers import fold
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources
from backtest.inputs.targets import Targets
from backtest.inputs.variables import OF_OUTCOMES, Variables
from backtest.study import Study


def pooling_vectors(
    study: Study, variables: Variables, outcomes: list[Floats], doubled: Bools, *, outline: bool
) -> tuple[tuple[str, ...], Floats, tuple[Space, ...]]:
    """The variables' labels, their values (R, V), and the spaces.

    `outcomes` holds each release (R,) that is scored against. See `own_outcome_match` for `doubled`.
    """
    columns = [
        (name, section, text, part)
        for name, section in study.spaces.items()
        for text in section.variables
        for part in variables.parts(text)
    ]
    labels = sorted({section.label(text, part) for _, section, text, part in columns})
    remedy = "Use fewer variables, or split the study."
    limits.require_within(outcomes[0].size * len(labels), limits.MAX_CELLS, study.name, "values of variables", remedy)
    z = np.full((outcomes[0].size, len(labels)), np.nan)
    leaks: dict[str, str | None] = {}  # why a variable is an outcome, if it is
    matched: set[int] = set()
    for name, section, text, part in columns:
        where = f"{study.name}, spaces.{name}"
        label = section.label(text, part)
        ahead = section.in_advance(text)
        if label not in leaks:
            values, inputs = _computed(variables, part, where, matched, ahead=ahead, outline=outline)
            z[:, labels.index(label)] = values
            leaks[label] = _leak(variables, part, values, inputs, outcomes, doubled, ahead=ahead)
        if leaks[label] and not section.allow_lookahead:
            remedy = "Take it out of known_in_advance" if ahead else "Correct how it is dated"
            raise InputError(
                f"{where}: {leaks[label]}, so the weights would see the future. {remedy} or, to run it marked as "
                "look-ahead, set allow_lookahead = true."
            )
    spaces = [space for name, section in study.spaces.items() for space in section.expand(name, variables.parts)]
    return tuple(labels), z, tuple(replace(space, lookahead=any(map(leaks.get, space.variables))) for space in spaces)


def _computed(
    variables: Variables, text: str, where: str, matched: set[int], *, ahead: bool, outline: bool
) -> tuple[Floats, dict[str, Floats]]:
    """A formula's values, and those of the variables in it. `matched` holds the ids of the tables checked so far."""
    formula = variables.formula(text, where)
    inputs = {name: variables.read(name, 0, ahead)[0] for name in formula.names}
    complete = np.ones(len(variables.cases), dtype=bool)

    def read(name: str, lag: int) -> Floats:
        values = inputs[name] if lag == 0 else variables.read(name, lag, ahead)[0]
        complete[np.isnan(values)] = False
        return values

    values = formula.compute(read)
    if variables.sources.cut_at is not None or (outline and "disagreement" in map(fold, inputs)):
        return values, inputs
    _require_values(variables, text, values, inputs, where)
    undefined = int((complete & np.isnan(values)).sum())
    if undefined:
        warn(f'{where}: "{text}" is undefined for {pluralise(undefined, "forecast")}, and counts as missing.')
    for name in inputs:
        panel = variables.panel(name)
        if panel and id(panel) not in matched:
            matched.add(id(panel))
            _check_match(variables, panel, name)
    return values, inputs


def target_names(sources: Sources, targets: Targets) -> set[str]:
    """The folded names by which a column would be one of the targets."""
    columns = ["target"] if "target" in targets.columns else []
    names = [*targets.labels, *targets.series, *(name for values in targets.select(columns) for name in values)]
    return {fold(name) for name in (*names, *(sources.series.targets if sources.series else ()))}


def _leak(
    variables: Variables,
    text: str,
    values: Floats,
    inputs: dict[str, Floats],
    outcomes: list[Floats],
    doubled: Bools,
    *,
    ahead: bool,
) -> str | None:
    """Why a formula, or a variable in it, is an outcome. A forecast knows its own time and members in any case."""
    candidates = {name: own for name, own in inputs.items() if variables.panel(name) or fold(name) in OF_OUTCOMES}
    if not candidates:
        return None
    candidates[text] = values
    reason = _why_not_in_advance(variables, candidates, outcomes) if ahead else None
    if reason:
        return f'"{text}" cannot be known in advance: {reason}'
    return _own_outcome(variables, candidates, outcomes, doubled) if variables.sources.cut_at is None else None


def _why_not_in_advance(variables: Variables, candidates: dict[str, Floats], outcomes: list[Floats]) -> str | None:
    names = target_names(variables.sources, variables.targets)
    for name in candidates:
        if fold(name) in names:
            return f'"{name}" is a target of the study'
        if fold(name) in OF_OUTCOMES and variables.panel(name) is None:
            return f'"{name}" is computed from the outcome'
    for (name, values), release in product(candidates.items(), outcomes):
        target = ragged_outcome_match(values, release, variables.cases.target, variables.cases.time)
        if target is not None:
            label = variables.targets.labels[target]
            return f'the correlation of "{name}" with the outcomes of "{label}" is {CORRELATION} or more'
    return None


def _own_outcome(
    variables: Variables, candidates: dict[str, Floats], outcomes: list[Floats], doubled: Bools
) -> str | None:
    """The last check, which holds whatever let an outcome reach its own forecast."""
    for (name, values), release in product(candidates.items(), outcomes):
        rows = own_outcome_match(values, release, variables.cases.target, doubled)
        if len(rows):
            first = variables.cases[rows[0]]
            time, origin = format_times([first.time, first.origin], variables.sources.calendar.kind)
            return (
                f'"{name}" equals the outcome that is being forecast at {pluralise(len(rows), "time")} of '
                f'"{variables.targets.labels[int(first.target)]}" '
                f"(first: {release[rows[0]]:g} at {time}, origin {origin})"
            )
    return None


def _require_values(variables: Variables, text: str, values: Floats, parts: dict[str, Floats], where: str) -> None:
    for name, part in parts.items():
        if not np.isnan(part).all():
            continue
        if variables.sources.hub is None or variables.panel(name) or fold(name) not in OF_OUTCOMES:
            raise InputError(_why_empty(variables, name, where))
        # A hub gets these variables unasked, and a young one has no past to give them.
        warn(f'{where}: "{name}" needs past outcomes, and no forecast has enough. Its pools get equal weights.')
        return
    if np.isnan(values).all():
        raise InputError(f'{where}: "{text}" has no value for any forecast. Check its lags, logs and divisions.')


def _check_match(variables: Variables, panel: VintageTable, name: str) -> None:
    """A table that ends before the forecasts begin would give them all one stale value."""
    cases = variables.cases
    targets = variables.targets
    if panel.grid[-1] < panel.clock.ends(cases.origin).min() and len(np.unique(cases.origin)) > 1:
        raise InputError(_mismatch(variables, panel, name))
    lacking = [targets.labels[target] for target in np.flatnonzero(variables.groups(panel) < 0)]
    if lacking:
        warn(
            f"{panel.name} has no rows for {pluralise(len(lacking), 'target')} ({join_names(lacking, 4)}), "
            "whose local pools get equal weights."
        )


def _why_empty(variables: Variables, name: str, where: str) -> str:
    panel = variables.panel(name)
    if panel is None and fold(name) == "disagreement":
        return f"{where}: disagreement needs the means of two or more experts. Add a mean column, or distributions."
    if panel is None:
        return f'{where}: "{name}" needs past outcomes, and no forecast has any. Add them, or choose other variables.'
    if (variables.groups(panel) < 0).all():
        theirs = "/".join(panel.groups[0])
        ours = "/".join(variables.targets.select(panel.keys)[0])
        return (
            f'{panel.name} matches no forecast: its {" and ".join(panel.keys)} has values such as "{theirs}", and the '
            f'forecasts such as "{ours}". Write them in the same way.'
        )
    if not len(panel.past[variables.resolve(name) or name].value):
        return f'{panel.name}: "{name}" has no values. Fill it in, or take it out of the space.'
    return _mismatch(variables, panel, name)


def _mismatch(variables: Variables, panel: VintageTable, name: str) -> str:
    first, last = format_times(panel.calendar.ticks(panel.grid[[0, -1]]), panel.calendar.kind)
    time = variables.cases.time
    start, end = format_times([time.min(), time.max()], variables.sources.calendar.kind)
    return (
        f'{panel.name}: its times match no forecast, so none has a current value of "{name}". They run from {first} to '
        f"{last}, and the forecasts from {start} to {end}. Check the times, and any release_lag, as_of or max_age."
    )
