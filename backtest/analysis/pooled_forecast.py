"""The former home of `backtest.analysis.forecast`."""

from backtest.analysis.forecast import Forecast, Forecasts, fan, forecast, forecast_table

__all__ = ["Forecast", "Forecasts", "fan", "forecast", "forecast_table"]
