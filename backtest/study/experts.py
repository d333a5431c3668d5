"""The `[experts.NAME]` tables: which model each expert is, and its settings."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from backtest.errors import join_names, suggest
from backtest.study.section import Section

_REGRESSORS = {"regressors": (), "known_in_advance": False}
_DESIGN = {**_REGRESSORS, "lags": 1, "regressor_lags": 1}
_SYSTEM = {"variables": (), "lags": 1}
_MINNESOTA = {"tightness": 0.2, "lag_decay": 1.0, "own_lag_mean": 0.0, "intercept_sd": 100.0}

# The keys that each model takes beside the common ones, with their defaults.
MODELS: Mapping[str, Mapping[str, Any]] = {
    "regression": {**_DESIGN, "intercept": True, "prior_sd": 100.0},
    "sv_regression": {**_DESIGN, "intercept": True, "prior_sd": 100.0, "draws": 2000, "burn": 500, "components": 200},
    "bart": {**_DESIGN, "trees": 50, "draws": 400, "burn": 300, "components": 100},
    "bvar": {**_SYSTEM, **_MINNESOTA, "components": 200},
    "sv_var": {**_SYSTEM, "prior_sd": 100.0, "draws": 2000, "burn": 500, "components": 200},
    "tvp_var": {**_SYSTEM, "training": 20, "drift": 0.01, "draws": 2000, "burn": 500, "components": 200},
    "random_walk": {},
    "historical_mean": {},
}
BENCHMARKS = ("random_walk", "historical_mean")
_OWN: Mapping[str, Any] = {**_REGRESSORS, "options": {}, "version": "", "joint": False}
# A scikit-learn regressor takes these too. Whether a "module:name" is one is known only once it is imported.
ESTIMATOR_KEYS: Mapping[str, Any] = {"lags": 1, "regressor_lags": 1, "uncertainty": "auto"}
_COMMON = ("model", "targets", "benchmark", "min_train", "window")
_IMPORT_PATH = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*(\.[^\W\d]\w*)*")

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
_Lags = Annotated[int, Field(ge=0, le=400, strict=True)]
_Count = Annotated[int, Field(ge=1, le=1_000_000, strict=True)]


class ExpertSection(Section):
    """One expert that is fitted here. A key left unset takes its model's default.

    >>> ExpertSection(model="regression", lags=2).settings["lags"]
    2
    """

    model: Any
    """A built-in model's name, or "module:name" for your own. In Python it may be the object itself."""
    targets: tuple[str, ...] | None = None
    """The series that it forecasts. The default is all of the study's targets."""
    benchmark: bool | None = None
    """Whether it is only ranked, and never pooled. The default is true for `random_walk` and `historical_mean`."""
    min_train: _Count | None = None
    """The fewest complete rows that it is fitted on. The default depends on the model, and is mostly 20."""
    window: _Count | None = None
    """Fit on this many latest periods, lags included. The default is all of them."""

    lags: _Lags | None = None
    """The number of lags of the target, or of every variable of a VAR. The default is 1."""
    regressors: tuple[str, ...] | None = None
    """Other series of `[outcomes]` or `[covariates]` to forecast from."""
    regressor_lags: Annotated[int, Field(ge=1, le=400, strict=True)] | None = None
    """How many of each regressor's latest values are used. The default is 1."""
    known_in_advance: bool | tuple[str, ...] | None = None
    """The regressors that are taken at the forecast's own time: a list, or true for all."""
    intercept: bool | None = None
    """Whether a regression has a constant. The default is true."""
    prior_sd: _Positive | None = None
    """The prior sd of a coefficient on standardised series. The default is 100, and lower values shrink more."""

    variables: tuple[str, ...] | None = None
    """The series of a VAR, in order. The default is its targets."""
    tightness: _Positive | None = None
    """The overall scale of the Minnesota prior of `bvar`. The default is 0.2."""
    lag_decay: Annotated[float, Field(ge=0, le=10)] | None = None
    """The power of the lag by which that prior tightens. The default is 1."""
    own_lag_mean: Annotated[float, Field(allow_inf_nan=False)] | None = None
    """The prior mean of a series' own first lag in `bvar`. The default is 0, and 1 suits levels."""
    intercept_sd: _Positive | None = None
    """The prior sd of the intercepts of `bvar`, in units of the errors' sd. The default is 100."""
    training: _Count | None = None
    """The number of first rows that set the prior of `tvp_var`. The default is 20."""
    drift: _Positive | None = None
    """How fast the coefficients of `tvp_var` may move. The default is 0.01."""

    trees: Annotated[int, Field(ge=1, le=5000, strict=True)] | None = None
    """The number of trees in `bart`. The default is 50."""
    draws: _Count | None = None
    """The sweeps of a sampler after the burn-in. The default is 2,000, and 400 for `bart`."""
    burn: Annotated[int, Field(ge=0, le=1_000_000, strict=True)] | None = None
    """The first sweeps of a sampler, which are thrown away. The default is 500, and 300 for `bart`."""
    components: Annotated[int, Field(ge=10, le=100_000, strict=True)] | None = None
    """The posterior draws that are kept as the forecast's components. The default is 200, and 100 for `bart`."""

    options: dict[str, Any] | None = None
    """Keyword arguments for your own class or function, or for a scikit-learn class."""
    joint: bool | None = None
    """Whether your own model forecasts all its targets in one call."""
    version: str | None = None
    """Any text. Change it to have your own model fitted again."""
    uncertainty: Literal["auto", "return_std", "past_errors"] | None = None
    """Where a scikit-learn regressor's spread comes from. The default, "auto", prefers `return_std`."""

    _folder: Path = PrivateAttr(default_factory=Path.cwd)

    def model_post_init(self, context: Any, /) -> None:
        if isinstance(context, Mapping) and "folder" in context:
            self._folder = Path(context["folder"])

    @model_validator(mode="before")
    @classmethod
    def _model_alone(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping | cls) else {"model": value}

    @field_validator("targets", "regressors", "variables", "known_in_advance", mode="before")
    @classmethod
    def _one_name(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str) else value

    @field_validator("targets", "regressors", "variables")
    @classmethod
    def _each_once(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        twice = sorted(name for name, count in Counter(names).items() if count > 1)
        if twice:
            raise ValueError(f"names {join_names(twice)} more than once. List each series once.")
        return names

    @field_validator("model")
    @classmethod
    def _known_model(cls, model: Any) -> Any:
        if isinstance(model, str):
            if model not in MODELS and not _IMPORT_PATH.fullmatch(model):
                raise ValueError(
                    f'"{model}" is not a built-in model. {suggest(model, MODELS)} Name your own as "module:name".'
                )
        elif not callable(model) and not callable(getattr(model, "forecast", None)) and not _has_fit_and_predict(model):
            raise ValueError(
                f"a {type(model).__name__} is not a model. Give a built-in model's name, a function, "
                "an object with a forecast method, or a scikit-learn regressor."
            )
        return model

    @model_validator(mode="after")
    def _keys_suit_the_model(self) -> Self:
        model = f'model "{self.model}"' if self.built_in else "a model of your own"
        for key in type(self).model_fields:
            if getattr(self, key) is not None and key not in _COMMON and key not in self._defaults:
                takes = join_names([*self._defaults, *_COMMON[1:]], 20)
                raise ValueError(f'{model} does not take the key "{key}". It takes: {takes}.')
        if self.targets == ():
            raise ValueError("targets is empty. Name at least one series, or leave the key out to forecast them all.")
        if isinstance(self.known_in_advance, tuple):
            for name in self.known_in_advance:
                if name not in (self.regressors or ()):
                    raise ValueError(f'known_in_advance names "{name}", which is not in regressors. Add it there.')
        if self.lags == 0 and "variables" in self._defaults:
            raise ValueError(f"{model} needs lags of 1 or more.")
        if self.lags == 0 and not self.regressors and not self.settings.get("intercept"):
            raise ValueError(f"{model} has nothing to forecast from. Give it lags or regressors.")
        if self.window and self.min_train and self.window < self.min_train:
            raise ValueError(f"window is {self.window}, below min_train ({self.min_train}). Widen the window.")
        return self

    @property
    def built_in(self) -> bool:
        return isinstance(self.model, str) and self.model in MODELS

    @property
    def model_name(self) -> str:
        """The model as text, also where it is an object."""
        if isinstance(self.model, str):
            return self.model
        named = self.model if hasattr(self.model, "__qualname__") else type(self.model)
        return f"{named.__module__}:{named.__qualname__}"

    @property
    def folder(self) -> Path:
        """Where a `"module:name"` is looked for first: the study file's folder."""
        return self._folder

    @property
    def is_benchmark(self) -> bool:
        return self.model_name in BENCHMARKS if self.benchmark is None else self.benchmark

    @property
    def settings(self) -> dict[str, Any]:
        """The model's own keys, with defaults filled in."""
        given = {key: getattr(self, key) for key in self._defaults}
        return {key: self._defaults[key] if value is None else value for key, value in given.items()}

    @property
    def in_advance(self) -> tuple[str, ...]:
        """The regressors that are taken at the forecast's own time."""
        known = self.known_in_advance
        return tuple(name for name in self.regressors or () if known is True or (known and name in known))

    @property
    def _defaults(self) -> Mapping[str, Any]:
        if self.built_in:
            return MODELS[self.model]
        may_be_estimator = isinstance(self.model, str) or _has_fit_and_predict(self.model)
        if may_be_estimator and any(getattr(self, key) is not None for key in ESTIMATOR_KEYS):
            return {**_OWN, **ESTIMATOR_KEYS}
        return _OWN


def _has_fit_and_predict(model: object) -> bool:
    return hasattr(model, "fit") and hasattr(model, "predict")
