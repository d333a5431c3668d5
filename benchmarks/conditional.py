"""How often the tests of Giacomini and White and of Giacomini and Rossi reject a true null, at a level of 5%.

Run it with: python -m benchmarks.conditional [SAMPLES]
"""

import sys

import numpy as np
from scipy.signal import lfilter

from backtest.analysis.conditional import Moments, giacomini_rossi
from backtest.analysis.persistence import LEVEL
from backtest.core.arrays import Floats

DESIGNS = ("normal", "heavy tails", "skewed", "persistent", "very persistent", "volatile regime")
_PERSISTENCE = {"persistent": 0.5, "very persistent": 0.9}
_POOLS = 10  # samples of gains for each sample of the regime and the variables
_BURN = 50


def _regime(random: np.random.Generator, n: int) -> Floats:
    """A Markov chain that holds a fifth of the time, in episodes of eight times on average."""
    held, draws = [float(random.random() < 0.2)], random.random(n - 1)
    for draw in draws:
        held.append(float(draw < (7 / 8 if held[-1] else 1 / 32)))
    return np.array(held) if 0 < sum(held) < n else _regime(random, n)


def _gains(random: np.random.Generator, regime: Floats, horizon: int, design: str) -> Floats:
    """Gains with mean 0, whose shocks overlap as the errors of forecasts at this horizon do."""
    shape = _POOLS, len(regime) + _BURN
    if design == "heavy tails":
        shocks = random.standard_t(3, shape)
    else:
        shocks = 1 - random.exponential(size=shape) if design == "skewed" else random.normal(size=shape)
    gains = lfilter(np.ones(horizon), [1, -_PERSISTENCE.get(design, 0)], shocks)[:, _BURN:]
    return np.asarray(gains * (1 + regime * (design == "volatile regime")))


def _p_values(gains: Floats, variables: Floats, horizon: int) -> Floats:
    rows, n = gains.shape
    moments = Moments(rows, variables.shape[1], n)
    moments.add(np.zeros(n, int), np.arange(n), gains, variables.T)
    return moments.p_values(horizon)


def rejections(n: int, horizon: int, design: str, samples: int, shift: float = 0.0) -> dict[str, float]:
    """The share of samples in which each test rejects. A `shift`, in standard deviations, makes the nulls false."""
    random, p_values = np.random.default_rng(1), []
    for _ in range(samples // _POOLS):
        regime = _regime(random, n)
        variables = lfilter([0.6], [1, -0.8], random.normal(size=(n + _BURN, 2)), axis=0)[_BURN:]
        gains = _gains(random, regime, horizon, design)
        step = shift * gains.std()
        over_time = giacomini_rossi(gains + step * (np.arange(n) >= n / 2), horizon)
        by_regime = _p_values(gains + step * regime, regime[:, None], horizon)
        by_variables = _p_values(gains + step / 2 * variables[:, 0], variables, horizon)
        p_values.append([by_regime, by_variables, over_time.p_value, over_time.p_stable])
    shares = (np.array(p_values) < LEVEL).mean(axis=(0, 2)).tolist()
    return dict(zip(("regime", "variables", "no gain", "stable"), shares, strict=True))


def main() -> None:
    """Print one line for each size, horizon and design, and then the power."""
    samples = int(sys.argv[1]) if len(sys.argv) > 1 else 4000
    for n, horizon, shift in ((300, 1, 0), (300, 4, 0), (100, 1, 0), (100, 4, 0), (40, 1, 0), (300, 1, 0.5)):
        for design in DESIGNS[: 1 if shift else None]:
            found = rejections(n, horizon, design, samples, shift)
            shares = ", ".join(f"{name} {share:5.1%}" for name, share in found.items())
            print(f"n {n:3}, horizon {horizon}, {f'shift of {shift}' if shift else design:15}: {shares}")


if __name__ == "__main__":
    main()
