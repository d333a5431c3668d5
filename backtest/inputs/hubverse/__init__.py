"""Forecast hubs in the hubverse's layout."""

from backtest.inputs.hubverse.hub import read_hub
from backtest.inputs.hubverse.suggestion import suggest_study

__all__ = ["read_hub", "suggest_study"]
