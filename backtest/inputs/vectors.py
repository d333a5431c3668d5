"""Works out the pooling vectors of every space, and refuses those that see an outcome or see nothing."""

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
    columns = {
        name: [(text, part) for text in section.variables for part in variables.parts(text)]
        for name, section in study.spaces.items()
    }
    labels = sorted({study.spaces[name].label(*column) for name in columns for column in columns[name]})
    remedy = "Use fewer variables, or split the study."
    limits.require_within(outcomes[0].size * len(labels), limits.MAX_CELLS, study.name, "values of variables", remedy)
    z = np.full((*outcomes[0].shape, len(labels)), np.nan)
    cases, leaks, spaces = variables.cases, dict[str, str | None](), list[Space]()

    matched: list[VintageTable] = []

    def work_out(text: str, label: str, ahead: bool, where: str) -> str | None:
        """Fill in a variable, and say why it is an outcome if it is."""
        formula = variables.formula(text, where)
        parts = {name: variables.read(name, 0, ahead)[0] for name in formula.names}
        complete = np.ones(len(cases), dtype=bool)

        def read(name: str, lag: int) -> Floats:
            part = parts[name] if lag == 0 else variables.read(name, lag, ahead)[0]
            complete[np.isnan(part)] = False
            return part

        values = formula.compute(read)
        values = np.where(np.isfinite(values), values, np.nan)
        z[..., labels.index(label)] = values
        if variables.sources.cut_at is None and not (outline and "disagreement" in map(fold, formula.names)):
            _require_values(variables, text, values, parts, where)
            if undefined := int((complete & np.isnan(values)).sum()):
                warn(f'{where}: "{text}" is undefined for {pluralise(undefined, "forecast")}, and counts as missing.')
            for name in formula.names:
                if (panel := variables.panel(name)) and not any(panel is other for other in matched):
                    matched.append(panel)
                    _check_match(variables, panel, name)
        stored = {name: part for name, part in parts.items() if not _is_own(variables, name)}
        stored |= {text: values} if stored else {}
        if ahead and (leak := _leak(variables, stored, outcomes)):
            return f'"{text}" cannot be known in advance: {leak}'
        return _own_outcome(variables, stored, outcomes, doubled) if variables.sources.cut_at is None else None

    for name, section in study.spaces.items():
        where = f"{study.name}, spaces.{name}"
        for text, part in columns[name]:
            if (label := section.label(text, part)) not in leaks:
                leaks[label] = work_out(part, label, section.in_advance(text), where)
            if leaks[label] and not section.allow_lookahead:
                remedy = "Take it out of known_in_advance" if section.in_advance(text) else "Correct how it is dated"
                raise InputError(
                    f"{where}: {leaks[label]}, so the weights would see the future. {remedy} or, to run it marked as "
                    "look-ahead, set allow_lookahead = true."
                )
        expanded = section.expand(name, variables.parts)
        spaces += [replace(space, lookahead=any(map(leaks.get, space.variables))) for space in expanded]
    return tuple(labels), z, tuple(spaces)


def target_names(sources: Sources, targets: Targets) -> set[str]:
    """The folded names by which a column would be one of the targets."""
    columns = ["target"] if "target" in targets.columns else []
    names = [*targets.labels, *targets.series, *(name for values in targets.select(columns) for name in values)]
    return {fold(name) for name in (*names, *(sources.series.targets if sources.series else ()))}


def _is_own(variables: Variables, name: str) -> bool:
    """Whether a variable belongs to the forecast itself, which knows it whatever the outcome."""
    return variables.panel(name) is None and fold(name) not in OF_OUTCOMES


def _leak(variables: Variables, candidates: dict[str, Floats], outcomes: list[Floats]) -> str | None:
    names, cases = target_names(variables.sources, variables.targets), variables.cases
    for name in candidates:
        if fold(name) in names:
            return f'"{name}" is a target of the study'
        if fold(name) in OF_OUTCOMES and variables.panel(name) is None:
            return f'"{name}" is worked out from the outcome'
    for name, values in candidates.items():
        for release in outcomes:
            if (target := ragged_outcome_match(values, release, cases.target, cases.time)) is not None:
                label = variables.targets.labels[target]
                return f'the correlation of "{name}" with the outcomes of "{label}" is {CORRELATION} or more'
    return None


def _own_outcome(
    variables: Variables, candidates: dict[str, Floats], outcomes: list[Floats], doubled: Bools
) -> str | None:
    """The last check, which holds whatever let an outcome reach its own forecast."""
    for (name, values), release in product(candidates.items(), outcomes):
        if len(rows := own_outcome_match(values, release, variables.cases.target, doubled)):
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
    cases, targets = variables.cases, variables.targets
    if panel.grid[-1] < panel.clock.ends(cases.origin).min() and len(np.unique(cases.origin)) > 1:
        raise InputError(_mismatch(variables, panel, name))
    if lacking := [targets.labels[target] for target in np.flatnonzero(variables.groups(panel) < 0)]:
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
        theirs, ours = "/".join(panel.groups[0]), "/".join(variables.targets.select(panel.keys)[0])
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
