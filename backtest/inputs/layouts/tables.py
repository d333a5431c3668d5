"""Reads the tables of [forecasts]: who forecast what and when, and in which layout."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import PurePath

import numpy as np
import pyarrow as pa

from backtest.core.times import NO_TIME
from backtest.distributions import Distributions
from backtest.errors import InputError, join_names, suggest
from backtest.inputs.labels import Labels, group_rows
from backtest.inputs.layouts import nonparametric, parametric
from backtest.inputs.layouts.headers import column_groups, has_nixtla_intervals, is_draw, is_model
from backtest.inputs.layouts.rows import YES_NO, ForecastRows, ParseContext, RowKeys
from backtest.inputs.layouts.steps import in_rows
from backtest.inputs.layouts.timing import FOLD_NAMES, ISSUE_NAMES, ORIGIN_NAMES, horizon_name, with_timing
from backtest.inputs.layouts.values import TARGET_HINT, build
from backtest.inputs.readers import HORIZON_NAMES, ROW_NAMES, Table, fold, named_columns
from backtest.study.sources import Forecasts

_KEY_ROLES = (
    "time", "target", "expert", "origin", "horizon", "issued", "fold", "outcome", "year", "quarter", "month", "week",
)  # fmt: skip
ROLES = (*_KEY_ROLES, "location", *parametric.ROLES, *nonparametric.ROLES)
EXPERT_NAMES = ("expert", "model", "model_id", "forecaster")
OUTCOME_NAMES = ("outcome", "observed", "observation", "actual")
LIKELY_OUTCOME_NAMES = (*OUTCOME_NAMES, "y", "y_true", "truth", "actuals", "obs")  # the last may be experts
_OUTCOME_ROWS = (*OUTCOME_NAMES, "actuals", "truth")
_Stated = tuple[Table, str]  # rows that give outcomes, and the column that holds those


def table_records(table: Table, stem: str | None, context: ParseContext) -> list[ForecastRows]:
    """One table's forecasts. `stem` is what its file is called."""
    _require_roles(table)
    if table.library:
        context.note(f"Layout: that of {table.library}.")
    table, stated = _without_outcome_rows(table, context)
    wide = context.section.wide
    if table.section.steps:
        table, stated = _with_a_row_a_step(table, stated, context)
        wide = None
    table = context.filtered(table)
    column = None if wide else table.role(*EXPERT_NAMES)
    groups, nixtla = _groups(table, context, wide, has_experts=column is not None)
    expert = None if nixtla or wide or column else _file_expert(table, stem, groups)
    experts = table.labels(column, required=True) if column else Labels.constant(expert or "", len(table))
    by_column = nixtla or (column is None and expert is None)
    if not by_column:
        passing = context.wanted("expert", experts)
        if not passing.any():
            table.used.update(table.columns)
        table = table.take(passing)
        experts = experts[passing].used()
    if not len(table):
        return []
    row_keys = _row_keys(table, experts, stem, context, nixtla=nixtla)
    if stated is not None:
        row_keys = _with_outcome_rows(row_keys, stated, context)
    if by_column:
        return list(_by_column(table, row_keys, groups, context, nixtla=nixtla))
    return _by_group(table, row_keys, groups, context) if groups else _records(table, row_keys, context)


def _file_expert(table: Table, stem: str | None, groups: Mapping[str, object]) -> str | None:
    """The one expert of a table without a column of them; None if each group of its columns is an expert."""
    own = None if getattr(table.section, "per_file", None) == "target" else stem
    if own is None and (table.section.steps or table.library):  # such a table is one model's
        own = PurePath(table.name).stem
    if len(groups) > 1 and table.role(*OUTCOME_NAMES):  # the groups forecast one thing
        return None
    if own is None and not groups:
        raise InputError(
            f'{table.name} has no column "expert". Name it with columns = {{ expert = "NAME" }}, or, if each expert '
            'has a column, say what those hold with wide = "point", wide = "log_score" or wide = "density". '
            f"Its columns are: {join_names(table.columns, 12)}."
        )
    return own


def _require_roles(table: Table) -> None:
    for role in table.section.columns:
        if role not in ROLES:
            raise InputError(f'[forecasts] columns: "{role}" is no role of a column. {suggest(role, ROLES)}')
        if role != "target":
            table.role(role)
    if not len(table):
        raise InputError(f"{table.name} has a header but no rows. Add the forecasts, or leave the file out.")


