"""A table as it was read, whose columns become numbers, labels or times on request."""

import contextlib
import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Mapping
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
from backtest.study.sources import TableSection

ROW_NAMES = "(row names)"  # a first column without a header
TIME_NAMES = (
    "time", "target_end_date", "target_date", "date", "sasdate", "observation_date", "datetime", "timestamp", "ds",
    "truth_date", "time_value", "period", "quarter", "month", "week", "t", "year", "valid_time", "target_time",
    "epiweek", "yearweek", "year_week", "yearmonth", "year_month", "target_period",
)  # fmt: skip
SURE_TIME_NAMES = TIME_NAMES[: TIME_NAMES.index("period")]  # the others may also be covariates
HORIZON_NAMES = (
    "horizon",
    "h",
    "fh",
    "lead",
    "lead_time",
    "steps_ahead",
    "forecast_horizon",
    "forecast_period",
    "step",
)
_MAX_PERIODS = 1_000_000
_UNSEEN = {0xA0: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None}
GAPS = ("", "na", "nan", "n/a", "#n/a", "<na>", "null", "none", "nat", ".")
_DECIMAL_COMMA = r"^[+-]?(\d*,(\d{1,2}|\d{4,})|(0|\d{4,})?,\d+|\d*,\d+e[+-]?\d+|\d{1,3}(\.\d{3})+,\d+)$"
_DECIMAL_POINT = r"^[+-]?(\d*\.(\d{1,2}|\d{4,})|(0|\d{4,})?\.\d+|\d*\.\d+e[+-]?\d+|\d{1,3}(,\d{3})+\.\d+)$"
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"
_NOT_A_NUMBER = "which is not a number. Leave the cell empty for a missing value."


@lru_cache(maxsize=4096)
def fold(name: str) -> str:
    """A header without what people vary: letter case, and spaces, dots or hyphens between words."""
    return re.sub(r"[\s_.-]+", "_", tidy(name).casefold())


