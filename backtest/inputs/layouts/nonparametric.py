"""Finds the layout of forecasts that list many numbers: quantiles, draws and probabilities."""

import re
from collections.abc import Iterator

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.distributions import Distributions
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, group_rows, places
from backtest.inputs.layouts.entries import ValueRows, build
from backtest.inputs.layouts.reading import OUTPUT_TYPES, POINT_TYPES, ParseContext
from backtest.inputs.layouts.records import ForecastRows, RowKeys
from backtest.inputs.readers import Table
from backtest.inputs.readers.numbers import GAPS

ROLES = ("output_type", "output_type_id", "value", "quantile", "sample", "probability", "category", "lower", "upper")
_POINTS_LEFT_OUT = "Ignored {} of point forecasts, except that mse takes a mean that stands beside a distribution"
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)"
_INTERVAL = re.compile(rf"([\[(])\s*({_NUMBER})\s*,\s*({_NUMBER})\s*[\])]", re.IGNORECASE)
_LEVEL = re.compile(r"(?:q|p|quantile)[ _]?(\d*[.,]?\d+)%?|(\d*[.,]?\d+) ?%|(0[.,]\d+)", re.IGNORECASE)
_DRAW = re.compile(r"(?:sample|draw)[ _.]?\d+", re.IGNORECASE)


def records(table: Table, heads: RowKeys, reading: ParseContext) -> tuple[list[ForecastRows], Bools]:
    """The table's forecasts of these kinds, and the rows that need no further reading."""
    taken = np.zeros(len(table), dtype=bool)
    found = list(_long(table, reading, taken))
    found += _wide(table, taken)
    if found and not any(table.role(name) for name in ("log_score", "density", "mean", "meanlog", "loc", "rate")):
        if value := table.role("value", "probability"):
            table.check(
                value,
                ~taken & ~np.isnan(table.numbers(value, ~taken)),
                "but the row names no quantile, sample, category or bin. Fill that in.",
            )
        return [*_built(table, heads, found, reading), *_blank(heads[~taken])], np.ones_like(taken)
    return _built(table, heads, found, reading), taken


def category_labels(table: Table) -> set[str]:
    """The labels that a table gives probabilities, unless they are numbers or intervals."""
    kind, entry = table.role("output_type"), table.role("output_type_id")
    if kind and entry:
        types = table.labels(kind)
        names = table.labels(entry)[types.among({name for name in types.names if name.lower() == "pmf"})].used().names
    elif table.role("probability", "prob") and (column := table.role("category")):
        names = table.labels(column).names
    else:
        return set()
    labels = {name for name in names if name not in ("", "NA")}
    return set() if all(is_numeric(name) for name in labels) else labels


def is_numeric(label: str) -> bool:
    """Whether a label is a number or an interval."""
    return bool(re.fullmatch(_NUMBER, label, re.IGNORECASE) or _INTERVAL.fullmatch(label))


def _blank(heads: RowKeys) -> list[ForecastRows]:
    return [ForecastRows.of(heads, Distributions.empty(len(heads)))] if len(heads) else []


def _built(table: Table, heads: RowKeys, found: list[ValueRows], reading: ParseContext) -> list[ForecastRows]:
    """Where a forecast is given in several ways, the preferred one."""
    order, found = reading.output_types, [entries for entries in found if len(entries.row)]
    if not found:
        return []
    forecast, first = group_rows(*heads.identity)
    given, mean, parts = np.zeros(len(first), dtype=bool), np.full(len(first), np.nan), []
    if column := table.role("mean") or table.role("point"):
        stated = table.numbers(column)
        mean[forecast[~np.isnan(stated)]] = stated[~np.isnan(stated)]
    for entries in found:
        if entries.form in ("mean", "point"):
            mean[forecast[entries.row]] = entries.value
        if entries.form in POINT_TYPES and entries.form not in order:
            reading.tally.add(len(entries.row), "row", _POINTS_LEFT_OUT, table.place(entries.row[0]))
    for entries in sorted((e for e in found if e.output_type in order), key=lambda e: order.index(e.output_type)):
        again = given[forecast[entries.row]]
        if entries.form in POINT_TYPES:
            reading.tally.add(int(again.sum()), "row", _POINTS_LEFT_OUT, table.place(entries.row[again.argmax()]))
            entries = entries[~again]
        elif again.any():
            count, place = len(np.unique(forecast[entries.row[again]])), table.place(entries.row[again.argmax()])
            what = f"Ignored the {entries.output_type} rows of {{}} also given in a way that output_types prefers"
            reading.tally.add(count, "forecast", what, place)
            entries = entries[~again]
        given[forecast[entries.row[~np.isnan(entries.value)]]] = True
        if len(entries.row):
            parts.append(build(entries, heads, forecast, mean, reading))
    return parts


