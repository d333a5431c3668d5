"""Reads forecasts from a store: those whose outcome is not yet known, or those of a past time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.explanation import Explainer, Explanation, has_neighbours
from backtest.analysis.in_use import pools_in_use
from backtest.analysis.pooled import Forecasts, PooledRows, checked_levels
from backtest.analysis.selection import Names, as_list, partial_note, select
from backtest.core import times
from backtest.core.arrays import Bools, Ints
from backtest.core.batch import Batch
from backtest.errors import InputError, pluralise, suggest
from backtest.pools import Choice, get_method, method_names
from backtest.store.results import Results, ResultsLike

When = Callable[[Batch], Bools]  # which of a batch's rows are wanted


def forecast(results: ResultsLike, pool: Names = None, time: object = None, *, target: Names = None) -> Forecasts:
    """Give a pool's forecasts, each with its weights, its distribution and its explanation.

    Parameters
    ----------
    results : str, Path or xarray.Dataset
        A store's path, or its dataset.
    pool : str or list of str, optional
        Pools, benchmarks or experts. ``local_dm`` stands for that pool in every space. Unless given, the study's
        ``in_use``, or else for each forecast the pool that led over all targets on the outcomes known at its origin.
    time : optional
        The time that is forecast. Unless given, each target's times after its last known outcome.
    target : str or list of str, optional
        Keep to these targets. The name of a series stands for all its horizons.

    Returns
    -------
    Forecasts
        A sequence of `Forecast`, by target, pool and time.

    Examples
    --------
    >>> gdp = backtest.forecast(results, pool="global_opt")["gdp"]
    >>> low, high = gdp.quantile([0.05, 0.95])
    >>> bool(low < gdp.mean() < high), gdp.sample(1000, seed=1).shape
    (True, (1000,))
    """
    stored = Results.of(results)
    if time is None:
        return _upcoming(stored, pool, target)
    ticks = stored.ticks[times.within(stored.ticks, stored.attrs["time_kind"], time, time, names=("--time", "--time"))]
    found = collect(stored, pool, target, lambda batch: np.isin(batch.times, ticks))
    if not found:
        raise InputError(
            f"There is no forecast for {time}{'' if target is None else ' of the chosen targets'}. "
            f"The store's times run from {stored.times[0]} to {stored.times[-1]}; "
            "`backtest export STORE scores` lists them."
        )
    return found


def _upcoming(results: Results, pool: Names, target: Names) -> Forecasts:
    """A forecast that lacks its outcome while a later one has it is a gap in the data, not a next forecast."""
    passed = []

    def after_last_outcome(batch: Batch) -> Bools:
        upcoming = batch.upcoming
        passed.append(int((batch.pending & ~upcoming).sum()))
        return upcoming

    found = collect(results, pool, target, after_last_outcome)
    if not any(passed):
        return found
    note = f"Not listed: {pluralise(sum(passed), 'past forecast')} whose outcome never came. Ask for one with --time."
    return replace(found, notes=[*found.notes, note])


def explain(results: ResultsLike, target: str, pool: str, time: object) -> Explanation:
    """Explain how one forecast came about.

    Parameters
    ----------
    results : str, Path or xarray.Dataset
        A store's path, or its dataset.
    target, pool : str
        Their labels.
    time
        The time that is forecast.

    Returns
    -------
    Explanation
        The method's rule, the past forecasts behind the weights, and each expert's record.

    Examples
    --------
    >>> from backtest.analysis.forecast import explain
    >>> round(float(explain(results, "gdp", "global_opt", "2003Q3").neighbours["relevance"].sum()), 9)
    1.0
    """
    found = forecast(results, pool, time, target=target)[target]
    if isinstance(found, Forecasts):
        raise InputError(
            f'"{target}" has forecasts for {time} at several horizons. Name one, such as {found[0].target}.'
        )
    explanation: Explanation = found.explanation
    return explanation


def fan(results: ResultsLike, target: str, pool: str, levels: ArrayLike) -> pd.DataFrame:
    """One pool's or expert's quantiles at all of a target's times: `time`, `outcome`, then a column for each level."""
    stored = Results.of(results)
    wanted = checked_levels(levels)
    part = collect(stored, pool, target, lambda batch: np.isin(batch.times, stored.ticks)).parts[0]
    batch = part.batch
    values = part.pooled.reported_quantiles(wanted, exact=False)
    frame = pd.DataFrame({"time": times.to_values(batch.times, batch.time_kind), "outcome": batch.outcome})
    frame = pd.concat([frame, pd.DataFrame(values, columns=wanted)], axis=1)
    return frame[~np.isnan(values).all(axis=1)].reset_index(drop=True)


def newest_round(results: ResultsLike, pool: Names, target: Names = None, *, pending: bool = True) -> Forecasts:
    """The forecasts of the newest round: those that await their outcome or, unless `pending`, all of them.

    A hub's rounds are the same for all its series. Elsewhere series may end at different times, so each has its own.
    """
    stored = Results.of(results)
    whole = stored.whole
    series = np.zeros_like(whole.series) if whole.attrs.get("hub") else whole.series
    newest = np.full(len(series), times.NO_TIME)

    def series_of_rows(batch: Batch) -> Ints:
        return np.asarray(series[whole.positions("target", batch.targets)][batch.rows.target])

    def in_newest(batch: Batch) -> Bools:
        rounds = _rounds(whole, batch)
        own = series_of_rows(batch)
        np.maximum.at(newest, own, rounds)
        return np.asarray((rounds == newest[own]) & (batch.upcoming | (not pending)))

    found = collect(stored, pool, target, in_newest)
    # A later block of targets may have held a newer round.
    still = np.concatenate([_rounds(whole, part.batch) == newest[series_of_rows(part.batch)] for part in found.parts])
    return found[np.flatnonzero(still[found.order])]


