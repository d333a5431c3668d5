"""The time axis of figures: real dates, gaps between seasons, and bins for very long series."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.core.arrays import Floats, Ints
from backtest.core.times import NO_TIME, to_ticks
from backtest.errors import InputError
from backtest.views.canvas import Axis
from backtest.views.reader import Bound, Reader


@dataclass(frozen=True)
class Timeline:
    """Some of a store's times."""

    reader: Reader
    places: Ints  # on the store's time axis

    @classmethod
    def of(cls, reader: Reader, target: str | None, start: Bound, end: Bound) -> "Timeline":
        """The times of a period at which a target has a forecast."""
        span = reader.scope(target, start, end).period
        places = np.arange(span.start, span.stop)
        if target is not None:
            places = places[to_ticks(reader.of_target("origin", target))[span] != NO_TIME]
        if not places.size:
            period = f"{reader.spelled[span.start]} to {reader.spelled[span.stop - 1]}"
            raise InputError(f"{target} has no forecast from {period}. Choose another period.")
        return cls(reader, places)

    @cached_property
    def ticks(self) -> Ints:
        """The times, as whole numbers."""
        return self.reader.ticks[self.places]

    @cached_property
    def step(self) -> float:
        """The usual distance between two times, in ticks."""
        if len(self.ticks) > 1:
            return float(np.median(np.diff(self.ticks)))
        return 1.0 if self.reader.kind == "integer" else 86400.0

    @cached_property
    def breaks(self) -> Ints:
        """The times that follow a gap, such as a summer between two seasons. A long weekend is none."""
        return np.flatnonzero(np.diff(self.ticks) > 4.5 * self.step) + 1

    def x(self, ticks: NDArray[Any]) -> NDArray[Any]:
        """Ticks, or fractions of them, as an axis takes them."""
        if self.reader.kind == "integer":
            return ticks.astype(float)
        return np.asarray(np.round(ticks * 1000.0).astype("datetime64[ms]"))

    def axis(self) -> Axis:
        """The axis, with half a step to spare at each end."""
        low, high = self.x(np.array([self.ticks[0] - self.step / 2, self.ticks[-1] + self.step / 2]))
        return Axis(self.reader.kind if self.reader.kind in ("quarter", "month", "date") else "time", (low, high))

    def frame(self, **columns: Any) -> pd.DataFrame:
        """The columns `time` and `when` (its spelling), and these."""
        return pd.DataFrame({"time": self.x(self.ticks), "when": self.reader.spelled[self.places], **columns})

    def broken(self, frame: pd.DataFrame, values: Sequence[str]) -> pd.DataFrame:
        """A `frame` with a row of NaN at both ends of each gap, so that no line or step reaches into it."""
        closing, opening = (frame.iloc[self.breaks - back].assign(**dict.fromkeys(values, np.nan)) for back in (1, 0))
        return pd.concat([opening, frame, closing]).sort_index(kind="stable").reset_index(drop=True)

    def bins(self, most: int) -> tuple[Ints, Floats, Floats]:
        """At most about `most` runs of times: where each starts, and its left and right edges in ticks."""
        size = -(-len(self.ticks) // most)
        starts = np.arange(0, len(self.ticks), size)
        if len(self.breaks) <= most:
            starts = np.union1d(starts, self.breaks)
        middles = (self.ticks[1:] + self.ticks[:-1]) / 2
        left = np.concatenate([[self.ticks[0] - self.step / 2], middles])
        right = np.concatenate([middles, [self.ticks[-1] + self.step / 2]])
        left[self.breaks] = self.ticks[self.breaks] - self.step / 2
        right[self.breaks - 1] = self.ticks[self.breaks - 1] + self.step / 2
        return starts, left[starts], right[np.append(starts[1:], len(self.ticks)) - 1]


def thinned(frame: pd.DataFrame, column: str, most: int = 2000) -> pd.DataFrame:
    """At most about `most` rows of a line: from each run of rows, the lowest and the highest."""
    if len(frame) <= most:
        return frame
    values = frame[column].to_numpy(dtype=float)
    runs = np.array_split(np.arange(len(frame)), most // 2)
    keep = [run[pick(values[run])] for run in runs for pick in (np.argmin, np.argmax)]  # both pick a NaN first
    return frame.iloc[np.unique([0, *keep, len(frame) - 1])]
