"""Settles which pool issues a forecast when the user names none. It is never picked with hindsight."""

from dataclasses import replace

import numpy as np

from backtest.analysis.selection import select
from backtest.core.arrays import Ints
from backtest.core.history import NEVER
from backtest.core.ties import ranks
from backtest.store.results import Results

_NOW = np.array([NEVER - 1])


def pools_in_use(results: Results, origins: Ints = _NOW, made: Ints = _NOW) -> list[str]:
    """The pool for each of some forecasts, given their origins and the moments at which they were made.

    It is the study's `in_use`, or else the pool that led over all targets on the outcomes that the forecast could see,
    as they were first published. Without the dates, it is the one pool for forecasts that are still to be made.
    """
    whole = results.whole
    if whole.attrs.get("in_use"):
        return [whole.attrs["in_use"]] * len(origins)
    selection = replace(select(whole), first_release="first_outcome" in whole)
    relative = selection.scale == "relative"
    if relative:  # its units must not rest on later outcomes either
        selection = selection.under(selection.metric)
    pools = len(selection.pools)
    cutoffs, of_forecast = np.unique(np.column_stack([origins, made]), axis=0, return_inverse=True)
    totals = np.zeros((len(cutoffs), pools))
    for block in selection.blocks():
        scores = block.row_scores[:pools]
        time = block.ticks
        # The first format has no dates of release, since every outcome was known at its own time.
        known = block.read_targets("history/known") if "history/known" in whole else -NEVER
        counts = block.counts & np.isfinite(scores).any(axis=0)
        for total, (origin, moment) in zip(totals, cutoffs, strict=True):
            seen = counts & (time <= origin) & (known <= moment)
            units = block.relative_units(seen)[block.target] if relative else np.ones(len(time))
            seen &= ~np.isnan(units)
            total += (scores[:, seen] / units[seen]).sum(axis=1)
    eligible = ~np.isnan(totals) & ~selection.lookahead[:pools]
    leaders = np.nanargmin(ranks(totals, eligible, relative=selection.is_loss), axis=1)  # ties go to the first
    return list(selection.names[leaders[of_forecast.ravel()]])
