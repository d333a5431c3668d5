"""Measures by simulation how often each test rejects a true null at the 5% level, and what the placebo test finds.

python -m benchmarks.calibration [--replications 300] [rates] [placebo] [pools]
"""

import argparse
import resource
import time
from collections.abc import Callable
from functools import cache

import numpy as np

import backtest
from backtest.analysis import significance
from backtest.core.arrays import Floats
from backtest.pools.backtests import placebo_shifts

SIZES = [(37, 1), (37, 4), (300, 1), (300, 4)]  # times, horizon
PLACEBOS = 19  # the fewest that can give p = 0.05
ADJUSTED_POOLS = 20
CHEAP = 20  # times more replications for a test of one pool, and a quarter of that for an adjusted one
SET_POOLS = 10

Random = np.random.Generator


def overlapping(random: Random, rows: int, n: int, horizon: int) -> Floats:
    """Standard normal series in which each value shares its shocks with the next `horizon` - 1."""
    sums = random.normal(size=(rows, n + horizon)).cumsum(axis=1)
    return (sums[:, horizon:] - sums[:, :-horizon]) / np.sqrt(horizon)


def persistent(random: Random, rows: int, n: int, horizon: int) -> Floats:
    """Overlapping series that also keep half of their last value."""
    series = overlapping(random, rows, n + 20, horizon)
    for t in range(1, n + 20):
        series[:, t] += 0.5 * series[:, t - 1]
    return series[:, 20:]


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
    """The gains over equal weights of a pool that gives one of the paper's experts 0.9, less their true mean."""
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


def rejection_rates(
    draw: Callable[[Random, int, int, int], Floats], n: int, horizon: int, replications: int
) -> list[float]:
    """For the p-value, the interval, the adjusted p-value of the best of many pools, and the confidence set."""
    random, level = np.random.default_rng([n, horizon]), significance.LEVEL
    gains = draw(random, CHEAP * replications, n, horizon)
    low, high = significance.interval(gains, horizon)
    tails = (
        significance.small_sample_pvalue(draw(random, ADJUSTED_POOLS, n, horizon), horizon)
        for _ in range(len(gains) // 4)
    )
    sets = (significance.confidence_set(draw(random, SET_POOLS, n, horizon), horizon) for _ in range(replications))
    return [
        (significance.diebold_mariano(gains, horizon)[1] < level).mean(),
        ((low > 0) | (high < 0)).mean(),
        np.mean([significance.holm(tail).min() < level for tail in tails]),
        np.mean([not inside.all() for inside in sets]),
    ]


def print_rates(replications: int) -> None:
    """Every gain has a true mean of zero."""
    print("| gains | times | horizon | `p_value` | interval | `p_adjusted` | `in_mcs` | warned |")
    print("|---|---:|---:|---:|---:|---:|---:|---|")
    for name, draw in (("normal", overlapping), ("skewed", skewed), ("persistent", persistent)):
        for n, horizon in SIZES:
            rates = " | ".join(f"{rate:.1%}" for rate in rejection_rates(draw, n, horizon, replications))
            warned = "no" if significance.reliable(n, horizon) else "yes"
            print(f"| {name} | {n} | {horizon} | {rates} | {warned} |", flush=True)


def print_placebo(replications: int) -> None:
    """The paper's simulation, pooled on its regressors and on two persistent series of noise."""
    print("| times | horizon | noise space | real space |\n|---:|---:|---:|---:|")
    for n, horizon in SIZES:
        random, found = np.random.default_rng([n, horizon]), np.zeros(2)
        for seed in range(replications):
            log_scores, regressors = papers_experts(random, n, horizon)
            spaces = persistent(random, 2, n, 1).T, regressors
            found += [placebo_p(log_scores, z, horizon, seed) <= significance.LEVEL for z in spaces]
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
    for name, draw in (("normal", overlapping), ("skewed", skewed)):
        random = np.random.default_rng(1)
        sets = (significance.confidence_set(draw(random, 50, 300, 4), 4) for _ in range(replications))
        rate = np.mean([not inside.all() for inside in sets])
        print(f"50 equally good pools, {name} gains, 300 times, horizon 4: some pool is out in {rate:.1%}", flush=True)


def main() -> None:
    """Print the tables of docs/verdict.md."""
    parts = {"pools": print_many_pools, "rates": print_rates, "placebo": print_placebo}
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
