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
    study = select(whole)
    relative = study.scale == "relative"  # its units must not rest on later outcomes either
    selection = replace(study, scale="natural" if relative else study.scale, first_release="first_outcome" in whole)
    pools = len(selection.pools)
    cutoffs, of_forecast = np.unique(np.column_stack([origins, made]), axis=0, return_inverse=True)
    totals = np.zeros((len(cutoffs), pools))
    for cases in selection.cases():
        scores = cases.row_scores
        time = whole.ticks[selection.period][cases.time]
        # The first format has no dates of release, since every outcome was known at its own time.
        known = cases.read_targets("history/known") if "history/known" in whole else np.full(len(time), -NEVER)
        counts = cases.counts & np.isfinite(scores[:pools]).any(axis=0)
        for total, (origin, moment) in zip(totals, cutoffs, strict=True):
            seen = counts & (time <= origin) & (known <= moment)
            units = np.ones(len(time))
            if relative:
                units = cases.relative_units(scores[selection.baseline], scores[selection.equal], seen)[cases.target]
            seen &= ~np.isnan(units)
            total += (scores[:pools, seen] / units[seen]).sum(axis=1)
    eligible = ~np.isnan(totals) & ~selection.rows["lookahead"].to_numpy()[:pools]
    leaders = np.nanargmin(ranks(totals, eligible, relative=selection.is_loss), axis=1)  # ties go to the first
    return list(selection.rows["pool"].to_numpy()[leaders[of_forecast.ravel()]])
