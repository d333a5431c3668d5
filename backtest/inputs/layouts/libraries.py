"""The layouts that libraries and surveys write, as data: how to know each, and which keys of a study it stands for."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from backtest.inputs.readers import Table, fold, named_columns
from backtest.study.sources import Forecasts


@dataclass(frozen=True)
class Library:
    """One layout. Each pattern must match a whole header, in any letter case."""

    name: str
    marks: tuple[str, ...]  # each matches some header
    columns: Mapping[str, str] = field(default_factory=dict)  # by role, where the table has the column
    ignore: str = ""  # the columns that hold no forecast
    draws: str = ""  # the columns of draws; the groups are the series and the draw's number
    steps: str = ""  # the columns of one horizon each; the group `step` numbers them, and `series` may name the target
    first_step: int = 1  # the number of the column that is one period ahead
    dated_by: str | None = None
    one_run: bool = False  # a table is the result of one call, so all its forecasts share an origin
    normals: str = ""  # cells that spell a normal distribution; the group is its variance


LIBRARIES = (
    Library(
        "AutoGluon", ("item_id", "timestamp", "mean"), {"target": "item_id", "fold": "window"}, one_run=True
    ),
    Library("AutoGluon", ("item_id", "timestamp", "target"), {"target": "item_id", "outcome": "target"}),
    Library("darts", (r".+_s0", r".+_s1"), draws=r"(.+)_s(\d+)", one_run=True),
    Library("darts", (r".+_q0\.\d{3}",), one_run=True),
    Library(
        "skforecast",
        (r"pred|pred_boot_0", r"fold|lower_bound|pred_boot_1|q_0\.\d+|\(row names\)"),
        {"target": "level"},
        ignore="(lower|upper)_bound",
        draws=r"(pred)_boot_(\d+)",
    ),
    Library(
        "modeltime",
        (r"\.model_desc", r"\.index", r"\.value"),
        {"expert": ".model_desc", "time": ".index", "point": ".value"},
        ignore=r"\.(model_id|key|conf_lo|conf_hi)",
        one_run=True,
    ),
    Library(
        "fable",
        (r"\.model", r"\.mean"),
        {"expert": ".model", "time": "index", "mean": ".mean"},
        one_run=True,
        normals=r"N\([^,()]+, ?([\d.e+-]+)\)",
    ),
    Library(
        "NeuralProphet",
        ("ds", "yhat1"),
        {"target": "ID", "outcome": "y"},
        ignore=r"(trend|season_|ar\d|(lagged|future)_regressor|events?_|residual\d).*",
        steps=r"yhat(?P<step>\d+)",
        dated_by="time",
    ),
    Library("the M4 competition", ("id", "F1", "F2"), {"target": "id"}, steps=r"F(?P<step>\d+)"),
    Library("the M4 competition", ("V1", "V2", "V3"), {"target": "V1"}, steps=r"V(?P<step>\d+)", first_step=2),
    Library(
        "the Philadelphia Fed's survey",
        ("YEAR", "QUARTER", "ID", "INDUSTRY", r".*\D1", r".*\D6"),
        {"expert": "ID"},
        ignore=r"INDUSTRY|.*\D1|[A-Z]{2,}[A-D]",  # the quarter before the survey, and whole years
        steps=r"(?P<series>.*\D)(?P<step>[1-6])",
        first_step=2,
        dated_by="first_step",
    ),
    Library(
        "the ECB's survey",
        ("TARGET_PERIOD", "FCT_SOURCE", "POINT"),
        {"time": "TARGET_PERIOD", "expert": "FCT_SOURCE"},
        ignore=r"[FT]N?\d.*",
    ),
)  # fmt: skip


def with_library(table: Table) -> Table:
    """The table with the keys that its library's layout stands for, if it has one. The study's own keys come first."""
    library = next((library for library in LIBRARIES if _fits(library, table)), None)
    if library is None:
        return table
    section = table.section
    named = {fold(name) for name in _named_columns(section)}
    roles = {
        role: column
        for role, column in library.columns.items()
        if table.find(column) and (fold(column) not in named or role == "target")
    }
    table = table.with_keys(columns=roles | section.columns)
    if library.steps and not section.steps:
        table = _with_steps(table, library, named)
    table = table.without(match[0] for match in _matching(library.ignore, table) if fold(match[0]) not in named)
    table = replace(table, columns=_with_draws(table, library.draws), library=library.name, one_run=library.one_run)
    return _with_normals(table, library.normals) if library.normals else table


def _with_draws(table: Table, pattern: str) -> dict[str, pa.ChunkedArray]:
    """The columns, with those of draws under our headers. The name of a lone series says nothing, and is dropped."""
    matches = list(_matching(pattern, table))
    several = len({match[1] for match in matches}) > 1
    draws = {match.string: f"{match[1]} " * several + f"draw_{match[2]}" for match in matches}
    return {draws.get(column, column): cells for column, cells in table.columns.items()}


def _fits(library: Library, table: Table) -> bool:
    if library.steps and (library.dated_by is None) != (table.find_time() is None):
        return False
    if library.dated_by == "first_step" and any(_matching(r".*\D7", table)):  # the probabilities of bins
        return False
    return all(any(_matching(mark, table)) for mark in library.marks)


def _matching(pattern: str, table: Table) -> Iterator[re.Match[str]]:
    return filter(None, map(re.compile(pattern, re.IGNORECASE).fullmatch, table.columns))


def _named_columns(section: Any) -> Iterator[str]:
    for role in section.columns:
        yield from named_columns(section, role)
    if isinstance(section, Forecasts):
        yield from section.levels
        yield from section.models if isinstance(section.models, list) else ()


def _with_steps(table: Table, library: Library, named: set[str]) -> Table:
    """The table with the keys for its columns of horizons. A study that names some of them reads no others."""
    matches = [match for match in _matching(library.steps, table) if int(match["step"]) >= library.first_step]
    chosen = [match for match in matches if fold(match.string) in named] or matches
    table.used.update(match.string for match in matches)
    keys: dict[str, Any] = {"steps": {match.string: int(match["step"]) - library.first_step + 1 for match in chosen}}
    if isinstance(table.section, Forecasts):
        keys["dated_by"] = table.section.dated_by or library.dated_by
        keys["target"] = table.section.target or matches[0].groupdict().get("series")
    return table.with_keys(**keys)


def _with_normals(table: Table, pattern: str) -> Table:
    """A column of spelled distributions gives standard deviations if all are normal. Otherwise it is left out."""
    for column in table.columns.keys() - {*_named_columns(table.section)}:
        labels = table.on_trial().labels(column)
        if any(re.fullmatch(r"\w+(\(.*\d.*\)|\[\d+\])", text) for text in labels.names[-3:]):
            table = table.without([column])
            matches = [re.fullmatch(pattern, text) for text in labels.names]
            if all(matches):
                sd = np.sqrt([float(match[1]) for match in matches if match])[labels.codes]
                table = table.with_columns({"sd": sd})
    return table
