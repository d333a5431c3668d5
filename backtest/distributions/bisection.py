"""Invert a rising function exactly, also where it jumps or is flat."""

from collections.abc import Callable

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints


def least_integer(reached: Callable[[Ints], Bools], low: Ints, high: Ints) -> Ints:
    """The least whole numbers from `low` to `high` at which `reached` holds; `high` where it never does."""
    while (unsettled := low < high).any():
        middle = (low >> 1) + (high >> 1) + (low & high & 1)  # a plain sum could overflow
        holds = reached(middle)
        low, high = np.where(unsettled & ~holds, middle + 1, low), np.where(unsettled & holds, middle, high)
    return high


def least_float(reached: Callable[[Floats], Bools], low: Floats, high: Floats) -> Floats:
    """The same among floats. Halving their ranks takes at most 64 steps, and lands exactly on a point mass."""
    return _float_at(least_integer(lambda rank: reached(_float_at(rank)), _rank(low), _rank(high)))


def _rank(x: Floats) -> Ints:
    magnitude = np.abs(x).view(np.int64)
    return np.where(x < 0, -magnitude, magnitude)


def _float_at(rank: Ints) -> Floats:
    magnitude = np.abs(rank).view(np.float64)
    return np.where(rank < 0, -magnitude, magnitude)
