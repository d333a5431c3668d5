"""A hub's configuration, as the hubverse schemas lay it out.

`tasks.json` is a list of rounds. Each round has its own model tasks, and each of those has its own task values, output
types, ids and bounds. Only the properties that bear on forecasts are modelled, for every version of the schemas.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from functools import cached_property
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

import pyjson5
from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, ValidationError, model_validator

from backtest.core.arrays import Bools, Floats
from backtest.core.times import DAY, Period
from backtest.errors import InputError
from backtest.inputs.layouts.nonparametric import is_numeric
from backtest.inputs.limits import require_within
from backtest.inputs.readers.table import tidy
from backtest.study.document import to_text

if TYPE_CHECKING:
    import pyarrow as pa

NA = "NA"  # the value of a task column that a task does not use
ROUND = "(round)"  # stands for a round's id among the names of task columns
OUTPUT_COLUMNS = ("output_type", "output_type_id", "value")
ROUND_DATE_NAMES = ("reference_date", "origin_date", "forecast_date", "nowcast_date", "round_id")
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_PERIODS = {"day": Period("second", DAY), "week": Period("second", 7 * DAY), "month": Period("month")}
_MAX_BYTES = 100_000_000

Item = TypeVar("Item")
Listed = Annotated[list[Item], BeforeValidator(lambda given: given if isinstance(given, list) else [given])]
Scalar = bool | int | float | str


def spell(value: Scalar) -> str:
    """A value of `tasks.json` as a file must spell it: the level 1.0 is `1`."""
    if isinstance(value, bool):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def canonical(text: str) -> str:
    """What the spellings of one value share: `01`, `1` and `1.0` agree, and so do `[0, 1)` and `[0,1)`."""
    text = tidy(text)
    if _NUMBER.fullmatch(text):
        return f"{float(text) + 0:.12g}"
    return text.upper() if text.upper() in ("TRUE", "FALSE") else text.replace(", ", ",")


class _Part(BaseModel):
    """An object of the schemas, in which null means the same as leaving a property out."""

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        return {key: value for key, value in given.items() if value is not None} if isinstance(given, dict) else given


class Allowed(_Part):
    """The values of a task column, or the ids of an output type."""

    required: Listed[Scalar] = []
    optional: Listed[Scalar] = []

    @cached_property
    def texts(self) -> tuple[str, ...]:
        """All of them, as a file spells them."""
        return tuple(dict.fromkeys(map(spell, (*self.required, *self.optional))))

    @cached_property
    def accepted(self) -> frozenset[str]:
        """What a cell may hold. A column with no values must be NA."""
        return frozenset(self.texts or (NA,))

    @cached_property
    def are_dates(self) -> bool:
        return any(text != NA for text in self.texts) and all(ISO_DATE.fullmatch(t) for t in self.accepted - {NA})


_UNUSED = Allowed()


class ValueRule(_Part):
    """What the column `value` may hold."""

    type: Literal["double", "integer", "numeric"] = "double"
    minimum: float | None = None
    maximum: float | None = None

    @property
    def bounds(self) -> tuple[float, float]:
        return -inf if self.minimum is None else self.minimum, inf if self.maximum is None else self.maximum

    def rejects(self, values: Floats, *, bounded: bool = True) -> Bools:
        """The values of the wrong type and, if they must be `bounded`, those beyond the bounds."""
        low, high = self.bounds if bounded else (-inf, inf)
        return (values < low) | (values > high) | (self.type == "integer" and values % 1 > 0)

    def __str__(self) -> str:
        limits = [f" {word} {at:g}" for word, at in (("from", self.minimum), ("up to", self.maximum)) if at is not None]
        return ("whole numbers" if self.type == "integer" else "finite numbers") + "".join(limits)


class SampleRule(_Part):
    """How many samples are wanted, and over which task columns one sample is a joint draw."""

    type: Literal["character", "integer"] = "integer"
    max_length: int | None = None
    min_samples_per_task: int = 1
    max_samples_per_task: int | None = None
    compound_taskid_set: Listed[str] | None = None  # the columns that are constant within a sample; all, if not given
    is_required: bool = False  # where version 3 says it


class OutputType(_Part):
    """One way in which a task is forecast, such as by quantiles."""

    output_type_id: Allowed = Field(default=_UNUSED, validation_alias=AliasChoices("output_type_id", "type_id"))
    output_type_id_params: SampleRule = SampleRule()
    is_required: bool | None = None
    value: ValueRule = ValueRule()

    @property
    def required(self) -> bool:
        """Whether a submission must hold it. Before version 4, having a required id said so."""
        if self.is_required is not None:
            return self.is_required
        return self.output_type_id_params.is_required or bool(self.output_type_id.required)

    @cached_property
    def ids(self) -> tuple[str, ...]:
        """The levels, thresholds or labels; in rising order if they are numbers."""
        texts = [text for text in self.output_type_id.texts if text != NA]
        return tuple(sorted(texts, key=float) if all(map(_NUMBER.fullmatch, texts)) else texts)


class TargetMetadata(_Part):
    """What one target is, and the unit of its horizons."""

    target_keys: dict[str, Scalar] = {}
    target_type: str = "continuous"
    is_step_ahead: bool = True
    time_unit: Literal["day", "week", "month"] = "week"

    @property
    def period(self) -> Period:
        return _PERIODS[self.time_unit]

    def describes(self, values: Mapping[str, str]) -> bool:
        return all(values.get(name) == spell(value) for name, value in self.target_keys.items())


class ModelTask(_Part):
    """Every combination of some task values, with the output types that they share."""

    task_ids: dict[str, Allowed]
    output_type: dict[str, OutputType]
    target_metadata: list[TargetMetadata] = []

    @model_validator(mode="after")
    def _levels_are_numbers(self) -> Self:
        for level in self.output_type.get("quantile", OutputType()).ids:
            if not _NUMBER.fullmatch(level):
                raise ValueError(f'the quantile level "{level}" is not a number')
        return self

    def allowed(self, column: str) -> Allowed:
        return self.task_ids.get(column, _UNUSED)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value of its target."""
        output = self.output_type.get("quantile") or self.output_type.get("sample") or OutputType()
        return output.value.bounds

    @cached_property
    def categories(self) -> tuple[str, ...]:
        """The labels that it takes probabilities of, unless they are numbers or intervals."""
        output = self.output_type.get("pmf") or OutputType()
        return () if all(map(is_numeric, output.ids)) else output.output_type_id.texts

    @cached_property
    def required_levels(self) -> int:
        """How many quantiles it requires. The levels 0 and 1 do not count, since they state bounds."""
        output = self.output_type.get("quantile") or OutputType()
        return sum(0 < float(level) < 1 for level in output.output_type_id.required if level != NA)

    def accepts(self, values: Mapping[str, str]) -> bool:
        """Whether it lists each of these task values."""
        return all(value in self.allowed(column).accepted for column, value in values.items())

    def metadata(self, values: Mapping[str, str]) -> TargetMetadata:
        """The description of the target that these task values name."""
        matching = (about for about in self.target_metadata if about.describes(values))
        return next(matching, self.target_metadata[-1] if self.target_metadata else TargetMetadata())


