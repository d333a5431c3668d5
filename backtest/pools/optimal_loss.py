"""The weights that minimise a pool's summed loss, under any metric and combiner.

Each past forecast's loss is written as a convex function of the weights: a quadratic form, or pinball losses of a
weighted mean of errors. That is exact wherever the loss itself is convex. docs/metrics.md lists the approximations.
"""

from typing import NamedTuple

import numpy as np

from backtest.combine import Members, linear, mean, median
from backtest.core.arrays import Bools, Floats, Ints
from backtest.distributions import Distributions, quantiles
from backtest.errors import InputError
from backtest.metrics import Losses
from backtest.metrics.metric import SCALED, divisor, pinball
from backtest.pools.history import history_of
from backtest.pools.problem import Problem

MAX_PAIRS = 200_000_000  # entries in the quadratic forms of one history
_CRPS_LEVELS = (np.arange(200) + 0.5) / 200
# Each is a share of a typical loss.
_FORM_RIDGE = 1e-9
_PINBALL_RIDGE = 1e-6
_CORNER = 1e-6
_WORTH = 1e-5  # about the least weight that the ridge alone gives an expert


class _Pinball(NamedTuple):
    errors: Floats  # (H, K, L) forecast minus outcome, times the level's share in the loss
    levels: Floats  # (H, L)


