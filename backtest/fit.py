"""The result of fitting one expert at one origin."""

from dataclasses import dataclass

from backtest.distributions import Distributions


@dataclass(frozen=True, slots=True)
class Fit:
    """Its forecasts, or why there are none."""

    forecasts: Distributions  # (targets × horizons,); empty after a failure
    failure: str = ""
    notes: tuple[str, ...] = ()  # what was decided on the way, for counted warnings
    lasting: bool = True  # the same data would give the same result, so it may be kept
