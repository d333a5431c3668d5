"""The data of each figure, as a DataFrame. Nothing here draws.

A frame over time has a row for each of `view.times` and a column for each pool or expert.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from backtest import pools, store
from backtest.analysis import conditional, forecast, placebos, variables, variants
from backtest.analysis.explanation import Explanation
from backtest.analysis.grids import best_cell, cell_totals, in_period
from backtest.analysis.ranking import standings
from backtest.analysis.selection import Selection, select
from backtest.core.arrays import Floats, Ints
from backtest.core.times import format_times, to_ticks, within
from backtest.errors import BacktestError, InputError, join_names, suggest
from backtest.pools.history import distances
from backtest.pools.problem import FITTED, FITTED_NAME
from backtest.store import schema
from backtest.views.context import ViewContext
from backtest.views.style import LOOKAHEAD, parameter_label

NO_DISTRIBUTIONS = (
    "The experts gave only log scores, so there are no distributions to show. "
    "Give each forecast's distribution and the outcomes, or use built-in experts."
)
NO_GRID = "No pool in this store chooses among several cells. Add a local pool, with more than one rho, to the study."
NO_INTERVALS = "Point forecasts have no intervals, so there is no calibration to show."
NO_PLACEBOS = "The study ran no placebos. Add placebo = 99 to a space, to see what it gains when shifted in time."
NO_REGIMES = "The study names no regimes. Add [evaluation.regimes], to see whether a gain holds in each."
NO_VARIANTS = "The study has no variants. Add [vary], with the keys and values to try."
NO_SPACE = "No pool in this store has a pooling space. Add [spaces.NAME] to the study, with the variables to pool on."

LEVELS = {"low90": 0.05, "low50": 0.25, "median": 0.5, "high50": 0.75, "high90": 0.95}
MAX_NIGHTS = 30
MAX_POINTS = 4000  # past forecasts in a figure of the pooling space
SKILL_WIDTH = 0.75  # of the caliper behind a map of skill, in standard deviations
_SKILL_STEPS = 40  # along each side of the map
_MIN_NEAR = 3  # forecasts behind a point of the map


# Standings


def leaderboard(view: ViewContext, names: Sequence[str] = ()) -> pd.DataFrame:
    """The leaderboard's rows, best first: all of them, or those named."""
    rows = view.leaderboard(names).frame
    return rows[rows["pool"].isin(names)].drop_duplicates("pool") if names else rows


