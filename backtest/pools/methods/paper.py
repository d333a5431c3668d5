"""The paper's five pools, as registry entries.

A mixture under the log score is searched by compiled kernels. Any other objective goes through the general grid search.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.core.logarithms import log_softmax
from backtest.metrics import Losses
from backtest.pools.history import by_loss, centred_scores
from backtest.pools.method import Method, Settings
from backtest.pools.neighbourhood import neighbourhoods, typical_rows
from backtest.pools.optimal_loss import LossMinimiser
from backtest.pools.problem import Choice, Problem, Search, equal_log_weights
from backtest.pools.rules import CALIPER, OPTIMAL, SOFTMAX, TEMPERED, Evidence, Rule
from backtest.pools.search import Cells, CellWeights, GridPool, chosen_values

if TYPE_CHECKING:
    from backtest.pools.kernels.steps import SearchOutput, VisitOrder

RHO = tuple(round(0.1 * step, 12) for step in range(51))
TAU = (*map(float, range(1, 101)), 1000.0)


def equal(problem: Problem) -> Choice:
    """The same weight for every expert present."""
    return Choice(equal_log_weights(problem.present))


def _as_search(
    steps: "VisitOrder", output: "SearchOutput", grids: dict[str, Floats], totals: Callable[[], Floats]
) -> Search:
    """What a compiled search found. A forecast's cell is the leader after the steps that were known at its origin."""
    known = np.zeros(len(output.neighbours), np.int64)
    known[steps.forecast[steps.weighs]] = steps.known[steps.weighs]
    chosen = chosen_values(grids, output.leader[known], output.neighbours)
    return Search(Choice(output.log_weights, chosen, output.neighbours), output.total[known], totals)


def _skill_cells(
    problem: Problem, rho: Floats, window: int | None, skill: str, tau: Floats | None = None
) -> CellWeights:
    neighbours_of = neighbourhoods(problem, window, skill, nearest_first=True)
    n_tau = 1 if tau is None else len(tau)

    def weigh(t: int) -> Cells:
        near = neighbours_of(t)
        count, caliper = np.unique(np.searchsorted(near.distance, rho), return_inverse=True)
        totals, _ = near.totals(count)
        distinct = log_softmax(totals if tau is None else totals / np.maximum(count, 1)[:, None], tau)
        rows = caliper[:, None] * n_tau + np.arange(n_tau)
        return Cells(distinct, count[caliper].repeat(n_tau), rows.ravel())

    return weigh


def _optimal_cells(problem: Problem, rho: Floats, window: int | None) -> CellWeights:
    if not by_loss(problem):  # the mixture's optimum stands in for that of another combiner
        mixture = replace(problem, losses=None, checkpoint=None)
        choices = [local_opt(mixture, rho=[width], window=window) for width in rho]
        log_weights = np.array([choice.log_weights for choice in choices])
        neighbours = np.array([choice.neighbours for choice in choices])
        return lambda t: Cells(log_weights[:, t, problem.present[t]], neighbours[:, t])
    neighbours_of = neighbourhoods(problem, window, nearest_first=True)
    minimiser = LossMinimiser(problem)

    def weigh(t: int) -> Cells:
        near = neighbours_of(t)
        count = np.searchsorted(near.distance, rho)
        # The widest caliper comes first, since its optimum changes least from one forecast to the next.
        negated, rows = np.unique(-count, return_inverse=True)
        inside = (np.arange(count[-1]) < -negated[:, None]).astype(float)
        return Cells(minimiser.log_weights(near.rows[: count[-1]], problem.present[t], inside), count, rows)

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
        grids: dict[str, Any] = {"rho": list(rho)} | ({} if tau is None else {"tau": list(tau)})
        pool = GridPool(_skill_cells, tuple(grids))
        return pool.search(problem, counted, judged, select=select, window=window, skill=skill, **grids)
    from backtest.pools.kernels import calipers, skill_search, steps

    visits = steps.plan(problem, window, select == "average", counted, judged)
    output = steps.empty_output(visits)
    widths = calipers.widths(tuple(rho))
    scalings = skill_search.scalings((1.0,) if tau is None else tuple(tau))
    cells = skill_search.empty_totals(len(rho), len(scalings.tau))
    vectors = calipers.scaled_vectors(problem)
    history = steps.in_lanes(centred_scores(problem, skill))
    skill_search.search_by_skill(visits, vectors, history, widths, scalings, tau is None, cells, output)
    axes = {"rho": widths.rho[:-1]} | ({} if tau is None else {"tau": scalings.tau})
    return _as_search(visits, output, axes, lambda: skill_search.totals(cells))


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

    visits = steps.plan(problem, window, select == "average", counted, judged)
    output = steps.empty_output(visits)
    widths = calipers.widths(tuple(rho))
    vectors = calipers.scaled_vectors(problem)
    history = steps.in_lanes(centred_scores(problem))
    totals = optimal_search.search_optimal(visits, vectors, history, widths, output)
    return _as_search(visits, output, {"rho": widths.rho[:-1]}, lambda: totals)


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
    minimiser = LossMinimiser(problem)
    start = problem.window_start(window)
    stop = problem.n_history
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


def _skill_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    cells = len(settings["rho"]) * (len(settings.get("tau", ())) + 20) * (12 if settings["select"] == "average" else 1)
    rows = typical_rows(n_times, settings) * (20 + n_variables + n_experts)
    return 2e-4 + 1.5e-10 * n_times * (cells * (n_experts + 5) + 1.2 * rows)


def _optimal_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    rows = typical_rows(n_times, settings)
    calipers = min(0.7 * len(settings["rho"]), rows) if "rho" in settings else 2
    return 2e-4 + n_times * calipers * (n_experts + 2) * (7e-8 + 5e-10 * rows)


_LOCAL: dict[str, Any] = {"window": None, "select": "best"}
_BY_SKILL: dict[str, Any] = {"needs_space": True, "cost": _skill_cost, "search": search_skill, "resumes": True}
METHODS = (
    Method("equal", equal, cost=_equal_cost, explain=Rule("Every expert who is present gets the same weight.")),
    Method(
        "global_opt", global_opt, options={"window": None}, search=search_global, cost=_optimal_cost, resumes=True,
        explain=Rule("It uses {used} of the {past}, all alike. " + OPTIMAL, Evidence.usable),
    ),
    Method(
        "local_opt", local_opt, {"rho": RHO}, _LOCAL, needs_space=True, search=search_optimal, cost=_optimal_cost,
        resumes=True,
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
