"""Forecasts as a table states them, and what the reading of all a study's tables shares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import (
    DAY,
    NO_TIME,
    PLURALS,
    Period,
    PeriodName,
    TimeKind,
    Times,
    convert,
    format_times,
    from_months,
    in_periods,
    period_end,
    same_phase,
    to_months,
)
from backtest.distributions import Distributions
from backtest.errors import InputError, pluralise, suggest, warn
from backtest.inputs.labels import Labels, distinct_rows, get_indexer, group_rows, respelled
from backtest.inputs.layouts.headers import is_quantile
from backtest.inputs.readers import Table, fold
from backtest.study.sources import Forecasts

DUPLICATES = "Ignored {}: an exact duplicate counts once"
MONTHLY: dict[int, PeriodName] = {1: "month", 3: "quarter", 12: "year"}
OUTPUT_TYPES = ("quantile", "sample", "pmf", "cdf")
POINT_TYPES = ("point", "mean", "median")
YES_NO = ("no", "yes")
Bounds = tuple[float, float]


@dataclass
class WarningCounter:
    """By kind of event: how often it happened, and where first."""

    events: dict[tuple[str, str], tuple[int, str]] = field(default_factory=dict)

    def add(self, count: int, noun: str, what: str, place: str) -> None:
        """Count events that `what` describes, such as `Sorted the crossed quantiles of {}`."""
        if count:
            before, first = self.events.get((noun, what), (0, place))
            self.events[noun, what] = (before + int(count), first)

    def report(self) -> None:
        for (noun, what), (count, place) in self.events.items():
            warn(f"{what.replace('{}', pluralise(count, noun))} (first: {place}).")
        self.events.clear()


@dataclass(frozen=True)
class RowKeys:
    """What each row or record is about, and where it stands. A time or horizon that is not given is `NO_TIME`."""

    kind: TimeKind
    keys: Mapping[str, Labels]  # the target's columns
    expert: Labels
    time: Ints
    origin: Ints
    horizon: Ints
    issued: Ints  # the last instant whose publications the forecast may see
    outcome: Floats
    file: Labels
    row: Ints

    def __len__(self) -> int:
        return len(self.time)

    @property
    def times(self) -> Times:
        return Times(self.kind, self.time)

    def __getitem__(self, rows: Any) -> "RowKeys":
        keys = {name: labels[rows] for name, labels in self.keys.items()}
        return RowKeys(self.kind, keys, *(getattr(self, field.name)[rows] for field in fields(self)[2:]))

    def location(self, index: int) -> str:
        return f"{self.file.text(index)}, row {self.row[index]}"

    def spelled(self, tick: Any) -> str:
        """A time or an origin as messages write it."""
        return format_times(tick, self.kind)[0]

    def series(self, horizon: str) -> Ints:
        """A number for each row's series: its target without the column of horizons."""
        keys = (labels.codes for name, labels in self.keys.items() if name != horizon)
        return group_rows(np.zeros(len(self), np.int64), *keys)[0]

    def agreed_outcomes(self, rows: Ints, group: Ints, count: int) -> Floats:
        """The outcome of each group of some rows. Any of its rows may give it, and those that do must agree.

        They may differ by the rounding of programs that write 15 digits or compute in another order.
        """
        given = self.outcome[rows]
        outcome = np.full(count, np.nan)
        np.fmax.at(outcome, group, given)  # so that the order of rows does not choose among near-equals
        lower = np.flatnonzero(given < outcome[group])
        tolerance = 1e-14 * min(1, np.nanmax(abs(outcome), initial=0))
        odd = lower[~np.isclose(given[lower], outcome[group[lower]], rtol=1e-12, atol=tolerance)]
        if len(odd):
            highest = (group == group[odd[0]]) & (given == outcome[group])
            one, other = sorted(rows[[odd[0], highest.argmax()]])
            raise InputError(
                f"{self.location(other)}: the outcome is {self.outcome[other]:.12g}, but {self.location(one)} gives "
                f"{self.outcome[one]:.12g} for the same target and time. One time has one outcome: correct one of "
                "them or, if a column such as location tells them apart, add it to columns = { target = [...] }."
            )
        return outcome

    @property
    def identity(self) -> list[Ints]:
        """The columns that together tell one forecast from another."""
        return [
            *(labels.codes for labels in self.keys.values()),
            self.expert.codes,
            self.horizon,
            self.origin,
            self.time,
        ]


@dataclass(frozen=True)
class ForecastRows:
    """Experts' forecasts. One with neither a score nor a distribution is a gap, or pending."""

    row_keys: RowKeys
    score: Floats
    mean: Floats  # as stated beside a score or a distribution
    distributions: Distributions
    scored: Bools  # it comes from a table of scores
    closed: Bools  # its bins hold their upper edges
    pit: Floats  # the CDF at the outcome, as stated beside a score
    pit_below: Floats  # the same at the lower edge of the outcome's bin

    @classmethod
    def of(cls, row_keys: RowKeys, distributions: Distributions, *, closed: bool = False) -> "ForecastRows":
        size = len(row_keys)
        gaps = no_values(size)
        return cls(row_keys, gaps, gaps, distributions, np.zeros(size, dtype=bool), np.full(size, closed), gaps, gaps)

    def __getitem__(self, rows: Any) -> "ForecastRows":
        return ForecastRows(*(getattr(self, field.name)[rows] for field in fields(self)))


