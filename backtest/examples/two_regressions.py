"""The paper's simulated world: y = x1 + x2 + ε, and two regressions that each see one of the variables."""

import numpy as np

from backtest.core.arrays import Floats

LENGTH = 2000
TRAINING = 1000  # periods before the first forecast
EXPERTS = ("expert_1", "expert_2")  # expert k regresses y on xk


def sample(seed: int, replication: int) -> tuple[Floats, Floats]:
    """x (LENGTH, 2) and y (LENGTH,). The two variables and ε are independent standard normals."""
    draws = np.random.default_rng([seed, replication]).standard_normal((LENGTH, 3))
    return draws[:, :2], draws.sum(axis=1)


def sample_table() -> bytes:
    """The first replication of seed 0 as CSV, with two more variables that have nothing to do with y."""
    x, y = sample(0, 0)
    noise, _ = sample(1, 0)
    rows = (",".join(f"{value:.6f}" for value in row) for row in np.column_stack([y, x, noise]))
    return ("time,y,x1,x2,u1,u2\n" + "".join(f"{time},{row}\n" for time, row in enumerate(rows, 1))).encode()


def log_density(x: Floats, y: Floats, seen: Floats, at: Floats, outcome: Floats) -> Floats:
    """Each expert's log predictive density (..., 2) of `outcome` (...) at `at` (..., 2), after `seen` (...) periods.

    This is the built-in `regression` as its prior grows flat. Running sums give the fits at all origins at once.
    """
    from scipy.stats import t

    n = np.asarray(seen)[..., None]
    column = y[:, None]
    mean_x, mean_y, xx, xy, yy = (
        terms.cumsum(axis=0)[np.asarray(seen, dtype=int) - 1] / n for terms in (x, column, x * x, x * column, column**2)
    )
    spread = xx - mean_x**2
    joint = xy - mean_x * mean_y
    variance = (yy - mean_y**2 - joint**2 / spread) * (1 + (1 + (at - mean_x) ** 2 / spread) / n)
    return np.asarray(t.logpdf(outcome[..., None], n, mean_y + joint / spread * (at - mean_x), np.sqrt(variance)))


def limiting_elpd(at: Floats) -> Floats:
    """Each expert's true local ELPD (..., 2) at `at` (..., 2), once its coefficients are learnt.

    Expert k then says N(xk, 2), and misses y by the omitted variable plus ε.
    """
    return np.asarray(-0.5 * np.log(4 * np.pi) - (1 + at[..., ::-1] ** 2) / 4)
