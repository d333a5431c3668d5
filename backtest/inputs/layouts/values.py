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
_NO_PROBABILITY = "the probability {value:g} is not from 0 to 1. Correct it."
TARGET_HINT = "Remove one or, if a column such as location tells them apart, add it to columns = { target = [...] }."


@dataclass(frozen=True)
class ValueRows:
    """Numbers of one form: quantile, sample, cdf, bins, masses, categories, or a point, mean or median."""

    form: str
    row: Ints  # of the table
    key: Floats  # the level, the draw's id, the threshold, the lower edge, the number or the category
    value: Floats
    upper: Any = None  # the upper edges, in the form "bins"
    closed: bool = False  # bins hold their upper edges

    @classmethod
    def of(cls, form: str, rows: Bools, *columns: Any) -> "ValueRows":
        """The chosen rows of some whole columns: the keys, the values and any upper edges."""
        chosen: list[Any] = [column[rows].astype(np.float64, copy=False) for column in columns]
        return cls(form, np.flatnonzero(rows), *chosen)

    @property
    def output_type(self) -> str:
        return "pmf" if self.form in ("bins", "masses", "categories") else self.form

    def __getitem__(self, chosen: Any) -> "ValueRows":
        upper = None if self.upper is None else self.upper[chosen]
        return replace(self, row=self.row[chosen], key=self.key[chosen], value=self.value[chosen], upper=upper)


def build(entries: ValueRows, rows: RowKeys, forecast: Ints, mean: Floats, context: ParseContext) -> ForecastRows:
    """One record for each forecast among the entries.

    `forecast` numbers the forecast of each row of the table, and `mean` holds each forecast's stated mean.
    """
    group = forecast[entries.row]
    opens = changes(group)
    rising = entries.key[1:] >= entries.key[:-1]
    in_order = (opens[1:] | rising).all() and len(np.unique(group[opens])) == opens.sum()
    if not in_order:
        order = np.lexsort((entries.key, group))
        entries = entries[order]
        opens = changes(group[order])
    record = np.cumsum(opens) - 1
    first = entries.row[opens]
    row_keys = replace(rows[first], outcome=rows.agreed_outcomes(entries.row, record, len(first)))
    given = _Builder(entries, record, row_keys, rows, context).finish()
    records = ForecastRows.of(row_keys, given, closed=entries.closed or entries.form == "cdf")
    return records if entries.form in POINT_TYPES else replace(records, mean=mean[forecast[first]])


