"""What needs attention in the newest results: slips, far forecasts, missing experts, and inputs that have stopped."""

import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.forecast import forecast
from backtest.analysis.selection import select
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.core.ties import comparable
from backtest.core.times import NO_TIME, format_times, period_end, step
from backtest.engine.plan import Plan
from backtest.errors import collected_warnings, join_names, pluralise
from backtest.inputs import Sources
from backtest.inputs.slips import describe_slips
from backtest.nights.feeds import FORECASTS, OUTCOMES, Feeds, series_name
from backtest.store.results import Results
from backtest.submissions.members import check_members
from backtest.submissions.rounds import Rounds

DAY = 86_400  # seconds
LATE_PERIODS = 3
LATE_DAYS = 10  # daily data often come once a week
SILENT_DAYS = 5  # a long weekend
UNKNOWN_PERIOD_DAYS = 10  # for times that are whole numbers, until a second snapshot shows how often they come
REGULAR_TIMES = 4  # an expert is expected once it has forecast a target this many times in a row, or from the start
RECENT = 12  # rounds or snapshots that show what is usual
MANY = 1 / 3  # of a hub's regular forecasts
FAR = 5.0  # times the usual spread
ENOUGH_OUTCOMES = 8  # to know a series' range by
LEVELS = (0.05, 0.5, 0.95)


