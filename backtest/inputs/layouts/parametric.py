"""Forecasts that take one row: a score, or the parameters of a distribution."""

from dataclasses import replace

import numpy as np

from backtest import distributions
from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, differ, group_rows
from backtest.inputs.layouts.headers import unknown_layout
from backtest.inputs.layouts.rows import ForecastRows, ParseContext, RowKeys, no_values
from backtest.inputs.readers import GAPS, Table, fold

# Each parameter of a family, as the columns that may hold it. A row that names no family has the first that fits.
_FAMILIES = {
    "student_t": (("df",), ("loc", "mean"), ("scale", "sd")),
    "lognormal": (("meanlog",), ("sdlog",)),
    "negative_binomial": (("mean",), ("size",)),
    "normal": (("mean", "loc"), ("sd", "scale")),
    "poisson": (("rate", "mean"),),
}
_MARKS = {  # the parameters that show a row's family
    "student_t": ("df",), "lognormal": ("meanlog", "sdlog"), "negative_binomial": ("size",), "normal": ("sd", "scale"),
    "poisson": ("rate",),
}  # fmt: skip
_SPELLINGS = {
    "t": "student_t", "student": "student_t", "gaussian": "normal", "norm": "normal", "log_normal": "lognormal",
    "nbinom": "negative_binomial", "negbin": "negative_binomial",
}  # fmt: skip
_PARAMETERS = {  # each with its other names
    "mean": ("mu",), "sd": ("std", "stdev", "sigma"), "df": (), "loc": (), "scale": (), "meanlog": (), "sdlog": (),
    "size": (), "rate": ("lambda",),
}  # fmt: skip
_POSITIVE = ("sd", "df", "scale", "sdlog", "size")
POINT_NAMES = (
    "point", "point_forecast", "forecast", "prediction", "predicted", "yhat", "y_hat", "y_pred", "pred", "median",
)  # fmt: skip
ROLES = ("parameter", "log_score", "density", "pit", "pit_below", "point", "distribution", *_PARAMETERS)


def scores(table: Table, column: str | None, *, density: bool) -> Floats:
    """A column's log scores. An absent column has only gaps."""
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


def _cumulative(table: Table) -> tuple[Floats, Floats]:
    """The columns `pit` and `pit_below`."""
    columns = [table.role("pit"), table.role("pit_below")]
    values = np.array(list(map(table.numbers, columns)))
    for column, own in zip(columns, values, strict=True):
        table.check(column, abs(own - 0.5) > 0.5 + 1e-6, "but a probability lies from 0 to 1. Correct it.")
    pit, below = values.clip(0, 1)
    table.check(columns[1], below > pit + 1e-6, "which is above pit. It is the CDF at the bin's lower edge.")
    table.check(columns[1], ~np.isnan(below) & np.isnan(pit), "but the row has no pit. Give both, or pit alone.")
    return pit, np.minimum(below, pit)


def _has_scores(table: Table) -> bool:
    return bool(table.role("log_score", "logscore") or table.role("density"))


def _stated_scores(table: Table) -> Floats:
    """Each row's log score, from either column."""
    from_densities = scores(table, table.role("density"), density=True)
    return _filled(scores(table, table.role("log_score", "logscore"), density=False), from_densities)


def _filled(values: Floats, others: Floats) -> Floats:
    return np.where(np.isnan(values), others, values)


def _of_same_experts(row_keys: RowKeys, rows: Bools) -> Bools:
    """All the rows of the experts who have one of these rows."""
    return np.isin(row_keys.expert.codes, row_keys.expert.codes[rows])


def scorers(table: Table, row_keys: RowKeys) -> Bools:
    """The rows of the experts who state scores."""
    if not _has_scores(table):
        return np.zeros(len(table), dtype=bool)
    return _of_same_experts(row_keys, ~np.isnan(_stated_scores(table)))


def _parameter_columns(table: Table) -> dict[str, str]:
    columns = {name: table.role(name, *aliases) for name, aliases in _PARAMETERS.items()}
    return {name: column for name, column in columns.items() if column}


def is_given(table: Table) -> bool:
    """Whether the table has a column of scores or of parameters."""
    return _has_scores(table) or bool(_parameter_columns(table))


def from_parameter_rows(
    table: Table, row_keys: RowKeys, column: str, value: str, context: ParseContext
) -> list[ForecastRows]:
    """Forecasts that give each parameter a row, with its name in `column`."""
    labels = table.labels(column, required=True)
    values = table.numbers(value)
    family = _named_families(table, context)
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
    columns = dict(zip(names.names, cells, strict=True))
    named = table.role("distribution", "family")
    if named:
        columns["distribution"] = table.columns[named].take(first)
    outcome = row_keys.agreed_outcomes(np.arange(len(table)), forecast, len(first))
    pivoted = Table(table.name, {}, table.rows[first]).with_columns(columns)
    return records(pivoted, replace(row_keys[first], outcome=outcome), context)


