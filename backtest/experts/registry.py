"""The built-in models, each with its cost and its limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from backtest.distributions import Distributions
from backtest.experts import autoregressions, regressions

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Model:
    """A kind of expert."""

    forecast: Callable[..., Distributions] | None  # takes a `Past` and the settings; None for a user's own model
    seconds: Callable[[Settings, int, int], float]  # a rough cost, from the settings, rows and coefficients a row
    min_train: Callable[[Settings, int], int] = lambda _, coefficients: max(20, coefficients + 10)
    joint: bool = False  # one fit serves several targets and every horizon
    max_coefficients: int = 1000  # in one equation
    random: bool = True  # whether its fits may depend on the seed; for estimates of cost only


def _sweeps(settings: Settings) -> int:
    return int(settings["draws"] + settings["burn"])


def _series(settings: Settings, coefficients: int) -> int:
    return int(coefficients // settings["lags"])


BUILT_IN: Mapping[str, Model] = {
    "regression": Model(regressions.regression, lambda _, n, k: 5e-4 + 2e-9 * n * k * k, random=False),
    "random_walk": Model(regressions.random_walk, lambda *_: 2.5e-4, lambda *_: 10, random=False),
    "historical_mean": Model(regressions.historical_mean, lambda *_: 2.5e-4, lambda *_: 10, random=False),
    "bvar": Model(
        autoregressions.bvar, lambda _, n, k: 1e-3 + 2e-7 * k**3, lambda s, _: max(20, s["lags"] + 10), True, 301
    ),
    "sv_regression": Model(
        regressions.sv_regression,
        lambda s, n, k: _sweeps(s) * n * (7e-8 + 1.5e-10 * k * k),
        max_coefficients=200,
    ),
    "sv_var": Model(
        autoregressions.sv_var,
        lambda s, n, k: _sweeps(s) * n * _series(s, k) * (7e-8 + 2e-10 * k * k),
        lambda s, k: max(20, k + _series(s, k) + 10),
        joint=True,
        max_coefficients=121,
    ),
    "tvp_var": Model(
        autoregressions.tvp_var,
        lambda s, n, k: _sweeps(s) * n * (1e-6 + 2.5e-9 * k**2 * _series(s, k) ** 3),
        lambda s, _: s["training"] + 20,
        joint=True,
    ),
    "bart": Model(regressions.bart, lambda s, n, _: _sweeps(s) * s["trees"] * (3e-6 + 2.2e-8 * n), lambda *_: 20),
}
CUSTOM = Model(None, lambda *_: 0.1, lambda *_: 20)  # a guess, high enough that a slow model gets small tasks
