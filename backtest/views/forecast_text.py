"""Pooled forecasts as nested JSON, as a table narrow enough for a terminal, and as explanations in plain text."""

from collections.abc import Sequence
from typing import TextIO

import pandas as pd

from backtest.analysis.pooled import Forecasts
from backtest.views.formats import plain_text, write_json_list, write_table

_SHOWN = 3  # weights and neighbours in a terminal's row
_FEW = 24  # forecasts whose neighbours are worth looking up for a terminal
_EXPLAINED = 10  # neighbours in an explanation


def write_json(forecasts: Forecasts, levels: Sequence[float], file: TextIO) -> None:
    """A list with an object for each forecast, in which quantiles, probabilities and weights are objects too."""
    records = []
    for item, row in zip(forecasts, forecasts.table(levels).to_dict("records"), strict=True):
        quantiles = {str(level): row.pop(f"q{level}") for level in levels} if forecasts.has_distributions else None
        record = {name: value for name, value in row.items() if ":" not in name}
        record |= {} if quantiles is None else {"quantiles": quantiles}
        record |= {"probabilities": item.probabilities().to_dict()} if item.is_categorical else {}
        nearest = item.neighbours[["neighbour", "distance", "relevance"]].rename(columns={"neighbour": "time"})
        record |= {"weights": item.weights.to_dict(), "nearest": nearest.to_dict("records")}
        further = {"candidates": item.candidates.to_dict(), "recalibration": item.recalibration}
        records.append(record | {name: part for name, part in further.items() if part})
    write_json_list(records, file)


def for_people(forecasts: Forecasts, levels: Sequence[float]) -> pd.DataFrame:
    """The table without its empty columns, and with only the largest weights and the nearest neighbours."""
    table = forecasts.table(levels)
    hidden = ("weight:", "candidate:", "recalibration:", "lookahead")
    table = table[[name for name in table.columns if not name.startswith(hidden)]].dropna(axis=1, how="all")
    table["weights"] = [_largest(item.weights, _SHOWN) for item in forecasts]
    if any(len(item.candidates) for item in forecasts):
        table["candidates"] = [_largest(item.candidates, 1) for item in forecasts]
    if any(item.recalibration for item in forecasts):
        table["recalibration"] = [_changes(item.recalibration) for item in forecasts]
    if len(forecasts) <= _FEW and table.get("rho") is not None:
        table["nearest"] = [", ".join(item.neighbours["neighbour"][:_SHOWN]) for item in forecasts]
    table.attrs["notes"] = []
    return table


def _largest(shares: pd.Series, count: int) -> str:
    shares = shares[shares != 0].sort_values(ascending=False, kind="stable", key=abs)
    shown = shares if len(shares) <= count + 1 else shares.iloc[:count]
    rest = [f"{len(shares) - len(shown)} others {shares.iloc[count:].sum():.2f}"] * (len(shown) < len(shares))
    return ", ".join([*(f"{name} {share:.2f}" for name, share in shown.items()), *rest])


def _changes(recalibration: dict[str, float]) -> str:
    if not recalibration.get("strength"):
        return "none" if recalibration else ""
    return ", ".join(f"{name} {value:.3g}" for name, value in recalibration.items() if name != "strength")


def write_explanations(forecasts: Forecasts, file: TextIO) -> None:
    """For each forecast its rule, its members' records, its most relevant neighbours and any further tables."""
    for item in forecasts:
        found = item.explanation
        neighbours = found.neighbours.loc[:, :"best_expert"].drop(
            columns=[] if "neighbour_target" in item.neighbours else "target"
        )
        tables = {
            f"Experts, scored by {found.metric}": found.experts,
            f"The most relevant of {len(neighbours):,} past forecasts": neighbours[:_EXPLAINED],
        }
        file.write(f"{plain_text(found.text)}\n\n")
        for title, table in {**tables, **found.details}.items():
            if len(table):
                file.write(f"{title}:\n")
                write_table(table.dropna(axis=1, how="all"), "table", file)
                file.write("\n")