def records(table: Table, row_keys: RowKeys, context: ParseContext) -> list[ForecastRows]:
    """One record a row."""
    has_scores = _has_scores(table)
    score = _stated_scores(table) if has_scores else no_values(len(table))
    columns = _parameter_columns(table)
    point_column = table.role("point") if has_scores or columns else table.role(*POINT_NAMES) or table.role("value")
    if not has_scores and not columns and not point_column:
        raise unknown_layout(table)
    # Beside scores, a mean and an sd may only summarise some other distribution, so no family is assumed.
    scorer = _of_same_experts(row_keys, ~np.isnan(score))
    family = _named_families(table, context)
    numbers = {
        name: table.numbers(column, None if name == "mean" else ~scorer | (family >= 0))
        for name, column in columns.items()
    }
    for code, marks in enumerate(_MARKS.values()):
        for mark in numbers.keys() & marks:
            family[(family < 0) & ~np.isnan(numbers[mark])] = code
    mean = numbers.get("mean", no_values(len(table)))
    stated_point = table.numbers(point_column)
    point = stated_point if has_scores else _filled(stated_point, mean)
    alone = (family < 0) & ~scorer & ~np.isnan(point)
    remedy = "but a mean alone is a point forecast, and this expert's others are distributions. Add the sd."
    table.check(columns.get("mean"), alone & np.isnan(stated_point) & _of_same_experts(row_keys, family >= 0), remedy)
    given = _distributions(table, family, numbers, excused=~np.isnan(score))
    if alone.any():
        both = Distributions.concatenate([given, distributions.points(point)])
        given = both[np.arange(len(table)) + len(table) * alone]
    part = replace(ForecastRows.of(row_keys, given), mean=mean)
    if has_scores:
        pit, below = _cumulative(table)
        part = replace(part, score=score, scored=scorer | ~given.given, pit=pit, pit_below=below)
    return [part]


def _named_families(table: Table, context: ParseContext) -> Ints:
    known = list(_FAMILIES)
    default = known.index(context.section.distribution) if context.section.distribution else -1
    column = table.role("distribution", "family")
    if column is None:
        return np.full(len(table), default)
    labels = table.labels(column)
    codes = []
    for code, text in enumerate(labels.names):
        name = _SPELLINGS.get(fold(text), fold(text))
        if name not in known and text.casefold() not in GAPS:
            table.check(column, labels.codes == code, f"which is not a known distribution. {suggest(name, known)}")
        codes.append(known.index(name) if name in known else default)
    return np.array(codes, dtype=np.int64)[labels.codes]


def _distributions(table: Table, family: Ints, numbers: dict[str, Floats], excused: Bools) -> Distributions:
    """Each row's distribution. An `excused` row may lack some of its parameters."""
    columns = _parameter_columns(table)
    parts = [Distributions.empty(0)]
    for code in np.unique(family[family >= 0]):
        name = list(_FAMILIES)[code]
        rows = family == code
        values = np.array([_parameter(table, name, choices, rows, numbers) for choices in _FAMILIES[name]])
        begun = rows & ~np.isnan(values).all(axis=0) & ~excused
        for choices, own in zip(_FAMILIES[name], values, strict=True):
            reason = f"but a {name} forecast needs it. Fill it in, or empty the other parameters."
            table.check(next(filter(None, map(columns.get, choices))), begun & np.isnan(own), reason)
        parts.append(getattr(distributions, name)(*values[:, rows]))
    order = np.argsort(family, kind="stable")
    return Distributions.concatenate(parts).scatter((len(table),), order[family[order] >= 0])


def _parameter(table: Table, family: str, choices: tuple[str, ...], rows: Bools, numbers: dict[str, Floats]) -> Floats:
    """One parameter of a family in some rows, from the first of its columns that is filled."""
    if numbers.keys().isdisjoint(choices):
        raise InputError(
            f'{table.location(int(rows.argmax()))}: a {family} forecast needs a column "{choices[0]}". '
            f'Add it, or name it with columns = {{ {choices[0]} = "NAME" }}.'
        )
    value = table.numbers(None)
    for choice in (choice for choice in choices if choice in numbers):
        column = table.role(choice, *_PARAMETERS[choice])
        given = np.where(rows & np.isnan(value), numbers[choice], np.nan)
        if choice in _POSITIVE:
            table.check(column, given <= 0, "but it must be above 0. Correct it.")
        elif family in ("poisson", "negative_binomial"):
            table.check(column, given < 0, "but the mean of a count cannot be negative. Correct it.")
        if family == "student_t" and choice == "sd":
            df = numbers["df"]
            table.check(column, (df <= 2) & (given > 0), "but df of 2 or less has no sd. Give scale.")
            given = given * np.sqrt(1 - 2 / np.where(df > 2, df, np.nan))
        value = _filled(value, given)
    return value
