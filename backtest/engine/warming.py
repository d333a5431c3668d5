"""Compiles the kernels that a plan needs before any worker does, and says so."""

import numpy as np

from backtest.core.progress import log
from backtest.distributions import Scorer, normal
from backtest.engine.plan import Plan
from backtest.pools import warm_up


def precompile(plan: Plan) -> None:
    """Run each kernel on a tiny problem, which leaves workers on this machine only the cache to load."""
    from backtest.core.compiling import on_first_compilation

    with on_first_compilation(lambda: log("Compiling the kernels. This is done once, and takes up to 30 s.")):
        warm_up(pool.method for pool in plan.pools)
        if plan.aligned.distributions is not None:
            Scorer(normal([[-1.0, 1.0]], 1.0), np.zeros(1)).pool(np.full((1, 2), 0.5))
