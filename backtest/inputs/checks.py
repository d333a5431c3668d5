"""Checks the forecasts that were read against the outcomes and the study, and warns of likely mistakes."""

import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.core.times import NO_TIME, format_times
from backtest.distributions import Kind
from backtest.distributions.kinds import COUNTS
from backtest.errors import InputError, join_names, pluralise, suggest, warn
from backtest.inputs.defaults import benchmarks_of
from backtest.inputs.labels import label_key, split_by
from backtest.inputs.layouts.forecast_table import ForecastTable
from backtest.inputs.resolutions import resolutions_of
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources, clock_of, match_outcomes, series_of
from backtest.study import Study

_MIN_SCORES = 10  # to tell what they look like


def checked(study: Study, sources: Sources) -> Sources:
    """The sources with what must not change when they are cut: who is listed, and each target's resolution."""
    forecasts = sources.forecasts
    if forecasts is None or not len(forecasts.cases):
        return sources
    targets = forecasts.targets
    if sources.outcomes and (sources.series is None or set(sources.series.targets) & set(targets.series)):
        _check_outcomes(sources, forecasts, sources.outcomes)
    _warn_of_spellings(forecasts, sources.categories)
    outcome = match_outcomes(sources, targets, forecasts.cases).latest
    if study.forecasts and study.forecasts.wide in ("density", "log_score"):
        _warn_if_points(forecasts, outcome, study.forecasts.wide)
    _warn_of_impossible_outcomes(forecasts, outcome)
    scored = ~np.isnan(forecasts.score)
    lacking = np.isnan(outcome) & (np.bincount(forecasts.case[scored], minlength=len(outcome)) == 0)
    if lacking.any() or sources.outcomes:
        _check_dates_match(sources, forecasts, lacking)
    resolutions = dict(zip(targets.labels, resolutions_of(study, sources, forecasts).tolist(), strict=True))
    listed = scored | forecasts.distributions.given | (forecasts.listed & lacking[forecasts.case])
    forecasts = _with_enough_members(study, replace(forecasts, listed=listed), benchmarks_of(study, sources))
    return replace(
        sources, targets=forecasts.targets, forecasts=forecasts, resolutions={**sources.resolutions, **resolutions}
    )


def _check_outcomes(sources: Sources, forecasts: ForecastTable, panel: VintageTable) -> None:
    """Refuse a table of outcomes that fits no forecast, or that contradicts the forecasts' own."""
    cases = forecasts.cases
    series = series_of(panel, forecasts.targets)
    period = panel.index_of(cases.time)
    if (series < 0).all() and np.isnan(cases.outcome).all():
        name = forecasts.targets.series[0]
        raise InputError(
            f'{panel.name} has no outcomes for "{name}" or any other target. Name its series as the forecasts name '
            f"their targets. {suggest(name, panel.past)}"
        )
    shared = (np.diff(cases.target) == 0) & (np.diff(period) == 0) & (period[1:] >= 0)
    if shared.any() and (series >= 0).any():
        raise InputError(
            f"{panel.name}: it has a time every {panel.calendar.period}, but the forecasts have several in that span. "
            "Give one outcome for each time that is forecast."
        )
    if sources.hub is not None:
        return
    if panel.vintaged:
        made = np.unique(cases.made(panel.clock))
        if len(made) > 2 and panel.first_release > made[-2]:
            raise InputError(
                f"{panel.name}: every as_of is after the forecasts were made, so no pool could learn from any outcome. "
                "Give the dates on which they were first published or, to use them as if never revised, add that "
                "column to ignore under [outcomes]."
            )
        return
    theirs = panel.past.all.values(panel.past.all.first(series[cases.target], period))
    odd = ~np.isnan(theirs) & ~np.isnan(cases.outcome)
    slack = 1e-9 * min(1, abs(theirs[odd]).max(initial=0))
    odd &= ~np.isclose(theirs, cases.outcome, rtol=1e-6, atol=slack)  # one of the two may have been saved rounded
    if odd.any():
        at = int(odd.argmax())
        raise InputError(
            f"{panel.name}: the outcome of {forecasts.case_name(at)} is {theirs[at]:.12g}, but the forecasts give "
            f"{cases.outcome[at]:.12g}. One time has one outcome: correct one, or check the transform."
        )


