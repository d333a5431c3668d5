"""Reads the tables of [forecasts]: who forecast what and when, and in which layout."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from backtest.core.arrays import Ints
from backtest.core.times import (
    DAY,
    NO_TIME,
    PLURALS,
    Calendar,
    Period,
    Times,
    convert,
    from_instants,
    in_periods,
    infer_period,
    period_end,
    same_phase,
    step,
)
from backtest.errors import InputError, join_names, suggest
from backtest.inputs.labels import Labels, group_rows
from backtest.inputs.layouts import nonparametric, parametric
from backtest.inputs.layouts.headers import column_groups, has_nixtla_intervals, is_draw
from backtest.inputs.layouts.rows import YES_NO, ForecastRows, ParseContext, RowKeys
from backtest.inputs.layouts.values import build
from backtest.inputs.readers import HORIZON_NAMES, ROW_NAMES, Table, fold
from backtest.study.sources import Forecasts

_KEY_ROLES = ("time", "target", "expert", "origin", "horizon", "issued", "outcome")
ROLES = (*_KEY_ROLES, "location", *parametric.ROLES, *nonparametric.ROLES)
MAX_HORIZON = 100_000
EXPERT_NAMES = ("expert", "model", "model_id", "forecaster")
OUTCOME_NAMES = ("outcome", "observed", "observation", "actual")
ORIGIN_NAMES = (
    "origin",
    "cutoff",
    "cut_off",
    "cutoff_date",
    "forecast_origin",
    "origin_time",
    "train_end",
    "last_observed",
)
# These say when a forecast was made, which may be later than the last period that it knew.
ISSUE_NAMES = (
    "origin_date", "forecast_date", "forecast_time", "reference_date", "reference_time", "reference_datetime",
    "forecast_reference_time", "init", "init_time", "init_date", "issue_date", "issue_time", "issued_at", "made_on",
    "created_at", "run_date", "run_time", "survey_date", "as_of", "vintage",
)  # fmt: skip
_UNITS = {
    "s": 1,
    "sec": 1,
    "second": 1,
    "min": 60,
    "minute": 60,
    "h": 3600,
    "hr": 3600,
    "hour": 3600,
    "d": DAY,
    "day": DAY,
}
_UNITS |= {"w": 7 * DAY, "wk": 7 * DAY, "week": 7 * DAY, "isoweek": 7 * DAY, "epiweek": 7 * DAY}
_MONTHS = {"month": 1, "q": 3, "quarter": 3, "y": 12, "year": 12}


def horizon_name(section: Forecasts) -> str:
    """The name of the horizon among the target's columns."""
    named, targets = section.columns.get("horizon", "horizon"), section.columns.get("target", [])
    alike = [name for name in ([targets] if isinstance(targets, str) else targets) if fold(name) == fold(str(named))]
    return alike[0] if alike else "horizon"