def find_categories(tables: Sequence[Table], section: Forecasts, outcomes: Sequence[Table] = ()) -> tuple[str, ...]:
    """The study's categories, or else all the labels that are given probabilities, sorted as ranges or as text."""
    if section.categories or section.wide:
        return tuple(section.categories) or (YES_NO if section.wide == "probability" else ())
    labels = set[str]().union(*map(nonparametric.category_labels, tables))
    words = set(filterfalse(nonparametric.is_numeric, labels))
    # Labels such as 0.5-0.9 are bins, unless the outcomes are written in them too.
    if labels and all(map(nonparametric.label_range, words)):
        columns = [(table, table.role(*OUTCOME_NAMES)) for table in tables]
        columns += [(table, column) for table in outcomes for column in table.columns]
        if not any(column and words.intersection(table.distinct(column)) for table, column in columns):
            return ()
    return tuple(sorted(labels, key=lambda label: (nonparametric.label_range(label) or (), label)))


def gives_forecasts(table: Table) -> bool:
    """Whether a table's headers are those of forecasts. Columns that any time series may have do not count."""
    context = ParseContext(Forecasts(floor=0))
    groups, nixtla = _groups(table, context, None, has_experts=False)
    listing = sum(context.is_quantile(column) or is_draw(column) for column in table.columns) > 1
    roles = ("log_score", "density", "mean", "meanlog", "loc", "probability", "output_type", "quantile", "sample")
    named = any(map(table.role, roles))
    models = nixtla and len(table.columns.keys() - {ROW_NAMES, "unique_id", "ds", "cutoff", "y"}) > 0
    return bool(groups or models or listing or named or table.role(*parametric.POINT_NAMES))


def key_columns(table: Table) -> list[str]:
    """The columns that, by their names, tell a table's rows apart."""
    roles: list[Sequence[str]] = [EXPERT_NAMES, ("target", "unique_id"), (*ORIGIN_NAMES, *ISSUE_NAMES), HORIZON_NAMES]
    roles += [FOLD_NAMES, *((name,) for name in ("issued", "output_type", "output_type_id", "parameter", "type"))]
    if table.role("value", "predicted", "prediction", "probability", "prob"):
        roles += [*nonparametric.ENTRY_NAMES, *([("value",)] if table.role("probability", "prob") else [])]
    return list(dict.fromkeys(filter(None, (table.find_time(), *(table.role(*names) for names in roles)))))


# Layouts


def _groups(
    table: Table, context: ParseContext, wide: str | None, *, has_experts: bool
) -> tuple[dict[str, dict[str, str]], bool]:
    """The groups of columns that each give a forecast, and whether the table is laid out as Nixtla's libraries do."""
    section = context.section
    keyed = bool(table.find("ds") and table.find("unique_id", "cutoff"))
    models_named_so = {"Mean", "Median"} & table.columns.keys() if keyed else ()
    others = table.without(models_named_so)
    plain = parametric.is_given(others) or nonparametric.is_given(others, context)
    groups = column_groups(table.columns, bare_numbers=not keyed)
    nixtla = section.layout == "nixtla"
    if section.layout is None and not has_experts and wide in (None, "point"):
        models = not groups or any(prefix in table.columns for prefix in groups)  # each has a column of points
        nixtla = has_nixtla_intervals(table) or (keyed and models and not plain and not wide)
    return groups if nixtla or not (plain or wide) else {}, nixtla


def _by_column(
    table: Table, row_keys: RowKeys, groups: Mapping[str, Mapping[str, str]], context: ParseContext, *, nixtla: bool
) -> Iterator[ForecastRows]:
    """The forecasts of experts that have a column each, or a group of columns."""
    wide = context.section.wide or ("point" if nixtla else None)
    spare = _model_columns(table, groups, context, wide, nixtla=nixtla) if wide else []
    context.bare_columns.update(spare)
    names = [*groups, *spare]
    if not names:
        raise InputError(f"{table.name} has no column for an expert. Add one, or remove wide.")
    if nixtla:
        context.note("Layout: Nixtla's, with a column for each model and any intervals beside it.")
    for name, wanted in zip(names, context.wanted("expert", Labels.of(names)), strict=True):
        own = replace(row_keys, expert=Labels.constant(name, len(table)))
        if not wanted:
            table.used.update([name, *groups.get(name, ())])
        elif name in groups:
            point = {name: "point"} if name in table.columns else {}
            yield from _group_records(table, own, {**groups[name], **point}, context)
        elif wide == "point":
            yield ForecastRows.of(own, Distributions.of_points(table.numbers(name)))
        elif wide == "probability":
            entries = nonparametric.yes_no(table, name, np.ones(len(table), dtype=bool), context)
            yield build(entries, own, np.arange(len(table)), table.numbers(None), context)
        else:
            yield parametric.scored(own, parametric.scores(table, name, density=wide == "density"))


