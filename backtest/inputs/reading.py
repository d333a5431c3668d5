"""Reads every file that a study names, once."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.times import (
    NO_TIME,
    WEEKS,
    Calendar,
    Period,
    PeriodName,
    Times,
    format_times,
    in_periods,
    infer_period,
)
from backtest.core.times.parsing import date_orders
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.inputs import limits
from backtest.inputs.checks import checked, require_log_scores, require_names
from backtest.inputs.labels import Labels, group_rows, label_key, merged_spellings
from backtest.inputs.layouts.dating import count_horizons, on_one_calendar
from backtest.inputs.layouts.forecast_table import (
    ForecastTable,
    build_forecast_table,
)
from backtest.inputs.layouts.libraries import with_library
from backtest.inputs.layouts.rows import ForecastRows, ParseContext, RowKeys, WarningCounter, shared_keys
from backtest.inputs.layouts.tables import find_categories, table_records
from backtest.inputs.layouts.timing import ORIGIN_NAMES, horizon_name
from backtest.inputs.members import with_only_forecasts
from backtest.inputs.outcomes import with_later
from backtest.inputs.readers import ROW_NAMES, Source, Table, list_sources, load_table, with_conventions
from backtest.inputs.readers.conventions import time_texts
from backtest.inputs.schema import Schema
from backtest.inputs.series.panels import build_panel, covariate_panels, require_known_names
from backtest.inputs.series.sample import build_series
from backtest.inputs.series.tables import FILE_NAME, SeriesTable, read_series
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources, clock_of
from backtest.inputs.targets import Cases, Targets
from backtest.study import Study
from backtest.study.sources import Forecasts, Outcomes, SeriesSection, TableSection

if TYPE_CHECKING:
    from backtest.hub.files import Mapper
    from backtest.store.cache import Cache

# As libraries name the models that they make of the others: WeightedEnsemble, ENSEMBLE (MEAN), best_model.
_ENSEMBLE = re.compile(r"ensemble|^best_model$", re.IGNORECASE)
_Loaded = list[tuple[Source, Table]]


@dataclass(frozen=True)
class Earlier:
    """What a fitted pool has seen. New tables are read beside it, so that they get its calendar and its targets."""

    schema: Schema
    calendar: Calendar
    targets: Targets
    cases: Cases
    outcomes: VintageTable | None
    categories: tuple[str, ...]
    hub: Mapping[str, Any] | None

    @property
    def weeks(self) -> PeriodName | None:
        """The weeks whose last days all its times are, if any."""
        if self.calendar.kind != "date":
            return None
        times = Times("date", np.unique(self.cases.time))
        return next((weeks for weeks in WEEKS if (in_periods(times, weeks).ticks == times.ticks).all()), None)

    def continued(self, title: str, table: Table) -> Table:
        """A new table, with the decimal mark and the kind of times that it may be too short to show."""
        calendar = self.outcomes.calendar if title == "outcomes" and self.outcomes else self.calendar
        mark = "." if table.likely_decimal == "." else self.schema.likely_decimal(title) or table.likely_decimal
        return replace(table, likely_decimal=mark, has_clocks=title != "covariates" and calendar.kind == "datetime")

    def row_keys(self, like: RowKeys, section: Forecasts) -> RowKeys:
        """A row for each case, by a nameless expert, with the key columns that the new rows have."""
        cases = self.cases
        targets = self.targets
        keys = {name: Labels.of([text for (text,) in targets.select([name])], cases.target) for name in targets.columns}
        absent = np.full(len(cases), NO_TIME)
        has_origins = bool((like.origin != NO_TIME).all())
        labels = keys.get(targets.horizon)
        if has_origins and (like.horizon == NO_TIME).all():
            horizon = absent
        elif labels is not None and all(name.lstrip("-").isdecimal() for name in labels.names):
            horizon = np.array(list(map(int, labels.names)))[labels.codes]
        else:
            lead = count_horizons(cases.target, cases.origin, cases.time, self.calendar.period)
            is_known = like.horizon[0] != NO_TIME and not has_origins and (lead == lead[0]).all()
            horizon = lead if is_known else np.full(len(cases), like.horizon[0])
        # The horizon is counted again, and a lone series may go unnamed.
        optional = {targets.horizon, *(["target"] if section.target else [])}
        keys = {name: labels for name, labels in keys.items() if name in like.keys or name not in optional}
        return RowKeys(
            self.calendar.kind, keys, Labels.constant("", len(cases)), cases.time,
            cases.origin if has_origins else absent, horizon, absent, np.full(len(cases), np.nan),
            Labels.constant("the pool's history", len(cases)), np.arange(len(cases)) + 1,
        )  # fmt: skip


def read(study: Study, mapper: "Mapper" = map, cache: "Cache | None" = None) -> Sources:
    """The study's forecasts, outcomes and covariates, checked but not yet aligned.

    `mapper` runs the parsing of a hub's files, and `cache` keeps those already parsed.
    """
    counter = WarningCounter()
    loaded = _load_all(study)
    conventions = {key: value for title, own in loaded.items() for key, value in _conventions(title, own).items()}
    hashes = {table.name: table.digest for tables in loaded.values() for _, table in tables}
    notes = [_note(title, tables) for title, tables in loaded.items() if tables]
    section = study.forecasts
    if section is not None and section.hub is not None:
        from backtest.hub import read_hub

        sources = read_hub(study, section, [table for _, table in loaded["outcomes"]], counter, mapper, cache)
    elif section is not None and loaded["forecasts"]:
        sources = _from_tables(study, section, loaded.pop("forecasts"), loaded["outcomes"], counter)
    else:
        sources = _from_series(study, loaded["outcomes"], counter)
    sources = _with_covariates(study, sources, loaded["covariates"], counter)
    if study.experts and sources.outcomes is not None:
        series = build_series(study, sources.timing, sources.outcomes, sources.covariates, sources.calendar)
        sources = replace(sources, series=series)
    counter.report()
    notes = [*sources.notes, *notes, *sources.assumptions]
    sources = replace(sources, hashes=hashes | dict(sources.hashes), notes=tuple(notes), conventions=conventions)
    require_names(study, sources)
    return checked(study, sources)


def read_more(study: Study, earlier: Earlier) -> Sources:
    """The tables that a fitted pool is given, unchecked. Their outcomes are merged with those that it holds."""
    counter = WarningCounter()
    loaded = _load_all(study, earlier)
    timing = study.outcomes or Outcomes()
    outcomes = earlier.outcomes
    if outcomes is not None and loaded["outcomes"]:
        read_as = loaded["outcomes"], timing, earlier.targets, earlier.categories
        later = build_panel(_series_tables(*read_as), timing, earlier.calendar, counter, earlier=outcomes)
        filled = _series_tables(*read_as, cells=True)
        cells = build_panel(filled, timing, earlier.calendar, WarningCounter(), earlier=outcomes)
        outcomes = with_later(outcomes, later, cells, earlier.targets)
    sources = Sources(earlier.calendar, earlier.targets, None, outcomes, (), timing, hub=earlier.hub)
    section = study.forecasts
    assert section is not None
    if earlier.hub is not None and (section.path is not None or section.hub is not None):
        from backtest.hub import read_more_of_hub

        has_own = earlier.schema.has_table("outcomes") or bool(loaded["outcomes"])
        sources = read_more_of_hub(study, sources, loaded["forecasts"], counter, has_own_outcomes=has_own)
    elif loaded["forecasts"]:
        forecasts, _ = _forecasts(study, section, loaded.pop("forecasts"), [], counter, earlier)
        calendar = replace(forecasts.calendar, months=earlier.calendar.months)
        ensembles = tuple(filter(_ENSEMBLE.search, forecasts.experts))
        sources = replace(
            sources, calendar=calendar, targets=forecasts.targets, forecasts=forecasts, ensembles=ensembles
        )
    # Covariates are matched with all the targets, and not only with those of the new forecasts.
    with_covariates = _with_covariates(study, replace(sources, targets=earlier.targets), loaded["covariates"], counter)
    counter.report()
    return replace(sources, covariates=with_covariates.covariates, categories=earlier.categories)


def _load_all(study: Study, earlier: Earlier | None = None) -> dict[str, _Loaded]:
    """The tables of each section, all of which read their times in the same way."""
    loaded = {title: _load(study, title) for title in ("forecasts", "outcomes", "covariates")}
    bounds = [study.evaluation.start, study.evaluation.end, study.evaluation.tune_from]
    if earlier:
        bounds += format_times(earlier.cases.time[:1], earlier.calendar.kind)
        loaded = {
            title: [(source, earlier.continued(title, table)) for source, table in each]
            for title, each in loaded.items()
        }
    tables = [table for each in loaded.values() for _, table in each]
    settled = iter(with_conventions(tables, ORIGIN_NAMES, bounds, earlier.weeks if earlier else None))
    return {title: [(source, next(settled)) for source, _ in each] for title, each in loaded.items()}


def _conventions(title: str, loaded: _Loaded) -> dict[str, str]:
    """The order of day and month, and a decimal comma, where all the tables of a section agree on them."""
    tables = [table for _, table in loaded]
    orders = {order for table in tables for order in date_orders(time_texts(table, ORIGIN_NAMES))}
    found = {f"{title}.date_order": orders.pop()} if len(orders) == 1 else {}
    return found | ({f"{title}.decimal": ","} if {table.likely_decimal for table in tables} == {","} else {})


def _with_covariates(study: Study, sources: Sources, loaded: _Loaded, counter: WarningCounter) -> Sources:
    if study.covariates is None:
        return sources
    tables = _whole_tables(loaded, study.covariates, sources.targets)
    clock = sources.calendar if sources.calendar.months else clock_of(sources)  # the outcomes may show it monthly
    return replace(sources, covariates=tuple(covariate_panels(tables, study.covariates, clock, counter)))


def _from_tables(
    study: Study, section: Forecasts, given: _Loaded, observed: _Loaded, counter: WarningCounter
) -> Sources:
    """The sources of a study whose forecasts are in tables."""
    timing = study.outcomes or Outcomes()
    forecasts, context = _forecasts(study, section, given, [table for _, table in observed], counter)
    outcomes = None
    if observed:
        tables = _whole_tables(observed, timing, forecasts.targets, context.categories)
        outcomes = build_panel(tables, timing, forecasts.calendar, counter)
    sources = Sources(
        forecasts.calendar, forecasts.targets, forecasts, outcomes, (), timing, categories=context.categories,
        ensembles=tuple(filter(_ENSEMBLE.search, forecasts.experts)), assumptions=tuple(context.notes),
    )  # fmt: skip
    return with_only_forecasts(sources, section, context.bare_columns)


def _from_series(study: Study, observed: _Loaded, counter: WarningCounter) -> Sources:
    """The sources of a study that has built-in experts alone."""
    timing = study.outcomes or Outcomes()
    named = timing.columns.get("target", "target")
    columns = [named] if isinstance(named, str) else named
    targets = Targets.of([*columns, *(["horizon"] if len(set(timing.horizons)) > 1 else [])], (), "horizon")
    outcomes = build_panel(_whole_tables(observed, timing, targets), timing, None, counter)
    return Sources(outcomes.calendar, targets, None, outcomes, (), timing)


def sources_of(study: Study, title: str) -> list[Source]:
    """The files or objects of one section."""
    section: TableSection | None = getattr(study, title)
    if section is None or section.path is None:
        return []
    excluded = [f"*/{pattern}" for pattern in section.exclude_files] if isinstance(section, Forecasts) else []
    listed = list_sources(section.path, study.folder, title)
    sources = [each for each in listed if not any(fnmatchcase(f"/{each.name}", pattern) for pattern in excluded)]
    if not sources:
        raise InputError(f"[{title}] exclude_files leaves no file. Narrow its patterns.")
    return sources


def _load(study: Study, title: str) -> _Loaded:
    loaded = []
    rows = 0
    for source in sources_of(study, title):
        table = load_table(source, getattr(study, title))
        loaded.append((source, table if title == "covariates" else with_library(table)))
        rows += len(table)
        limits.require_within(rows, limits.MAX_ROWS, f"[{title}]", "rows", limits.IN_PIECES)
    return loaded


def _note(title: str, loaded: _Loaded) -> str:
    name = loaded[0][1].name if len(loaded) == 1 else pluralise(len(loaded), "table")
    return f"{title.capitalize()}: {pluralise(sum(len(table) for _, table in loaded), 'row')} from {name}."


def _forecasts(
    study: Study,
    section: Forecasts,
    loaded: _Loaded,
    outcomes: list[Table],
    counter: WarningCounter,
    earlier: Earlier | None = None,
) -> tuple[ForecastTable, ParseContext]:
    tables = [table for _, table in loaded]
    context = ParseContext(section, earlier.categories if earlier else find_categories(tables, section, outcomes))
    context.separate_outcomes = earlier.schema.has_table("outcomes") if earlier else bool(outcomes)
    context.has_origins = bool(earlier) or any(table.role(*ORIGIN_NAMES) for table in tables)
    context.period = functools.cache(lambda: _spacing(tables, earlier) or Period("count"))
    context.outcome_period = functools.cache(lambda: _spacing(outcomes, earlier, least=3))
    parts = _records(study, loaded, context, earlier)
    about = [part.row_keys for part in parts]
    row_keys, starts = shared_keys([*about, earlier.row_keys(about[0], section)] if earlier else about)
    row_keys = _with_one_spelling(row_keys)
    if section.period is None:
        row_keys = on_one_calendar(row_keys, horizon_name(section))
    forecasts = build_forecast_table(parts, row_keys, starts[: len(parts)], study, counter)
    forecasts = replace(forecasts, has_outcomes=context.has_outcomes)
    if earlier:
        forecasts = forecasts.select_cases(np.bincount(forecasts.case, minlength=len(forecasts.cases)) > 0)
    if _has_logs(section, loaded) and section.lower_is_better is None and earlier is None:
        require_log_scores(forecasts, tables[0].name)
    if context.levels:
        context.note(f"Quantile levels: {join_names((f'{level:g}' for level in sorted(context.levels)), 30)}.")
    return forecasts, context


def _records(study: Study, loaded: _Loaded, context: ParseContext, earlier: Earlier | None) -> list[ForecastRows]:
    """Every table's forecasts. Rows of points count among them if the metric takes points, or there are no others."""
    section = context.section
    # A lone file without an expert column is more likely a wide table than a study of one expert.
    named = len(loaded) > 1 or bool(section.per_file or study.experts) or isinstance(section.path, dict)
    named |= earlier is not None and earlier.schema.files_name_experts
    for points in (study.evaluation.takes_points, True):
        context.points = points
        context.counter = WarningCounter()
        parts = [
            part for source, table in loaded for part in table_records(table, source.stem if named else None, context)
        ]
        if any(part.distributions.given.any() or part.scored.any() for part in parts):
            break
    context.finish()
    if loaded and not parts:
        raise InputError(f"{loaded[0][1].name}: no forecast is left. Loosen what [forecasts] includes or excludes.")
    _warn_of_unused([table for _, table in loaded], "forecasts")
    return parts