def _check_dates_match(sources: Sources, forecasts: ForecastTable, lacking: Bools) -> None:
    """Refuse outcomes that meet no forecast, and count the past forecasts that have none though later times do."""
    cases = forecasts.cases
    panel = sources.outcomes
    last = np.full(len(forecasts.targets), NO_TIME)
    np.maximum.at(last, cases.target[~lacking], cases.time[~lacking])
    overdue = cases.time < last[cases.target]
    if panel is not None:
        newest = np.append(panel.newest_ends, NO_TIME)
        ends = clock_of(sources).ends(cases.time)
        overdue = ends < np.maximum(last, newest[series_of(panel, forecasts.targets)])[cases.target]
        if overdue.any() and (panel.index_of(cases.time) < 0).all():
            message = _unmatched_times(panel, forecasts, int(abs(ends - panel.grid[0]).argmin()))
            if lacking.all():
                raise InputError(message)
            warn(message)
    _warn_of_unscored_targets(forecasts, lacking)
    missed = lacking & overdue & np.isin(cases.target, cases.target[~lacking])
    if missed.any():
        warn(
            f"No outcome was found for {pluralise(int(missed.sum()), 'past forecast')}, though later times have one "
            f"(first: {forecasts.case_name(int(missed.argmax()))}). They get no score."
        )


def _unmatched_times(panel: VintageTable, forecasts: ForecastTable, case: int) -> str:
    end = panel.clock.ends(forecasts.cases.time[[case]])
    nearest = panel.calendar.ticks(panel.grid[[abs(panel.grid - end).argmin()]])
    weeks = ', or set period = "isoweek" (Monday to Sunday) or "epiweek" (Sunday to Saturday)'
    return (
        f"{panel.name}: its times match none of the forecasts. There is a forecast of {forecasts.case_name(case)}, and "
        f"the nearest outcome is for {format_times(nearest, panel.calendar.kind)[0]}. "
        f"Date both alike{weeks if str(panel.calendar.period) == '1 week' else ''}."
    )


def _warn_of_unscored_targets(forecasts: ForecastTable, lacking: Bools) -> None:
    """Name the series that have no outcome at all, though they are forecast at times for which others have one."""
    cases = forecasts.cases
    series = forecasts.targets.series_codes[cases.target]
    scored = np.bincount(series, ~lacking) > 0
    overdue = ~scored[series] & (cases.time <= cases.time[~lacking].max(initial=NO_TIME))
    names = sorted({forecasts.targets.series[target] for target in np.unique(cases.target[overdue])})
    if names:
        warn(
            f"There is no outcome at all for {pluralise(len(names), 'series', 'series')} ({join_names(names, 4)}), "
            "which no leaderboard counts. Check that the outcomes name their series as the forecasts do."
        )


def require_names(study: Study, sources: Sources) -> None:
    """Refuse settings for targets that are not there."""
    fitted = sources.series.targets if sources.series else ()
    others = [*fitted, *(f"{name}/{horizon}" for name in fitted for horizon in sources.timing.horizons)]
    keys = [("forecasts", "resolution"), ("forecasts", "bounds"), ("outcomes", "resolution")]
    keys += [("outcomes", "release_lag")] if sources.outcomes is None else []
    if sources.outcomes is None and isinstance(sources.timing.max_age, dict):
        raise InputError("[outcomes] max_age names series, but there is no table of them. Give one length for all.")
    for title, key in keys:
        given = getattr(getattr(study, title), key, None)
        if isinstance(given, dict):
            sources.targets.require(given, f"[{title}] {key}", others)


def _with_enough_members(study: Study, forecasts: ForecastTable, benchmarks: list[str]) -> ForecastTable:
    """The cases in which at least `min_members` pooled experts have a forecast. Built-in experts count everywhere."""
    section = study.forecasts
    if section is None or section.min_members == 1:
        return forecasts
    pooled = np.array([name not in benchmarks for name in forecasts.experts])
    members = np.bincount(forecasts.case[forecasts.listed & pooled[forecasts.expert]], minlength=len(forecasts.cases))
    members += sum(not expert.is_benchmark for expert in study.experts.values())
    few = members < section.min_members
    if few.all():
        raise InputError(
            f"[forecasts] min_members is {section.min_members}, but no forecast has more than "
            f"{pluralise(int(members.max()), 'member')}. Lower it."
        )
    if not few.any():
        return forecasts
    warn(
        f"Left out {pluralise(int(few.sum()), 'forecast')} with fewer than {section.min_members} members (first: "
        f"{forecasts.case_name(int(few.argmax()))})."
    )
    return forecasts.select_cases(~few)