def no_values(size: int) -> Floats:
    """A column of gaps that takes no memory. Most tables state no score, mean or PIT."""
    return np.broadcast_to(np.nan, size)


def has_no_values(column: Any) -> bool:
    """Whether `no_values` made a column."""
    return getattr(column, "strides", None) == (0,) and column.dtype.kind == "f" and np.isnan(column[:1]).all()


def concatenate(parts: Sequence[ForecastRows]) -> ForecastRows:
    """The records of several tables, which must write times and targets alike."""
    row_keys = _joined_keys([part.row_keys for part in parts])
    return ForecastRows(row_keys, *(joined(parts, field.name) for field in fields(ForecastRows)[1:]))


def shared_keys(parts: Sequence[RowKeys]) -> tuple[RowKeys, list[int]]:
    """What the records of several tables are about, and where each part begins in that.

    The experts of a wide table share its rows, which stand here once, under the first expert's name.
    """
    distinct: dict[tuple[int, ...], tuple[int, RowKeys]] = {}
    starts = []
    size = 0
    for own in parts:
        start, _ = distinct.setdefault((id(own.time), id(own.keys), id(own.outcome)), (size, own))
        size = max(size, start + len(own))
        starts.append(start)
    return _joined_keys([row_keys for _, row_keys in distinct.values()]), starts


def joined(items: Sequence[Any], name: str) -> Any:
    """One field of several items, end to end."""
    values = [getattr(item, name) for item in items]
    if len(values) == 1:
        return values[0]
    if all(map(has_no_values, values)):
        return no_values(sum(map(len, values)))
    return np.concatenate(values) if isinstance(values[0], np.ndarray) else type(values[0]).concatenate(values)


def _joined_keys(parts: list[RowKeys]) -> RowKeys:
    if len(parts) == 1:
        return parts[0]
    kind = common_kind({part.kind: part.file.names[0] for part in parts})
    for index, part in enumerate(parts):
        if part.keys.keys() != parts[0].keys.keys():
            raise InputError(
                f"{part.file.names[0]} and {parts[0].file.names[0]} do not have the same target columns. "
                "Give every file the same ones."
            )
        if kind in ("month", "quarter") and part.kind != kind:
            require_no_finer(part.times, kind, part.file.names[0])
            parts[index] = in_months(part, 1 if kind == "month" else 3)
    keys = {name: Labels.concatenate([part.keys[name] for part in parts]) for name in parts[0].keys}
    return RowKeys(kind, keys, *(joined(parts, field.name) for field in fields(RowKeys)[2:]))


def common_kind(files: Mapping[TimeKind, str]) -> TimeKind:
    """The kind in which the times of several files can all be written."""
    if len(files) > 1 and "integer" in files:
        told = ", but ".join(f"{name} has {PLURALS[kind]}" for kind, name in files.items())
        raise InputError(f"The times do not match: {told}. Write them in the same way.")
    order: tuple[TimeKind, ...] = ("integer", "quarter", "month", "datetime", "date")
    return next(kind for kind in order if kind in files)


def require_no_finer(times: Times, kind: TimeKind, where: str) -> None:
    """Refuse times that would merge if they were written as the quarters or months of other files."""
    distinct = Times(times.kind, np.unique(times.ticks))
    if len(np.unique(convert(distinct, kind))) < len(distinct):
        raise InputError(
            f"{where} and the files beside it do not match: some have {PLURALS[kind]}, but it has shorter periods. "
            "Give them all the same period."
        )


