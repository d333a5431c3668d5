"""`local_blend`, as the registry describes it. The method is in pools/blend.py, which loads numba."""

from backtest.pools.method import Method, PoolOptions, Settings
from backtest.pools.panel import Setup
from backtest.pools.problem import Choice
from backtest.pools.rules import Rule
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
    explain=Rule(
        "The weights start equal. Recent skill, what each expert has added to the pool in all series and in this one, "
        "and each pooling variable then move them, each as far as it has paid off so far. An expert's lead is its mean "
        "advantage over the others, in log score or in typical errors. One with a poor record of its own can still "
        "earn weight, by being right where the others are wrong."
    ),
)
