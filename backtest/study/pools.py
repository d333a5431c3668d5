"""The `[pools]` table of a study: which methods run, under which names and settings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from backtest.combine import get_combiner
from backtest.errors import InputError, suggest
from backtest.pools import Method, get_method, method_names
from backtest.pools.method import PoolOptions
from backtest.study.section import Section

PAPER_METHODS = ("equal", "global_opt", "local_opt", "local_dm", "local_dm_tau")
DEFAULT_METHOD = "local_blend"
OPTIONS = tuple(option.name for option in fields(PoolOptions))  # the keys that every method takes


@dataclass(frozen=True)
class PoolSpec:
    """A named method with its settings. A local one becomes a pool once a space."""

    name: str
    method: Method
    settings: Mapping[str, Any]
    spaces: tuple[str, ...] | None = None  # the `[spaces.NAME]` that it runs in; None for all
    of: str | None = None  # the recipe whose pools a combining method chooses among; None for each local one
    options: PoolOptions = field(default_factory=PoolOptions)


def _setting_names(method: Method) -> set[str]:
    return {*method.grids, *method.options}


class Pools(Section):
    """`methods`, settings shared by every method that has them, and one table a named pool."""

    model_config = ConfigDict(extra="allow")

    methods: list[str] | None = None
    """The methods to run beside `equal`; by default `local_blend`, and those of the paper's five that can run."""
    in_use: str | None = None
    """The pool whose forecasts you issue: the default of `forecast`, and the one that alerts watch. By default it is
    `local_blend` in the first space, if that runs."""

    @model_validator(mode="after")
    def _resolves(self) -> Self:
        self.recipes()
        return self

    def default_methods(self, *, local: bool) -> list[str]:
        """The methods of a study that lists none. Most of the paper's need a space, so they run only if `local`."""
        return [*(name for name in PAPER_METHODS if local or not get_method(name).needs_space), DEFAULT_METHOD]

    def _shared_and_named(self) -> tuple[dict[str, Any], dict[str, Mapping[str, Any]]]:
        """The settings that all pools share, and the tables of the named pools."""
        known = {*OPTIONS, *(name for method in method_names() for name in _setting_names(get_method(method)))}
        shared: dict[str, Any] = {}
        named: dict[str, Mapping[str, Any]] = {}
        for key, value in (self.model_extra or {}).items():
            if isinstance(value, Mapping) and ("method" in value or key in method_names()):
                named[key] = value
            elif key in known:
                shared[key] = value
            elif isinstance(value, Mapping) and "stop" not in value:
                raise ValueError(f'the pool "{key}" has no method. Add one, such as method = "local_dm_tau".')
            else:
                raise ValueError(f'unknown key "{key}". {suggest(key, [*type(self).model_fields, *sorted(known)])}')
        return shared, named

    def recipes(self, *, local: bool = True) -> list[PoolSpec]:
        """Every pool asked for, `equal` first. With `local` false, the defaults that need a space are left out."""
        shared, named = self._shared_and_named()
        listed = self.default_methods(local=local) if self.methods is None else self.methods
        tables: dict[str, Mapping[str, Any]] = {name: {} for name in ("equal", *listed)} | named
        recipes = []
        for name, table in tables.items():
            try:
                recipes.append(_recipe(name, dict(table), shared))
            except InputError as error:
                raise ValueError(f'pool "{name}": {error}' if table else str(error)) from None
        if recipes[0].method.name != "equal":
            raise ValueError('the name "equal" is kept for equal weights. Give that pool another name.')
        return recipes

    def unused_settings(self, recipes: list[PoolSpec]) -> list[str]:
        """The shared settings that none of these pools takes."""
        taken = {*OPTIONS, *(name for recipe in recipes for name in (recipe.name, *_setting_names(recipe.method)))}
        return [key for key in self.model_extra or {} if key not in taken]


def _recipe(name: str, own: dict[str, Any], shared: Mapping[str, Any]) -> PoolSpec:
    if not name.strip() or "[" in name or "]" in name:
        raise InputError("a pool's name may not be blank or hold square brackets.")
    method = get_method(str(own.pop("method", name)))
    spaces = own.pop("spaces", None) if method.needs_space and not method.combines else None
    if spaces is not None:
        if not isinstance(spaces, list) or not spaces:
            raise InputError('spaces must be a list of names, such as ["macro"].')
        spaces = tuple(map(str, spaces))
    of = str(own.pop("of")) if method.combines and "of" in own else None
    setting_names = _setting_names(method)
    option_names = set(OPTIONS) - setting_names  # a method's own setting keeps its name
    inherited = {"combine"} if name == "equal" else option_names  # equal weights stay the plain baseline
    given = {key: value for key, value in shared.items() if key in inherited | setting_names} | own
    options = _options(method.defaults, {key: given.pop(key) for key in option_names & given.keys()})
    return PoolSpec(name, method, method.resolve(given), spaces, of, options)


def _options(defaults: PoolOptions, given: Mapping[str, Any]) -> PoolOptions:
    options = replace(defaults, **given)
    get_combiner(str(options.combine))
    if not isinstance(options.recalibrate, bool):
        raise InputError(f"recalibrate is {options.recalibrate!r:.40}. It must be true or false.")
    if options.learn_from not in ("first", "newest"):
        raise InputError(f'learn_from is {options.learn_from!r:.40}. It must be "first" or "newest".')
    share = options.share if isinstance(options.share, bool) else _names("share", options.share, "location")
    experts = None if options.experts is None else _names("experts", options.experts, "bvar")
    return replace(options, share=share, experts=experts)


def _names(key: str, given: Any, example: str) -> tuple[str, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f'{key} is {given!r:.40}. Give a list of names, such as ["{example}"].')
    return tuple(sorted(set(names)))
