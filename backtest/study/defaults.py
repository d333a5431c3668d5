"""The defaults that a store was made with, which its saved pools and its later nights keep."""

import json
from collections.abc import Mapping
from typing import Any

from backtest.study.model import Study
from backtest.study.pools import PAPER_METHODS
from backtest.study.vary import value_at, with_value

# What the stores that record no defaults were made with.
_UNRECORDED: dict[str, Any] = {
    "forecasts.horizon": "previous",
    "forecasts.lower_is_better": False,
    "forecasts.benchmarks": [],
    "evaluation.metric": "log_score",
    "evaluation.scale": "natural",
    "evaluation.baseline": "equal",
    "pools.methods": list(PAPER_METHODS),
    "pools.in_use": None,
}


def stored_defaults(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key, the values that a store was made with where its study stated none."""
    if "defaults" in attributes:
        return dict(attributes["defaults"])
    return _unrecorded(json.loads(attributes["study"]))


def stored_settings(stated: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The tables of a stored study with its defaults in them. Tables that have them already stay as they are."""
    settings = dict(stated)
    if defaults is None:
        defaults = {} if value_at(stated, "evaluation.baseline") else _unrecorded(stated)
    for key, value in defaults.items():
        settings = with_value(settings, key, value)
    return settings


def _unrecorded(stated: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {key: value for key, value in _UNRECORDED.items() if value_at(stated, key) is None}
    if value_at(stated, "forecasts.path") is None:
        defaults.pop("forecasts.horizon", None)
    return defaults


def kept_defaults(study: Study, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults of an earlier store that still hold for a study, so that its results do not change overnight.

    Benchmarks and columns to ignore are found again, since an ensemble or a flag may be added at any time.
    """
    kept = stored_defaults(attributes)
    before = json.loads(attributes["study"])
    same_spaces = set(before.get("spaces", ())) == set(study.spaces)
    if not same_spaces or value_at(before, "pools.methods") != study.pools.methods:
        kept.pop("pools.methods", None)
        kept.pop("pools.in_use", None)
    for key in ("forecasts.benchmarks", "forecasts.ignore", "pools.in_use"):
        if kept.get(key):
            del kept[key]
    kept = {key: value for key, value in kept.items() if not key.endswith(".decimal")}  # each file shows its own
    if study.forecasts is None or study.forecasts.path is None:
        kept.pop("forecasts.horizon", None)
    return kept


def with_kept(study: Study, kept: Mapping[str, Any]) -> Study:
    """The study or a variant of it, with those of the kept defaults that suit its own keys."""
    usable = dict(kept)
    if study.states("evaluation.metric") and study.evaluation.metric == "log_score":
        usable.pop("evaluation.scale", None)
    if study.evaluation.scale != "natural" and usable.get("evaluation.metric") == "log_score":
        del usable["evaluation.metric"]
    if "pools.methods" in usable:
        runnable = study.pools.default_methods(local=bool(study.spaces))
        usable["pools.methods"] = [name for name in usable["pools.methods"] if name in runnable]
    return study.filled(usable)
