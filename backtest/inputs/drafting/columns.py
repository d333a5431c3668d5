"""Drafts the keys that say how a table of forecasts is laid out."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import InputError, join_names
from backtest.inputs.drafting.evidence import (
    date_columns,
    follows,
    further_keys,
    lies_near,
    numeric_columns,
    sample_row,
)
from backtest.inputs.layouts import EXPERT_NAMES, LIKELY_OUTCOME_NAMES, gives_forecasts, key_columns
from backtest.inputs.layouts.timing import ISSUE_NAMES, ORIGIN_NAMES
from backtest.inputs.readers import ROW_NAMES, Table, fold

EXPERT_COLUMN = re.compile(
    r"model|method|expert|forecaster|team|source|provider|respondent|panelist|algorithm|institut"
)
_STEP = re.compile(r"(h|t|step|horizon|lead)[ _+.-]*(\d+)|(f|fc|forecast|pred|yhat)[ _.-]?(\d+)", re.IGNORECASE)
_SERIES = re.compile(
    r"(series|item|store|sku|product|location|region|country|state|site|variable|id)(_id|_name|_code)?"
)
_YES_NO = {"0", "1", "0.0", "1.0", "yes", "no", "true", "false"}


def step_columns(table: Table) -> list[re.Match[str]]:
    """The columns that are numbered as horizons may be, in their order."""
    matches = list(filter(None, map(_STEP.fullmatch, table.columns)))
    alike = len({(match[1] or match[3]).lower() for match in matches}) == 1
    return sorted(matches, key=lambda match: int(match[2] or match[4])) if alike and len(matches) > 1 else []


def draft_columns(section: dict[str, Any], table: Table, outcomes: Floats | None, *, lone: bool) -> None:
    """Add the keys for a table to its section.

    `outcomes` are the values in a separate table of them. `lone` says that no file's name can stand for its expert.
    """
    columns, dates = _draft_times(table)
    section["columns"] = columns
    keys = [*key_columns(table), *columns.values()]
    outcome = table.role(*LIKELY_OUTCOME_NAMES)
    known = {*keys, *dates, outcome, ROW_NAMES, *table.section.steps}
    spare = [column for column in table.columns if column not in known]
    keys += _draft_keys(columns, table, keys, spare, lone=lone)
    if table.section.steps or gives_forecasts(table):
        return
    spare = [column for column in spare if column not in keys]
    numeric = numeric_columns(table, table.columns.keys() - spare)
    expert = columns.get("expert") or table.role(*EXPERT_NAMES)
    steps = step_columns(table)
    if steps:
        section["steps"] = _draft_steps(table, steps, one_model=bool(expert) or not lone)
        return
    if expert and outcome is None and outcomes is None:
        columns |= _shared_column(table, expert, keys, numeric)
    _draft_values(section, table, spare, outcomes, by_row=bool(expert) or (not lone and len(numeric) == 1))


def _draft_times(table: Table) -> tuple[dict[str, Any], list[str]]:
    """The roles of the dates that have no usual name, and the dates that are left. The latest are the times."""
    columns = {}
    dates = [column for column in date_columns(table) if column not in key_columns(table)]
    if dates and table.find_time() is None:
        columns["time"] = dates.pop(0)
    time = columns.get("time") or table.find_time()
    if len(dates) == 1 and time and not table.role(*ORIGIN_NAMES, *ISSUE_NAMES):
        times = table.times(time)
        if times.kind != "integer" and (table.times(dates[0]).ticks < times.ticks).all():
            columns["origin"] = dates[0]
    return columns, dates


def _draft_keys(columns: dict[str, Any], table: Table, keys: list[str], spare: list[str], *, lone: bool) -> list[str]:
    """Find the expert and the target among the spare columns. Gives those that were taken."""
    further = further_keys(table, keys, spare)
    outcome = table.role(*LIKELY_OUTCOME_NAMES)
    named = [column for column in further if EXPERT_COLUMN.search(fold(column))]
    # Experts share an outcome, and targets do not.
    sharing = [key for key in further if outcome and follows(table, outcome, {*keys, *further} - {key})]
    if lone and not table.role(*EXPERT_NAMES) and named + sharing:
        columns["expert"] = (named + sharing)[0]
    series = [column for column in spare if column not in further and _SERIES.fullmatch(fold(column))]
    further += [column for column in series if len(table.distinct(column)) <= len(table) / 2]
    targets = [column for column in further if column != columns.get("expert")]
    if targets:
        columns["target"] = [*filter(None, [table.role("target") or table.role("unique_id")]), *targets]
    return further


def _shared_column(table: Table, expert: str, keys: list[str], numeric: Iterable[str]) -> dict[str, str]:
    """The one column of numbers on which all experts agree is the outcome."""
    shared = [column for column in numeric if follows(table, column, set(keys) - {expert})]
    return {"outcome": shared[0]} if len(shared) == 1 and len(table.distinct(expert)) > 1 else {}


def _draft_steps(table: Table, steps: list[re.Match[str]], *, one_model: bool) -> dict[str, int]:
    """Headers such as h1 are horizons. Those such as pred_1 are too, if a row can hold only one model."""
    if not (steps[0][1] or one_model):
        names = ", ".join(f'"{match.string}"' for match in steps)
        raise InputError(
            f"{sample_row(table, [match.string for match in steps])}. If these are several models, set "
            f'wide = "point" under [forecasts]. If they are the horizons of one model, set steps = [{names}].'
        )
    numbers = [int(match[2] or match[4]) for match in steps]
    return {match.string: number + (numbers[0] == 0) for match, number in zip(steps, numbers, strict=True)}


def _draft_values(
    section: dict[str, Any], table: Table, spare: list[str], outcomes: Floats | None, *, by_row: bool
) -> None:
    """Say what the spare columns of numbers hold, or ask. `by_row` says that a row has one forecast."""
    columns = section["columns"]
    own = table.role(*LIKELY_OUTCOME_NAMES) or columns.get("outcome")
    numeric = numeric_columns(table, [own, *table.columns.keys() - spare])
    binary = own is not None and set(map(str.lower, table.distinct(own))) <= _YES_NO
    if own and not binary:
        outcomes = table.numbers(own)
    near = [name for name, values in numeric.items() if lies_near(values, outcomes)]
    if by_row:
        if len(near) == 1 and not table.role("value"):
            columns["point"] = near[0]
        return
    if len(numeric) < len(spare):
        section["ignore"] = sorted(set(spare) - set(numeric))
    section["wide"] = _wide_kind(table, numeric, near, binary=binary, has_outcomes=outcomes is not None)
    if own and section["wide"] in ("log_score", "density"):
        columns["outcome"] = own  # beside scores, a name such as y could be an expert's


def _wide_kind(table: Table, numeric: dict[str, Floats], near: list[str], *, binary: bool, has_outcomes: bool) -> str:
    """Most columns decide. Points lie near the outcomes, and otherwise the sign tells densities from their logs."""
    cells = numeric.values()
    negative = sum(np.nanmin(values) < 0 for values in cells)
    shares = sum(np.nanmin(values) >= 0 and np.nanmax(values) <= 1 for values in cells)
    named = re.search("(score|lpd)|dens", table.name.rpartition("/")[2], re.IGNORECASE)
    if named:
        return "log_score" if named[1] or negative else "density"
    if binary and 2 * shares > len(cells):
        return "probability"
    if len(near) >= min(2, len(cells) / 2) > 0:
        return "point"
    if 2 * negative > len(cells):
        return "log_score"
    if 2 * shares > len(cells) and not has_outcomes:
        return "density"
    raise InputError(
        f"{sample_row(table, table.columns)}. What do {join_names(numeric, 4)} hold? If they forecast the outcome, set "
        'wide = "point" under [forecasts], and name a column of outcomes with columns = { outcome = "NAME" }. If they '
        'are its predictive densities, set wide = "density".'
    )
