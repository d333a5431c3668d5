"""Leaderboards, exports and statistics, from a store alone."""

from backtest.analysis.exports import export
from backtest.analysis.placebos import placebo_gains, placebo_test
from backtest.analysis.ranking import leaderboard
from backtest.analysis.sensitivity import Robustness, robustness
from backtest.analysis.summary import verdict

__all__ = ["Robustness", "export", "leaderboard", "placebo_gains", "placebo_test", "robustness", "verdict"]
