"""Pool methods and their learners, on plain arrays. Nothing here loads numba until a kernel is called."""

from backtest.pools.evaluation import Fit, LocalSkill, array_problem, evaluate, local_skill, optimal_weights
from backtest.pools.events import Events
from backtest.pools.grids import Lead, grid_totals, lead, merge_leads, split_grid
from backtest.pools.history import all_distances, distances, history_scores
from backtest.pools.learner import Learner, Setup, pool_score, run_pool
from backtest.pools.method import Method, PoolOptions
from backtest.pools.problem import Choice, PoolData, PoolWeights, Problem, Search
from backtest.pools.registry import get_method, method_names, register_method
from backtest.pools.warming import warm_up

__all__ = [
    "Choice", "Events", "Fit", "Lead", "Learner", "LocalSkill", "Method", "PoolData", "PoolOptions", "PoolWeights",
    "Problem", "Search", "Setup", "all_distances", "array_problem", "distances", "evaluate", "get_method",
    "grid_totals", "history_scores", "lead", "local_skill", "merge_leads", "method_names", "optimal_weights",
    "pool_score", "register_method", "run_pool", "split_grid", "warm_up",
]  # fmt: skip
