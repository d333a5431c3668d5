"""Backtest pools of probabilistic forecasts, without look-ahead.

Names are imported on first use, so that `import backtest` and `backtest --help` stay quick.
"""

from importlib import import_module
from typing import Any

from backtest._version import __version__

_HOMES = {
    "BacktestError": "errors",
    "BacktestWarning": "errors",
    "InputError": "errors",
    "PartialError": "errors",
    "Study": "study",
    "Choice": "pools",
    "Method": "pools",
    "Problem": "pools",
    "evaluate": "pools",
    "local_skill": "pools",
    "register_method": "pools",
    "Expert": "experts",
    "FitError": "experts",
    "Past": "experts",
    "run": "engine.runner",
    "check": "engine.checking",
    "audit": "engine.auditing",
    "nightly": "snapshots.night",
    "open_results": "store",
    "leaderboard": "analysis",
    "export": "analysis",
    "verdict": "analysis",
    "robustness": "analysis",
    "placebo_test": "analysis",
    "placebo_gains": "analysis",
    "forecast": "analysis.pooled_forecast",
    "submission": "analysis.submission",
    "init": "examples.starters",
    "fetch": "examples.fetching",
    "simulate": "examples.simulation",
    "report": "views.report",
    "browse": "views.server",
}

__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in ("plot", "distributions"):
        return import_module(f"backtest.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'backtest' has no attribute {name!r}")
    return getattr(import_module(f"backtest.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "distributions", "plot"]
