"""Reads every file that a study names, once."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from backtest.core.times import format_times
from backtest.errors import InputError, pluralise, warn
from backtest.inputs import limits
from backtest.inputs.layouts.catalogue import ForecastTable, catalogue
from backtest.inputs.layouts.checks import doubt_members, doubt_scores, doubt_spellings, warn_if_points
from backtest.inputs.layouts.reading import ParseContext
from backtest.inputs.layouts.records import concatenate
from backtest.inputs.layouts.tables import find_categories, table_records
from backtest.inputs.outcomes import check_outcomes, match_outcomes
from backtest.inputs.readers import Source, Table, list_sources, load_table
from backtest.inputs.resolutions import resolve_bin_widths
from backtest.inputs.series.build import build_panel, covariate_panels, require_known_names
from backtest.inputs.series.series import build_series
from backtest.inputs.series.sheets import SeriesTable, read_sheet
from backtest.inputs.sources import Sources
from backtest.inputs.tally import WarningCounter
from backtest.inputs.targets import Targets
from backtest.study import Study
from backtest.study.sources import Forecasts, Outcomes, SeriesSection, TableSection

_Loaded = list[tuple[Source, Table]]


def read(study: Study) -> Sources:
    """The study's forecasts, outcomes and covariates, checked but not yet aligned."""
    section, timing, tally = study.forecasts, study.outcomes or Outcomes(), WarningCounter()
    given, observed, covariates = (_load(study, title) for title in ("forecasts", "outcomes", "covariates"))
    if _is_dated(study, [*given, *observed, *covariates]):
        given, observed, covariates = (
            [(source, replace(table, dated=True)) for source, table in loaded]
            for loaded in (given, observed, covariates)
        )
    hashes = {table.name: table.digest for _, table in (*given, *observed, *covariates)}
    notes = [
        _note(*pair) for pair in (("Forecasts", given), ("Outcomes", observed), ("Covariates", covariates)) if pair[1]
    ]
    if section is not None and section.hub is not None:
        from backtest.inputs.hubverse import read_hub

        sources = read_hub(study, section, [table for _, table in observed], tally)
    elif section is not None and given:
        forecasts, categories = _forecasts(study, section, given, tally)
        sources = Sources(forecasts.calendar, forecasts.targets, forecasts, None, (), timing, categories=categories)
        if observed:
            sheets = _sheets(observed, timing, "outcomes", forecasts.targets, categories)
            sources = replace(sources, outcomes=build_panel(sheets, timing, forecasts.calendar, tally))
    else:
        targets = _fitted_targets(timing)
        outcomes = build_panel(_sheets(observed, timing, "outcomes", targets), timing, None, tally)
        sources = Sources(outcomes.calendar, targets, None, outcomes, (), timing)
    del given
    if study.covariates is not None:
        sheets = _sheets(covariates, study.covariates, "covariates", sources.targets)
        sources = replace(
            sources, covariates=tuple(covariate_panels(sheets, study.covariates, sources.calendar, tally))
        )
    if study.experts and sources.outcomes is not None:
        series = build_series(study, timing, sources.outcomes, sources.covariates, sources.calendar)
        sources = replace(sources, series=series)
    _require_names(study, sources)
    tally.report()
    sources = replace(sources, hashes={**sources.hashes, **hashes}, notes=(*sources.notes, *notes))
    return sources if sources.forecasts is None else _settled(study, sources, sources.forecasts)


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


def _is_dated(study: Study, loaded: _Loaded) -> bool:
    """Whether any of the study's times is written as more than a number."""
    period = study.evaluation
    texts = [str(bound) for bound in (period.start, period.end, period.tune_from) if bound is not None]
    texts += [table.cell(table.time_column(), len(table) - 1) for _, table in loaded if len(table)]
    return any(not re.fullmatch(r"[+-]?\d*([.,]0*)?", text) for text in texts)