def _rounds(whole: Results, batch: Batch) -> Ints:
    """(R,) numbers that rise with each forecast's round. In a hub's round, targets may have different origins."""
    hub = whole.attrs.get("hub")
    if not hub:
        return batch.rows.origin
    days = {day for schedule in hub["rounds"].values() for day in schedule.values()}
    number = {day: place for place, day in enumerate(sorted(days, key=lambda day: (len(day), day)))}
    schedules: list[dict[str, str]] = [
        hub["rounds"][hub["targets"][name]["rounds"]] if name in hub["targets"] else {} for name in batch.targets
    ]
    spelled = zip(batch.rows.target.tolist(), times.format_times(batch.times, batch.time_kind), strict=True)
    return np.array([number.get(schedules[target].get(time), -1) for target, time in spelled], np.int64)


@dataclass(frozen=True)
class Issuer:
    """Whoever makes forecasts: a pool, or an expert or benchmark, which is a pool of itself alone."""

    label: str
    index: int  # on the axis `pool` or `expert`
    is_pool: bool

    def forecasts(self, whole: Results, targets: Ints, rows: Bools | None = None) -> PooledRows:
        """Its forecasts for some targets of the whole store, at some rows of their batch."""
        group = whole.group_of(targets)
        if not self.is_pool:
            alone = np.array([self.index])
            choice = Choice(np.where(group.batch.presence(alone), 0.0, np.nan))
            return PooledRows.of(self.label, group, choice, rows, experts=alone)
        method = whole.recipe(self.index)["method"]  # a user's own need not be registered here
        intervals = partial(whole.intervals, targets, self.index)
        return replace(
            PooledRows.of(self.label, group, whole.choices(targets, self.index), rows, intervals=intervals),
            lookahead=bool(whole.coordinate("lookahead")[self.index]),
            has_neighbours=method not in method_names() or has_neighbours(get_method(method)),
            followed=whole.pool_label,
            explain=Explainer(whole, self.index),
        )


def issuers(results: Results, names: Sequence[str]) -> list[Issuer]:
    """The pools and then the experts that some names stand for. A name without a space means every space."""
    labels = results.coordinate("pool")
    real = results.coordinate("placebo") == 0
    pools = np.zeros(len(labels), bool)
    experts = set()
    for name in names:
        matches = labels == name if name in results.index("pool") else real & (results.coordinate("name") == name)
        if not matches.any() and name in results.index("expert"):
            experts.add(results.index("expert")[name])
        elif not matches.any():
            hint = suggest(name, [*labels[real], *results.labels("expert")])
            raise InputError(f'The store has no pool "{name}", and no benchmark or expert of that name. {hint}')
        pools |= matches
    found = [Issuer(labels[index], index, True) for index in np.flatnonzero(pools).tolist()]
    return found + [Issuer(results.coordinate("expert")[index], index, False) for index in sorted(experts)]


def collect(results: ResultsLike, pool: Names, target: Names, when: When) -> Forecasts:
    """The forecasts that some pools or experts made for some targets, at the times that `when` picks."""
    selection = select(Results.of(results), target=target)
    whole = selection.results.whole
    blocks = [block.window.in_whole for block in selection.blocks()]
    notes = list(filter(None, [partial_note(selection.results)]))
    names = pool if pool is not None else whole.attrs.get("in_use") or None
    if names is not None:
        named = issuers(whole, as_list(names, "pools"))
        parts = []
        for targets in blocks:
            rows = when(whole.group_of(targets).batch)
            parts += [issuer.forecasts(whole, targets, rows) for issuer in named]
        return Forecasts.of(parts, notes)
    parts = _by_leaders(whole, blocks, when)
    leaders = " or ".join(dict.fromkeys(part.label for part in parts if len(part)))
    if leaders:
        notes.append(
            f"The pool is {leaders}, which led on the outcomes known at each forecast's origin. "
            "Choose another with --pool, or with in_use under [pools]."
        )
    return Forecasts.of(parts, notes, by_pool=False)


def _by_leaders(whole: Results, blocks: list[Ints], when: When) -> list[PooledRows]:
    """Each wanted forecast from the pool that led when it was made."""
    wanted = []
    dates = []
    for targets in blocks:
        batch = whole.group_of(targets).batch
        wanted.append(when(batch))
        dates.append(np.array([batch.rows.origin, batch.rows.made])[:, wanted[-1]])
    origins, made = np.hstack(dates)
    leaders = np.array(pools_in_use(whole, origins, made) if len(origins) else [], object)
    parts = []
    by_block = np.split(leaders, np.cumsum([rows.sum() for rows in wanted])[:-1])
    for targets, rows, names in zip(blocks, wanted, by_block, strict=True):
        for issuer in issuers(whole, pd.unique(names).tolist() or ["equal"]):
            own = rows.copy()
            own[rows] = names == issuer.label
            parts.append(issuer.forecasts(whole, targets, own))
    return parts
