"""Finds the layout of forecasts that list many numbers: quantiles, draws and probabilities."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Floats
from backtest.distributions import Distributions
from backtest.errors import InputError, join_names, suggest
from backtest.inputs.labels import Labels, get_indexer, group_rows, respelled
from backtest.inputs.layouts.headers import interval_level, is_draw, quantile_levels
from backtest.inputs.layouts.parametric import POINT_NAMES
from backtest.inputs.layouts.rows import OUTPUT_TYPES, POINT_TYPES, YES_NO, ForecastRows, ParseContext, RowKeys
from backtest.inputs.layouts.values import ValueRows, build
from backtest.inputs.readers import GAPS, Table

ROLES = (
    "output_type",
    "output_type_id",
    "value",
    "quantile",
    "sample",
    "probability",
    "category",
    "lower",
    "upper",
    "median",
)
_POINTS_LEFT_OUT = "Ignored {} of point forecasts, except that mse takes a mean that stands beside a distribution"
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)"
_INTERVAL = re.compile(rf"([\[(])\s*({_NUMBER})\s*,\s*({_NUMBER})\s*[\])]", re.IGNORECASE)
_VALUE, _CHANCE = ("value", "predicted", "prediction"), ("probability", "prob")
_CATEGORY, _LOWER, _UPPER = ("category", "bin"), ("lower", "bin_start"), ("upper", "bin_end")
_QUANTILE = ("quantile", "quantile_level", "level", "percentile", "tau", "alpha")
_DRAWS = ("sample", "draw", "sample_id", "member", "realization")
ENTRY_NAMES = (_QUANTILE, _DRAWS, _CATEGORY, _LOWER, _UPPER)  # of the columns that tell one forecast's rows apart


def records(table: Table, row_keys: RowKeys, context: ParseContext) -> tuple[list[ForecastRows], Bools]:
    """The table's forecasts of these kinds, and the rows that need no further reading."""
    taken = np.zeros(len(table), dtype=bool)
    found = list(_long(table, context, taken))
    found += _wide(table, context, taken)
    if found and not any(
        table.role(name) for name in ("log_score", "density", "mean", "meanlog", "loc", "rate", "point")
    ):
        if value := table.role("value", "probability"):
            table.check(
                value,
                ~taken & ~np.isnan(table.numbers(value, ~taken)),
                "but the row names no quantile, sample, category or bin. Fill that in.",
            )
        return [*_built(table, row_keys, found, context), *_blank(row_keys[~taken])], np.ones_like(taken)
    return _built(table, row_keys, found, context), taken


def is_given(table: Table, context: ParseContext) -> bool:
    """Whether the table has columns that list numbers, or one of values."""
    listing = sum(context.is_quantile(column) or is_draw(column) for column in table.columns)
    return listing > 1 or any(table.role(*names) for names in (("output_type",), _VALUE, _CHANCE, POINT_NAMES))


def category_labels(table: Table) -> set[str]:
    """The labels that a table gives probabilities, unless they are numbers or intervals."""
    kind, entry = table.role("output_type"), table.role("output_type_id")
    if kind and entry:
        types = table.labels(kind)
        rows, chance = types.among({name for name in types.names if name.lower() == "pmf"}), table.role(*_VALUE)
    elif (chance := table.role(*_CHANCE)) and (entry := table.role(*_CATEGORY)):
        rows = np.ones(len(table), dtype=bool)
    else:
        return set(YES_NO) if _is_yes_no(table) else set()
    labels = set(table.labels(entry)[rows & _named(table, entry, chance, rows)].used().names)
    return set() if all(is_numeric(name) for name in labels) else labels


def _is_yes_no(table: Table) -> bool:
    """Whether a probability stands alone in its row, as that of an event."""
    others = (_VALUE, _CATEGORY, _LOWER, _UPPER, ("output_type",), ("log_score",), ("density",), ("mean",))
    return bool(table.role(*_CHANCE)) and not any(table.role(*names) for names in others)


def _named(table: Table, column: str, chance: str | None, rows: Bools) -> Bools:
    """The rows that name a category. Words for a gap, such as none or NA, name one if they have a probability."""
    labels = table.labels(column)
    words = labels.among({name for name in labels.names if name.casefold() in GAPS})
    return ~labels.among({""}) & (~words | (~np.isnan(_chances(table, chance, rows & words)) if chance else False))


def _chances(table: Table, column: str, rows: Bools) -> Floats:
    """A column of probabilities, which a spreadsheet may have saved with percent signs."""
    cells = table.columns[column]
    if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
        return table.numbers(column, rows)
    signed = pc.match_substring(cells, "%").fill_null(False).to_numpy()
    bare = replace(table, columns={column: pc.replace_substring(cells, "%", "")}) if signed.any() else table
    return bare.numbers(column, rows) / np.where(signed, 100, 1)


