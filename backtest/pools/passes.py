"""Passes: how a pool sums over a shared history that no one process holds.

A pool is ordinary code for one piece of the series, which asks `Passes.total` whenever it needs a sum over all of
them. The first time that it asks for a sum which is not known yet, it is stopped, and its terms are handed to whoever
runs it. They add up the terms of all pieces, and start each piece again with one more total.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from backtest.core.arrays import Floats, Ints

Result = TypeVar("Result")


class Terms(NamedTuple):
    """Sums by key. The keys are distinct and sorted."""

    keys: Ints  # (n, 2)
    values: Floats  # (n, width)

    @classmethod
    def summed(cls, keys: Ints, values: Floats) -> "Terms":
        """The sums of the rows that have the same key."""
        order = np.lexsort(keys.T[::-1])
        ordered = keys[order]
        starts = np.flatnonzero(np.r_[len(keys) > 0, (ordered[1:] != ordered[:-1]).any(axis=1)])
        return cls(ordered[starts], np.add.reduceat(values[order], starts) if len(keys) else values)

    @classmethod
    def total(cls, parts: Sequence["Terms"]) -> "Terms":
        """The sum of several pieces' terms."""
        return cls.summed(np.concatenate([p.keys for p in parts]), np.concatenate([p.values for p in parts]))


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
    own: list["OwnSums"] = field(default_factory=list)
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


def attempt(piece: Callable[[Passes], Result], totals: list[Terms]) -> Result | Terms:
    """A piece's result if the totals suffice, and otherwise its terms of the next one."""
    try:
        return piece(Passes(totals, whole=False))
    except Unfinished as stopped:
        return stopped.terms


def run_passes(pieces: Sequence[Callable[[Passes], Result]], totals: list[Terms]) -> list[Result]:
    """Each piece's result, computed here one after another. The totals that are found are appended to `totals`."""
    if len(pieces) == 1:
        return [pieces[0](Passes(totals))]
    while True:
        found = [attempt(piece, totals) for piece in pieces]
        if not (terms := [each for each in found if isinstance(each, Terms)]):
            return [each for each in found if not isinstance(each, Terms)]
        totals.append(Terms.total(terms))
