"""The sections of a study that say where its data are: [forecasts], [covariates] and [outcomes]."""

import codecs
import os
import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    AliasChoices,
    BeforeValidator,
    Field,
    PlainSerializer,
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


def _is_data(value: object) -> bool:
    """Whether this is a pandas or xarray object, or a table with Arrow's stream interface. Nothing is imported."""
    return hasattr(value, "__arrow_c_stream__") or any(
        kind.__module__.split(".")[0] in ("pandas", "xarray") for kind in type(value).__mro__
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


def _spelled(value: Any) -> Any:
    if _is_data(value):
        return f"<{type(value).__name__}>"
    if isinstance(value, dict):
        return {name: _spelled(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_spelled(item) for item in value]
    return None if value is None else str(value)


def _listed(value: object) -> object:
    return [value] if isinstance(value, str | int) else value


def _texts(value: object) -> object:
    value = _listed(value)
    return [str(item) if isinstance(item, int) else item for item in value] if isinstance(value, list) else value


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
Location = Annotated[Any, PlainValidator(_sources), PlainSerializer(_spelled)]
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
    columns: dict[str, str | list[str]] = {}  # our name: the file's name
    first_period: Time = None  # the period that time 1 stands for, where times are whole numbers
    period: PeriodName | None = None  # what each time stands for, where that cannot be told
    timezone: str | None = None  # of clock times that have no offset
    sheet: str | int | None = None
    object: str | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None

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

    hub: StudyPath | None = None
    horizon: Horizon | Annotated[str, AfterValidator(_span)] = 1  # periods, or a length such as "7 days"
    layout: Literal["long", "nixtla"] | None = None  # detected by default
    levels: dict[str, Annotated[float, Field(ge=0, le=1)]] = {}  # header: the level of the quantiles below it
    rescale: bool = False  # make each forecast's probabilities sum to 1, whatever they sum to
    floor: Factor | None = None
    wide: Literal["density", "log_score", "point", "probability"] | None = None
    per_file: Literal["expert", "target"] | None = None  # what a file's name stands for
    target: str | None = None  # the name of the one target of a table without a target column
    distribution: Family | None = None
    categories: Names = []  # in their order
    resolution: Width | dict[str, Width] | None = None  # 0 asks for densities
    bounds: Bounds | dict[str, Bounds] | None = None
    benchmarks: Names = []
    rivals: bool = True  # rank the mean and the median of quantile forecasts too
    models: Literal["designated"] | Names | None = Field(
        default=None, validation_alias=AliasChoices("models", "experts"), union_mode="left_to_right"
    )  # "designated" follows the metadata of a hub's models
    min_members: Annotated[int, Field(ge=1, le=100_000)] = 1  # a forecast with fewer pooled experts is left out
    exclude_models: Names = Field(default=[], validation_alias=AliasChoices("exclude_models", "exclude_experts"))
    locations: Names | None = None
    exclude_locations: Names = []
    output_types: Annotated[list[OutputType], BeforeValidator(_listed)] | None = None  # the preferred one first
    exclude_output_types: Annotated[list[OutputType], BeforeValidator(_listed)] = []
    include: dict[str, Names] = {}  # column: the values to keep
    exclude: dict[str, Names] = {}
    data_lag: Annotated[int, Field(ge=0, le=100_000)] = 1
    invalid_rows: Literal["warn", "error"] = "warn"  # rows that break the configuration of a hub's round
    exclude_files: Names = []  # glob patterns

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.path is not None and self.hub is not None:
            raise ValueError("has both path and hub. Keep one")
        if self.path is None and self.hub is None and not self.model_fields_set & {"benchmarks", "floor", "resolution"}:
            raise ValueError('needs path = "FILE" or hub = "FOLDER"')
        if self.hub is None and "data_lag" in self.model_fields_set:
            raise ValueError("data_lag is for hubs. For a table, set release_lag under [outcomes]")
        if self.hub is None and self.models == "designated":
            raise ValueError('models = "designated" is for hubs. For a table, list the models')
        if self.hub is None and "invalid_rows" in self.model_fields_set:
            raise ValueError("invalid_rows is for hubs. In a table, a bad row is always an error")
        for key in ("wide", "layout", "levels", "per_file", "target", "horizon", "distribution", "first_period"):
            if self.hub is not None and key in self.model_fields_set:
                raise ValueError(f"{key} does not apply to a hub. Remove it")
        return self


class SeriesSection(TableSection):
    """A table of time series, which may be transformed, published late or revised."""

    transform: Transform | dict[str, Transform] | None = None  # None follows a FRED file's own row
    scale: Factor | dict[str, Factor] = 1.0  # applied after the transformation
    release_lag: Spans = 0
    as_of: str | None = None  # the column of publication dates, if it is not called as_of
    max_age: Spans = None


class Covariates(SeriesSection):
    """Pooling variables, and regressors for built-in experts."""

    @model_validator(mode="after")
    def _has_path(self) -> Self:
        if self.path is None:
            raise ValueError('needs path = "FILE"')
        return self


class Outcomes(SeriesSection):
    """What happened. Without a path, it holds settings for the outcomes that come with the forecasts."""

    targets: Names | None = None  # what built-in experts forecast; every series by default
    horizons: Annotated[list[Horizon], BeforeValidator(_listed), Field(min_length=1)] = Field(
        default=[1], validation_alias=AliasChoices("horizons", "horizon")
    )
    first_origin: Time = None
    start: Time = None  # the sample that built-in experts get, after transformation
    end: Time = None
    score_against: Literal["first", "latest"] = "latest"
    resolution: Width | dict[str, Width] | None = None

    @model_validator(mode="after")
    def _has_path(self) -> Self:
        needs_table = self.model_fields_set - {"path", "release_lag", "max_age", "score_against", "resolution"}
        if self.path is None and needs_table:
            raise ValueError(f'needs path = "FILE" for {min(needs_table)} to apply to')
        return self
