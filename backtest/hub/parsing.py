"""Turns one file of model output into forecasts, and checks each row against its round."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.times import DAY, NO_TIME, Period, format_times, periods_between, step, to_ticks
from backtest.distributions import Kind
from backtest.errors import InputError, collected_warnings
from backtest.hub import rules
from backtest.hub.config import NA, OUTPUT_COLUMNS, ROUND, Config, ModelTask, canonical
from backtest.hub.faults import Fault
from backtest.inputs.labels import Labels, group_rows, split_by
from backtest.inputs.layouts import nonparametric
from backtest.inputs.layouts.rows import OUTPUT_TYPES, ForecastRows, ParseContext, RowKeys, WarningCounter, concatenate
from backtest.inputs.layouts.timing import MAX_HORIZON
from backtest.inputs.readers import Source, Table, fold, load_table
from backtest.study.sources import Forecasts

PERIODS = {"day": Period("second", DAY), "week": Period("second", 7 * DAY), "month": Period("month")}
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

    def add(self, other: "Findings") -> None:
        self.used_rows += other.used_rows
        self.faults += other.faults
        self.counts += other.counts
        for column, values in other.values.items():
            self.values[column] = sorted({*values, *self.values.get(column, ())})


@dataclass(frozen=True)
class Parser:
    """All that the reading of a file depends on, besides the file."""

    config: Config
    section: Forecasts
    points: bool = False  # a mean or a median is a forecast where no distribution is given

    @cached_property
    def categories(self) -> tuple[str, ...]:
        """The labels of all categorical targets, in their order."""
        tasks = (task for task in self.config.tasks() if _has_labels(task) and task.metadata({}).is_step_ahead)
        listed = dict.fromkeys(label for task in tasks for label in task.output_type["pmf"].output_type_id.texts)
        return tuple(self.section.categories or listed)

    def context(self) -> ParseContext:
        return ParseContext(self.section, self.categories, points=self.points)

    def task_column(self, name: str) -> str | None:
        """The task column that a study means by a name."""
        return next((column for column in self.config.columns if fold(column) == fold(name)), None)

    def parse(self, file: ModelFile) -> tuple[ForecastRows | None, Findings]:
        """A file's sound forecasts. Until origins are worked out, `issued` holds the date of each one's round."""
        findings, parts = Findings(), []
        with collected_warnings() as findings.warnings:
            try:
                table = load_table(Source(file.path, file.name), self.section) if file.table is None else file.table
                table = replace(table, dated=True)
                findings.digest, findings.rows = table.digest, len(table)
                parts = self._readable_parts(file, table, findings)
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
        pieces, parts, splits = [table], [], 0
        while pieces:
            piece = _Piece(self, file, pieces.pop())
            try:
                parts += piece.records()
                findings.add(piece.findings)
            except InputError as error:
                forecast, splits = piece.forecast_numbers(), splits + 1
                if forecast.any() and splits <= _MAX_SPLITS:
                    later = forecast > forecast.max() // 2
                    pieces += [piece.table.take(later), piece.table.take(~later)]
                else:
                    fault = Fault(file.model, file.name, "unreadable", str(error), len(piece.table))
                    findings.add(replace(piece.findings, used_rows=0, faults=[fault], counts=[]))
        return parts


class _Piece:
    """Some rows of a file. Task values repeat over long runs of rows, so they are read and checked once a run."""

    def __init__(self, parser: Parser, file: ModelFile, table: Table) -> None:
        self.parser, self.config, self.file, self.table = parser, parser.config, file, table
        self.findings, self.counter = Findings(), WarningCounter()
        self.columns = {name: found for name in (*self.config.columns, *OUTPUT_COLUMNS) if (found := table.role(name))}
        opens = _run_starts(table, [found for name, found in self.columns.items() if name not in OUTPUT_COLUMNS[1:]])
        self.runs, self.run = table.take(opens), np.cumsum(opens) - 1
        self.keep = np.ones(len(self.runs), dtype=bool)  # the runs that are wanted and sound so far
        named = self.config.round(file.round_id)
        self.named = named is not None  # the file's name says which round it belongs to
        rounds = [named] if named else self.config.rounds
        self.tasks = [(round_, task) for round_ in rounds for task in round_.model_tasks]

    def forecast_numbers(self) -> Ints:
        """For each row, a number that the rows of one forecast share."""
        given = (self.runs.labels(found).codes for name, found in self.columns.items() if name not in OUTPUT_COLUMNS)
        return np.asarray(group_rows(np.zeros(len(self.runs), np.int64), *given)[0][self.run])

    def records(self) -> list[ForecastRows]:
        ticks = {name: self._dates(name) for name in (*self.config.date_columns, self.config.time_column) if name}
        values = {name: self._task_values(name, ticks.get(name)) for name in self.config.columns}
        kinds = self.runs.labels(self.columns["output_type"])
        kinds = Labels.of([name.lower() for name in kinds.names], kinds.codes)
        self.findings.values = {name: list(labels.names) for name, labels in values.items()}
        wanted = self._filter(values, kinds)
        self._drop_undated(values)
        task = self._match(values, kinds)
        parts = []
        if self.keep.any():
            round_ids = self._round_ids(values, task)
            row_keys = self._heads(values, ticks, task)
            sound, numbers = self._check_outputs(row_keys, kinds, task, wanted)
            parts = self._build(row_keys, kinds, task, round_ids, wanted & sound & self.keep[self.run], numbers)
        self.findings.counts = [(n, noun, what, at) for (noun, what), (n, at) in self.counter.events.items()]
        return parts

    def _fault(self, rule: str, rows: Bools, reason: str, *, kept: bool = False) -> None:
        if rows.any():
            example = f"{self.table.location(int(rows.argmax()))}: {reason}"
            fault = Fault(self.file.model, self.file.name, rule, example, int(rows.sum()), kept=kept)
            self.findings.faults.append(fault)

    def _drop(self, rule: str, runs: Bools, reason: str) -> None:
        self._fault(rule, (runs & self.keep)[self.run], reason)
        self.keep &= ~runs

    def _dates(self, name: str) -> Ints:
        if (column := self.columns.get(name)) is None:
            return np.full(len(self.runs), NO_TIME)
        times = self.runs.times(column, required=False)
        if times.kind != "date":
            self.runs.check(column, times.ticks != NO_TIME, "which is not a date. Write it as 2026-01-31.")
        return times.ticks

    def _task_values(self, name: str, ticks: Ints | None) -> Labels:
        """A task column in the hub's own spelling. An absent one is NA, unless the hub has only one value for it."""
        if (column := self.columns.get(name)) is None:
            only = {text for _, task in self.tasks for text in task.allowed(name).accepted}
            return Labels.constant(only.pop() if len(only) == 1 and ticks is None else NA, len(self.runs))
        if ticks is None and any(task.allowed(name).are_dates for _, task in self.tasks):
            ticks = self._dates(name)
        if ticks is not None:
            distinct, codes = np.unique(ticks, return_inverse=True)
            return Labels.of([text or NA for text in format_times(distinct, "date")], codes)
        labels, listed = self.runs.labels(column), self.config.listed(name)
        texts = (NA if text.casefold() in _GAPS and text not in listed else text for text in labels.names)
        return Labels.of(self.config.respelled(name, texts), labels.codes)

    def _filter(self, values: dict[str, Labels], kinds: Labels) -> Bools:
        """Apply the study's filters to the runs, and give the rows that its filters on other columns let through."""
        context, rows = self.parser.context(), np.ones(len(self.table), dtype=bool)
        for key, name, _, _ in context.filters:
            if column := self.parser.task_column(name):
                self.keep &= context.wanted(name, values[column])
            elif name != "expert":
                rows &= context.wanted(name, self.table.labels(self.table.role(name) or self.table.require(name, key)))
        self.findings.values |= {name: sorted(seen) for name, seen in context.seen.items()}
        self.keep &= ~kinds.among(set(OUTPUT_TYPES) - set(context.output_types))
        return rows

    def _drop_undated(self, values: dict[str, Labels]) -> None:
        """Leave out the targets that have no horizon, unless the hub says that they should."""
        undated = np.ones(len(self.runs), dtype=bool)
        for name in {"horizon", self.config.time_column} & values.keys():
            undated &= values[str(name)].among({NA})
        for about in (about for _, task in self.tasks for about in task.target_metadata if about.target_keys):
            keys = [values[name].among({str(value)}) for name, value in about.target_keys.items() if name in values]
            undated = np.where(np.all(keys, axis=0), not about.is_step_ahead, undated) if keys else undated
        rows = (undated & self.keep)[self.run]
        self.counter.add(int(rows.sum()), "row", _NOT_AHEAD, self.table.location(int(rows.argmax())))
        self.keep &= ~undated

    def _match(self, values: dict[str, Labels], kinds: Labels) -> Ints:
        """Each run's task. A run that no task accepts is dropped, for what the nearest task has against it."""
        labels = values | {"output_type": kinds}
        round_id = self.file.round_id if self.named else None
        optional = {*self.config.derived_columns, "horizon", self.config.time_column}
        nearest, objection = rules.match_tasks(self.config, self.tasks, labels, round_id, optional)
        for name in filter(None, objection[self.keep].used().names):
            runs = self.keep & objection.among({name})
            first = int(runs.argmax())
            task = self.tasks[nearest[first]]
            text = labels[name].text(first)
            if name not in self.columns:
                self._drop(name, runs, f'the file has no column "{name}", which tasks.json asks for.')
            elif not self.named and name == task[0].id_column:
                self._drop("round", runs, f"tasks.json does not list the round {text}.")
            else:
                self._drop(name, runs, rules.unlisted_value(task, name, text, round_id))
        return nearest

    def _round_ids(self, values: dict[str, Labels], task: Ints) -> Labels:
        texts = np.empty(len(task), object)
        for index, runs in split_by(task):
            round_, column = self.tasks[index][0], self.tasks[index][0].id_column
            texts[runs] = (
                np.array(values[column].names, object)[values[column].codes[runs]] if column else round_.round_id
            )
        return Labels.of(texts.tolist())

    def _heads(self, values: dict[str, Labels], ticks: dict[str, Ints], task: Ints) -> RowKeys:
        """What each run forecasts. Any two of its round's date, its horizon and its time give the third."""
        config, size = self.config, len(self.runs)
        date, time = np.full(size, NO_TIME), ticks.get(config.time_column or "", np.full(size, NO_TIME)).copy()
        horizon = self._horizons(values)
        group, first = group_rows(task, *(values[name].codes for name in config.target_columns))
        for code, runs in split_by(group):
            round_, own = self.tasks[task[first[code]]]
            about = own.metadata({name: values[name].text(first[code]) for name in config.target_columns})
            period, due = PERIODS[about.time_unit], round_.submissions_due.end
            runs = runs[self.keep[runs]]
            counted, dated = horizon[runs] != NO_TIME, time[runs] != NO_TIME
            steps = np.where(counted, horizon[runs], 0)
            if column := config.date_column(round_):
                date[runs] = ticks[column][runs]
            else:
                closes = NO_TIME if isinstance(due, int | None) else to_ticks(np.datetime64(due))
                date[runs] = np.where(counted, step(time[runs], period, -steps), closes)
            time[runs] = np.where(dated | ~counted, time[runs], step(date[runs], period, steps))
            runs = runs[~counted & dated & (date[runs] != NO_TIME)]
            horizon[runs] = periods_between(date[runs], time[runs], period)
        lacking = (date == NO_TIME) | (time == NO_TIME)
        self._drop("time", lacking, "it needs two of the round's date, the horizon and the date that is forecast.")
        numbers, codes = np.unique(horizon, return_inverse=True)
        keys = {name: values[name] for name in config.series_columns}
        keys["horizon"] = Labels.of([str(number) for number in numbers], codes)
        expert, file = (Labels.constant(name, size) for name in (self.file.model, self.file.name))
        origin, outcome = np.full(size, NO_TIME), np.full(size, np.nan)
        return RowKeys("date", keys, expert, time, origin, horizon, date, outcome, file, self.runs.rows)

    def _horizons(self, values: dict[str, Labels]) -> Ints:
        labels = values.get("horizon") or Labels.constant(NA, len(self.runs))
        whole = [re.fullmatch(r"[+-]?\d{1,9}", text) and abs(int(text)) <= MAX_HORIZON for text in labels.names]
        numbers = [int(text) if fits else NO_TIME for text, fits in zip(labels.names, whole, strict=True)]
        return np.array(numbers, dtype=np.int64)[labels.codes]

    def _check_outputs(self, row_keys: RowKeys, kinds: Labels, task: Ints, wanted: Bools) -> tuple[Bools, Floats]:
        """The rows whose ids are listed, and their values. One that the hub would reject is reported, but used."""
        table, entry, sound = self.table, self.columns["output_type_id"], np.ones(len(self.table), dtype=bool)
        (group, first), numbers = group_rows(task, kinds.codes), np.full(len(table), np.nan)
        for code in np.unique(group[self.keep]):
            kind = kinds.text(first[code])
            output = self.tasks[task[first[code]]][1].output_type[kind]
            rows = wanted & (self.keep & (group == code))[self.run]
            if output.ids and kind in ("quantile", "pmf", "cdf"):
                unlisted = rows & ~_listed_ids(table, entry, rows, kind, output.ids)
                reason = rules.unlisted_id(kind, output, table.cell(entry, int(unlisted.argmax())))
                self._fault(f"{kind} id", unlisted, reason)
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
            self._fault(f"{kind} value", odd, reason, kept=True)
        return sound, numbers

    def _build(
        self, row_keys: RowKeys, kinds: Labels, task: Ints, round_ids: Labels, rows: Bools, numbers: Floats
    ) -> list[ForecastRows]:
        """The distributions, each within the bounds of its own round and task."""
        forecast, first = group_rows(*row_keys.identity)
        own = task[first]  # of the tasks that take a forecast in several ways, that of its quantiles
        for chosen in (self.keep, self.keep & kinds.among({"quantile"})):
            own[forecast[chosen]] = task[chosen]
        settings = [(_bounds(each), _has_labels(each)) for _, each in self.tasks]
        setting = np.array([settings.index(each) for each in settings])[own][forecast]
        outputs = {self.columns[name]: self.table.columns[self.columns[name]] for name in OUTPUT_COLUMNS}
        outputs[self.columns["value"]] = pa.chunked_array([numbers])
        parts: list[ForecastRows] = []
        for index in np.unique(setting[self.keep]):
            (bounds, labelled), chosen = settings[index], rows & (setting == index)[self.run]
            if not chosen.any():
                continue
            table = replace(self.table, columns=outputs).take(chosen)
            context = replace(self.parser.context(), hub_bounds=bounds, counter=self.counter)
            if not labelled and not self.parser.section.categories:
                context.categories = ()
            for part in nonparametric.records(table, replace(row_keys[self.run[chosen]], row=table.rows), context)[0]:
                run = self.run[np.searchsorted(self.table.rows, part.row_keys.row)]
                self._check_levels(part, task[run])
                parts.append(
                    replace(part, row_keys=replace(part.row_keys, keys={**part.row_keys.keys, ROUND: round_ids[run]}))
                )
            self.findings.used_rows += len(table)
        return parts

    def _check_levels(self, part: ForecastRows, task: Ints) -> None:
        """A forecast that lacks some required levels still makes a distribution, so it is reported and used."""
        required = np.array([_required_levels(each) for _, each in self.tasks])[task]
        given = part.distributions.size // 2 - 1  # after two bounds come the levels and their values
        if (short := (part.distributions.kind == Kind.QUANTILES) & (given < required)).any():
            at = int(short.argmax())
            example = (
                f"{part.row_keys.location(at)}: this forecast has {given[at]} of the {required[at]} required levels."
            )
            fault = Fault(self.file.model, self.file.name, "levels", example, int(short.sum()), "forecast", kept=True)
            self.findings.faults.append(fault)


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


