"""The sections of a study that say where its data are: [forecasts], [covariates] and [outcomes]."""

import codecs
import os
import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    AliasChoices,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from backtest.core.times import PeriodName
from backtest.study.section import Section, StudyPath, beside_study

Transform = Literal["none", "log", "diff", "log_diff", "diff2", "log_diff2", "pct_change", "pct_change_diff"]
OutputType = Literal["quantile", "sample", "pmf", "cdf", "mean", "median", "point"]
Family = Literal["normal", "student_t", "lognormal", "poisson", "negative_binomial"]

DURATION = re.compile(r"\s*(\d{1,6})\s*(hour|day|week|month|quarter|year)s?\s*")
_FOR_TABLES = ("wide", "steps", "layout", "levels", "per_file", "target", "horizon", "distribution", "first_period")


def _is_data(value: object) -> bool:
    """Whether this is a pandas, xarray or Dask object, or a table with Arrow's interface. Nothing is imported."""
    return hasattr(value, "__arrow_c_stream__") or any(
        kind.__module__.split(".")[0] in ("pandas", "xarray", "dask") for kind in type(value).__mro__
    )


def _one_source(value: object, info: ValidationInfo) -> Any:
    if _is_data(value):
        return value
    if not isinstance(value, str | os.PathLike) or not str(value):
        raise ValueError("should be a file's path or, in Python, a pandas, Polars, Arrow or xarray object")
    return beside_study(Path(value), info)


def _sources(value: object, info: ValidationInfo) -> Any:
    if value is None:
        return None
    if _is_data(value) or not isinstance(value, Mapping | list | tuple):
        return _one_source(value, info)
    if not value:
        raise ValueError("should name at least one file")
    if isinstance(value, Mapping):
        return {str(name): _one_source(item, info) for name, item in value.items()}
    return [_one_source(item, info) for item in value]


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


def _texts(value: object) -> object:
    value = _listed(value)
    return [str(item) if isinstance(item, int) else item for item in value] if isinstance(value, list) else value


def _numbered(value: object) -> object:
    return {name: number for number, name in enumerate(value, 1)} if isinstance(value, list) else value


def _span(value: Any) -> Any:
    for span in value.values() if isinstance(value, dict) else [value]:
        periods = isinstance(span, int) and not isinstance(span, bool) and 0 <= span <= 1_000_000
        if not (periods or span is None or (isinstance(span, str) and DURATION.fullmatch(span))):
            raise ValueError(f'{span!r} is neither a number of periods, 0 or more, nor a length such as "30 days"')
    return value


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if not bounds[0] < bounds[1]:
        raise ValueError("should be [lower, upper], with lower below upper; -inf or inf leaves a side open")
    return bounds


def _time(value: object) -> object:
    return value if value is None or isinstance(value, int | str | date) else str(value)


# A path or glob, a list of them, or a table of names and paths. In Python, pandas and xarray objects too.
Location = Annotated[Any, PlainValidator(_sources)]
Names = Annotated[list[str], BeforeValidator(_texts)]
Span = int | str  # periods of the table, or a length such as "30 days"
Spans = Annotated[Any, AfterValidator(_span)]  # one span, or a table of them by variable
Time = Annotated[Any, BeforeValidator(_time)]
Horizon = Annotated[int, Field(ge=1, le=100_000)]
Width = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Factor = Annotated[float, Field(allow_inf_nan=False)]
Bounds = Annotated[tuple[float, float], AfterValidator(_ordered)]


