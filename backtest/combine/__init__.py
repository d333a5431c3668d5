"""Ways to turn the experts' forecasts and a pool's weights into one forecast."""

from backtest.combine.combiners import (
    Combiner,
    Parameters,
    combiner_names,
    get_combiner,
    linear,
    max_pooled_size,
    mean,
    median,
    register_combiner,
)

__all__ = [
    "Combiner",
    "Parameters",
    "combiner_names",
    "get_combiner",
    "linear",
    "max_pooled_size",
    "mean",
    "median",
    "register_combiner",
]
