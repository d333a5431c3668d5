"""Reads every file that a study names, once."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from backtest.core.arrays import Bools
from backtest.core.times import (
    NO_TIME,
    WEEKS,
    Period,
    PeriodName,
    TimeKind,
    Times,
    format_times,
    in_periods,
    infer_period,
)
from backtest.distributions import Distributions
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs import limits
from backtest.inputs.defaults import benchmarks_of
from backtest.inputs.labels import Labels, group_rows, label_key, merged_spellings
from backtest.inputs.layouts.dating import on_one_calendar
from backtest.inputs.layouts.forecast_table import (
    ForecastTable,
    build_forecast_table,
    require_log_scores,
    warn_if_points,
    warn_of_impossible_outcomes,
    warn_of_spellings,
)
from backtest.inputs.layouts.rows import ForecastRows, ParseContext, RowKeys, WarningCounter, concatenate
from backtest.inputs.layouts.tables import find_categories, table_records
from backtest.inputs.layouts.timing import ORIGIN_NAMES, horizon_name
from backtest.inputs.members import not_forecasts
from backtest.inputs.readers import ROW_NAMES, Source, Table, list_sources, load_table, with_conventions
from backtest.inputs.resolutions import resolutions_of
from backtest.inputs.series.sample import build_series
from backtest.inputs.series.tables import SeriesTable, build_panel, covariate_panels, read_series, require_known_names
from backtest.inputs.sources import Sources, check_outcomes, clock_of, match_outcomes, series_of
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study
from backtest.study.sources import Forecasts, Outcomes, SeriesSection, TableSection

if TYPE_CHECKING:
    from backtest.hub.outputs import Mapper

# As libraries name the models that they make of the others: WeightedEnsemble, ENSEMBLE (MEAN), best_model.
_ENSEMBLE = re.compile(r"ensemble|^best_model$", re.IGNORECASE)
_Loaded = list[tuple[Source, Table]]


@dataclass(frozen=True)
class EarlierCases:
    """What a saved pool has seen. New forecasts are read beside it, so that they get its calendar and its targets."""

    kind: TimeKind
    targets: Targets
    cases: Cases
    resolutions: Mapping[str, float]

    @property
    def weeks(self) -> PeriodName | None:
        """The weeks whose last days all its times are, if any."""
        times = Times(self.kind, self.cases.time)
        return next(
            (w for w in WEEKS if self.kind == "date" and (in_periods(times, w).ticks == times.ticks).all()), None
        )

    def records(self, like: RowKeys | None, section: Forecasts) -> ForecastRows:
        """A blank forecast of each case by a nameless expert, with the key columns that the new rows have."""
        cases, targets, absent = self.cases, self.targets, np.full(len(self.cases), NO_TIME)
        keys = {
            name: Labels.of([values[index] for values in targets.values], cases.target)
            for index, name in enumerate(targets.columns)
        }
        horizon, origin = absent, cases.origin
        if like is not None:
            counted = bool((like.horizon == NO_TIME).all() and (like.origin != NO_TIME).all())
            origin = cases.origin if (like.origin != NO_TIME).all() else absent
            own = keys.get(targets.horizon)
            if own is not None and not counted and all(name.lstrip("-").isdecimal() for name in own.names):
                horizon = np.array(list(map(int, own.names)))[own.codes]
            elif not counted:
                horizon = np.full(len(cases), like.horizon[0])
            # The horizon is counted again, and a lone series may go unnamed.
            optional = {targets.horizon, *(["target"] if section.target else [])}
            keys = {name: labels for name, labels in keys.items() if name in like.keys or name not in optional}
        blank, file = Labels.constant("", len(cases)), Labels.constant("the saved pool", len(cases))
        gaps, rows = np.full(len(cases), np.nan), np.arange(len(cases)) + 1
        return ForecastRows.of(
            RowKeys(self.kind, keys, blank, cases.time, origin, horizon, absent, gaps, file, rows),
            Distributions.empty(len(cases)),
        )


def read(
    study: Study, mapper: "Mapper" = map, cache: Path | None = None, earlier: EarlierCases | None = None
) -> Sources:
    """The study's forecasts, outcomes and covariates, checked but not yet aligned.

    `mapper` runs the parsing of a hub's files, and `cache` is a folder that keeps those already parsed.
    """
    section, timing, counter = study.forecasts, study.outcomes or Outcomes(), WarningCounter()
    given, observed, covariates = (_load(study, title) for title in ("forecasts", "outcomes", "covariates"))
    bounds = [study.evaluation.start, study.evaluation.end, study.evaluation.tune_from]
    bounds += format_times(earlier.cases.time[:1], earlier.kind) if earlier else []
    tables = iter(
        with_conventions(
            [table for _, table in (*given, *observed, *covariates)],
            ORIGIN_NAMES,
            bounds,
            earlier.weeks if earlier else None,
        )
    )
    given, observed, covariates = (
        [(source, next(tables)) for source, _ in loaded] for loaded in (given, observed, covariates)
    )
    del tables
    hashes = {table.name: table.digest for _, table in (*given, *observed, *covariates)}
    notes = [
        _note(*pair) for pair in (("Forecasts", given), ("Outcomes", observed), ("Covariates", covariates)) if pair[1]
    ]
    if section is not None and section.hub is not None:
        from backtest.hub import read_hub

        sources = read_hub(study, section, [table for _, table in observed], counter, mapper, cache)
    elif section is not None and (given or earlier):
        forecasts, context = _forecasts(study, section, given, [table for _, table in observed], counter, earlier)
        sources = Sources(forecasts.calendar, forecasts.targets, forecasts, None, (), timing)
        ensembles = tuple(filter(_ENSEMBLE.search, forecasts.experts))
        sources = replace(sources, categories=context.categories, ensembles=ensembles, assumptions=tuple(context.notes))
        if observed:
            series_tables = _series_tables(observed, timing, "outcomes", forecasts.targets, context.categories)
            sources = replace(sources, outcomes=build_panel(series_tables, timing, forecasts.calendar, counter))
        if earlier is None:
            sources = _with_only_forecasts(sources, section, context.bare_columns)
    else:
        targets = _fitted_targets(timing)
        outcomes = build_panel(_series_tables(observed, timing, "outcomes", targets), timing, None, counter)
        sources = Sources(outcomes.calendar, targets, None, outcomes, (), timing)
    del given
    if study.covariates is not None:
        series_tables = _series_tables(covariates, study.covariates, "covariates", sources.targets)
        clock = sources.calendar if sources.calendar.months else clock_of(sources)  # the outcomes may show it monthly
        sources = replace(sources, covariates=tuple(covariate_panels(series_tables, study.covariates, clock, counter)))
    if study.experts and sources.outcomes is not None:
        series = build_series(study, timing, sources.outcomes, sources.covariates, sources.calendar)
        sources = replace(sources, series=series)
    if earlier is None:
        _require_names(study, sources)
    counter.report()
    sources = replace(
        sources, hashes={**sources.hashes, **hashes}, notes=(*sources.notes, *notes, *sources.assumptions)
    )
    sources = replace(sources, resolutions=earlier.resolutions) if earlier else sources
    if sources.forecasts is None or not len(sources.forecasts.cases):
        return sources
    return _checked(study, sources, sources.forecasts)


def _load(study: Study, title: str) -> _Loaded:
    section: TableSection | None = getattr(study, title)
    if section is None or section.path is None:
        return []
    loaded, rows = [], 0
    excluded = section.exclude_files if isinstance(section, Forecasts) else []
    for source in list_sources(section.path, study.folder, title):
        if any(fnmatchcase(f"/{source.name}", f"*/{pattern}") for pattern in excluded):
            continue
        loaded.append((source, load_table(source, section)))
        rows += len(loaded[-1][1])
        limits.require_within(rows, limits.MAX_ROWS, f"[{title}]", "rows", "Split the study.")
    if not loaded:
        raise InputError(f"[{title}] exclude_files leaves no file. Narrow its patterns.")
    return loaded


def _note(title: str, loaded: _Loaded) -> str:
    name = loaded[0][1].name if len(loaded) == 1 else pluralise(len(loaded), "table")
    return f"{title}: {pluralise(sum(len(table) for _, table in loaded), 'row')} from {name}."


def _forecasts(
    study: Study,
    section: Forecasts,
    loaded: _Loaded,
    outcomes: list[Table],
    counter: WarningCounter,
    earlier: EarlierCases | None,
) -> tuple[ForecastTable, ParseContext]:
    tables = [table for _, table in loaded]
    context = ParseContext(section, find_categories(tables, section, outcomes), separate_outcomes=bool(outcomes))
    context.has_origins = bool(earlier) or any(table.role(*ORIGIN_NAMES) for table in tables)
    context.period = functools.cache(lambda: _spacing(tables, earlier))
    # A lone file without an expert column is more likely a wide table than a study of one expert.
    named = len(loaded) > 1 or section.per_file or study.experts or isinstance(section.path, dict) or earlier
    for points in (False, True):  # rows of points count as forecasts if the metric takes them, or there are no others
        context.points = points or getattr(study.evaluation, "metric", None) in ("mae", "mse")
        context.counter = WarningCounter()
        parts = [
            part for source, table in loaded for part in table_records(table, source.stem if named else None, context)
        ]
        if any(part.distributions.given.any() or part.scored.any() for part in parts):
            break
    context.finish()
    if not parts and tables:
        raise InputError(f"{tables[0].name}: no forecast is left. Loosen what [forecasts] includes or excludes.")
    _warn_of_unused(tables, "forecasts")
    blanks = [earlier.records(parts[0].row_keys if parts else None, section)] if earlier else []
    records = concatenate([*parts, *blanks])
    row_keys = _with_one_spelling(records.row_keys)
    if section.period is None:
        row_keys = on_one_calendar(row_keys, horizon_name(section))
    forecasts = build_forecast_table(replace(records, row_keys=row_keys), study, section, counter)
    if earlier:
        forecasts = forecasts.without([""])  # the nameless expert of `EarlierCases.records`
    if _has_logs(section, loaded) and section.lower_is_better is None and earlier is None:
        require_log_scores(forecasts, tables[0].name)
    if context.levels:
        context.notes[f"Quantile levels: {join_names((f'{level:g}' for level in sorted(context.levels)), 30)}."] = None
    return forecasts, context


def _with_only_forecasts(sources: Sources, section: Forecasts, columns: set[str]) -> Sources:
    """The sources without the experts that turn out to be something else."""
    forecasts = sources.forecasts
    assert forecasts is not None
    outcome = match_outcomes(sources, forecasts.targets, forecasts.cases).latest
    named = {*section.benchmarks, *(section.models if isinstance(section.models, list) else ())}
    found = not_forecasts(forecasts, outcome, columns, named)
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


def _spacing(tables: Sequence[Table], earlier: EarlierCases | None) -> Period:
    """The usual step between the times of all the tables."""
    times = [table.times(column) for table in tables if (column := table.find_time())]
    times += [Times(earlier.kind, earlier.cases.time)] if earlier else []
    return infer_period(Times(times[0].kind, np.concatenate([np.unique(own.ticks) for own in times])))


def _with_one_spelling(row_keys: RowKeys) -> RowKeys:
    """Labels such as 01, 1 and 1.0 as one, unless an expert's rows for one time have two of them."""
    keys, source = dict(row_keys.keys), None
    for name, labels in row_keys.keys.items():
        if len(set(map(label_key, labels.names))) < len(labels.names):
            source = group_rows(row_keys.expert.codes, row_keys.time)[0] if source is None else source
            keys[name], replaced = merged_spellings(labels, source)
            if replaced:
                old, new = min(replaced.items())
                warn(
                    f'[forecasts]: respelled {pluralise(len(replaced), "label")} of {name} (first: "{old}" as "{new}").'
                )
    return replace(row_keys, keys=keys)