def gains_by_target(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Each finished target's gains (a column for each name), NaN where nothing was scored."""
    totals = view.at(None).leaderboard(names).totals
    rows = _rows(totals.selection, names)
    targets = view.catalog.results.coordinate("target")[totals.selection.targets]
    gains = totals.by_target["gain"][:, rows]
    return pd.DataFrame(gains, pd.Index(targets, object, name="target"), names).loc[view.catalog.finished]


def target_table(view: ViewContext, name: str) -> pd.DataFrame:
    """One pool's gain on every scored target, best first, beside the best pool without look-ahead there."""
    catalog, totals = view.catalog, view.at(None).leaderboard([name]).totals
    honest = [pool for pool in catalog.pools if pool not in catalog.lookahead]
    (row,), rivals = _rows(totals.selection, [name]), _rows(totals.selection, honest)
    sums = totals.by_target
    best = sums["score"][:, rivals].argmax(axis=1)
    table = pd.DataFrame(
        {
            "target": catalog.results.coordinate("target")[totals.selection.targets],
            "pool": name,
            "n": sums["n"][:, row],
            "gain": sums["gain"][:, row],
            "best_pool": np.array(honest, object)[best],
            "best_gain": sums["gain"][np.arange(len(best)), rivals[best]],
        }
    )
    return table[table["n"] > 0].sort_values("gain", ascending=False, kind="stable", ignore_index=True)


def even_sample(gains: pd.Series, size: int) -> list[str]:
    """Targets at even steps from the one with the highest gain to the one with the lowest."""
    order = gains.dropna().sort_values(ascending=False, kind="stable").index
    return list(order[np.unique(np.linspace(0, len(order) - 1, min(size, len(order))).round().astype(int))])


def ranks(view: ViewContext, folder: str | os.PathLike[str], until: str = "", nights: int = MAX_NIGHTS) -> pd.DataFrame:
    """Each pool's rank and gain in the newest snapshots, up to the one called `until`.

    `attrs["skipped"]` names the snapshots that lack the target, the period or the baseline.
    """
    stores = {each.name: each.store for each in store.list_snapshots(folder) if not until or each.name <= until}
    if view.catalog.snapshot == (folder, until):  # a night writes its report before it is published
        stores[until] = view.catalog.results.location
    if not stores:
        raise InputError(f"{folder} has no snapshots. Name a folder that `backtest nightly` wrote.")
    boards = {}
    skipped = {}
    for name in list(stores)[-nights:]:
        try:
            boards[name] = _night(stores[name], tuple(view.arguments.items()))
        except BacktestError as error:
            skipped[name] = error
    if not boards:
        raise InputError(f"No snapshot has ranks to show. {list(skipped.values())[-1]}")
    table = pd.concat(boards, names=["snapshot"]).reset_index(level=0).reset_index(drop=True)
    table.attrs["skipped"] = list(skipped)
    return table


@lru_cache(maxsize=8 * MAX_NIGHTS)  # a snapshot never changes
def _night(location: str, arguments: tuple[tuple[str, str], ...]) -> pd.DataFrame:
    rows = standings(select(location, **dict(arguments)), "all", metrics=False).frame  # type: ignore[arg-type]
    return rows[["pool", "method", "rank", "gain", "n", "lookahead"]]


def changes(night: Mapping[str, Any]) -> pd.DataFrame:
    """The entries of a snapshot's `changes.json`, one in each row, with those that may need attention first."""
    kinds = sorted(night["counts"], key=lambda kind: kind not in ("revisions", "missing_experts"))
    rows = [
        (kind.replace("_", " "), entry.get("target", ""), entry.get("time", ""), _details(entry))
        for kind in kinds
        for entry in night.get(kind, ())
    ]
    return pd.DataFrame(rows, columns=["change", "target", "time", "details"])


def _details(entry: Mapping[str, Any]) -> str:
    """An entry in words, such as "log_score bvar, from -1.2 to -1.3"."""
    what = " ".join(str(value) for key, value in entry.items() if key not in ("target", "time", "before", "after"))
    if "after" not in entry:
        return what
    before, after = (f"{v:.6g}" if isinstance(v, float) else v or "none" for v in (entry["before"], entry["after"]))
    return f"{what.strip()}, from {before} to {after}"


def _rows(selection: Selection, names: Sequence[str]) -> Ints:
    """Where some names are among a selection's rows. A pool goes before an expert of the same name."""
    index = {name: row for row, name in reversed(list(enumerate(selection.rows["pool"])))}
    return np.array([index[name] for name in names], np.int64)


# Over time


def cumulative(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Running totals of the gain over the baseline. They are NaN after the last score, and infinite from a −∞ on."""
    totals = view.leaderboard(names).totals
    rows, columns = _rows(totals.selection, names), view.times["index"].to_numpy() - totals.selection.period.start
    with np.errstate(invalid="ignore"):
        sums = totals.overall.gain[np.ix_(rows, columns)].cumsum(axis=1)
    scored = totals.overall.shared[np.ix_(rows, columns)] > 0
    more_to_come = np.logical_or.accumulate(scored[:, ::-1], axis=1)[:, ::-1]
    return pd.DataFrame(np.where(more_to_come, sums, np.nan).T, view.times.index, names)


def scores(view: ViewContext, names: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores of the named pools or experts, and those of all experts who have one. Higher is better."""
    selection = select(view.catalog.results, experts=True, **view.at(view.one_target).arguments)
    values = selection.scores(slice(0, 1))[0][:, view.times["index"].to_numpy() - selection.period.start]
    experts = pd.DataFrame(values[len(selection.pools) :].T, view.times.index, view.catalog.experts)
    return pd.DataFrame(values[_rows(selection, names)].T, view.times.index, names), experts.dropna(axis=1, how="all")


def weights(view: ViewContext, name: str) -> pd.DataFrame:
    """The weights of the experts who ever had any. An expert in place of a pool has all the weight when present."""
    catalog = view.catalog
    if name not in catalog.index:
        values = view.read("present") & (np.array(catalog.experts, object) == name)
    else:
        values = catalog.results.weights(view.index, catalog.index[name])
    frame = pd.DataFrame(np.nan_to_num(values[view.times["index"]].astype(float)), view.times.index, catalog.experts)
    if not frame.to_numpy().any():
        raise InputError(f"{name} has no forecast of {view.target} in this period.")
    if schema.DETAILS + FITTED in catalog.results:  # a pool's fitted expert has the rest
        frame[FITTED_NAME] = (1 - frame.sum(axis=1)).round(9) * frame.any(axis=1)
    return frame.loc[:, frame.any()]


def weight_table(shares: pd.DataFrame) -> pd.DataFrame:
    """Each expert's mean, largest and latest weight in a frame of `weights`, by mean weight."""
    shares = shares[shares.any(axis=1)]
    columns = {"mean": shares.mean(), "largest": shares.max(), "largest_at": shares.idxmax(), "latest": shares.iloc[-1]}
    return pd.DataFrame(columns).sort_values("mean", ascending=False, kind="stable").reset_index(names="expert")


def parameter(view: ViewContext, names: Sequence[str], name: str) -> pd.DataFrame:
    """The values of a parameter that pools chose, for those of them that have it."""
    catalog = view.catalog
    if name not in catalog.parameters:
        raise InputError(f'No pool in this store chose a "{name}". {suggest(name, catalog.parameters)}')
    columns = {pool: view.read(name, pool)[view.times["index"]] for pool in names if pool in catalog.index}
    if (frame := pd.DataFrame(columns, view.times.index, dtype=float).dropna(axis=1, how="all")).empty:
        raise InputError(f"None of these pools has a {parameter_label(name)}. Choose a pool that does.")
    return frame


# Forecasts


def fan(view: ViewContext, name: str) -> pd.DataFrame:
    """The outcome, and the quantiles of `LEVELS`, at each time."""
    if schema.KIND not in view.catalog.results:
        raise InputError(NO_DISTRIBUTIONS)
    table = forecast.fan(view.catalog.results, view.one_target, name, list(LEVELS.values()))
    when = format_times(to_ticks(table["time"].to_numpy()), view.time_kind)
    table = table[["outcome", *LEVELS.values()]].set_axis(["outcome", *LEVELS], axis=1).set_axis(when)
    if (table := table.reindex(view.times.index).astype(float))["median"].isna().all():
        raise InputError(f"{name} has no distribution for {view.target} in this period, since some experts gave none.")
    return table


def pending(view: ViewContext, name: str) -> pd.DataFrame:
    """The forecasts that await their outcome, as `backtest forecast` lists them."""
    return forecast.forecast(view.catalog.results, name, target=view.target).table(list(LEVELS.values()))


def pit(view: ViewContext, name: str) -> pd.DataFrame:
    """The forecasts' probabilities below their outcomes, in the column `pit`."""
    need_intervals(view)
    selection = view.selection
    names = [*selection.rows["pool"][: len(selection.pools)], *view.catalog.experts]
    row = names.index(name)
    counted = np.concatenate([cases.read("pit")[row, selection.included[cases.time]] for cases in selection.cases()])
    if (frame := pd.DataFrame({"pit": counted}).dropna()).empty:
        raise InputError(f"{name} has no forecast in this period with both a distribution and an outcome.")
    return frame


def coverage(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """The percentage of outcomes inside each pool's 50% and 90% intervals."""
    need_intervals(view)
    if "cover50" not in (rows := leaderboard(view, names)):
        raise InputError("No pool has a distribution at every scored time of this period, so none has a coverage.")
    return rows[["pool"]].join(100 * rows[["cover50", "cover90"]])


def need_intervals(view: ViewContext) -> None:
    """Refuse a store whose forecasts have no calibration to show."""
    if "pit" not in view.catalog.results:
        raise InputError(NO_INTERVALS if schema.KIND in view.catalog.results else NO_DISTRIBUTIONS)


# The grid


@dataclass(frozen=True)
class Surface:
    """One backtest's grid over a period."""

    parameters: list[str]  # those that have several values
    cells: pd.DataFrame  # each parameter, then `score`, `gain` over equal and `times_chosen`
    path: pd.DataFrame  # the cell chosen at each time, and `when`
    realised_gain: float  # the pool's own
    best_row: int

    @property
    def best(self) -> pd.Series:
        """The best cell in hindsight."""
        return self.cells.iloc[self.best_row]


def surface(view: ViewContext, pool: str) -> Surface:
    """What each fixed cell of a pool's grid would have gained, computed again from the stored inputs."""
    if pool not in view.catalog.grids:
        raise InputError(f"{pool} has no grid to choose from. Choose a pool that has, such as a local one.")
    found: Surface = view.catalog.cached(_surface, replace(view, baseline="equal"), pool)
    return found


def _surface(view: ViewContext, pool: str) -> Surface:
    results, backtest, totals = view.catalog.results, view.backtest(pool), view.leaderboard().totals
    grids, score = cell_totals(totals.selection, backtest)
    names = view.catalog.grids[pool]
    index = np.flatnonzero(np.isin(results.ticks, backtest.target.times[in_period(totals.selection, backtest)]))
    chosen = {name: view.read(name, pool)[index] if name in results else np.nan for name in names}
    path = pd.DataFrame(chosen | {"when": results.times[index]}).dropna()
    cells = pd.DataFrame({name: grids[name] for name in names})
    counts = path.value_counts(names).to_dict()
    cells = cells.assign(
        score=totals.selection.sign * score,
        gain=score - totals.total["score"][totals.selection.equal],
        times_chosen=[counts.get(cell, 0) for cell in cells.itertuples(index=False, name=None)],
    )
    return Surface(
        names,
        cells,
        path,
        float(totals.total["gain"][view.catalog.pools.index(pool)]),
        best_cell(totals.selection, score),
    )


# Robustness


def space_gains(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Each local pool's gain, with its `family` and what `best_space` gained by choosing within that family."""
    _need_space(view)
    found = view.robustness
    families = found.spaces[["name", "lookahead", "earned"]].rename(columns={"earned": "realised_gain"})
    gains = families.merge(_only(found.gains[found.gains["space"] != ""], names), on=["name", "lookahead"])
    return gains.assign(family=gains["name"] + np.where(gains["lookahead"], LOOKAHEAD, ""))[
        ["family", "pool", "gain", "realised_gain"]
    ]


def grid_gains(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """The worst, median and best gain over each pool's fixed cells, in its best space, and its own `gain`."""
    if (rows := view.robustness.grids).empty:
        raise InputError("No pool in this store has a grid that can be computed again.")
    family = view.catalog.family
    return _only(rows, names, rows["pool"].map(family).isin([family.get(name) for name in names]))


def variable_effects(view: ViewContext, pool: str | None) -> pd.DataFrame:
    """A local pool's rows of `robustness --table variables`, without the gains. The default is the leading one."""
    _need_space(view)
    name = view.catalog.family.get(view.pool(pool, view.catalog.local), pool)
    found: pd.DataFrame = view.catalog.cached(_variable_effects, view, name)
    return found


def _variable_effects(view: ViewContext, name: str) -> pd.DataFrame:
    return variables.variable_table(view.leaderboard().totals, [name], 0.0)


def placebo_gains(view: ViewContext, pool: str) -> tuple[pd.DataFrame, pd.Series]:
    """The gains of a pool's placebos, and its row of the placebo test."""
    tests = view.robustness.placebos
    if (test := tests[tests["pool"] == pool]).empty:
        raise InputError(f"{pool} has no placebos. Choose a pool that has, such as {view.catalog.with_placebos[0]}.")
    gains = view.computed(placebos.placebo_gains, by="all")
    return gains[gains["pool"] == pool], test.iloc[0]


def _only(rows: pd.DataFrame, names: Sequence[str], wanted: pd.Series | None = None) -> pd.DataFrame:
    """The rows of the named pools, or all rows if none is named."""
    if names and (rows := rows[rows["pool"].isin(names) if wanted is None else wanted]).empty:
        raise InputError(f"This figure has nothing to show for {join_names(names)}. Choose a local pool.")
    return rows


def _need_space(view: ViewContext) -> None:
    if not view.catalog.local:
        raise InputError(NO_SPACE)


# Variants and regimes


def specification(view: ViewContext, pool: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A pool's row in each variant, by rising gain, and whether each variant made each choice (a column)."""
    table = view.computed(variants.variant_table)
    rows = table[table["pool"] == pool].sort_values("gain", kind="stable", ignore_index=True)
    if rows.empty:
        raise InputError(f"No variant has {pool}. Choose a pool.")
    choices = {key: rows[key].map(str, na_action="ignore") for key in table.attrs["keys"]}
    return rows, pd.get_dummies(pd.DataFrame(choices, dtype=object), prefix_sep=" = ")


def regime_gains(view: ViewContext, names: Sequence[str]) -> pd.DataFrame:
    """Some pools' gains under each value of each regime and categorical covariate."""
    if not (conditions := tuple(view.catalog.attrs.get("conditions") or ())):
        raise InputError(NO_REGIMES)
    table = view.computed(conditional.regime_table, conditions)
    return table[table["pool"].isin(names)]


def fluctuation(view: ViewContext, pool: str) -> pd.DataFrame:
    """The fluctuation test's statistic for each window, by the time at which the window ends."""
    if (table := view.computed(conditional.fluctuation, pool)).empty:
        raise InputError(f"The gain of {pool} cannot be tested over time: it never varies, or the times are too few.")
    return table


# The pooling space


@dataclass(frozen=True, eq=False)
class LocalHistory:
    """One forecast of a local pool, and the past forecasts of its target and its neighbours that it could see."""

    pool: str
    time: str
    variables: list[str]  # those of the pool's space
    now: pd.Series  # the forecast's own values of all the study's pooling variables
    z: pd.DataFrame  # those of the past forecasts
    past: pd.DataFrame  # their target, time (`when`), distance and relevance
    scores: pd.DataFrame  # each expert's there; higher is better
    gains: pd.DataFrame  # over the equal pool, and 0 for an absent expert


def default_time(view: ViewContext, pool: str) -> str:
    """The period's last forecast that had any neighbours, or else its last."""
    counts = view.read("neighbours", pool)[view.times["index"]] if pool in view.catalog.index else np.zeros(1)
    return str(view.times.index[np.flatnonzero(counts > 0)[-1] if (counts > 0).any() else -1])


def explanation(view: ViewContext, pool: str, time: object) -> Explanation:
    """The method's own account of one forecast."""
    found: Explanation = view.catalog.cached(forecast.explain, view.catalog.results, view.one_target, pool, time)
    return found


def history(view: ViewContext, pool: str | None, time: object) -> LocalHistory:
    """The history of a local pool's forecast. The defaults are the leading local pool and `default_time`."""
    _need_space(view)
    if (pool := view.pool(pool, view.catalog.local)) not in view.catalog.local:
        raise InputError(f"{pool} has no pooling space. Choose a local pool, such as {view.catalog.local[0]}.")
    found: LocalHistory = view.catalog.cached(_history, view, pool, default_time(view, pool) if time is None else time)
    return found


def _history(view: ViewContext, pool: str, time: object) -> LocalHistory:
    backtest, kind = view.backtest(pool), view.time_kind
    if not (wanted := within(backtest.target.times, kind, time, time, ("time", "time"))).any():
        first, last = format_times(backtest.target.times[[0, -1]], kind)
        raise InputError(f"{view.target} has no forecast for {time}. Choose one of its times, from {first} to {last}.")
    problem, batch, row = backtest.problem, backtest.group.batch, int(backtest.rows[wanted][-1])
    rows = batch.rows[backtest.group.panel(backtest.pool).order]
    when = np.array(format_times(rows.time, kind), object)
    relevance = explanation(view, pool, when[row]).neighbours.set_index("row")["relevance"]
    seen = problem.past[: problem.n_history[row]]
    columns = {"target": np.array(batch.targets, object)[rows.target[seen]], "when": when[seen]}
    past = pd.DataFrame(columns | {"distance": distances(problem, row)}, seen)
    past["relevance"] = relevance.reindex(seen).astype(float).fillna(0)
    past = past[(past["target"] == view.target) | (past["relevance"] > 0)]
    if problem.losses is None:
        scores = problem.log_scores[past.index]
        equal = np.logaddexp.reduce(np.fmax(scores, -np.inf), axis=1) - np.log((~np.isnan(scores)).sum(axis=1))
    else:
        scores = -problem.losses.experts[past.index]
        equal = -problem.losses.pool(problem.present / problem.present.sum(axis=1, keepdims=True).clip(1))[past.index]
    table = pd.DataFrame(scores, past.index, [batch.experts[member] for member in backtest.members])
    z = pd.DataFrame(rows.z, columns=list(batch.variables))
    variables = list(backtest.pool.space.variables if backtest.pool.space else ())
    return LocalHistory(
        pool, when[row], variables, z.loc[row], z.loc[past.index], past, table, table.sub(equal, axis=0).fillna(0)
    )


def plane(near: LocalHistory, x: str | None, y: str | None) -> tuple[str, str | None]:
    """The two variables to draw. Unless named, they are the first of the pool's space. A lone one has no partner."""
    for name in (x, y):
        if name is not None and name not in near.z:
            raise InputError(f'There is no pooling variable "{name}". {suggest(name, near.z)}')
    x = x or next((name for name in near.variables if name != y), near.variables[0])
    return x, y if y and y != x else next((name for name in near.variables if name != x), None)


def neighbours(near: LocalHistory, x: str, y: str | None) -> pd.DataFrame:
    """The past forecasts at `x` and `y`. Without a second variable, `y` is the best expert's gain over equal."""
    up = near.z[y] if y else near.gains.max(axis=1)
    frame = near.past.assign(x=near.z[x], y=up, best_expert=near.scores.fillna(-np.inf).idxmax(axis=1))
    if (frame := frame[np.isfinite(frame[["x", "y"]]).all(axis=1)]).empty:
        raise InputError(f"No forecast known by {near.time} has these variables. Choose a later time.")
    return frame


@lru_cache(maxsize=2)
def local_skill(near: LocalHistory, x: str, y: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Points of a regular grid with their `count` of past forecasts, and each expert's mean gain over equal there."""
    if len(z := near.z[[name for name in (x, y) if name]].dropna().tail(MAX_POINTS)) < _MIN_NEAR:
        raise InputError(f"Too few forecasts were known by {near.time} to map skill. Choose a later time.")
    points = np.column_stack([values.ravel() for values in np.meshgrid(*map(_steps, z.to_numpy().T))])
    skill, counts = pools.local_skill(near.gains.loc[z.index].to_numpy(), z.to_numpy(), points, SKILL_WIDTH)
    where = pd.DataFrame(points, columns=["x", "y"][: z.shape[1]]).assign(count=counts)
    return where, pd.DataFrame(np.where(counts[:, None] >= _MIN_NEAR, skill, np.nan), columns=near.gains.columns)


def _steps(values: Floats) -> Floats:
    """Even steps over a variable's range, without the outliers that would leave a map mostly blank."""
    low, high = np.quantile(values, [0.02, 0.98]) + 0.3 * values.std() * np.array([-1, 1])
    low, high = (low, high) if high - low > 1e-9 * abs(high) else (low - 1, low + 1)
    return np.linspace(low, high, _SKILL_STEPS)


# The simulation study


def simulated(table: pd.DataFrame, columns: Sequence[str], wanted: str | None = None) -> tuple[pd.DataFrame, str]:
    """The rows of a table of the simulation with one value in the first of `columns`. Unless named, it is the last."""
    if not isinstance(table, pd.DataFrame) or table.empty or not set(columns) <= set(table.columns):
        raise InputError(f"This figure takes a table of the simulation, with the columns {join_names(columns)}.")
    known = list(table[columns[0]].unique())
    if (wanted := known[-1] if wanted is None else wanted) not in known:
        raise InputError(f'The table has no {columns[0]} "{wanted}". {suggest(str(wanted), known)}')
    return table.loc[table[columns[0]] == wanted, list(columns[1:])], wanted
