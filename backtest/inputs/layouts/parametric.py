"""Forecasts that take one row: a score, or the parameters of a distribution."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from backtest import distributions
from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, differ, group_rows
from backtest.inputs.layouts.headers import unknown_layout
from backtest.inputs.layouts.rows import ForecastRows, ParseContext, RowKeys
from backtest.inputs.layouts.values import with_outcomes
from backtest.inputs.readers import GAPS, Table, fold

# Each parameter of a family, as the columns that may hold it. A row that names no family has the first that fits.
_FAMILIES = {
    "student_t": (("df",), ("loc", "mean"), ("scale", "sd")),
    "lognormal": (("meanlog",), ("sdlog",)),
    "negative_binomial": (("mean",), ("size",)),
    "normal": (("mean", "loc"), ("sd", "scale")),
    "poisson": (("rate", "mean"),),
}
_MARKS = {"student_t": ("df",), "lognormal": ("meanlog", "sdlog"), "negative_binomial": ("size",)}
_MARKS |= {"normal": ("sd", "scale"), "poisson": ("rate",)}
_SPELLINGS = {"t": "student_t", "student": "student_t", "gaussian": "normal", "norm": "normal"}
_SPELLINGS |= {"log_normal": "lognormal", "nbinom": "negative_binomial", "negbin": "negative_binomial"}
_PARAMETERS = {
    "mean": ("mu",),
    "sd": ("std", "stdev", "sigma"),
    "df": (),
    "loc": (),
    "scale": (),
    "meanlog": (),
    "sdlog": (),
}
_PARAMETERS |= {"size": (), "rate": ("lambda",)}
_POSITIVE = ("sd", "df", "scale", "sdlog", "size")
POINT_NAMES = (
    "point",
    "point_forecast",
    "forecast",
    "prediction",
    "predicted",
    "yhat",
    "y_hat",
    "y_pred",
    "pred",
    "median",
)
ROLES = ("parameter", "log_score", "density", "pit", "pit_below", "point", "distribution", *_PARAMETERS)


def scores(table: Table, column: str, *, density: bool) -> Floats:
    """A column's log scores."""
    values = table.numbers(column, infinite=True)
    if not density and getattr(table.section, "lower_is_better", None):
        values = -values
    table.check(column, values == np.inf, "but no forecast scores +inf. Give a finite value, or leave the cell empty.")
    if not density:
        return values
    table.check(column, values < 0, 'but a density cannot be negative. If these are logs, read them as "log_score".')
    with np.errstate(divide="ignore"):
        return np.log(values)


def scored(row_keys: RowKeys, score: Floats) -> ForecastRows:
    """Records that have a score and no distribution."""
    blank = ForecastRows.of(row_keys, Distributions.empty(len(row_keys)))
    return replace(blank, score=score, scored=np.ones(len(row_keys), dtype=bool))


def points(row_keys: RowKeys, values: Floats) -> ForecastRows:
    """Point forecasts, one for each row of `row_keys`. NaN is a gap."""
    return ForecastRows.of(row_keys, Distributions.of_points(values))


def _cumulative(table: Table) -> tuple[Floats, Floats]:
    """The columns `pit` and `pit_below`."""
    found = []
    for role in ("pit", "pit_below"):
        values = np.full(len(table), np.nan)
        if column := table.role(role):
            values = table.numbers(column)
            table.check(column, abs(values - 0.5) > 0.5 + 1e-6, "but a probability lies from 0 to 1. Correct it.")
        found.append(values.clip(0, 1))
    pit, below = found
    if column:
        table.check(column, below > pit + 1e-6, "which is above pit. It is the CDF at the bin's lower edge.")
        table.check(column, ~np.isnan(below) & np.isnan(pit), "but the row has no pit. Give both, or pit alone.")
    return pit, np.minimum(below, pit)


def _stated(table: Table) -> Floats | None:
    """Each row's log score, from either column."""
    log_column, density_column = table.role("log_score", "logscore"), table.role("density")
    score = None
    for column in filter(None, (density_column, log_column)):
        values = scores(table, column, density=column != log_column)
        score = values if score is None else np.where(np.isnan(values), score, values)
    return score


def scorers(table: Table, row_keys: RowKeys) -> Bools:
    """The rows of the experts who state scores."""
    if (score := _stated(table)) is None:
        return np.zeros(len(table), dtype=bool)
    return np.isin(row_keys.expert.codes, row_keys.expert.codes[~np.isnan(score)])


def is_given(table: Table) -> bool:
    """Whether the table has a column of scores or of parameters."""
    return any(
        table.role(name, *aliases)
        for name, aliases in {"log_score": ("logscore",), "density": (), **_PARAMETERS}.items()
    )


def from_parameter_rows(
    table: Table, row_keys: RowKeys, column: str, value: str, context: ParseContext
) -> list[ForecastRows]:
    """Forecasts that give each parameter a row, with its name in `column`."""
    labels, values, family = table.labels(column, required=True), table.numbers(value), _named_families(table, context)
    known = {alias: name for name, aliases in _PARAMETERS.items() for alias in (name, *aliases)}
    for code, text in enumerate(labels.names):
        if fold(text) not in known:
            table.check(column, labels.codes == code, f"which is not a known parameter. {suggest(text, known)}")
    logs = {"mu": "meanlog", "sigma": "sdlog"}
    names = Labels.of(
        [spelling.get(fold(text), known[fold(text)]) for spelling in ({}, logs) for text in labels.names],
        labels.codes + len(labels.names) * (family == list(_FAMILIES).index("lognormal")),
    ).used()
    forecast, first = group_rows(*row_keys.identity)
    cells = np.full((len(names.names), len(first)), np.nan)
    cells[names.codes, forecast] = values
    clash = differ(cells[names.codes, forecast], values)
    table.check(value, clash, "but a later row gives this parameter of this forecast another value. Remove one.")
    columns = {name: pa.chunked_array([row]) for name, row in zip(names.names, cells, strict=True)}
    if named := table.role("distribution", "family"):
        columns["distribution"] = table.columns[named].take(first)
    return records(
        Table(table.name, columns, table.rows[first]),
        with_outcomes(row_keys[first], row_keys, np.arange(len(row_keys)), forecast),
        context,
    )


