"""The variants of a study, each a whole study of its own."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from backtest.errors import InputError
from backtest.study.model import Study
from backtest.study.vary import cell, given, value_at

BASE = "base"  # the study itself
LEFT_OUT = "left_out"  # stands among the varied keys, for the expert that a variant lacks


@dataclass(frozen=True)
class Variant:
    """A study that differs from the base in some keys."""

    name: str
    values: Mapping[str, Any]  # of every varied key, as `cell` gives them
    changed: tuple[str, ...]  # the keys in which it differs from the base
    study: Study


def variants_of(study: Study, members: Sequence[str]) -> list[Variant]:
    """The base and then its variants; none for a study that varies nothing. `members` are its pooled experts.

    Values that the study has already make no variant of their own.
    """
    vary = study.vary
    base = _values(study, study) | ({LEFT_OUT: None} if vary.leave_one_out else {})
    found = [Variant(BASE, base, (), study)] if base else []
    for changes in vary.changes():
        variant = study.changed(changes)
        own = _values(study, variant)
        values = base | {key: own[key] for key in changes}
        changed = tuple(key for key in changes if values[key] != base[key])
        if changed:
            found.append(Variant(variant.variant, values, changed, variant))
    if vary.leave_one_out and len(members) < 2:
        raise InputError(f"{study.name}, vary.leave_one_out: there is only one pooled expert. Remove that setting.")
    for expert in members if vary.leave_one_out else ():
        variant = study.changed(_without(study, expert, members), f"without {expert}")
        found.append(Variant(variant.variant, base | {LEFT_OUT: expert}, (LEFT_OUT,), variant))
    return found


def _values(study: Study, variant: Study) -> dict[str, Any]:
    folder = f"{study.folder}{os.sep}"
    values = {key: cell(value_at(variant, key)) for key in study.vary.values}
    return {key: value.replace(folder, "") if isinstance(value, str) else value for key, value in values.items()}


def _without(study: Study, expert: str, members: Sequence[str]) -> dict[str, Any]:
    """The changes that make a study in which an expert was never a member."""
    forecasts = study.forecasts
    changes = dict[str, Any]()
    if expert in study.experts or forecasts is None:
        changes["experts"] = {name: section for name, section in study.experts.items() if name != expert}
    elif {*members, *forecasts.benchmarks} - {expert, *study.experts}:
        changes["forecasts.exclude_models"] = [*forecasts.exclude_models, expert]
    else:  # the table held no one else
        kept = {key: value for key, value in given(forecasts).items() if key in ("benchmarks", "floor", "resolution")}
        changes["forecasts"] = kept or None
    return changes | {"pools": _pools_without(study, expert)}


def _pools_without(study: Study, expert: str) -> dict[str, Any]:
    pools = given(study.pools)
    lost: set[str] = set()
    for key in study.defaults:
        pools.pop(key.removeprefix("pools."), None)
    for name, table in pools.items():
        if isinstance(table, Mapping) and "experts" in table:
            pools[name] = {**table, "experts": _others(table["experts"], expert)}
            if not pools[name]["experts"]:
                lost.add(name)
    if "experts" in pools:
        pools["experts"] = _others(pools["experts"], expert) or None
    lost |= {name for name, table in pools.items() if isinstance(table, Mapping) and table.get("of") in lost}
    if lost:  # pools of that expert alone
        pools["methods"] = [recipe.name for recipe in study.recipes() if recipe.name not in lost]
    return {key: value for key, value in pools.items() if key not in lost and value is not None}


def _others(listed: str | Sequence[str], expert: str) -> list[str]:
    return [name for name in ([listed] if isinstance(listed, str) else listed) if name != expert]
