"""Finds the layout of forecasts that list many numbers: quantiles, draws and probabilities."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions
from backtest.errors import InputError, join_names, suggest
from backtest.inputs.labels import Labels, get_indexer, group_rows, respelled
from backtest.inputs.layouts.headers import interval_level, is_draw, quantile_levels
from backtest.inputs.layouts.parametric import POINT_NAMES
from backtest.inputs.layouts.rows import OUTPUT_TYPES, POINT_TYPES, YES_NO, ForecastRows, ParseContext, RowKeys
from backtest.inputs.layouts.values import ValueRows, build
from backtest.inputs.readers import GAPS, Table

ROLES = (
    "output_type", "output_type_id", "value", "quantile", "sample", "probability", "category", "lower", "upper",
    "median",
)  # fmt: skip
_POINTS_LEFT_OUT = "Ignored {} of point forecasts, except that mse takes a mean that stands beside a distribution"
_NUMBER = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf)"
_INTERVAL = re.compile(rf"([\[(])\s*({_NUMBER})\s*,\s*({_NUMBER})\s*[\])]", re.IGNORECASE)
_RANGES = (
    rf"(?P<low>{_NUMBER}) ?(?:-|–|to) ?(?P<high>{_NUMBER})",
    rf"(?:<=?|≤|below|less than) ?(?P<high>{_NUMBER})",
    rf"(?P<high>{_NUMBER}) or less",
    rf"(?:>=?|≥|above|more than) ?(?P<low>{_NUMBER})",
    rf"(?P<low>{_NUMBER}) ?(?:\+|or more)",
)
_VALUE = ("value", "predicted", "prediction")
_CHANCE = ("probability", "prob")
_CATEGORY = ("category", "bin")
_LOWER = ("lower", "bin_start")
_UPPER = ("upper", "bin_end")
_QUANTILE = ("quantile", "quantile_level", "level", "percentile", "tau", "alpha")
_DRAWS = ("sample", "draw", "sample_id", "member", "realization")
ENTRY_NAMES = (_QUANTILE, _DRAWS, _CATEGORY, _LOWER, _UPPER)  # of the columns that tell one forecast's rows apart


def records(table: Table, row_keys: RowKeys, context: ParseContext) -> tuple[list[ForecastRows], Bools]:
    """The table's forecasts of these kinds, and the rows that need no further reading."""
    taken = np.zeros(len(table), dtype=bool)
    read_long = _typed if table.role("output_type") else _long
    found = [*read_long(table, context, taken), *_wide(table, context, taken)]
    if not found or any(map(table.role, ("log_score", "density", "mean", "meanlog", "loc", "rate", "point"))):
        return _built(table, row_keys, found, context), taken
    value = table.role("value", "probability")
    unplaced = ~np.isnan(table.numbers(value, ~taken))
    table.check(value, unplaced, "but the row names no quantile, sample, category or bin. Fill that in.")
    parts = _built(table, row_keys, found, context)
    if not taken.all():
        blank = row_keys[~taken]
        parts.append(ForecastRows.of(blank, Distributions.empty(len(blank))))
    return parts, np.ones_like(taken)


def is_given(table: Table, context: ParseContext) -> bool:
    """Whether the table has columns that list numbers, or one of values."""
    listing = sum(context.is_quantile(column) or is_draw(column) for column in table.columns)
    return listing > 1 or any(table.role(*names) for names in (("output_type",), _VALUE, _CHANCE, POINT_NAMES))


def category_labels(table: Table) -> set[str]:
    """The labels that a table gives probabilities, unless they are numbers or intervals."""
    kind = table.role("output_type")
    entry = table.role("output_type_id")
    if kind and entry:
        rows = table.holds(kind, {"pmf"})
        chance = table.role(*_VALUE)
    else:
        rows = np.ones(len(table), dtype=bool)
        chance = table.role(*_CHANCE)
        entry = chance and table.role(*_CATEGORY)
    if not entry:
        return set(YES_NO) if _is_yes_no(table) else set()
    labels = set(table.labels(entry)[_naming_categories(table, entry, chance, rows)].used().names)
    return set() if all(map(is_numeric, labels)) else labels


def _is_yes_no(table: Table) -> bool:
    """Whether a probability stands alone in its row, as that of an event."""
    others = (_VALUE, _CATEGORY, _LOWER, _UPPER, ("output_type",), ("log_score",), ("density",), ("mean",))
    return bool(table.role(*_CHANCE)) and not any(table.role(*names) for names in others)


def _naming_categories(table: Table, column: str, chance: str | None, rows: Bools) -> Bools:
    """Those of the rows that name a category. Words for a gap, such as none or NA, do if they have a probability."""
    rows = rows & ~table.holds(column, {""})
    gaps = rows & table.holds(column, GAPS)
    return rows & ~(gaps & np.isnan(_chances(table, chance, gaps)))


