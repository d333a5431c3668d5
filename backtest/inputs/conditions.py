"""The conditions that results can be split by: the study's regimes, and its categorical covariates.

A condition holds at a forecast's own time, by the latest release. That is knowledge of the future, so conditions are
kept apart from the pooling variables and never reach a pool.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.date_ranges import in_ranges
from backtest.errors import InputError, warn
from backtest.inputs.series.vintages import NEVER
from backtest.inputs.variables import MAX_CATEGORIES, Variables
from backtest.study import Study

MAX_COVARIATES = 20  # that are stored as conditions; a regime can be made of any other
MAX_WHOLE_NUMBERS = 12  # a covariate with more distinct values is a quantity, not a category
TRUTH = ("false", "true")


def conditions(
    study: Study, variables: Variables, *, outline: bool = False
) -> tuple[dict[str, tuple[str, ...]], Ints | None]:
    """Each condition's labels, and every forecast's place among them (R, C), with -1 where that is unknown."""
    if variables.sources.cut_at is not None:  # an audit compares weights alone
        return {}, None
    cases = variables.cases
    evaluation = study.evaluation
    in_ranges(cases.time[:1], variables.sources.calendar.kind, evaluation.exclude, f"{study.name}, evaluation.exclude")
    latest = replace(variables, cases=replace(cases, issued=np.full(len(cases), NEVER)))
    found: dict[str, tuple[tuple[str, ...], Floats]] = {
        name: (TRUTH, _regime(study, name, latest, outline=outline)) for name in evaluation.regimes
    }
    for name, labels, codes in _categorical(study, latest):
        if len(found) >= len(evaluation.regimes) + MAX_COVARIATES:
            break
        found.setdefault(name, (labels, codes))
    if not found:
        return {}, None
    columns = [np.nan_to_num(codes, nan=-1).astype(np.int8) for _, codes in found.values()]
    return {name: labels for name, (labels, _) in found.items()}, np.column_stack(columns)


def _regime(study: Study, name: str, variables: Variables, *, outline: bool) -> Floats:
    """1 where a regime holds, 0 where it does not, and NaN where a value that it needs is missing."""
    regime = study.evaluation.regimes[name]
    where = f"{study.name}, evaluation.regimes.{name}"
    if name in variables.targets.columns:
        raise InputError(f'{where}: "{name}" is a column of the targets too. Give the regime another name.')
    if isinstance(regime, str):
        values = variables.formula(regime, where).compute(lambda each, lag: variables.read(each, lag, True)[0])
    else:
        values = in_ranges(variables.cases.time, variables.sources.calendar.kind, regime, where).astype(np.float64)
    held = set(np.unique(values[~np.isnan(values)]).tolist())
    odd = held - {0, 1}
    if odd:
        raise InputError(
            f'{where}: "{regime}" takes values such as {min(odd):g}, but a regime is true or false. '
            f'Write a comparison, such as "{regime} > 0".'
        )
    if len(held) < 2 and not outline:
        state = f"is {TRUTH[int(held.pop())]} for every forecast" if held else "is unknown for every forecast"
        warn(f"{where}: the regime {state}, so it tells none apart. Check its periods or its formula.")
    return values


def _categorical(study: Study, variables: Variables) -> Iterator[tuple[str, tuple[str, ...], Floats]]:
    """The covariates that hold text or a few whole numbers. Those in a space come first."""
    used = {variables.resolve(text) for section in study.spaces.values() for text in section.variables}
    columns = {name: panel for panel in reversed(variables.sources.covariates) for name in panel.past}
    for name in sorted(columns, key=lambda name: (name not in used, name)):
        if name in variables.targets.columns:
            continue
        labels = variables.categories(name)
        if labels:
            if 2 <= len(labels) <= MAX_CATEGORIES:
                yield name, labels, variables.read(name, 0, True)[0]
            continue
        given = columns[name].past[name].value
        numbers = [] if (given % 1).any() else np.unique(given).tolist()
        if 2 <= len(numbers) <= min(MAX_WHOLE_NUMBERS, len(given) // 2):
            values = variables.read(name, 0, True)[0]
            codes = np.where(np.isnan(values), np.nan, np.searchsorted(numbers, values))
            yield name, tuple(str(int(number)) for number in numbers), codes
