"""Checks the quantiles, draws or probabilities of each forecast, and makes its distribution."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from backtest import distributions
from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions
from backtest.distributions.build import SUM_TOLERANCE
from backtest.errors import InputError
from backtest.inputs.labels import changes, differ
from backtest.inputs.layouts.rows import DUPLICATES, POINT_TYPES, ForecastRows, ParseContext, RowKeys

_MAX_ROUNDING = 0.025  # the most by which rounding is taken to move a sum of probabilities
TARGET_HINT = "Remove one or, if a column such as location tells them apart, add it to columns = { target = [...] }."


@dataclass(frozen=True)
class ValueRows:
    """Numbers of one form: quantile, sample, cdf, bins, masses, categories, or a point, mean or median."""

    form: str
    row: Ints  # of the table
    key: Floats  # the level, the draw's id, the threshold, the lower edge, the number or the category
    value: Floats
    upper: Floats | None = None  # of a bin
    closed: bool = False  # bins hold their upper edges

    @property
    def output_type(self) -> str:
        return "pmf" if self.form in ("bins", "masses", "categories") else self.form

    def __getitem__(self, chosen: Any) -> "ValueRows":
        upper = None if self.upper is None else self.upper[chosen]
        return replace(self, row=self.row[chosen], key=self.key[chosen], value=self.value[chosen], upper=upper)


@dataclass(frozen=True)
class _Sorted:
    """Entries in the order of their records, then of their keys."""

    entries: ValueRows
    record: Ints  # of each entry
    row_keys: RowKeys  # of each record
    rows: RowKeys  # of each row of the table

    @property
    def size(self) -> Ints:
        return np.bincount(self.record, minlength=len(self.row_keys))

    def keep(self, chosen: Bools) -> "_Sorted":
        return self if chosen.all() else replace(self, entries=self.entries[chosen], record=self.record[chosen])

    def count(self, which: Bools, what: str, context: ParseContext) -> None:
        """Count some forecasts towards a warning."""
        if which.any():
            context.counter.add(int(which.sum()), "forecast", what, self.row_keys.location(int(which.argmax())))

    def check(self, bad: Bools, fault: str) -> None:
        """Refuse the first bad entry."""
        if bad.any():
            index = int(bad.argmax())
            place = self.rows.location(self.entries.row[index])
            raise InputError(f"{place}: {fault.format(value=self.entries.value[index])}")


def build(entries: ValueRows, rows: RowKeys, forecast: Ints, mean: Floats, context: ParseContext) -> ForecastRows:
    """One record for each forecast among the entries.

    `forecast` numbers the forecast of each row of the table, and `mean` holds each forecast's stated mean.
    """
    group = forecast[entries.row]
    opens = changes(group)
    in_order = (opens[1:] | (np.diff(entries.key) >= 0)).all() and len(np.unique(group[opens])) == opens.sum()
    if not in_order:
        order = np.lexsort((entries.key, group))
        entries, opens = entries[order], changes(group[order])
    record = np.cumsum(opens) - 1
    row_keys = with_outcomes(rows[entries.row[opens]], rows, entries.row, record)
    listed = _distinct(_Sorted(entries, record, row_keys, rows), context)
    blank = np.isnan(listed.entries.value)
    if blank.any():
        partial = blank & np.isin(listed.record, listed.record[~blank])
        place = rows.location(listed.entries.row[partial.argmax()])
        context.counter.add(int(partial.sum()), "empty value", "Ignored {} in forecasts that have others", place)
        listed = listed.keep(~blank)
    if entries.form in POINT_TYPES:
        return ForecastRows.of(
            row_keys, distributions.points(listed.entries.value).scatter((len(row_keys),), listed.record)
        )
    records = ForecastRows.of(row_keys, _distributions(listed, context), closed=entries.closed or entries.form == "cdf")
    return replace(records, mean=mean[forecast[entries.row[opens]]])


def _distributions(listed: _Sorted, context: ParseContext) -> Distributions:
    form = listed.entries.form
    if form == "quantile":
        return _quantiles(listed, context)
    if form == "sample":
        return distributions.samples(listed.size, listed.entries.value)
    listed = listed if form == "cdf" else _summing_to_one(listed, context)
    value = listed.entries.value
    listed.check((value < 0) | (value > 1 + SUM_TOLERANCE), "the probability {value:g} is not from 0 to 1. Correct it.")
    return _from_cdf(listed) if form == "cdf" else _from_pmf(listed, context)


def with_outcomes(row_keys: RowKeys, rows: RowKeys, row: Ints, record: Ints) -> RowKeys:
    """Each record's outcome, which any of its rows may give."""
    known = ~np.isnan(rows.outcome[row])
    if not known.any():
        return row_keys
    row, record, source = row[known], record[known], np.full(len(row_keys), -1)
    source[record] = row
    if (odd := rows.outcome[row] != rows.outcome[source[record]]).any():
        raise InputError(two_outcomes(rows, int(row[odd.argmax()]), int(source[record[odd.argmax()]])))
    return replace(row_keys, outcome=np.where(source >= 0, rows.outcome[source], np.nan))