def _long(table: Table, reading: ParseContext, taken: Bools) -> Iterator[ValueRows]:
    """Entries that take a row each. Marks their rows as taken."""
    kind, value, chance = table.role("output_type"), table.role("value", "predicted"), table.role("probability", "prob")
    if kind:
        entry = table.role("output_type_id") or table.require("output_type_id", "output_type")
        yield from _typed(table, kind, entry, value or table.require("value", "output_type"), reading, taken)
        return

    def rows_with(column: str) -> Bools:
        labels = table.labels(column)
        rows = ~taken & ~labels.among({name for name in labels.names if name.casefold() in GAPS})
        taken[rows] = True
        return rows

    if value and table.role("quantile", "quantile_level", "level") and (column := table.role("type")):
        types = table.labels(column)  # the layout of the hubs that came before the hubverse
        taken |= types.among({name for name in types.names if name.lower() == "point"})
        yield _points("point", table, value, taken)
    if value and (column := table.role("quantile", "quantile_level", "level")):
        yield _numbered("quantile", table, column, value, rows_with(column))
    if value and (column := table.role("sample", "draw", "sample_id")):
        yield _draws(table, column, value, rows_with(column))
    if chance and (lower := table.role("lower", "bin_start")) and (upper := table.role("upper", "bin_end")):
        rows = rows_with(lower) | rows_with(upper)
        low, high = (table.numbers(edge, rows, infinite=True)[rows] for edge in (lower, upper))
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        yield ValueRows("bins", np.flatnonzero(rows), low, table.numbers(chance, rows)[rows], high)
    if chance and (column := table.role("category")):
        yield from _probabilities(table, column, chance, rows_with(column), reading)
    if chance and value:
        yield _numbered("masses", table, value, chance, rows_with(value))


def _typed(table: Table, kind: str, entry: str, value: str, reading: ParseContext, taken: Bools) -> Iterator[ValueRows]:
    """The hubverse's layout."""
    types = table.labels(kind)
    types = Labels.of([name.lower() for name in types.names], types.codes)
    for code, name in enumerate(types.names):
        rows = types.codes == code
        if name in GAPS:
            continue
        taken[rows] = True
        if name in POINT_TYPES:
            yield _points(name, table, value, rows)
        elif name not in OUTPUT_TYPES:
            table.check(kind, rows, f"which is not known. {suggest(name, (*OUTPUT_TYPES, *POINT_TYPES))}")
        elif name not in reading.output_types:
            continue
        elif name == "pmf":
            yield from _probabilities(table, entry, value, rows, reading)
        else:
            yield _draws(table, entry, value, rows) if name == "sample" else _numbered(name, table, entry, value, rows)


def _numbered(form: str, table: Table, entry: str, value: str, rows: Bools) -> ValueRows:
    key = table.numbers(entry, rows)
    table.check(entry, rows & np.isnan(key), f"but a {form} row needs a number there. Fill it in.")
    if form == "quantile":
        key = key / 100 if 1 < key[rows].max(initial=0) <= 100 and (key[rows] >= 1).mean() > 0.5 else key
        table.check(entry, (key < 0) | (key > 1), "but a quantile's level lies from 0 to 1. Correct it.")
    return ValueRows(form, np.flatnonzero(rows), key[rows], table.numbers(value, rows)[rows])


def _points(form: str, table: Table, value: str, rows: Bools) -> ValueRows:
    return ValueRows(form, np.flatnonzero(rows), np.zeros(rows.sum()), table.numbers(value, rows)[rows])


def _draws(table: Table, entry: str, value: str, rows: Bools) -> ValueRows:
    key = table.labels(entry).codes[rows].astype(np.float64)
    return ValueRows("sample", np.flatnonzero(rows), key, table.numbers(value, rows)[rows])


def _probabilities(table: Table, entry: str, value: str, rows: Bools, reading: ParseContext) -> Iterator[ValueRows]:
    """Probabilities of categories, of intervals such as `[0, 0.1)`, or of numbers."""
    labels, chance = table.labels(entry), table.numbers(value, rows)
    code = places(labels.names, reading.categories)[labels.codes]
    matches = [_INTERVAL.fullmatch(name) for name in labels.names]
    edges = [(m[1] == "(" and m[0][-1] == "]", m[2], m[3]) if m else (False, "nan", "nan") for m in matches]
    closed, low, high = np.array([[float(part) for part in edge] for edge in edges])[labels.codes].T
    named = rows & (code >= 0)
    binned = rows & ~named & ~np.isnan(low)
    yield ValueRows("categories", np.flatnonzero(named), code[named].astype(np.float64), chance[named])
    yield ValueRows(
        "bins", np.flatnonzero(binned), low[binned], chance[binned], high[binned], bool(closed[binned].any())
    )
    if (rest := rows & ~named & ~binned).any():
        try:
            yield _numbered("masses", table, entry, value, rest)
        except InputError:
            if not reading.categories:
                raise
            words = rest & labels.among({name for name in labels.names if not is_numeric(name)})
            table.check(entry, words, f"which is not among the categories. {suggest('', reading.categories)}")
            raise


def _wide(table: Table, taken: Bools) -> list[ValueRows]:
    """Quantiles or draws that take a column each. Marks their rows as taken."""
    levels = {name: match for name in table.columns if (match := _LEVEL.fullmatch(name))}
    texts = ["".join(match.groups("")).replace(",", ".") for match in levels.values()]
    numbers = np.array([float(text) for text in texts])
    if any(re.fullmatch(r"0\d\d+", text) for text in texts) or numbers.max(initial=0) > 100:  # q025, q500, q975
        numbers = np.array([float(f"0.{text}") if text.isdigit() else np.nan for text in texts])
    elif numbers.max(initial=0) > 1:
        numbers = numbers / 100
    draws = [name for name in table.columns if _DRAW.fullmatch(name)]
    found = []
    for form, names, keys in (("quantile", list(levels), numbers), ("sample", draws, np.arange(len(draws)) * 1.0)):
        if len(names) > 1:
            if np.isnan(keys).any():
                raise InputError(f"{table.name}: the levels in its headers are unclear. Write them as q0.025, q0.5.")
            values: Floats = np.column_stack([table.numbers(name) for name in names])
            rows = np.flatnonzero(~taken & ~np.isnan(values).all(axis=1))
            taken[rows] = True
            found.append(ValueRows(form, np.repeat(rows, len(names)), np.tile(keys, len(rows)), values[rows].ravel()))
    return found
