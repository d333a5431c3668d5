"""What a table's cells say about its columns, where their names do not tell."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.errors import InputError
from backtest.inputs.labels import distinct_rows, group_rows
from backtest.inputs.layouts import key_columns
from backtest.inputs.readers import ROW_NAMES, Table


def numeric_columns(table: Table, but: Iterable[str | None] = ()) -> dict[str, Floats]:
    """The columns of numbers with their values, but for some."""
    found = {}
    known = {ROW_NAMES, *but}
    for column in table.columns:
        with suppress(InputError):
            if column not in known:
                found[column] = table.numbers(column, infinite=True)
    return {column: values for column, values in found.items() if not np.isnan(values).all()}


def value_columns(table: Table) -> dict[str, Floats]:
    """The columns of numbers that are no keys."""
    return numeric_columns(table, key_columns(table))


def date_columns(table: Table) -> list[str]:
    """The columns of dates, months or quarters, the latest first."""
    latest = {}
    for column in table.columns:
        with suppress(InputError):
            times = table.times(column)
            if times.kind != "integer":
                latest[column] = times.ticks.mean()
    return sorted(latest, key=latest.__getitem__, reverse=True)


def rows_by(table: Table, columns: Iterable[str]) -> Ints:
    """A number for each row, the same for those that agree in these columns."""
    return distinct_rows(map(table.labels, columns), len(table))[0]


def follows(table: Table, column: str, keys: Iterable[str]) -> bool:
    """Whether the rows that agree in the keys agree in a column too."""
    group = rows_by(table, keys)
    return bool(len(group_rows(group, table.labels(column).codes)[1]) == group.max() + 1)


def further_keys(table: Table, keys: list[str], spare: Iterable[str]) -> list[str]:
    """The spare columns that tell apart the rows that agree in the keys. Words are likelier keys than whole numbers."""
    texts = {column: table.distinct(column) for column in spare}
    labels = [
        column
        for column, own in texts.items()
        if len(own) <= len(table) / 2 and not any(re.fullmatch(r"[+-]?\d*[.,]\d+(e.*)?", text) for text in own[:1000])
    ]
    found: list[str] = []
    while True:
        count = rows_by(table, [*keys, *found]).max()
        gains = {column: rows_by(table, [*keys, *found, column]).max() - count for column in labels}
        useful = [column for column in labels if gains[column] > 0]
        if not useful:
            return found
        worded = {column: not all(text.lstrip("-").isdecimal() for text in texts[column]) for column in useful}
        found.append(max(useful, key=lambda column: (worded[column], gains[column])))


def lies_near(values: Floats, outcomes: Floats | None) -> bool:
    """Whether some values could be point forecasts of the outcomes: row by row, or else as a whole."""
    if outcomes is None:
        return False
    paired = len(values) == len(outcomes) and (np.isfinite(values) & np.isfinite(outcomes)).any()
    error = np.nanmedian(abs(values - outcomes)) if paired else np.inf
    values = values[np.isfinite(values)]
    outcomes = outcomes[np.isfinite(outcomes)]
    if not len(values) or not len(outcomes):
        return False
    offset = abs(np.median(values) - np.median(outcomes))
    if (outcomes > 0).mean() > 0.9 and min(error, offset) < 0.5 * np.median(outcomes):
        return True
    same_signs = (values.min() < 0) == (outcomes.min() < 0) and (values.max() > 0) == (outcomes.max() > 0)
    return bool(error < 0.5 * outcomes.std() or (same_signs and offset < 0.5 * outcomes.std()))


def sample_row(table: Table, columns: Iterable[str]) -> str:
    """Some cells of the first row, for a question."""
    cells = ", ".join(f"{column} = {table.cell(column, 0)[:20] or '(empty)'}" for column in list(columns)[:6])
    return f"{table.location(0)} has {cells}"
