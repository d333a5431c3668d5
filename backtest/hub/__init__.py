"""Forecast hubs in the hubverse's layout: their configuration, their rules and their files."""

from backtest.hub.reading import read_hub, read_more_of_hub

__all__ = ["read_hub", "read_more_of_hub"]