class LossMinimiser:
    """Finds optimal weights over any rows of one history, in which an absent expert forecasts as the equal pool did."""

    def __init__(self, problem: Problem) -> None:
        assert problem.losses is not None
        history = history_of(problem)
        factor = history.factor[:, None, None]
        known = ~np.isnan(problem.losses.experts[problem.past])
        share = known / np.maximum(known.sum(axis=1, keepdims=True), 1)
        self._latest = np.zeros(known.shape[1])  # the first optimum of the last call, from which the next one starts
        self._forms: Floats | None = None
        with np.errstate(all="ignore"):
            convex = _convex_loss(problem.losses, problem.past, known)
        if isinstance(convex, _Pinball):
            errors = _finite(np.where(known[..., None], convex.errors, 0.0)) * factor
            errors = np.where(known[..., None], errors, share[:, None] @ errors)
            self._errors = np.ascontiguousarray(errors.transpose(1, 0, 2))
            self._levels = np.nan_to_num(convex.levels, nan=0.5)
            self._own = pinball(-errors, self._levels[:, None]).sum(axis=2)
            self._equal = history.units
        else:
            forms = _finite(np.where(known[..., None] & known[:, None], convex, 0.0)) * factor
            with_equal = (forms @ share[..., None])[..., 0]
            equal = (with_equal * share).sum(axis=1, keepdims=True)  # in the units of the stand-in, if it is one
            with_equal = np.where(known, with_equal, equal)
            forms = np.where(known[:, None], forms, with_equal[..., None])
            self._forms = np.where(known[..., None], forms, with_equal[:, None])
            self._own = np.einsum("hkk->hk", self._forms)
            self._equal = np.abs(equal[:, 0])

    def log_weights(self, rows: Ints | slice, experts: Bools, relevance: Floats, prior: Floats | float = 0.0) -> Floats:
        """The logs of the optimal weights (C, present) when the rows of `past` count `relevance` (C, n) times.

        A `prior` (C,) pulls towards equal weights about as hard as that many forecasts would. Where nothing counts, or
        the equal pool has no loss, the weights are equal.
        """
        index = np.flatnonzero(experts)
        log_weights = np.full((len(relevance), len(index)), -np.log(len(index)))
        has_loss = relevance @ self._equal[rows] > 0
        if len(index) > 1 and has_loss.any():
            weights = self._optima(rows, index, relevance[has_loss], np.broadcast_to(prior, len(has_loss))[has_loss])
            with np.errstate(divide="ignore"):
                log_weights[has_loss] = np.log(weights / weights.sum(axis=1, keepdims=True))
        return log_weights

    def _optima(self, rows: Ints | slice, experts: Ints, relevance: Floats, prior: Floats) -> Floats:
        from backtest.core.compiling import plain
        from backtest.pools.kernels.simplex import minimise

        count = len(experts)
        total = relevance.sum(axis=1)
        equal = relevance @ self._equal[rows] / total
        own = np.abs(relevance @ self._own[rows][:, experts]) / total[:, None]
        start = self._latest[experts]
        if not start.any():
            start[own[0].argmin()] = 1.0
        # A typical loss, which neither one wild expert nor, over a few rows, one lucky expert can set.
        ranked = np.sort(np.where(own > 0, own, equal[:, None]))
        typical = ranked[:, 0] + ranked[:, (count - 1) // 2] / np.maximum(total, 1)
        sizes = np.maximum(own / typical[:, None], 1)
        if self._forms is None:
            errors = self._errors[:, rows][experts].reshape(count, -1)
            loss = np.empty((0, 0, 0)), errors, self._levels[rows].ravel()
            ridge = _PINBALL_RIDGE * typical * np.minimum(total, 1)
            width = _CORNER * typical / self._levels.shape[1]
        else:
            forms = np.tensordot(relevance, self._forms[rows], axes=1)[:, experts[:, None], experts]
            loss = forms, np.empty((count, 0)), np.empty(0)
            ridge = _FORM_RIDGE * typical * total
            width = typical
            sizes = np.sqrt(sizes)
        tuning = np.column_stack((ridge + prior * count / 2 * equal, width, _WORTH * ridge))
        weights = minimise(*map(plain, (*loss, relevance, sizes, tuning, start)))
        self._latest[:] = 0.0
        self._latest[experts] = weights[0]
        return weights


def _finite(values: Floats) -> Floats:
    """Unused levels count for nothing, and an infinite loss as a vast one."""
    if np.isfinite(values).all():
        return values
    axes = tuple(range(1, values.ndim))
    vast = 1e6 * np.abs(values).max(axis=axes, where=np.isfinite(values), initial=1e-300, keepdims=True)
    return np.where(np.isnan(values), 0.0, np.where(np.isinf(values), np.copysign(vast, values), values))


def _convex_loss(losses: Losses, past: Ints, known: Bools) -> _Pinball | Floats:
    """The pinball losses of the past forecasts, or their quadratic forms (H, K, K)."""
    members = losses.members
    combiner = losses.objective.combiner
    metric = losses.objective.metric
    name = SCALED.get(metric.name, metric.name)
    scale = divisor(metric.name, members.context)[past, None, None]
    outcome = members.outcome[past, None, None]
    built_in = combiner in (linear, mean, median)
    by_level = combiner in (mean, median)
    if built_in and name == "mae":
        return _Pinball(2 * (members.centres[past] - outcome) / scale, np.full((len(past), 1), 0.5))
    if by_level and name in ("pinball", "wis"):
        given = ~np.isnan(members.levels[past, None])
        errors = np.where(given, members.quantiles[past] - outcome, 0.0) * (2 if name == "wis" else 1)
        return _Pinball(errors / given.sum(axis=2, keepdims=True) / scale, members.levels[past])
    if by_level and name == "crps":
        errors = members.parameters.to_scale(_by_levels(members)[past].quantile(_CRPS_LEVELS)) - outcome
        return _Pinball(errors * 2 / len(_CRPS_LEVELS), np.tile(_CRPS_LEVELS, (len(past), 1)))
    pairs = known.size * known.shape[1]
    if pairs > MAX_PAIRS:
        raise InputError(
            f"Optimal weights under {name} need a table of {pairs:,} numbers for {known.shape[1]:,} experts and "
            f"{len(past):,} forecasts, and the limit is {MAX_PAIRS:,}. Pool fewer experts, or share fewer targets."
        )
    if built_in and name in ("mse", "brier", "rps"):
        errors = _errors(losses)[past]
        return errors @ errors.transpose(0, 2, 1) / scale
    # The quantiles of a mixture are far from quadratic in its weights, so the CRPS stands in for any loss of them.
    if combiner == linear and (name == "crps" or metric.needs == "quantiles"):
        crps = _finite(members.crps[past])
        return (crps[:, None] + crps[..., None] - members.scaled_curves.distances()[past]) / 2 / scale
    return _interpolated(losses, past, known)


def _by_levels(members: Members) -> Distributions:
    """Each member as `mean` would issue it on its own."""
    values = members.natural_quantiles
    lower, upper = members.bounds
    given = ~np.isnan(values) & ~members.is_point[..., None]
    levels = np.broadcast_to(members.levels[:, None], values.shape)
    return quantiles(given.sum(axis=2), levels[given], values[given], lower[:, None], upper[:, None])


def _errors(losses: Losses) -> Floats:
    """(T, K, J) whose weighted mean has the pool's loss as its sum of squares."""
    members = losses.members
    name = losses.objective.metric.name
    if name in ("brier", "rps"):
        errors = members.probabilities - (np.arange(members.probabilities.shape[2]) == members.outcome[:, None, None])
        return np.asarray(errors.cumsum(axis=2) if name == "rps" else errors)
    has_point = members.is_point.any(axis=1, keepdims=True)
    if has_point.all():
        means = members.centres[..., 0]
    elif losses.objective.combiner == linear:
        means = np.where(has_point, members.centres[..., 0], members.means)
    else:
        means = np.where(has_point, members.centres[..., 0], members.on_scale(_by_levels(members)).mean())
    return (means - members.outcome[:, None])[..., None]


def _interpolated(losses: Losses, past: Ints, known: Bools) -> Floats:
    """The quadratic forms with the loss of each expert and of each even pair, with any concave part straightened."""
    forms = np.zeros((*known.shape, known.shape[1]))
    for form, t, experts in zip(forms, past.tolist(), known, strict=True):
        index = np.flatnonzero(experts)
        if not len(index):
            continue
        first, second = np.triu_indices(len(index))
        alone = np.eye(len(experts))[index]
        pairs = np.empty((len(index), len(index)))
        pairs[first, second] = pairs[second, first] = losses.cells(t, (alone[first] + alone[second]) / 2)
        pairs = _finite(pairs[None])[0]
        fitted = 2 * pairs - _chord(pairs)
        centring = np.eye(len(index)) - 1 / len(index)
        bends, axes = np.linalg.eigh(centring @ fitted @ centring)
        concave = (axes * np.minimum(bends, 0)) @ axes.T
        form[index[:, None], index] = fitted - concave + _chord(concave)
    return forms


def _chord(form: Floats) -> Floats:
    """The form that is linear in the weights, and equals this one at each single expert."""
    return (form.diagonal() + form.diagonal()[:, None]) / 2
