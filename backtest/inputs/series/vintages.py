"""The values of one variable as they were published, and look-ups of what was known when."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.inputs.labels import changes

NEVER = int(np.iinfo(np.int64).max)
_SPAN = 1 << 32  # more than any grid's places


@dataclass(frozen=True)
class Vintages:
    """Releases, none of them empty, in the order of group, period and publication.

    A look-up gives places among the releases, with -1 for none; `values` and `moments` read them.
    """

    group: Ints  # which of the table's sets of target columns
    period: Ints  # a place on the table's grid
    known: Ints  # the instant of publication
    value: Floats

    def keep(self, chosen: Bools | Ints) -> "Vintages":
        return Vintages(self.group[chosen], self.period[chosen], self.known[chosen], self.value[chosen])

    def values(self, release: Ints) -> Floats:
        return np.append(self.value, np.nan)[release]

    def moments(self, release: Ints) -> Ints:
        return np.append(self.known, NEVER)[release]

    def periods(self, release: Ints) -> Ints:
        return np.append(self.period, -1)[release]

    @cached_property
    def _cell(self) -> Ints:
        return self.group * _SPAN + self.period

    def first(self, group: Ints, period: Ints) -> Ints:
        """Each period's first release."""
        wanted = group * _SPAN + period
        release = np.searchsorted(self._cell, wanted)
        return np.where((period >= 0) & (np.append(self._cell, NEVER)[release] == wanted), release, -1)

    def at(self, group: Ints, period: Ints, moment: Ints | int = NEVER) -> Ints:
        """Each period's newest release at a moment."""
        low = self.first(group, period)
        low = np.where(self.moments(low) <= moment, low, -1)
        if not self._revised:
            return low
        high = np.where(low < 0, 0, np.searchsorted(self._cell, group * _SPAN + period, side="right"))
        while (high - low > 1).any():  # one binary search over all the periods' releases
            middle = (low + high) // 2
            seen = self.moments(middle) <= moment
            low, high = np.where(seen, middle, low), np.where(seen, high, np.maximum(middle, low + 1))
        return low

    def latest(self, group: Ints, limit: Ints, moment: Ints) -> Ints:
        """The last period up to `limit` of which anything was known at a moment; -1 if there is none."""
        firsts = self.keep(changes(self._cell)) if self._revised else self
        opening = np.searchsorted(firsts.group, group)
        release = np.searchsorted(firsts._cell, group * _SPAN + limit, side="right") - 1
        waiting = np.flatnonzero((release >= opening) & (firsts.moments(release) > moment))
        while len(waiting):
            release[waiting] = firsts._earlier[release[waiting]]
            at = release[waiting]
            waiting = waiting[(at >= opening[waiting]) & (firsts.moments(at) > moment[waiting])]
        return np.where(release >= opening, firsts.periods(release), -1)

    @cached_property
    def _revised(self) -> bool:
        return not changes(self._cell).all()

    @cached_property
    def _earlier(self) -> Ints:
        """The release before each one's run of equal moments, so that a backfilled history is passed in one step."""
        index = np.arange(len(self.known))
        return np.maximum.accumulate(np.where(changes(self.known), index, 0)) - 1