def two_outcomes(row_keys: RowKeys, one: int, other: int) -> str:
    """The message for two rows that disagree about what happened."""
    one, other = sorted((one, other))
    return (
        f"{row_keys.location(other)}: the outcome is {row_keys.outcome[other]:.12g}, but {row_keys.location(one)} "
        f"gives {row_keys.outcome[one]:.12g} for the same target and time. One time has one outcome: correct one of "
        "them or, if a column such as location tells them apart, add it to columns = { target = [...] }."
    )


def _distinct(listed: _Sorted, context: ParseContext) -> _Sorted:
    entries = listed.entries
    repeat = ~changes(listed.record, entries.key)
    if not repeat.any():
        return listed
    later = np.flatnonzero(repeat)
    odd = differ(entries.value[later], entries.value[later - 1])
    if entries.upper is not None:
        odd |= entries.upper[later] != entries.upper[later - 1]
    if odd.any():
        one, other = (listed.rows.location(entries.row[later[odd.argmax()] - back]) for back in (0, 1))
        raise InputError(f"{one} and {other} disagree about one {entries.output_type} of one forecast. {TARGET_HINT}")
    repeated = np.unique(entries.row[later])
    context.counter.add(len(repeated), "row", DUPLICATES, listed.rows.location(repeated[0]))
    return listed.keep(~repeat)


def _quantiles(listed: _Sorted, context: ParseContext) -> Distributions:
    lower, upper = context.bounds(listed.row_keys)
    level, value, record = listed.entries.key, listed.entries.value, listed.record

    listed.count(distributions.has_crossing(listed.size, value), "Sorted the crossed quantiles of {}", context)
    beyond = (value < lower[record]) | (value > upper[record])
    listed.count(
        np.bincount(record[beyond], minlength=len(lower)) > 0, "Moved quantiles onto the bounds in {}", context
    )
    inner = (level > 0) & (level < 1)
    if not inner.all():  # the levels 0 and 1 state bounds
        value = value[np.lexsort((value, record))]
        low, high = lower.copy(), upper.copy()
        np.maximum.at(low, record[level == 0], value[level == 0])
        np.minimum.at(high, record[level == 1], value[level == 1])
        lower, upper = np.where(low < high, low, lower), np.where(low < high, high, upper)
        listed = replace(listed, entries=replace(listed.entries, value=value)).keep(inner)
    alone = listed.size == 1
    listed.count(alone, "Left out {} with a single quantile, which makes no distribution", context)
    listed = listed.keep(~alone[listed.record])
    return distributions.quantiles(listed.size, listed.entries.key, listed.entries.value, lower, upper)