def records(table: Table, row_keys: RowKeys, context: ParseContext) -> list[ForecastRows]:
    """One record a row."""
    stated = _stated(table)
    has_scores, score = stated is not None, np.full(len(table), np.nan) if stated is None else stated
    columns = {name: column for name, aliases in _PARAMETERS.items() if (column := table.role(name, *aliases))}
    point_column = table.role("point") if has_scores or columns else table.role(*POINT_NAMES) or table.role("value")
    if not has_scores and not columns and not point_column:
        raise unknown_layout(table)
    # Beside scores, a mean and an sd may only summarise some other distribution, so no family is assumed.
    scorer = np.isin(row_keys.expert.codes, row_keys.expert.codes[~np.isnan(score)])
    family = _named_families(table, context)
    numbers = {
        name: table.numbers(column, None if name == "mean" else ~scorer | (family >= 0))
        for name, column in columns.items()
    }
    gaps = np.full(len(table), np.nan)
    for code, name in enumerate(_FAMILIES):
        marked = np.any([~np.isnan(numbers.get(mark, gaps)) for mark in _MARKS[name]], axis=0)
        family[(family < 0) & marked] = code
    mean = numbers.get("mean", gaps)
    point = np.where(
        np.isnan(stated_point := table.numbers(point_column) if point_column else gaps), mean, stated_point
    )
    alone = (family < 0) & ~scorer & ~np.isnan(stated_point if has_scores else point)
    if "mean" in columns:
        fuller = np.isin(row_keys.expert.codes, row_keys.expert.codes[family >= 0])
        remedy = "but a mean alone is a point forecast, and this expert's others are distributions. Add the sd."
        table.check(columns["mean"], alone & fuller & np.isnan(stated_point), remedy)
    given = _distributions(table, family, numbers, columns, excused=~np.isnan(score))
    if alone.any():
        both = Distributions.concatenate([given, distributions.points(point)])
        given = both[np.arange(len(table)) + len(table) * alone]
    from_scores = scorer | (has_scores & ~given.given)
    pit, below = _cumulative(table) if has_scores else (gaps, gaps)
    return [ForecastRows(row_keys, score, mean, given, from_scores, np.zeros(len(table), dtype=bool), pit, below)]


def _named_families(table: Table, context: ParseContext) -> Ints:
    known = list(_FAMILIES)
    default = known.index(context.section.distribution) if context.section.distribution else -1
    if (column := table.role("distribution", "family")) is None:
        return np.full(len(table), default)
    labels, codes = table.labels(column), []
    for code, text in enumerate(labels.names):
        name = _SPELLINGS.get(fold(text), fold(text))
        if name not in known and text.casefold() not in GAPS:
            table.check(column, labels.codes == code, f"which is not a known distribution. {suggest(name, known)}")
        codes.append(known.index(name) if name in known else default)
    return np.array(codes, dtype=np.int64)[labels.codes]


def _distributions(
    table: Table, family: Ints, numbers: dict[str, Floats], columns: dict[str, str], excused: Bools
) -> Distributions:
    parts, rows = [Distributions.empty(0)], [np.empty(0, dtype=np.int64)]
    for code, (name, parameters) in enumerate(_FAMILIES.items()):
        if not (chosen := family == code).any():
            continue
        values = [_parameter(table, name, choices, chosen, numbers, columns) for choices in parameters]
        missing = np.isnan(values)
        for choices, absent in zip(parameters, missing, strict=True):
            column = next(columns[choice] for choice in choices if choice in columns)
            partial = chosen & absent & ~missing.all(axis=0) & ~excused
            table.check(column, partial, f"but a {name} forecast needs it. Fill it in, or empty the other parameters.")
        parts.append(getattr(distributions, name)(*(value[chosen] for value in values)))
        rows.append(np.flatnonzero(chosen))
    return Distributions.concatenate(parts).scatter((len(table),), np.concatenate(rows))


def _parameter(
    table: Table,
    family: str,
    choices: tuple[str, ...],
    rows: Bools,
    numbers: dict[str, Floats],
    columns: dict[str, str],
) -> Floats:
    if not any(choice in columns for choice in choices):
        raise InputError(
            f'{table.location(int(rows.argmax()))}: a {family} forecast needs a column "{choices[0]}". '
            f'Add it, or name it with columns = {{ {choices[0]} = "NAME" }}.'
        )
    value = np.full(len(table), np.nan)
    for choice in (choice for choice in choices if choice in columns):
        given, used = numbers[choice], rows & np.isnan(value)
        if choice in _POSITIVE:
            table.check(columns[choice], used & (given <= 0), "but it must be above 0. Correct it.")
        elif family in ("poisson", "negative_binomial"):
            table.check(columns[choice], used & (given < 0), "but the mean of a count cannot be negative. Correct it.")
        if family == "student_t" and choice == "sd":
            df = numbers["df"]
            table.check(columns["sd"], used & (df <= 2) & (given > 0), "but df of 2 or less has no sd. Give scale.")
            given = given * np.sqrt(1 - 2 / np.where(df > 2, df, np.nan))
        value = np.where(used, given, value)
    return value
