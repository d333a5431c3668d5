"""Gives each forecast its pooling variables, as they were known to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.times import NO_TIME, periods_between
from backtest.errors import InputError, suggest
from backtest.inputs.formulas import Formula, parse
from backtest.inputs.labels import changes, places, split_by
from backtest.inputs.outcomes import OWN, own_panel, series_of
from backtest.inputs.readers import fold
from backtest.inputs.series.panel import VintageTable
from backtest.inputs.sources import Sources
from backtest.inputs.targets import Cases, Targets

OF_OUTCOMES = ("level", "growth", "outcome")
READY = (*OF_OUTCOMES, "time", "disagreement")


@dataclass(frozen=True)
class Variables:
    """Reads variables for a set of slots. A column of [covariates] comes first, then [outcomes], then a ready one."""

    sources: Sources
    targets: Targets
    slots: Cases
    disagreement: Floats  # of each slot

    @cached_property
    def _columns(self) -> dict[str, VintageTable]:
        outcomes = [self.sources.outcomes] if self.sources.outcomes else []
        panels = reversed([*self.sources.covariates, *outcomes])
        return {name: panel for panel in panels for name in (*panel.past, *panel.faults)}

    @cached_property
    def _folded(self) -> dict[str, str]:
        return {fold(name): name for name in (*READY, *self._columns)}

    def resolve(self, name: str) -> str | None:
        """A name as the tables spell it."""
        return name if name in self._columns else self._folded.get(fold(name))

    def panel(self, name: str) -> VintageTable | None:
        """The table that a variable comes from; None for a ready one."""
        return self._columns.get(self.resolve(name) or name)

    def formula(self, text: str, where: str) -> Formula:
        """A variable of a space. `where` begins the message if it cannot be read."""
        if self.resolve(text) is not None:
            return Formula(name=text)
        known = [*self._columns, *READY]
        hint = "" if self.sources.covariates else " The study has no [covariates]."
        try:
            formula = parse(text)
        except InputError as error:
            if not set(text) & set("()+*/^`,"):
                raise InputError(f'{where}: there is no variable "{text}". {suggest(text, known)}{hint}') from None
            raise InputError(f'{where}: "{text[:80]}" {error}') from None
        for name in formula.names:
            if self.resolve(name) is None:
                raise InputError(f'{where}: there is no variable "{name}". {suggest(name, known)}{hint}')
        return formula

    def groups(self, panel: VintageTable) -> Ints:
        """Each target's group in a panel; -1 if it has none."""
        if panel is self.sources.outcomes:
            return np.zeros(len(self.targets), dtype=np.int64)
        return places(self.targets.select(panel.keys), panel.groups)

    def read(self, name: str, lag: int, ahead: bool) -> tuple[Floats, Ints]:
        """Each slot's value, and the end of the period that it comes from."""
        name, slots = self.resolve(name) or name, self.slots
        if (panel := self._columns.get(name)) is not None:
            return panel.seen(name, self.groups(panel)[slots.target], slots, lag, ahead=ahead)
        if name == "growth":
            (now, ends), (before, _) = self._level(lag, ahead), self._level(lag + 1, ahead)
            size = (abs(now) + abs(before)) / 2  # unlike a ratio, this allows zeros and stays from -2 to 2
            return (now - before) / np.where(size == 0, 1, size), ends
        if name in OF_OUTCOMES:
            return self._level(lag, ahead)
        index, undated = np.arange(len(slots)), np.full(len(slots), NO_TIME)
        opening = np.maximum.accumulate(np.where(changes(slots.target), index, 0))
        if name == "time":
            elapsed = periods_between(slots.time[opening], slots.time, self.sources.calendar.period)
            return (elapsed - lag).astype(np.float64), undated
        earlier = np.maximum(index - lag, 0)
        issued = (index - lag >= opening) & (slots.origin[earlier] <= slots.origin)
        return np.where(issued, self.disagreement[earlier], np.nan), undated

    @cached_property
    def _own(self) -> VintageTable:
        return own_panel(self.sources, self.targets, self.slots)

    def _level(self, lag: int, ahead: bool) -> tuple[Floats, Ints]:
        slots, panel = self.slots, self.sources.outcomes
        values, ends = self._own.seen(OWN, slots.target, slots, lag, ahead=ahead)
        if panel is not None:
            names = series_of(panel, self.targets)
            for target, rows in split_by(slots.target):
                if (name := names[target]) is not None:
                    values[rows], ends[rows] = panel.seen(name, np.zeros_like(rows), slots[rows], lag, ahead=ahead)
        return values, ends
