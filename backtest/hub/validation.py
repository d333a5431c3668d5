"""Checks a whole submission against its round: the rules for its rows, and what it must hold together."""

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from backtest.core.arrays import Floats
from backtest.errors import join_names
from backtest.hub import rules
from backtest.hub.config import NA, OUTPUT_COLUMNS, Config, ModelTask, OutputType, Round, spell
from backtest.inputs.labels import Labels, distinct_rows, split_by

if TYPE_CHECKING:
    import pandas as pd

Values = Mapping[str, str]  # by task column
MODEL_NAME = r"[A-Za-z0-9_]+-[A-Za-z0-9_]+"
_SUM_TOLERANCE = 1e-8


def described(values: Values) -> str:
    """Task values, for a message."""
    return ", ".join(f"{name} {value}" for name, value in values.items() if value != NA)


def name_problem(config: Config, round_id: str, path: Path) -> str | None:
    """Why the hub would reject a file of this name, if it would."""
    round_ = config.round(round_id)
    assert round_ is not None
    formats = config.file_formats(round_)
    if path.suffix[1:] not in formats:
        return f"it takes only {join_names(formats)} files"
    if not re.fullmatch(rf"{re.escape(round_id)}-{MODEL_NAME}(\.(snappy|gzip|gz|brotli|zstd|lz4))?", path.stem):
        return f"it takes only names such as {round_id}-TEAM-MODEL{path.suffix}, in letters, digits and underscores"
    return None


def table_problems(config: Config, round_id: str, table: "pd.DataFrame") -> Iterator[str]:
    """Each reason for which the hub would reject a table. All columns but `value` are text, with NA for a gap."""
    round_ = config.round(round_id)
    assert round_ is not None
    columns = list(round_.columns)
    if sorted(table.columns) != sorted(expected := [*columns, *OUTPUT_COLUMNS]):
        yield f"its columns must be {', '.join(expected)}"
        return
    if round_.id_column and set(table[round_.id_column]) != {round_id}:
        yield f"{round_.id_column} must be {round_id} in every row"
    ids = table["output_type_id"].to_numpy(object)
    numbers = table["value"].to_numpy(float)
    labels = {name: Labels.of(table[name].astype(str).tolist()) for name in (*columns, "output_type")}
    tasks = [(round_, task) for task in round_.model_tasks]
    nearest, objection = rules.match_tasks(config, tasks, labels, round_id)
    given: list[list[tuple[Values, str, list[str]]]] = [[] for _ in tasks]
    group, distinct = distinct_rows(labels.values(), len(table))
    for code, rows in split_by(group):
        *texts, kind = distinct[code]
        values = dict(zip(columns, texts, strict=True))
        index = int(nearest[rows[0]])
        name = objection.text(rows[0])
        if name:
            reason = rules.unlisted_value(tasks[index], name, labels[name].text(rows[0]), round_id)
            yield f"it has no task for {described(values)}: {reason.removesuffix('.')}"
            continue
        own = ids[rows].tolist()
        given[index].append((values, kind, own))
        problem = _output_problem(kind, round_.model_tasks[index].output_type[kind], own, numbers[rows])
        if problem:
            yield f"the {kind} output for {described(values)} {problem}"
    samples: set[str] = set()
    for task, outputs in zip(round_.model_tasks, given, strict=True):
        yield from _task_problems(config, round_, task, outputs)
        if samples & (drawn := {name for _, kind, names in outputs if kind == "sample" for name in names}):
            yield "two tasks share the id of a sample"
        samples |= drawn