def _spacing(tables: Sequence[Table], earlier: Earlier | None, least: int = 1) -> Period | None:
    """The usual step between the times of all the tables, if they have at least so many."""
    times = [table.times(table.time_column(), required=False) for table in tables if table.find_time()]
    times += [Times(earlier.calendar.kind, earlier.cases.time)] if earlier else []
    ticks = np.unique(np.concatenate([np.empty(0, np.int64), *(np.unique(own.ticks) for own in times)]))
    return infer_period(Times(times[0].kind, ticks)) if len(ticks) >= least else None


def _with_one_spelling(row_keys: RowKeys) -> RowKeys:
    """Labels such as 01, 1 and 1.0 as one, unless an expert's rows for one time have two of them."""
    keys = dict(row_keys.keys)
    source = None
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
            f"not used: {join_names(unused)}. If one matters, {hint}; if not, list it under ignore."
        )


def _has_logs(section: Forecasts, loaded: _Loaded) -> bool:
    return section.wide == "log_score" if section.wide else any(table.role("log_score") for _, table in loaded)


def _series_tables(
    loaded: _Loaded, section: SeriesSection, targets: Targets, categories: tuple[str, ...] = (), *, cells: bool = False
) -> Sequence[SeriesTable]:
    several = len(loaded) > 1 and len(set(targets.series)) != 1 and section.as_of != FILE_NAME
    named = isinstance(section.path, dict) or several
    return [
        read_series(table, section, targets, source.stem if named else None, categories, cells=cells)
        for source, table in loaded
    ]


def _whole_tables(
    loaded: _Loaded, section: SeriesSection, targets: Targets, categories: tuple[str, ...] = ()
) -> Sequence[SeriesTable]:
    """The series of tables that must have every series that the section names."""
    tables = _series_tables(loaded, section, targets, categories)
    title = "outcomes" if isinstance(section, Outcomes) else "covariates"
    require_known_names([name for table in tables for name in (*table.series.names, *table.faults)], section, title)
    _warn_of_unused([table for _, table in loaded], title)
    return tables
