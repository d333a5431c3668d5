"""Pool methods on plain arrays. Nothing here loads numba until a kernel is called."""

from backtest.pools.method import Method
from backtest.pools.problem import Choice, Problem
from backtest.pools.registry import get_method, method_names, register_method
from backtest.pools.running import pool_score, run_pool

__all__ = ["Choice", "Method", "Problem", "get_method", "method_names", "pool_score", "register_method", "run_pool"]
