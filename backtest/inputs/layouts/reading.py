"""What the reading of all the forecast files of one study shares."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.core.times import Period
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels, group_rows, places, respelled
from backtest.inputs.layouts.headers import is_quantile
from backtest.inputs.layouts.records import RowKeys
from backtest.inputs.readers import Table, fold
from backtest.inputs.tally import WarningCounter
from backtest.study.sources import Forecasts

OUTPUT_TYPES = ("quantile", "sample", "pmf", "cdf")
POINT_TYPES = ("point", "mean", "median")
YES_NO = ("no", "yes")
Bounds = tuple[float, float]


@dataclass
class ParseContext:
    """The study's choices, and a record of what they met."""

    section: Forecasts
    categories: tuple[str, ...] = ()
    hub_bounds: Callable[[dict[str, str]], Bounds] | None = None
    tally: WarningCounter = field(default_factory=WarningCounter)
    points: bool = False  # rows of points are forecasts where nothing else is given, even if output_types omits them
    separate_outcomes: bool = False  # the study has a table of outcomes
    period: Callable[[], Period] = lambda: Period("count")  # the spacing of the times of all the tables
    notes: dict[str, None] = field(default_factory=dict)  # what was assumed, in order and without repeats
    levels: set[float] = field(default_factory=set)  # of the quantiles that were read
    seen: dict[str, set[str]] = field(default_factory=dict)  # by column, the values that a filter has met
    _known_bounds: dict[tuple[str, ...], Bounds] = field(default_factory=dict)

    @property
    def output_types(self) -> list[str]:
        """The kinds of forecast to read, the preferred one first."""
        chosen = self.section.output_types or (*OUTPUT_TYPES, *(POINT_TYPES if self.points else ()))
        return [name for name in chosen if name not in self.section.exclude_output_types]

    @property
    def filters(self) -> list[tuple[str, str, list[str], bool]]:
        """Each filter's key, its column, its values, and whether these are the ones to keep."""
        section = self.section
        named = [
            ("models", "expert", None if section.models == "designated" else section.models, True),
            ("exclude_models", "expert", section.exclude_models or None, False),
            ("locations", "location", section.locations, True),
            ("exclude_locations", "location", section.exclude_locations or None, False),
            *((f"include.{column}", column, values, True) for column, values in section.include.items()),
            *((f"exclude.{column}", column, values, False) for column, values in section.exclude.items()),
        ]
        return [(key, column, values, keep) for key, column, values, keep in named if values is not None]

    def is_quantile(self, header: str) -> bool:
        return is_quantile(header) or fold(header) in map(fold, self.section.levels)

    def wanted(self, column: str, labels: Labels) -> Bools:
        """Which rows the filters on a column let through."""
        passing = np.ones(len(labels.codes), dtype=bool)
        for _, filtered, values, keep in self.filters:
            if filtered == column:
                labels = labels if column == "expert" or self.section.hub else respelled(labels, values)
                self.seen.setdefault(column, set()).update(labels.names)
                ranked = self.section.benchmarks if keep and column == "expert" else []
                passing &= labels.among({*values, *ranked}) == keep
        return passing

    def filtered(self, table: Table) -> Table:
        """The rows that the filters let through, those on experts aside."""
        passing = np.ones(len(table), dtype=bool)
        for key, name, _, _ in self.filters:
            if name != "expert":
                passing &= self.wanted(name, table.labels(table.role(name) or table.require(name, key)))
        return table.take(passing)

    def finish(self) -> None:
        """Refuse a filter's value that no row has, and report what was counted."""
        for key, column, values, _ in self.filters:
            for value in values:
                if column in self.seen and value not in self.seen[column]:
                    hint = suggest(value, sorted(self.seen[column]))
                    raise InputError(f'[forecasts] {key}: no forecast has the {column} "{value}". {hint}')
        self.tally.report()

    def bounds(self, heads: RowKeys) -> tuple[Floats, Floats]:
        """The least and the greatest value that each record's target can take."""
        group, first = group_rows(np.zeros(len(heads), np.int64), *(labels.codes for labels in heads.keys.values()))
        targets = list(zip(*(labels[first].texts() for labels in heads.keys.values()), strict=True)) or [()]
        for target in set(targets) - self._known_bounds.keys():
            self._known_bounds[target] = self._bounds(dict(zip(heads.keys, target, strict=False)))
        lower, upper = np.array([self._known_bounds[target] for target in targets], dtype=float)[group].T
        return lower, upper

    def _bounds(self, target: dict[str, str]) -> Bounds:
        given = self.section.bounds
        if isinstance(given, dict):
            names = ("/".join(target.values()), *target.values(), self.section.target or "target")
            given = next((given[name] for name in names if name in given), None)
        return given or (self.hub_bounds(target) if self.hub_bounds else (-np.inf, np.inf))

    def outcomes(self, table: Table, column: str) -> Floats:
        return read_outcomes(table, column, self.categories)


def read_outcomes(table: Table, column: str, categories: tuple[str, ...]) -> Floats:
    """A column of outcomes. A category stands as its place among the categories."""
    if not categories:
        return table.numbers(column)
    labels = respelled(table.labels(column), categories)
    code = places(map(str.lower, labels.names) if categories == YES_NO else labels.names, categories)[labels.codes]
    reason = f"which is no category of the forecasts. {suggest('', categories)}"
    try:
        return np.where(code >= 0, code, table.numbers(column, code < 0))
    except InputError as error:
        raise InputError(str(error).partition("which is not a number")[0] + reason) from None
