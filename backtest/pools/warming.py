"""Compile or load kernels ahead of the work."""

from collections.abc import Callable, Iterable

import numpy as np

from backtest.pools.evaluation import array_problem, run_on_arrays
from backtest.pools.learner import is_built_in
from backtest.pools.method import Method


def warm_up(methods: Iterable[Method], announce: Callable[[], None] = lambda: None) -> None:
    """Run each built-in method once on a tiny problem. `announce` is called first if that takes compiling.

    Done before workers start, it leaves them only the cache to load.
    """
    distinct = {method.name: method for method in methods if is_built_in(method) and not method.combines}
    distinct.pop("equal", None)
    if not distinct:
        return
    from backtest.core.compiling import on_first_compilation

    values = np.sin(np.arange(24.0)).reshape(6, 4)
    problem = array_problem(values[:, :2], values[:, 2:])
    with on_first_compilation(announce):
        for method in distinct.values():
            run_on_arrays(method, problem, method.resolve())
