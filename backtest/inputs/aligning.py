"""Joins every input into one batch of ragged rows, under the rules of what a forecast may see."""

from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch, Entries, Rows
from backtest.core.history import NEVER, visible_outcomes
from backtest.core.series import ExpertForecasts
from backtest.core.times import format_times, periods_between, within
from backtest.distributions import RIVALS, Kind
from backtest.errors import InputError, collected_warnings, join_names, pluralise, suggest, warn
from backtest.inputs import scoring
from backtest.inputs.conditions import conditions
from backtest.inputs.defaults import with_defaults
from backtest.inputs.joining import joined, with_rivals, with_slips_out_of_rivals
from backtest.inputs.labels import changes
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.layouts.nonparametric import unknown_order
from backtest.inputs.resolutions import resolutions_of
from backtest.inputs.scales import require_past, series_scales
from backtest.inputs.slips import describe_slips, with_slips
from backtest.inputs.sources import Sources, clock_of, match_outcomes, match_revisions
from backtest.inputs.targets import Cases, Targets
from backtest.inputs.variables import Variables
from backtest.inputs.vectors import pooling_vectors
from backtest.metrics import available_metrics
from backtest.study import Study


def align(
    study: Study, sources: Sources, fitted: ExpertForecasts | None = None, *, warns_of_slips: bool = True
) -> Batch:
    """The aligned inputs. With an outline for `fitted`, this refuses what it can before any expert is fitted."""
    study = with_defaults(study, sources)
    outline = fitted is not None and fitted.distributions is None
    if not outline and sources.cut_at is None:
        batch = _align(study, sources, fitted, outline=False)
        for message in describe_slips(batch) if warns_of_slips else ():
            warn(message)
        return batch
    with collected_warnings():  # the alignment of the whole study gives them
        return _align(study, sources, fitted, outline=outline)


def _align(study: Study, sources: Sources, fitted: ExpertForecasts | None, *, outline: bool) -> Batch:
    forecasts, benchmark = _all_forecasts(study, sources, fitted)
    targets = forecasts.targets
    cases = forecasts.cases
    member = ~benchmark[forecasts.expert]
    _require_metric(study, forecasts, member)
    _require_order(study, sources)
    resolution = resolutions_of(study, sources, forecasts)
    floor = study.forecasts.floor if study.forecasts else None

    observed = match_outcomes(sources, targets, cases)
    outcome = observed.first if sources.timing.score_against == "first" else observed.latest
    releases = [outcome] if np.array_equal(observed.first, outcome, equal_nan=True) else [outcome, observed.first]
    _require_logs(study, targets.labels, cases.target, outcome)
    entries = _scored_entries(forecasts, releases, resolution[cases.target], floor)
    given = entries.distributions

    has_score = ~np.isnan(entries.log_score)
    pending = np.isnan(outcome) & ~_any_entry(forecasts, has_score)
    scorable = has_score | (forecasts.distributions.given & ~np.isnan(outcome)[entries.row])
    present = forecasts.listed & (outline | pending[entries.row] | scorable)
    scored = _judged(study, forecasts, member, entries.log_score, outcome) | (outline & ~pending)
    if sources.cut_at is None:
        _require_evaluation(study, sources, np.unique(cases.time[scored]), has_outcomes=not pending.all())
    _warn_of_lost_times(study, forecasts, ~(scored | pending))

    made = cases.made(clock_of(sources))
    teaches = _judged(study, forecasts, member, entries.first_score, observed.first)
    known_order, n_history = _own_histories(cases, np.where(teaches, observed.known, NEVER), made)
    variables = Variables(sources, targets, cases, _disagreement(study, forecasts, entries, present & member))
    doubled = _doubled(forecasts, outcome, present & member) if study.spaces else np.zeros(len(cases), dtype=bool)
    labels, z, spaces = pooling_vectors(study, variables, releases, doubled, outline=outline)
    condition_labels, codes = conditions(study, variables, outline=outline)
    period, origin_period = (
        periods_between(np.zeros(1, np.int64), ticks, sources.calendar.period) for ticks in (cases.time, cases.origin)
    )
    scales = {} if given is None else series_scales(study, sources, targets, cases)
    rows = Rows(
        cases.target, cases.time, cases.origin, period, origin_period, made, observed.known, known_order, n_history,
        outcome, observed.first, z, conditions=codes, **scales,
    )  # fmt: skip
    if sources.cut_at is None:
        require_past(study, sources, rows, scored)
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
        bounds=_bounds(study, targets),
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
    batch = with_slips(batch, sources.past)
    if sources.forecasts is not None and not set(RIVALS) & set(sources.forecasts.experts):
        batch = with_slips_out_of_rivals(batch)
    return batch


def _bounds(study: Study, targets: Targets) -> Floats | None:
    """(N, 2) the bounds that the study states."""
    given = study.forecasts.bounds if study.forecasts else None
    if given is None:
        return None
    return np.array([pair or (-np.inf, np.inf) for pair in targets.setting(given)], np.float64)