def _forecasts(
    study: Study, section: Forecasts, loaded: _Loaded, tally: WarningCounter
) -> tuple[ForecastTable, tuple[str, ...]]:
    reading = ParseContext(section, find_categories([table for _, table in loaded], section), tally=tally)
    # A lone file without an expert column is more likely a wide table than a study of one expert.
    named = len(loaded) > 1 or section.per_file or study.experts or isinstance(section.path, dict)
    for points in (False, True):  # rows of points count as forecasts if the metric takes them, or there are no others
        reading.points = points or getattr(study.evaluation, "metric", None) in ("mae", "mse")
        reading.tally = WarningCounter()
        parts = [
            part for source, table in loaded for part in table_records(table, source.stem if named else None, reading)
        ]
        if any(part.distributions.given.any() or part.scored.any() for part in parts):
            break
    reading.finish()
    if not parts:
        raise InputError(f"{loaded[0][1].name}: no forecast is left. Loosen what [forecasts] includes or excludes.")
    forecasts = catalogue(concatenate(parts), study, section, tally)
    doubt_scores(forecasts, loaded[0][1].name, as_logs=_has_logs(section, loaded))
    return forecasts, reading.categories


def _has_logs(section: Forecasts, loaded: _Loaded) -> bool:
    return section.wide == "log_score" if section.wide else any(table.role("log_score") for _, table in loaded)


def _fitted_targets(section: Outcomes) -> Targets:
    """The target columns of a study that has built-in experts alone."""
    named = section.columns.get("target", "target")
    columns = [named] if isinstance(named, str) else named
    return Targets.of([*columns, *(["horizon"] if len(set(section.horizons)) > 1 else [])], (), "horizon")


def _sheets(
    loaded: _Loaded, section: SeriesSection, title: str, targets: Targets, categories: tuple[str, ...] = ()
) -> Sequence[SeriesTable]:
    named = isinstance(section.path, dict) or (len(loaded) > 1 and len(set(targets.series)) != 1)
    sheets = [
        read_sheet(table, section, targets, source.stem if named else None, categories) for source, table in loaded
    ]
    require_known_names([name for sheet in sheets for name in (*sheet.series, *sheet.faults)], section, title)
    return sheets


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


def _settled(study: Study, sources: Sources, forecasts: ForecastTable) -> Sources:
    """Decide what must not change when the sources are cut: who is listed, and each target's resolution."""
    targets, slots, slot = forecasts.targets, forecasts.slots, forecasts.slot
    if not study.experts or any(name in targets.series for name in (sources.series.targets if sources.series else ())):
        check_outcomes(sources, targets, slots)
    doubt_spellings(forecasts, "[forecasts]")
    doubt_members(forecasts.experts, study.forecasts)
    scored = ~np.isnan(forecasts.score)
    outcome = match_outcomes(sources, targets, slots).latest
    if study.forecasts and study.forecasts.wide in ("density", "log_score"):
        warn_if_points(forecasts, outcome, "[forecasts]", study.forecasts.wide)
    over = ~np.isnan(outcome) | np.isin(np.arange(len(slots)), slot[scored])
    listed = scored | forecasts.distributions.given | (forecasts.listed & ~over[slot])
    resolutions = resolve_bin_widths(study, sources, targets, slots, slot, forecasts.distributions, forecasts.score)
    forecasts = _with_enough_members(study, replace(forecasts, listed=listed))
    return replace(sources, targets=forecasts.targets, forecasts=forecasts, resolutions=resolutions)


def _with_enough_members(study: Study, forecasts: ForecastTable) -> ForecastTable:
    """The cases in which at least `min_members` pooled experts have a forecast. Built-in experts count everywhere."""
    section = study.forecasts
    if section is None or section.min_members == 1:
        return forecasts
    pooled = np.array([name not in section.benchmarks for name in forecasts.experts])
    members = np.bincount(forecasts.slot[forecasts.listed & pooled[forecasts.expert]], minlength=len(forecasts.slots))
    members += sum(not expert.is_benchmark for expert in study.experts.values())
    few = members < section.min_members
    if few.all():
        raise InputError(
            f"[forecasts] min_members is {section.min_members}, but no forecast has more than "
            f"{pluralise(int(members.max()), 'member')}. Lower it."
        )
    if not few.any():
        return forecasts
    first = forecasts.slots[few][:1]
    warn(
        f"Left out {pluralise(int(few.sum()), 'forecast')} with fewer than {section.min_members} members (first: "
        f"{forecasts.targets.labels[first.target[0]]} at {format_times(first.time, forecasts.calendar.kind)[0]})."
    )
    return forecasts.cases(~few)
