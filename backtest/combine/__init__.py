"""Ways to turn the experts' forecasts and a pool's weights into one forecast."""

from backtest.combine.combiners import (
    Combiner,
    combiner_names,
    get_combiner,
    linear,
    max_pooled_size,
    mean,
    median,
    register_combiner,
)
from backtest.combine.members import Context, Members, Parameters
from backtest.combine.pooled import Pooled

__all__ = [
    "Combiner",
    "Context",
    "Members",
    "Parameters",
    "Pooled",
    "combiner_names",
    "get_combiner",
    "linear",
    "max_pooled_size",
    "mean",
    "median",
    "register_combiner",
]