def _listed_ids(table: Table, column: str, rows: Bools, kind: str, ids: tuple[str, ...]) -> Bools:
    if kind == "quantile":
        level: Floats = table.numbers(column, rows)
        percent = (level > 1).sum() > rows.sum() / 2
        return np.isin((level / (100 if percent else 1)).round(6), np.array(ids, dtype=float).round(6))
    labels, listed = table.labels(column), set(map(canonical, ids))
    return labels.among(
        {text for text in labels.names if {canonical(text), canonical(text.replace(",", "."))} & listed}
    )


def _bounds(task: ModelTask) -> tuple[float, float]:
    """The least and the greatest value of a task's target."""
    found = (task.output_type[kind].value.bounds for kind in ("quantile", "sample") if kind in task.output_type)
    return next(found, (-np.inf, np.inf))


def _has_labels(task: ModelTask) -> bool:
    """Whether it takes probabilities of categories, rather than of numbers or intervals."""
    return "pmf" in task.output_type and not all(map(nonparametric.is_numeric, task.output_type["pmf"].ids))


def _required_levels(task: ModelTask) -> int:
    """The levels 0 and 1 aside, which state bounds."""
    output = task.output_type.get("quantile")
    return sum(0 < float(level) < 1 for level in output.output_type_id.required) if output else 0
