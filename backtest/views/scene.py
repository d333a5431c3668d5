"""A reader's choices, checked against one store, with defaults for all that was not chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from backtest.analysis.selection import partial_note
from backtest.errors import BacktestError, InputError, join_names, pluralise
from backtest.views.blocks import Picker
from backtest.views.choices import Choices
from backtest.views.reader import Reader

MAX_OPTIONS = 2000  # times in a menu; a URL may name any


@dataclass(frozen=True)
class Scene:
    """All that a view needs to know."""

    reader: Reader
    choices: Choices
    notices: tuple[str, ...] = ()  # what was chosen and could not be had, and what the store lacks
    folder: str = ""  # the nightly folder, if it is one

    @classmethod
    def of(cls, reader: Reader, choices: Choices, folder: str = "") -> "Scene":
        """Drop, with a notice, each choice that this store cannot meet."""
        notices = [note] if (note := partial_note(reader.stored)) else []
        if unknown := [pool for pool in choices.pools if pool not in reader.places]:
            notices.append(f"This store has no pool {join_names(unknown)}.")
            choices = replace(choices, pools=tuple(pool for pool in choices.pools if pool in reader.places))
        if choices.baseline and choices.baseline not in (*reader.pools, *reader.experts):
            notices.append(f'This store has no pool or expert "{choices.baseline}", so gains are over equal.')
            choices = replace(choices, baseline="")
        try:
            if choices.target:
                reader.target(choices.target)
        except InputError as error:
            notices.append(str(error))
            choices = replace(choices, target="")
        try:
            if (choices.start or choices.end) and reader.finished:
                reader.scope(None, choices.start or None, choices.end or None)
        except BacktestError as error:
            cause = (
                str(error).partition(" Choose --from")[0].replace("--from is", "From is").replace("--to is", "To is")
            )
            notices.append(f"{cause} The study's own period is shown.")
            choices = replace(choices, start="", end="")
        return cls(reader, choices, tuple(notices), folder)

    @property
    def target(self) -> str | None:
        """The chosen target, or None for all."""
        return self.choices.target or (self.reader.targets[0] if len(self.reader.targets) == 1 else None)

    @property
    def one(self) -> str:
        """The target of a figure that can show only one."""
        return self.target or (self.reader.finished or self.reader.targets)[0]

    @property
    def pools(self) -> list[str] | None:
        """The chosen pools, or None for the leading ones."""
        return list(self.choices.pools) or None

    @property
    def baseline(self) -> str:
        """What gains are measured from."""
        return self.choices.baseline or "equal"

    @property
    def period(self) -> dict[str, Any]:
        """The arguments `start` and `end`."""
        return {"start": self.choices.start or None, "end": self.choices.end or None}

    @property
    def bounds(self) -> tuple[str | None, str | None]:
        """The start and the end."""
        return self.choices.start or None, self.choices.end or None

    @property
    def summary(self) -> str:
        """The store's size in a line."""
        reader = self.reader
        sizes = (reader.targets, "target"), (reader.pools, "pool"), (reader.experts, "expert")
        parts = [pluralise(len(names), noun) for names, noun in sizes]
        return " · ".join([*parts, f"{reader.spelled[0]} to {reader.spelled[-1]}"])

    def eligible(self, among: Sequence[str]) -> list[str]:
        """Those of some pools that were chosen, or all of them if none was."""
        return [pool for pool in among if pool in self.choices.pools] or list(among)

    def focus(self, among: Sequence[str], preferred: Sequence[str] = ()) -> str:
        """The pool of figures that show only one. Unless chosen, it leads over all targets, so that it stays put."""
        if self.choices.focus in among:
            return self.choices.focus
        eligible = self.eligible(among)
        eligible = [pool for pool in eligible if pool not in self.reader.lookahead] or eligible
        return self.reader.focus(None, None, *self.bounds, [p for p in eligible if p in preferred] or eligible)

    def pool_picker(self, among: Sequence[str], value: str, label: str = "Pool") -> Picker:
        """The menu for `focus`."""
        return Picker("focus", label, {pool: self.reader.label(pool) for pool in among}, value, widest=400)

    def shared_pickers(self, one_target: bool) -> list[Picker]:
        """The menus above every view."""
        reader = self.reader
        targets = {name: name for name in reader.finished} | {name: f"{name} (failed)" for name in reader.failed}
        if len(targets) > 1 and not one_target:
            targets = {"": "All targets"} | targets
        baselines = {name: f"{name} (expert)" for name in reader.experts if name not in reader.places}
        baselines = {pool: reader.label(pool) for pool in reader.pools} | baselines
        span = reader.scope(None, *self.bounds).period if reader.finished else slice(0, len(reader.ticks))
        return [
            Picker("target", "Target", targets, self.one if one_target else self.target or ""),
            Picker("baseline", "Baseline", baselines, self.baseline, enabled=not one_target),
            time_picker("start", "From", reader.spelled[: span.stop], reader.spelled[span.start]),
            time_picker("end", "To", reader.spelled[span.start :], reader.spelled[span.stop - 1]),
        ]


def time_picker(name: str, label: str, times: Any, value: str) -> Picker:
    """A menu of times, thinned if they are very many."""
    times = np.asarray(times, object)
    kept = (np.arange(len(times)) % -(-len(times) // MAX_OPTIONS) == 0) | (times == value)
    kept[-1] = True
    return Picker(name, label, {time: time for time in times[kept]}, value)