def table_records(table: Table, stem: str | None, context: ParseContext) -> list[ForecastRows]:
    """One table's forecasts. `stem` is what its file is called."""
    section = context.section
    for role in section.columns:
        if role not in ROLES:
            raise InputError(f'[forecasts] columns: "{role}" is no role of a column. {suggest(role, ROLES)}')
        if role != "target":
            table.role(role)
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add the forecasts, or leave the file out.")
    table = context.filtered(table)
    column = None if section.wide else table.role(*EXPERT_NAMES)
    own = stem if section.per_file != "target" else None
    groups, nixtla = _groups(table, context, has_experts=column is not None)
    shared = len(groups) > 1 and table.role(*OUTCOME_NAMES)  # then the groups forecast one thing
    by_column = nixtla or section.wide or (groups and column is None and (own is None or shared))
    if column is None and own is None and not by_column:
        raise InputError(
            f'{table.name} has no column "expert". Name it with columns = {{ expert = "NAME" }}, or, if each expert '
            'has a column, say what those hold with wide = "point", wide = "log_score" or wide = "density". '
            f"Its columns are: {join_names(table.columns, 12)}."
        )
    experts = table.labels(column, required=True) if column else Labels.constant(own or "", len(table))
    if not by_column:
        passing = context.wanted("expert", experts)
        if not passing.any():
            table.used.update(table.columns)
        table, experts = table.take(passing), experts[passing].used()
    if not len(table):
        return []
    row_keys = _row_keys(table, experts, stem, context, nixtla=nixtla)
    if by_column:
        return list(_by_column(table, row_keys, groups, context, nixtla=nixtla))
    if len(groups) > 1 and shared:
        raise InputError(
            f"{table.name} has forecasts of {join_names(groups)}, but one column of outcomes. Give each its own, "
            f'such as "{next(iter(groups))}_outcome", or give them under [outcomes].'
        )
    parts = [] if groups else _records(table, row_keys, context)
    for prefix, headers in groups.items():
        keys = {"variable" if "target" in row_keys.keys else "target": Labels.constant(prefix, len(table))}
        own_keys = replace(row_keys, keys={**row_keys.keys, **keys}) if len(groups) > 1 else row_keys
        parts += _group_records(table, own_keys, headers, context)
    return parts


def find_categories(tables: Sequence[Table], section: Forecasts, outcomes: Sequence[Table] = ()) -> tuple[str, ...]:
    """The study's categories, or else all the labels that are given probabilities, sorted."""
    if section.categories or section.wide:
        return tuple(section.categories) or (YES_NO if section.wide == "probability" else ())
    labels = {label for table in tables for label in nonparametric.category_labels(table)}
    if labels and all(nonparametric.label_range(label) or nonparametric.is_numeric(label) for label in labels):
        # Labels such as 0.5-0.9 are bins, unless the outcomes are written in them too.
        columns = [(table, column) for table in tables if (column := table.role(*OUTCOME_NAMES))]
        columns += [(table, column) for table in outcomes for column in table.columns]
        words = {label for label in labels if not nonparametric.is_numeric(label)}
        if not any(words.intersection(table.distinct(column)) for table, column in columns):
            return ()
    return tuple(sorted(labels))


def gives_forecasts(table: Table) -> bool:
    """Whether a table's headers are those of forecasts. Columns that any time series may have do not count."""
    context = ParseContext(Forecasts(floor=0))
    groups, nixtla = _groups(table, context, has_experts=False)
    listing = sum(context.is_quantile(column) or is_draw(column) for column in table.columns) > 1
    named = table.role(
        "log_score", "density", "mean", "meanlog", "loc", "probability", "output_type", "quantile", "sample"
    )
    models = nixtla and len(table.columns.keys() - {ROW_NAMES, "unique_id", "ds", "cutoff", "y"}) > 0
    return bool(groups or models or listing or named or table.role(*parametric.POINT_NAMES))


def key_columns(table: Table) -> list[str]:
    """The columns that, by their names, tell a table's rows apart."""
    roles: list[Sequence[str]] = [EXPERT_NAMES, ("target", "unique_id"), (*ORIGIN_NAMES, *ISSUE_NAMES), HORIZON_NAMES]
    roles += [(name,) for name in ("issued", "output_type", "output_type_id", "parameter", "type")]
    if table.role("value", "predicted", "prediction", "probability", "prob"):
        roles += [*nonparametric.ENTRY_NAMES, *([("value",)] if table.role("probability", "prob") else [])]
    return list(dict.fromkeys(filter(None, (table.find_time(), *(table.role(*names) for names in roles)))))


# Layouts


