"""Studies to start from: the examples that ship, the paper's data and the paper's simulation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from backtest.examples.fetching import fetch
    from backtest.examples.simulation import Simulation, simulate
    from backtest.examples.starters import init

_HOMES = {"Simulation": "simulation", "fetch": "fetching", "init": "starters", "simulate": "simulation"}

__all__ = ["Simulation", "fetch", "init", "simulate"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