def _summing_to_one(listed: _Sorted, context: ParseContext) -> _Sorted:
    """Percentages and rounded answers as probabilities. A sum that rounding cannot explain is refused."""
    value, record, size = listed.entries.value, listed.record, listed.size
    total = np.bincount(record, value, len(size))
    off = (abs(total - 1) > SUM_TOLERANCE) & (size > 0)
    if not off.any():
        return listed
    listed.check(value < 0, "the probability {value:g} is not from 0 to 1. Correct it.")
    unit = np.where(abs(total - 100) < 50, 100, 1)
    slack = np.zeros(len(size))
    for decimals in range(6, -1, -1):  # each value may be off by half of its last digit
        finer = np.bincount(record, abs(value - value.round(decimals)) > 1e-9, len(size))
        slack[finer == 0] = size[finer == 0] * 0.5 * 10.0**-decimals
    error = abs(total / unit - 1)
    wrong = off & (error > np.minimum(slack / unit, _MAX_ROUNDING) + SUM_TOLERANCE)
    if (refused := (wrong & (total == 0) if context.section.rescale else wrong)[record]).any():
        fault = f"the probabilities of this forecast sum to {total[record[refused.argmax()]]:.8g}, not to 1 or 100."
        listed.check(refused, f"{fault} Add those that are missing, or set rescale = true.")
    listed.count(off & (unit == 100), "Read the probabilities of {} as percentages", context)
    listed.count(off & (error > SUM_TOLERANCE), "Rescaled the probabilities of {} to sum to 1", context)
    return replace(listed, entries=replace(listed.entries, value=value / np.where(off, total, 1)[record]))


def _without_gaps(listed: _Sorted, context: ParseContext) -> ValueRows:
    """Bins such as 0.0-0.4 and 0.5-0.9 hold both ends, so their true edges lie halfway between their labels.

    Such gaps are one unit of the last digit, and narrower than any bin. A wider one is a bin that was left out.
    """
    entries, record = listed.entries, listed.record
    assert entries.upper is not None
    opens, width = changes(record), entries.upper - entries.key
    with np.errstate(invalid="ignore"):
        gap = np.where(opens, np.inf, entries.key - np.roll(entries.upper, 1))
        touches = gap <= 1e-9 * abs(entries.key)
    least, narrowest = np.full((2, len(listed.row_keys)), np.inf)
    np.fmin.at(least, record[~touches], gap[~touches])
    np.fmin.at(narrowest, record, width)
    digits = np.log10(np.where(np.isfinite(least), least, 2))
    labelled = (abs(digits - digits.round()) < 1e-6) & ((least < narrowest * (1 - 1e-6)) | (narrowest == 0))
    if not labelled.any():
        return entries
    listed.count(labelled, "Closed the gaps between the bins of {}, taking each bin to hold both its ends", context)
    half = np.where(labelled, 10 ** digits.round() / 2, 0)[record]
    lower = np.where(touches | (half == 0), entries.key, (entries.key - half).round(12))
    upper = np.where(np.roll(touches, -1) | (half == 0), entries.upper, (entries.upper + half).round(12))
    return replace(entries, key=lower, upper=upper)


def _from_pmf(listed: _Sorted, context: ParseContext) -> Distributions:
    entries, size = listed.entries, listed.size
    if entries.upper is None:
        make = distributions.masses if entries.form == "masses" else distributions.categories
        return make(size, entries.key, entries.value)
    entries = _without_gaps(listed, context)
    assert entries.upper is not None
    endless = np.isinf(entries.key) & np.isinf(entries.upper)
    listed.check(
        (entries.key >= entries.upper) | endless, "a bin needs a lower edge below its upper one, and one finite."
    )
    before = np.where(changes(listed.record), -np.inf, np.roll(entries.upper, 1))
    with np.errstate(invalid="ignore"):
        overlaps = before - entries.key > 1e-9 * abs(entries.key)
    listed.check(overlaps, "this bin overlaps another of the same forecast. Correct their edges.")
    return distributions.bins(size, entries.key, entries.upper, entries.value)


def _from_cdf(listed: _Sorted) -> Distributions:
    """Bins between the thresholds, and an open one beyond each end."""
    key, value, size = listed.entries.key, np.minimum(listed.entries.value, 1), listed.size
    opens = changes(listed.record)
    mass = value - np.where(opens, 0, np.roll(value, 1))
    listed.check(mass < -1e-9, "the cdf falls to {value:g}, but it can only rise. Correct it.")
    ends = np.cumsum(size[size > 0])
    lower = np.insert(np.where(opens, -np.inf, np.roll(key, 1)), ends, key[ends - 1])
    mass = np.insert(np.maximum(mass, 0), ends, 1 - value[ends - 1])
    return distributions.bins(size + (size > 0), lower, np.insert(key, ends, np.inf), mass)