def in_months(row_keys: RowKeys, size: int) -> RowKeys:
    """The rows with months, quarters or years (`size` months) for times.

    An origin that is dated as its time is stands for its period. Any other gives the last period that had ended.
    """
    times = in_periods(row_keys.times, MONTHLY[size])
    stated = row_keys.origin != NO_TIME
    origin = np.where(stated, row_keys.origin, row_keys.time)
    whole = same_phase(origin, row_keys.time, Period("month", size)) & (to_months(origin) < to_months(row_keys.time))
    ends = period_end(origin, row_keys.kind)
    last_ended = from_months(to_months(ends + 1) // size * size) - 1
    periods = in_periods(Times("datetime", np.where(whole, origin, last_ended)), MONTHLY[size]).ticks
    origin = np.where(whole | (size < 12), periods, origin // DAY * DAY)  # within a year, an origin keeps its day
    issued = np.where(stated & ~whole & (row_keys.issued == NO_TIME), ends, row_keys.issued)
    return replace(row_keys, kind=times.kind, time=times.ticks, origin=np.where(stated, origin, NO_TIME), issued=issued)


@dataclass
class ParseContext:
    """The study's choices, and a record of what they met."""

    section: Forecasts
    categories: tuple[str, ...] = ()
    hub_bounds: Bounds = (-np.inf, np.inf)
    counter: WarningCounter = field(default_factory=WarningCounter)
    points: bool = False  # rows of points are forecasts where nothing else is given, even if output_types omits them
    separate_outcomes: bool = False  # the study has a table of outcomes
    has_outcomes: bool = False  # some table of forecasts has a column of them
    has_origins: bool = False  # some table of the study has a column of origins
    period: Callable[[], Period] = lambda: Period("count")  # the spacing of the times of all the tables
    outcome_period: Callable[[], Period | None] = lambda: None  # likewise, of the tables of outcomes
    notes: dict[str, None] = field(default_factory=dict)  # what was assumed, in order and without repeats
    bare_columns: set[str] = field(default_factory=set)  # those taken for experts only because they hold numbers
    levels: set[float] = field(default_factory=set)  # of the quantiles that were read
    seen: dict[str, set[str]] = field(default_factory=dict)  # by column, the values that a filter has met

    @property
    def output_types(self) -> list[str]:
        """The kinds of forecast to read, the preferred one first."""
        chosen = self.section.output_types or (*OUTPUT_TYPES, *(POINT_TYPES if self.points else ()))
        return [name for name in chosen if name not in self.section.exclude_output_types]

    @property
    def filters(self) -> list[tuple[str, str, list[str], bool]]:
        """Each filter's key, its column, its values, and whether these are the ones to keep."""
        section = self.section
        named = [
            ("models", "expert", None if section.models == "designated" else section.models, True),
            ("exclude_models", "expert", section.exclude_models or None, False),
            ("locations", "location", section.locations, True),
            ("exclude_locations", "location", section.exclude_locations or None, False),
            *((f"include.{column}", column, values, True) for column, values in section.include.items()),
            *((f"exclude.{column}", column, values, False) for column, values in section.exclude.items()),
        ]
        return [(key, column, values, keep) for key, column, values, keep in named if values is not None]

    def note(self, assumption: str) -> None:
        """Record what was assumed, once."""
        self.notes[assumption] = None

    def is_quantile(self, header: str) -> bool:
        return is_quantile(header) or fold(header) in map(fold, self.section.levels)

    def wanted(self, column: str, labels: Labels) -> Bools:
        """Which rows the filters on a column let through."""
        passing = np.ones(len(labels.codes), dtype=bool)
        for _, filtered, values, keep in self.filters:
            if filtered == column:
                labels = labels if column == "expert" or self.section.hub else respelled(labels, values)
                self.seen.setdefault(column, set()).update(labels.names)
                ranked = self.section.benchmarks if keep and column == "expert" else []
                passing &= labels.among({*values, *ranked}) == keep
        return passing

    def filtered(self, table: Table) -> Table:
        """The rows that the filters let through, those on experts aside."""
        passing = np.ones(len(table), dtype=bool)
        for key, name, _, _ in self.filters:
            if name != "expert":
                passing &= self.wanted(name, table.labels(table.role(name) or table.require(name, key)))
        return table.take(passing)

    def finish(self) -> None:
        """Refuse a filter's value that no row has, and report what was counted."""
        for key, column, values, _ in () if self.section.partial else self.filters:
            for value in values:
                if column in self.seen and value not in self.seen[column]:
                    hint = suggest(value, sorted(self.seen[column]))
                    raise InputError(f'[forecasts] {key}: no forecast has the {column} "{value}". {hint}')
        self.counter.report()

    def bounds(self, row_keys: RowKeys) -> tuple[Floats, Floats]:
        """The least and the greatest value that each record's target can take."""
        by_target = isinstance(self.section.bounds, dict)
        group, targets = distinct_rows(row_keys.keys.values() if by_target else (), len(row_keys))
        lower, upper = np.array(list(map(self._bounds, targets)), dtype=float).T
        return lower[group], upper[group]

    def _bounds(self, target: tuple[str, ...]) -> Bounds:
        given = self.section.bounds
        if isinstance(given, dict):
            names = ("/".join(target), *target, self.section.target or "target")
            given = next((given[name] for name in names if name in given), None)
        return given or self.hub_bounds

    def outcomes(self, table: Table, column: str | None) -> Floats:
        """The outcomes beside some forecasts, or gaps if they have no such column."""
        self.has_outcomes |= column is not None
        return read_outcomes(table, column, self.categories) if column else table.numbers(None)


def read_outcomes(table: Table, column: str, categories: tuple[str, ...]) -> Floats:
    """A column of outcomes. A category stands as its place among the categories."""
    if not categories:
        return table.numbers(column)
    labels = respelled(table.labels(column), categories)
    code = get_indexer(map(str.lower, labels.names) if categories == YES_NO else labels.names, categories)[labels.codes]
    reason = f"which is no category of the forecasts. {suggest('', categories)}"
    try:
        return np.where(code >= 0, code, table.numbers(column, code < 0))
    except InputError as error:
        raise InputError(str(error).partition("which is not a number")[0] + reason) from None