def yes_no(table: Table, column: str, rows: Bools, context: ParseContext) -> ValueRows:
    """The probability of an event, as two categories. The event is the second."""
    chance = _chances(table, column, rows)
    if len(context.categories) != 2:
        raise InputError(
            f"{table.name}: {column} gives one probability a row, but there are not two categories. "
            "Give each category a row, with its name in a column category."
        )
    if np.nanmax(chance, initial=0) > 2:
        chance = chance / 100
        context.counter.add(
            int((~np.isnan(chance)).sum()), "forecast", "Read the probabilities of {} as percentages", table.name
        )
    table.check(column, (chance < 0) | (chance > 1), "but a probability lies from 0 to 1. Correct it.")
    values = np.column_stack([1 - chance[rows], chance[rows]]).ravel()
    return ValueRows("categories", np.flatnonzero(rows).repeat(2), np.tile([0.0, 1.0], rows.sum()), values)


def label_range(label: str) -> tuple[float, float] | None:
    """The ends of a bin as a survey labels it: 0.5-0.9, 0.5 to 0.9, <0, >=4 or 4+."""
    text = label.lower().replace("%", "").replace("−", "-").replace("≤", "<=").replace("≥", ">=").strip()
    if match := re.fullmatch(rf"({_NUMBER}) ?(?:-|–|to) ?({_NUMBER})", text):
        return float(match[1]), float(match[2])
    if match := re.fullmatch(rf"(?:<=?|below|less than) ?({_NUMBER})|({_NUMBER}) or less", text):
        return -np.inf, float(match[1] or match[2])
    if match := re.fullmatch(rf"(?:>=?|above|more than) ?({_NUMBER})|({_NUMBER}) ?(?:\+|or more)", text):
        return float(match[1] or match[2]), np.inf
    return None


def unknown_order(categories: Sequence[str], stated: bool) -> str | None:
    """Why the ranked probability score is refused, if the categories are words that no study or hub puts in order."""
    if stated or len(categories) <= 2 or all(map(label_range, categories)):
        return None
    return (
        'the metric "rps" depends on the order of the categories, and nothing gives that. Under [forecasts], list them '
        f"from the lowest to the highest in categories = [...]: {join_names(categories)}."
    )


def is_numeric(label: str) -> bool:
    """Whether a label is a number or an interval."""
    return bool(re.fullmatch(_NUMBER, label, re.IGNORECASE) or _INTERVAL.fullmatch(label))


def _blank(row_keys: RowKeys) -> list[ForecastRows]:
    return [ForecastRows.of(row_keys, Distributions.empty(len(row_keys)))] if len(row_keys) else []


def _built(table: Table, row_keys: RowKeys, found: list[ValueRows], context: ParseContext) -> list[ForecastRows]:
    """Where a forecast is given in several ways, the preferred one."""
    order, found = context.output_types, [entries for entries in found if len(entries.row)]
    if not found:
        return []
    forecast, first = group_rows(*row_keys.identity)
    given, mean, parts = np.zeros(len(first), dtype=bool), np.full(len(first), np.nan), []
    if column := table.role("mean") or table.role(*POINT_NAMES[:2], "pred"):
        stated = table.numbers(column)
        mean[forecast[~np.isnan(stated)]] = stated[~np.isnan(stated)]
    for entries in found:
        if entries.form == "quantile":
            context.levels.update(pc.unique(pa.array(entries.key)).to_pylist())
        if entries.form in ("mean", "point"):
            mean[forecast[entries.row]] = entries.value
        if entries.form in POINT_TYPES and entries.form not in order:
            context.counter.add(len(entries.row), "row", _POINTS_LEFT_OUT, table.location(entries.row[0]))
    for entries in sorted((e for e in found if e.output_type in order), key=lambda e: order.index(e.output_type)):
        again = given[forecast[entries.row]]
        if entries.form in POINT_TYPES:
            context.counter.add(int(again.sum()), "row", _POINTS_LEFT_OUT, table.location(entries.row[again.argmax()]))
            entries = entries[~again]
        elif again.any():
            count, place = len(np.unique(forecast[entries.row[again]])), table.location(entries.row[again.argmax()])
            what = f"Ignored the {entries.output_type} rows of {{}} also given in a way that output_types prefers"
            context.counter.add(count, "forecast", what, place)
            entries = entries[~again]
        given[forecast[entries.row[~np.isnan(entries.value)]]] = True
        if len(entries.row):
            parts.append(build(entries, row_keys, forecast, mean, context))
    return parts