def _model_columns(
    table: Table, groups: Mapping[str, Mapping[str, str]], context: ParseContext, wide: str, *, nixtla: bool
) -> list[str]:
    """The columns that are a model each: those that have no other role, and whose headers do not speak against it."""
    taken = {ROW_NAMES, *table.used, *groups}.union(*groups.values())
    spare = [name for name in table.columns if name not in taken and (not nixtla or _has_numbers(table, name))]
    listed = context.section.models if isinstance(context.section.models, list) else ()
    known = {*table.columns, *groups} if wide == "point" else ()
    return [name for name in spare if name in listed or (is_model(name, known) and not _counts_rows(table, name))]


def _by_group(
    table: Table, row_keys: RowKeys, groups: Mapping[str, Mapping[str, str]], context: ParseContext
) -> list[ForecastRows]:
    """The forecasts of targets that have a group of columns each. A single group's name says nothing."""
    if len(groups) > 1 and table.role(*OUTCOME_NAMES):
        raise InputError(
            f"{table.name} has forecasts of {join_names(groups)}, but one column of outcomes. Give each its own, "
            f'such as "{next(iter(groups))}_outcome", or give them under [outcomes].'
        )
    parts = []
    for prefix, headers in groups.items():
        keys = {"variable" if "target" in row_keys.keys else "target": Labels.constant(prefix, len(table))}
        own_keys = replace(row_keys, keys={**row_keys.keys, **keys}) if len(groups) > 1 else row_keys
        parts += _group_records(table, own_keys, headers, context)
    return parts


def _group_records(
    table: Table, row_keys: RowKeys, headers: Mapping[str, str], context: ParseContext
) -> list[ForecastRows]:
    """The forecasts in one group of columns, each of which is read as if it had another header."""
    columns = {column: table.columns[column] for column in headers}
    group = replace(table, columns=columns, headers=headers).with_keys(columns={})
    outcome = group.role("outcome")
    if outcome:
        row_keys = replace(row_keys, outcome=context.outcomes(group, outcome))
    return _records(group, row_keys, context)


def _records(table: Table, row_keys: RowKeys, context: ParseContext) -> list[ForecastRows]:
    """The forecasts of a table whose rows each belong to one expert."""
    parameter = table.role("parameter")
    value = table.role("value", "prediction", "predicted")
    if parameter and value:
        family = table.role("distribution", "family")
        if family is None or not table.holds(family, {"ensemble", "sample"}).all():
            return parametric.from_parameter_rows(table, row_keys, parameter, value, context)
        table = replace(table, headers={parameter: "sample"})  # each member of an ensemble is numbered there
    parts: list[ForecastRows] = []
    rest = parametric.scorers(table, row_keys)  # quantiles beside an expert's scores only describe its forecasts
    if not rest.all():
        parts, taken = nonparametric.records(table.take(~rest), row_keys[~rest] if rest.any() else row_keys, context)
        rest[~rest] = ~taken
    if rest.any():
        parts += parametric.records(table.take(rest), row_keys[rest], context)
    return parts


def _has_numbers(table: Table, column: str) -> bool:
    """Whether a column is one of numbers, to go by its first cells. A bad cell further down is then refused."""
    texts = replace(table, columns={column: table.columns[column][:100]}).distinct(column)
    return not texts or any(re.fullmatch(r"[+\-−]?[\d.,]+(e[+-]?\d+)?", text) for text in texts)


def _counts_rows(table: Table, column: str) -> bool:
    """Row names that R or pandas has read back and given a header."""
    return (
        fold(column) in ("x", "index", "rownames", "row_names")
        and len(table) > 2
        and bool((np.diff(table.numbers(column, infinite=True)) == 1).all())
    )


# What each row is about


def _target_columns(table: Table, *, nixtla: bool = False) -> dict[str, str]:
    """The columns that name each row's target, by the names that the study knows them by."""
    if "target" in table.section.columns:
        return {name: table.require(name, "columns.target") for name in named_columns(table.section, "target")}
    column = table.role("target")
    ids = table.role("unique_id")
    if column is None and ids and (nixtla or len(table.distinct(ids)) > 1):
        column = ids
    return {"target": column} if column else {}


def series_columns(table: Table) -> dict[str, str]:
    """The same without the horizon, in a table of many series."""
    assert isinstance(table.section, Forecasts)
    horizon = horizon_name(table.section)
    return {name: column for name, column in _target_columns(table, nixtla=True).items() if name != horizon}


