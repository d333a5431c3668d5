"""Forecasts as a table states them: one record an expert, target and time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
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
    from_months,
    in_periods,
    period_end,
    same_phase,
    to_months,
)
from backtest.distributions import Distributions
from backtest.errors import InputError
from backtest.inputs.labels import Labels

MONTHLY: dict[int, PeriodName] = {1: "month", 3: "quarter", 12: "year"}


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

    def __getitem__(self, rows: Any) -> "RowKeys":
        keys = {name: labels[rows] for name, labels in self.keys.items()}
        return RowKeys(self.kind, keys, *(getattr(self, field.name)[rows] for field in fields(self)[2:]))

    def place(self, index: int) -> str:
        return f"{self.file.text(index)}, row {self.row[index]}"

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

    heads: RowKeys
    score: Floats
    mean: Floats  # as stated beside a score or a distribution
    distributions: Distributions
    scored: Bools  # it comes from a table of scores
    closed: Bools  # its bins hold their upper edges
    pit: Floats  # the CDF at the outcome, as stated beside a score
    pit_below: Floats  # the same at the lower edge of the outcome's bin

    @classmethod
    def of(cls, heads: RowKeys, distributions: Distributions, *, closed: bool = False) -> "ForecastRows":
        gaps, size = np.full(len(heads), np.nan), len(heads)
        return cls(heads, gaps, gaps, distributions, np.zeros(size, dtype=bool), np.full(size, closed), gaps, gaps)

    def __getitem__(self, rows: Any) -> "ForecastRows":
        return ForecastRows(*(getattr(self, field.name)[rows] for field in fields(self)))


def concatenate(parts: Sequence[ForecastRows]) -> ForecastRows:
    """The records of several tables, which must write times and targets alike."""
    if len(parts) == 1:
        return parts[0]
    kind = common_kind({part.heads.kind: part.heads.file.names[0] for part in parts})
    heads = [part.heads for part in parts]
    for index, own in enumerate(heads):
        if kind in ("month", "quarter") and own.kind != kind:
            require_no_finer(Times(own.kind, own.time), kind, own.file.names[0])
            heads[index] = in_months(own, 1 if kind == "month" else 3)
    first = heads[0]
    for other in heads:
        if other.keys.keys() != first.keys.keys():
            raise InputError(
                f"{other.file.names[0]} and {first.file.names[0]} do not have the same target columns. "
                "Give every file the same ones."
            )

    def joined(items: Sequence[Any], name: str) -> Any:
        values = [getattr(item, name) for item in items]
        return np.concatenate(values) if isinstance(values[0], np.ndarray) else type(values[0]).concatenate(values)

    keys = {name: Labels.concatenate([other.keys[name] for other in heads]) for name in first.keys}
    columns = {field.name: joined(heads, field.name) for field in fields(RowKeys)[2:]}
    return ForecastRows(
        RowKeys(kind, keys, **columns), *(joined(parts, field.name) for field in fields(ForecastRows)[1:])
    )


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


def in_months(heads: RowKeys, size: int) -> RowKeys:
    """The rows with months, quarters or years (`size` months) for times.

    An origin that is dated as its time is stands for its period. Any other gives the last period that had ended.
    """
    times, stated = in_periods(Times(heads.kind, heads.time), MONTHLY[size]), heads.origin != NO_TIME
    origin = np.where(stated, heads.origin, heads.time)
    whole = same_phase(origin, heads.time, Period("month", size)) & (to_months(origin) < to_months(heads.time))
    ends = period_end(origin, heads.kind)
    ended = np.where(whole, origin, from_months(to_months(ends + 1) // size * size) - 1)
    ended = np.where(
        whole | (size < 12), in_periods(Times("datetime", ended), MONTHLY[size]).ticks, origin // DAY * DAY
    )
    issued = np.where(stated & ~whole & (heads.issued == NO_TIME), ends, heads.issued)
    return replace(heads, kind=times.kind, time=times.ticks, origin=np.where(stated, ended, NO_TIME), issued=issued)