class Watched:
    """A night's inputs and results. `upcoming` is the table of its next forecasts, if that has been made already."""

    def __init__(
        self, plan: Plan, sources: Sources, results: Results, feeds: Feeds, upcoming: pd.DataFrame | None = None
    ) -> None:
        self.study = plan.study
        self.batch = plan.batch
        self.sources = sources
        self.results = results
        self.feeds = feeds
        if upcoming is not None:
            self.upcoming = upcoming

    @cached_property
    def upcoming(self) -> pd.DataFrame:
        """The pooled forecasts that await their outcomes."""
        with collected_warnings():
            return forecast(self.results).table()

    def raised(self, changes: Mapping[str, Any], issue_times: Sequence[datetime]) -> list[str]:
        """One sentence for each alert. `changes` are the newest snapshot's. No `issue_times` means tonight's."""
        alerts = self.study.alerts
        batch = self.batch
        found: list[str] = []
        if alerts.stale_after_days is None:
            found += self._silent(issue_times)
            found += self._left_behind()
        else:
            found += self._stale(alerts.stale_after_days)
        if alerts.missing_experts is not False:
            removed = [] if changes.get("settings") else changes.get("removed_experts", [])
            found += self._missing([entry["expert"] for entry in removed])
        if alerts.baseline is not None:
            found += self._behind()
        if alerts.slips:
            found += describe_slips(batch, _next_rows(batch) | _newest_round(batch))
        if alerts.nothing_to_forecast and self.upcoming.empty:
            found.append(
                f"Nothing to forecast: no forecast awaits its outcome, and the newest is for "
                f"{self._spelled(batch.times.max())}."
            )
        if alerts.far_forecast and batch.entries.distributions is not None and not batch.categories:
            found += _far(self.upcoming, batch.without_slips())
        if alerts.odd_members and not self.upcoming.empty:
            rounds = Rounds(self.results, None)
            found += check_members(rounds, rounds.choose(None))[1]
        return list(dict.fromkeys(found))

    def _spelled(self, tick: Any) -> str:
        return format_times([tick], self.batch.time_kind)[0]

    @cached_property
    def _idle_days(self) -> float:
        return (time.time() - datetime.fromisoformat(self.results.attrs["created"]).timestamp()) / DAY

    def _is_used(self, covariate: str) -> bool:
        return any(covariate in text for space in self.study.spaces.values() for text in space.variables)

    def _silent(self, issue_times: Sequence[datetime]) -> Iterator[str]:
        """Nothing at all has changed for several of the study's periods. The age of the data plays no part."""
        if not issue_times:
            return
        usual = _spacing(np.array([int(each.timestamp()) for each in issue_times[-RECENT:]])) / DAY
        if self.batch.time_kind != "integer":
            usual = max(usual, _spacing(self.batch.rows.origin) / DAY)
        limit = max(SILENT_DAYS, LATE_PERIODS * (usual or UNKNOWN_PERIOD_DAYS))
        if self._idle_days > limit:
            yield (
                f"Stale inputs: nothing has changed for {self._idle_days:,.0f} days. If that is normal, set "
                "stale_after_days under [alerts]."
            )

    def _left_behind(self) -> Iterator[str]:
        """One feed stands still, several periods behind the others."""
        batch = self.batch
        feeds = self.feeds
        if not feeds.last_times:
            return
        origin = batch.rows.origin.max()
        least = 0 if batch.time_kind == "integer" else LATE_DAYS * DAY
        going_on = f"while forecasts are being made at {self._spelled(origin)}"
        # Times are counted, because a season's first round follows months without any.
        overdue = np.unique(batch.times[(batch.times > feeds.last_times[OUTCOMES]) & (batch.times <= origin)])
        if OUTCOMES not in feeds.advanced and len(overdue) > LATE_PERIODS and origin - overdue[0] >= least:
            yield f"Stale inputs: there is no outcome from {self._spelled(overdue[0])} on, {going_on}."
        outcomes = self.sources.outcomes
        if outcomes is not None and FORECASTS not in feeds.advanced:
            known = [feeds.newest.get(series_name(name, outcomes.name), (NO_TIME, "")) for name in outcomes.past]
            end, label = max(known)
            last = feeds.last_times[FORECASTS]
            if end > last + max(least, (LATE_PERIODS + 1) * _spacing(batch.times)):
                yield f"Stale inputs: there is no forecast after {self._spelled(last)}, and the outcomes reach {label}."
        for table in self.sources.covariates:
            limit = origin - max(least, LATE_PERIODS * _spacing(table.grid))
            names = {series_name(name, table.name) for name in filter(self._is_used, table.past)} - {*feeds.advanced}
            late = [f"{name} after {at}" for name, (end, at) in feeds.newest.items() if name in names and end < limit]
            if late:
                yield f"Stale inputs: there is no value of {join_names(late, 3)}, {going_on}."

    def _stale(self, days: float) -> Iterator[str]:
        """A feed's newest period ended more than some days before today."""
        batch = self.batch
        limit = f"stale_after_days is {days:g}"
        if batch.time_kind == "integer":  # these times have no date, so the age is that of the last change
            if self._idle_days > days:
                yield f"Stale inputs: nothing has changed for {self._idle_days:,.1f} days, and {limit}."
            return
        observed = _last_known(batch)
        ends = period_end(observed, batch.time_kind)
        age = (time.time() - ends) / DAY
        # With a table of outcomes of its own, a target whose every forecast has its outcome lacks forecasts.
        lacks_forecasts = (observed == batch.times[batch.row_edges[1:] - 1]) & (self.sources.outcomes is not None)
        stale = pd.DataFrame({"target": batch.targets, "time": observed, "forecasts": lacks_forecasts, "age": age})
        groups = stale[(observed != NO_TIME) & (age > days)].groupby(["time", "forecasts"])
        for (newest, forecasts), group in list(groups)[:-6:-1]:
            yield (
                f"Stale inputs: {join_names(group['target'], 5)} had no "
                f"{'forecast for a time' if forecasts else 'outcome'} after {self._spelled(newest)}, "
                f"{group['age'].max():,.0f} days ago, and {limit}."
            )
        for table in self.sources.covariates:
            late = {}
            for name in filter(self._is_used, table.past):
                end, label = self.feeds.newest.get(series_name(name, table.name), (ends.max(), ""))
                # It is late only once its next period is over, since it may be less frequent than the targets.
                if end < ends.max() and time.time() - step(end, table.calendar.stride) > days * DAY:
                    late[name] = end, label
            if late:
                last = max(late.values())[1]
                yield f"Stale inputs: {table.name} has no value of {join_names(late, 5)} after {last}, and {limit}."

    def _missing(self, removed: Sequence[str]) -> Iterator[str]:
        batch = self.batch
        watched = self.study.alerts.missing_experts
        for name in watched if isinstance(watched, list) else removed:
            if name not in batch.experts:
                yield f'Missing expert: "{name}" is not in the inputs.'
        target, expert_of = batch.target_experts
        last = batch.row_edges[1:][target] - 1
        present = _recent_presence(batch)
        regular = np.all([np.roll(present, -back, axis=1) for back in range(1, REGULAR_TIMES + 1)], axis=0)
        regular = regular[:, : RECENT + 1] & ~batch.benchmark[expert_of, None]
        dropped = regular & ~present[:, : RECENT + 1]
        if isinstance(watched, list):
            gone = ~present[:, 0] & np.isin(batch.experts, watched)[expert_of]
        elif watched:
            gone = dropped[:, 0]
        else:
            current = _newest_round(batch)[last]
            gone = dropped[:, 0] & current
            if batch.hub is not None:  # some of a hub's teams skip any round
                gone &= gone.sum() >= MANY * (regular[:, 0] & current).sum()
            else:
                counts = np.column_stack([np.bincount(expert_of, column) for column in (gone, *dropped.T[1:])])
                usual = np.sort(counts[:, 1:], axis=1)[:, -2]  # one earlier outage makes no habit
                gone &= (counts[:, 0] > 2 * usual)[expert_of]
        for expert in np.unique(expert_of[gone]):
            own = gone & (expert_of == expert)
            times = format_times(batch.times[last[own]], batch.time_kind)
            where = (f"{batch.targets[index]} at {at}" for index, at in zip(target[own], times, strict=True))
            yield f'Missing expert: "{batch.experts[expert]}" has no forecast of {join_names(where, 3)}.'

    def _behind(self) -> Iterator[str]:
        alerts = self.study.alerts
        pool = self.study.pools.in_use
        times = self.results.times
        selection = select(self.results, start=times[0], end=times[-1], baseline=alerts.baseline)
        row = int(np.flatnonzero(selection.rows["pool"] == pool)[0])
        total = 0.0
        for block in selection.blocks():
            used, baseline = block.row_scores[[row, selection.baseline]]
            scored = ~np.isnan(used) & ~np.isnan(baseline)
            so_far = np.cumsum(scored)
            last_of_target = np.searchsorted(block.target, block.target, side="right") - 1
            recent = scored & (so_far[last_of_target] - so_far < alerts.window)
            with np.errstate(invalid="ignore"):  # -inf on both sides is a tie
                lag = np.where(recent & (used != baseline), baseline - used, 0.0)
                total = np.inf if total == np.inf or np.isposinf(lag).any() else total + float(lag.sum())
        if comparable(np.array(total)) > alerts.margin:
            yield (
                f"Falling behind: {pool} trails {alerts.baseline} by {total:,.2f} in {selection.label} over each "
                f"target's last {pluralise(alerts.window, 'time')}, and the margin is {alerts.margin:g}."
            )


