"""The losses that pools are tuned on, ranked by and tested on."""

from backtest.combine import max_pooled_size
from backtest.metrics.forecast import Forecast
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
    "Forecast",
    "Losses",
    "Metric",
    "Objective",
    "available_metrics",
    "get_metric",
    "log_score",
    "max_pooled_size",
    "metric_names",
    "register_metric",
]