def _groups(table: Table, context: ParseContext, *, has_experts: bool) -> tuple[dict[str, dict[str, str]], bool]:
    """The groups of columns that each give a forecast, and whether the table is laid out as Nixtla's libraries do."""
    section = context.section
    plain = parametric.is_given(table) or nonparametric.is_given(table, context)
    keyed = bool(table.find("ds") and table.find("unique_id", "cutoff"))
    groups = column_groups(table.columns, bare_numbers=not keyed)
    nixtla = section.layout == "nixtla"
    if section.layout is None and not has_experts and section.wide in (None, "point"):
        models = not groups or any(prefix in table.columns for prefix in groups)  # each has a column of points
        nixtla = has_nixtla_intervals(table) or (keyed and models and not plain and not section.wide)
    return groups if nixtla or not (plain or section.wide) else {}, nixtla


def _by_column(
    table: Table, row_keys: RowKeys, groups: Mapping[str, Mapping[str, str]], context: ParseContext, *, nixtla: bool
) -> Iterator[ForecastRows]:
    """The forecasts of experts that have a column each, or a group of columns."""
    grouped = {column for headers in groups.values() for column in headers}
    spare = [column for column in table.columns if column not in {ROW_NAMES, *table.used, *grouped, *groups}]
    wide = context.section.wide or ("point" if nixtla else None)
    spare = [
        name for name in spare if wide and (not nixtla or _has_numbers(table, name)) and not _counts_rows(table, name)
    ]
    names = [*groups, *spare]
    if not names:
        raise InputError(f"{table.name} has no column for an expert. Add one, or remove wide.")
    if nixtla:
        context.notes["Layout: Nixtla's, with a column for each model and any intervals beside it."] = None
    for name, wanted in zip(names, context.wanted("expert", Labels.of(names)), strict=True):
        own = replace(row_keys, expert=Labels.constant(name, len(table)))
        if not wanted:
            table.used.update([name, *groups.get(name, ())])
        elif name in groups:
            yield from _group_records(
                table, own, {**groups[name], **({name: "point"} if name in table.columns else {})}, context
            )
        elif wide == "point":
            yield parametric.points(own, table.numbers(name))
        elif wide == "probability":
            entries = nonparametric.yes_no(table, name, np.ones(len(table), dtype=bool), context)
            yield build(entries, own, np.arange(len(table)), np.full(len(table), np.nan), context)
        else:
            yield parametric.scored(own, parametric.scores(table, name, density=wide == "density"))


def _group_records(
    table: Table, row_keys: RowKeys, headers: Mapping[str, str], context: ParseContext
) -> list[ForecastRows]:
    section = table.section.model_copy(update={"columns": {}})
    group = replace(
        table, columns={column: table.columns[column] for column in headers}, headers=headers, section=section
    )
    if column := group.role("outcome"):
        row_keys = replace(row_keys, outcome=context.outcomes(group, column))
    return _records(group, row_keys, context)


def _records(table: Table, row_keys: RowKeys, context: ParseContext) -> list[ForecastRows]:
    """The forecasts of a table whose rows each belong to one expert."""
    if (parameter := table.role("parameter")) and (value := table.role("value", "prediction", "predicted")):
        family = table.role("distribution", "family")
        if family is None or not {fold(name) for name in table.labels(family).names} <= {"ensemble", "sample"}:
            return parametric.from_parameter_rows(table, row_keys, parameter, value, context)
        table = replace(table, headers={parameter: "sample"})  # each member of an ensemble is numbered there
    parts: list[ForecastRows] = []
    rest = parametric.scorers(table, row_keys)  # quantiles beside an expert's scores only describe its forecasts
    if not rest.all():
        parts, taken = nonparametric.records(table.take(~rest), row_keys[~rest] if rest.any() else row_keys, context)
        rest[~rest] = ~taken
    return [*parts, *(parametric.records(table.take(rest), row_keys[rest], context) if rest.any() else [])]


def _has_numbers(table: Table, column: str) -> bool:
    """Whether a column is one of numbers, to go by its first cells. A bad cell further down is then refused."""
    first = replace(table, used=set()).take(np.arange(len(table)) < 100)
    return any(
        re.search(r"^[+\-−]?[\d.,]+(e[+-]?\d+)?$", text) for text in first.distinct(column)
    ) or not first.distinct(column)


