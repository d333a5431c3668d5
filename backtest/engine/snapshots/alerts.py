"""The conditions in a study's `[alerts]` table that the newest results meet."""

import time
import warnings
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from backtest.analysis.forecast import forecast
from backtest.analysis.pooled import Forecast
from backtest.analysis.selection import select
from backtest.analysis.submission import check_members
from backtest.core.batch import Batch
from backtest.core.ties import comparable
from backtest.core.times import NO_TIME, format_times, period_end, step
from backtest.errors import BacktestWarning, join_names, pluralise
from backtest.inputs import Sources
from backtest.store.results import Results
from backtest.study import Study

DAY_SECONDS = 86_400
REGULAR_TIMES = 4  # an expert is expected once it has forecast a target this many times in a row, or from the start
FAR = 5.0  # times the usual spread


def raised(study: Study, sources: Sources, batch: Batch, results: Results, removed: Sequence[str]) -> list[str]:
    """One sentence for each alert. `removed` names the experts that the snapshot before had, and this one lacks."""
    alerts = study.alerts
    found: list[str] = []
    if alerts.stale_after_days is not None:
        found.extend(_stale(study, sources, batch, results, alerts.stale_after_days))
    if alerts.missing_experts:
        found.extend(_missing(batch, alerts.missing_experts, removed))
    if alerts.baseline is not None:
        found.extend(_behind(study, results))
    if alerts.far_forecast or alerts.nothing_to_forecast or alerts.odd_members:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BacktestWarning)
            upcoming = forecast(results)
        if alerts.nothing_to_forecast and not upcoming:
            last = format_times([batch.times.max()], batch.time_kind)[0]
            found.append(f"Nothing to forecast: no forecast awaits its outcome, and the newest is for {last}.")
        if alerts.far_forecast:
            found.extend(_far(upcoming, batch))
        if alerts.odd_members and upcoming:
            found.extend(check_members(results))
    return found


def _stale(study: Study, sources: Sources, batch: Batch, results: Results, days: float) -> Iterator[str]:
    limit, kind = f"stale_after_days is {days:g}", batch.time_kind
    if kind == "integer":  # these times have no date, so the age is that of the last change
        age = (time.time() - datetime.fromisoformat(results.attrs["created"]).timestamp()) / DAY_SECONDS
        if age > days:
            yield f"Stale inputs: nothing has changed for {age:,.1f} days, and {limit}."
        return
    observed = np.maximum.reduceat(np.where(batch.pending, NO_TIME, batch.times), batch.row_edges[:-1])
    # With a table of outcomes of its own, a target whose every forecast has its outcome lacks forecasts, not outcomes.
    lacks_forecasts = (observed == batch.times[batch.row_edges[1:] - 1]) & (sources.outcomes is not None)
    for newest, forecasts in sorted({*zip(observed.tolist(), lacks_forecasts.tolist(), strict=True)}, reverse=True)[:5]:
        if newest != NO_TIME and (age := (time.time() - period_end(np.array([newest]), kind)[0]) / DAY_SECONDS) > days:
            stale = np.flatnonzero((observed == newest) & (lacks_forecasts == forecasts))
            yield (
                f"Stale inputs: {join_names((batch.targets[index] for index in stale), 5)} had no "
                f"{'forecast for a time' if forecasts else 'outcome'} after {format_times([newest], kind)[0]}, "
                f"{age:,.0f} days ago, and {limit}."
            )
    used = " ".join(text for space in study.spaces.values() for text in space.variables)
    for table in sources.covariates:
        ends = {name: table.grid[each.period.max()] for name, each in table.past.items() if len(each.period)}
        # A covariate is late only once its next period is over, since it may be less frequent than the targets.
        late = [
            name for name, end in ends.items() if time.time() - step(end, table.calendar.stride) > days * DAY_SECONDS
        ]
        if late := [name for name in late if name in used and ends[name] < period_end(observed, kind).max()]:
            last = format_times(table.calendar.ticks(np.array([max(map(ends.__getitem__, late))])), table.calendar.kind)
            yield f"Stale inputs: {table.name} has no value of {join_names(late, 5)} after {last[0]}, and {limit}."


