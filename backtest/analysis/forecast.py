"""Reads pooled forecasts from a store: those whose outcome is not yet known, or those of a past time."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.pooled import QUANTILES, Forecast, Forecasts, checked_levels
from backtest.analysis.ranking import leaderboard
from backtest.analysis.selection import Names, as_list, partial_note, select
from backtest.core import times
from backtest.core.arrays import Bools, Ints
from backtest.core.batch import Batch
from backtest.errors import InputError, join_names, pluralise, suggest
from backtest.pools.backtests import FOLLOWED
from backtest.store.stored import Results, ResultsLike

__all__ = ["Forecast", "Forecasts", "fan", "forecast", "forecast_table"]

When = Callable[[Batch], Bools]  # which of a target's own times are wanted


def forecast(results: ResultsLike, pool: Names = None, time: object = None, *, target: Names = None) -> Forecasts:
    """The pooled forecasts, each with its weights, cell, neighbours and distribution.

    Args:
        results: A store's path, or its dataset.
        pool: A pool's label, or several; `local_dm` stands for it in every space. Unless given, the study's `in_use`,
            or else the pool that leads over all targets.
        time: The time that is forecast. Unless given, every time whose outcome is not yet known.
        target: Keep to this target, or these.

    >>> gdp = backtest.forecast("results.zarr", pool="global_opt")["gdp"]  # doctest: +SKIP
    >>> gdp.weights, gdp.quantile([0.05, 0.95]), gdp.cdf(0), gdp.sample(1000, seed=1)  # doctest: +SKIP
    """
    if time is None:
        return collect(results, pool, target, lambda one: one.pending)
    stored = Results(results)
    ticks = stored.ticks[times.within(stored.ticks, stored.attrs["time_kind"], time, time, names=("--time", "--time"))]
    found = collect(results, pool, target, lambda one: np.isin(one.times, ticks))
    if not found:
        raise InputError(
            f"There is no forecast for {time}{'' if target is None else ' of the chosen targets'}. "
            f"The store's times run from {stored.times[0]} to {stored.times[-1]}; "
            "`backtest export STORE scores` lists them."
        )
    return found


def forecast_table(
    results: ResultsLike,
    pool: Names = None,
    time: object = None,
    quantiles: ArrayLike = QUANTILES,
    target: Names = None,
) -> pd.DataFrame:
    """`forecast` as one row a forecast. It has no rows when nothing is pending."""
    return forecast(results, pool, time, target=target).table(checked_levels(quantiles))


def fan(results: ResultsLike, target: str, pool: str, levels: ArrayLike) -> pd.DataFrame:
    """One pool's quantiles at all of a target's times: `time`, `outcome`, then a column named by each level."""
    from backtest.distributions.curves import Curves

    scope, wanted = select(results, target=target), checked_levels(levels)
    reader = scope.results.whole
    place, pools = reader.index("target")[target], _pools_named(reader, [pool])
    one = reader.target(place)
    values = np.full((len(one.times), len(wanted)), np.nan)
    if one.distributions is not None:
        weights = np.nan_to_num(reader.choice(place, int(pools[0])).weights)
        curves, at = (
            Curves.of(one.distributions[:, one.members].where(weights > 0)),
            np.broadcast_to(wanted, values.shape),
        )
        values = curves.mixture_quantiles(weights, at, curves.quantiles(at))
    frame = pd.DataFrame({"time": times.to_values(one.times, reader.attrs["time_kind"]), "outcome": one.outcome})
    frame = pd.concat([frame, pd.DataFrame(values, columns=wanted)], axis=1)
    return frame[np.isin(one.times, scope.results.ticks) & ~np.isnan(values).all(axis=1)].reset_index(drop=True)


def collect(results: ResultsLike, pool: Names, target: Names, when: When) -> Forecasts:
    """The forecasts that some pools made for some targets, at the times that `when` picks."""
    scope = select(results, target=target)
    reader, attributes = scope.results.whole, scope.results.attrs
    notes = [note] if (note := partial_note(scope.results)) else []
    if pool is None and (pool := attributes.get("in_use")) is None:
        pool = _leader(reader)
        notes.append(
            f"The pool is {pool}, which leads over all targets and the whole evaluation period. "
            "Choose another with --pool, or with in_use under [pools]."
        )
    pools = _pools_named(reader, as_list(pool, "pools"))
    places = [reader.index("target")[name] for name in scope.results.coordinate("target")[scope.targets]]
    items = list[Forecast]()
    for place in places:
        one = reader.target(place)
        rows = np.flatnonzero(when(one) & one.present[:, one.members].any(axis=1))
        for index in pools.tolist() if len(rows) else ():
            items.extend(_forecasts(reader, place, index, one, rows))
    if peeking := dict.fromkeys(item.pool for item in items if item.lookahead):
        notes.append(
            f"Look-ahead: the weights of {join_names(peeking)} saw the outcome, so nobody could have issued them."
        )
    has_distributions = "distributions/kind" in reader
    if has_distributions and (lacking := [item.without_distribution for item in items if item.without_distribution]):
        names = join_names(sorted({name for names in lacking for name in names}))
        notes.append(f"No mean or quantiles for {pluralise(len(lacking), 'forecast')}: {names} gave no distribution.")
    unused = {name for name in attributes["parameters"][2:] if all(pd.isna(item.chosen[name]) for item in items)}
    return Forecasts(items, [name for name in attributes["parameters"] if name not in unused], has_distributions, notes)


def _leader(reader: Results) -> str:
    board = leaderboard(reader.location, by="all")
    honest = board[~board["lookahead"] & ~board["method"].isin(["expert", "benchmark"]) & board["score"].notna()]
    return "equal" if honest.empty else str(honest["pool"].iloc[int(np.argmax(honest["score"].round(9)))])


def _pools_named(reader: Results, names: list[str]) -> Ints:
    labels, families = np.array(reader.labels("pool"), object), np.array(reader.labels("name"), object)
    real, chosen = np.array(reader.labels("placebo")) == 0, np.zeros(len(labels), bool)
    for name in names:
        matches = labels == name if name in reader.index("pool") else real & (families == name)
        if not matches.any():
            raise InputError(f'The store has no pool "{name}". {suggest(name, labels[real])}')
        chosen |= matches
    return np.flatnonzero(chosen)


def _forecasts(reader: Results, place: int, pool: int, target: Batch, rows: Ints) -> Iterator[Forecast]:
    kind, members, choice = reader.attrs["time_kind"], target.members, reader.choice(place, pool)
    experts = pd.Index([target.experts[member] for member in members], name="expert", dtype=object)
    names, weights = ("neighbours", *reader.attrs["parameters"]), choice.weights
    stored: dict[str, Any] = {"neighbours": choice.neighbours, **choice.chosen}
    spelled = zip(
        rows.tolist(),
        times.format_times(target.times[rows], kind),
        times.format_times(target.rows.origin[rows], kind),
        strict=True,
    )
    for row, time, origin in spelled:
        chosen: dict[str, float | str] = {name: float(stored[name][row]) for name in names[1:]}
        source, count = pool, float(stored["neighbours"][row])
        if FOLLOWED in stored and not np.isnan(stored[FOLLOWED][row]):
            source = int(stored[FOLLOWED][row])
            chosen[FOLLOWED] = reader.labels("pool")[source]
        yield Forecast(
            target=target.name,
            pool=reader.labels("pool")[pool],
            time=time,
            origin=origin,
            weights=pd.Series(weights[row], experts, name="weight"),
            chosen=chosen,
            n_neighbours=count,
            outcome=float(target.outcome[row]),
            lookahead=bool(reader.labels("lookahead")[pool]),
            members=None if target.distributions is None else target.distributions[row, members],
            categories=tuple(reader.attrs["categories"]),
            find_neighbours=partial(_neighbours, reader, place, source, row, float(stored["rho"][row]), count),
        )


def _neighbours(reader: Results, place: int, index: int, row: int, rho: float, count: float) -> pd.DataFrame:
    """The caliper; for a pool that has none, the nearest or latest forecasts of the history, as many as it counted."""
    from backtest import pools

    backtest = reader.backtest(place, index)
    problem, pool, row = backtest.problem, backtest.pool, int(backtest.rows[row])
    batch, history = backtest.group.batch, problem.past[: problem.n_history[row]]
    distance = pools.distances(problem, row) if pool.space else np.full(len(history), np.nan)
    latest_first = np.arange(len(history))[::-1][: 0 if pool.method.name == "equal" else pool.settings.get("window")]
    kept = latest_first[np.argsort(distance[latest_first], kind="stable")]
    if pool.space:
        kept = kept[distance[kept] < (np.inf if np.isnan(rho) else rho)]
    if np.isnan(rho) and count.is_integer():  # a sum of fractional weights cuts nothing off
        kept = kept[: int(count)]
    past = backtest.group.timeline(pool).rows[history[kept]]
    columns = {
        "neighbour": times.format_times(batch.times[past], batch.time_kind),
        "distance": distance[kept],
        "outcome": batch.rows.first_outcome[past],
    }
    names = (f"score:{batch.experts[member]}" for member in backtest.members)
    return pd.DataFrame(columns | dict(zip(names, problem.log_scores[history[kept]].T, strict=True)))