def _counts_rows(table: Table, column: str) -> bool:
    """Row names that R or pandas has read back and given a header."""
    return (
        fold(column) in ("x", "index", "rownames", "row_names")
        and len(table) > 2
        and bool((np.diff(table.numbers(column, infinite=True)) == 1).all())
    )


# What each row is about


def _row_keys(table: Table, experts: Labels, stem: str | None, context: ParseContext, *, nixtla: bool) -> RowKeys:
    section = context.section
    named = section.columns.get("target")
    if named is None:
        column = table.role("target")
        if column is None and (ids := table.role("unique_id")) and (nixtla or len(table.distinct(ids)) > 1):
            column = ids
        columns = {"target": column} if column else {}
    else:
        names = [named] if isinstance(named, str) else named
        columns = {name: table.require(name, "columns.target") for name in names}
    keys = {name: table.labels(column, required=True) for name, column in columns.items()}
    if section.per_file == "target":
        if stem is None or "target" in keys:
            raise InputError(f'{table.name}: per_file = "target" needs named files without a target column. Remove it.')
        keys = {"target": Labels.constant(stem, len(table)), **keys}
    outcome_column = table.role(*OUTCOME_NAMES)
    if outcome_column is None and (
        nixtla
        or not (
            context.separate_outcomes or section.wide in ("log_score", "density") or table.role("log_score", "density")
        )
    ):
        outcome_column = table.role("outcome", "y", "y_true", "truth", "actuals", "obs")
    outcome = context.outcomes(table, outcome_column) if outcome_column else np.full(len(table), np.nan)
    key_horizon = columns.get(horizon_name(section))
    times, origin, horizon, issued = _timing(table, key_horizon, context, gaps=nixtla)
    if nixtla and (ahead := (origin == NO_TIME) & (horizon == NO_TIME) & np.isnan(outcome)).any():
        # The output of `forecast` has no cutoff: it starts one period after the data end.
        series, first = group_rows(ahead.astype(np.int64), *(labels.codes for labels in keys.values()))
        start = times.ticks[first]
        np.minimum.at(start, series, times.ticks)
        if (origin != NO_TIME).any() or ahead.all():
            origin = np.where(ahead, step(start, context.period(), -1)[series], origin)
    if nixtla and (column := table.role(*ORIGIN_NAMES)):
        table.check(column, origin == NO_TIME, "but other rows have one. Fill it in, or remove the column.")
    if column := table.role("issued"):
        given = _comparable(table, column, times)
        issued = period_end(given.ticks, given.kind)
    file = Labels.constant(table.name, len(table))
    return RowKeys(times.kind, keys, experts, times.ticks, origin, horizon, issued, outcome, file, table.rows)


