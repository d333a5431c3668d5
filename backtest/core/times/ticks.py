"""Ticks: a time as an int64, either the number itself or the seconds from 1970 to its period's start."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from backtest.core.arrays import Ints
from backtest.errors import InputError

TimeKind = Literal["integer", "quarter", "month", "date", "datetime"]

NO_TIME = int(np.iinfo(np.int64).min)  # the same bits as NaT
DAY = 86_400
PLURALS: dict[TimeKind, str] = {
    "integer": "whole numbers",
    "quarter": "quarters",
    "month": "months",
    "date": "dates",
    "datetime": "date-times",
}


@dataclass(frozen=True, eq=False)
class Times:
    """Times of one kind. A gap is `NO_TIME`."""

    kind: TimeKind
    ticks: Ints

    def __len__(self) -> int:
        return len(self.ticks)


def to_months(ticks: Ints) -> Ints:
    """Months since January 1970."""
    return ticks.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)


def from_months(months: Ints) -> Ints:
    """The ticks at which months, counted from January 1970, start."""
    return np.asarray(months).astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)


def to_values(ticks: ArrayLike, kind: TimeKind) -> NDArray[Any]:
    """Ticks as NumPy holds times: int64 for whole numbers, else datetime64[s] with NaT for a gap."""
    return np.asarray(ticks, dtype=np.int64).astype(np.int64 if kind == "integer" else "datetime64[s]")


def to_ticks(values: ArrayLike) -> Ints:
    """The ticks of datetime64 values of any unit, of whole numbers, or of floats with NaN for a gap."""
    array = np.asarray(values)
    if array.dtype.kind in "MO":
        return array.astype("datetime64[s]").astype(np.int64)
    if array.dtype.kind == "f":
        gap = ~np.isfinite(array)
        return np.where(gap, NO_TIME, np.where(gap, 0, array).astype(np.int64))
    return array.astype(np.int64)


def format_times(ticks: ArrayLike, kind: TimeKind) -> list[str]:
    """Times as every table and message writes them; "" for a gap.

    >>> format_times([0, NO_TIME], "quarter")
    ['1970Q1', '']
    """
    distinct, position = np.unique(np.asarray(ticks, dtype=np.int64).ravel(), return_inverse=True)
    if kind == "integer":
        texts = distinct.astype(str).tolist()
    elif kind == "quarter":
        texts = [f"{1970 + month // 12:04}Q{month % 12 // 3 + 1}" for month in to_months(distinct).tolist()]
    else:
        unit = {"month": "M", "date": "D", "datetime": "s"}[kind]
        texts = distinct.astype("datetime64[s]").astype(f"datetime64[{unit}]").astype(str).tolist()
    spelled: list[str] = np.where(distinct == NO_TIME, "", np.array(texts, dtype=object))[position].tolist()
    return spelled


def convert(times: Times, kind: TimeKind) -> Ints:
    """The period of `kind` that holds each time. A period becomes the first finer one inside it."""
    ticks = np.asarray(times.ticks, dtype=np.int64)
    if kind == times.kind:
        return ticks
    if "integer" in (kind, times.kind):
        raise InputError(
            f"{PLURALS[times.kind].capitalize()} cannot be matched with {PLURALS[kind]}. "
            "Write the times of every table in the same way."
        )
    gap = ticks == NO_TIME
    known = np.where(gap, 0, ticks)
    if kind == "quarter":
        known = from_months(to_months(known) // 3 * 3)
    elif kind == "month":
        known = from_months(to_months(known))
    elif kind == "date":
        known = known // DAY * DAY
    return np.where(gap, NO_TIME, known)


def period_end(ticks: ArrayLike, kind: TimeKind) -> Ints:
    """The last second of each period. Whole numbers and date-times end where they start."""
    starts = np.asarray(ticks, dtype=np.int64)
    if kind in ("integer", "datetime"):
        return starts
    gap = starts == NO_TIME
    known = np.where(gap, 0, starts)
    following = known + DAY if kind == "date" else from_months(to_months(known) + (3 if kind == "quarter" else 1))
    return np.where(gap, NO_TIME, following - 1)


def from_instants(ticks: Ints) -> Times:
    """Dates if every instant is a midnight, else date-times."""
    return Times("datetime" if (ticks[ticks != NO_TIME] % DAY).any() else "date", ticks)
