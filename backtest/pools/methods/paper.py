"""The paper's five pools, as registry entries."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.pools.history import padded_history
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice, Problem, Search

if TYPE_CHECKING:
    from backtest.pools.kernels.steps import Record, Steps

RHO = tuple(round(0.1 * step, 12) for step in range(51))
TAU = (*map(float, range(1, 101)), 1000.0)


def equal(problem: Problem) -> Choice:
    """The same weight for every expert present."""
    count = problem.present.sum(axis=1, keepdims=True)
    share = -np.log(np.where(count > 0, count, np.nan))
    return Choice(np.where(problem.present | (count == 0), share, -np.inf))


def _choice(steps: "Steps", record: "Record", **grids: Floats) -> tuple[Choice, Floats]:
    """The weights with the cell behind them, and that cell's total, at each time."""
    known = np.zeros(len(record.neighbours), np.int64)
    known[steps.forecast[steps.weighs]] = steps.known[steps.weighs]
    places = np.unravel_index(record.leader[known], [len(grid) for grid in grids.values()])
    blank = 0 * record.neighbours  # NaN where no expert is present
    chosen = {name: grid[place] + blank for (name, grid), place in zip(grids.items(), places, strict=True)}
    return Choice(record.log_weights, chosen, record.neighbours), record.total[known]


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
    from backtest.pools.kernels import calipers, skill_search, softmax, steps, tally

    planned = steps.plan(problem, window, select == "average", counted, judged)
    widths, scalings = calipers.widths(tuple(rho)), softmax.scalings((1.0,) if tau is None else tuple(tau))
    cells, record = tally.new_tally(len(rho), len(scalings.tau)), steps.blank_record(planned)
    shape, history = calipers.geometry(problem), padded_history(problem, skill)
    skill_search.search_by_skill(planned, shape, history, widths, scalings, tau is None, cells, record)
    grids = {"rho": widths.rho[:-1]} | ({} if tau is None else {"tau": scalings.tau})
    return Search(*_choice(planned, record, **grids), lambda: tally.totals(cells))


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
    from backtest.pools.kernels import calipers, optimal_search, steps

    planned = steps.plan(problem, window, select == "average", counted, judged)
    widths, record = calipers.widths(tuple(rho)), steps.blank_record(planned)
    totals = optimal_search.search_optimal(planned, calipers.geometry(problem), padded_history(problem), widths, record)
    return Search(*_choice(planned, record, rho=widths.rho[:-1]), lambda: totals)


def global_opt(problem: Problem, window: int | None = None) -> Choice:
    """The weights that would have scored best over the history."""
    spaceless = replace(problem, z=problem.z[:, :0], variable_weights=None)
    return replace(search_optimal(spaceless, rho=(np.inf,), window=window).choice, chosen={})


def local_opt(problem: Problem, **settings: Any) -> Choice:
    """The weights that would have scored best over the caliper."""
    return search_optimal(problem, **settings).choice


def local_dm(problem: Problem, **settings: Any) -> Choice:
    """softmax(τ × mean score in the caliper). Without a grid of τ, it is the number of forecasts in the caliper."""
    return search_skill(problem, **settings).choice


# Costs are in seconds, roughly fitted to benchmarks.kernels and benchmarks.growth.
def _equal_cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return 2e-5 + 3e-8 * n_times * n_experts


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
_SKILL = _LOCAL | {"skill": "log_score"}
METHODS = (
    Method("equal", equal, cost=_equal_cost),
    Method("global_opt", global_opt, options={"window": None}, cost=_optimal_cost),
    Method("local_opt", local_opt, {"rho": RHO}, _LOCAL, needs_space=True, cost=_optimal_cost, search=search_optimal),
    Method("local_dm", local_dm, {"rho": RHO}, _SKILL, needs_space=True, cost=_skill_cost, search=search_skill),
    Method(
        "local_dm_tau",
        local_dm,
        {"rho": RHO, "tau": TAU},
        _SKILL,
        needs_space=True,
        cost=_skill_cost,
        search=search_skill,
    ),
)