@dataclass
class _Builder:
    """Entries in the order of their records and then of their keys, which each step checks, drops or corrects."""

    entries: ValueRows
    record: Ints  # of each entry
    row_keys: RowKeys  # of each record
    rows: RowKeys  # of each row of the table
    context: ParseContext

    def finish(self) -> Distributions:
        """The distribution of each record."""
        self._drop_duplicates()
        self._drop_blanks()
        entries = self.entries
        if entries.form in POINT_TYPES:
            return distributions.points(entries.value).scatter((len(self.row_keys),), self.record)
        if entries.form == "quantile":
            return self._quantiles()
        if entries.form == "sample":
            return distributions.samples(self._totals(), entries.value)
        self._check(entries.value < 0, _NO_PROBABILITY)
        chance = entries.value if entries.form == "cdf" else self._summing_to_one()
        self._check(chance > 1 + SUM_TOLERANCE, _NO_PROBABILITY)
        if entries.form == "cdf":
            return self._from_cdf()
        if entries.form == "bins":
            return self._bins(chance)
        make = distributions.masses if entries.form == "masses" else distributions.categories
        return make(self._totals(), entries.key, chance)

    def _totals(self, values: Any = None) -> Any:
        """For each record, the sum of its entries' values, or else the number of its entries."""
        return np.bincount(self.record, values, len(self.row_keys))

    def _place(self, entry: Any) -> str:
        return self.rows.location(self.entries.row[entry])

    def _drop(self, unwanted: Bools) -> None:
        if unwanted.any():
            self.entries = self.entries[~unwanted]
            self.record = self.record[~unwanted]

    def _count(self, records: Bools, what: str) -> None:
        """Count some forecasts towards a warning."""
        self.context.counter.add(int(records.sum()), "forecast", what, self.row_keys.location(int(records.argmax())))

    def _check(self, bad: Bools, fault: str) -> None:
        """Refuse the first bad entry."""
        if bad.any():
            raise InputError(f"{self._place(bad.argmax())}: {fault.format(value=self.entries.value[bad.argmax()])}")

    def _previous(self, values: Floats, first: float) -> Floats:
        """For each entry, the value of the one before it in its record."""
        return np.where(changes(self.record), first, np.roll(values, 1))

    def _drop_duplicates(self) -> None:
        entries = self.entries
        repeat = ~changes(self.record, entries.key)
        if not repeat.any():
            return
        later = np.flatnonzero(repeat)
        odd = differ(entries.value[later], entries.value[later - 1])
        if entries.form == "bins":
            odd |= entries.upper[later] != entries.upper[later - 1]
        if odd.any():
            places = f"{self._place(later[odd][0])} and {self._place(later[odd][0] - 1)}"
            raise InputError(f"{places} disagree about one {entries.output_type} of one forecast. {TARGET_HINT}")
        repeated = np.unique(entries.row[later])
        self.context.counter.add(len(repeated), "row", DUPLICATES, self.rows.location(repeated[0]))
        self._drop(repeat)

    def _drop_blanks(self) -> None:
        blank = np.isnan(self.entries.value)
        if blank.any():
            partial = blank & (self._totals(~blank) > 0)[self.record]
            what = "Ignored {} in forecasts that have others"
            self.context.counter.add(partial.sum(), "empty value", what, self._place(partial.argmax()))
            self._drop(blank)

    def _quantiles(self) -> Distributions:
        lower, upper = self.context.bounds(self.row_keys)
        level = self.entries.key
        value = self.entries.value
        record = self.record
        self._count(distributions.has_crossing(self._totals(), value), "Sorted the crossed quantiles of {}")
        beyond = (value < lower[record]) | (value > upper[record])
        self._count(self._totals(beyond) > 0, "Moved quantiles onto the bounds in {}")
        states_bound = (level <= 0) | (level >= 1)
        if states_bound.any():
            value = value[np.lexsort((value, record))]
            low = lower.copy()
            high = upper.copy()
            np.maximum.at(low, record[level == 0], value[level == 0])
            np.minimum.at(high, record[level == 1], value[level == 1])
            lower, upper = np.where(low < high, [low, high], [lower, upper])
            self.entries = replace(self.entries, value=value)
            self._drop(states_bound)
        alone = self._totals() == 1
        self._count(alone, "Left out {} with a single quantile, which makes no distribution")
        self._drop(alone[self.record])
        return distributions.quantiles(self._totals(), self.entries.key, self.entries.value, lower, upper)

    def _summing_to_one(self) -> Floats:
        """Percentages and rounded answers as probabilities. A sum that rounding cannot explain is refused."""
        value = self.entries.value
        size = self._totals()
        total = self._totals(value)
        off = (abs(total - 1) > SUM_TOLERANCE) & (size > 0)
        if not off.any():
            return value
        unit = np.where(abs(total - 100) < 50, 100, 1)
        slack = np.zeros(len(size))
        for decimals in range(6, -1, -1):  # each value may be off by half of its last digit
            rounded = self._totals(abs(value - value.round(decimals)) > 1e-9) == 0
            slack[rounded] = size[rounded] * 0.5 * 10.0**-decimals
        error = abs(total / unit - 1)
        wrong = off & (error > np.minimum(slack / unit, _MAX_ROUNDING) + SUM_TOLERANCE)
        if self.context.section.rescale:
            wrong &= total == 0
        fault = f"the probabilities of this forecast sum to {total[wrong.argmax()]:.8g}, not to 1 or 100."
        self._check(wrong[self.record], f"{fault} Add those that are missing, or set rescale = true.")
        self._count(off & (unit == 100), "Read the probabilities of {} as percentages")
        self._count(off & (error > SUM_TOLERANCE), "Rescaled the probabilities of {} to sum to 1")
        return np.asarray(value / np.where(off, total, 1)[self.record])

    def _bins(self, chance: Floats) -> Distributions:
        with np.errstate(invalid="ignore"):  # of edges at infinity
            lower, upper = self._true_edges()
            overlaps = self._previous(upper, -np.inf) - lower > 1e-9 * abs(lower)
        endless = np.isinf(lower) & np.isinf(upper)
        self._check((lower >= upper) | endless, "a bin needs a lower edge below its upper one, and one finite.")
        self._check(overlaps, "this bin overlaps another of the same forecast. Correct their edges.")
        return distributions.bins(self._totals(), lower, upper, chance)

    def _true_edges(self) -> tuple[Floats, Floats]:
        """Bins such as 0.0-0.4 and 0.5-0.9 hold both ends, so their true edges lie halfway between their labels.

        Such gaps are one unit of the last digit, and narrower than any bin. A wider one is a bin that was left out.
        """
        lower = self.entries.key
        upper = self.entries.upper
        gap = lower - self._previous(upper, np.nan)
        touches = gap <= 1e-9 * abs(lower)
        least, narrowest = np.full((2, len(self.row_keys)), np.inf)
        np.fmin.at(least, self.record[~touches], gap[~touches])
        np.fmin.at(narrowest, self.record, upper - lower)
        digits = np.log10(np.where(np.isfinite(least), least, 2))
        labelled = (abs(digits - digits.round()) < 1e-6) & ((least < narrowest * (1 - 1e-6)) | (narrowest == 0))
        self._count(labelled, "Closed the gaps between the bins of {}, taking each bin to hold both its ends")
        half = (10 ** digits.round() / 2)[self.record]
        widened = labelled[self.record]
        return (
            np.where(widened & ~touches, (lower - half).round(12), lower),
            np.where(widened & ~np.roll(touches, -1), (upper + half).round(12), upper),
        )

    def _from_cdf(self) -> Distributions:
        """Bins between the thresholds, and an open one beyond each end."""
        key = self.entries.key
        value = np.minimum(self.entries.value, 1)
        size = self._totals()
        mass = value - self._previous(value, 0)
        self._check(mass < -1e-9, "the cdf falls to {value:g}, but it can only rise. Correct it.")
        ends = np.cumsum(size[size > 0])
        lower = np.insert(self._previous(key, -np.inf), ends, key[ends - 1])
        mass = np.insert(np.maximum(mass, 0), ends, 1 - value[ends - 1])
        return distributions.bins(size + (size > 0), lower, np.insert(key, ends, np.inf), mass)