def _missing(batch: Batch, watched: bool | Sequence[str], removed: Sequence[str]) -> Iterator[str]:
    for name in removed if isinstance(watched, bool) else watched:
        if name not in batch.experts:
            yield f'Missing expert: "{name}" is not in the inputs.'
    (target, expert_of), edges = batch.target_experts, batch.row_edges
    pairs, last = batch.entries.row * len(batch.experts) + batch.entries.expert, edges[1:] - 1

    def present(back: int) -> np.ndarray:
        return np.isin(np.maximum(last - back, edges[:-1])[target] * len(batch.experts) + expert_of, pairs)

    gone = ~present(0)
    if isinstance(watched, bool):  # on a hub, models come and go, and many skip some rounds
        gone &= ~batch.benchmark[expert_of] & np.all([present(back + 1) for back in range(REGULAR_TIMES)], axis=0)
    else:
        gone &= np.isin(batch.experts, watched)[expert_of]
    for expert in np.unique(expert_of[gone]):
        targets = target[gone & (expert_of == expert)]
        times = format_times(batch.times[last[targets]], batch.time_kind)
        where = join_names((f"{batch.targets[index]} at {at}" for index, at in zip(targets, times, strict=True)), 3)
        yield f'Missing expert: "{batch.experts[expert]}" has no forecast of {where}.'


def _behind(study: Study, results: Results) -> Iterator[str]:
    alerts, pool = study.alerts, study.pools.in_use
    selection = select(results, start=results.times[0], end=results.times[-1], baseline=alerts.baseline)
    row, total = int(np.flatnonzero(selection.rows["pool"] == pool)[0]), 0.0
    for targets in selection.batches():
        scores = selection.scores(targets)
        used, baseline = scores[:, row], scores[:, selection.baseline]
        scored = ~np.isnan(used) & ~np.isnan(baseline)
        recent = scored & (np.cumsum(scored[:, ::-1], axis=1)[:, ::-1] <= alerts.window)
        with np.errstate(invalid="ignore"):  # -inf on both sides is a tie
            lag = np.where(recent & (used != baseline), baseline - used, 0.0)
            total = np.inf if total == np.inf or np.isposinf(lag).any() else total + float(lag.sum())
    if comparable(np.array(total)) > alerts.margin:
        yield (
            f"Falling behind: {pool} trails {alerts.baseline} by {total:,.2f} in {selection.label} over each "
            f"target's last {pluralise(alerts.window, 'time')}, and the margin is {alerts.margin:g}."
        )


def _far(upcoming: Sequence[Forecast], batch: Batch) -> Iterator[str]:
    """The pooled forecasts with a quantile far from both the last outcome and the members' own quantiles."""
    far, levels, targets = [], [0.05, 0.5, 0.95], {name: index for index, name in enumerate(batch.targets)}
    for item in upcoming:
        outcomes = batch.outcome[slice(*batch.row_edges[targets[item.target] :][:2])]
        outcomes = outcomes[~np.isnan(outcomes)]
        if item.members is None or item.is_categorical or item.without_distribution or not len(outcomes):
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # points have no outer quantiles
            usual = np.nanmedian(item.members.quantile(levels), axis=0)
        spread = np.nanmax([usual[2] - usual[0], np.abs(np.diff(outcomes)).max(initial=0), abs(outcomes[-1]) / 10])
        pooled = np.asarray(item.quantile(levels if np.isfinite(usual[0]) else [0.5] * 3))
        gap = np.minimum(abs(pooled - usual), abs(pooled - outcomes[-1]))
        if (gap > FAR * spread).any():
            at = int(np.nanargmax(gap))
            far.append(
                f"{item.target} at {item.time} (its {levels[at]:.0%} quantile is {pooled[at]:,.4g}, the members' is "
                f"{usual[at]:,.4g}, and the last outcome was {outcomes[-1]:,.4g})"
            )
    if far:
        yield f"Far forecast: {upcoming[0].pool} is far from its members and the last outcome for {join_names(far, 3)}."
