"""Pool methods, on plain arrays. Nothing here loads numba until a kernel is called."""

from backtest.pools.evaluation import evaluate, local_skill
from backtest.pools.history import all_distances, history_scores
from backtest.pools.method import Method
from backtest.pools.problem import Choice, Problem
from backtest.pools.registry import get_method, method_names, register_method

__all__ = [
    "Choice", "Method", "Problem", "all_distances", "evaluate", "get_method", "history_scores", "local_skill",
    "method_names", "register_method",
]  # fmt: skip