def _without_outcome_rows(table: Table, context: ParseContext) -> tuple[Table, _Stated | None]:
    """Sets apart the rows of a model with a name such as ACTUAL, in which some libraries write the outcomes."""
    column = None if context.section.wide else table.role(*EXPERT_NAMES)
    names = [name for name in (table.distinct(column) if column else ()) if fold(name) in _OUTCOME_ROWS]
    value = table.role(*parametric.POINT_NAMES, "value") if names else None
    if column is None or value is None:
        return table, None
    rows = table.labels(column).among(names)
    if rows.all():
        return table, None
    context.seen.setdefault("expert", set()).update(names)
    context.note(f'Outcomes: from the rows of "{names[0]}", which is no model.')
    return table.take(~rows), (table.take(rows), value)


def _with_a_row_a_step(table: Table, stated: _Stated | None, context: ParseContext) -> tuple[Table, _Stated | None]:
    """An outcome beside the steps is that of its row's date, so it is set apart unless the steps forecast that date."""
    section = table.section
    assert isinstance(section, Forecasts)
    dated = table.find_time()
    if dated and section.dated_by is None:
        step, number = next(iter(section.steps.items()))
        date = table.cell(dated, 0)
        raise InputError(
            f"{table.location(0)}: which period is {step} = {table.cell(table.require(step, 'steps'), 0)} for? Under "
            f'[forecasts], set dated_by = "origin" if {date} is the last period known and this lies {number} after it, '
            f'"first_step" if {date} is the period of the step 1, or "time" if every step in the row forecasts {date}.'
        )
    outcome = table.role(*LIKELY_OUTCOME_NAMES) if dated and section.dated_by != "time" else None
    if outcome:
        stated = table, outcome
        table = table.without([outcome]).without_roles("outcome")
    table = in_rows(table, "horizon", "point")
    if section.target and not context.section.target and not _target_columns(table):  # named by the library's headers
        table = table.with_columns({"target": pa.repeat(section.target, len(table))})
    if context.section.wide and isinstance(section.models, list):  # the study calls a step's column a model
        table = table.with_columns({"expert": pa.repeat(section.models[0], len(table))})
    return table, stated


def _with_outcome_rows(row_keys: RowKeys, rows: _Stated, context: ParseContext) -> RowKeys:
    """Gives each forecast without an outcome that of the stated row with the same series and time."""
    stated, value = rows
    columns = _target_columns(stated)
    columns.pop(horizon_name(context.section), None)
    keys = [
        Labels.concatenate([stated.labels(columns[name]), row_keys.keys[name]])
        for name in columns
        if name in row_keys.keys
    ]
    times = np.concatenate([stated.times(stated.time_column()).ticks, row_keys.time])
    group, first = group_rows(times, *(labels.codes for labels in keys))
    values = stated.numbers(value)
    outcome = np.full(len(first), np.nan)
    np.fmax.at(outcome, group[: len(stated)], values)
    clash = values < outcome[group[: len(stated)]]
    stated.check(value, clash, f"but another row gives this target and time another outcome. {TARGET_HINT}")
    found = outcome[group[len(stated) :]]
    return replace(row_keys, outcome=np.where(np.isnan(row_keys.outcome), found, row_keys.outcome))


def _row_keys(table: Table, experts: Labels, stem: str | None, context: ParseContext, *, nixtla: bool) -> RowKeys:
    section = context.section
    columns = _target_columns(table, nixtla=nixtla)
    keys = {name: table.labels(column, required=True) for name, column in columns.items()}
    if section.per_file == "target":
        if stem is None or "target" in keys:
            raise InputError(f'{table.name}: per_file = "target" needs named files without a target column. Remove it.')
        keys = {"target": Labels.constant(stem, len(table)), **keys}
    has_scores = section.wide in ("log_score", "density") or table.role("log_score", "density")
    outcome_column = table.role(*OUTCOME_NAMES)
    if outcome_column is None and (nixtla or not (context.separate_outcomes or has_scores)):
        outcome_column = table.role(*LIKELY_OUTCOME_NAMES)
    outcome = context.outcomes(table, outcome_column)
    in_one_run = np.ones(len(table), dtype=bool) if table.one_run else None
    if nixtla:
        in_one_run = np.isnan(outcome)
    absent = np.full(len(table), NO_TIME)
    file = Labels.constant(table.name, len(table))
    untimed = RowKeys("integer", keys, experts, absent, absent, absent, absent, outcome, file, table.rows)
    return with_timing(table, untimed, columns.get(horizon_name(section)), in_one_run, context)
