"""A study's targets, and the forecasts that are made of them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats, Ints
from backtest.core.times import NO_TIME, Calendar
from backtest.errors import InputError, suggest
from backtest.inputs.labels import Labels


@dataclass(frozen=True)
class Targets:
    """Each target's values in the target columns, in the order of their labels."""

    columns: tuple[str, ...]
    values: tuple[tuple[str, ...], ...]
    horizon: str  # the column, if there is one, that tells the horizons of one series apart

    @classmethod
    def of(cls, columns: Iterable[str], values: Iterable[tuple[str, ...]], horizon: str) -> "Targets":
        return cls.numbered(columns, list(dict.fromkeys(values)), horizon)[0]

    @classmethod
    def numbered(
        cls, columns: Iterable[str], values: Sequence[tuple[str, ...]], horizon: str
    ) -> tuple["Targets", Ints]:
        """The targets with some distinct values, and the number that each gets."""
        labels = list(map("/".join, values))
        order = sorted(range(len(labels)), key=labels.__getitem__)
        if len(set(labels)) < len(labels):
            label = Counter(labels).most_common(1)[0][0]
            raise InputError(f'Two different targets would both be labelled "{label}". Take the "/" out of one.')
        return cls(tuple(columns), tuple(map(values.__getitem__, order)), horizon), np.argsort(order)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map("/".join, self.values))

    @property
    def series_columns(self) -> tuple[str, ...]:
        return tuple(column for column in self.columns if column != self.horizon) or self.columns

    @cached_property
    def series(self) -> list[str]:
        """The labels without their horizons."""
        columns = self.series_columns
        return list(self._by_column[columns[0]] if len(columns) == 1 else map("/".join, self.select(columns)))

    @cached_property
    def series_codes(self) -> Ints:
        """For each target, a number that the horizons of its series share."""
        return Labels.of(self.series).codes

    def select(self, columns: Iterable[str]) -> list[tuple[str, ...]]:
        """Each target's values in some of the columns."""
        chosen = [self._by_column[column] for column in columns]
        return list(zip(*chosen, strict=True)) if chosen else [()] * len(self)

    @cached_property
    def _by_column(self) -> dict[str, tuple[str, ...]]:
        return {column: tuple(map(itemgetter(at), self.values)) for at, column in enumerate(self.columns)}

    def coordinates(self) -> dict[str, NDArray[Any]]:
        """Each column's values: whole numbers if all are written as such, else text."""
        if self.columns == ("target",):
            return {}
        coordinates = {}
        for column, texts in self._by_column.items():
            distinct = set(texts)
            if all(
                text.removeprefix("-").isdecimal() and len(text) < 18 and str(int(text)) == text for text in distinct
            ):
                coordinates[column] = np.fromiter(map({text: int(text) for text in distinct}.get, texts), np.int64)
            else:
                coordinates[column] = np.array(texts, dtype=object)
        return coordinates

    def setting(self, given: Any) -> list[Any]:
        """A key's value for each target: the one for all, or that under its label, its series or any of its values."""
        if not isinstance(given, Mapping):
            return [given] * len(self)
        return [
            next((given[name] for name in (label, series, *values) if name in given), None)
            for label, series, values in zip(self.labels, self.series, self.values, strict=True)
        ]

    def require(self, names: Iterable[str], key: str, others: Iterable[str] = ()) -> None:
        """Refuse a name in a study's table of settings that stands for no target."""
        known = {*self.labels, *self.series, *(value for values in self.values for value in values), *others}
        for name in names:
            if name not in known:
                raise InputError(f'{key} names "{name}", which is no target. {suggest(name, sorted(known))}')


@dataclass(frozen=True)
class Cases:
    """The forecasts that pools make: one a target and time, in that order."""

    target: Ints
    time: Ints
    origin: Ints
    issued: Ints  # the last instant whose publications it may see; `NO_TIME` for the end of its origin
    outcome: Floats  # as given with the forecasts

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Cases":
        return Cases(*(getattr(self, field.name)[rows] for field in fields(self)))

    def made(self, clock: Calendar) -> Ints:
        """When each forecast was made."""
        return np.where(self.issued == NO_TIME, clock.ends(self.origin), self.issued)