class TableSection(Section):
    """Where a table is, and how to read it."""

    path: Location = Field(default=None, validation_alias=AliasChoices("path", "data"))
    """A file, a glob, a list of them, or a table of names and files, relative to the study. In Python, also a
    DataFrame. It may be spelled `data`."""
    columns: dict[str, str | list[str]] = {}
    """Our name for a column, then the file's, as in `{ time = "date" }`. `target` may list several. A time may
    stand in two columns, as `year` and one of `week`, `month` and `quarter`."""
    ignore: Names = []
    """The columns that are not read."""
    steps: Annotated[dict[str, Horizon], BeforeValidator(_numbered)] = {}
    """The columns that hold one horizon each: a list from one period ahead, or a table such as `{ h1 = 1, h4 = 4 }`."""
    first_period: Time = None
    """The quarter, month or day that time 1 stands for, where times are whole numbers."""
    period: PeriodName | None = None
    """What each time stands for, where that cannot be told. `"exact"` takes times as they are written."""
    timezone: str | None = None
    """The time zone of clock times that have no offset, such as `"Europe/Berlin"`. Without it they are UTC."""
    sheet: str | int | None = None
    """A workbook's sheet, by name or by number from 1. By default, the one that has a time column."""
    object: str | None = None
    """The table to take from an R file that holds several."""
    date_order: Literal["dmy", "mdy"] | None = None
    """Whether the day or the month comes first. It is needed only where no date settles that."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. It is needed only where every number looks like `1,234`."""
    encoding: str | None = None
    """The encoding of text files, if it is not UTF-8, UTF-16 or Windows-1252."""
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    """The character between cells, if it is not a comma, semicolon, tab, bar or space."""

    @model_validator(mode="before")
    @classmethod
    def _bare_source(cls, value: Any) -> Any:
        if _is_data(value) or isinstance(value, str | os.PathLike | list):
            return {"path": value}
        if not isinstance(value, dict):
            return value
        choices = {name: getattr(field.validation_alias, "choices", ()) for name, field in cls.model_fields.items()}
        names = {alias: name for name, aliases in choices.items() for alias in aliases}
        for key in value:
            if names.get(key, key) != key and names[key] in value:
                raise ValueError(f"has both {names[key]} and {key}, which mean the same. Keep one")
        return {names.get(key, key): item for key, item in value.items()}

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            return name and codecs.lookup(name).name
        except (LookupError, ValueError):
            raise ValueError(f'"{name}" is not known. Write one such as "utf-8" or "cp1252"') from None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError('should name a time zone, such as "Europe/Berlin" or "UTC"') from None

    @field_validator("delimiter")
    @classmethod
    def _plain_delimiter(cls, delimiter: str | None) -> str | None:
        if delimiter and (not delimiter.isascii() or delimiter in '"\r\n\0'):
            raise ValueError('should be one plain character, such as ";" or "\\t"')
        return delimiter

    @field_validator("columns")
    @classmethod
    def _one_column_a_role(cls, columns: dict[str, Any]) -> dict[str, Any]:
        for role, column in columns.items():
            if not column or (isinstance(column, list) and role != "target"):
                raise ValueError(f"{role} should name one column; only target may list several")
        return columns


class Forecasts(TableSection):
    """Forecasts that were made elsewhere: in tables, or in a hubverse hub."""

    partial: ClassVar[bool] = False  # the tables hold only a part, so a filter may name a value that none has

    hub: StudyPath | None = None
    """The folder of a hubverse hub, in place of `path`."""
    horizon: Horizon | Literal["previous"] | Annotated[str, AfterValidator(_span)] | None = Field(
        default=None, union_mode="left_to_right"
    )
    """How far ahead the forecasts were made, where no column says so: a number of periods, or a length such as
    `"7 days"`. With `"previous"`, each forecast's origin is its target's previous time."""
    dated_by: Literal["origin", "first_step", "time"] | None = None
    """What the date of a row with `steps` is: the last period known, the period of the first step, or the period that
    all its steps forecast."""
    layout: Literal["long", "nixtla"] | None = None
    """`"nixtla"` reads every other column of numbers as a model, and `"long"` never does. By default the headers
    decide."""
    levels: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}
    """The level of the quantiles below each header, as in `{ Q1 = 0.25 }`, where the headers do not tell."""
    rescale: bool = False
    """Make each forecast's probabilities sum to 1, even where rounding cannot explain their sum."""
    lower_is_better: bool | None = None
    """Whether the log scores are given as losses, with their sign changed. It is needed only where they look so."""
    floor: Factor | None = None
    """Raise every log score to at least this value, minus infinity included."""
    wide: Literal["density", "log_score", "point", "probability"] | None = None
    """What the columns hold, where each column without another role is an expert."""
    per_file: Literal["expert", "target"] | None = None
    """What a file's name stands for. By default it is the expert, if no column gives that."""
    target: str | None = None
    """The name of the one target of a table without a target column."""
    distribution: Family | None = None
    """The family of all rows that name none."""
    categories: Names = []
    """The categories, in their order. Words have no order without this key. Numbers listed here are labels."""
    resolution: Width | dict[str, Width] | None = None
    """The step in which outcomes are reported, for all targets or by target; 0 asks for densities. By default it is
    inferred."""
    bounds: Bounds | dict[str, Bounds] | None = None
    """The lower and upper bound of quantiles and pooled forecasts, for all targets or by target. `inf` leaves a side
    open."""
    benchmarks: Names = []
    """Experts that are ranked but never pooled. By default, a hub's own ensembles and baselines, and a table's models
    that are called ensembles."""
    keep_slips: bool = False
    """Pool even a forecast that lies absurdly far from the other members and from the recent outcomes."""
    rivals: bool = True
    """Rank the mean and the median of the members' quantiles too."""
    models: Literal["designated"] | Names | None = Field(
        default=None, validation_alias=AliasChoices("models", "experts"), union_mode="left_to_right"
    )
    """The experts to read, besides the benchmarks. For a hub, `"designated"` follows each model's metadata. It may
    be spelled `experts`."""
    min_members: Annotated[int, Field(ge=1, le=100_000)] = 1
    """Leave out the forecasts that fewer pooled experts than this have made."""
    exclude_models: Names = Field(default=[], validation_alias=AliasChoices("exclude_models", "exclude_experts"))
    """The experts to leave out. It may be spelled `exclude_experts`."""
    locations: Names | None = None
    """The values of the column `location` to read."""
    exclude_locations: Names = []
    """The values of the column `location` to leave out."""
    output_types: Annotated[list[OutputType], BeforeValidator(_listed)] | None = None
    """The kinds of rows to read, the preferred one first. By default, `quantile`, `sample`, `pmf` and `cdf`."""
    exclude_output_types: Annotated[list[OutputType], BeforeValidator(_listed)] = []
    """The kinds of rows to leave out."""
    include: dict[str, Names] = {}
    """The values to read, by column, as in `{ horizon = [1, 2] }`."""
    exclude: dict[str, Names] = {}
    """The values to leave out, by column."""
    data_lag: Annotated[int, Field(ge=0, le=100_000)] = 1
    """For a hub without vintages, the periods by which the newest outcome trails a round's date."""
    invalid_rows: Literal["warn", "error"] = "warn"
    """What to do about rows that break the configuration of a hub's round: leave them out with a warning, or stop."""
    exclude_files: Names = []
    """Glob patterns of files to leave out. Each is matched against the end of a file's path."""

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.path is not None and self.hub is not None:
            raise ValueError("has both path and hub. Keep one")
        if self.path is None and self.hub is None and not self.model_fields_set & {"benchmarks", "floor", "resolution"}:
            raise ValueError('needs path = "FILE" or hub = "FOLDER"')
        if self.hub is not None:
            for key in _FOR_TABLES:
                if key in self.model_fields_set:
                    raise ValueError(f"{key} does not apply to a hub. Remove it")
        elif "data_lag" in self.model_fields_set:
            raise ValueError("data_lag is for hubs. For a table, set release_lag under [outcomes]")
        elif self.models == "designated":
            raise ValueError('models = "designated" is for hubs. For a table, list the models')
        elif "invalid_rows" in self.model_fields_set:
            raise ValueError("invalid_rows is for hubs. In a table, a bad row is always an error")
        return self