def _timing(
    table: Table, key_horizon: str | None, context: ParseContext, *, gaps: bool
) -> tuple[Times, Ints, Ints, Ints]:
    """Each row's time, origin, horizon and moment of issue. Any two of the first three give the third."""
    section, absent = context.section, np.full(len(table), NO_TIME)
    origin_column = table.role("origin") or _guessed(table, ORIGIN_NAMES, gaps=gaps)
    issue_column = None if origin_column else _guessed(table, ISSUE_NAMES)
    horizon_column = table.role("horizon") or key_horizon
    time_column = table.find_time()
    if horizon_column is None and not (origin_column and time_column) and "horizon" not in section.model_fields_set:
        horizon_column = _guessed_horizon(table)
    lead = _durations(table, horizon_column, section.horizon)
    if (
        time_column is None
        and (column := origin_column or issue_column)
        and (horizon_column or "horizon" in section.model_fields_set)
    ):
        given = table.times(column)
        if lead is None:
            period = _duration(f"1 {section.period}") or infer_period(given)
            counts = (
                _horizons(table, horizon_column, absent) if horizon_column else np.full(len(table), section.horizon)
            )
            context.notes[f"Times: {column} plus the horizon, in steps of {period}. Set period for another step."] = (
                None
            )
            return Times(given.kind, step(given.ticks, period, counts)), given.ticks, counts, absent
        return _stepped(table, given, lead, 1), given.ticks, absent, absent
    times = table.times(table.time_column())
    if origin_column:
        origin, issued = _origins(table, origin_column, times, gaps=gaps)
        _note_origin(origin_column, context)
    else:
        origin, issued = _stepped(table, times, lead, -1).ticks if lead else absent, absent
    horizon = absent
    if horizon_column and lead is None and not (horizon_column == key_horizon and (origin != NO_TIME).all()):
        horizon = _horizons(table, horizon_column, origin)
        if fold(horizon_column) != "horizon" and "horizon" not in section.columns:
            context.notes[f'Horizons: from the column "{horizon_column}".'] = None
    if issue_column:
        with suppress(InputError):  # it is no origin, and is named among the unused columns
            dated, made = _origins(replace(table, used=set()), issue_column, times, gaps=False)
            table.used.add(issue_column)
            back = np.where(horizon == NO_TIME, section.horizon if lead is None else 1, horizon)
            implied = origin if lead else step(times.ticks, context.period(), -back)
            if (dated < implied).any():
                _note_origin(issue_column, context)
                return times, dated, horizon, made
    return times, origin, horizon, issued


def _note_origin(column: str, context: ParseContext) -> None:
    if fold(column) != "origin" and "origin" not in context.section.columns:
        context.notes[f'Origins: from the column "{column}".'] = None


def _guessed(table: Table, names: Sequence[str], *, gaps: bool = False) -> str | None:
    """A column that the study does not name, if it has one of these names and holds times like the table's."""
    trial, time = replace(table, used=set()), table.find_time()
    for name in names:
        with suppress(InputError):
            if (column := table.role(name)) and column not in (time, table.role("issued"), *table.used):
                counted = trial.times(column, required=not gaps).kind == "integer"
                if time is None or counted == (trial.times(time).kind == "integer"):
                    return column
    return None


def _guessed_horizon(table: Table) -> str | None:
    for name in HORIZON_NAMES:
        if (column := table.role(name)) and column not in table.used and (texts := table.distinct(column)):
            counts = name != "step" and all(re.fullmatch(r"[1-9]\d{0,4}(\.0*)?", text) for text in texts)
            if (counts and len(texts) < max(len(table), 2)) or all(map(_duration, texts)):
                return column
    return None


def _duration(text: str) -> Period | None:
    """A length of time such as 7 days, 6h, P7D or, as pandas writes it, 0 days 06:00:00."""
    text = text.lower().removesuffix(" ahead")
    if match := re.fullmatch(r"(?:(\d{1,5}) days?,? )?(\d\d?):(\d\d):(\d\d)", text):
        return Period(
            "second", sum(int(n or 0) * unit for n, unit in zip(match.groups(), (DAY, 3600, 60, 1), strict=True))
        )
    if match := re.fullmatch(r"(?:pt?)?(\d{1,7}) ?([a-z]+?)s?", text):
        if match[2] in _UNITS:
            return Period("second", int(match[1]) * _UNITS[match[2]])
        if match[2] in _MONTHS and int(match[1]) <= 1000:
            return Period("month", int(match[1]) * _MONTHS[match[2]])
    return None


def _durations(table: Table, column: str | None, default: int | str) -> tuple[Ints, list[Period]] | None:
    """Horizons that are lengths of time: each row's index among the distinct ones, and those."""
    if column is None and isinstance(default, int):
        return None
    labels = table.labels(column) if column else Labels.constant(str(default).strip(), len(table))
    periods = [_duration(name) for name in labels.names]
    if not any(periods):
        return None
    for code, period in enumerate(periods):
        if not (period and period.size):
            if column is None:
                raise InputError(f'[forecasts] horizon is "{default}". Give a length above 0.')
            table.check(column, labels.codes == code, 'but the horizons must all be lengths above 0, such as "7 days".')
    return labels.codes, [period for period in periods if period]


