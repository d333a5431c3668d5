"""Drafts the keys that say how a table of forecasts is laid out."""

import re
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
from backtest.inputs.layouts import EXPERT_NAMES, LIKELY_OUTCOME_NAMES, OUTCOME_NAMES, gives_forecasts, key_columns
from backtest.inputs.layouts.timing import ISSUE_NAMES, ORIGIN_NAMES
from backtest.inputs.readers import ROW_NAMES, Table, fold

_EXPERT = re.compile(r"model|method|expert|forecaster|team|source|provider|respondent|panelist|algorithm|institut")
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
    columns: dict[str, Any] = {}
    try:
        spare = _draft_keys(columns, table, lone=lone, apart=outcomes is not None)
        own = table.role(*LIKELY_OUTCOME_NAMES) or columns.get("outcome")
        if not table.section.steps and not gives_forecasts(table):
            by_row = bool(table.role(*EXPERT_NAMES) or "expert" in columns)
            spare = [column for column in spare if column != own]
            _draft_values(section, columns, table, spare, own, outcomes, by_row=by_row, lone=lone)
        if own and fold(own) not in OUTCOME_NAMES and section.get("wide") in ("log_score", "density"):
            columns["outcome"] = own  # beside scores, it could be an expert's name
    finally:
        if columns:
            section["columns"] = columns


def _draft_keys(columns: dict[str, Any], table: Table, *, lone: bool, apart: bool) -> list[str]:
    """Find the time, the origin, the expert, the target and the outcome. Gives the columns that are left.

    `apart` says that the outcomes have a table of their own.
    """
    keys = key_columns(table)
    dates = [column for column in date_columns(table) if column not in keys]
    if dates and table.find_time() is None:
        columns["time"] = dates.pop(0)
    time = columns.get("time") or table.find_time()
    if len(dates) == 1 and time and not table.role(*ORIGIN_NAMES, *ISSUE_NAMES):
        times = table.times(time)
        if times.kind != "integer" and (table.times(dates[0]).ticks < times.ticks).all():
            columns["origin"] = dates[0]
    keys += columns.values()
    outcome = table.role(*LIKELY_OUTCOME_NAMES)
    spare = [
        column for column in table.columns if column not in (*keys, *dates, outcome, ROW_NAMES, *table.section.steps)
    ]
    further = further_keys(table, keys, spare)
    if lone and not table.role(*EXPERT_NAMES):
        # Experts share an outcome, and targets do not.
        named = [column for column in further if _EXPERT.search(fold(column))]
        sharing = [key for key in further if outcome and follows(table, outcome, {*keys, *further} - {key})]
        if named or sharing:
            columns["expert"] = (named or sharing)[0]
    numeric = numeric_columns(table)
    further += [column for column in spare if column not in (*further, *numeric) and _SERIES.fullmatch(fold(column))]
    targets = [column for column in further if column != columns.get("expert")]
    if targets:
        columns["target"] = [*filter(None, [table.role("target") or table.role("unique_id")]), *targets]
    spare = [column for column in spare if column not in further]
    expert = columns.get("expert") or table.role(*EXPERT_NAMES)
    if (
        expert
        and not (outcome or apart or table.section.steps)
        and len(table.distinct(expert)) > 1
        and not gives_forecasts(table)
    ):
        about = {*keys, *further} - {expert}
        shared = [column for column in numeric if column in spare and follows(table, column, about)]
        columns |= {"outcome": shared[0]} if len(shared) == 1 else {}
    return spare


def _draft_values(
    section: dict[str, Any],
    columns: dict[str, Any],
    table: Table,
    spare: list[str],
    own: str | None,
    outcomes: Floats | None,
    *,
    by_row: bool,
    lone: bool,
) -> None:
    """Say what the spare columns of numbers hold, or ask."""
    numeric = [column for column in numeric_columns(table) if column in spare]
    steps = step_columns(table)
    if steps and (steps[0][1] or by_row or not lone):
        numbers = [int(match[2] or match[4]) for match in steps]
        section["steps"] = {
            match.string: number + (numbers[0] == 0) for match, number in zip(steps, numbers, strict=True)
        }
        return
    if steps:
        names = ", ".join(f'"{match.string}"' for match in steps)
        raise InputError(
            f"{sample_row(table, [match.string for match in steps])}. If these are several models, set "
            f'wide = "point" under [forecasts]. If they are the horizons of one model, set steps = [{names}].'
        )
    binary = own is not None and {text.lower() for text in table.distinct(own)} <= _YES_NO
    if own and not binary:
        outcomes = table.numbers(own)
    near = [
        name for name in numeric if outcomes is not None and lies_near(table.numbers(name, infinite=True), outcomes)
    ]
    if by_row or (not lone and len(numeric) == 1):
        columns |= {"point": near[0]} if len(near) == 1 and not table.role("value") else {}
        return
    if len(numeric) < len(spare):
        section["ignore"] = [column for column in spare if column not in numeric]
    section["wide"] = _wide_kind(table, numeric, near, binary=binary, has_outcomes=outcomes is not None)


def _wide_kind(table: Table, numeric: list[str], near: list[str], *, binary: bool, has_outcomes: bool) -> str:
    """Most columns decide. Points lie near the outcomes, and otherwise the sign tells densities from their logs."""
    cells = [table.numbers(column, infinite=True) for column in numeric]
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