class NewForecasts(Forecasts):
    """The section of a saved pool's study, with a few new forecasts in place of the study's own."""

    partial: ClassVar[bool] = True


class SeriesSection(TableSection):
    """A table of time series, which may be transformed, published late or revised."""

    transform: Transform | dict[str, Transform] | None = None
    """A transformation, for all series or by series. By default, a FRED file's own row decides."""
    scale: Factor | dict[str, Factor] = 1.0
    """A factor that is applied after the transformation, for all series or by series."""
    release_lag: Spans = 0
    """How long after its period a value is published, in periods or as a length such as `"30 days"`; for all series
    or by series."""
    as_of: str | None = None
    """The column of publication dates, if it is not called `as_of`. `"file name"` takes each file's own date."""
    max_age: Spans = None
    """A pooling variable is missing if its period ended longer than this before the origin; for all series or by
    series."""


class Covariates(SeriesSection):
    """Pooling variables, and regressors for built-in experts."""

    @model_validator(mode="after")
    def _has_path(self) -> Self:
        if self.path is None:
            raise ValueError('needs path = "FILE"')
        return self


class Outcomes(SeriesSection):
    """What happened. Without a path, it holds settings for the outcomes that come with the forecasts."""

    targets: Names | None = None
    """The series that built-in experts forecast. By default, all of them."""
    horizons: Annotated[list[Horizon], BeforeValidator(_listed), Field(min_length=1)] = Field(
        default=[1], validation_alias=AliasChoices("horizons", "horizon")
    )
    """The horizons at which built-in experts forecast. It may be spelled `horizon`."""
    first_origin: Time = None
    """The first origin of the built-in experts."""
    start: Time = None
    """The first time of the sample that built-in experts get, after transformation."""
    end: Time = None
    """The last time of that sample."""
    score_against: Literal["first", "latest"] = "latest"
    """The release of each outcome that leaderboards use."""
    resolution: Width | dict[str, Width] | None = None
    """The step in which outcomes are reported, as under `[forecasts]`."""

    @model_validator(mode="after")
    def _has_path(self) -> Self:
        needs_table = self.model_fields_set - {"path", "release_lag", "max_age", "score_against", "resolution"}
        if self.path is None and needs_table:
            raise ValueError(f'needs path = "FILE" for {min(needs_table)} to apply to')
        return self