class SubmissionsDue(_Part):
    """The last day for a round's submissions: a date, or days from the date in a task column."""

    relative_to: str | None = None
    end: int | date | None = None


class Round(_Part):
    """One named round, or one round for each value of a task column."""

    round_id_from_variable: bool = False
    round_id: str = ""
    model_tasks: list[ModelTask] = Field(min_length=1)
    submissions_due: SubmissionsDue = SubmissionsDue()
    last_data_date: date | None = None  # of the newest data that its models may use
    file_format: Listed[str] = []
    derived_task_ids: Listed[str] | None = None

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The task columns of its files."""
        return tuple(dict.fromkeys(name for task in self.model_tasks for name in task.task_ids))

    @cached_property
    def id_column(self) -> str | None:
        """The task column that holds a round's id, unless the round is named."""
        if self.round_id_from_variable or not self.round_id:
            return next((name for name in (self.round_id, *ROUND_DATE_NAMES) if name in self.columns), None)
        return None

    @cached_property
    def ids(self) -> frozenset[str]:
        """The ids that start its files' names."""
        return frozenset(self.values(self.id_column) if self.id_column else [self.round_id])

    @cached_property
    def without_task_values(self) -> str:
        """All its other settings, as JSON."""
        return self.model_dump_json(exclude={"model_tasks": {"__all__": {"task_ids"}}})

    def values(self, column: str) -> list[str]:
        """What any of its tasks lists for a column."""
        return list(dict.fromkeys(text for task in self.model_tasks for text in task.allowed(column).texts))

    def holds_dates(self, column: str) -> bool:
        return any(task.allowed(column).are_dates for task in self.model_tasks)


