"""The scales of MASE and RMSSE: how much each series had changed across a season, as each forecast knew it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Rows
from backtest.core.history import visible_outcomes
from backtest.core.times import within
from backtest.errors import InputError
from backtest.inputs.labels import changes
from backtest.inputs.series.vintages import Vintages
from backtest.inputs.sources import Sources, own_panel, series_of
from backtest.inputs.targets import Cases, Targets
from backtest.metrics.metric import SCALED, has_past, too_little_past
from backtest.study import Study

_LARGEST = 1e150  # a change must have a square


def series_scales(study: Study, sources: Sources, targets: Targets, cases: Cases) -> dict[str, Floats]:
    """`Rows.scale` and `Rows.squared_scale`, from [outcomes] or else from the outcomes beside the forecasts."""
    panel = sources.outcomes
    if panel is None:
        panel, series = own_panel(sources, targets, cases)
    else:
        series = series_of(panel, targets)[cases.target]
    change = _seasonal_changes(panel.past.all, study.evaluation.season)
    if not len(change.value):
        return dict.fromkeys(("scale", "squared_scale"), np.full(len(cases), np.nan))

    # One call of the rule serves all series, once each one's moments are moved past those of the one before.
    distinct = np.union1d(panel.grid, pd.unique(change.known))

    def moved(moments: Ints, group: Ints) -> Ints:
        return np.searchsorted(distinct, moments, side="right") + group * (len(distinct) + 1)

    order, seen = visible_outcomes(
        moved(panel.grid[change.period], change.group),
        moved(change.known, change.group),
        moved(panel.clock.ends(cases.origin), series),
        moved(cases.made(panel.clock), series),
    )
    count, moves, absolute, squared = _running_sums(change, order)
    last = np.where((seen > 0) & (change.group[order][seen - 1] == series), seen - 1, -1)
    # Revisions that make a series constant would leave rounding in the sums.
    means = [np.where(moves > 0, total / count, 0.0) for total in (absolute, squared)]
    return {"scale": np.append(means[0], np.nan)[last], "squared_scale": np.append(means[1], np.nan)[last]}


def require_past(study: Study, sources: Sources, rows: Rows, scored: Bools) -> None:
    """Refuse a scaled metric for a study whose series have too little past."""
    evaluation = study.evaluation
    if evaluation.metric not in SCALED or rows.scale is None:
        return
    counts = scored & within(rows.time, sources.calendar.kind, evaluation.start, evaluation.end, ("start", "end"))
    if not has_past(rows.target[counts], rows.scale[counts]):
        raise InputError(f"{study.name}, evaluation.metric: {too_little_past(evaluation.metric)}")


def _seasonal_changes(releases: Vintages, season: int) -> Vintages:
    """Each value minus that of a season before, with a release whenever either of the two has one."""
    if not len(releases.value):
        return releases
    own = replace(releases, period=_own_periods(releases))
    if changes(own.group, own.period).all():
        before = own.first(own.group, own.period - season)
        known = np.maximum(own.known, own.moments(before))
        change = Vintages(own.group, releases.period, known, own.value - own.values(before))
    else:
        both = own.with_lags([0, season])
        period = releases.periods(own.first(both.group, both.period))
        change = replace(both, period=period, value=both.value[:, 0] - both.value[:, 1])
    return change.keep(np.isfinite(change.value))


def _own_periods(releases: Vintages) -> Ints:
    """Each release's time in its series' own steps, which may be several of the table's periods.

    Where most steps are not regular, a series' own times are counted.
    """
    opens = changes(releases.group)
    steps = np.where(opens, 0, np.diff(releases.period, prepend=0))
    stride = np.maximum(np.gcd.reduceat(steps, np.flatnonzero(opens)), 1)[np.cumsum(opens) - 1]
    is_regular = 2 * np.count_nonzero(steps == stride) >= np.count_nonzero(steps)
    return releases.period // stride if is_regular else np.cumsum(steps > 0)


def _running_sums(change: Vintages, order: Ints) -> Floats:
    """(4, n) after each release: its series' number of changes, how many are not 0, and the sums of |Δ| and Δ²."""
    size = np.abs(change.value)
    terms = np.array([np.ones(len(size)), size > 0, size, np.minimum(size, _LARGEST) ** 2])
    revises = np.flatnonzero(~changes(change.group, change.period))
    terms[:, revises] -= terms[:, revises - 1]
    # Each series is summed on its own, so that a large one costs a small one no digits.
    return np.asarray(pd.DataFrame(terms[:, order].T).groupby(change.group[order]).cumsum().to_numpy().T)
