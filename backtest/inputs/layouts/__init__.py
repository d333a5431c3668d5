"""Tables of forecasts in every layout, read into one set of forecasts with targets and origins."""

from backtest.inputs.layouts.tables import (
    EXPERT_NAMES,
    LIKELY_OUTCOME_NAMES,
    OUTCOME_NAMES,
    gives_forecasts,
    key_columns,
)

__all__ = ["EXPERT_NAMES", "LIKELY_OUTCOME_NAMES", "OUTCOME_NAMES", "gives_forecasts", "key_columns"]
