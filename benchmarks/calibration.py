"""Measures by simulation how often each test rejects a true null at the 5% level, and how often a false one.

python -m benchmarks.calibration [--replications 300] [level] [power] [placebo] [pools]
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.signal import lfilter

import backtest
from backtest.analysis import significance
from backtest.analysis.persistence import LEVEL
from backtest.core.arrays import Floats
from backtest.pools.backtests import placebo_shifts

TIMES = (12, 37, 100, 300)
EXACT_80 = 2.8016  # the mean, in standard errors, that a test with a known variance finds in 80% of samples
PLACEBOS = 19  # the fewest that can give p = 0.05
ADJUSTED_POOLS = 20
CHEAP = 20  # times more replications for a test of one pool, and a quarter of that for an adjusted one
SET_POOLS = 10

Random = np.random.Generator


def overlapping(random: Random, rows: int, n: int, horizon: int) -> Floats:
    """Standard normal series in which each value shares its shocks with the next `horizon` - 1."""
    sums = random.normal(size=(rows, n + horizon)).cumsum(axis=1)
    return (sums[:, horizon:] - sums[:, :-horizon]) / np.sqrt(horizon)


def persistent(random: Random, rows: int, n: int, horizon: int, phi: float = 0.5) -> Floats:
    """Overlapping series that also keep the share `phi` of their last value. At horizon 1 they are AR(1)."""
    return np.asarray(lfilter([np.sqrt(1 - phi**2)], [1, -phi], overlapping(random, rows, n + 100, horizon))[:, 100:])


def hidden(random: Random, rows: int, n: int, horizon: int) -> Floats:
    """Very persistent series under as much noise, which halves their autocorrelation."""
    return persistent(random, rows, n, horizon, 0.9) + overlapping(random, rows, n, horizon)


def papers_experts(random: Random, n: int, horizon: int) -> tuple[Floats, Floats]:
    """Log scores (n, 2) and regressors (n, 2) for y = x1 + x2 + e. Each expert knows its one coefficient."""
    x1, x2, noise = overlapping(random, 3, n, horizon)
    errors = np.column_stack([x2 + noise, x1 + noise])
    return -(errors**2) / 4 - np.log(4 * np.pi) / 2, np.column_stack([x1, x2])


def _lopsided_gain(log_scores: Floats) -> Floats:
    return np.log(np.exp(log_scores) @ [0.9, 0.1]) - np.log(np.exp(log_scores).mean(axis=1))


@cache
def _mean_lopsided_gain() -> float:
    return float(_lopsided_gain(papers_experts(np.random.default_rng(0), 2_000_000, 1)[0]).mean())


def skewed(random: Random, rows: int, n: int, horizon: int) -> Floats:
    """The gains over equal weights of a pool that gives one of the paper's experts 0.9, minus their true mean."""
    gains = _lopsided_gain(papers_experts(random, rows * n, horizon)[0])
    return gains.reshape(rows, n) - _mean_lopsided_gain()


def placebo_p(log_scores: Floats, z: Floats, horizon: int, seed: int, placebos: int = PLACEBOS) -> float:
    """The placebo p-value of `local_dm`, with the shifts that a run would use."""
    shifts = [0, *placebo_shifts(len(z), seed)[:placebos]]
    fits = (
        backtest.evaluate(log_scores, np.roll(z, shift, axis=0), method="local_dm", horizon=horizon) for shift in shifts
    )
    totals = np.round([fit.score.sum() for fit in fits], 9)
    return float((totals >= totals[0]).mean())


Draw = Callable[[Random, int, int, int], Floats]

GAINS: dict[str, tuple[Draw, int]] = {  # with their horizon
    "independent": (overlapping, 1),
    "skewed": (skewed, 1),
    "AR(1), φ = 0.5": (persistent, 1),
    "AR(1), φ = 0.8": (partial(persistent, phi=0.8), 1),
    "AR(1), φ = 0.9": (partial(persistent, phi=0.9), 1),
    "the same, plus as much noise": (hidden, 1),
    "overlapping, horizon 4": (overlapping, 4),
    "skewed, horizon 4": (skewed, 4),
}