def _output_problem(kind: str, output: OutputType, ids: list[str], values: Floats) -> str | None:
    rule = output.output_type_id_params
    if len(set(ids)) < len(ids):
        return "is given twice"
    if kind == "sample":
        if not rule.min_samples_per_task <= len(ids) <= (rule.max_samples_per_task or len(ids)):
            return f"must have from {rule.min_samples_per_task} to {rule.max_samples_per_task} samples"
        if rule.type == "character" and rule.max_length and max(map(len, ids)) > rule.max_length:
            return f"has an id of over {rule.max_length} characters"
    elif unlisted := set(ids) - set(output.ids or (ids if kind in ("quantile", "pmf") else [NA])):
        return f"has the id {min(unlisted)}, which tasks.json does not list"
    elif lacking := {spell(name) for name in output.output_type_id.required} - {NA, *ids}:
        return f"lacks the required id {min(lacking)}"
    bad = ~np.isfinite(values) | rules.rejected_values(output, np.nan_to_num(values))
    if bad.any():
        return f"has the value {values[bad][0]:g}, but the hub takes {output.value}"
    if kind in ("quantile", "cdf") and (np.diff(values[np.argsort(np.array(ids, dtype=float))]) < 0).any():
        return "falls where it must rise"
    if kind == "pmf" and abs(values.sum() - 1) > _SUM_TOLERANCE:
        return f"sums to {values.sum():.10g}, not to 1"
    return None


def _task_problems(
    config: Config, round_: Round, task: ModelTask, outputs: list[tuple[Values, str, list[str]]]
) -> Iterator[str]:
    """What one task's outputs lack. An output type that is given for some of its values is needed for all."""
    by_kind: dict[str, list[Values]] = {kind: [] for kind, output in task.output_type.items() if output.required}
    for values, kind, _ in outputs:
        by_kind.setdefault(kind, []).append(values)
    everything = {tuple(values.values()): values for values, _, _ in outputs}
    required = Requirements(config, round_, task)
    for kind, given in by_kind.items():
        have = {required.key(values) for values in given}
        if len(have) < len(given):
            yield f"it has two {kind} forecasts of one task, which differ only in {join_names(required.ignored)}"
        needed = [*required.always(), *(other for values in everything.values() for other in required.beside(values))]
        if lacking := next(
            (values for values in (*needed, *everything.values()) if required.key(values) not in have), None
        ):
            yield f"the hub requires {kind} output for {described(lacking)}"
    spans: dict[str, list[Values]] = {}
    for values, name in ((values, name) for values, kind, names in outputs if kind == "sample" for name in names):
        spans.setdefault(name, []).append(values)
    if any(len({required.compound(values) for values in span}) > 1 for span in spans.values()):
        yield "one sample spans several values of compound_taskid_set"
    if len({frozenset(map(required.joint, span)) for span in spans.values()}) > 1:
        yield "its samples do not all cover the same task values outside compound_taskid_set"


class Requirements:
    """Which task values a submission must hold together in one task. Derived columns play no part in that."""

    def __init__(self, config: Config, round_: Round, task: ModelTask) -> None:
        self.ignored = sorted(config.derived(round_))
        self._task, self._all = task, round_.columns
        self._columns = [name for name in round_.columns if name not in self.ignored and name != round_.id_column]
        self._required = {name: list(map(spell, task.allowed(name).required)) for name in self._columns}
        sample = task.output_type.get("sample", OutputType()).output_type_id_params
        self._compound: Collection[str] = sample.compound_taskid_set or round_.columns

    def key(self, values: Values) -> tuple[str, ...]:
        """What tells one forecast of the task from another."""
        return tuple(values[name] for name in self._columns)

    def always(self) -> list[Values]:
        """What every submission needs: nothing, unless an output type and some value of each column are required."""
        if not any(output.required for output in self._task.output_type.values()):
            return []
        choices = [given if self._task.allowed(name).texts else [NA] for name, given in self._required.items()]
        return [dict(zip(self._columns, values, strict=True)) for values in product(*choices)]

    def beside(self, values: Values) -> list[Values]:
        """What must stand beside one forecast: the same, but for each required value of each column in turn."""
        own = {name: values[name] for name in self._columns}
        return [own | {name: value} for name, required in self._required.items() for value in required]

    def compound(self, values: Values) -> tuple[str, ...]:
        """The values that are constant within one sample."""
        return tuple(values[name] for name in self._all if name in self._compound)

    def joint(self, values: Values) -> tuple[str, ...]:
        """The values over which one sample is a joint draw."""
        return tuple(values[name] for name in self._columns if name not in self._compound)
