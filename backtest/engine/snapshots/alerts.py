"""The conditions in a study's `[alerts]` table that the newest results meet."""

import time
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from backtest.core.batch import Batch
from backtest.core.times import NO_TIME, format_times, period_end
from backtest.errors import join_names, pluralise
from backtest.store.results import Results
from backtest.study import Study

DAY_SECONDS = 86_400


def raised(study: Study, batch: Batch, store: Results, removed: Sequence[str]) -> list[str]:
    """One sentence an alert. `removed` names the experts that the snapshot before had, and this one lacks."""
    alerts = study.alerts
    found: list[str] = []
    if alerts.stale_after_days is not None:
        found.extend(_stale(batch, store, alerts.stale_after_days))
    if alerts.missing_experts:
        found.extend(_missing(batch, removed if alerts.missing_experts is True else alerts.missing_experts, study))
    if alerts.baseline is not None:
        found.extend(_behind(study, store))
    return found


def _stale(batch: Batch, store: Results, days: float) -> Iterator[str]:
    limit = f"stale_after_days is {days:g}"
    if batch.time_kind == "integer":  # these times have no date, so the age is that of the last change
        age = (time.time() - datetime.fromisoformat(store.attrs["created"]).timestamp()) / DAY_SECONDS
        if age > days:
            yield f"Stale inputs: nothing has changed for {age:,.1f} days, and {limit}."
        return
    newest = np.maximum.reduceat(np.where(batch.pending, NO_TIME, batch.times), batch.row_edges[:-1])
    ages = (time.time() - period_end(newest, batch.time_kind)) / DAY_SECONDS
    if len(stale := np.flatnonzero((newest != NO_TIME) & (ages > days))):
        freshest = stale[np.argmin(ages[stale])]
        yield (
            f"Stale inputs: {join_names((batch.targets[index] for index in stale), 5)} had no outcome after "
            f"{format_times(newest[[freshest]], batch.time_kind)[0]}, {ages[freshest]:,.0f} days ago, and {limit}."
        )


def _missing(batch: Batch, named: Sequence[str], study: Study) -> Iterator[str]:
    for name in named:
        if name not in batch.experts:
            yield f'Missing expert: "{name}" is not in the inputs.'
    (target, expert_of), last = batch.target_experts, batch.row_edges[1:] - 1
    pairs = batch.entries.row * len(batch.experts) + batch.entries.expert
    gone = ~np.isin(last[target] * len(batch.experts) + expert_of, pairs)
    watched = ~batch.benchmark if study.alerts.missing_experts is True else np.isin(batch.experts, named)
    for expert in np.unique(expert_of[gone & watched[expert_of]]):
        targets = target[gone & (expert_of == expert)]
        times = format_times(batch.times[last[targets]], batch.time_kind)
        places = join_names((f"{batch.targets[index]} at {at}" for index, at in zip(targets, times, strict=True)), 3)
        yield f'Missing expert: "{batch.experts[expert]}" has no forecast of {places}.'


def _behind(study: Study, store: Results) -> Iterator[str]:
    alerts, pool = study.alerts, study.pools.in_use
    used, baseline = (store.read("score", slice(None), store.index("pool")[name]) for name in (pool, alerts.baseline))
    scored = ~np.isnan(used) & ~np.isnan(baseline)
    recent = scored & (np.cumsum(scored[:, ::-1], axis=1)[:, ::-1] <= alerts.window)
    with np.errstate(invalid="ignore"):  # -inf on both sides is a tie
        lag = np.where(recent & (used != baseline), baseline - used, 0.0)
        total = np.inf if np.isposinf(lag).any() else float(lag.sum())
    if round(total, 9) > alerts.margin:
        yield (
            f"Falling behind: {pool} trails {alerts.baseline} by {total:,.2f} in log score over each target's last "
            f"{pluralise(alerts.window, 'time')}, and the margin is {alerts.margin:g}."
        )