class Admin(_Part):
    """`admin.json`."""

    name: str = ""
    file_format: Listed[str] = []
    model_output_dir: str = "model-output"


class Dataset(_Part):
    """What `target-data.json` says of the time series or of the oracle output."""

    observable_unit: Listed[str] | None = None


class TargetDataConfig(Dataset):
    """`target-data.json`."""

    date_col: str | None = None
    time_series: Dataset = Field(default=Dataset(), validation_alias=AliasChoices("time-series", "time_series"))
    oracle_output: Dataset = Field(default=Dataset(), validation_alias=AliasChoices("oracle-output", "oracle_output"))


class Config(_Part):
    """`tasks.json`, with the other files of `hub-config` beside it."""

    rounds: list[Round] = Field(min_length=1)
    derived_task_ids: Listed[str] = []
    output_type_id_datatype: Literal["auto", "character", "double", "integer", "logical", "Date"] = "auto"
    admin: Admin = Admin()
    target_data: TargetDataConfig = TargetDataConfig()
    metadata_schema: dict[str, Any] = {}  # model-metadata-schema.json

    def tasks(self) -> Iterator[ModelTask]:
        return (task for round_ in self.rounds for task in round_.model_tasks)

    def round(self, round_id: str) -> Round | None:
        """The round that has this id."""
        return next((round_ for round_ in self.rounds if round_id in round_.ids), None)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The task columns of all rounds."""
        return tuple(dict.fromkeys(name for round_ in self.rounds for name in round_.columns))

    @cached_property
    def time_column(self) -> str | None:
        """The task column with the date that is forecast."""
        starts = {round_.id_column for round_ in self.rounds} | set(ROUND_DATE_NAMES)
        names = (self.target_data.date_col, "target_end_date", "target_date", "date")
        return next((name for name in names if name in self.columns and name not in starts), None)

    def date_column(self, round_: Round) -> str | None:
        """The task column with the date from which a round's horizons count."""
        names = (round_.id_column, *ROUND_DATE_NAMES, round_.submissions_due.relative_to, *round_.columns)
        return next((name for name in names if name and name != self.time_column and round_.holds_dates(name)), None)

    @cached_property
    def date_columns(self) -> tuple[str, ...]:
        """The date columns of all rounds. Nearly every hub has just one."""
        return tuple(dict.fromkeys(filter(None, map(self.date_column, self.rounds))))

    @cached_property
    def target_columns(self) -> tuple[str, ...]:
        """The task columns that name the target."""
        keys = (key for task in self.tasks() for about in task.target_metadata for key in about.target_keys)
        return tuple(name for name in dict.fromkeys((*keys, "target")) if name in self.columns)

    @cached_property
    def series_columns(self) -> tuple[str, ...]:
        """The task columns that may say what is forecast rather than when, those that name the target first."""
        timing = {*self.date_columns, self.time_column, "horizon"}
        return tuple(name for name in dict.fromkeys((*self.target_columns, *self.columns)) if name not in timing)

    def derived(self, round_: Round) -> set[str]:
        """The task columns whose values follow from other columns, or from the round."""
        declared = set(self.derived_task_ids if round_.derived_task_ids is None else round_.derived_task_ids)
        if self.time_column and "horizon" in round_.columns and "horizon" not in declared:
            declared.add(self.time_column)
        further = {*ROUND_DATE_NAMES, round_.id_column} & set(round_.columns) - {self.date_column(round_)}
        return declared | {name for name in further if name}

    @cached_property
    def derived_columns(self) -> frozenset[str]:
        """The columns that are derived in any round."""
        return frozenset(name for round_ in self.rounds for name in self.derived(round_)) - {*self.target_columns}

    def metadata(self, values: Mapping[str, str]) -> TargetMetadata:
        """A target's description in the latest task that fits it best: first by its name, then by its other columns."""
        given = [(name, values[name]) for name in self.series_columns if name in values]
        latest_first = list(self.tasks())[::-1]
        task = max(latest_first, key=lambda task: [value in task.allowed(name).accepted for name, value in given])
        return task.metadata(values)

    def file_formats(self, round_id: str) -> list[str]:
        """The formats in which a round takes submissions. A hub that does not say takes them all."""
        round_ = self.round(round_id)
        assert round_ is not None
        return [name.lower() for name in round_.file_format or self.admin.file_format] or ["csv", "parquet", "arrow"]

    @cached_property
    def listed(self) -> dict[str, set[str]]:
        """What any round lists for each task column."""
        return {name: {text for round_ in self.rounds for text in round_.values(name)} for name in self.columns}

    def respelled(self, column: str, texts: Iterable[str]) -> list[str]:
        """Task values as the hub spells them, where a program has saved `01` or `1` as another number."""
        spellings = self._spellings[column]
        return [text if text in self.listed[column] else spellings.get(canonical(text)) or text for text in texts]

    @cached_property
    def _spellings(self) -> dict[str, dict[str, str | None]]:
        """By column and canonical form, the listed value that has it; None if several do."""
        found: dict[str, dict[str, str | None]] = {column: {} for column in self.columns}
        for column, texts in self.listed.items():
            for text in texts:
                found[column][canonical(text)] = None if canonical(text) in found[column] else text
        return found

    def schema_of_files(self) -> "pa.Schema":
        """The type of each column in a Parquet file, which all rounds and output types settle together."""
        from hubdata import create_hub_schema

        tasks = self.model_dump(include={"rounds", "output_type_id_datatype"})
        for task in (task for round_ in tasks["rounds"] for task in round_["model_tasks"]):
            for output in task["output_type"].values():  # the first schemas call a double "numeric"
                output["value"]["type"] = output["value"]["type"].replace("numeric", "double")
        return create_hub_schema(tasks, partitions=None)


