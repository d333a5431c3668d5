"""The `[vary]` table of a study: the keys to vary, and the settings of each variant."""

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, model_validator

from backtest.errors import suggest
from backtest.study.section import Section

MAX_VARIANTS = 1000
INPUT_TABLES = ("forecasts", "covariates", "outcomes", "experts")  # a change in one means reading the inputs again
TABLES = (*INPUT_TABLES, "spaces", "pools", "evaluation")


class Vary(Section):
    """Variants of the study. Any other key names a key of the study, such as `"pools.window"`, and lists its values."""

    model_config = ConfigDict(extra="allow")

    cross: bool = False
    """Run every combination of the values, in place of one change at a time."""
    leave_one_out: bool = False
    """Add one variant for each pooled expert, in which that expert was never a member."""

    @cached_property
    def values(self) -> dict[str, list[Any]]:
        """The values to try, by dotted key."""
        return dict(_flattened(self.model_extra or {}))

    def changes(self) -> list[dict[str, Any]]:
        """What each variant changes. Variants that read the same inputs stand together."""
        if not self.cross:
            return [{key: value} for key, values in self.values.items() for value in values]
        keys = sorted(self.values, key=lambda key: not key.startswith(INPUT_TABLES))
        crossed = (dict(zip(keys, values, strict=True)) for values in product(*map(self.values.__getitem__, keys)))
        return [{key: each[key] for key in self.values} for each in crossed if each]

    @model_validator(mode="after")
    def _keys_can_vary(self) -> Self:
        for key, values in self.values.items():
            table = key.partition(".")[0]
            if table in ("output", "alerts", "vary"):
                raise ValueError(f'"{key}" cannot be varied, since [{table}] changes no result. Remove it.')
            if key == "title":
                raise ValueError('"title" cannot be varied, since it changes no result. Remove it.')
            if key in TABLES:
                raise ValueError(f'"{key}" is a whole table. Name one of its keys, as in "pools.window".')
            if table not in TABLES and key != "seed":
                hint = suggest(table, [*TABLES, "seed", *type(self).model_fields])
                raise ValueError(f'unknown key "{key}". A key begins with its table, as in "pools.window". {hint}')
            for outer in self.values:
                if key.startswith(f"{outer}."):
                    raise ValueError(f'"{key}" lies inside "{outer}". Vary one of the two.')
            texts = list(map(spelled, values))
            if len(set(texts)) < len(texts):
                raise ValueError(f'"{key}" lists {max(texts, key=texts.count)} twice. List each value once.')
        count = (prod if self.cross else sum)(map(len, self.values.values()))
        if count > MAX_VARIANTS:
            raise ValueError(f"it gives {count:,} variants, and the limit is {MAX_VARIANTS:,}. List fewer values.")
        return self


def _flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML reads a dotted key without quotes as tables within tables."""
    for key, values in table.items():
        if isinstance(values, Mapping) and values:
            yield from _flattened(values, f"{prefix}{key}.")
        elif (isinstance(values, list | tuple | range) or getattr(values, "ndim", None) == 1) and len(values):
            yield f"{prefix}{key}", list(values.tolist() if hasattr(values, "tolist") else values)
        else:
            raise ValueError(f'"{prefix}{key}" needs a list of the values to try, such as [20, 40].')


def cell(value: Any) -> str | float | None:
    """A key's value as tables show it and JSON holds it: a finite number, true or false, or text."""
    if isinstance(value, str | int | None) or (isinstance(value, float) and abs(value) < float("inf")):
        return value
    if isinstance(value, BaseModel):
        value = given(value)
    if isinstance(value, Mapping | list | tuple | range):
        return json.dumps(list(value) if isinstance(value, range) else value, default=cell, ensure_ascii=False)
    if hasattr(value, "shape"):  # a table in memory has no name, but variants must be told apart
        return cell(value.tolist()) if hasattr(value, "tolist") else f"<{type(value).__name__} {_checksum(value)}>"
    name: str = getattr(value, "__name__", "")
    return name if name.isidentifier() else str(value)


def spelled(value: Any) -> str:
    """A key's value as a variant's name holds it."""
    return str(cell(value)).lower() if isinstance(value, bool) else str(cell(value))


def _checksum(value: Any) -> str:
    from dask.tokenize import tokenize

    return str(tokenize(value))[:6]


def given(section: BaseModel) -> dict[str, Any]:
    """The keys that were set in a table, with their values."""
    return {key: value for key, value in section if key in section.model_fields_set}


def value_at(node: Any, key: str) -> Any:
    """The value of a dotted key, or its default; None if it has neither."""
    while key and isinstance(node, BaseModel | Mapping):
        step, key = _first_step(node, key)
        node = dict(node).get(step)
    return None if key else node


def with_value(node: Any, key: str, value: Any) -> dict[str, Any]:
    """A table in which a dotted key has another value, or with None is unset. The tables off its path are shared."""
    table = given(node) if isinstance(node, BaseModel) else dict(node) if isinstance(node, Mapping) else {}
    step, rest = _first_step(node if isinstance(node, BaseModel) else table, key)
    table[step] = with_value(table.get(step), rest, value) if rest else value
    return {name: each for name, each in table.items() if name != step or each is not None}


def _first_step(node: BaseModel | Mapping[str, Any], key: str) -> tuple[str, str]:
    """The name that a dotted key begins with, which may hold dots itself or be an alias, and the rest of the key."""
    dotted = (name for name in dict(node) if f"{key}.".startswith(f"{name}."))
    step = max(dotted, key=len, default=key.partition(".")[0])
    fields = type(node).model_fields if isinstance(node, BaseModel) else {}
    own = (name for name, field in fields.items() if step in getattr(field.validation_alias, "choices", ()))
    return next(own, step), key[len(step) + 1 :]
