"""Reads the slices of a store that figures need, and remembers the costly ones."""

import os
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from backtest import analysis, pools, store
from backtest.analysis.grids import grids_of
from backtest.analysis.ranking import Leaderboard, standings
from backtest.analysis.selection import Selection, select
from backtest.analysis.totals import NothingScoredError
from backtest.core.arrays import Floats
from backtest.errors import InputError, suggest
from backtest.pools.backtests import Backtest
from backtest.store.stored import Results
from backtest.views.colours import Pen, expert_colours, pool_pens
from backtest.views.text import LOOKAHEAD, natural_order

Bound = Any  # a time in any spelling, or None for the study's own

MAX_LINES = 6  # pools that a figure shows unless told which


class Reader:
    """One store's names, colours and slices. A target of None stands for all of them."""

    def __init__(self, source: str | os.PathLike[str] | xr.Dataset) -> None:
        self.results = store.as_results(source)
        self.stored = stored = Results(self.results)
        self.attrs = stored.attrs
        self.targets: list[str] = stored.coordinate("target").tolist()
        self.experts: list[str] = stored.coordinate("expert").tolist()
        self.failed: dict[str, str] = dict(self.attrs["failed"])
        self.kind, self.ticks, self.spelled = self.attrs["time_kind"], stored.ticks, stored.times
        labels: list[str] = stored.coordinate("pool").tolist()
        self.places = {labels[place]: int(place) for place in np.flatnonzero(stored.coordinate("placebo") == 0)}
        self.pools = list(self.places)  # no placebos
        self.lookahead = {pool for pool, place in self.places.items() if stored.coordinate("lookahead")[place]}
        self.pens: dict[str, Pen] = pool_pens(self.pools)
        self.colours = expert_colours(
            [self.experts[k] for k in np.argsort(stored.coordinate("benchmark"), kind="stable")]
        )
        # Those of all targets are kept apart, so that browsing single ones never pushes them out.
        self._overall, self._single = lru_cache(4)(self._standings), lru_cache(16)(self._standings)
        self.robustness = lru_cache(4)(self._robustness)
        self.placebo_gains = lru_cache(4)(self._placebo_gains)

    def label(self, name: str) -> str:
        """A pool's name wherever it is shown."""
        return name + LOOKAHEAD if name in self.lookahead else name

    def pen(self, name: str, expert: bool = False) -> Pen:
        """The pen of a pool or an expert."""
        return Pen(self.colours[name]) if expert or name not in self.pens else self.pens[name]

    def about(self, target: str | None) -> str:
        """What a title calls a target."""
        if target is None and len(self.targets) > 1:
            return f"{'' if self.failed else 'all '}{len(self.finished):,} targets"
        return self.targets[0] if target is None else target

    @cached_property
    def finished(self) -> list[str]:
        """The targets that have results."""
        return sorted((target for target in self.targets if target not in self.failed), key=natural_order)

    def target(self, name: str | None) -> str:
        """The one target that a figure is about. It may go unnamed if the store has no other."""
        if name is None and len(self.targets) > 1:
            raise InputError(f"This figure shows one target. Name it with target=. {suggest('', self.targets)}")
        name = self.targets[0] if name is None else name
        if name not in self.targets:
            raise InputError(f'There is no target "{name}". {suggest(str(name), self.targets)}')
        if name in self.failed:
            raise InputError(f'The target "{name}" failed, so it has no results: {self.failed[name]}')
        return name

    def pool(self, name: str) -> str:
        """A pool's name, checked."""
        if name not in self.places:
            raise InputError(f'There is no pool "{name}". {suggest(str(name), self.pools)}')
        return name

    def space(self, pool: str) -> str:
        """The name of a pool's space, or nothing."""
        return str(self.stored.coordinate("space")[self.places[pool]])

    def averages(self, pool: str) -> bool:
        """Whether a pool averages its cells, so that the cell stored for it is only the leading one."""
        return bool(self.stored.recipe(self.places[pool])["settings"].get("select") == "average")

    @cached_property
    def local(self) -> list[str]:
        """The pools that have a space."""
        return [pool for pool in self.pools if self.space(pool)]

    @cached_property
    def gridded(self) -> list[str]:
        """The pools that choose among several cells."""
        grids = {pool: grids_of(self.stored, place).values() for pool, place in self.places.items()}
        return [pool for pool in self.pools if any(len(grid) > 1 for grid in grids[pool])]

    def scope(self, target: str | None, start: Bound, end: Bound, baseline: str = "equal") -> Selection:
        """The targets and the period, checked."""
        return select(self.results, start=start, end=end, against=baseline, target=target)

    def series(self, variable: str, target: str, names: Sequence[str]) -> Floats:
        """One of the pools' variables, (pool, time)."""
        places = [self.places[pool] for pool in names]
        return np.asarray(self.results[variable].variable[self.targets.index(target), places], dtype=float)

    def of_target(self, variable: str, target: str) -> Any:
        """One of a target's own variables, with time first."""
        return self.results[variable].variable[self.targets.index(target)].values

    def weights(self, target: str, pool: str) -> Floats:
        """One backtest's weights (time, expert), worked out again if the study left them out."""
        if "weight" in self.results:
            return np.asarray(self.series("weight", target, [pool])[0])
        return self.stored.weights(self.targets.index(target), self.places[pool])

    def backtest(self, target: str, pool: str) -> Backtest:
        """One backtest, ready to be worked out again."""
        return self.stored.backtest(self.targets.index(target), self.places[pool])

    def standings(self, target: str | None, start: Bound, end: Bound, baseline: str = "equal") -> Leaderboard:
        """The leaderboard with its intervals, and the totals behind it. One pass over the scores serves many views."""
        target = self.targets[0] if target is None and len(self.targets) == 1 else target
        return (self._overall if target is None else self._single)(target, start, end, baseline)

    def ranked(self, target: str | None, start: Bound, end: Bound) -> list[str]:
        """The pools, best first. Those with look-ahead come after all the others."""
        try:
            frame = self.standings(target, start, end).frame
        except NothingScoredError:
            return sorted(self.pools, key=self.lookahead.__contains__)
        return sorted(frame["pool"][~is_expert(frame)], key=self.lookahead.__contains__)

    def chosen_pools(
        self, names: str | Sequence[str] | None, target: str | None, start: Bound, end: Bound, most: int = MAX_LINES
    ) -> list[str]:
        """The pools asked for, or else the leading ones and the two usual rivals, in the store's order."""
        if names:
            return [self.pool(pool) for pool in ([names] if isinstance(names, str) else names)]
        if len(self.pools) <= most + 2:
            return self.pools
        order = [pool for pool in self.ranked(target, start, end) if pool not in ("equal", "global_opt")]
        shown = {*order[:most], "equal", "global_opt"}
        return [pool for pool in self.pools if pool in shown]

    def focus(self, pool: str | None, target: str | None, start: Bound, end: Bound, among: Sequence[str]) -> str:
        """The pool asked for, or else the leading one among these, the equal pool being the last resort."""
        if pool is not None:
            return self.pool(pool)
        allowed = set(among) - {"equal"}
        return next((name for name in self.ranked(target, start, end) if name in allowed), among[0])

    def rerun_seconds(self, target: str | None) -> float:
        """Roughly how long `robustness` takes if it works grids and variables out again."""
        seconds = {}
        for pool in self.local:
            recipe = self.stored.recipe(self.places[pool])
            if recipe["method"] in pools.method_names():
                depth = len(self.attrs["spaces"][self.space(pool)]["variables"])
                sizes = len(self.ticks), len(self.experts), depth
                once = pools.get_method(recipe["method"]).seconds(*sizes, recipe["settings"])
                seconds[self.stored.coordinate("name")[self.places[pool]]] = (once + 0.005) * (1 + depth)
        return sum(seconds.values()) * (len(self.finished) if target is None else 1)

    def _standings(self, target: str | None, start: Bound, end: Bound, baseline: str) -> Leaderboard:
        by = "all" if target is None else "target"
        return standings(self.scope(target, start, end, baseline), by, stats=True, confidence_set=False)

    def _robustness(
        self, target: str | None, start: Bound, end: Bound, baseline: str, recompute: bool
    ) -> analysis.Robustness:
        asked = {"start": start, "end": end, "against": baseline, "target": target}
        return analysis.robustness(self.results, recompute=recompute, **asked)

    def _placebo_gains(self, target: str | None, start: Bound, end: Bound, baseline: str) -> pd.DataFrame:
        return analysis.placebo_gains(self.results, by="all", start=start, end=end, against=baseline, target=target)


def is_expert(rows: pd.DataFrame) -> pd.Series:
    """Which rows of a leaderboard are not pools."""
    return rows["method"].isin(["expert", "benchmark"])


Source = str | os.PathLike[str] | xr.Dataset | Reader


def reading(source: Source) -> Reader:
    """A reader of whatever a figure was given."""
    return source if isinstance(source, Reader) else Reader(source)
