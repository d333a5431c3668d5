"""`local_blend`, as the registry describes it. The method is in pools/blend.py, which loads numba."""

from backtest.pools.method import Method, PoolOptions, Settings
from backtest.pools.panel import Setup
from backtest.pools.problem import Choice
from backtest.pools.sums import Sums
from backtest.pools.values import Values


def _choose(values: Values, sums: Sums, setup: Setup) -> Choice:
    from backtest.pools.blend import local_blend

    return local_blend(values, sums, setup)


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    return 1e-6 * n_times * n_experts * (1 + n_variables)


LOCAL_BLEND = Method(
    "local_blend",
    on_panel=_choose,
    in_passes=True,
    needs_space=True,
    optional_space=True,
    cost=_cost,
    defaults=PoolOptions(share=True, recalibrate=True, learn_from="newest"),
)
