"""Lays every input on the axes target, time and expert, under the rules of what a forecast may see."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Aligned
from backtest.core.series import ExpertForecasts
from backtest.core.times import NO_TIME, format_times, within
from backtest.distributions import RIVALS
from backtest.errors import BacktestWarning, InputError, pluralise, suggest, warn
from backtest.inputs import limits, scoring
from backtest.inputs.histories import histories
from backtest.inputs.joining import joined, with_rivals
from backtest.inputs.layouts.catalogue import ForecastTable
from backtest.inputs.outcomes import clock_of, match_outcomes
from backtest.inputs.resolutions import resolve_bin_widths
from backtest.inputs.series.vintages import NEVER
from backtest.inputs.sources import Sources
from backtest.inputs.variables import Variables
from backtest.inputs.vectors import pooling_vectors
from backtest.study import Study


def align(study: Study, sources: Sources, fitted: ExpertForecasts | None = None) -> Aligned:
    """The aligned inputs. With an outline for `fitted`, this refuses what it can before any expert is fitted."""
    outline = fitted is not None and fitted.distributions is None
    if not outline and sources.cut_at is None:
        return _align(study, sources, fitted, outline=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BacktestWarning)  # the alignment of the whole study gives them
        return _align(study, sources, fitted, outline=outline)


class _Axes:
    """Spreads the values of slots and of entries over the axes."""

    def __init__(self, forecasts: ForecastTable) -> None:
        self.times, self.column = np.unique(forecasts.slots.time, return_inverse=True)
        self.shape = (len(forecasts.targets), len(self.times), len(forecasts.experts))
        self.slot: Ints = forecasts.slots.target * len(self.times) + self.column
        self.entry: Ints = self.slot[forecasts.slot] * len(forecasts.experts) + forecasts.expert

    def of_slots(self, values: NDArray[Any], fill: float) -> NDArray[Any]:
        dense = np.full(self.shape[:2], fill, dtype=values.dtype)
        dense.reshape(-1)[self.slot] = values
        return dense

    def of_entries(self, values: NDArray[Any], fill: float) -> NDArray[Any]:
        dense = np.full(self.shape, fill, dtype=values.dtype)
        dense.reshape(-1)[self.entry] = values
        return dense

    def at_slots(self, dense: NDArray[Any]) -> NDArray[Any]:
        return dense.reshape(-1)[self.slot]


def _align(study: Study, sources: Sources, fitted: ExpertForecasts | None, *, outline: bool) -> Aligned:
    forecasts = joined(sources, fitted)
    remedy = "Split the study into several, with fewer targets each."
    cells = len(forecasts.targets) * len(np.unique(forecasts.slots.time)) * len(forecasts.experts)
    limits.require_within(cells, limits.MAX_CELLS, study.name, "targets × times × experts", remedy)
    benchmarks = _benchmarks(study, forecasts.experts, sources)
    if study.forecasts is None or study.forecasts.rivals:
        forecasts = with_rivals(forecasts, benchmarks)
    benchmark = np.array([name in benchmarks or name in RIVALS for name in forecasts.experts], dtype=bool)
    targets, slots, axes = forecasts.targets, forecasts.slots, _Axes(forecasts)
    settled = resolve_bin_widths(
        study, sources, targets, slots, forecasts.slot, forecasts.distributions, forecasts.score
    )
    resolution = np.array([settled[label] for label in targets.labels], dtype=np.float64)
    given = None
    if forecasts.distributions.given.any():
        widths = resolution[slots.target[forecasts.slot]]
        given = scoring.with_closed_bins(forecasts.distributions, forecasts.closed, widths)
        given = given.scatter(axes.shape, axes.entry)

    observed = match_outcomes(sources, targets, slots)
    first = axes.of_slots(observed.first, np.nan)
    outcome = first if sources.timing.score_against == "first" else axes.of_slots(observed.latest, np.nan)
    revised = not np.array_equal(first, outcome, equal_nan=True)
    stated, floor = axes.of_entries(forecasts.score, np.nan), study.forecasts.floor if study.forecasts else None
    score = scoring.scores(stated, given, outcome, resolution, floor)
    first_score = scoring.scores(stated, given, first, resolution, floor) if revised else score
    scoring.doubt_resolution(targets.labels, outcome, resolution)

    listed = axes.of_entries(forecasts.listed, False)
    pending = np.isnan(outcome) & np.isnan(score).all(axis=-1)
    present = listed & (outline | pending[..., None] | ~np.isnan(score))
    usable = np.asarray(np.isfinite(first_score[..., ~benchmark]).any(axis=-1))
    scored = np.isfinite(score[..., ~benchmark]).any(axis=-1) | (outline & ~pending)
    if sources.cut_at is None:
        _require_evaluation(
            study, sources, axes.times, scored, has_outcomes=not pending[slots.target, axes.column].all()
        )
    _warn_of_lost_times(forecasts, ~axes.at_slots(scored | pending))
    order, length = histories(
        slots, axes.at_slots(usable) & (observed.known != NEVER), observed.known, slots.made(clock_of(sources))
    )

    spread = np.full(len(slots), np.nan)
    if any("disagreement" in text.lower() for section in study.spaces.values() for text in section.variables):
        spread = axes.at_slots(
            scoring.disagreement(axes.of_entries(forecasts.mean, np.nan), given, present & ~benchmark)
        )
    releases: list[Floats] = [outcome, first] if revised else [outcome]
    variables = Variables(sources, targets, slots, spread)
    labels, z, spaces = pooling_vectors(study, variables, axes.column, releases, outline=outline)
    aligned = Aligned(
        time_kind=sources.calendar.kind,
        targets=targets.labels,
        times=axes.times,
        experts=forecasts.experts,
        variables=labels,
        benchmark=benchmark,
        origin=axes.of_slots(slots.origin, NO_TIME),
        outcome=outcome,
        expert_score=score,
        present=present,
        known_order=axes.of_slots(order, -1),
        n_history=axes.of_slots(length, 0),
        z=z,
        spaces=spaces,
        target_columns=targets.coordinates(),
        distributions=given,
        resolution=None if given is None else resolution,
        categories=sources.categories,
        hashes=sources.hashes,
        hub=sources.hub,
    )
    return replace(aligned, first_outcome=first, first_score=first_score) if revised else aligned


def _benchmarks(study: Study, experts: tuple[str, ...], sources: Sources) -> set[str]:
    named = study.forecasts.benchmarks if study.forecasts else []
    for name in named:
        if name not in experts and name not in study.experts and sources.cut_at is None:
            raise InputError(
                f'{study.name}, forecasts.benchmarks: there is no expert "{name}". {suggest(name, experts)}'
            )
    built_in = {name for name, section in study.experts.items() if section.is_benchmark}
    benchmarks = {*named, *built_in}
    if benchmarks >= set(experts) and sources.cut_at is None:
        raise InputError(
            f"{study.name}: every expert is a benchmark, so there is nothing to pool. "
            "Add an expert, take one out of benchmarks, or give a built-in one benchmark = false."
        )
    return benchmarks


def _require_evaluation(study: Study, sources: Sources, times: Ints, scored: Bools, *, has_outcomes: bool) -> None:
    kind, period = sources.calendar.kind, study.evaluation
    times = times[scored.any(axis=0)]
    if not len(times):
        if has_outcomes:
            raise InputError(f"{study.name}: no pooled expert has a finite score at any time. Check the forecasts.")
        raise InputError(
            f"{study.name}: no forecast has a score or an outcome. "
            "Add an outcome column, or [outcomes] with the times that are forecast."
        )
    names = (f"{study.name}, evaluation.start", f"{study.name}, evaluation.end")
    first, last = format_times(times[[0, -1]], kind)
    if not within(times, kind, period.start, period.end, names).any():
        bounds = " ".join(f"{word} {at}" for word, at in (("from", period.start), ("to", period.end)) if at is not None)
        raise InputError(
            f"{study.name}, evaluation: the period {bounds} has no data. The scored forecasts run from {first} to "
            f"{last}. Change start or end."
        )
    if not within(times, kind, period.tune_from, None, (f"{study.name}, evaluation.tune_from", "")).any():
        warn(f"tune_from is {period.tune_from}, after the last score ({last}), so pools keep their first cell.")


def _warn_of_lost_times(forecasts: ForecastTable, lost: Bools) -> None:
    if lost.any():
        at, slots = int(lost.argmax()), forecasts.slots
        time = format_times(slots.time[[at]], forecasts.calendar.kind)[0]
        first = f"{forecasts.targets.labels[slots.target[at]]} at {time}"
        warn(
            f"At {pluralise(int(lost.sum()), 'time')} every pooled expert is absent or scores -inf (first: {first}). "
            "Such a time gets no pool score and enters no history."
        )