def _own_histories(cases: Cases, known: Ints, made: Ints) -> tuple[Ints, Ints]:
    """`Rows.known_order` and `Rows.n_history`: the histories of targets that share none."""
    entering = known != NEVER
    # One call of the rule serves all targets, once each target's moments are moved past those of the one before.
    moments = (cases.time, np.where(entering, known, cases.time), cases.origin, made)
    distinct = np.unique(np.concatenate([np.unique(each) for each in moments]))
    time, published, origin, made = (np.searchsorted(distinct, each) + cases.target * len(distinct) for each in moments)
    order, seen = visible_outcomes(time, np.where(entering, published, NEVER), origin, made)
    before = np.searchsorted(cases.target[order], cases.target)  # the outcomes of the earlier targets
    known_order = np.full(len(cases), -1)
    known_order[order] = np.arange(len(order)) - before[order]
    return known_order, seen - before


def _all_forecasts(study: Study, sources: Sources, fitted: ExpertForecasts | None) -> tuple[ForecastTable, Bools]:
    """The forecasts that were read, fitted or averaged, by case and expert, and which experts are benchmarks."""
    forecasts = joined(sources, fitted)
    benchmarks = _benchmarks(study, forecasts.experts, sources)
    if study.forecasts is None or study.forecasts.rivals:
        forecasts = with_rivals(forecasts, benchmarks)
    if forecasts is not sources.forecasts:
        forecasts = forecasts.entries(
            np.argsort(forecasts.case * len(forecasts.experts) + forecasts.expert, kind="stable")
        )
    return forecasts, np.array([name in benchmarks or name in RIVALS for name in forecasts.experts], dtype=bool)


def _scored_entries(
    forecasts: ForecastTable, releases: list[Floats], resolution: Floats, floor: float | None
) -> Entries:
    """The entries, with their log scores against the first and the last of `releases`. Those are by case."""
    row = forecasts.case
    given = None
    if forecasts.distributions.given.any():
        given = scoring.with_closed_bins(forecasts.distributions, forecasts.closed, resolution[row])
    scores = [scoring.log_scores(row, forecasts.score, given, outcome, resolution, floor) for outcome in releases]
    stated: dict[str, Any] = {"mean": forecasts.mean, "pit": forecasts.pit, "pit_below": forecasts.pit_below}
    stated = {name: values for name, values in stated.items() if not np.isnan(values).all()}
    return Entries(row, forecasts.expert, scores[0], scores[-1], given, **stated)


def _any_entry(forecasts: ForecastTable, holds: Bools) -> Bools:
    return np.bincount(forecasts.case[holds], minlength=len(forecasts.cases)) > 0


def _judged(study: Study, forecasts: ForecastTable, member: Bools, log_score: Floats, outcome: Floats) -> Bools:
    """The cases at which the study's metric can tell one pool from another."""
    if study.evaluation.metric == "log_score":
        return _any_entry(forecasts, member & np.isfinite(log_score))
    return _any_entry(forecasts, member & forecasts.distributions.given) & ~np.isnan(outcome)


def _disagreement(study: Study, forecasts: ForecastTable, entries: Entries, members: Bools) -> Floats:
    """The members' disagreement in each case. It is computed only if a space or a regime names it."""
    texts = [text for section in study.spaces.values() for text in section.variables]
    if not any("disagreement" in str(text).lower() for text in (*texts, *study.evaluation.regimes.values())):
        return np.full(len(forecasts.cases), np.nan)
    return scoring.disagreement(entries.row, len(forecasts.cases), forecasts.mean, entries.distributions, members)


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
    has_score = ~np.isnan(forecasts.score)
    kind = forecasts.distributions.kind
    fitted_here = np.isin(forecasts.experts, list(study.experts))[forecasts.expert]
    kind = np.where(fitted_here & (kind == Kind.NONE), np.int8(Kind.NORMAL), kind)  # before they are fitted, too
    given = member & (has_score | (kind != Kind.NONE))
    metric = study.evaluation.metric

    def offered(entries: Bools) -> tuple[str, ...]:
        return available_metrics(np.flatnonzero(np.bincount(kind[entries])), bool(has_score[entries].all()))

    others = offered(given)
    if not given.any() or metric in others:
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
    stated = sources.hub is not None or bool(study.forecasts and study.forecasts.categories)
    reason = unknown_order(sources.categories, stated)
    if reason and study.evaluation.metric == "rps":
        raise InputError(f"{study.name}: {reason}")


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
    kind = sources.calendar.kind
    period = study.evaluation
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


def _warn_of_lost_times(study: Study, forecasts: ForecastTable, lost: Bools) -> None:
    if not lost.any():
        return
    count = pluralise(int(lost.sum()), "time")
    first = forecasts.case_name(int(lost.argmax()))
    if study.evaluation.metric == "log_score":
        warn(f"At {count} every pooled expert is absent or scores -inf (first: {first}). No history holds such a time.")
    else:
        warn(f"At {count} every pooled expert is absent (first: {first}), so no pool has a forecast there.")
