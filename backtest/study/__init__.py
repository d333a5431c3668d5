"""The validated study file."""

from backtest.study.model import Study, as_study

__all__ = ["Study", "as_study"]
