"""What the schedule needs to know of each built-in model, without importing it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Model:
    """The model in the module of the same name. Raise `version` with any change to its forecasts."""

    seconds: Callable[[Settings, int, int], float]  # a rough cost, from the settings, rows and coefficients a row
    min_train: Callable[[Settings, int], int] = lambda _, coefficients: max(20, coefficients + 10)
    joint: bool = False  # one fit serves several targets and every horizon
    most_coefficients: int = 1000  # in one equation
    version: int = 1
    sampler: str = ""  # the module of its compiled sampler


def _sweeps(settings: Settings) -> int:
    return int(settings["draws"] + settings["burn"])


def _series(settings: Settings, coefficients: int) -> int:
    return int(coefficients // settings["lags"])


CATALOGUE: Mapping[str, Model] = {
    "regression": Model(lambda _, n, k: 5e-4 + 2e-9 * n * k * k),
    "random_walk": Model(lambda *_: 2.5e-4, lambda *_: 10),
    "historical_mean": Model(lambda *_: 2.5e-4, lambda *_: 10),
    "bvar": Model(lambda _, n, k: 1e-3 + 2e-7 * k**3, lambda s, _: max(20, s["lags"] + 10), True, 301),
    "sv_regression": Model(
        lambda s, n, k: _sweeps(s) * n * (7e-8 + 1.5e-10 * k * k), most_coefficients=200, sampler="volatility"
    ),
    "sv_var": Model(
        lambda s, n, k: _sweeps(s) * n * _series(s, k) * (7e-8 + 2e-10 * k * k),
        lambda s, k: max(20, k + _series(s, k) + 10),
        joint=True,
        most_coefficients=121,
        sampler="volatility",
    ),
    "tvp_var": Model(
        lambda s, n, k: _sweeps(s) * n * (1e-6 + 2.5e-9 * k**2 * _series(s, k) ** 3),
        lambda s, _: s["training"] + 20,
        joint=True,
        sampler="drifting",
    ),
    "bart": Model(lambda s, n, _: _sweeps(s) * s["trees"] * (3e-6 + 2.2e-8 * n), lambda *_: 20),
}
OWN = Model(lambda *_: 0.1, lambda *_: 20)  # a guess, high enough that a slow model gets small tasks
