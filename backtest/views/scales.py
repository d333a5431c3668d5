"""The limits, ticks and labels of axes, and the limits of colour scales."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from backtest.views.style import plain, short


def finite(frame: pd.DataFrame) -> pd.DataFrame:
    """A frame with gaps in place of infinities."""
    return frame.replace([np.inf, -np.inf], np.nan)


def _finite_values(*parts: Any) -> Any:
    values = np.concatenate([np.ravel(part) for part in parts]).astype(float)
    return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)


def limits(*parts: Any) -> tuple[float, float]:
    """An axis's limits, with a little room around the finite values."""
    low, high = np.quantile(_finite_values(*parts), [0, 1]).tolist()
    room = 0.06 * (high - low) if high - low > 1e-9 * max(abs(high), 1e-3) else 0.5
    return low - room, high + room


def colour_limits(values: Any, share: float = 1) -> tuple[float, float]:
    """A colour scale's limits, around the highest `share` of the finite values."""
    low, high = np.quantile(_finite_values(values), [1 - share, 1]).tolist()
    return (low, high) if high > low else (low - 0.5, high + 0.5)


def symmetric_limits(values: Any, share: float = 1) -> tuple[float, float]:
    """A colour scale's limits, centred on zero and wide enough for that share of the finite values."""
    reach = float(np.quantile(np.abs(_finite_values(values)), share)) or 1.0
    return -reach, reach


def row_axis(label: str, names: Sequence[str]) -> dict[str, Any]:
    """Names from top to bottom, at 0, −1 and so on."""
    ticks = [(-row, plain(short(name))) for row, name in enumerate(names)]
    return {"ylabel": label, "yticks": ticks, "ylim": (0.5 - len(names), 0.5)}


def column_axis(label: str, names: Sequence[str]) -> dict[str, Any]:
    """Names from left to right, turned if they would overlap."""
    ticks = [(column, plain(short(name, 26))) for column, name in enumerate(names)]
    longest = max(len(name) for _, name in ticks)
    rotation = 45 if len(names) <= 16 else 90
    if longest <= 3 or longest * len(names) <= 36:
        rotation = 0
    return {"xlabel": label, "xticks": ticks, "xlim": (-0.5, len(names) - 0.5), "xrotation": rotation}


def time_axis(time: pd.Series, kind: str) -> dict[str, Any]:
    """Some times across."""
    room = max(step(time) / 2, (time.iloc[-1] - time.iloc[0]) / 150)
    label = kind if kind in ("quarter", "month", "date") else "time"
    return {"xlabel": label, "xlim": (time.iloc[0] - room, time.iloc[-1] + room)}


def step(time: pd.Series) -> Any:
    """The usual distance between two times."""
    if len(time) > 1:
        return time.diff().median()
    return 1.0 if time.dtype.kind == "f" else pd.Timedelta(days=1)


def after_gap(time: pd.Series) -> pd.Series:
    """Which times follow a gap, such as the summer between two seasons. A long weekend is no gap."""
    return time.diff() > 4.5 * step(time)