def _stepped(table: Table, times: Times, lead: tuple[Ints, list[Period]], sign: int) -> Times:
    """The times a lead later or earlier. Going back, a part of a period counts as a whole one."""
    codes, periods = lead
    if times.kind == "integer":
        raise InputError(f"{table.name}: a horizon is {periods[0]}, but the times are whole numbers. Count periods.")
    ticks, at_ends = times.ticks.copy(), infer_period(times).unit == "month_end"
    for code, period in enumerate(periods):
        period = replace(period, unit="month_end") if at_ends and period.unit == "month" else period
        ticks[codes == code] = step(ticks[codes == code], period, sign)
    if sign > 0 and any(period.unit == "second" for period in periods):
        return from_instants(ticks)
    return Times(times.kind, convert(Times("datetime", ticks), times.kind))


def _comparable(table: Table, column: str, times: Times) -> Times:
    given = table.times(column, required=False)
    if (given.kind == "integer") != (times.kind == "integer"):
        table.check(column, given.ticks != NO_TIME, f"but the times are {PLURALS[times.kind]}. Write both alike.")
        return Times(times.kind, given.ticks)
    return given


def _origins(table: Table, column: str, times: Times, *, gaps: bool) -> tuple[Ints, Ints]:
    """Origins in the kind of the times. One inside a period becomes the last period that had ended by then."""
    given = _comparable(table, column, times)
    gap, issued = given.ticks == NO_TIME, np.full(len(table), NO_TIME)
    if gap.all():
        return issued, issued
    if not gaps:
        table.check(column, gap, "but other rows have one. Fill it in, or remove the column.")
    period = table.section.period or table.period
    if period and _dated_like_times(table, given, period):
        given = in_periods(given, period)
    origin, ends = given.ticks, period_end(given.ticks, given.kind)
    if given.kind != times.kind:
        own, stamps = Calendar.of(times), Calendar.of(given)
        if times.kind == "datetime":
            origin = given.ticks
        elif given.kind == "date" and own.months and stamps.months == own.months:
            origin = convert(given, times.kind)
        else:
            following = convert(Times("datetime", ends + 1), times.kind)
            origin, issued = convert(Times("datetime", following - 1), times.kind), ends
    late = (origin >= times.ticks) & ~gap
    if late.any():
        time = table.cell(table.time_column(), int(late.argmax()))
        hint = (
            ' If the times stand for whole years, set period = "year".'
            if Calendar.of(times).months == 12 and not period
            else ""
        )
        table.check(
            column,
            late,
            f"which is not before the time ({time}). The origin is the last period known to the forecast.{hint}",
        )
    return np.where(gap, NO_TIME, origin), issued


def _dated_like_times(table: Table, origins: Times, period: str) -> bool:
    """Whether each origin is written on the same day of its week or month as its time, and so stands for as much."""
    written = replace(table, section=table.section.model_copy(update={"period": None}), period=None)
    times = written.times(table.time_column())
    if "integer" in (times.kind, origins.kind) or (length := _duration(f"1 {period}")) is None:
        return False
    return bool(same_phase(origins.ticks, times.ticks, length).all())


def _horizons(table: Table, column: str, origin: Ints) -> Ints:
    values = table.numbers(column)
    whole = (values == np.rint(values)) & (abs(values) <= MAX_HORIZON)
    table.check(column, ~whole, f"which is not a whole number up to {MAX_HORIZON:,}. Give the periods ahead.")
    table.check(
        column,
        (values < 1) & (origin == NO_TIME),
        "which puts the origin at or after the time. Count horizons from 1, or add an origin column.",
    )
    return values.astype(np.int64)
