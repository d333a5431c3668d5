"""Joins every input into one batch of ragged rows, under the rules of what a forecast may see."""

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, Entries, Rows
from backtest.core.history import NEVER, visible_outcomes
from backtest.core.series import ExpertForecasts
from backtest.core.times import format_times, periods_between, within
from backtest.distributions import RIVALS, Kind
from backtest.errors import BacktestWarning, InputError, join_names, pluralise, suggest, warn
from backtest.inputs import scoring
from backtest.inputs.conditions import conditions
from backtest.inputs.defaults import with_defaults
from backtest.inputs.joining import joined, with_rivals
from backtest.inputs.labels import changes, split_by
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.layouts.nonparametric import label_range
from backtest.inputs.resolutions import resolutions_of
from backtest.inputs.slips import describe_slips, with_slips
from backtest.inputs.sources import Sources, clock_of, match_outcomes, match_revisions
from backtest.inputs.targets import Cases
from backtest.inputs.variables import Variables
from backtest.inputs.vectors import pooling_vectors
from backtest.metrics import available_metrics
from backtest.study import Study


def align(study: Study, sources: Sources, fitted: ExpertForecasts | None = None) -> Batch:
    """The aligned inputs. With an outline for `fitted`, this refuses what it can before any expert is fitted."""
    study = with_defaults(study, sources)
    outline = fitted is not None and fitted.distributions is None
    if not outline and sources.cut_at is None:
        return _align(study, sources, fitted, outline=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BacktestWarning)  # the alignment of the whole study gives them
        return _align(study, sources, fitted, outline=outline)


def _align(study: Study, sources: Sources, fitted: ExpertForecasts | None, *, outline: bool) -> Batch:
    forecasts = joined(sources, fitted)
    benchmarks = _benchmarks(study, forecasts.experts, sources)
    if study.forecasts is None or study.forecasts.rivals:
        forecasts = with_rivals(forecasts, benchmarks)
    if (np.diff(key := forecasts.case * len(forecasts.experts) + forecasts.expert) < 0).any():
        forecasts = forecasts.entries(cast(Bools, np.argsort(key)))
    benchmark = np.array([name in benchmarks or name in RIVALS for name in forecasts.experts], dtype=bool)
    targets, cases, row = forecasts.targets, forecasts.cases, forecasts.case
    member, has_distribution = ~benchmark[forecasts.expert], forecasts.distributions.given
    _require_metric(study, forecasts, member)
    _require_order(study, sources)
    resolution = resolutions_of(study, sources, forecasts)
    given = None
    if has_distribution.any():
        given = scoring.with_closed_bins(forecasts.distributions, forecasts.closed, resolution[cases.target[row]])

    def any_entry(holds: Bools) -> Bools:
        return np.bincount(row[holds], minlength=len(cases)) > 0

    def judged(log_score: Floats, outcome: Floats) -> Bools:
        """The rows at which the study's metric can tell one pool from another."""
        if study.evaluation.metric == "log_score":
            return any_entry(member & np.isfinite(log_score))
        return any_entry(member & has_distribution) & ~np.isnan(outcome)

    observed, floor = match_outcomes(sources, targets, cases), study.forecasts.floor if study.forecasts else None
    first = observed.first
    outcome = first if sources.timing.score_against == "first" else observed.latest
    revised = not np.array_equal(first, outcome, equal_nan=True)
    releases = [outcome, first] if revised else [outcome]
    scores = [scoring.log_scores(row, forecasts.score, given, y, resolution[cases.target], floor) for y in releases]

    _require_logs(study, targets.labels, cases.target, outcome)
    has_score = ~np.isnan(scores[0])
    pending = np.isnan(outcome) & ~any_entry(has_score)
    present = forecasts.listed & (outline | pending[row] | has_score | (has_distribution & ~np.isnan(outcome[row])))
    scored = judged(scores[0], outcome) | (outline & ~pending)
    if sources.cut_at is None:
        _require_evaluation(study, sources, np.unique(cases.time[scored]), has_outcomes=not pending.all())
    _warn_of_lost_times(forecasts, ~(scored | pending))
    made = cases.made(clock_of(sources))
    known_order, n_history = _own_histories(cases, np.where(judged(scores[-1], first), observed.known, NEVER), made)

    spread = np.full(len(cases), np.nan)
    texts = [text for section in study.spaces.values() for text in section.variables]
    if any("disagreement" in str(text).lower() for text in (*texts, *study.evaluation.regimes.values())):
        spread = scoring.disagreement(row, len(cases), forecasts.mean, given, present & member)
    variables, doubled = Variables(sources, targets, cases, spread), _doubled(forecasts, outcome, present & member)
    labels, z, spaces = pooling_vectors(study, variables, releases, doubled, outline=outline)
    condition_labels, codes = conditions(study, variables, outline=outline)
    period, origin_period = (
        periods_between(np.zeros_like(ticks), ticks, sources.calendar.period) for ticks in (cases.time, cases.origin)
    )
    rows = Rows(
        cases.target, cases.time, cases.origin, period, origin_period, made, observed.known, known_order, n_history,
        outcome, first, z, conditions=codes,
    )  # fmt: skip
    stated: dict[str, Any] = {"mean": forecasts.mean, "pit": forecasts.pit, "pit_below": forecasts.pit_below}
    entries = Entries(row, forecasts.expert, scores[0], scores[-1], given)
    entries = replace(entries, **{name: values for name, values in stated.items() if not np.isnan(values).all()})
    batch = Batch(
        time_kind=sources.calendar.kind,
        targets=targets.labels,
        experts=forecasts.experts,
        variables=labels,
        benchmark=benchmark,
        resolution=resolution if given is not None else np.full(len(targets), np.nan),
        rows=rows,
        entries=entries if present.all() else entries[present],
        revisions=match_revisions(sources, targets, cases),
        floor=floor,
        spaces=spaces,
        conditions=condition_labels,
        target_columns=targets.coordinates(),
        horizon_column=targets.horizon,
        categories=sources.categories,
        hashes=sources.hashes,
        hub=sources.hub,
    )
    if study.forecasts is not None and study.forecasts.keep_slips:
        return batch
    batch = with_slips(batch)
    if message := describe_slips(batch):
        warn(message)
    return batch


