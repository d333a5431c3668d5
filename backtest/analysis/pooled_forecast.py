"""Reads pooled forecasts from a store: those whose outcome is not yet known, or those of a past time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from backtest.analysis.pooled_forecast_parts import QUANTILES, Forecast, Forecasts, checked_levels
from backtest.analysis.ranking import leaderboard
from backtest.analysis.selection import Names, as_list, partial_note, select
from backtest.core import times
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import TargetData
from backtest.errors import InputError, join_names, pluralise, suggest
from backtest.pools.backtests import FOLLOWED, Backtest
from backtest.store.reader import Reader
from backtest.store.stored import Results, ResultsLike

__all__ = ["Forecast", "Forecasts", "fan", "forecast", "forecast_table"]

When = Callable[[TargetData], Bools]  # which of a target's own times are wanted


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
        return collect(results, pool, target, _pending)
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
    place, pools = reader.places("target")[target], _pools_named(reader, [pool])
    one = reader.target(place)
    values = np.full((len(one.times), len(wanted)), np.nan)
    if one.distributions is not None:
        weights = np.nan_to_num(_weights(reader, place, int(pools[0]), one))
        curves, at = Curves.of(one.distributions.where(weights > 0)), np.broadcast_to(wanted, values.shape)
        values = curves.mixture_quantiles(weights, at, curves.quantiles(at))
    frame = pd.DataFrame({"time": times.to_values(one.times, reader.attributes["time_kind"]), "outcome": one.outcome})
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
    places = [reader.places("target")[name] for name in scope.results.coordinate("target")[scope.targets]]
    chunks, items = _Chunks(reader), list[Forecast]()
    for place in places:
        one = reader.target(place)
        rows = np.flatnonzero(when(one) & one.present[:, one.members].any(axis=1))
        for index in pools.tolist() if len(rows) else ():
            items.extend(_forecasts(chunks, place, index, one, rows))
    if peeking := dict.fromkeys(item.pool for item in items if item.lookahead):
        notes.append(
            f"Look-ahead: the weights of {join_names(peeking)} saw the outcome, so nobody could have issued them."
        )
    has_distributions = reader.has("distributions/kind")
    if has_distributions and (lacking := [item.without_distribution for item in items if item.without_distribution]):
        names = join_names(sorted({name for names in lacking for name in names}))
        notes.append(f"No mean or quantiles for {pluralise(len(lacking), 'forecast')}: {names} gave no distribution.")
    unused = {name for name in attributes["parameters"][2:] if all(pd.isna(item.chosen[name]) for item in items)}
    return Forecasts(items, [name for name in attributes["parameters"] if name not in unused], has_distributions, notes)


def _pending(target: TargetData) -> Bools:
    return np.asarray(np.isnan(target.outcome) & np.isnan(target.expert_score).all(axis=1))


def _leader(reader: Reader) -> str:
    board = leaderboard(reader.place.location, by="all")
    honest = board[~board["lookahead"] & ~board["method"].isin(["expert", "benchmark"]) & board["score"].notna()]
    return "equal" if honest.empty else str(honest["pool"].iloc[int(np.argmax(honest["score"].round(9)))])


def _pools_named(reader: Reader, names: list[str]) -> Ints:
    labels, families = np.array(reader.labels("pool"), object), np.array(reader.labels("name"), object)
    real, chosen = np.array(reader.labels("placebo")) == 0, np.zeros(len(labels), bool)
    for name in names:
        matches = labels == name if name in reader.places("pool") else real & (families == name)
        if not matches.any():
            raise InputError(f'The store has no pool "{name}". {suggest(name, labels[real])}')
        chosen |= matches
    return np.flatnonzero(chosen)


class _Chunks:
    """Reads one backtest's results, and keeps those of the targets that share its chunk."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self._first, self._kept = reader, -1, dict[tuple[str, int], Floats]()

    def read(self, name: str, target: int, pool: int) -> Floats:
        size = self.reader.chunking.targets
        if (first := target - target % size) != self._first:
            self._first, self._kept = first, {}
        if (name, pool) not in self._kept:
            self._kept[name, pool] = self.reader.read(name, (slice(first, first + size), pool))
        return np.asarray(self._kept[name, pool][target - first])


def _weights(reader: Reader, place: int, pool: int, target: TargetData, chunks: _Chunks | None = None) -> Floats:
    """(T, K) on the target's own times, worked out again for a store that holds none."""
    if reader.has("weight"):
        return (chunks or _Chunks(reader)).read("weight", place, pool)[target.rows]
    contest = reader.contest(place)
    return contest.weights(contest.choose(reader.pool(pool)))


def _forecasts(chunks: _Chunks, place: int, pool: int, target: TargetData, rows: Ints) -> Iterator[Forecast]:
    reader = chunks.reader
    kind, members = reader.attributes["time_kind"], target.members
    experts = pd.Index([reader.labels("expert")[member] for member in members], name="expert", dtype=object)
    weights = _weights(reader, place, pool, target, chunks)
    names = ("neighbours", *reader.attributes["parameters"])
    stored = {name: chunks.read(name, place, pool)[target.rows] for name in names}
    spelled = zip(
        rows.tolist(),
        times.format_times(target.times[rows], kind),
        times.format_times(target.origin[rows], kind),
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
            weights=pd.Series(weights[row, members], experts, name="weight"),
            chosen=chosen,
            n_neighbours=count,
            outcome=float(target.outcome[row]),
            lookahead=bool(reader.labels("lookahead")[pool]),
            members=None if target.distributions is None else target.distributions[row, members],
            categories=tuple(reader.attributes["categories"]),
            find_neighbours=partial(_neighbours, reader, place, source, row, float(stored["rho"][row]), count),
        )


def _neighbours(reader: Reader, place: int, index: int, row: int, rho: float, count: float) -> pd.DataFrame:
    """The caliper; for a pool that has none, the nearest or latest forecasts of the history, as many as it counted."""
    from backtest import pools

    backtest = Backtest(reader.contest(place), reader.pool(index))
    target, pool = backtest.target, backtest.pool
    history = target.past[: target.n_history[row]]
    distance = pools.distances(backtest.problem, row) if pool.space else np.full(len(history), np.nan)
    latest_first = np.arange(len(history))[::-1][: 0 if pool.method.name == "equal" else pool.settings.get("window")]
    kept = latest_first[np.argsort(distance[latest_first], kind="stable")]
    if pool.space:
        kept = kept[distance[kept] < (np.inf if np.isnan(rho) else rho)]
    if np.isnan(rho) and count.is_integer():  # a sum of fractional weights cuts nothing off
        kept = kept[: int(count)]
    past = history[kept]
    columns = {
        "neighbour": times.format_times(target.times[past], reader.attributes["time_kind"]),
        "distance": distance[kept],
        "outcome": target.first_outcome[past],
    }
    scores = {f"score:{reader.labels('expert')[member]}": target.first_score[past, member] for member in target.members}
    return pd.DataFrame(columns | scores)