def read_config(folder: Path) -> Config:
    """The configuration of the hub in a folder."""
    path = folder / "hub-config" / "tasks.json"
    if not os.path.isfile(path):
        cause = "it has no hub-config/tasks.json" if os.path.isdir(folder) else "there is no such folder"
        raise InputError(f"[forecasts] hub: {folder} is not a hub: {cause}. Name the folder that holds hub-config.")
    files = {"admin": "admin.json", "target_data": "target-data.json", "metadata_schema": "model-metadata-schema.json"}
    parts = {part: _read_json(path.with_name(name)) for part, name in files.items()}
    parts["admin"]["name"] = parts["admin"].get("name") or folder.resolve().name or "hub"
    try:
        config = Config.model_validate(_read_json(path) | parts)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(str(step) for step in fault["loc"] if step not in files)
        raise InputError(
            f"{path.with_name(files.get(str(fault['loc'][0]), path.name))} does not follow the hubverse schema at "
            f"{where}: {fault['msg'].removeprefix('Value error, ')}. Validate it with hubAdmin."
        ) from None
    if config.time_column is None and not (config.date_columns and "horizon" in config.columns):
        raise InputError(
            f"{folder}: tasks.json needs a target_end_date, or a horizon with a date for each round, such as "
            f"reference_date. Its task columns are: {', '.join(config.columns)}."
        )
    return config


def _read_json(path: Path) -> dict[str, Any]:
    if not path.is_file():
        return {}
    require_within(path.stat().st_size, _MAX_BYTES, str(path), "bytes", "Is it a data file?")
    try:
        document = pyjson5.decode(to_text(path.read_bytes()))  # some hubs' files have comments
    except (OSError, pyjson5.Json5Exception) as error:
        cause = getattr(error, "message", error)
        raise InputError(f"{path} cannot be read as JSON: {cause}. Pull the hub again, or tell its team.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} does not follow the hubverse schema: it is not an object. Validate it with hubAdmin.")
    return document