def _chances(table: Table, column: str | None, rows: Bools) -> Floats:
    """A column of probabilities, which a spreadsheet may have saved with percent signs."""
    if column is None or table.columns[column].type not in (pa.string(), pa.large_string()):
        return table.numbers(column, rows)
    cells = table.columns[column]
    signed = pc.match_substring(cells, "%").fill_null(False).to_numpy()
    if signed.any():
        table = table.with_columns({column: pc.replace_substring(cells, "%", "")})
    return table.numbers(column, rows) / np.where(signed, 100, 1)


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
    text = label.lower().replace("%", "").replace("−", "-").strip()
    for pattern in _RANGES:
        match = re.fullmatch(pattern, text)
        if match:
            ends = match.groupdict()
            return float(ends.get("low", "-inf")), float(ends.get("high", "inf"))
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


def _built(table: Table, row_keys: RowKeys, found: list[ValueRows], context: ParseContext) -> list[ForecastRows]:
    """Where a forecast is given in several ways, the preferred one."""
    found = [entries for entries in found if len(entries.row)]
    if not found:
        return []
    forecast, first = group_rows(*row_keys.identity)
    mean = np.full(len(first), np.nan)
    stated = table.numbers(table.role("mean") or table.role(*POINT_NAMES[:2], "pred"))
    mean[forecast[~np.isnan(stated)]] = stated[~np.isnan(stated)]
    for entries in found:
        if entries.form == "quantile":
            context.levels.update(pc.unique(pa.array(entries.key)).to_pylist())
        if entries.form in ("mean", "point"):
            mean[forecast[entries.row]] = entries.value
        if entries.form in POINT_TYPES and entries.form not in context.output_types:
            context.counter.add(len(entries.row), "row", _POINTS_LEFT_OUT, table.location(entries.row[0]))
    parts = []
    given = np.zeros(len(first), dtype=bool)
    for entries in (each for name in dict.fromkeys(context.output_types) for each in found if each.output_type == name):
        again = given[forecast[entries.row]]
        if again.any():
            _count_left_out(table, entries[again], forecast, context)
            entries = entries[~again]
        given[forecast[entries.row[~np.isnan(entries.value)]]] = True
        if len(entries.row):
            parts.append(build(entries, row_keys, forecast, mean, context))
    return parts


def _count_left_out(table: Table, entries: ValueRows, forecast: Ints, context: ParseContext) -> None:
    place = table.location(entries.row[0])
    if entries.form in POINT_TYPES:
        context.counter.add(len(entries.row), "row", _POINTS_LEFT_OUT, place)
    else:
        what = f"Ignored the {entries.output_type} rows of {{}} also given in a way that output_types prefers"
        context.counter.add(len(np.unique(forecast[entries.row])), "forecast", what, place)


def _long(table: Table, context: ParseContext, taken: Bools) -> Iterator[ValueRows]:
    """Entries that take a row each, where the columns that are filled tell their form. Marks their rows as taken."""
    value = table.role(*_VALUE)
    chance = table.role(*_CHANCE)
    if value:
        yield from _long_values(table, value, taken)
    if not chance:
        return
    lower = table.role(*_LOWER)
    upper = table.role(*_UPPER)
    if lower and upper:
        rows = _take(taken, ~table.holds(lower, GAPS) | ~table.holds(upper, GAPS))
        low = np.fmax(table.numbers(lower, rows, infinite=True), -np.inf)  # an empty edge leaves the bin open
        high = np.fmin(table.numbers(upper, rows, infinite=True), np.inf)
        yield ValueRows.of("bins", rows, low, _chances(table, chance, rows), high)
    category = table.role(*_CATEGORY)
    if category:
        rows = _take(taken, _naming_categories(table, category, chance, ~taken))
        yield from _probabilities(table, category, chance, rows, context)
    if _is_yes_no(table):
        yield yes_no(table, chance, _take(taken, ~table.holds(chance, GAPS)), context)
    if value:
        yield _numbered("masses", table, value, chance, _take(taken, ~table.holds(value, GAPS)))


def _long_values(table: Table, value: str, taken: Bools) -> Iterator[ValueRows]:
    """Quantiles, with any points among them, and draws."""
    level = table.role(*_QUANTILE)
    if level:
        kind = table.role("type")  # the layout of the hubs that came before the hubverse
        if kind:
            yield _points("point", table, value, _take(taken, table.holds(kind, {"point"})))
        if not pa.types.is_floating(table.columns[level].type):
            yield _points("mean", table, value, _take(taken, table.holds(level, {"mean", "point"})))
        yield _numbered("quantile", table, level, value, _take(taken, ~table.holds(level, GAPS)))
    draw = table.role(*_DRAWS)
    if draw:
        yield _draws(table, draw, value, _take(taken, ~table.holds(draw, GAPS)))


