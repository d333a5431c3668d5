"""What a hub's hub-config folder says of its columns, targets and rounds."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from backtest.core.times import NO_TIME, Period, parse_time
from backtest.core.times.ticks import DAY
from backtest.errors import InputError
from backtest.inputs.layouts.nonparametric import is_numeric
from backtest.inputs.limits import require_within
from backtest.inputs.readers import Table

_UNITS = {"day": Period("second", DAY), "week": Period("second", 7 * DAY), "month": Period("month")}
_ROUNDS = ("reference_date", "origin_date", "forecast_date", "nowcast_date", "round_id")
_MAX_BYTES = 100_000_000


@dataclass(frozen=True)
class Task:
    """One entry of a round's `model_tasks`."""

    values: Mapping[str, tuple[str, ...]]  # by task column
    output_types: Mapping[str, Any]
    period: Period
    step_ahead: bool
    rounds: frozenset[str]
    due: Mapping[str, Any]

    def ids(self, output_type: str) -> list[Any]:
        return _listed(self.output_types.get(output_type, {}).get("output_type_id"))

    @property
    def value(self) -> Mapping[str, Any]:
        """What a quantile or a draw may be."""
        found = (
            self.output_types[name].get("value", {}) for name in ("quantile", "sample") if name in self.output_types
        )
        return next(found, {})

    @property
    def bounds(self) -> tuple[float, float]:
        return float(self.value.get("minimum", -np.inf)), float(self.value.get("maximum", np.inf))


@dataclass(frozen=True)
class Config:
    name: str
    output_folder: str
    columns: tuple[str, ...]  # the task columns
    round_column: str
    time_column: str | None
    date_column: str | None  # of the target data
    target_keys: tuple[str, ...]
    tasks: tuple[Task, ...]
    _found: dict[tuple[tuple[str, str], ...], Task] = field(default_factory=dict)

    @cached_property
    def series_columns(self) -> tuple[str, ...]:
        """The task columns that say what is forecast, those that name the target first."""
        timing = {self.round_column, self.time_column, "horizon", *_ROUNDS}
        names = dict.fromkeys((*self.target_keys, "target", *self.columns))
        return tuple(name for name in names if name in self.columns and name not in timing)

    @cached_property
    def categories(self) -> tuple[str, ...]:
        lists = ([str(label) for label in task.ids("pmf")] for task in self.tasks if task.step_ahead)
        return tuple(dict.fromkeys(label for labels in lists if not all(map(is_numeric, labels)) for label in labels))

    def task(self, target: Mapping[str, str]) -> Task:
        """The latest task that fits a target best: first by its name, then by its other columns."""
        key = tuple((name, value) for name, value in target.items() if name != "horizon")
        if key not in self._found:
            order = [(name, target[name]) for name in self.series_columns if name in target]
            fits = [[value in task.values.get(name, ()) for name, value in order] for task in self.tasks]
            self._found[key] = self.tasks[max(range(len(fits)), key=lambda index: (fits[index], index))]
        return self._found[key]

    def closes(self, round_date: int, spelled: str) -> int:
        """The day on which a round closed; `NO_TIME` if the hub does not say."""
        due = next((task.due for task in self.tasks if spelled in task.rounds), {})
        if isinstance(end := due.get("end"), int):
            return round_date + end * DAY
        return int(parse_time(end, "submissions_due.end in tasks.json").ticks[0]) if end else NO_TIME

    @cached_property
    def _padded(self) -> dict[str, dict[str, str]]:
        padded: dict[str, dict[str, str]] = {}
        for name in self.series_columns:
            values = {value for task in self.tasks for value in task.values.get(name, ())}
            short = {str(int(value)): value for value in values if value.isdecimal() and value.startswith("0")}
            if short := {number: value for number, value in short.items() if number not in values}:
                padded[name] = short
        return padded

    def with_zeros(self, table: Table) -> Table:
        """The table with codes such as 01 mended, where a program has saved them as numbers."""
        for name, padded in self._padded.items():
            if (column := table.find(name)) and padded.keys() & (labels := table.labels(column)).names:
                cells = pa.array([padded.get(text, text) for text in labels.names]).take(labels.codes)
                table = replace(table, columns={**table.columns, column: pa.chunked_array([cells])})
        return table


def read_config(folder: Path) -> Config:
    path = folder / "hub-config" / "tasks.json"
    if not os.path.isfile(path):
        cause = "it has no hub-config/tasks.json" if os.path.isdir(folder) else "there is no such folder"
        raise InputError(f"[forecasts] hub: {folder} is not a hub: {cause}. Name the folder that holds hub-config.")
    tasks, admin, data = (_document(path.with_name(f"{name}.json")) for name in ("tasks", "admin", "target-data"))
    try:
        return _config(folder, tasks["rounds"], admin, data.get("date_col"))
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(
            f"{path} does not follow the hubverse schema ({error!r}). Validate it with hubAdmin."
        ) from None


def _config(folder: Path, rounds: list[Any], admin: dict[str, Any], date_column: str | None) -> Config:
    entries = [(round_, task) for round_ in rounds for task in round_["model_tasks"]]
    columns = tuple(dict.fromkeys(name for _, task in entries for name in task["task_ids"]))
    named = [round_["round_id"] for round_ in rounds if round_.get("round_id_from_variable")]
    round_column = next((name for name in (*named, *_ROUNDS) if name in columns), None)
    times = (date_column, "target_end_date", "target_date", "date")
    time_column = next((name for name in times if name in columns and name != round_column), None)
    if round_column is None or (time_column is None and "horizon" not in columns):
        raise InputError(
            f"{folder}: tasks.json needs a date for each round, such as reference_date, and a horizon or "
            f"target_end_date. Its task columns are: {', '.join(columns)}."
        )
    metadata = [about for _, task in entries for about in task.get("target_metadata") or ()]
    return Config(
        name=str(admin.get("name", folder.name)),
        output_folder=str(admin.get("model_output_dir", "model-output")),
        columns=columns,
        round_column=round_column,
        time_column=time_column,
        date_column=date_column,
        target_keys=tuple(dict.fromkeys(key for about in metadata for key in about.get("target_keys") or ())),
        tasks=tuple(part for round_, task in entries for part in _tasks(round_, task, round_column)),
    )


def _tasks(round_: dict[str, Any], task: dict[str, Any], round_column: str) -> list[Task]:
    """One for each target of the entry, since each has its own unit of time."""
    values = {name: tuple(str(value) for value in _listed(given)) for name, given in task["task_ids"].items()}
    return [
        Task(
            values={**values, **{name: (str(value),) for name, value in (about.get("target_keys") or {}).items()}},
            output_types=task["output_type"],
            period=_UNITS[about.get("time_unit") or "week"],
            step_ahead=about.get("is_step_ahead", True),
            rounds=frozenset(values.get(round_column, ())),
            due=round_.get("submissions_due") or {},
        )
        for about in task.get("target_metadata") or [{}]
    ]


def _listed(given: Any) -> list[Any]:
    return [value for key in ("required", "optional") for value in (given or {}).get(key) or ()]


def _document(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    require_within(path.stat().st_size, _MAX_BYTES, str(path), "bytes", "Is it a data file?")
    try:
        raw = path.read_bytes()
        try:
            document = json.loads(raw)
        except UnicodeDecodeError:
            document = json.loads(raw.decode("cp1252"))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as JSON: {error}. Correct it.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} does not follow the hubverse schema: it is not an object. Validate it with hubAdmin.")
    return document
