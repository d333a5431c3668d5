"""The first stage of a run: fits the experts on the workers, and reuses the fits that are kept."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from backtest.core.series import ExpertFit, ExpertForecasts, Series
from backtest.core.times import format_times
from backtest.distributions import Distributions
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.experts.fitting import FitKeys, Forecaster, fit_all, forecasters, keys
from backtest.experts.schedule import FitTask, Schedule, model_of, schedule
from backtest.store.cache import Cache, Entry
from backtest.study import Study

if TYPE_CHECKING:
    from backtest.engine.executor import Executor

_TASK_SECONDS = 1.0
_MAX_JOBS = 1000  # in a task, since its fits come back to the client in one piece
_NO_REGRESSOR = ExpertFit(Distributions.empty(0), "a known-in-advance regressor has no value at the forecast's time")


@dataclass(frozen=True)
class _Jobs:
    """The jobs of one task, by key. Dask would search a bare list or dict item by item."""

    jobs: dict[FitKeys, FitTask]


@dataclass(frozen=True)
class FitCount:
    """How many fits were made in this run, how many were reused, and how many of both had failed."""

    fitted: int = 0
    reused: int = 0
    failed: int = 0


def estimate(study: Study, series: Series, cache: Cache) -> tuple[int, float]:
    """How many fits a run would make, and roughly their seconds on one core.

    Studies that are given the same cache count a fit that they share once.
    """
    jobs = [job for job in schedule(study, series).jobs() if job.horizons]
    named = zip(keys(jobs, forecasters(study, series), series), jobs, strict=True)
    left = {key: job for key, job in named if not any(name in cache or name in cache.in_use for name in key)}
    random = {name: model_of(section).random for name, section in study.experts.items()}
    cache.in_use.update(key.seeded if random[job.unit.expert] else key.unseeded for key, job in left.items())
    return len(left), sum(_seconds(study, list(left.values())))


def fit_experts(study: Study, series: Series, cache: Cache, executor: "Executor") -> tuple[ExpertForecasts, FitCount]:
    """Every forecast of the study's experts. The caller closes the cache, once all studies that share it are fitted."""
    plan = schedule(study, series)
    experts = forecasters(study, series)
    jobs = list(plan.jobs())
    names = keys(jobs, experts, series)
    found = {key: _from_entry(cache[name]) for key in names for name in key if name in cache}
    left = [(key, job) for key, job in zip(names, jobs, strict=True) if job.horizons and key not in found]
    if left:
        found |= _fit_on_workers(study, series, experts, left, cache, executor)
    fits = [found.get(key, _NO_REGRESSOR) for key in names]
    fitted = _assemble(plan, jobs, fits)
    _report(study, series, plan, fitted, list(zip(jobs, fits, strict=True)))
    reused = sum(bool(job.horizons) for job in jobs) - len(left)
    return fitted, FitCount(len(left), reused, sum(bool(fit.failure) for fit in fits))


def _to_entry(fit: ExpertFit) -> Entry:
    given = fit.forecasts
    return [given.kind.tolist(), given.size.tolist(), fit.failure, fit.notes], given.values.astype("<f8").tobytes()


def _from_entry(entry: Entry) -> ExpertFit:
    (kind, size, failure, notes), values = entry
    return ExpertFit(Distributions(kind, size, np.frombuffer(values, "<f8")), failure, tuple(notes))


def _seconds(study: Study, jobs: list[FitTask]) -> Iterator[float]:
    models = {name: (model_of(section), section.settings, section.built_in) for name, section in study.experts.items()}
    for unit, origin, horizons in jobs:
        model, settings, built_in = models[unit.expert]
        rows = min(origin + 1, unit.window or origin + 1)
        yield model.seconds(settings, rows, unit.coefficients) * (len(horizons) if built_in and not model.joint else 1)


def _fit_batch(batch: _Jobs, series: Series, experts: Mapping[str, Forecaster]) -> list[tuple[ExpertFit, bool]]:
    return fit_all(batch.jobs.values(), series, experts)