def _spacing(ticks: Ints) -> float:
    """The usual distance between distinct ticks; 0 if there is only one."""
    gaps = np.diff(np.unique(ticks))
    return float(np.median(gaps.astype(float))) if len(gaps) else 0.0


def _last_known(batch: Batch) -> Ints:
    """(N,) each target's newest time that has an outcome or a score."""
    return np.maximum.reduceat(np.where(batch.pending, NO_TIME, batch.times), batch.row_edges[:-1])


def _next_rows(batch: Batch) -> Bools:
    """(R,) the forecasts after their target's last outcome."""
    return np.asarray(batch.times > _last_known(batch)[batch.rows.target])


def _newest_round(batch: Batch) -> Bools:
    """(R,) the forecasts that were made at the study's newest origin, or are about a later time."""
    origin = batch.rows.origin.max()
    return np.asarray((batch.rows.origin == origin) | (batch.times > origin))


def _recent_presence(batch: Batch) -> Bools:
    """Whether each of `target_experts` is present at the target's last times, newest first. Its first time repeats."""
    target, expert = batch.target_experts
    width = RECENT + REGULAR_TIMES + 1
    owner = batch.rows.target[batch.entries.row]
    back = batch.row_edges[1:][owner] - 1 - batch.entries.row
    recent = back < width
    n_experts = len(batch.experts)
    pair = np.searchsorted(target * n_experts + expert, owner[recent] * n_experts + batch.entries.expert[recent])
    present = np.zeros((len(target), width), bool)
    present[pair, back[recent]] = True
    oldest = np.diff(batch.row_edges)[target, None] - 1
    return np.take_along_axis(present, np.minimum(np.arange(width), oldest), axis=1)


def _far(upcoming: pd.DataFrame, batch: Batch) -> Iterator[str]:
    """The pooled forecasts that lie far from both their members and the last outcome, or far outside all outcomes."""
    rows = np.flatnonzero(batch.pending)
    targets = np.array(batch.targets, object)[batch.rows.target[rows]]
    pending = pd.DataFrame({"target": targets, "time": format_times(batch.times[rows], batch.time_kind), "row": rows})
    if upcoming.empty or "q0.5" not in upcoming:
        return
    table = upcoming.merge(pending, on=["target", "time"])
    pooled = table[[f"q{level}" for level in LEVELS]].to_numpy(float)
    members = _members_quantiles(batch, table["row"].to_numpy())
    outcomes = pd.Series(batch.outcome, batch.rows.target).dropna()
    past = outcomes.groupby(level=0).agg(["last", "min", "max", "count"])
    past["step"] = outcomes.groupby(level=0).diff().abs().groupby(level=0).max()
    past = past.reindex(batch.rows.target[table["row"]])
    last, low, high, count, largest_step = past.to_numpy(float).T
    spread = np.fmax.reduce([members[:, 2] - members[:, 0], largest_step, abs(last) / 10])
    distance = abs(pooled - last[:, None])
    far = np.minimum(abs(pooled - members), distance) > FAR * spread[:, None]
    # All the members may be wrong together, as when a feed changes its unit.
    far[:, 1] |= (
        (count >= ENOUGH_OUTCOMES) & (high > low) & (distance[:, 1] > FAR * np.fmax(high - low, abs(last) / 10))
    )
    found = np.flatnonzero(far.any(axis=1))
    worst = np.where(far, distance, 0).argmax(axis=1)[found]
    places = [
        f"{target} at {at} (its {LEVELS[level]:.0%} quantile is {pooled[index, level]:,.4g}, the members' is "
        f"{members[index, level]:,.4g}, and the last outcome was {last[index]:,.4g})"
        for index, level, (target, at) in zip(found, worst, table[["target", "time"]].to_numpy()[found], strict=True)
    ]
    if places:
        yield f"Far forecast: {table['pool'][found[0]]} is far from the outcomes for {join_names(places, 3)}."


def _members_quantiles(batch: Batch, rows: Ints) -> Floats:
    """(rows, LEVELS) the median of each quantile over the members of some rows. Points have only the middle one."""
    entries = batch.entries[np.isin(batch.entries.row, rows) & ~batch.benchmark[batch.entries.expert]]
    assert entries.distributions is not None
    quantiles = pd.DataFrame(entries.distributions.quantile(LEVELS), entries.row)
    return np.asarray(quantiles.groupby(level=0).median().reindex(rows), float)