def require_log_scores(forecasts: ForecastTable, name: str) -> None:
    """Log scores have a long tail of bad forecasts below. Losses have it above, and densities stop at 0."""
    finite = np.isfinite(forecasts.score)
    score = forecasts.score[finite]
    if len(score) < _MIN_SCORES or np.isneginf(forecasts.score).any() or not score.any():
        return
    pair = (forecasts.cases.target[forecasts.case] * len(forecasts.experts) + forecasts.expert)[finite]
    _, pair, count = np.unique(pair, return_inverse=True, return_counts=True)
    low, middle, high = np.quantile(score - (np.bincount(pair, score) / count)[pair], [0.02, 0.5, 0.98])
    if score.min() >= 0 and (score.max() <= 1 or high - middle >= middle - low):
        doubt = 'no log score is below 0. If they are densities or probabilities, read them as "density".'
    elif len(score) >= 5 * _MIN_SCORES and high - middle > 2 * (middle - low) > 0:
        doubt = "the log scores have their long tail at the top, as losses do."
    else:
        return
    message = (
        f"{name}: {doubt} If they are losses, set lower_is_better = true under [forecasts]. If they are log scores "
        "after all, set it to false."
    )
    if score.mean() > -1:  # further below 0, a few very sharp forecasts are the likelier cause
        raise InputError(message)
    warn(message)


def _warn_if_points(forecasts: ForecastTable, outcome: Floats, wide: str) -> None:
    """Scores do not rise and fall with the outcome, in its own units, as point forecasts do."""
    outcome = outcome[forecasts.case]
    with np.errstate(over="ignore"):
        cell = np.exp(forecasts.score) if wide == "density" else forecasts.score
    both = np.isfinite(cell) & np.isfinite(outcome)
    cell = cell[both]
    outcome = outcome[both]
    expert = forecasts.expert[both]
    tracking = [
        forecasts.experts[code]
        for code, rows in split_by(expert)
        if len(rows) >= _MIN_SCORES and np.std(cell[rows] - outcome[rows]) < 0.7 * np.std(outcome[rows])
    ]
    if tracking:
        warn(
            f"[forecasts]: these columns track the outcome and look like point forecasts: {join_names(tracking)}. "
            'If they are, set wide = "point".'
        )


def _warn_of_impossible_outcomes(forecasts: ForecastTable, outcome: Floats) -> None:
    """An outcome that no forecast of its kind allows is more likely a slip or a code for a gap than a surprise."""
    kind = forecasts.distributions.kind
    rules = (
        (np.isin(kind, COUNTS), (outcome < 0) | (outcome % 1 > 0), "no count forecast allows"),
        (kind == Kind.LOGNORMAL, outcome <= 0, "no log-normal forecast allows"),
    )
    for entries, impossible, reason in rules:
        cases = np.unique(forecasts.case[entries])
        cases = cases[impossible[cases]]
        if len(cases):
            warn(
                f"The outcome of {forecasts.case_name(cases[0])} is {outcome[cases[0]]:g}, which {reason} "
                f"({pluralise(len(cases), 'such outcome')} in all). Correct it, or leave it empty if it is unknown."
            )


def _warn_of_spellings(forecasts: ForecastTable, categories: Sequence[str]) -> None:
    """Names that differ only in letter case or end punctuation, and day numbers from a spreadsheet."""
    targets = forecasts.targets
    columns = [
        ("targets", sorted(dict.fromkeys(text for (text,) in targets.select([column])))) for column in targets.columns
    ]
    for noun, names in (*columns, ("experts", forecasts.experts), ("categories", categories)):
        plain: dict[str, str] = {}
        for label in names:
            key = label_key(unicodedata.normalize("NFKC", label).casefold().rstrip(".,; "))
            if plain.setdefault(key, label) != label:
                warn(f'"{plain[key]}" and "{label}" count as two {noun}. If they are one, spell them alike.')
                break
    time = forecasts.cases.time
    if forecasts.calendar.kind == "integer" and time.min() >= 25_000 and time.max() <= 55_000:
        warn('The times are read as whole numbers. If they are Excel dates, set first_period = "1899-12-31".')
