"""Pooled forecasts as nested JSON, as a table narrow enough for a terminal, and as explanations in plain text."""

from collections.abc import Hashable, Iterator, Sequence
from math import isnan
from typing import Any, TextIO

import pandas as pd

from backtest.analysis.pooled import Forecast, Forecasts
from backtest.views.formats import plain_text, write_json_list, write_table

_NESTED = {"p:": "probabilities", "weight:": "weights", "candidate:": "candidates", "recalibration:": "recalibration"}
_SHOWN = 3  # weights and neighbours in a terminal's row
_FEW = 24  # forecasts whose neighbours are worth looking up for a terminal
_EXPLAINED = 10  # neighbours in an explanation


def write_forecasts(forecasts: Forecasts, levels: Sequence[float], neighbours: bool, format: str, file: TextIO) -> None:
    """Write forecasts, or with `neighbours` the past forecasts behind them, as a table, CSV or JSON."""
    if neighbours:
        write_table(forecasts.neighbours(), format, file)
    elif format == "csv":
        write_table(forecasts.table(levels), format, file)
    elif format == "json":
        _write_json(forecasts, levels, file)
    elif forecasts:
        write_table(_for_people(forecasts, levels), format, file)


def _write_json(forecasts: Forecasts, levels: Sequence[float], file: TextIO) -> None:
    """A list with an object for each forecast, in which quantiles, probabilities and weights are objects too."""
    table = forecasts.table(levels)
    records = table.loc[:, ~table.columns.str.startswith(tuple(_NESTED))].to_dict("records")
    if forecasts.has_distributions and levels:
        for record in records:
            record["quantiles"] = {str(level): record.pop(f"q{level}") for level in levels}
    for prefix, name in _NESTED.items():
        for record, values in zip(records, _nested(table, prefix), strict=True):
            if values:
                record[name] = values
    has_neighbours = forecasts.has_neighbours
    for index, record in enumerate(records):
        record["nearest"] = _nearest(forecasts[index]) if has_neighbours else []
    write_json_list(records, file)


def _nearest(item: Forecast) -> list[dict[Hashable, Any]]:
    nearest = item.neighbours[["neighbour", "distance", "relevance"]]
    return list(nearest.rename(columns={"neighbour": "time"}).to_dict("records"))


def _for_people(forecasts: Forecasts, levels: Sequence[float]) -> pd.DataFrame:
    """The table without its empty columns, and with only the largest weights and the nearest neighbours."""
    full = forecasts.table(levels)
    hidden = ("weight:", "candidate:", "recalibration:", "lookahead")
    names = ["target", *(name for name in full.loc[:, "pool":] if not name.startswith(hidden))]
    table = full[names].dropna(axis=1, how="all")
    table["weights"] = [_largest(shares, _SHOWN) for shares in _nested(full, "weight:")]
    if any(_nested(full, "candidate:")):
        table["candidates"] = [_largest(shares, 1) for shares in _nested(full, "candidate:")]
    if any(_nested(full, "recalibration:")):
        table["recalibration"] = list(map(_changes, _nested(full, "recalibration:")))
    if len(forecasts) <= _FEW and "rho" in table:
        table["nearest"] = [", ".join(item.neighbours["neighbour"][:_SHOWN]) for item in forecasts]
    table.attrs["notes"] = []
    return table


def _nested(table: pd.DataFrame, prefix: str) -> Iterator[dict[str, float]]:
    """Each row's numbers in the columns that start with a prefix, by the rest of their names."""
    names = [name for name in table.columns if name.startswith(prefix)]
    for row in table[names].to_numpy(float).tolist():
        yield {name.removeprefix(prefix): value for name, value in zip(names, row, strict=True) if not isnan(value)}


def _largest(shares: dict[str, float], count: int) -> str:
    names = sorted(filter(shares.get, shares), key=lambda name: -abs(shares[name]))
    shown = [f"{name} {shares[name]:.2f}" for name in names]
    rest = names[count:]
    if len(rest) > 1:
        shown[count:] = [f"{len(rest)} others {sum(shares[name] for name in rest):.2f}"]
    return ", ".join(shown)


def _changes(recalibration: dict[str, float]) -> str:
    if not recalibration.get("strength"):
        return "none" if recalibration else ""
    return ", ".join(f"{name} {value:.3g}" for name, value in recalibration.items() if name != "strength")


def write_explanations(forecasts: Forecasts, file: TextIO) -> None:
    """For each forecast its rule, its members' records, its most relevant neighbours and any further tables."""
    for item in forecasts:
        found = item.explanation
        neighbours = found.neighbours.loc[:, :"best_expert"]
        if "neighbour_target" not in item.neighbours:
            neighbours = neighbours.drop(columns="target")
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
