"""Leaderboards, tests and pooled forecasts, from a store alone."""

from backtest.analysis.ranking import leaderboard

__all__ = ["leaderboard"]