def _long(table: Table, context: ParseContext, taken: Bools) -> Iterator[ValueRows]:
    """Entries that take a row each. Marks their rows as taken."""
    kind, value, chance = table.role("output_type"), table.role(*_VALUE), table.role(*_CHANCE)
    if kind:
        entry = table.role("output_type_id") or table.require("output_type_id", "output_type")
        yield from _typed(table, kind, entry, value or table.require("value", "output_type"), context, taken)
        return

    def rows_with(column: str) -> Bools:
        labels = table.labels(column)
        rows = ~taken & ~labels.among({name for name in labels.names if name.casefold() in GAPS})
        taken[rows] = True
        return rows

    if value and table.role(*_QUANTILE) and (column := table.role("type")):
        types = table.labels(column)  # the layout of the hubs that came before the hubverse
        taken |= types.among({name for name in types.names if name.lower() == "point"})
        yield _points("point", table, value, taken)
    if value and (column := table.role(*_QUANTILE)):
        if not pa.types.is_floating(table.columns[column].type):
            labels = table.labels(column)
            means = ~taken & labels.among({name for name in labels.names if name.lower() in ("mean", "point")})
            taken |= means
            yield _points("mean", table, value, means)
        yield _numbered("quantile", table, column, value, rows_with(column))
    if value and (column := table.role(*_DRAWS)):
        yield _draws(table, column, value, rows_with(column))
    if chance and (lower := table.role(*_LOWER)) and (upper := table.role(*_UPPER)):
        rows = rows_with(lower) | rows_with(upper)
        low, high = (table.numbers(edge, rows, infinite=True)[rows] for edge in (lower, upper))
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        yield ValueRows("bins", np.flatnonzero(rows), low, _chances(table, chance, rows)[rows], high)
    if chance and (column := table.role(*_CATEGORY)):
        rows = ~taken & _named(table, column, chance, ~taken)
        taken |= rows
        yield from _probabilities(table, column, chance, rows, context)
    if chance and _is_yes_no(table):
        yield yes_no(table, chance, rows_with(chance), context)
    if chance and value:
        yield _numbered("masses", table, value, chance, rows_with(value))


def _typed(table: Table, kind: str, entry: str, value: str, context: ParseContext, taken: Bools) -> Iterator[ValueRows]:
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
        elif name not in context.output_types:
            continue
        elif name == "pmf":
            yield from _probabilities(table, entry, value, rows, context)
        else:
            yield _draws(table, entry, value, rows) if name == "sample" else _numbered(name, table, entry, value, rows)


def _numbered(form: str, table: Table, entry: str, value: str, rows: Bools) -> ValueRows:
    try:
        key = table.numbers(entry, rows)
    except InputError:  # levels may be written as headers are: q0.1, 10%, median
        labels = table.labels(entry)
        names = labels[rows].used().names
        levels = quantile_levels(names, {"median": 0.5}, table.name) if form == "quantile" else {}
        if len(levels) < len(names):
            raise
        key = np.where(rows, np.array([levels.get(name, np.nan) for name in labels.names])[labels.codes], np.nan)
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


def _probabilities(table: Table, entry: str, value: str, rows: Bools, context: ParseContext) -> Iterator[ValueRows]:
    """Probabilities of categories, of intervals such as `[0, 0.1)`, or of numbers."""
    labels, chance = respelled(table.labels(entry), context.categories), _chances(table, value, rows)
    code = get_indexer(labels.names, context.categories)[labels.codes]
    matches = [_INTERVAL.fullmatch(name) for name in labels.names]
    edges = [
        (m[1] == "(" and m[0][-1] == "]", m[2], m[3]) if m else (False, *(label_range(name) or (np.nan, np.nan)))
        for name, m in zip(labels.names, matches, strict=True)
    ]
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
            if not context.categories:
                raise
            words = rest & labels.among({name for name in labels.names if not is_numeric(name)})
            table.check(entry, words, f"which is not among the categories. {suggest('', context.categories)}")
            raise


def _wide(table: Table, context: ParseContext, taken: Bools) -> list[ValueRows]:
    """Quantiles or draws that take a column each. Marks their rows as taken."""
    columns = {table.headers.get(column, column): column for column in table.columns}
    median = table.role("median")
    levels = {}
    if sum(map(context.is_quantile, columns)) + bool(median) > 1:
        levels = quantile_levels(columns, context.section.levels, table.name)
    if levels and not median and all(interval_level(header) is not None for header in levels):
        median = table.role(*POINT_NAMES) or table.role("mean")  # intervals lie around the point forecast
    quantiles = {columns[header]: level for header, level in levels.items()}
    if median and quantiles and 0.5 not in quantiles.values():
        quantiles[median] = 0.5
    draws = {column: float(index) for index, (header, column) in enumerate(columns.items()) if is_draw(header)}
    found = []
    for form, keys in (("quantile", quantiles), ("sample", draws)):
        if len(keys) > 1:
            values: Floats = np.column_stack([table.numbers(name) for name in keys])
            listed = np.array([name != median for name in keys])  # a median alone is a point
            rows = np.flatnonzero(~taken & ~np.isnan(values[:, listed]).all(axis=1))
            taken[rows] = True
            found.append(
                ValueRows(
                    form, np.repeat(rows, len(keys)), np.tile(list(keys.values()), len(rows)), values[rows].ravel()
                )
            )
    return found
