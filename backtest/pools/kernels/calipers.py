"""Distances between pooling vectors, and the narrowest caliper that each past forecast falls in."""

import math
import sys
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import aligned, plain
from backtest.pools.kernels.lanes import WIDTH, absolute, larger, load, root, smaller, spread, store
from backtest.pools.kernels.parts import called, kernel
from backtest.pools.problem import Problem
from backtest.pools.whitening import whitening

Places = NDArray[np.uint32]  # unsigned, so that indexing with one needs no test for a negative

MAHALANOBIS, EUCLIDEAN, SQEUCLIDEAN, MANHATTAN, CHEBYSHEV = range(5)  # the first two take a square root
_METRICS = ("mahalanobis", "euclidean", "sqeuclidean", "manhattan", "chebyshev")
_FARTHEST = sys.float_info.max  # still inside ρ = inf
# Standardising often puts a distance exactly on a ρ: two forecasts in two variables are always 2 apart.
# This nudge keeps rounding from carrying it inside.
_NUDGE = 1 + 2e-13
_SLOTS_PER_WIDTH = 4


class Geometry(NamedTuple):
    """All that is needed to measure from any forecast to its history."""

    z: Floats  # (T, d)
    columns: Floats  # (d, H + spare) the z of `past`; NaN throughout for a forecast that misses any variable
    scale: Floats  # (T, d) multiplies differences: 0 for a variable left out, NaN for a forecast that misses any
    rotation: Floats  # (T, d, d) applied after scaling, for the Mahalanobis distance; otherwise empty
    metric: int


class Widths(NamedTuple):
    """A grid of ρ, with a table that finds a distance's place in it at once."""

    rho: Floats  # (R + 1,) ends in NaN, which stops any search
    first: Places  # for each slot of distances, the first ρ that may hold them
    slots_per_unit: float


@kernel
def _lay_out(shape: Geometry, past: Ints, n_history: Ints, weight: Floats, expanding: bool, running: Floats) -> None:
    """Fill `columns` and `scale`. `running` is (H + 1, d, 3): each history's count, mean and root sum of squares."""
    z, n_variables = shape.z, shape.z.shape[1]
    for t in range(len(z)):
        complete = True
        for j in range(n_variables):
            complete &= abs(z[t, j]) < math.inf
        for j in range(n_variables):
            shape.scale[t, j] = weight[j] if complete else math.nan
    for j in range(n_variables):
        # Welford's update, about the first value so that a large level costs no digits. With hypot nothing overflows,
        # and the root stays exactly 0 while the variable is constant.
        count = mean = squares = origin = 0.0
        for i in range(len(past)):
            complete = shape.scale[past[i], j] >= 0
            shape.columns[j, i] = z[past[i], j] if complete else math.nan
            if complete and expanding:
                origin = z[past[i], j] if count == 0 else origin
                step = z[past[i], j] - origin - mean
                squares = math.hypot(squares, step * math.sqrt(count / (count + 1)))
                count += 1
                mean += step / count
            running[i + 1, j, 0], running[i + 1, j, 1], running[i + 1, j, 2] = count, mean, squares
        for t in range(len(z) if expanding else 0):
            n = n_history[t]
            count, step = running[n, j, 0], z[t, j] - origin - running[n, j, 1]
            squares = math.hypot(running[n, j, 2], step * math.sqrt(count / (count + 1)))
            shape.scale[t, j] *= _NUDGE * math.sqrt(count) / squares if squares > 0 else 0.0


def geometry(problem: Problem) -> Geometry:
    """Prepare a problem's pooling vectors for `measure`."""
    z, past, metric = plain(problem.z), plain(problem.past, np.int64), _METRICS.index(problem.distance)
    d, whiten = z.shape[1], metric == MAHALANOBIS
    weight = np.ones(d) if problem.variable_weights is None else plain(problem.variable_weights)
    shape = Geometry(z, aligned(d, (len(past) // WIDTH + 2) * WIDTH), np.empty(z.shape), np.empty((0, d, d)), metric)
    expanding, running = whiten or problem.standardize == "expanding", np.zeros((len(past) + 1, d, 3))
    _lay_out(shape, past, plain(problem.n_history, np.int64), np.sign(weight) if whiten else weight, expanding, running)
    return shape._replace(rotation=whitening(problem, shape.scale, weight)) if whiten else shape


@called
def measure(shape: Geometry, t: int, start: int, stop: int, out: Floats) -> None:
    """For kernels: `out[start:stop]` gets the distances from forecast t to `past[start:stop]`, NaN where missing.

    `out` needs three spare places after `stop`.
    """
    z, columns, scale, metric = shape.z, shape.columns, shape.scale, shape.metric
    for i in range(start, stop, WIDTH):
        total = spread(0.0)
        if EUCLIDEAN <= metric <= SQEUCLIDEAN:
            for j in range(len(columns)):
                gap = (load(columns, (j, i)) - z[t, j]) * scale[t, j]
                total += gap * gap
        elif metric == MAHALANOBIS:
            for axis in range(len(columns)):
                gap = spread(0.0)
                for j in range(len(columns)):
                    gap += (load(columns, (j, i)) - z[t, j]) * (scale[t, j] * shape.rotation[t, axis, j])
                total += gap * gap
        else:
            for j in range(len(columns)):
                gap = absolute(load(columns, (j, i)) - z[t, j]) * scale[t, j]
                total = total + gap if metric == MANHATTAN else larger(total, gap)
        store(out, i, smaller(_FARTHEST, root(total) if metric < SQEUCLIDEAN else total))


@kernel
def _measure_history(shape: Geometry, t: int, start: int, stop: int, out: Floats) -> None:
    measure(shape, t, start, stop, out)


def distances_from(shape: Geometry, t: int, n_history: int) -> Floats:
    """`measure`, for Python."""
    out = np.empty(n_history + WIDTH)
    _measure_history(shape, int(t), 0, int(n_history), out)
    return out[:n_history]


@lru_cache(maxsize=32)
def widths(rho: tuple[float, ...]) -> Widths:
    """Prepare a sorted grid for `find_buckets`."""
    n_slots = _SLOTS_PER_WIDTH * len(rho)
    per_unit = n_slots / max((width for width in rho if 0 < width < math.inf), default=1.0)
    first = np.searchsorted(rho, np.arange(n_slots + 1) / per_unit * (1 - 1e-9), side="right")
    return Widths(np.array([*rho, math.nan]), first.astype(np.uint32), per_unit)


@called
def find_buckets(grid: Widths, distances: Floats, start: int, stop: int, out: Places) -> None:
    """For each distance, the first caliper that holds it, or the number of calipers if none does.

    This has a loop of its own: were the buckets filled here too, each row would have to wait for the last one's.
    """
    last = float(len(grid.first) - 1)
    for i in range(np.uint64(start), np.uint64(stop)):
        distance = distances[i] if distances[i] < math.inf else math.inf  # NaN lies in no caliper
        slot = distance * grid.slots_per_unit
        place = grid.first[np.uint32(slot if slot < last else last)]
        place = np.uint32(place + (grid.rho[place] <= distance))  # the usual step, without a branch to mispredict
        while grid.rho[place] <= distance:
            place = np.uint32(place + 1)
        out[i] = place
