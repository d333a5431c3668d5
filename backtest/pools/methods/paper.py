"""The paper's five pools, as registry entries.

A mixture under the log score is searched by compiled kernels. Any other objective goes through the general grid search.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.metrics import Losses
from backtest.pools.history import by_loss, history_of, padded_history
from backtest.pools.method import Method, Settings
from backtest.pools.neighbourhood import neighbourhoods
from backtest.pools.optimal_loss import LossMinimiser
from backtest.pools.problem import Choice, Problem, Search, equal_log_weights
from backtest.pools.rules import CALIPER, OPTIMAL, SOFTMAX, TEMPERED, Evidence, Rule
from backtest.pools.search import CellWeights, GridPool, log_softmax, tempered

if TYPE_CHECKING:
    from backtest.pools.kernels.steps import SearchOutput, VisitOrder

RHO = tuple(round(0.1 * step, 12) for step in range(51))
TAU = (*map(float, range(1, 101)), 1000.0)


def equal(problem: Problem) -> Choice:
    """The same weight for every expert present."""
    return Choice(equal_log_weights(problem.present))


def _choice(steps: "VisitOrder", record: "SearchOutput", **grids: Floats) -> tuple[Choice, Floats]:
    """The weights with the cell behind them, and that cell's total, at each time."""
    known = np.zeros(len(record.neighbours), np.int64)
    known[steps.forecast[steps.weighs]] = steps.known[steps.weighs]
    places = np.unravel_index(record.leader[known], [len(grid) for grid in grids.values()])
    blank = 0 * record.neighbours  # NaN where no expert is present
    chosen = {name: grid[place] + blank for (name, grid), place in zip(grids.items(), places, strict=True)}
    return Choice(record.log_weights, chosen, record.neighbours), record.total[known]


def _skill_cells(
    problem: Problem, rho: Floats, window: int | None, skill: str, tau: Floats | None = None
) -> CellWeights:
    neighbours_of, per_rho = neighbourhoods(problem, window, history_of(problem, skill)), 1 if tau is None else len(tau)

    def weigh(t: int) -> tuple[Floats, Floats, Ints]:
        near = neighbours_of(t).nearest_first()
        count, row = np.unique(np.searchsorted(near.distance, rho), return_inverse=True)
        totals = near.totals(count)
        cells = log_softmax(totals) if tau is None else tempered(totals / np.maximum(count, 1)[:, None], tau)
        return cells, count[row].astype(float).repeat(per_rho), (row[:, None] * per_rho + np.arange(per_rho)).ravel()

    return weigh


def _optimal_cells(problem: Problem, rho: Floats, window: int | None) -> CellWeights:
    if not by_loss(problem):  # the mixture's optimum stands in for that of another combiner
        mixture = replace(problem, losses=None, checkpoint=None)
        each = [search_optimal(mixture, rho=(width,), window=window).choice for width in rho]
        weights, sizes = np.array([one.log_weights for one in each]), np.array([one.neighbours for one in each])
        return lambda t: (weights[:, t, problem.present[t]], sizes[:, t])
    neighbours_of, minimiser = neighbourhoods(problem, window, history_of(problem)), LossMinimiser(problem)

    def weigh(t: int) -> tuple[Floats, Floats, Ints]:
        near = neighbours_of(t).nearest_first()
        # The widest caliper comes first, since its optimum changes least from one forecast to the next.
        count, row = np.unique(-np.searchsorted(near.distance, rho), return_inverse=True)
        inside = (np.arange(-count[0]) < -count[:, None]).astype(float)
        cells = minimiser.log_weights(near.rows[: -count[0]], problem.present[t], inside)
        return cells, -count[row].astype(float), row

    return weigh


def search_skill(
    problem: Problem,
    counted: Bools | None = None,
    judged: Floats | None = None,
    *,
    rho: Sequence[float] = RHO,
    tau: Sequence[float] | None = None,
    window: int | None = None,
    select: str = "best",
    skill: str = "log_score",
) -> Search:
    """Search softmax weights over ρ and τ or, without `tau`, over ρ under natural scaling."""
    if problem.losses is not None:
        axes = {"rho": list(rho)} | ({} if tau is None else {"tau": list(tau)})
        pool = GridPool(_skill_cells, tuple(axes))
        return pool.search(problem, counted, judged, **axes, window=window, select=select, skill=skill)
    from backtest.pools.kernels import calipers, skill_search, steps

    planned = steps.plan(problem, window, select == "average", counted, judged)
    widths, scalings = calipers.widths(tuple(rho)), skill_search.scalings((1.0,) if tau is None else tuple(tau))
    cells, record = skill_search.empty_totals(len(rho), len(scalings.tau)), steps.empty_output(planned)
    vectors, history = calipers.scaled_vectors(problem), padded_history(problem, skill)
    skill_search.search_by_skill(planned, vectors, history, widths, scalings, tau is None, cells, record)
    grids = {"rho": widths.rho[:-1]} | ({} if tau is None else {"tau": scalings.tau})
    return Search(*_choice(planned, record, **grids), lambda: skill_search.totals(cells))


