"""Compile or load kernels ahead of the work."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from backtest.pools.evaluation import array_problem, run_on_arrays
from backtest.pools.learner import is_built_in
from backtest.pools.method import Method
from backtest.pools.registry import get_method


def warm_up(methods: Iterable[Method], announce: Callable[[], None] = lambda: None) -> None:
    """Run each built-in method once on a tiny problem. `announce` is called first if that takes compiling.

    Done before workers start, it leaves them only the cache to load.

    Parameters
    ----------
    methods : iterable of Method
        The methods that will be needed.
    announce : callable, optional
        It is called without arguments, at most once.

    Examples
    --------
    >>> warm_up([backtest.pools.get_method("global_opt")])
    """
    distinct = {method.name: method for method in methods if is_built_in(method) and not method.combines}
    distinct.pop("equal", None)
    if not distinct:
        return
    from backtest.core.compiling import on_first_compilation

    def start_compiling() -> None:
        announce()
        if len(distinct) > 1:
            stack.enter_context(_second_compiler(list(reversed(distinct))))

    with ExitStack() as stack, on_first_compilation(start_compiling):
        _run_once(distinct.values())


def _run_once(methods: Iterable[Method | str]) -> None:
    values = np.sin(np.arange(24.0)).reshape(6, 4)
    problem = array_problem(values[:, :2], values[:, 2:])
    for given in methods:
        method = get_method(given) if isinstance(given, str) else given
        run_on_arrays(method, problem, method.resolve())


@contextmanager
def _second_compiler(names: list[str]) -> Iterator[None]:
    """numba compiles on one core, so another process fills the same cache from the other end of the list."""
    code = f"import gc; gc.set_threshold(200_000); from {__name__} import _run_once; _run_once({names!r})"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    with subprocess.Popen([sys.executable, "-P", "-c", code], env=environment, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()