def _own_histories(cases: Cases, known: Ints, made: Ints) -> tuple[Ints, Ints]:
    """`Rows.known_order` and `Rows.n_history`: the histories of targets that share none."""
    known_order, n_history = np.full(len(cases), -1), np.zeros(len(cases), dtype=np.int64)
    for _, rows in split_by(cases.target):
        past, n_history[rows] = visible_outcomes(cases.time[rows], known[rows], cases.origin[rows], made[rows])
        known_order[rows[past]] = np.arange(len(past))
    return known_order, n_history


def _doubled(forecasts: ForecastTable, outcome: Floats, members: Bools) -> Bools:
    """The rows that have the outcome of the row before, and none of its members."""
    repeats = ~changes(forecasts.cases.target, outcome)
    near = members & (repeats | np.roll(repeats, -1))[forecasts.case]
    row = forecasts.case[near]
    key = forecasts.expert[near] * (len(outcome) + 1) + row
    has_members = np.bincount(row, minlength=len(outcome)) > 0
    shares = np.bincount(row[np.isin(key - 1, key)], minlength=len(outcome)) > 0
    return np.asarray(repeats & has_members & np.roll(has_members, 1) & ~shares)


def _require_logs(study: Study, labels: tuple[str, ...], target: Ints, outcome: Floats) -> None:
    """Refuse the log scale for outcomes that have no log."""
    offset = study.evaluation.log_offset
    if study.evaluation.scale == "log" and (outcome <= -offset).any():
        at = int(np.nanargmin(outcome))
        raise InputError(
            f'{study.name}, evaluation.scale: "{labels[target[at]]}" has the outcome {outcome[at]:g}, and the log '
            f"scale needs values above {-offset:g}. Raise log_offset, or use the natural scale."
        )


def _require_metric(study: Study, forecasts: ForecastTable, member: Bools) -> None:
    """Refuse a metric that some pooled expert's kind of forecast cannot give."""
    kind, has_score = forecasts.distributions.kind, ~np.isnan(forecasts.score)
    fitted_here = np.isin(forecasts.experts, list(study.experts))[forecasts.expert]
    kind = np.where(fitted_here & (kind == Kind.NONE), Kind.NORMAL, kind)  # before they are fitted, too
    given, metric = member & (has_score | (kind != Kind.NONE)), study.evaluation.metric

    def offered(entries: Bools) -> tuple[str, ...]:
        return tuple(available_metrics(np.unique(kind[entries]), bool(has_score[entries].all())))

    if not given.any() or metric in (others := offered(given)):
        return
    entries = {name: given & (forecasts.expert == index) for index, name in enumerate(forecasts.experts)}
    lacking = [name for name, own in entries.items() if own.any() and metric not in offered(own)]
    remedy = (
        f'They can give: {", ".join(others)}. Choose one under [evaluation], such as metric = "{others[0]}".'
        if others
        else "No metric suits all the experts, so leave some out or make them benchmarks."
    )
    raise InputError(
        f"{study.name}, evaluation.metric: the forecasts of {join_names(lacking or forecasts.experts, 4)} "
        f"cannot give {metric}. {remedy}"
    )


def _require_order(study: Study, sources: Sources) -> None:
    """Refuse the ranked probability score for words, which only the study or a hub can put in order."""
    categories = sources.categories
    stated = sources.hub is not None or (study.forecasts is not None and study.forecasts.categories)
    if (
        study.evaluation.metric == "rps"
        and len(categories) > 2
        and not stated
        and not all(map(label_range, categories))
    ):
        raise InputError(
            f'{study.name}: the metric "rps" depends on the order of the categories, and nothing gives that. Under '
            f"[forecasts], list them from the lowest to the highest in categories = [...]: {join_names(categories)}."
        )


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


def _require_evaluation(study: Study, sources: Sources, times: Ints, *, has_outcomes: bool) -> None:
    """Refuse an evaluation period that holds none of the scored `times`."""
    kind, period = sources.calendar.kind, study.evaluation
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
        first = forecasts.case_name(int(lost.argmax()))
        warn(
            f"At {pluralise(int(lost.sum()), 'time')} every pooled expert is absent or scores -inf (first: {first}). "
            "Such a time gets no log score and enters no history of log scores."
        )
