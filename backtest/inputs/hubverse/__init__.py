"""Forecast hubs in the hubverse's layout."""

from backtest.inputs.hubverse.hub import read_hub

__all__ = ["read_hub"]