def _take(taken: Bools, rows: Bools) -> Bools:
    """Those of the rows that were not yet taken, and now are."""
    rows = rows & ~taken
    taken |= rows
    return rows


def _typed(table: Table, context: ParseContext, taken: Bools) -> Iterator[ValueRows]:
    """Entries in the hubverse's layout, where a column names their form. Marks their rows as taken."""
    kind = str(table.role("output_type"))
    entry = table.role("output_type_id") or table.require("output_type_id", "output_type")
    value = table.role(*_VALUE) or table.require("value", "output_type")
    types = table.labels(kind)
    types = Labels.of([name.lower() for name in types.names], types.codes)
    for code, name in enumerate(types.names):
        if name in GAPS:
            continue
        rows = _take(taken, types.codes == code)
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
        are_percentages = 1 < key[rows].max(initial=0) <= 100 and (key[rows] >= 1).mean() > 0.5
        if are_percentages:
            key = key / 100
        table.check(entry, (key < 0) | (key > 1), "but a quantile's level lies from 0 to 1. Correct it.")
    return ValueRows.of(form, rows, key, table.numbers(value, rows))


def _points(form: str, table: Table, value: str, rows: Bools) -> ValueRows:
    return ValueRows.of(form, rows, np.zeros(len(table)), table.numbers(value, rows))


def _draws(table: Table, entry: str, value: str, rows: Bools) -> ValueRows:
    return ValueRows.of("sample", rows, table.labels(entry).codes, table.numbers(value, rows))


def _probabilities(table: Table, entry: str, value: str, rows: Bools, context: ParseContext) -> Iterator[ValueRows]:
    """Probabilities of categories, of intervals such as `[0, 0.1)`, or of numbers."""
    labels = respelled(table.labels(entry), context.categories)
    chance = _chances(table, value, rows)
    code = get_indexer(labels.names, context.categories)[labels.codes]
    yield ValueRows.of("categories", rows & (code >= 0), code, chance)
    low, high, closed = np.array(list(map(_bin, labels.names)))[labels.codes].T
    binned = rows & (code < 0) & ~np.isnan(low)
    yield replace(ValueRows.of("bins", binned, low, chance, high), closed=bool(closed[binned].any()))
    rest = rows & (code < 0) & ~binned
    try:
        yield _numbered("masses", table, entry, value, rest)
    except InputError:
        if context.categories:
            words = rest & ~labels.among(set(filter(is_numeric, labels.names)))
            table.check(entry, words, f"which is not among the categories. {suggest('', context.categories)}")
        raise


def _bin(label: str) -> tuple[float, float, bool]:
    """The edges that a label gives, or NaN, and whether the bin holds its upper edge and not its lower one."""
    match = _INTERVAL.fullmatch(label)
    if match:
        return float(match[2]), float(match[3]), match[1] == "(" and label.endswith("]")
    return *(label_range(label) or (np.nan, np.nan)), False


def _wide(table: Table, context: ParseContext, taken: Bools) -> Iterator[ValueRows]:
    """Quantiles or draws that take a column each. Marks their rows as taken."""
    columns = {table.headers.get(column, column): column for column in table.columns}
    quantiles, median = _quantile_columns(table, columns, context)
    draws = {column: float(index) for index, (header, column) in enumerate(columns.items()) if is_draw(header)}
    for form, keys in (("quantile", quantiles), ("sample", draws)):
        if len(keys) > 1:
            values = np.column_stack(list(map(table.numbers, keys)))
            listed = [name != median for name in keys]  # a median alone is a point
            rows = np.flatnonzero(_take(taken, np.asarray(~np.isnan(values[:, listed]).all(axis=1))))
            yield ValueRows(form, rows.repeat(len(keys)), np.tile(list(keys.values()), len(rows)), values[rows].ravel())


def _quantile_columns(
    table: Table, columns: dict[str, str], context: ParseContext
) -> tuple[dict[str, float], str | None]:
    """The level of each column of quantiles, and the column that serves as the median. `columns` are by header."""
    median = table.role("median")
    if sum(map(context.is_quantile, columns)) + bool(median) < 2:
        return {}, median
    levels = quantile_levels(columns, context.section.levels, table.name)
    if not median and None not in map(interval_level, levels):
        median = table.role(*POINT_NAMES) or table.role("mean")  # intervals lie around the point forecast
    quantiles = {columns[header]: level for header, level in levels.items()}
    if median and 0.5 not in quantiles.values():
        quantiles[median] = 0.5
    return quantiles, median
