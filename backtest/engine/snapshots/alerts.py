"""The conditions in a study's `[alerts]` table that the newest results meet."""

import time
from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np

from backtest.core.batch import Aligned
from backtest.core.times import NO_TIME, format_times, period_end
from backtest.errors import join_names, pluralise
from backtest.store.reader import Reader
from backtest.study import Study

DAY_SECONDS = 86_400


def raised(study: Study, aligned: Aligned, store: Reader, removed: Sequence[str]) -> list[str]:
    """One sentence an alert. `removed` names the experts that the snapshot before had, and this one lacks."""
    alerts = study.alerts
    found: list[str] = []
    if alerts.stale_after_days is not None:
        found.extend(_stale(aligned, store, alerts.stale_after_days))
    if alerts.missing_experts:
        found.extend(_missing(aligned, removed if alerts.missing_experts is True else alerts.missing_experts, study))
    if alerts.baseline is not None:
        found.extend(_behind(study, store))
    return found


def _stale(aligned: Aligned, store: Reader, days: float) -> Iterator[str]:
    limit = f"stale_after_days is {days:g}"
    if aligned.time_kind == "integer":  # these times have no date, so the age is that of the last change
        age = (time.time() - datetime.fromisoformat(store.attributes["created"]).timestamp()) / DAY_SECONDS
        if age > days:
            yield f"Stale inputs: nothing has changed for {age:,.1f} days, and {limit}."
        return
    observed = ~np.isnan(aligned.outcome) | ~np.isnan(aligned.expert_score).all(axis=2)
    newest = np.where(observed & (aligned.origin != NO_TIME), aligned.times, NO_TIME).max(axis=1)
    ages = (time.time() - period_end(newest, aligned.time_kind)) / DAY_SECONDS
    if len(stale := np.flatnonzero((newest != NO_TIME) & (ages > days))):
        freshest = stale[np.argmin(ages[stale])]
        yield (
            f"Stale inputs: {join_names((aligned.targets[index] for index in stale), 5)} had no outcome after "
            f"{format_times(newest[[freshest]], aligned.time_kind)[0]}, {ages[freshest]:,.0f} days ago, and {limit}."
        )


def _missing(aligned: Aligned, named: Sequence[str], study: Study) -> Iterator[str]:
    for name in named:
        if name not in aligned.experts:
            yield f'Missing expert: "{name}" is not in the inputs.'
    has_time = aligned.origin != NO_TIME
    last = has_time.shape[1] - 1 - np.argmax(has_time[:, ::-1], axis=1)
    gone = aligned.present.any(axis=1) & ~aligned.present[np.arange(len(last)), last]
    watched = ~aligned.benchmark if study.alerts.missing_experts is True else np.isin(aligned.experts, named)
    for expert in np.flatnonzero(gone.any(axis=0) & watched):
        targets = np.flatnonzero(gone[:, expert])
        times = format_times(aligned.times[last[targets]], aligned.time_kind)
        places = join_names((f"{aligned.targets[index]} at {at}" for index, at in zip(targets, times, strict=True)), 3)
        yield f'Missing expert: "{aligned.experts[expert]}" has no forecast of {places}.'


def _behind(study: Study, store: Reader) -> Iterator[str]:
    alerts, pool = study.alerts, study.pools.in_use
    used, baseline = (
        store.read("score", (slice(None), store.places("pool")[name])) for name in (pool, alerts.baseline)
    )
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