def _fit_on_workers(
    study: Study,
    series: Series,
    experts: Mapping[str, Forecaster],
    left: list[tuple[FitKeys, FitTask]],
    cache: Cache,
    executor: "Executor",
) -> dict[FitKeys, ExpertFit]:
    seconds = list(_seconds(study, [job for _, job in left]))
    executor.expect(sum(seconds))
    limit = min(_TASK_SECONDS, max(0.1, sum(seconds) / (4 * executor.workers)))
    seconds = [max(each, limit / _MAX_JOBS) for each in seconds]
    batches: dict[int, _Jobs] = {}
    for task, (key, job) in zip((np.cumsum(seconds) // limit).tolist(), left, strict=True):
        batches.setdefault(task, _Jobs({})).jobs[key] = job
    shared = executor.share(series), executor.share(experts)
    made: dict[FitKeys, ExpertFit] = {}
    for batch, fits in executor.map(
        _fit_batch,
        list(batches.values()),
        total=len(left),
        description="Fitting experts",
        size=lambda batch: len(batch.jobs),
        shared=shared,
        holds_gil=True,
    ):
        lasting = {}
        for key, (fit, seeded) in zip(batch.jobs, fits, strict=True):
            made[key] = fit
            if fit.lasting:
                lasting[key.seeded if seeded else key.unseeded] = _to_entry(fit)
        cache.add(lasting)
    return made


def _assemble(plan: Schedule, jobs: list[FitTask], fits: list[ExpertFit]) -> ExpertForecasts:
    parts = [Distributions.empty(0), *(fit.forecasts for fit in fits)]
    flat = Distributions(
        *(np.concatenate([getattr(part, name) for part in parts]) for name in ("kind", "size", "values"))
    )
    cells = [cell for job, fit in zip(jobs, fits, strict=True) if not fit.failure for cell in plan.cells(job)]
    listed = plan.outline.listed
    return replace(plan.outline, distributions=flat.scatter(listed.shape, cells).where(listed))


def _report(
    study: Study, series: Series, plan: Schedule, fitted: ExpertForecasts, results: list[tuple[FitTask, ExpertFit]]
) -> None:
    """Refuse an expert that never fitted. Then one warning an expert for its failures, and one for its notes."""
    assert fitted.distributions is not None
    given = fitted.distributions.given
    messages = []
    for at, expert in enumerate(fitted.experts):
        own = [(job, fit) for job, fit in results if job.unit.expert == expert]
        failures = [(job, fit.failure) for job, fit in own if fit.failure]
        if not given[..., at].any():
            cause = _failure(series, *failures[-1]) if failures else _NO_REGRESSOR.failure
            raise InputError(
                f"{study.name}, experts.{expert}: no fit succeeded, of {len(own):,}. The last, {cause}. "
                "Mend the data or the expert, or remove it. Finished fits are kept."
            )
        absent = int((fitted.listed[..., at] & ~given[..., at]).sum())
        if absent:
            failures = failures or [(job, _NO_REGRESSOR.failure) for job, _ in own if job.horizons != plan.horizons]
            messages.append(
                f'Expert "{expert}" failed in {len(failures):,} of {pluralise(len(own), "fit")}, and is absent from '
                f"{pluralise(absent, 'forecast')}. First {'; '.join(_causes(series, failures)[:3])}."
            )
        notes = Counter(note for _, fit in own for note in fit.notes)
        if notes:
            said = (f"{note} ({pluralise(count, 'fit')})" for note, count in notes.most_common())
            messages.append(f'Expert "{expert}": {join_names(said, 4)}.')
    for message in messages:
        warn(message)


def _causes(series: Series, failures: list[tuple[FitTask, str]]) -> list[str]:
    """The first failure of each kind. Those that differ only in their numbers are of one kind."""
    first: dict[str, tuple[FitTask, str]] = {}
    for job, failure in failures:
        first.setdefault(re.sub(r"\d", "", failure), (job, failure))
    return [_failure(series, *each) for each in first.values()]


def _failure(series: Series, job: FitTask, failure: str) -> str:
    origin = format_times(series.times[[job.origin]], series.time_kind)[0]
    return f"for {join_names(job.unit.targets, 3)} at origin {origin}: {failure}"
