"""Gives each forecast its pooling variables, as they were known to it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.times import DAY, NO_TIME, PLURALS, from_months, periods_between, step, to_months
from backtest.errors import InputError, suggest
from backtest.inputs.formulas import Formula, parse
from backtest.inputs.labels import changes, get_indexer
from backtest.inputs.readers import fold
from backtest.inputs.series.vintages import VintageTable
from backtest.inputs.sources import Sources, own_panel, series_of
from backtest.inputs.targets import Cases, Targets

OF_OUTCOMES = ("level", "growth", "outcome")
CYCLE = ("time_of_year_sin", "time_of_year_cos")
CALENDAR = ("weekday", "month", "time_of_year", *CYCLE)  # of the forecast's own time, which is always known
READY = (*OF_OUTCOMES, "time", "disagreement", *CALENDAR)
MAX_CATEGORIES = 50

# In the order of their numbers, from 1.
_CALENDAR_NAMES = {
    "weekday": ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"),
    "month": (
        "January", "February", "March", "April", "May", "June",
        "July", "August", "September", "October", "November", "December",
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Variables:
    """Reads variables for a set of cases. A column of [covariates] comes first, then [outcomes], then a ready one."""

    sources: Sources
    targets: Targets
    cases: Cases
    disagreement: Floats  # of each case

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

    def categories(self, name: str) -> tuple[str, ...]:
        """The values of a column of text, of `weekday` or of `month`; none for any other variable."""
        name = self.resolve(name) or name
        labels = self._columns[name].labels if name in self._columns else _CALENDAR_NAMES
        return labels.get(name, ())

    def parts(self, text: str) -> tuple[str, ...]:
        """The columns that a variable becomes in a space: one for each category, two for a cycle, or else itself."""
        if self.resolve(text) == "time_of_year" and self.panel(text) is None:
            return CYCLE
        labels = self.categories(text)
        if len(labels) > MAX_CATEGORIES:
            raise InputError(
                f'The variable "{text}" holds {len(labels):,} different texts, such as "{labels[0]}", and a space '
                f"takes up to {MAX_CATEGORIES} categories. Group them, or write the column as numbers."
            )
        return tuple(_indicator(text, label) for label in labels) or (text,)

    def formula(self, text: str, where: str) -> Formula:
        """A variable of a space, or a regime. `where` begins the message if it cannot be read."""
        formula = Formula(name=text) if self.resolve(text) is not None else self._parsed(text, where)
        for name in formula.names:
            if self.resolve(name) is None:
                raise InputError(self._unknown(name, where))
            if self.panel(name) is None:
                self._require_dates(str(self.resolve(name)), where)
            elif name in formula.quantities and self.categories(name):
                example = self.categories(name)[0]
                raise InputError(
                    f'{where}: "{name}" holds text, such as "{example}", where a number is needed. '
                    f"Compare it with a category, as in {_indicator(name, example)}."
                )

        def code(name: str, category: str) -> float:
            labels = self.categories(name)
            folded = [label.casefold() for label in labels]
            if not labels:
                raise InputError(f'{where}: "{name}" holds no text to compare with "{category}". Give a number.')
            if category.casefold() not in folded:
                raise InputError(f'{where}: "{name}" is never "{category}". {suggest(category, labels)}')
            return folded.index(category.casefold()) + (self.panel(name) is None)

        return formula.with_codes(code)

    def _parsed(self, text: str, where: str) -> Formula:
        try:
            return parse(text)
        except InputError as error:
            if not set(text) & set("()+*/^`,<>="):
                raise InputError(self._unknown(text, where)) from None
            raise InputError(f'{where}: "{text[:80]}" {error}') from None

    def _unknown(self, name: str, where: str) -> str:
        hint = "" if self.sources.covariates else " The study has no [covariates]."
        return f'{where}: there is no variable "{name}". {suggest(name, [*self._columns, *READY])}{hint}'

    def _require_dates(self, name: str, where: str) -> None:
        kind = self.sources.calendar.kind
        if name in CALENDAR and (kind == "integer" or (name == "weekday" and kind in ("quarter", "month"))):
            raise InputError(
                f'{where}: "{name}" needs dates, and the times are {PLURALS[kind]}. Date the forecasts, or add it to '
                "[covariates] as a column."
            )

    def groups(self, panel: VintageTable) -> Ints:
        """Each target's group in a panel; -1 if it has none."""
        if panel is self.sources.outcomes:
            return np.zeros(len(self.targets), dtype=np.int64)
        return get_indexer(self.targets.select(panel.keys), panel.groups)

    def read(self, name: str, lag: int, ahead: bool) -> tuple[Floats, Ints]:
        """Each case's value, and the end of the period that it comes from."""
        name = self.resolve(name) or name
        cases = self.cases
        panel = self._columns.get(name)
        if panel is not None:
            if not self.categories(name):  # text is read as its codes
                panel.require(name)
            series = np.full(len(cases), panel.past.places[name])
            return panel.seen(series, self.groups(panel)[cases.target], cases, lag, ahead=ahead)
        if name == "growth":
            now, ends = self._level(lag, ahead)
            before, _ = self._level(lag + 1, ahead)
            size = (abs(now) + abs(before)) / 2  # unlike a ratio, this allows zeros and stays from -2 to 2
            return (now - before) / np.where(size == 0, 1, size), ends
        if name in OF_OUTCOMES:
            return self._level(lag, ahead)
        index = np.arange(len(cases))
        undated = np.full(len(cases), NO_TIME)
        if name in CALENDAR:
            times = step(cases.time, self.sources.calendar.period, -lag) if lag else cases.time
            return _of_calendar(name, times), undated
        opening = np.maximum.accumulate(np.where(changes(cases.target), index, 0))
        if name == "time":
            elapsed = periods_between(cases.time[opening], cases.time, self.sources.calendar.period)
            return (elapsed - lag).astype(np.float64), undated
        earlier = np.maximum(index - lag, 0)
        issued = (index - lag >= opening) & (cases.origin[earlier] <= cases.origin)
        return np.where(issued, self.disagreement[earlier], np.nan), undated

    @cached_property
    def _own(self) -> tuple[VintageTable, Ints]:
        return own_panel(self.sources, self.targets, self.cases)

    def _level(self, lag: int, ahead: bool) -> tuple[Floats, Ints]:
        """From [outcomes] where that has the case's series, and else from the outcomes beside the forecasts."""
        cases = self.cases
        panel = self.sources.outcomes
        zeros = np.zeros(len(cases), np.int64)
        series = zeros - 1 if panel is None else series_of(panel, self.targets)[cases.target]
        found = [panel.seen(series, zeros, cases, lag, ahead=ahead)] if panel else []
        if (series < 0).any():
            own, group = self._own
            found.append(own.seen(zeros, group, cases, lag, ahead=ahead))
        return np.where(series < 0, found[-1][0], found[0][0]), np.where(series < 0, found[-1][1], found[0][1])


def _indicator(name: str, category: str) -> str:
    """The formula that is 1 where a variable has a category, and 0 elsewhere."""
    quote = "'" if '"' in category else '"'
    return f"{name if name.isidentifier() else f'`{name}`'} == {quote}{category}{quote}"


def _of_calendar(name: str, ticks: Ints) -> Floats:
    months = to_months(ticks)
    if name in _CALENDAR_NAMES:
        index = months % 12 if name == "month" else (ticks // DAY + 3) % 7  # 1970 began on a Thursday
        return np.asarray(1.0 + index, np.float64)
    start = from_months(months // 12 * 12)
    end = from_months(months // 12 * 12 + 12)
    elapsed = (ticks - start) / (end - start)
    if name == "time_of_year":
        return np.asarray(elapsed, np.float64)
    return np.asarray((np.sin if name == CYCLE[0] else np.cos)(2 * np.pi * elapsed))
