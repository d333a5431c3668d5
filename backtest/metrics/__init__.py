"""The losses that pools are tuned on, ranked by and tested on."""

from backtest.metrics.metric import (
    Metric,
    available_metrics,
    get_metric,
    log_score,
    metric_names,
    register_metric,
)
from backtest.metrics.objective import SCALES, Losses, Objective

__all__ = [
    "SCALES",
    "Losses",
    "Metric",
    "Objective",
    "available_metrics",
    "get_metric",
    "log_score",
    "metric_names",
    "register_metric",
]
