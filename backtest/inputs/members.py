"""Keeps what is no forecast out of the pools: flags, counters, covariates and the outcome itself."""

from dataclasses import replace

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.distributions import Kind
from backtest.errors import InputError, join_names, warn
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.sources import Sources, match_outcomes
from backtest.study.sources import Forecasts

_ENOUGH = 6  # values, to tell a pattern from chance
_FACTOR = 3.0  # a forecast lies within this factor of its series' range of outcomes
_NEAR = 0.1  # a model has at least this share of such forecasts


def with_only_forecasts(sources: Sources, section: Forecasts, columns: set[str]) -> Sources:
    """The sources without the experts that turn out to be something else."""
    forecasts = sources.forecasts
    assert forecasts is not None
    outcome = match_outcomes(sources, forecasts.targets, forecasts.cases).latest
    named = {*section.benchmarks, *(section.models if isinstance(section.models, list) else ())}
    found = _not_forecasts(forecasts, outcome, columns, named)
    if not found:
        return sources
    told = join_names(f'"{name}" ({what})' for name, what in found.items())
    ignored = tuple(name for name in found if name in columns)
    if len(found) == len(forecasts.experts):
        raise InputError(f"[forecasts] holds no forecasts, only {told}. If any is a model, list it under models.")
    if ignored and "ignore" in section.model_fields_set:
        raise InputError(f"[forecasts]: these are no forecasts: {told}. Add them to ignore, or list them under models.")
    warn(f"[forecasts]: left out {told}. If that is a model after all, list every model under models.")
    forecasts = forecasts.without(found)
    return replace(sources, targets=forecasts.targets, forecasts=forecasts, ignored=ignored)


def _not_forecasts(forecasts: ForecastTable, outcome: Floats, columns: set[str], named: set[str]) -> dict[str, str]:
    """The experts that are plainly something else, each with what it is. One that may be either is refused.

    `outcome` is each case's. `columns` are the experts that were taken for one only because their column holds numbers,
    and `named` those that the study itself calls experts.
    """
    given = forecasts.distributions
    is_point = given.kind == Kind.POINT
    points = given.where(is_point).points()
    series = forecasts.targets.series_codes[forecasts.cases.target]
    low, high = _usual_range(series, outcome)
    found: dict[str, str] = {}
    near: dict[str, bool] = {}
    for code, name in enumerate(forecasts.experts):
        own = np.flatnonzero((forecasts.expert == code) & is_point)
        case = forecasts.case[own]
        value = points[own]
        known = ~np.isnan(outcome[case])
        if known.any():
            near[name] = bool(((value >= low[case]) & (value <= high[case])).sum() >= _NEAR * known.sum())
        if name in named:
            continue
        if _is_outcome(value[known], outcome[case][known], series[case][known]):
            found[name] = "the outcome itself"
        elif name in columns and _is_flag(value, outcome[case][known]):
            found[name] = "a flag"
        elif name in columns and _is_counter(value, outcome[case]):
            found[name] = "a counter"
    far = [name for name in near if not near[name] and name in columns and name not in {*found, *named}]
    if far and any(near[name] for name in near if name not in found):
        listed = ", ".join(f'"{name}"' for name in far)
        raise InputError(
            f"[forecasts]: the values of {join_names(far)} lie nowhere near the outcomes, so they may be no forecasts. "
            f"Set ignore = [{listed}] to leave them out, or list every model under models to pool them."
        )
    return found


def _usual_range(series: Ints, outcome: Floats) -> tuple[Floats, Floats]:
    """For each case, the range of its series' outcomes, widened; NaN where its own outcome is unknown."""
    least = np.full(series.max() + 1, np.nan)
    most = least.copy()
    np.fmin.at(least, series, outcome)
    np.fmax.at(most, series, outcome)
    low = np.minimum(least / _FACTOR, least * _FACTOR)[series]
    high = np.maximum(most / _FACTOR, most * _FACTOR)[series]
    return np.where(np.isnan(outcome), np.nan, low), high


def _is_outcome(value: Floats, outcome: Floats, series: Ints) -> bool:
    """A model may well be exact on a constant series, so only the times at which the outcome has moved count."""
    if not np.allclose(value[:_ENOUGH], outcome[:_ENOUGH], rtol=1e-6, atol=0):
        return False
    moves = (np.diff(outcome) != 0) & (np.diff(series) == 0)
    return bool(moves.sum() >= _ENOUGH - 1 and np.allclose(value, outcome, rtol=1e-6, atol=0))


def _is_flag(value: Floats, outcome: Floats) -> bool:
    """Nothing but 0 and 1, beside outcomes that a naive forecast could not follow in that way."""
    if not value.any() or value.min() != 0 or value.max() != 1 or (value % 1).any():
        return False
    beyond = int(((outcome < 0) | (outcome > 1)).sum())
    return beyond >= 2 * _ENOUGH or 2 * beyond > len(outcome)


def _is_counter(value: Floats, outcome: Floats) -> bool:
    """Whole numbers that mostly rise by 1 from each time to the next, as the outcomes do not."""
    if len(value) < _ENOUGH or (value[:_ENOUGH] % 1).any() or (value % 1).any():
        return False
    counts = (np.diff(value) == 1).mean()
    return bool(counts > 0.6 and (np.diff(outcome) == 1).mean() < counts / 2)