def search_optimal(
    problem: Problem,
    counted: Bools | None = None,
    judged: Floats | None = None,
    *,
    rho: Sequence[float] = RHO,
    window: int | None = None,
    select: str = "best",
) -> Search:
    """Search optimal weights over ρ."""
    if problem.losses is not None:
        pool = GridPool(_optimal_cells, ("rho",))
        return pool.search(problem, counted, judged, rho=list(rho), window=window, select=select)
    from backtest.pools.kernels import calipers, optimal_search, steps

    planned = steps.plan(problem, window, select == "average", counted, judged)
    widths, record = calipers.widths(tuple(rho)), steps.empty_output(planned)
    totals = optimal_search.search_optimal(
        planned, calipers.scaled_vectors(problem), padded_history(problem), widths, record
    )
    return Search(*_choice(planned, record, rho=widths.rho[:-1]), lambda: totals)


def search_global(
    problem: Problem, counted: Bools | None = None, judged: Floats | None = None, window: int | None = None
) -> Search:
    """Find optimal weights over each whole history. There is no grid, so a total is needed only if `counted` asks."""
    if problem.losses is None:
        spaceless = replace(problem, z=problem.z[:, :0], variable_weights=None)
        search = search_optimal(spaceless, counted, judged, rho=(np.inf,), window=window)
        return replace(search, choice=replace(search.choice, chosen={}))
    if by_loss(problem):
        choice = _least_loss(problem, window)
    else:  # the mixture's optimum stands in for that of another combiner
        choice = search_global(replace(problem, losses=None), window=window).choice
    losses = judged if isinstance(judged, Losses) else problem.losses
    total = 0.0 if counted is None else -np.nansum(losses.pool(choice.weights)[counted])
    return Search(choice, np.zeros(len(problem.n_history)), lambda: np.array([total]))


def _least_loss(problem: Problem, window: int | None) -> Choice:
    minimiser, start, stop = LossMinimiser(problem), problem.window_start(window), problem.n_history
    wanted = np.arange(len(stop)) >= (problem.checkpoint.n_forecasts if problem.checkpoint else 0)
    # Forecasts of several targets often have the same history and the same experts.
    cases, case = np.unique(
        np.column_stack((stop, start, problem.present & wanted[:, None])), axis=0, return_inverse=True
    )
    log_weights = np.full((len(cases), problem.present.shape[1]), np.nan)
    for out, (high, low), present in zip(log_weights, cases[:, :2], cases[:, 2:].astype(bool), strict=True):
        if present.any():
            out[:] = -np.inf
            out[present] = minimiser.log_weights(slice(low, high), present, np.ones((1, high - low)))[0]
    return Choice(log_weights[case], neighbours=np.where(problem.present.any(axis=1), stop - start, np.nan))


def global_opt(problem: Problem, window: int | None = None) -> Choice:
    """The weights that would have scored best over the history."""
    return search_global(problem, window=window).choice


def local_opt(problem: Problem, **settings: Any) -> Choice:
    """The weights that would have scored best over the caliper."""
    return search_optimal(problem, **settings).choice


def local_dm(problem: Problem, **settings: Any) -> Choice:
    """softmax(τ × mean score in the caliper). Without a grid of τ, it is the number of forecasts in the caliper."""
    return search_skill(problem, **settings).choice


# Costs are in seconds, roughly fitted to benchmarks.kernels and benchmarks.growth.
def _equal_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return 3e-8 * n_times * n_experts


def _rows(n_times: int, settings: Settings) -> float:
    return float(min(n_times / 2, settings.get("window") or n_times))


def _skill_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    cells = len(settings["rho"]) * (len(settings.get("tau", ())) + 20) * (12 if settings["select"] == "average" else 1)
    rows = _rows(n_times, settings) * (20 + n_variables + n_experts)
    return 2e-4 + 1.5e-10 * n_times * (cells * (n_experts + 5) + 1.2 * rows)


def _optimal_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    rows = _rows(n_times, settings)
    calipers = min(0.7 * len(settings["rho"]), rows) if "rho" in settings else 2
    return 2e-4 + n_times * calipers * (n_experts + 2) * (7e-8 + 5e-10 * rows)


_LOCAL: dict[str, Any] = {"window": None, "select": "best"}
_BY_SKILL: dict[str, Any] = {"needs_space": True, "cost": _skill_cost, "search": search_skill, "resumes": True}
_OPTIMAL: dict[str, Any] = {"cost": _optimal_cost, "resumes": True}
METHODS = (
    Method("equal", equal, cost=_equal_cost, explain=Rule("Every expert who is present gets the same weight.")),
    Method(
        "global_opt", global_opt, options={"window": None}, search=search_global, **_OPTIMAL,
        explain=Rule("It uses {used} of the {past}, all alike. " + OPTIMAL, Evidence.usable),
    ),
    Method(
        "local_opt", local_opt, {"rho": RHO}, _LOCAL, needs_space=True, search=search_optimal, **_OPTIMAL,
        explain=Rule(f"{CALIPER} {OPTIMAL}", Evidence.caliper),
    ),
    Method(
        "local_dm", local_dm, {"rho": RHO}, _LOCAL | {"skill": "log_score"}, **_BY_SKILL,
        explain=Rule(f"{CALIPER} {SOFTMAX} total {{score}}.", Evidence.caliper, Evidence.total_skill),
    ),
    Method(
        "local_dm_tau", local_dm, {"rho": RHO, "tau": TAU}, _LOCAL | {"skill": "log_score"}, **_BY_SKILL,
        explain=Rule(f"{CALIPER} {TEMPERED} mean {{score}}.", Evidence.caliper, Evidence.mean_skill),
    ),
)  # fmt: skip
