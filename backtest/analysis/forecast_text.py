"""Pooled forecasts as nested JSON, and as a table narrow enough for a terminal."""

import json
import math
from collections.abc import Sequence
from typing import Any, TextIO

import pandas as pd

from backtest.analysis.pooled import Forecast, Forecasts

_SHOWN = 3  # weights and neighbours in a terminal's row
_FEW = 24  # forecasts whose neighbours are worth looking up for a terminal


def write_json(forecasts: Forecasts, levels: Sequence[float], file: TextIO) -> None:
    """A list with one object a forecast, in which quantiles, probabilities and weights are objects of their own."""
    records = []
    for item, row in zip(forecasts, forecasts.table(levels).to_dict("records"), strict=True):
        quantiles = {str(level): row.pop(f"q{level}") for level in levels} if forecasts.has_distributions else None
        record = {name: value for name, value in row.items() if ":" not in name}
        record |= {} if quantiles is None else {"quantiles": quantiles}
        record |= {"probabilities": item.probabilities().to_dict()} if item.is_categorical else {}
        nearest = item.neighbours[["neighbour", "distance"]].rename(columns={"neighbour": "time"})
        records.append(record | {"weights": item.weights.to_dict(), "nearest": nearest.to_dict("records")})
    file.write("[" + ",".join("\n" + json.dumps(_plain(record), allow_nan=False) for record in records) + "\n]\n")


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def for_people(forecasts: Forecasts, levels: Sequence[float]) -> pd.DataFrame:
    """The table without its empty columns, and with only the largest weights and the nearest neighbours."""
    table = forecasts.table(levels)
    table = table[[name for name in table if not name.startswith("weight:") and name != "lookahead"]]
    table = table.dropna(axis=1, how="all").assign(weights=[_largest(item) for item in forecasts])
    if len(forecasts) <= _FEW and table.get("rho") is not None:
        table["nearest"] = [", ".join(item.neighbours["neighbour"][:_SHOWN]) for item in forecasts]
    table.attrs["notes"] = []
    return table


def _largest(item: Forecast) -> str:
    weights = item.weights[item.weights > 0].sort_values(ascending=False, kind="stable")
    shown = weights if len(weights) <= _SHOWN + 1 else weights.iloc[:_SHOWN]
    rest = [f"{len(weights) - len(shown)} others {weights.iloc[_SHOWN:].sum():.2f}"] * (len(shown) < len(weights))
    return ", ".join([*(f"{name} {weight:.2f}" for name, weight in shown.items()), *rest])
