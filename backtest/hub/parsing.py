"""Turns one file of model output into forecasts, and checks each row against its round."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import NO_TIME, format_times, periods_between, step, to_ticks
from backtest.errors import InputError, collected_warnings, join_names
from backtest.hub import rules
from backtest.hub.config import NA, OUTPUT_COLUMNS, ROUND, Config
from backtest.hub.rules import Fault
from backtest.inputs.labels import Labels, distinct_rows, group_rows, split_by
from backtest.inputs.layouts import nonparametric
from backtest.inputs.layouts.rows import OUTPUT_TYPES, ForecastRows, ParseContext, RowKeys, concatenate
from backtest.inputs.layouts.timing import MAX_HORIZON
from backtest.inputs.readers import Source, Table, fold, load_table
from backtest.study.sources import Forecasts

_GAPS = ("", "na", "nan", "<na>", "null")
_NOT_AHEAD = "Left out {} of targets that are not forecast a number of periods ahead, such as a season's peak"
_MAX_SPLITS = 1000  # of one file, in the search for the forecasts that cannot be read


class ModelFile(NamedTuple):
    """A file in a model's folder."""

    model: str
    path: Path
    name: str  # in messages
    digest: str = ""  # of its bytes; empty if it cannot be opened
    table: Table | None = None  # if it has been read already

    @property
    def round_id(self) -> str:
        """The start of its name, where the hubverse puts the round's id."""
        match = re.match(r"(\d{4}-\d\d-\d\d|\w+)-", self.path.name)
        return match[1] if match else ""


@dataclass
class Findings:
    """What reading a file brought to light, besides its forecasts. All of it can be written as JSON."""

    digest: str = ""  # of the bytes that were read
    rows: int = 0
    used_rows: int = 0
    values: dict[str, list[str]] = field(default_factory=dict)  # those met in each task column and filtered column
    faults: list[Fault] = field(default_factory=list)
    counts: list[tuple[int, str, str, str]] = field(default_factory=list)  # the arguments of `WarningCounter.add`
    warnings: list[str] = field(default_factory=list)

    def note_values(self, column: str, texts: Iterable[str]) -> None:
        self.values[column] = sorted({*texts, *self.values.get(column, ())})


@dataclass(frozen=True)
class Parser:
    """Reads files under a hub's configuration and a study's filters."""

    config: Config
    section: Forecasts
    points: bool = False  # a mean or a median is a forecast where no distribution is given

    @cached_property
    def categories(self) -> tuple[str, ...]:
        """The labels of all categorical targets, in their order."""
        tasks = (task for task in self.config.tasks() if task.metadata({}).is_step_ahead)
        return tuple(self.section.categories or dict.fromkeys(label for task in tasks for label in task.categories))

    def context(self) -> ParseContext:
        return ParseContext(self.section, self.categories, points=self.points)

    def task_column(self, name: str) -> str | None:
        """The task column that a study means by a name."""
        return next((column for column in self.config.columns if fold(column) == fold(name)), None)

    def parse(self, file: ModelFile) -> tuple[ForecastRows | None, Findings]:
        """A file's sound forecasts. Until origins are computed, `issued` holds the date of each one's round."""
        findings = Findings()
        parts = []
        with collected_warnings() as findings.warnings:
            try:
                table = load_table(Source(file.path, file.name), self.section) if file.table is None else file.table
                findings.digest = table.digest
                findings.rows = len(table)
                parts = self._readable_parts(file, replace(table, dated=True), findings)
            except InputError as error:
                findings.faults.append(Fault(file.model, file.name, "file", str(error), 1, "file"))
        return concatenate(parts) if parts else None, findings

    def _readable_parts(self, file: ModelFile, table: Table, findings: Findings) -> list[ForecastRows]:
        """The file is halved until each forecast that cannot be read stands alone, so that the others are kept."""
        for name in OUTPUT_COLUMNS:
            table.role(name) or table.require(name, "the hubverse format")
        if not len(table):
            findings.counts.append((1, "file", "Found no rows in {}", table.name))
            return []
        waiting = [table]
        parts = []
        splits = 0
        while waiting:
            table = waiting.pop()
            reader = _RowReader(self, file, table)
            try:
                parts += reader.read(findings)
            except InputError as error:
                forecast = reader.forecast_numbers()
                splits += 1
                if forecast.any() and splits <= _MAX_SPLITS:
                    later = forecast > forecast.max() // 2
                    waiting += [table.take(later), table.take(~later)]
                else:
                    findings.faults.append(Fault(file.model, file.name, "unreadable", str(error), len(table)))
        return parts


