"""Sorts forecasts into the groups that are ranked apart: by their target's columns, their time, or a regime."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from backtest.analysis.blocks import ForecastBlock
from backtest.analysis.selection import Selection
from backtest.core.arrays import Ints
from backtest.core.times import to_months
from backtest.errors import InputError, suggest
from backtest.store.schema import CONDITIONS

SEASON_START = 8  # August, so that a season holds a whole northern winter
UNKNOWN = "unknown"


@dataclass(frozen=True)
class Split:
    """A column whose value changes with time, so that it splits a target's forecasts."""

    labels: list[str]
    codes: Callable[[ForecastBlock], Ints]  # (F,) indexes into the labels


@dataclass(frozen=True)
class Groups:
    """The groups of a selection. A group's code is that of its targets times `n_parts`, plus its part of time."""

    names: list[str]  # the columns that were asked for, without `all`
    of_target: Ints  # (N,)
    columns: dict[str, NDArray[Any]]  # for each column of the targets, its value in each group of targets
    splits: dict[str, Split]

    @property
    def n_parts(self) -> int:
        """Into how many parts a target's times can be split."""
        return prod(len(split.labels) for split in self.splits.values())

    def parts(self, block: ForecastBlock) -> Ints:
        """(F,) the part that each forecast lies in."""
        parts = np.zeros(len(block.time), np.int64)
        for split in self.splits.values():
            parts = parts * len(split.labels) + split.codes(block)
        return parts

    def codes(self, targets: Ints, parts: Ints) -> Ints:
        """The groups of some targets' parts. Without splits, the parts do not matter."""
        return self.of_target[targets] * self.n_parts + (parts if self.splits else 0)

    def keys(self, codes: Ints) -> pd.DataFrame:
        """A row for each of some groups. `target` names its targets, and each column asked for follows."""
        of_target, part = np.divmod(codes, self.n_parts)
        keys = {name: np.array(list(map(str, values[of_target])), object) for name, values in self.columns.items()}
        target = keys["target"] if "target" in keys else list(map("/".join, zip(*keys.values(), strict=True))) or "all"
        for name, split in reversed(self.splits.items()):
            part, code = np.divmod(part, len(split.labels))
            keys[name] = np.array(split.labels, object)[code]
        table = pd.DataFrame({"target": target} | {name: keys[name] for name in self.names}, range(len(codes)))
        table.attrs["by"] = self.names or ["target"]
        return table


def with_keys(frame: pd.DataFrame, keys: pd.DataFrame) -> pd.DataFrame:
    """A table with `target` before it and its other keys after it. `attrs["by"]` names those that tell groups apart."""
    names = {name: f"by_{name}" if name in (*frame, "against", "partial") else name for name in keys}
    others = keys.rename(columns=names).reset_index(drop=True)
    table = pd.concat([others.pop("target"), frame.reset_index(drop=True), others], axis=1)
    table.attrs = {"by": [names[name] for name in keys.attrs["by"]]}
    return table


def group_by(selection: Selection, by: str | Sequence[str]) -> Groups:
    """The groups that `by` names: `target`, `all`, columns of the targets, `season`, `year`, regimes or categories."""
    results = selection.results
    conditions = results.attrs.get("conditions") or {}
    names = [by] if isinstance(by, str) else [str(name) for name in by]
    if isinstance(by, str) and by not in (*results.attrs["column_names"].values(), *conditions):
        names = [name.strip() for name in by.split(",")]
    names = [name for name in dict.fromkeys(names) if name != "all"]
    values: dict[str, Any] = {}
    splits = {}
    for name in names:
        column = _target_column(selection, name)
        if column:
            values[name] = results.coordinate(column)[selection.targets]
        elif name in conditions:
            splits[name] = _by_condition(conditions, name)
        elif name == "series":
            values[name] = results.series_names[selection.targets]
        elif name in ("season", "year"):
            splits[name] = _by_calendar(selection, name)
        else:
            calendar = () if results.attrs["time_kind"] == "integer" else ("season", "year")
            known = ["target", "series", "all", *results.attrs["target_columns"], *conditions, *calendar]
            raise InputError(
                f'Cannot rank by "{name}", which is not a column of the targets, a regime or a categorical covariate. '
                f"{suggest(name, known)}"
            )
    of_target = np.zeros(len(selection.targets), np.int64)
    for name, column in values.items():
        codes = np.arange(len(column)) if name == "target" else pd.factorize(column, sort=True)[0]
        of_target = np.unique(of_target * len(column) + codes, return_inverse=True)[1]
    first = np.unique(of_target, return_index=True)[1]
    return Groups(names, of_target, {name: column[first] for name, column in values.items()}, splits)


def _target_column(selection: Selection, name: str) -> str | None:
    stored = re.sub(r"\W+", "_", name).strip("_")  # the store renames a column whose name is unsafe or taken
    columns = ["target", *selection.results.attrs["target_columns"]]
    return next((column for column in (name, stored, f"target_{stored}") if column in columns), None)


def _by_calendar(selection: Selection, name: str) -> Split:
    if selection.results.attrs["time_kind"] == "integer":
        raise InputError(
            f"Cannot rank by {name}, because the times are whole numbers and not dates. "
            "Name periods under [evaluation.regimes], and rank by one of those."
        )
    months = to_months(selection.ticks) - (SEASON_START - 1 if name == "season" else 0)
    years, codes = np.unique(1970 + months // 12, return_inverse=True)
    labels = [f"{year}/{(year + 1) % 100:02}" if name == "season" else str(year) for year in years.tolist()]
    return Split(labels, lambda block: codes[block.time])


def _by_condition(conditions: dict[str, list[Any]], name: str) -> Split:
    labels = [str(label) for label in conditions[name]]

    def codes(block: ForecastBlock) -> Ints:
        found = block.read_targets(CONDITIONS)[:, list(conditions).index(name)].astype(np.int64)
        return np.where(found < 0, len(labels), found)

    return Split([*labels, f"({UNKNOWN})" if UNKNOWN in labels else UNKNOWN], codes)