@dataclass(frozen=True)
class Table:
    """Named columns, and for each row the number by which its file knows it."""

    name: str
    columns: Mapping[str, pa.ChunkedArray]
    rows: Ints
    section: TableSection = field(default_factory=TableSection)
    digest: str = ""
    likely_decimal: str | None = None  # see `likely_decimal`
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
            if len(found := self._folded.get(fold(name), [])) > 1:
                raise InputError(f'{self.name}: both "{found[0]}" and "{found[1]}" could be {name}. Rename one.')
            if found:
                return found[0]
        return None

    def require(self, name: str, key: str) -> str:
        """The column that a key of the study names."""
        if (column := self.find(name)) is None:
            raise InputError(f'{self.name} has no column "{name}", which {key} names. {suggest(name, self.columns)}')
        return column

    def role(self, role: str, *aliases: str) -> str | None:
        """The column that plays a role: the one that the study names, or else one with a usual name."""
        if not (mapping := self.section.columns):
            return self.find(role, *aliases)
        if isinstance(named := mapping.get(role), str):
            return self.require(named, f"columns.{role}")
        taken = {fold(name) for key, names in mapping.items() if key != "target" for name in _names(names)}
        targets = {fold(name) for name in _names(mapping.get("target", []))}
        return self.find(*(name for name in (role, *aliases) if name not in taken and name not in targets - {role}))

    def find_time(self) -> str | None:
        """The column of times, if there is one."""
        names = self.cell(ROW_NAMES, 0) if ROW_NAMES in self.columns and len(self) else ""
        indexed = ROW_NAMES if re.search(r"\d", names) and not names.isdecimal() else None
        years = ROW_NAMES if re.fullmatch(r"[12]\d{3}", names) else None
        return self.role(*SURE_TIME_NAMES) or indexed or self.role(*TIME_NAMES) or years

    def time_column(self) -> str:
        if column := self.find_time():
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

    def check(self, column: str, bad: Bools, reason: str) -> None:
        """Refuse the first of the bad rows, if there is one."""
        if bad.any():
            self.refuse(column, int(bad.argmax()), reason)

    def numbers(self, column: str, where: Bools | None = None, *, infinite: bool = False) -> Floats:
        """A column's numbers, with NaN for a gap and outside `where`."""
        cells = self.columns[column]
        if where is not None and not where.any() and not pa.types.is_nested(cells.type):
            return np.full(len(self), np.nan)
        self.used.add(column)
        if where is not None and not where.all():
            cells = pc.if_else(pa.array(where), cells, None)
        if pa.types.is_float32(cells.type):  # by way of text, so that 3.69 does not become 3.690000057
            cells = pc.cast(pc.cast(cells, pa.string()), pa.float64())
        if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_boolean(cells.type):
            values = np.asarray(pc.cast(cells, pa.float64(), safe=False).to_numpy(), dtype=np.float64)
        else:
            try:
                values = parse_numbers(self._as_text(column, cells), self.section.decimal, self.likely_decimal)
            except UnreadableText as error:
                self.refuse(column, error.index, error.reason)
        if not infinite:
            self.check(column, np.isinf(values), "which is not finite. Leave the cell empty for a missing value.")
        return values

    def labels(self, column: str, *, required: bool = False) -> Labels:
        """A column as text, without stray spaces; "" for an empty cell."""
        cells = self.columns[column]
        self.used.add(column)
        if pa.types.is_nested(cells.type):
            self._as_text(column, cells)
        coded = pc.dictionary_encode(cells, null_encoding="encode").combine_chunks()
        labels = Labels.of([_text(value) for value in coded.dictionary.to_pylist()], coded.indices.to_numpy())
        if required and "" in labels.names:
            self.check(column, labels.codes == 0, "but every row needs one. Fill it in, or remove the row.")
        return labels

    def distinct(self, column: str) -> list[str]:
        """A column's distinct texts, gaps aside. This look does not count as a use."""
        cells = self.columns[column]
        texts = [] if pa.types.is_nested(cells.type) else map(_text, pc.unique(cells).to_pylist())
        return [text for text in texts if text.casefold() not in GAPS]

    def times(self, column: str, *, required: bool = True, clocks: bool = False) -> Times:
        """A column's times. Those of the time column are put in the periods that the study says they stand for.

        With `clocks`, a column of midnights holds clock times, and not dates.
        """
        clocks = clocks or (self.has_clocks and column == self.find_time())
        labels, section = self.labels(column), self.section
        period = section.period or self.period
        snapped = period is not None and period != "exact" and column == self.find_time()
        texts = ["" if name.casefold() in GAPS else name for name in labels.names]
        try:
            local = snapped and section.period is not None
            distinct = parse_texts(texts, section.date_order, zone=section.timezone, local=local, clocks=clocks)
            if distinct.kind == "integer":
                distinct = self._from_numbers(distinct.ticks, period)
        except UnreadableText as error:
            self.refuse(column, int((labels.codes == error.index).argmax()), error.reason)
        given = distinct.ticks[distinct.ticks != NO_TIME]
        weekly = distinct.kind == "date" and period in WEEKS and not (np.diff(np.unique(given)) // DAY % 7).any()
        if period and snapped and (section.period or weekly):
            distinct = in_periods(distinct, period)
        ticks = distinct.ticks[labels.codes]
        if required:
            self.check(column, ticks == NO_TIME, "but every row needs one. Fill it in, or remove the row.")
        return Times(distinct.kind, ticks)

    def _from_numbers(self, numbers: Ints, period: PeriodName | None) -> Times:
        if self.section.first_period is None:
            return from_numbers(numbers, period, dated=self.dated)
        first, gap = parse_time(self.section.first_period, "first_period"), numbers == NO_TIME
        if (far := ~gap & (abs(numbers) > _MAX_PERIODS)).any():
            raise UnreadableText(int(far.argmax()), "which is too many periods from first_period. Check both.")
        ticks = step(first.ticks, infer_period(first), np.where(gap, 0, numbers - 1))
        return Times(first.kind, np.where(gap, NO_TIME, ticks))

    def _as_text(self, column: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
        try:
            return pc.cast(cells, pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(f"{self.name}: {column} holds {cells.type}. Give one number or text a cell.") from None


def _names(names: str | list[str]) -> Iterable[str]:
    return [names] if isinstance(names, str) else names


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


def likely_decimal(cells: Iterable[str], otherwise: str | None = None) -> str | None:
    """The decimal mark that some cells of a file show. `otherwise` is "?" where a point may group thousands."""
    text = "\n".join(map(str.strip, set(cells))).lower()
    for mark, pattern in ((",", _DECIMAL_COMMA), (".", _DECIMAL_POINT)):
        if re.search(pattern, text, re.MULTILINE):
            return mark
    return otherwise


def parse_numbers(texts: pa.ChunkedArray, decimal: str | None = None, likely: str | None = None) -> Floats:
    """A column's numbers, with NaN for a gap.

    `decimal` is the study's decimal mark. Without it the column's own numbers settle the mark, and `likely`, which
    the rest of the file suggests, settles a column of numbers such as 1,234.
    """
    plain_points = (decimal or likely or ".") == "."
    if plain_points:
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(texts)
    texts = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    texts = pc.if_else(pc.is_in(texts, pa.array(GAPS)), None, texts)
    if plain_points:
        with contextlib.suppress(pa.ArrowInvalid):
            return _floats(texts)
    if pc.all(pc.is_in(pc.drop_null(texts), pa.array(["true", "false"]))).as_py():
        return _floats(pc.equal(texts, "true"))
    texts = pc.replace_substring(pc.replace_substring(texts, "−", "-"), "∞", "inf")
    spaced = pc.match_substring_regex(texts, _GROUPED % ("[ \u00a0\u202f'’]", "[.,]"))
    texts = pc.if_else(spaced, pc.replace_substring_regex(texts, "[ \u00a0\u202f'’]", ""), texts)
    mark = decimal or _decimal_mark(texts, likely)
    separator = "," if mark == "." else "."
    grouped = pc.match_substring_regex(texts, _GROUPED % (f"[{separator}]", f"[{mark}]"))
    texts = pc.if_else(grouped, pc.replace_substring(texts, separator, ""), texts)
    plain = pc.replace_substring(texts, mark, ".")
    if (
        index := pc.index(pc.match_substring_regex(pc.replace_substring(plain, ",", "."), _NUMBER), False).as_py()
    ) >= 0:
        raise UnreadableText(index, _NOT_A_NUMBER)
    if (index := pc.index(pc.match_substring(texts, separator), True).as_py()) >= 0:
        raise UnreadableText(index, f'but the decimal mark of this column is "{mark}". Write all numbers in one way.')
    return _floats(pc.utf8_ltrim(plain, "+"))


def _decimal_mark(texts: pa.ChunkedArray, likely: str | None) -> str:
    commas, points = (
        pc.sum(pc.match_substring_regex(texts, pattern)).as_py() or 0 for pattern in (_DECIMAL_COMMA, _DECIMAL_POINT)
    )
    if commas or points:
        return "," if commas > points else "."
    if likely in (".", ","):
        return likely
    for mark, name in ((",", "comma"), (".", "point"))[: 2 if likely else 1]:
        index = pc.index(pc.match_substring_regex(texts, rf"^[+-]?\d{{1,3}}[{mark}]\d{{3}}$"), True).as_py()
        if index >= 0:
            raise UnreadableText(index, f'in which the {name} is ambiguous. Set decimal = "," or decimal = ".".')
    return "."


def _floats(texts: pa.ChunkedArray) -> Floats:
    return np.asarray(pc.cast(texts, pa.float64()).to_numpy(), dtype=np.float64)