class _RowReader:
    """Reads some rows of a file. Task values repeat over long runs of rows, so they are read and checked once a run."""

    def __init__(self, parser: Parser, file: ModelFile, table: Table) -> None:
        self.parser = parser
        self.config = parser.config
        self.context = parser.context()
        self.file = file
        self.table = table
        self.faults: list[Fault] = []
        roles = {name: table.role(name) for name in (*self.config.columns, *OUTPUT_COLUMNS)}
        self.columns = {name: column for name, column in roles.items() if column}
        opens = _run_starts(table, [column for name, column in self.columns.items() if name not in OUTPUT_COLUMNS[1:]])
        self.runs = table.take(opens)  # the first row of each
        self.run = np.cumsum(opens) - 1  # of each row
        self.keep = np.ones(len(self.runs), dtype=bool)  # the runs that are wanted and sound so far
        named = self.config.round(file.round_id)
        self.round_id = file.round_id if named else None  # if the file's name says which round it belongs to
        self.tasks = [(own, task) for own in ([named] if named else self.config.rounds) for task in own.model_tasks]

    def forecast_numbers(self) -> Ints:
        """For each row, a number that the rows of one forecast share."""
        keys = (self.runs.labels(column) for name, column in self.columns.items() if name not in OUTPUT_COLUMNS)
        return np.take(distinct_rows(keys, len(self.runs))[0], self.run)

    def read(self, findings: Findings) -> list[ForecastRows]:
        """The sound forecasts. If some row cannot be read, only the values that were met are added to `findings`."""
        ticks = {name: self._dates(name) for name in (*self.config.date_columns, self.config.time_column) if name}
        values = {name: self._task_values(name, ticks.get(name)) for name in self.config.columns}
        for name, labels in values.items():
            findings.note_values(name, labels.names)
        kinds = self.runs.labels(self.columns["output_type"])
        kinds = Labels.of([name.lower() for name in kinds.names], kinds.codes)
        wanted = self._filter(values, kinds)
        for name, texts in self.context.seen.items():
            findings.note_values(name, texts)
        self._drop_undated(values)
        task = self._match(values | {"output_type": kinds})
        parts = []
        if self.keep.any():
            row_keys, round_ids = self._row_keys(values, ticks, task)
            sound, numbers = self._check_outputs(row_keys, kinds, task, wanted)
            rows = wanted & sound & self.keep[self.run]
            parts = self._records(row_keys, kinds, task, round_ids, rows, numbers)
            findings.used_rows += int(rows.sum())
        findings.faults += self.faults
        findings.counts += [(count, *event, place) for event, (count, place) in self.context.counter.events.items()]
        return parts

    def _fault(self, rows: Bools, rule: str, reason: str, *, kept: bool = False) -> None:
        if rows.any():
            example = f"{self.table.location(int(rows.argmax()))}: {reason}"
            self.faults.append(Fault(self.file.model, self.file.name, rule, example, int(rows.sum()), kept=kept))

    def _drop(self, runs: Bools, rule: str, reason: str) -> None:
        self._fault((runs & self.keep)[self.run], rule, reason)
        self.keep &= ~runs

    def _dates(self, name: str) -> Ints:
        if name not in self.columns:
            return np.full(len(self.runs), NO_TIME)
        times = self.runs.times(self.columns[name], required=False)
        if times.kind != "date":
            self.runs.check(self.columns[name], times.ticks != NO_TIME, "which is not a date. Write it as 2026-01-31.")
        return times.ticks

    def _task_values(self, name: str, ticks: Ints | None) -> Labels:
        """A task column in the hub's own spelling. An absent one is NA, unless the hub has only one value for it."""
        if name not in self.columns:
            only = {text for _, task in self.tasks for text in task.allowed(name).accepted}
            return Labels.constant(only.pop() if len(only) == 1 and ticks is None else NA, len(self.runs))
        if ticks is None and any(task.allowed(name).are_dates for _, task in self.tasks):
            ticks = self._dates(name)
        if ticks is not None:
            distinct, codes = np.unique(ticks, return_inverse=True)
            return Labels.of([text or NA for text in format_times(distinct, "date")], codes)
        labels = self.runs.labels(self.columns[name])
        listed = self.config.listed[name]
        texts = (NA if text.casefold() in _GAPS and text not in listed else text for text in labels.names)
        return Labels.of(self.config.respelled(name, texts), labels.codes)

    def _filter(self, values: dict[str, Labels], kinds: Labels) -> Bools:
        """Apply the study's filters to the runs, and give the rows that its filters on other columns let through."""
        context = self.context
        rows = np.ones(len(self.table), dtype=bool)
        for key, name, _, _ in context.filters:
            column = self.parser.task_column(name)
            if column:
                self.keep &= context.wanted(name, values[column])
            elif name != "expert":
                rows &= context.wanted(name, self.table.labels(self.table.role(name) or self.table.require(name, key)))
        self.keep &= ~kinds.among(set(OUTPUT_TYPES) - set(context.output_types))
        return rows

    def _drop_undated(self, values: dict[str, Labels]) -> None:
        """Leave out the targets that have no horizon, unless the hub says that they should."""
        undated = np.ones(len(self.runs), dtype=bool)
        for name in {"horizon", self.config.time_column} & values.keys():
            undated &= values[str(name)].among({NA})
        for about in (about for _, task in self.tasks for about in task.target_metadata):
            keys = [values[name].among({str(value)}) for name, value in about.target_keys.items() if name in values]
            if keys:
                undated[np.all(keys, axis=0)] = not about.is_step_ahead
        rows = (undated & self.keep)[self.run]
        self.context.counter.add(int(rows.sum()), "row", _NOT_AHEAD, self.table.location(int(rows.argmax())))
        self.keep &= ~undated

    def _match(self, values: dict[str, Labels]) -> Ints:
        """Each run's task. A run that no task accepts is dropped, for what the nearest task has against it."""
        nearest, objection = rules.match_tasks(self.config, self.tasks, values, self.round_id)
        for name in filter(None, objection[self.keep].used().names):
            runs = self.keep & objection.among({name})
            first = int(runs.argmax())
            if name in self.columns:
                text = values[name].text(first)
                self._drop(runs, *rules.unlisted_value(self.tasks[nearest[first]], name, text, self.round_id))
            else:
                self._drop(runs, name, f'the file has no column "{name}", which tasks.json asks for.')
        return nearest

    def _row_keys(self, values: dict[str, Labels], ticks: dict[str, Ints], task: Ints) -> tuple[RowKeys, Labels]:
        """What each run forecasts, and its round's id. Any two of round date, horizon and time give the third."""
        config = self.config
        size = len(self.runs)
        date = np.full(size, NO_TIME)
        time = ticks.get(config.time_column or "", date).copy()
        horizon = _horizons(values.get("horizon") or Labels.constant(NA, size))
        round_ids = np.empty(size, object)
        group, _ = group_rows(task, *(values[name].codes for name in config.target_columns))
        for _, runs in split_by(group):
            round_, own = self.tasks[task[runs[0]]]
            round_ids[runs] = values[round_.id_column][runs].texts() if round_.id_column else round_.round_id
            period = own.metadata({name: values[name].text(runs[0]) for name in config.target_columns}).period
            runs = runs[self.keep[runs]]
            has_horizon = horizon[runs] != NO_TIME
            has_time = time[runs] != NO_TIME
            steps = np.where(has_horizon, horizon[runs], 0)
            date_column = config.date_column(round_)
            if date_column:
                date[runs] = ticks[date_column][runs]
            else:
                due = round_.submissions_due.end
                closes = NO_TIME if isinstance(due, int | None) else to_ticks(np.datetime64(due))
                date[runs] = np.where(has_horizon, step(time[runs], period, -steps), closes)
            time[runs] = np.where(has_time | ~has_horizon, time[runs], step(date[runs], period, steps))
            runs = runs[~has_horizon & has_time & (date[runs] != NO_TIME)]
            horizon[runs] = periods_between(date[runs], time[runs], period)
        lacking = (date == NO_TIME) | (time == NO_TIME)
        self._drop(lacking, "time", "it needs two of the round's date, the horizon and the date that is forecast.")
        numbers, codes = np.unique(horizon, return_inverse=True)
        keys = {name: values[name] for name in config.series_columns}
        keys["horizon"] = Labels.of(list(map(str, numbers)), codes)
        row_keys = RowKeys(
            kind="date",
            keys=keys,
            expert=Labels.constant(self.file.model, size),
            time=time,
            origin=np.full(size, NO_TIME),
            horizon=horizon,
            issued=date,
            outcome=np.full(size, np.nan),
            file=Labels.constant(self.file.name, size),
            row=self.runs.rows,
        )
        return row_keys, Labels.of(round_ids.tolist())

    def _check_outputs(self, row_keys: RowKeys, kinds: Labels, task: Ints, wanted: Bools) -> tuple[Bools, Floats]:
        """The rows whose ids are listed, and their values. One that the hub would reject is reported, but used."""
        table = self.table
        id_column = self.columns["output_type_id"]
        sound = np.ones(len(table), dtype=bool)
        numbers = np.full(len(table), np.nan)
        group, first = group_rows(task, kinds.codes)
        for code in np.unique(group[self.keep]):
            kind = kinds.text(first[code])
            output = self.tasks[task[first[code]]][1].output_type[kind]
            rows = wanted & (self.keep & (group == code))[self.run]
            if output.ids and kind in ("quantile", "pmf", "cdf"):
                unlisted = rows & ~rules.has_listed_id(table, id_column, rows, kind, output.ids)
                reason = (
                    f'output_type_id is "{table.cell(id_column, int(unlisted.argmax()))}", which tasks.json does not '
                    f"list for {kind} output in this round ({join_names(output.ids, 4)})."
                )
                self._fault(unlisted, f"{kind} id", reason)
                if kind == "pmf" and unlisted.any():  # the other probabilities are of no use without it
                    forecast = group_rows(*row_keys.identity)[0][self.run]
                    unlisted = rows & np.isin(forecast, forecast[unlisted])
                sound &= ~unlisted
                rows &= sound
            value = table.numbers(self.columns["value"], rows)
            np.copyto(numbers, value, where=rows)
            bounded = kind != "quantile" or self.parser.section.invalid_rows == "error"  # moving has its own warning
            odd = output.value.rejects(value, bounded=bounded)
            reason = f"value is {value[odd.argmax()]:g}, but the hub takes {output.value} for {kind} output."
            self._fault(odd, f"{kind} value", reason, kept=True)
        return sound, numbers

    def _records(
        self, row_keys: RowKeys, kinds: Labels, task: Ints, round_ids: Labels, rows: Bools, numbers: Floats
    ) -> list[ForecastRows]:
        """The distributions in some rows, each within the bounds of its own round and task."""
        forecast, first = group_rows(*row_keys.identity)
        main_task = task[first]  # of the tasks that take a forecast in several ways, that of its quantiles
        for chosen in (self.keep, self.keep & kinds.among({"quantile"})):
            main_task[forecast[chosen]] = task[chosen]
        settings = [(own.bounds, bool(own.categories)) for _, own in self.tasks]
        setting = np.array(list(map(settings.index, settings)))[main_task][forecast]
        required_levels = np.array([own.required_levels for _, own in self.tasks])[task]
        outputs = {self.columns[name]: self.table.columns[self.columns[name]] for name in OUTPUT_COLUMNS}
        outputs[self.columns["value"]] = pa.chunked_array([numbers])
        parts = []
        for index in np.unique(setting[self.keep]):
            chosen = rows & (setting == index)[self.run]
            if not chosen.any():
                continue
            table = replace(self.table, columns=outputs).take(chosen)
            bounds, has_categories = settings[index]
            context = replace(self.context, hub_bounds=bounds)
            if not has_categories and not self.parser.section.categories:
                context.categories = ()
            for part in nonparametric.records(table, replace(row_keys[self.run[chosen]], row=table.rows), context)[0]:
                run = self.run[np.searchsorted(self.table.rows, part.row_keys.row)]
                rules.check_levels(part, required_levels[run], self.faults)
                keys = {**part.row_keys.keys, ROUND: round_ids[run]}
                parts.append(replace(part, row_keys=replace(part.row_keys, keys=keys)))
        return parts


def _horizons(labels: Labels) -> Ints:
    numbers = [int(text) if re.fullmatch(r"[+-]?\d{1,9}", text) else NO_TIME for text in labels.names]
    return np.array([number if abs(number) <= MAX_HORIZON else NO_TIME for number in numbers], np.int64)[labels.codes]


def _run_starts(table: Table, columns: list[str]) -> Bools:
    """Which rows differ from the row before in any of these columns."""
    opens = np.arange(len(table)) == 0
    for name in columns:
        cells = table.columns[name]
        if cells.type.num_fields:
            table.labels(name)  # refuses a column of lists or records
        differ = pc.not_equal(cells[1:], cells[:-1])
        if cells.null_count:
            opens[1:] |= np.diff(cells.is_null().to_numpy())
            differ = differ.fill_null(False)
        opens[1:] |= differ.to_numpy()
    return np.asarray(opens)
