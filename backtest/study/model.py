"""The study: everything that a run depends on, validated once."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Never, Self

from pydantic import BaseModel, Field, PrivateAttr, StrictInt, ValidationError, model_validator

from backtest.core.files import expanded
from backtest.errors import InputError, suggest
from backtest.study.alerts import Alerts
from backtest.study.document import explain, read_document
from backtest.study.experts import ExpertSection
from backtest.study.pools import DEFAULT_METHOD, Pools, PoolSpec
from backtest.study.reporting import Evaluation, Output
from backtest.study.section import Section
from backtest.study.sources import Covariates, Forecasts, Outcomes
from backtest.study.spaces import SpaceSection
from backtest.study.vary import Vary, given, spelled, value_at, with_value


class Study(Section):
    """Forecasts, pooling spaces, pools and an evaluation period: all that a run depends on.

    Its keywords are the tables of the study file, as dicts. A DataFrame may stand in place of a path, and paths are
    relative to the working folder.

    Examples
    --------
    >>> study = Study(forecasts="forecasts.csv", covariates="covariates.csv", spaces={"macro": {"variables": ["gdp"]}})
    >>> [recipe.name for recipe in study.recipes()]
    ['equal', 'global_opt', 'local_opt', 'local_dm', 'local_dm_tau', 'local_blend']
    """

    title: str | None = Field(None, max_length=200)
    """What heads the app and the report. Without it, they take the name of the store or of its folder."""
    forecasts: Forecasts | None = None
    """Forecasts that were made elsewhere, in tables or in a hub."""
    covariates: Covariates | None = None
    """Series that serve as pooling variables, regimes and regressors."""
    outcomes: Outcomes | None = None
    """What happened, and when it was published."""
    experts: dict[str, ExpertSection] = Field(default_factory=dict)
    """The experts that are fitted here, by name."""
    spaces: dict[str, SpaceSection] = Field(default_factory=dict)
    """The pooling spaces, by name. Each local pool runs once in each."""
    pools: Pools = Field(default_factory=Pools)
    """The methods that run, and their settings."""
    evaluation: Evaluation = Evaluation()
    """The metric, the period that counts, and the regimes."""
    vary: Vary = Vary()
    """Keys of this study, each with the values to try in its variants."""
    output: Output = Output()
    """What the store holds."""
    alerts: Alerts = Alerts()
    """What a nightly run watches."""
    seed: StrictInt = Field(0, ge=0)
    """The seed of all random numbers: the draws of fitted experts, and the shifts of placebos."""

    _name: str = PrivateAttr("the study")
    _folder: Path = PrivateAttr(default_factory=Path.cwd)
    _variant: str = PrivateAttr("")
    _stated: "Study | None" = PrivateAttr(None)  # the study before any default was filled in
    _defaults: dict[str, Any] = PrivateAttr(default_factory=dict)

    def __init__(self, /, *unnamed: Never, **tables: Any) -> None:
        if unnamed:
            raise InputError(
                "A Study takes its tables by name, as in backtest.Study(forecasts=frame). To read a study file, call "
                'backtest.Study.from_toml("study.toml").'
            )
        self._fill(tables, "the study", Path.cwd())

    @classmethod
    def from_toml(cls, path: str | PathLike[str]) -> Self:
        """Read and validate a study file, whose paths are relative to it. No data are read yet.

        Examples
        --------
        >>> backtest.Study.from_toml(backtest.init("demo", "demo")).evaluation.start
        '1985Q1'
        """
        file = expanded(path)
        return cls.from_tables(read_document(file), str(path), file.absolute().parent)

    @classmethod
    def from_tables(cls, tables: dict[str, Any], name: str, folder: Path) -> Self:
        """The study that messages call `name`, and whose paths are relative to `folder`."""
        study = cls.__new__(cls)
        study._fill(tables, name, folder)
        return study

    def changed(self, changes: Mapping[str, Any], label: str | None = None) -> Self:
        """The variant in which some dotted keys have other values. It has no variants, alerts or pool in use.

        Its defaults are not filled in, so that they are chosen as for a separate study.
        """
        label = label or ", ".join(f"{key}={spelled(value)}" for key, value in changes.items())
        tables = {key: table for key, table in given(self._stated or self).items() if key not in ("vary", "alerts")}
        for key, value in changes.items():
            tables = with_value(tables, key, value)
        if value_at(tables, "pools.in_use"):
            tables = with_value(tables, "pools.in_use", None)
        study = self.from_tables(tables, f'{self.name}, variant "{label}"', self.folder)
        study._variant = label
        return study

    def states(self, key: str) -> bool:
        """Whether a key such as `evaluation.metric` has a value, of the study's own or filled in."""
        table, _, name = key.partition(".")
        section = getattr(self, table)
        return section is not None and name in section.model_fields_set

    def filled(self, defaults: Mapping[str, Any]) -> Self:
        """The study with these values for the keys, such as `evaluation.metric`, that have none yet."""
        sections: dict[str, Any] = {}
        added = {}
        for key, value in defaults.items():
            table, _, name = key.partition(".")
            section = sections.get(table, getattr(self, table))
            if section is not None and not self.states(key):
                sections[table] = section.model_copy(update={name: value})
                added[key] = value
        study = self.model_copy(update=sections)
        study._stated = self._stated or self
        study._defaults = self._defaults | added
        return study

    @property
    def defaults(self) -> dict[str, Any]:
        """The values that were filled in, by dotted key."""
        return dict(self._defaults)

    def default_in_use(self) -> str | None:
        """The label of `local_blend` in the first space that it runs in; None if it does not run."""
        blends = [recipe for recipe in self.recipes() if recipe.method.name == DEFAULT_METHOD]
        if not blends:
            return None
        recipe = min(blends, key=lambda recipe: recipe.name != DEFAULT_METHOD)
        for name, section in self.spaces.items():
            if recipe.spaces is None or name in recipe.spaces:
                return f"{recipe.name}[{next(section.expand(name)).name}]"
        return recipe.name

    def _fill(self, tables: dict[str, Any], name: str, folder: Path) -> None:
        try:
            self.__pydantic_validator__.validate_python(tables, self_instance=self, context={"folder": folder})
        except ValidationError as error:
            raise InputError(explain(error, tables, name)) from None
        self._name = name
        self._folder = folder
        for changes in self.vary.changes():
            self.changed(changes)

    @property
    def name(self) -> str:
        """What messages call the study."""
        return self._name

    @property
    def folder(self) -> Path:
        """The folder that paths and modules are relative to."""
        return self._folder

    @property
    def variant(self) -> str:
        """Its name among the variants of another study, if it is one."""
        return self._variant

    def recipes(self) -> list[PoolSpec]:
        """The named methods that run, `equal` first."""
        return self.pools.recipes(local=bool(self.spaces))

    def to_json(self) -> str:
        """The settings as they were given, for the record. Objects in memory stand as their type's name."""
        return json.dumps(self._plain(self._stated or self), ensure_ascii=False)

    def _plain(self, value: Any) -> Any:
        if isinstance(value, BaseModel):
            value = given(value)
        if isinstance(value, dict):
            return {str(key): self._plain(item) for key, item in value.items()}
        if isinstance(value, Path):
            return (value.relative_to(self.folder) if value.is_relative_to(self.folder) else value).as_posix()
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", None) == 1:
            return [self._plain(item) for item in value]
        if isinstance(value, str | int | float | None):
            return value
        return (
            str(value) if hasattr(value, "isoformat") or hasattr(value, "is_integer") else f"<{type(value).__name__}>"
        )

    @model_validator(mode="before")
    @classmethod
    def _hub_brings_a_space(cls, tables: Any) -> Any:
        forecasts = tables.get("forecasts") if isinstance(tables, dict) else None
        hub = forecasts.get("hub") if isinstance(forecasts, dict) else getattr(forecasts, "__dict__", {}).get("hub")
        if hub is not None and "spaces" not in tables:
            return tables | {"spaces": {"recent": {"variables": ["level", "growth"]}}}
        return tables

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        forecasts = self.forecasts
        has_forecasts = forecasts is not None and (forecasts.path is not None or forecasts.hub is not None)
        if not has_forecasts and not self.experts:
            raise ValueError("there are no forecasts. Add [forecasts] with a path, or [outcomes] and [experts.NAME].")
        if self.experts and (self.outcomes is None or self.outcomes.path is None):
            raise ValueError("[experts] have no data to fit. Add [outcomes] with a path.")
        for name in self.spaces:
            if not name.strip() or set(name) & set("[]:~"):
                raise ValueError(f'the space "{name}" needs another name: not blank, and without [ ] : or ~.')
        self._check_pools()
        if self.alerts.baseline is not None and not (self.pools.in_use or self.default_in_use()):
            raise ValueError("[alerts] baseline needs a pool to watch. Name it with in_use under [pools].")
        return self

    def _check_pools(self) -> None:
        recipes = self.recipes()
        local = [recipe.name for recipe in recipes if recipe.method.needs_space and not recipe.method.combines]
        for recipe in recipes:
            where = f'pool "{recipe.name}"'
            if recipe.name in local and not self.spaces and not recipe.method.optional_space:
                raise ValueError(f"{where} needs a pooling space. Add [spaces.NAME] with its variables.")
            if recipe.method.combines and not (local and self.spaces):
                raise ValueError(f"{where} chooses among local pools, and there are none. Add one to methods.")
            if recipe.of is not None and recipe.of not in local:
                raise ValueError(f'{where}: of = "{recipe.of}" is no local pool. {suggest(recipe.of, local)}')
            for space in recipe.spaces or ():
                if space not in self.spaces:
                    raise ValueError(f'{where}: there is no space "{space}". {suggest(space, self.spaces)}')


def as_study(study: Study | str | PathLike[str]) -> Study:
    """A study, or the one in a file. Anything else is answered with the call that was probably meant."""
    if isinstance(study, Study):
        return study
    if isinstance(study, str | PathLike):
        return Study.from_toml(study)
    if isinstance(study, Mapping):
        hint = "Make one of the tables, as in backtest.run(backtest.Study(**tables))."
    elif "chunking" in getattr(study, "attrs", ()):
        hint = "These are results already: rank them with backtest.leaderboard(results)."
    else:
        hint = (
            "Put your forecasts in one, as in backtest.run(backtest.Study(forecasts=frame)), and do the same for "
            "check, audit and nightly."
        )
    raise InputError(f"A Study or the path of a study file is needed here, not a {type(study).__name__}. {hint}")
