"""Distances between pooling vectors, and the narrowest caliper that each past forecast falls in."""

import math
import sys
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from backtest.core.arrays import Floats, Ints
from backtest.core.compiling import aligned, kernel, noinline, plain
from backtest.pools.kernels.simd import (
    WIDTH,
    absolute,
    broadcast,
    larger,
    load,
    root,
    smaller,
    span,
    store,
)

if TYPE_CHECKING:
    from backtest.pools.problem import Problem

Indices = NDArray[np.uint32]  # unsigned, so that indexing with one needs no test for a negative

MAHALANOBIS, EUCLIDEAN, SQEUCLIDEAN, MANHATTAN, CHEBYSHEV = range(5)  # the first two take a square root
_METRICS = ("mahalanobis", "euclidean", "sqeuclidean", "manhattan", "chebyshev")
_FARTHEST = sys.float_info.max  # still inside ρ = inf
# Standardising often puts a distance exactly on a ρ: two forecasts in two variables are always 2 apart.
# This nudge keeps rounding from carrying it inside.
_NUDGE = 1 + 2e-13
_SLOTS_PER_WIDTH = 4
_FLAT = 1e-10  # a direction with less than this share of the largest variance is left out
# Under the Mahalanobis distance, up to d + 1 points are all equally far apart, often by exactly a ρ.
_WHITENED_NUDGE = 1 + 1e-10
_BATCH = 1024  # forecasts at a time, which bounds the temporary arrays


class ScaledVectors(NamedTuple):
    """All that is needed to measure from any forecast to its history."""

    z: Floats  # (T, d)
    columns: Floats  # (d, H + spare) the z of `past`; NaN throughout for a forecast that misses any variable
    scale: Floats  # (T, d) multiplies differences: 0 for a variable left out, NaN for a forecast that misses any
    rotation: Floats  # (T, d, d) applied after scaling, for the Mahalanobis distance; otherwise empty
    metric: int


class Widths(NamedTuple):
    """A grid of ρ, with a table that finds a distance's index in it at once."""

    rho: Floats  # (R + 1,) ends in NaN, which stops any search
    first: Indices  # for each slot of distances, the first ρ that may hold them
    slots_per_unit: float


@kernel
def _lay_out(
    vectors: ScaledVectors, past: Ints, n_history: Ints, weight: Floats, expanding: bool, running: Floats
) -> None:
    """Fill `columns` and `scale`. `running` is (H + 1, d, 3): each history's count, mean and root sum of squares."""
    z = vectors.z
    n_variables = vectors.z.shape[1]
    for t in span(len(z)):
        complete = True
        for j in span(n_variables):
            complete &= abs(z[t, j]) < math.inf
        for j in span(n_variables):
            vectors.scale[t, j] = weight[j] if complete else math.nan
    for j in span(n_variables):
        # Welford's update, about the first value so that a large level costs no digits. With hypot nothing overflows,
        # and the root stays exactly 0 while the variable is constant.
        count = mean = squares = origin = 0.0
        for i in span(len(past)):
            complete = vectors.scale[past[i], j] >= 0
            vectors.columns[j, i] = z[past[i], j] if complete else math.nan
            if complete and expanding:
                origin = z[past[i], j] if count == 0 else origin
                step = z[past[i], j] - origin - mean
                squares = math.hypot(squares, step * math.sqrt(count / (count + 1)))
                count += 1
                mean += step / count
            running[i + 1, j, 0] = count
            running[i + 1, j, 1] = mean
            running[i + 1, j, 2] = squares
        for t in span(len(z) if expanding else 0):
            n = n_history[t]
            count = running[n, j, 0]
            step = z[t, j] - origin - running[n, j, 1]
            squares = math.hypot(running[n, j, 2], step * math.sqrt(count / (count + 1)))
            vectors.scale[t, j] *= _NUDGE * math.sqrt(count) / squares if squares > 0 else 0.0


