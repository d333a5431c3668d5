"""A table as it was read, whose columns become numbers, labels or times on request."""

import datetime as dt
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import (
    DAY,
    NO_TIME,
    WEEKS,
    Period,
    PeriodName,
    Times,
    from_numbers,
    in_periods,
    infer_period,
    parse_texts,
    parse_time,
    step,
)
from backtest.errors import InputError, UnreadableText, pluralise, suggest
from backtest.inputs.labels import Labels
from backtest.inputs.readers.numbers import GAPS, parse_numbers, to_floats
from backtest.study.sources import TableSection

ROW_NAMES = "(row names)"  # a first column without a header
TIME_NAMES = (
    "time", "target_end_date", "target_date", "date", "sasdate", "observation_date", "datetime", "timestamp", "ds",
    "truth_date", "time_value", "period", "quarter", "month", "week", "t", "year", "valid_time", "target_time",
    "epiweek", "yearweek", "year_week", "yearmonth", "year_month", "target_period",
)  # fmt: skip
SURE_TIME_NAMES = TIME_NAMES[: TIME_NAMES.index("period")]  # the others may also be covariates
HORIZON_NAMES = (
    "horizon", "h", "fh", "lead", "lead_time", "steps_ahead", "forecast_horizon", "forecast_period", "step",
)  # fmt: skip
_MAX_PERIODS = 1_000_000
_NOT_PLAIN = "{}: {} holds {}. Give one number or text a cell."
_REQUIRED = "but every row needs one. Fill it in, or remove the row."
_UNSEEN = {0xA0: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None}


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A header without what people vary: letter case, and spaces, dots or hyphens between words."""
    return re.sub(r"[\s_.-]+", "_", tidy(name).casefold())


def named_columns(section: TableSection, role: str) -> list[str]:
    """The columns that a study names for a role. Only the target may have several."""
    names = section.columns.get(role, [])
    return [names] if isinstance(names, str) else names


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns, and for each row the number by which its file knows it."""

    name: str
    columns: Mapping[str, pa.ChunkedArray]
    rows: Ints
    section: TableSection = field(default_factory=TableSection)
    digest: str = ""
    likely_decimal: str | None = None  # the decimal mark that the file shows; "?" if a point may group thousands in it
    dated: bool = False  # the study's other times are dates, so that 40179 is Excel's way to write one
    period: PeriodName | None = None  # what the study's other tables say its weeks or numbered periods are
    has_clocks: bool = False  # it continues a table of clock times, even if its own are all midnights
    library: str = ""  # that wrote its layout
    one_run: bool = False  # that layout gives the forecasts of one call, which share an origin
    headers: Mapping[str, str] = field(default_factory=dict)  # what a column is read as, if not as its own name
    used: set[str] = field(default_factory=set)  # the columns read so far; every selection of rows shares it

    def __len__(self) -> int:
        return len(self.rows)

    def location(self, row: int) -> str:
        return f"{self.name}, row {self.rows[row]}"

    def take(self, keep: Bools) -> "Table":
        if keep.all():
            return self
        cells = pa.table(dict(self.columns)).filter(keep)
        return replace(self, columns=dict(zip(self.columns, cells.columns, strict=True)), rows=self.rows[keep])

    def without(self, names: Iterable[str]) -> "Table":
        """The table without these columns, if it has them."""
        unwanted = set(map(fold, names))
        return replace(
            self, columns={name: cells for name, cells in self.columns.items() if fold(name) not in unwanted}
        )

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        """The table with more columns, each an Arrow or NumPy array, or with these in place of its own."""
        added = pa.table(columns)
        return replace(self, columns={**self.columns, **dict(zip(columns, added.columns, strict=True))})

    def with_keys(self, **keys: Any) -> "Table":
        """The table as it is read if the study has these keys."""
        return replace(self, section=self.section.model_copy(update=keys))

    def without_roles(self, *roles: str) -> "Table":
        """The table as it is read if the study names no columns for these roles."""
        return self.with_keys(columns={role: name for role, name in self.section.columns.items() if role not in roles})

    def on_trial(self) -> "Table":
        """A copy whose columns can be read without counting as used."""
        return replace(self, used=set())

    @cached_property
    def _folded(self) -> dict[str, list[str]]:
        folded: dict[str, list[str]] = {}
        for column in self.columns:
            folded.setdefault(fold(self.headers.get(column, column)), []).append(column)
        return folded

    def find(self, *names: str) -> str | None:
        """The column that has the first of these names, in any letter case."""
        for name in names:
            if name in self.columns and name not in self.headers:
                return name
            found = self._folded.get(fold(name), [])
            if len(found) > 1:
                raise InputError(f'{self.name}: both "{found[0]}" and "{found[1]}" could be {name}. Rename one.')
            if found:
                return found[0]
        return None

    def require(self, name: str, key: str) -> str:
        """The column that a key of the study names."""
        column = self.find(name)
        if column is None:
            raise InputError(f'{self.name} has no column "{name}", which {key} names. {suggest(name, self.columns)}')
        return column

    def role(self, role: str, *aliases: str) -> str | None:
        """The column that plays a role: the one that the study names, or else one with a usual name."""
        named = self.section.columns.get(role)
        if isinstance(named, str):
            return self.require(named, f"columns.{role}")
        taken = {fold(name) for name in named_columns(self.section, "target")} - {role}
        taken |= {fold(str(name)) for key, name in self.section.columns.items() if key != "target"}
        return self.find(*(name for name in (role, *aliases) if name not in taken))

    def find_time(self) -> str | None:
        """The column of times, if there is one."""
        names = self.cell(ROW_NAMES, 0) if ROW_NAMES in self.columns and len(self) else ""
        indexed = ROW_NAMES if re.search(r"\d", names) and not names.isdecimal() else None
        years = ROW_NAMES if re.fullmatch(r"[12]\d{3}", names) else None
        return self.role(*SURE_TIME_NAMES) or indexed or self.role(*TIME_NAMES) or years

    def time_column(self) -> str:
        column = self.find_time()
        if column:
            return column
        raise InputError(
            f'{self.name} has no column "time". Name the one that holds the times with columns = {{ time = "NAME" }}. '
            + suggest("time", self.columns)
        )

    def cell(self, column: str, row: int) -> str:
        return _text(self.columns[column][int(row)].as_py())

    def refuse(self, column: str, row: int, reason: str) -> NoReturn:
        """Raise the error for one cell. `reason` finishes the sentence `column is "text", `."""
        text = self.cell(column, row)
        shown = f'"{text[:60]}"' if text else "empty"
        raise InputError(f"{self.location(row)}: {column} is {shown}, {reason}")

    def check(self, column: str | None, bad: Bools, reason: str) -> None:
        """Refuse the first of the bad rows, if there is one. An absent column has none."""
        if column and bad.any():
            self.refuse(column, int(bad.argmax()), reason)

    def numbers(self, column: str | None, where: Bools | None = None, *, infinite: bool = False) -> Floats:
        """A column's numbers, with NaN for a gap and outside `where`. An absent column has only gaps."""
        if column is None or (where is not None and not where.any()):
            return np.full(len(self), np.nan)
        cells = self._use(column)
        if where is not None and not where.all():
            cells = pc.if_else(pa.array(where), cells, None)
        if pa.types.is_integer(cells.type) or cells.type in (pa.float16(), pa.float64(), pa.bool_()):
            values = to_floats(cells)
        elif cells.type == pa.float32():  # by way of text, so that 3.69 does not become 3.690000057
            values = to_floats(pc.cast(cells, pa.string()))
        else:
            try:
                values = parse_numbers(pc.cast(cells, pa.string()), self.section.decimal, self.likely_decimal)
            except UnreadableText as error:
                self.refuse(column, error.index, error.reason)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                raise InputError(_NOT_PLAIN.format(self.name, column, cells.type)) from None
        if not infinite:
            self.check(column, np.isinf(values), "which is not finite. Leave the cell empty for a missing value.")
        return values

    def labels(self, column: str, *, required: bool = False) -> Labels:
        """A column as text, without stray spaces; "" for an empty cell."""
        coded = pc.dictionary_encode(self._use(column), null_encoding="encode").combine_chunks()
        labels = Labels.of(list(map(_text, coded.dictionary.to_pylist())), coded.indices.to_numpy())
        if required and "" in labels.names:
            self.check(column, labels.codes == 0, _REQUIRED)
        return labels

    def holds(self, column: str, words: Collection[str]) -> Bools:
        """Which rows hold one of these words in a column, in any letter case."""
        labels = self.labels(column)
        return labels.among({name for name in labels.names if name.casefold() in words})

    def distinct(self, column: str) -> list[str]:
        """A column's distinct texts, gaps aside. This look does not count as a use."""
        cells = self.columns[column]
        texts = [] if pa.types.is_nested(cells.type) else map(_text, pc.unique(cells).to_pylist())
        return [text for text in texts if text.casefold() not in GAPS]

    def times(self, column: str, *, required: bool = True, clocks: bool = False) -> Times:
        """A column's times. Those of the time column are put in the periods that the study says they stand for.

        With `clocks`, a column of midnights holds clock times, and not dates.
        """
        labels = self.labels(column)
        texts = ["" if name.casefold() in GAPS else name for name in labels.names]
        try:
            distinct = self._parse_times(column, texts, clocks=clocks)
        except UnreadableText as error:
            self.refuse(column, int((labels.codes == error.index).argmax()), error.reason)
        ticks = distinct.ticks[labels.codes]
        if required:
            self.check(column, ticks == NO_TIME, _REQUIRED)
        return Times(distinct.kind, ticks)

    def _parse_times(self, column: str, texts: list[str], *, clocks: bool) -> Times:
        section = self.section
        period = section.period or self.period
        is_time = bool(period or self.has_clocks) and column == self.find_time()
        local = is_time and section.period not in (None, "exact")
        clocks |= is_time and self.has_clocks
        times = parse_texts(texts, section.date_order, zone=section.timezone, local=local, clocks=clocks)
        if times.kind == "integer":
            times = self._from_numbers(times.ticks, period)
        weekly = times.kind == "date" and period in WEEKS and not (np.diff(times.distinct()) % (7 * DAY)).any()
        return in_periods(times, period) if period and is_time and (local or weekly) else times

    def _from_numbers(self, numbers: Ints, period: PeriodName | None) -> Times:
        if self.section.first_period is None:
            return from_numbers(numbers, period, dated=self.dated)
        first = parse_time(self.section.first_period, "first_period")
        gap = numbers == NO_TIME
        far = ~gap & (abs(numbers) > _MAX_PERIODS)
        if far.any():
            raise UnreadableText(int(far.argmax()), "which is too many periods from first_period. Check both.")
        ticks = step(first.ticks, infer_period(first), np.where(gap, 0, numbers - 1))
        return Times(first.kind, np.where(gap, NO_TIME, ticks))

    def _use(self, column: str) -> pa.ChunkedArray:
        cells = self.columns[column]
        if pa.types.is_nested(cells.type):
            raise InputError(_NOT_PLAIN.format(self.name, column, cells.type))
        self.used.add(column)
        return cells


def _text(value: Any) -> str:
    if isinstance(value, str):
        return tidy(value)
    if value is None or value != value:
        return ""
    if isinstance(value, dt.timedelta):
        seconds = int(value.total_seconds())
        return str(Period("second", seconds)) if seconds % DAY else pluralise(seconds // DAY, "day")
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def tidy(text: str) -> str:
    """Text without the differences that cannot be seen."""
    return (text if text.isascii() else unicodedata.normalize("NFC", text).translate(_UNSEEN)).rstrip("\0").strip()
