"""The compiled fit behind `softmax_gate`, by L-BFGS. SciPy's spends most of a fit this small in Python.

It minimises ½‖θ‖² − Σᵢ log(pᵢ · softmax(θ xᵢ)). That is not convex, so every fit starts from equal weights: the
optimum that it finds then depends on the history alone.
"""

import math
from typing import Any

import numpy as np

from backtest.core.arrays import Floats
from backtest.core.compiling import kernel, vectorised

_MEMORY = 12  # steps whose curvature is remembered
_CONVERGED = 1e-9  # length of the gradient
_LONGEST = 0.5  # a longer step could leap to another optimum
_ROUNDING = 1e-13  # relative: a rise this small is not told from a fall
_MIN_LOGIT = -300.0  # keeps every mixture above 0
_MAX_STEPS = 1000
_MAX_HALVINGS = 40

_Workspace = tuple[Floats, Floats, Floats, Floats]  # (K, n), then three of (n,)


@vectorised
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@vectorised
def _add(to: Floats, factor: float, values: Floats) -> None:
    for i in range(len(to)):
        to[i] += factor * values[i]


@vectorised
def _set(to: Floats, factor: float, values: Floats) -> None:
    for i in range(len(to)):
        to[i] = factor * values[i]


@vectorised
def _loss(density: Floats, x: Floats, theta: Floats, gradient: Floats, work: _Workspace) -> float:
    """The objective, and its gradient. `density` is (K, n), `x` is (D, n) and `theta` is (K × D,)."""
    odds, top, total, mixed = work
    experts, rows = density.shape
    size = len(x)
    for i in range(rows):
        top[i] = -1e300
        total[i] = 0.0
        mixed[i] = 0.0
    for k in range(experts):
        _set(odds[k], theta[k * size], x[0])
        for j in range(1, size):
            _add(odds[k], theta[k * size + j], x[j])
        for i in range(rows):
            top[i] = max(top[i], odds[k, i])
    for k in range(experts):
        for i in range(rows):
            odds[k, i] = math.exp(max(odds[k, i] - top[i], _MIN_LOGIT))
            total[i] += odds[k, i]
            mixed[i] += odds[k, i] * density[k, i]
    loss = 0.5 * _dot(theta, theta)
    for i in range(rows):
        loss -= math.log(mixed[i] / total[i])
        total[i] = 1 / total[i]
        mixed[i] = 1 / mixed[i]
    for k in range(experts):
        for i in range(rows):
            odds[k, i] *= total[i] - density[k, i] * mixed[i]  # the weight before the outcome, less that after it
        for j in range(size):
            gradient[k * size + j] = theta[k * size + j] + _dot(odds[k], x[j])
    return loss


@vectorised
def _direction(gradient: Floats, steps: Floats, changes: Floats, shares: Floats, count: int, out: Floats) -> None:
    """The two loops of L-BFGS, over the last of `count` steps and the changes that they made in the gradient."""
    _set(out, -1.0, gradient)
    oldest = max(0, count - _MEMORY)
    for step in range(count - 1, oldest - 1, -1):
        m = step % _MEMORY
        shares[m] = _dot(steps[m], out) / _dot(steps[m], changes[m])
        _add(out, -shares[m], changes[m])
    if count:
        m = (count - 1) % _MEMORY
        _set(out, _dot(steps[m], changes[m]) / _dot(changes[m], changes[m]), out)
    for step in range(oldest, count):
        m = step % _MEMORY
        _add(out, shares[m] - _dot(changes[m], out) / _dot(steps[m], changes[m]), steps[m])


@kernel
def _descend(density: Floats, x: Floats, vectors: Floats, memory: Floats, shares: Floats, work: _Workspace) -> None:
    theta = vectors[0]
    gradient = vectors[1]
    trial = vectors[2]
    trial_gradient = vectors[3]
    direction = vectors[4]
    steps = memory[0]
    changes = memory[1]
    loss = _loss(density, x, theta, gradient, work)
    count = np.int64(0)
    for _ in range(_MAX_STEPS):
        if not _dot(gradient, gradient) > _CONVERGED**2:
            return
        _direction(gradient, steps, changes, shares, int(count), direction)
        length = min(1.0, _LONGEST / math.sqrt(_dot(direction, direction)))
        for halving in range(_MAX_HALVINGS + 1):
            if halving == _MAX_HALVINGS:
                return
            _set(trial, 1.0, theta)
            _add(trial, length, direction)
            trial_loss = _loss(density, x, trial, trial_gradient, work)
            if trial_loss <= loss + 1e-4 * length * _dot(gradient, direction) + _ROUNDING * (loss + len(x[0])):
                break
            length *= 0.5
        m = count % _MEMORY
        _set(steps[m], length, direction)
        _set(changes[m], 1.0, trial_gradient)
        _add(changes[m], -1.0, gradient)
        # Where the objective curves downwards, what is remembered would mislead.
        count = count + 1 if _dot(steps[m], changes[m]) > 1e-8 * _dot(steps[m], steps[m]) else np.int64(0)
        _set(theta, 1.0, trial)
        _set(gradient, 1.0, trial_gradient)
        loss = trial_loss


def fit_gate(density: Floats, x: Floats) -> Floats:
    """The coefficients θ (K, D) for regressors `x` (n, D). `density` (n, K) has a largest value of 1 in each row."""
    rows, experts = density.shape
    size = x.shape[1]
    vectors = np.zeros((5, experts * size))
    memory = np.empty((2, _MEMORY, experts * size))
    work: Any = (np.empty((experts, rows)), *np.empty((3, rows)))
    _descend(np.ascontiguousarray(density.T), np.ascontiguousarray(x.T), vectors, memory, np.empty(_MEMORY), work)
    return vectors[:1].reshape(experts, size)
