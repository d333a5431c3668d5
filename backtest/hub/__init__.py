"""Forecast hubs in the hubverse's layout."""

from backtest.hub.reading import read_hub
from backtest.hub.suggestion import suggest_study

__all__ = ["read_hub", "suggest_study"]
