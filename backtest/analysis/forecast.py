"""Reads forecasts from a store: those whose outcome is not yet known, or those of a past time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.explanation import Explanation, explain_forecast
from backtest.analysis.in_use import pools_in_use
from backtest.analysis.pooled import QUANTILES, Forecast, Forecasts, checked_levels, forecasts_of
from backtest.analysis.predictions import Predictions
from backtest.analysis.selection import Names, as_list, partial_note, select
from backtest.core import times
from backtest.core.arrays import Bools, Ints
from backtest.core.batch import Batch
from backtest.errors import InputError, pluralise, suggest
from backtest.pools import Choice
from backtest.pools.backtests import FOLLOWED
from backtest.store import schema
from backtest.store.results import Results, ResultsLike

__all__ = ["Explanation", "Forecast", "Forecasts", "explain", "fan", "forecast", "forecast_table"]

When = Callable[[Batch], Bools]  # which of a target's own times are wanted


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
        Keep to these targets.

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
        upcoming = np.logical_and.accumulate(batch.pending[::-1])[::-1]
        passed.append(int((batch.pending & ~upcoming).sum()))
        return upcoming

    found = collect(results, pool, target, after_last_outcome)
    if not any(passed):
        return found
    note = f"Not listed: {pluralise(sum(passed), 'past forecast')} whose outcome never came. Ask for one with --time."
    return replace(found, notes=[*found.notes, note])


def forecast_table(
    results: ResultsLike,
    pool: Names = None,
    time: object = None,
    quantiles: ArrayLike = QUANTILES,
    target: Names = None,
) -> pd.DataFrame:
    """`forecast` as one row for each forecast. It has no rows when nothing is pending."""
    return forecast(results, pool, time, target=target).table(checked_levels(quantiles))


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
    return forecast(results, pool, time, target=target)[target].explanation


def fan(results: ResultsLike, target: str, pool: str, levels: ArrayLike) -> pd.DataFrame:
    """One pool's or expert's quantiles at all of a target's times: `time`, `outcome`, then a column for each level."""
    stored, wanted = select(Results.of(results), target=target).results, checked_levels(levels)
    index, whole = stored.whole.index("target")[target], stored.whole
    batch = whole.target(index)
    values = issuers(whole, [pool])[0].predictions(whole, index).quantiles(wanted, exact=False)
    frame = pd.DataFrame({"time": times.to_values(batch.times, batch.time_kind), "outcome": batch.outcome})
    frame = pd.concat([frame, pd.DataFrame(values, columns=wanted)], axis=1)
    return frame[np.isin(batch.times, stored.ticks) & ~np.isnan(values).all(axis=1)].reset_index(drop=True)


@dataclass(frozen=True)
class Issuer:
    """Whoever makes forecasts: a pool, or an expert or benchmark, which is a pool of itself alone."""

    label: str
    index: int  # on the axis `pool` or `expert`
    is_pool: bool

    def choice(self, whole: Results, target: int) -> tuple[Ints, Choice]:
        """The experts that it weighs, and its choice among them at all of a target's times."""
        batch = whole.target(target)
        if self.is_pool:
            return batch.members, whole.choice(target, self.index)
        alone = np.array([self.index])
        return alone, Choice(np.where(batch.presence(alone), 0.0, np.nan))

    def predictions(self, whole: Results, target: int) -> Predictions:
        """Its forecasts at all of a target's times."""
        return Predictions.of(whole.target(target), *self.choice(whole, target), stated=_scores_means(whole))


def issuers(results: Results, names: Sequence[str]) -> list[Issuer]:
    """The pools and then the experts that some names stand for. A name without a space means every space."""
    labels, real = results.coordinate("pool"), results.coordinate("placebo") == 0
    pools, experts = np.zeros(len(labels), bool), set()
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
    stored, whole = selection.results, selection.results.whole
    notes = [note] if (note := partial_note(stored)) else []
    named = None if pool is None else issuers(whole, as_list(pool, "pools"))
    wanted = {}  # for each target, the rows of its forecasts, their origins, and the moments at which they were made
    for index in (whole.index("target")[name] for name in stored.coordinate("target")[selection.targets]):
        batch = whole.target(index)
        wanted[index] = np.array([np.arange(len(batch.rows)), batch.rows.origin, batch.rows.made])[:, when(batch)]
    if named is None:
        parts = _by_pools_in_use(whole, wanted)
    else:
        parts = [(index, issuer, own[0]) for index, own in wanted.items() if own.size for issuer in named]
    if parts and named is None and not whole.attrs.get("in_use"):
        leaders = " or ".join(dict.fromkeys(issuer.label for _, issuer, _ in parts))
        notes.append(
            f"The pool is {leaders}, which led on the outcomes known at each forecast's origin. "
            "Choose another with --pool, or with in_use under [pools]."
        )
    items: list[Forecast] = []
    for index, issuer, rows in parts:
        experts, choice = issuer.choice(whole, index)
        batch = whole.target(index)
        found = forecasts_of(batch, rows, issuer.label, choice, experts=experts, stated=_scores_means(whole))
        items += _of_stored_pool(whole, index, issuer.index, found) if issuer.is_pool else found
    return Forecasts.of(items, notes, has_distributions=schema.KIND in whole)


def _by_pools_in_use(whole: Results, wanted: dict[int, Ints]) -> list[tuple[int, Issuer, Ints]]:
    """Each wanted forecast's target, default pool and row."""
    targets = np.repeat(list(wanted), [own.shape[1] for own in wanted.values()])
    rows, origins, made = np.hstack(list(wanted.values()))
    names = pools_in_use(whole, origins, made) if len(rows) else []
    found = {name: issuers(whole, [name]) for name in set(names)}
    each = zip(targets.tolist(), names, rows[:, None], strict=True)
    return [(target, issuer, row) for target, name, row in each for issuer in found[name]]


def _scores_means(results: Results) -> bool:
    return bool(results.attrs["evaluation"]["metric"] == "mse")


def _of_stored_pool(whole: Results, target: int, pool: int, items: list[Forecast]) -> list[Forecast]:
    """The forecasts, with what the store knows of their pool, and a way to explain them when asked."""
    backtest = cache(partial(whole.backtest, target))  # the forecasts of one backtest share its history

    @cache
    def rerun(source: int) -> Choice:
        return whole.rerun(np.array([target]), whole.pool(source), explains=True)

    def explained(source: int, item: Forecast) -> Explanation:
        return explain_forecast(
            item, whole.group(target), whole.pool(source), partial(backtest, source), partial(rerun, source)
        )

    found, lookahead = [], bool(whole.coordinate("lookahead")[pool])
    for item in items:
        source, chosen = pool, item.chosen
        if not np.isnan(followed := chosen.get(FOLLOWED, np.nan)):
            source, chosen = int(followed), {**chosen, FOLLOWED: whole.coordinate("pool")[int(followed)]}
        found.append(replace(item, chosen=chosen, lookahead=lookahead, explain=partial(explained, source)))
    return found
