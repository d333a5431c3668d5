"""Makes up a small forecast hub in the hubverse layout: three flu seasons, and simple models that forecast them."""

import json
from datetime import date, timedelta
from statistics import NormalDist
from typing import Any

import numpy as np

from backtest.core.arrays import Floats

TARGET = "wk inc flu hosp"
LOCATIONS = ("north", "south", "west")
HORIZONS = (0, 1, 2)
LEVELS = (0.025, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975)
_YEAR = 52
_OBSERVED = 2 * _YEAR + 22  # weeks; the data stop as the third season climbs
_FIRST_WEEK = date(2022, 8, 6)
_FIRST_ROUNDS = {"hub-baseline": 56, "team1-flat": 56, "team2-trend": 56, "team3-seasonal": 56, "team4-damped": 70}


def hub_files() -> dict[str, bytes]:
    """The hub's files by path. The last rounds forecast weeks that are not yet observed."""
    counts = _admissions()
    observed = [
        (_saturday(week), location, TARGET, counts[place, week])
        for week in range(_OBSERVED)
        for place, location in enumerate(LOCATIONS)
    ]
    files = {
        "hub-config/admin.json": _json({"name": "A made-up flu hub", "file_format": ["csv"]}),
        "hub-config/tasks.json": _json(_tasks()),
        "target-data/time-series.csv": _csv("target_end_date,location,target,observation", observed),
    }
    header = "reference_date,target,horizon,location,target_end_date,output_type,output_type_id,value"
    for model, first in _FIRST_ROUNDS.items():
        for week in range(first, _OBSERVED + 1):
            rows = [
                (_saturday(week), TARGET, horizon, location, _saturday(week + horizon), "quantile", level, value)
                for place, location in enumerate(LOCATIONS)
                for horizon in HORIZONS
                for level, value in zip(LEVELS, _quantiles(model, counts[place, :week], horizon + 1), strict=True)
            ]
            files[f"model-output/{model}/{_saturday(week)}-{model}.csv"] = _csv(header, rows)
    return files


def _admissions() -> Any:
    """Weekly counts (location, week): one wave a winter, whose peak and size vary."""
    rng = np.random.default_rng(0)
    shape = (len(LOCATIONS), 3, 1)
    peaks = _YEAR * np.arange(3)[:, None] + rng.normal(24, 2, shape)
    waves = rng.lognormal(6.5, 0.3, shape) * np.exp(-0.5 * ((np.arange(_OBSERVED) - peaks) / 4) ** 2)
    return rng.poisson((40 + waves.sum(axis=1)) * rng.lognormal(0, 0.05, (len(LOCATIONS), _OBSERVED)))


def _quantiles(model: str, seen: Floats, steps: int) -> list[float]:
    """A model's log-normal forecast, `steps` weeks after the last one seen."""
    past = np.log(seen)
    slope = (past[-1] - past[-3]) / 2
    last_year = past[steps - 1 - _YEAR] - past[-1 - _YEAR]
    centre, spread = {
        "hub-baseline": (past[-1], np.std(past[steps:] - past[:-steps])),
        "team1-flat": (past[-3:].mean(), 0.2 + 0.03 * steps),  # right between seasons
        "team2-trend": (past[-1] + steps * slope, 0.08 + 0.08 * steps),  # right on a wave's flanks
        "team3-seasonal": (past[-1] + last_year, 0.25 + 0.05 * steps),
        "team4-damped": (past[-1] + steps * slope / 2, 0.12 + 0.08 * steps),
    }[model]
    return [round(float(np.exp(centre + spread * NormalDist().inv_cdf(level))), 1) for level in LEVELS]


def _tasks() -> dict[str, Any]:
    first = min(_FIRST_ROUNDS.values())
    values: dict[str, Any] = {
        "reference_date": [_saturday(week) for week in range(first, _OBSERVED + 1)],
        "target": [TARGET],
        "horizon": HORIZONS,
        "location": LOCATIONS,
        "target_end_date": [_saturday(week) for week in range(first, _OBSERVED + 1 + max(HORIZONS))],
    }
    quantile = {"output_type_id": {"required": LEVELS}, "is_required": True, "value": {"type": "double", "minimum": 0}}
    about = {
        "target_id": TARGET, "target_name": "weekly influenza admissions", "target_units": "count",
        "target_keys": {"target": TARGET}, "target_type": "continuous", "is_step_ahead": True, "time_unit": "week",
    }  # fmt: skip
    task = {
        "task_ids": {column: {"required": None, "optional": listed} for column, listed in values.items()},
        "output_type": {"quantile": quantile},
        "target_metadata": [about],
    }
    due = {"relative_to": "reference_date", "start": -6, "end": -3}
    return {
        "schema_version": "https://raw.githubusercontent.com/hubverse-org/schemas/main/v5.0.0/tasks-schema.json",
        "rounds": [
            {
                "round_id_from_variable": True,
                "round_id": "reference_date",
                "model_tasks": [task],
                "submissions_due": due,
            }
        ],
    }


def _saturday(week: int) -> str:
    return (_FIRST_WEEK + timedelta(weeks=week)).isoformat()


def _csv(header: str, rows: list[Any]) -> bytes:
    return "".join([f"{header}\n", *(",".join(map(str, row)) + "\n" for row in rows)]).encode()


def _json(content: dict[str, Any]) -> bytes:
    return f"{json.dumps(content, indent=2)}\n".encode()