def _warn_of_unused(tables: Sequence[Table], title: str) -> None:
    unused: dict[str, str] = {}
    for table in tables:
        unused |= {c: table.name for c in table.columns if c not in table.used and c not in unused and c != ROW_NAMES}
    if unused:
        hint = (
            "give it a role with columns" if title == "forecasts" else 'name it: dates of release with as_of = "NAME"'
        )
        warn(
            f"{join_names(dict.fromkeys(unused.values()), 2)}: {pluralise(len(unused), 'column is', 'columns are')} "
            f"not used: {join_names(unused, 100)}. If one matters, {hint}."
        )


def _check_dates_match(sources: Sources, forecasts: ForecastTable, lacking: Bools) -> None:
    """Refuse outcomes that meet no forecast, and count the past forecasts that have none though later times do."""
    cases, panel = forecasts.cases, sources.outcomes
    last = np.full(len(forecasts.targets), NO_TIME)
    np.maximum.at(last, cases.target[~lacking], cases.time[~lacking])
    for target, name in enumerate(series_of(panel, forecasts.targets)):
        if panel and name and name in panel.past and len(panel.past[name].period):
            last[target] = max(last[target], panel.grid[panel.past[name].period.max()])
    ends = np.where(panel is None, cases.time, clock_of(sources).ends(cases.time))
    missed = lacking & (ends < last[cases.target])
    if panel and (ends < last[cases.target]).any() and (panel.index_of(cases.time) < 0).all():
        first = int(abs(ends - panel.grid[0]).argmin())
        nearest = panel.calendar.ticks(panel.grid[[abs(panel.grid - ends[first]).argmin()]])
        weeks = ', or set period = "isoweek" (Monday to Sunday) or "epiweek" (Sunday to Saturday)'
        message = (
            f"{panel.name}: its times match none of the forecasts. There is a forecast of "
            f"{forecasts.case_name(first)}, and the nearest outcome is for "
            f"{format_times(nearest, panel.calendar.kind)[0]}. "
            f"Date both alike{weeks if str(panel.calendar.period) == '1 week' else ''}."
        )
        if lacking.all():
            raise InputError(message)
        warn(message)
    _warn_of_unscored_targets(forecasts, lacking)
    missed &= np.isin(cases.target, cases.target[~lacking])
    if missed.any():
        warn(
            f"No outcome was found for {pluralise(int(missed.sum()), 'past forecast')}, though later times have one "
            f"(first: {forecasts.case_name(int(missed.argmax()))}). They get no score. Check the dates of the outcomes."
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


def _has_logs(section: Forecasts, loaded: _Loaded) -> bool:
    return section.wide == "log_score" if section.wide else any(table.role("log_score") for _, table in loaded)


def _fitted_targets(section: Outcomes) -> Targets:
    """The target columns of a study that has built-in experts alone."""
    named = section.columns.get("target", "target")
    columns = [named] if isinstance(named, str) else named
    return Targets.of([*columns, *(["horizon"] if len(set(section.horizons)) > 1 else [])], (), "horizon")


def _series_tables(
    loaded: _Loaded, section: SeriesSection, title: str, targets: Targets, categories: tuple[str, ...] = ()
) -> Sequence[SeriesTable]:
    named = isinstance(section.path, dict) or (len(loaded) > 1 and len(set(targets.series)) != 1)
    series_tables = [
        read_series(table, section, targets, source.stem if named else None, categories) for source, table in loaded
    ]
    require_known_names(
        [name for series_table in series_tables for name in (*series_table.series, *series_table.faults)],
        section,
        title,
    )
    _warn_of_unused([table for _, table in loaded], title)
    return series_tables


def _require_names(study: Study, sources: Sources) -> None:
    """Refuse settings for targets that are not there."""
    fitted = sources.series.targets if sources.series else ()
    others = [*fitted, *(f"{name}/{horizon}" for name in fitted for horizon in sources.timing.horizons)]
    keys = [("forecasts", "resolution"), ("forecasts", "bounds"), ("outcomes", "resolution")]
    keys += [("outcomes", "release_lag")] if sources.outcomes is None else []
    if sources.outcomes is None and isinstance(sources.timing.max_age, dict):
        raise InputError("[outcomes] max_age names series, but there is no table of them. Give one length for all.")
    for title, key in keys:
        if isinstance(given := getattr(getattr(study, title), key, None), dict):
            sources.targets.require(given, f"[{title}] {key}", others)


def _checked(study: Study, sources: Sources, forecasts: ForecastTable) -> Sources:
    """Decide what must not change when the sources are cut: who is listed, and each target's resolution."""
    targets, cases, case = forecasts.targets, forecasts.cases, forecasts.case
    if not study.experts or any(name in targets.series for name in (sources.series.targets if sources.series else ())):
        check_outcomes(sources, targets, cases)
    warn_of_spellings(forecasts, sources.categories, "[forecasts]")
    scored = ~np.isnan(forecasts.score)
    outcome = match_outcomes(sources, targets, cases).latest
    if study.forecasts and study.forecasts.wide in ("density", "log_score"):
        warn_if_points(forecasts, outcome, "[forecasts]", study.forecasts.wide)
    over = ~np.isnan(outcome) | np.isin(np.arange(len(cases)), case[scored])
    warn_of_impossible_outcomes(forecasts, outcome)
    _check_dates_match(sources, forecasts, ~over)
    listed = scored | forecasts.distributions.given | (forecasts.listed & ~over[case])
    resolutions = dict(zip(targets.labels, resolutions_of(study, sources, forecasts).tolist(), strict=True))
    resolutions = {**sources.resolutions, **resolutions}
    forecasts = _with_enough_members(study, replace(forecasts, listed=listed), benchmarks_of(study, sources))
    return replace(sources, targets=forecasts.targets, forecasts=forecasts, resolutions=resolutions)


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