def scaled_vectors(problem: "Problem") -> ScaledVectors:
    """Prepare a problem's pooling vectors for `measure`."""
    z = plain(problem.z)
    past = plain(problem.past, np.int64)
    metric = _METRICS.index(problem.distance)
    d = z.shape[1]
    whiten = metric == MAHALANOBIS
    weight = np.ones(d) if problem.variable_weights is None else plain(problem.variable_weights)
    vectors = ScaledVectors(
        z, aligned(d, (len(past) // WIDTH + 2) * WIDTH), np.empty(z.shape), np.empty((0, d, d)), metric
    )
    expanding = whiten or problem.standardize == "expanding"
    running = np.zeros((len(past) + 1, d, 3))
    _lay_out(
        vectors, past, plain(problem.n_history, np.int64), np.sign(weight) if whiten else weight, expanding, running
    )
    return vectors._replace(rotation=_whitening(problem, vectors.scale, weight)) if whiten else vectors


def _whitening(problem: "Problem", scale: Floats, weight: Floats) -> Floats:
    """For each forecast, diag(weight) R^(-1/2), where R is the correlation of its history's z and its own.

    `scale` (T, d) holds 1 / standard deviation. The symmetric root keeps each axis as near to its own variable as
    can be, so that a variable's weight keeps its meaning and the order of variables does not matter.
    """
    complete = np.asarray(np.isfinite(problem.z).all(axis=1))
    used = problem.past[complete[problem.past]]
    count = np.r_[0, np.cumsum(complete[problem.past])][problem.n_history]  # complete forecasts in each history
    n_times, d = problem.z.shape
    rotation = np.zeros((n_times, d, d))
    if not len(used) or not d:
        return rotation
    z = problem.z - problem.z[used[0]]
    means = np.cumsum(z[used], axis=0) / np.arange(1, len(used) + 1)[:, None]

    def added(rows: Floats, n: Floats) -> Floats:
        """What each row adds to the sums of products of the first n forecasts (Welford)."""
        step: Floats = (rows - means[np.maximum(n - 1, 0).astype(int)]) * np.sqrt(n / (n + 1))[:, None]
        return step[:, :, None] * step[:, None, :]

    products = np.zeros((len(used), d, d))
    for start in range(0, len(used), _BATCH):
        indices = np.arange(start, min(start + _BATCH, len(used)))
        products[indices] = added(z[used[indices]], indices.astype(float))
    np.cumsum(products, axis=0, out=products)
    measured = np.flatnonzero(complete & (count > 0))
    for start in range(0, len(measured), _BATCH):
        times = measured[start : start + _BATCH]
        covariance = (products[count[times] - 1] + added(z[times], count[times])) / count[times, None, None]
        correlation = np.nan_to_num(covariance * scale[times, :, None] * scale[times, None, :], posinf=0, neginf=0)
        variance, axes = np.linalg.eigh(correlation)
        stretch = _WHITENED_NUDGE / np.sqrt(np.where(variance > _FLAT * variance[:, -1:], variance, np.inf))
        rotation[times] = weight[:, None] * ((axes * stretch[:, None, :]) @ axes.transpose(0, 2, 1))
    return rotation


@noinline
def measure(vectors: ScaledVectors, t: int, start: int, stop: int, out: Floats) -> None:
    """For kernels: `out[start:stop]` gets the distances from forecast t to `past[start:stop]`, NaN where missing.

    `out` needs three spare indices after `stop`.
    """
    z = vectors.z
    columns = vectors.columns
    scale = vectors.scale
    metric = vectors.metric
    for i in span(start, stop, WIDTH):
        total = broadcast(0.0)
        if EUCLIDEAN <= metric <= SQEUCLIDEAN:
            for j in span(len(columns)):
                gap = (load(columns, (j, i)) - z[t, j]) * scale[t, j]
                total += gap * gap
        elif metric == MAHALANOBIS:
            for axis in span(len(columns)):
                gap = broadcast(0.0)
                for j in span(len(columns)):
                    gap += (load(columns, (j, i)) - z[t, j]) * (scale[t, j] * vectors.rotation[t, axis, j])
                total += gap * gap
        else:
            for j in span(len(columns)):
                gap = absolute(load(columns, (j, i)) - z[t, j]) * scale[t, j]
                total = total + gap if metric == MANHATTAN else larger(total, gap)
        store(out, i, smaller(_FARTHEST, root(total) if metric < SQEUCLIDEAN else total))


@kernel
def _measure_history(vectors: ScaledVectors, t: int, start: int, stop: int, out: Floats) -> None:
    measure(vectors, t, start, stop, out)


def distances_from(vectors: ScaledVectors, t: int, n_history: int) -> Floats:
    """`measure`, for Python."""
    out = np.empty(n_history + WIDTH)
    _measure_history(vectors, int(t), 0, int(n_history), out)
    return out[:n_history]


@lru_cache(maxsize=32)
def widths(rho: tuple[float, ...]) -> Widths:
    """Prepare a sorted grid for `find_buckets`."""
    n_slots = _SLOTS_PER_WIDTH * len(rho)
    per_unit = n_slots / max((width for width in rho if 0 < width < math.inf), default=1.0)
    first = np.searchsorted(rho, np.arange(n_slots + 1) / per_unit * (1 - 1e-9), side="right")
    return Widths(np.array([*rho, math.nan]), first.astype(np.uint32), per_unit)


@noinline
def find_buckets(grid: Widths, distances: Floats, start: int, stop: int, out: Indices) -> None:
    """For each distance, the first caliper that holds it, or the number of calipers if none does.

    This has a loop of its own: were the buckets filled here too, each row would have to wait for the last one's.
    """
    last = float(len(grid.first) - 1)
    for i in span(np.uint64(start), np.uint64(stop)):
        distance = distances[i] if distances[i] < math.inf else math.inf  # NaN lies in no caliper
        slot = distance * grid.slots_per_unit
        index = grid.first[np.uint32(slot if slot < last else last)]
        index = np.uint32(index + (grid.rho[index] <= distance))  # the usual step, without a branch to mispredict
        while grid.rho[index] <= distance:
            index = np.uint32(index + 1)
        out[i] = index