def rejection_rates(draw: Draw, n: int, horizon: int, replications: int) -> list[float]:
    """For the p-value, the adjusted p-value of the best of many pools, and the confidence set."""
    random = np.random.default_rng([n, horizon])
    p_values = significance.gain_test(draw(random, CHEAP * replications, n, horizon), horizon)[2]
    families = (draw(random, ADJUSTED_POOLS, n, horizon) for _ in range(len(p_values) // 4))
    adjusted = [significance.holm(significance.gain_test(gains, horizon)[2]).min() for gains in families]
    sets = [significance.confidence_set(draw(random, SET_POOLS, n, horizon), horizon) for _ in range(replications)]
    return [np.mean(p_values < LEVEL), np.mean(np.less(adjusted, LEVEL)), 1 - np.all(sets, axis=1).mean()]


def power(draw: Draw, n: int, horizon: int, samples: int) -> float:
    """How often the test finds the gain that an exact test finds in 80% of samples."""
    gains = draw(np.random.default_rng([n, horizon]), samples, n, horizon)
    return float(np.mean(significance.gain_test(gains + EXACT_80 * gains.mean(axis=1).std(), horizon)[2] < LEVEL))


def _print_table(cell: Callable[[Draw, int, int], str]) -> None:
    print("| gains |", *(f"{n} times |" for n in TIMES))
    print("|---|" + "--:|" * len(TIMES))
    for name, (draw, horizon) in GAINS.items():
        print(f"| {name} |", *(f"{cell(draw, n, horizon)} |" for n in TIMES), flush=True)


def print_level(replications: int) -> None:
    """Every gain has a true mean of zero. A cell holds the percentages for `p_value`, `p_adjusted` and `in_mcs`."""
    _print_table(lambda *case: " / ".join(f"{100 * rate:.1f}" for rate in rejection_rates(*case, replications)))


def print_power(replications: int) -> None:
    """The power of `p_value`, where that of an exact test is 80%."""
    _print_table(lambda *case: f"{power(*case, CHEAP * replications):.0%}")


def print_placebo(replications: int) -> None:
    """The paper's simulation, pooled on its regressors and on two persistent series of noise."""
    print("| times | horizon | noise space | real space |\n|---:|---:|---:|---:|")
    for n, horizon in ((37, 1), (37, 4), (300, 1), (300, 4)):
        random, found = np.random.default_rng([n, horizon]), np.zeros(2)
        for seed in range(replications):
            log_scores, regressors = papers_experts(random, n, horizon)
            spaces = persistent(random, 2, n, 1).T, regressors
            found += [placebo_p(log_scores, z, horizon, seed) <= LEVEL for z in spaces]
        print(f"| {n} | {horizon} | {found[0] / replications:.1%} | {found[1] / replications:.1%} |", flush=True)


def print_many_pools(replications: int) -> None:
    """The confidence set of 1,500 pools, of which a third are worse by one standard deviation a forecast."""
    scores = overlapping(np.random.default_rng(0), 1500, 300, 1)
    scores[1000:] -= 1
    started = time.process_time()
    inside = significance.confidence_set(scores, 1)
    seconds, peak = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"1,500 pools, 300 times: {inside[:1000].sum():,} of 1,000 best and {inside[1000:].sum()} of 500 worse are in"
    )
    print(f"{seconds:.1f} s of CPU, peak memory {peak:.0f} MB")


def main() -> None:
    """Print the tables of docs/verdict.md."""
    parts = {"pools": print_many_pools, "level": print_level, "power": print_power, "placebo": print_placebo}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of: {', '.join(parts)}")
    parser.add_argument("--replications", type=int, default=300)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in arguments.parts or parts:
        parts[name](arguments.replications)
        print()


if __name__ == "__main__":
    main()
