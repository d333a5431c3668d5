"""Reads the tables of [forecasts]: who forecast what and when, and in which layout."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from backtest.core.arrays import Ints
from backtest.core.times import NO_TIME, Calendar, Times, convert, period_end
from backtest.core.times.ticks import PLURALS
from backtest.errors import InputError, join_names, suggest
from backtest.inputs.labels import Labels
from backtest.inputs.layouts import nonparametric, parametric
from backtest.inputs.layouts.reading import ParseContext
from backtest.inputs.layouts.records import ForecastRows, RowKeys
from backtest.inputs.readers import Table, fold
from backtest.inputs.readers.table import ROW_NAMES
from backtest.study.sources import Forecasts

_HEAD_ROLES = ("time", "target", "expert", "origin", "horizon", "issued", "outcome")
ROLES = (*_HEAD_ROLES, "location", *parametric.ROLES, *nonparametric.ROLES)
MAX_HORIZON = 100_000


def horizon_name(section: Forecasts) -> str:
    """The name of the horizon among the target's columns."""
    named, targets = section.columns.get("horizon", "horizon"), section.columns.get("target", [])
    alike = [name for name in ([targets] if isinstance(targets, str) else targets) if fold(name) == fold(str(named))]
    return alike[0] if alike else "horizon"


def table_records(table: Table, stem: str | None, reading: ParseContext) -> list[ForecastRows]:
    """One table's forecasts. `stem` is what its file is called."""
    section = reading.section
    for role in section.columns:
        if role not in ROLES:
            raise InputError(f'[forecasts] columns: "{role}" is no role of a column. {suggest(role, ROLES)}')
        if role != "target":
            table.role(role)
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add the forecasts, or leave the file out.")
    table = reading.filtered(table)
    column = None if section.wide else table.role("expert", "model", "model_id", "forecaster")
    if column is not None:
        experts = table.labels(column, required=True)
    elif section.wide or (stem is not None and section.per_file != "target"):
        experts = Labels.constant(stem or "", len(table))
    else:
        raise InputError(_no_expert(table))
    if not section.wide:
        passing = reading.wanted("expert", experts)
        table, experts = table.take(passing), experts[passing].used()
    if not len(table):
        return []
    heads, used = _heads(table, experts, stem, reading)
    if section.wide:
        return list(_wide(table, heads, used, reading))
    parts: list[ForecastRows] = []
    rest = parametric.scorers(table, heads)  # quantiles beside an expert's scores only describe its forecasts
    if not rest.all():
        parts, taken = nonparametric.records(table.take(~rest), heads[~rest] if rest.any() else heads, reading)
        rest[~rest] = ~taken
    return [*parts, *(parametric.records(table.take(rest), heads[rest], reading) if rest.any() else [])]


def find_categories(tables: Sequence[Table], section: Forecasts) -> tuple[str, ...]:
    """The study's categories, or else all the labels that are given probabilities, sorted."""
    return tuple(
        section.categories or sorted({label for table in tables for label in nonparametric.category_labels(table)})
    )


def _no_expert(table: Table) -> str:
    return (
        f'{table.name} has no column "expert". Name it with columns = {{ expert = "NAME" }}, or, if each expert has a '
        f'column, say what those hold with wide = "point", wide = "log_score" or wide = "density". '
        f"Its columns are: {join_names(table.columns, 12)}."
    )


def _heads(table: Table, experts: Labels, stem: str | None, reading: ParseContext) -> tuple[RowKeys, set[str | None]]:
    """What each row is about, and the columns that say so."""
    section, absent = reading.section, np.full(len(table), NO_TIME)
    time_column = table.time_column()
    times = table.times(time_column)
    named = section.columns.get("target")
    if named is None:
        key_columns = {"target": column} if (column := table.role("target")) else {}
    else:
        names = [named] if isinstance(named, str) else named
        key_columns = {name: table.require(name, "columns.target") for name in names}
    keys = {name: table.labels(column, required=True) for name, column in key_columns.items()}
    if section.per_file == "target":
        if stem is None or "target" in keys:
            raise InputError(f'{table.name}: per_file = "target" needs named files without a target column. Remove it.')
        keys = {"target": Labels.constant(stem, len(table)), **keys}
    origin_column, issued_column = table.role("origin"), table.role("issued")
    horizon_column = table.role("horizon") or key_columns.get(horizon_name(section))
    origin, issued = _origins(table, origin_column, times) if origin_column else (absent, absent)
    horizon = absent
    if horizon_column and not (horizon_column in key_columns.values() and (origin != NO_TIME).all()):
        horizon = _horizons(table, horizon_column, origin)
    if issued_column:
        given = _comparable(table, issued_column, times)
        issued = period_end(given.ticks, given.kind)
    outcome_column = table.role("outcome", "observed", "observation", "actual")
    outcome = reading.outcomes(table, outcome_column) if outcome_column else np.full(len(table), np.nan)
    file = Labels.constant(table.name, len(table))
    heads = RowKeys(times.kind, keys, experts, times.ticks, origin, horizon, issued, outcome, file, table.rows)
    return heads, {time_column, origin_column, horizon_column, issued_column, outcome_column, *key_columns.values()}


def _comparable(table: Table, column: str, times: Times) -> Times:
    given = table.times(column, required=False)
    if (given.kind == "integer") != (times.kind == "integer"):
        table.check(column, given.ticks != NO_TIME, f"but the times are {PLURALS[times.kind]}. Write both alike.")
        return Times(times.kind, given.ticks)
    return given


def _origins(table: Table, column: str, times: Times) -> tuple[Ints, Ints]:
    """Origins in the kind of the times. One inside a period becomes the last period that had ended by then."""
    given = _comparable(table, column, times)
    gap, issued = given.ticks == NO_TIME, np.full(len(table), NO_TIME)
    if gap.all():
        return issued, issued
    if gap.any():
        table.check(column, gap, "but other rows have one. Fill it in, or remove the column.")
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
    late = origin >= times.ticks
    if late.any():
        time = table.cell(table.time_column(), int(late.argmax()))
        table.check(
            column, late, f"which is not before the time ({time}). The origin is the last period known to the forecast."
        )
    return origin, issued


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


def _counts_rows(table: Table, column: str) -> bool:
    """Row names that R or pandas has read back and given a header."""
    return (
        fold(column) in ("x", "index", "rownames", "row_names")
        and len(table) > 2
        and bool((np.diff(table.numbers(column, infinite=True)) == 1).all())
    )


def _wide(table: Table, heads: RowKeys, used: set[str | None], reading: ParseContext) -> Iterator[ForecastRows]:
    filtered = {table.role(column) for _, column, _, _ in reading.filters if column != "expert"}
    names = [name for name in table.columns if name not in {ROW_NAMES, *used, *filtered}]
    names = [name for name in names if not _counts_rows(table, name)]
    if not names:
        raise InputError(f"{table.name} has no column for an expert. Add one, or remove wide.")
    for name, wanted in zip(names, reading.wanted("expert", Labels.of(names)), strict=True):
        own = replace(heads, expert=Labels.constant(name, len(table)))
        if wanted and reading.section.wide == "point":
            yield parametric.points(own, table.numbers(name))
        elif wanted:
            yield parametric.scored(own, parametric.scores(table, name, density=reading.section.wide == "density"))
