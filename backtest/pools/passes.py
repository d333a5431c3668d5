"""Passes: how a pool sums over a shared history that no one process holds.

A pool is ordinary code for one piece of the series, which asks `Passes.total` whenever it needs a sum over all of
them. The first time that it asks for a sum which is not known yet, it is stopped, and its terms are handed to whoever
runs it. They add up the terms of all pieces, and start each piece again with one more total.

Forecasts that come after a history are just one more piece, for which all the totals are known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import find

Result = TypeVar("Result")


class Terms(NamedTuple):
    """Sums by key. The keys are distinct and sorted."""

    keys: Ints  # (n, 2)
    values: Floats  # (n, width)

    @classmethod
    def total(cls, parts: Sequence["Terms"]) -> "Terms":
        """The sum of several pieces' terms."""
        keys = np.concatenate([part.keys for part in parts])
        values = np.concatenate([part.values for part in parts])
        order = np.lexsort(keys.T[::-1])
        ordered = keys[order]
        starts = np.flatnonzero(np.r_[len(keys) > 0, (ordered[1:] != ordered[:-1]).any(axis=1)])
        return cls(ordered[starts], np.add.reduceat(values[order], starts) if len(keys) else values)


class OwnSums(NamedTuple):
    """A row of sums for each series or each target, and a last row for one that has no history."""

    by_series: bool
    values: Floats


class Unfinished(Exception):
    """Stops a piece that needs a total which is not known yet. It carries the piece's own terms."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms


@dataclass
class Passes:
    """The totals that one run of a pool is given, in the order in which it asks for them."""

    totals: list[Terms] = field(default_factory=list)
    whole: bool = True  # the piece holds all series, so its own terms are the totals
    # The sums that each series or target keeps for itself, likewise in order. `Sums` adds those that it lacks.
    own: list[OwnSums] = field(default_factory=list)
    finished: list[Any] = field(default_factory=list)  # see `once`
    _asked: int = 0
    _own_asked: int = 0

    def own_sums(self, empty: Callable[[], "OwnSums"]) -> Floats:
        """The next of them, for a sweep to go on from and to leave as they stand after the last release."""
        if self._own_asked == len(self.own):
            self.own.append(empty())
        self._own_asked += 1
        return self.own[self._own_asked - 1].values

    def total(self, terms: Callable[[], Terms]) -> Terms:
        """The sum of `terms()` over all pieces. They are computed only if that is not known."""
        if self._asked == len(self.totals):
            if not self.whole:
                raise Unfinished(terms())
            self.totals.append(terms())
        self._asked += 1
        return self.totals[self._asked - 1]

    def once(self, step: Callable[[], Result]) -> Result:
        """The result of a piece's first step. Later passes skip the step if they are given the same `finished`."""
        if not self.finished:
            self.finished += step(), self._asked, self.own[: self._own_asked]
        result: Result
        result, self._asked, own = self.finished
        self._own_asked = len(own)
        self.own[: len(own)] = own
        return result


def attempt(piece: Callable[[Passes], Result], totals: list[Terms], *, whole: bool = False) -> Result | Terms:
    """A piece's result if the totals suffice, and otherwise its terms of the next one."""
    try:
        return piece(Passes(totals, whole))
    except Unfinished as stopped:
        return stopped.terms


def _attempt_here(work: list[tuple[Any, list[Terms]]]) -> list[Any]:
    return [attempt(piece, totals, whole=len(work) == 1) for piece, totals in work]


def run_passes(
    histories: Sequence[Sequence[Any]],
    attempt_all: Callable[[list[tuple[Any, list[Terms]]]], list[Any]] = _attempt_here,
) -> list[tuple[list[Terms], list[Any]]]:
    """The totals of each history, and the results of its pieces.

    `attempt_all` makes one pass: it is given pieces with their totals so far, and gives what `attempt` does for each.
    By default there is one history, whose pieces are functions of `Passes` and run here, one after another.
    """
    runs: list[tuple[list[Terms], list[Any]]] = [([], []) for _ in histories]
    waiting = list(zip(histories, runs, strict=True))
    while waiting:
        attempts = iter(attempt_all([(piece, totals) for pieces, (totals, _) in waiting for piece in pieces]))
        for pieces, (totals, results) in waiting:
            found = [next(attempts) for _ in pieces]
            if all(isinstance(each, Terms) for each in found):
                totals.append(Terms.total(found))
            else:
                results.extend(found)
        waiting = [(pieces, run) for pieces, run in waiting if not run[1]]
    return runs


@dataclass(frozen=True)
class KeptSums:
    """All that a function of `Sums` had added up after the last release."""

    totals: list[Terms]
    own: list[OwnSums]
    targets: Ints  # those that have a row of `own`, ascending
    series: Ints  # likewise

    @classmethod
    def of_run(
        cls, pieces: Sequence[Ints], series: Ints, function: Callable[[Ints, Passes], Result]
    ) -> tuple[Self, list[Result]]:
        """The sums, and each piece's result. A piece is the targets of whole series; `series` numbers them all."""
        all_targets = np.sort(np.concatenate(pieces))
        all_series = np.unique(series[all_targets])
        own: list[OwnSums] = []

        def run(targets: Ints, finished: list[Any], passes: Passes) -> Result:
            passes.finished = finished
            result = function(targets, passes)
            finished.clear()
            for index, (by_series, values) in enumerate(passes.own):
                among = all_series if by_series else all_targets
                if index == len(own):
                    own.append(OwnSums(by_series, np.tile(values[-1], (len(among) + 1, 1))))
                held = np.unique(series[targets]) if by_series else targets
                own[index].values[among.searchsorted(held)] = values[:-1]
            return result

        ((totals, results),) = run_passes([[partial(run, targets, []) for targets in pieces]])
        return cls(totals, own, all_targets, all_series), results

    def resumed(self, target: Ints, series: Ints) -> Passes:
        """For a batch of later forecasts, given the number here of each of its targets and series; -1 if it is new."""
        target_rows = find(np.append(target, -1), self.targets)
        series_rows = find(np.append(series, -1), self.series)
        own = [OwnSums(by_series, values[series_rows if by_series else target_rows]) for by_series, values in self.own]
        return Passes(self.totals, whole=False, own=own)
