"""The weights that minimise a pool's summed loss, under any metric and combiner.

Each past forecast's loss is written as a convex function of the weights: a quadratic form, or pinball losses of a
weighted mean of errors. That is exact wherever the loss itself is convex. docs/metrics.md lists the approximations.
"""

from dataclasses import dataclass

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
# Each as a share of a typical loss.
_FORM_RIDGE, _PINBALL_RIDGE, _CORNER = 1e-9, 1e-6, 1e-6
_WORTH = 1e-5  # about the least weight that the ridge alone gives an expert


@dataclass(frozen=True)
class _Pinball:
    errors: Floats  # (T, K, L) forecast minus outcome, times the level's share in the loss
    levels: Floats  # (T, L)


class LossMinimiser:
    """Finds optimal weights over any rows of one history, in which an absent expert forecasts as the equal pool did."""

    def __init__(self, problem: Problem) -> None:
        losses, past, history = problem.losses, problem.past, history_of(problem)
        if losses is None or history.units is None or history.factor is None:
            raise ValueError("This problem is tuned on the log score.")
        known, factor = ~np.isnan(losses.experts[past]), history.factor
        self._equal, share = history.units, known / np.maximum(known.sum(axis=1, keepdims=True), 1)
        self._latest = np.zeros(known.shape[1])  # the first optimum of the last call, from which the next one starts
        self._forms: Floats | None = None
        with np.errstate(all="ignore"):
            convex = _convex_loss(losses, past, known)
        if isinstance(convex, _Pinball):
            errors = _finite(np.where(known[..., None], convex.errors[past], 0.0)) * factor[:, None, None]
            errors = np.where(known[..., None], errors, share[:, None] @ errors)
            self._levels = np.nan_to_num(convex.levels[past], nan=0.5)
            self._own = pinball(-errors, self._levels[:, None]).sum(axis=2)
            self._errors = np.ascontiguousarray(errors.transpose(1, 0, 2))
        else:
            forms = _finite(np.where(known[..., None] & known[:, None], convex, 0.0)) * factor[:, None, None]
            with_equal = (forms @ share[..., None])[..., 0]
            equal = (with_equal * share).sum(axis=1, keepdims=True)  # in the units of the stand-in, if it is one
            with_equal, self._equal = np.where(known, with_equal, equal), np.abs(equal[:, 0])
            forms = np.where(known[:, None], forms, with_equal[..., None])
            self._forms = np.where(known[..., None], forms, with_equal[:, None])
            self._own = np.einsum("hkk->hk", self._forms)

    def log_weights(self, rows: Ints | slice, experts: Bools, relevance: Floats, prior: Floats | float = 0.0) -> Floats:
        """The logs of the optimal weights (C, present) when the rows of `past` count `relevance` (C, n) times.

        A `prior` (C,) pulls towards equal weights about as hard as that many forecasts would. Where nothing counts, or
        the equal pool has no loss, the weights are equal.
        """
        from backtest.core.compiling import plain
        from backtest.pools.kernels.simplex import minimise

        index, total = np.flatnonzero(experts), relevance.sum(axis=1)
        out = np.full((len(relevance), len(index)), -np.log(len(index)))
        equal, own = relevance @ self._equal[rows], np.abs(relevance @ self._own[rows][:, index])
        if len(index) == 1 or not (solved := equal > 0).any():
            return out
        start = self._latest[index]
        if not start.any():
            start[own[solved][0].argmin()] = 1.0
        relevance, total, equal, own = (
            relevance[solved],
            total[solved],
            equal[solved],
            own[solved] / total[solved, None],
        )
        # A typical loss, which neither one wild expert nor, over a few rows, one lucky expert can set.
        ranked = np.sort(np.where(own > 0, own, (equal / total)[:, None]))
        typical = ranked[:, 0] + ranked[:, (len(index) - 1) // 2] / np.maximum(total, 1)
        sizes = np.maximum(own / typical[:, None], 1)
        pull = (np.broadcast_to(prior, len(solved))[solved] * len(index) / 2) * equal / total
        forms, errors, levels = np.empty((0, 0, 0)), np.empty((len(index), 0)), np.empty(0)
        if self._forms is None:
            levels, errors = self._levels[rows].ravel(), self._errors[:, rows][index].reshape(len(index), -1)
            ridge, width = _PINBALL_RIDGE * typical * np.minimum(total, 1), _CORNER * typical / self._levels.shape[1]
        else:
            forms = np.tensordot(relevance, self._forms[rows], axes=1)[:, index[:, None], index]
            ridge, width = _FORM_RIDGE * typical * total, typical
            sizes = np.sqrt(sizes)
        tuning = np.column_stack((ridge + pull, width, _WORTH * ridge))
        found = minimise(plain(forms), plain(errors), plain(levels), plain(relevance), plain(sizes), tuning, start)
        self._latest[:], self._latest[index] = 0.0, found[0]
        with np.errstate(divide="ignore"):
            out[solved] = np.log(found / found.sum(axis=1, keepdims=True))
        return out


def _finite(values: Floats) -> Floats:
    """Unused levels count for nothing, and an infinite loss as a vast one."""
    if np.isfinite(values).all():
        return values
    axes = tuple(range(1, values.ndim))
    vast = 1e6 * np.abs(values).max(axis=axes, where=np.isfinite(values), initial=1e-300, keepdims=True)
    return np.where(np.isnan(values), 0.0, np.where(np.isinf(values), np.copysign(vast, values), values))


def _convex_loss(losses: Losses, past: Ints, known: Bools) -> _Pinball | Floats:
    """Pinball losses for every forecast, or quadratic forms (H, K, K) for the past ones."""
    members = losses.members
    combiner = losses.objective.combiner
    name = SCALED.get(losses.objective.metric.name, losses.objective.metric.name)
    scale = divisor(losses.objective.metric.name, members.context)[:, None, None]
    outcome, built_in = members.outcome[:, None, None], combiner in (linear, mean, median)
    if built_in and name == "mae":
        return _Pinball(2 * (members.centres - outcome) / scale, np.full((len(outcome), 1), 0.5))
    if built_in and combiner != linear and name in ("pinball", "wis"):
        count = (~np.isnan(members.levels)).sum(axis=1)[:, None, None]
        errors = np.where(np.isnan(members.levels)[:, None], 0.0, members.quantiles - outcome)
        return _Pinball(errors * (2 if name == "wis" else 1) / count / scale, members.levels)
    if built_in and combiner != linear and name == "crps":
        errors = members.parameters.to_scale(_by_levels(members).quantile(_CRPS_LEVELS)) - outcome
        return _Pinball(errors * 2 / len(_CRPS_LEVELS), np.broadcast_to(_CRPS_LEVELS, errors.shape[::2]))
    if (pairs := known.size * known.shape[1]) > MAX_PAIRS:
        raise InputError(
            f"Optimal weights under {name} need a table of {pairs:,} numbers for {known.shape[1]:,} experts and "
            f"{len(past):,} forecasts, and the limit is {MAX_PAIRS:,}. Pool fewer experts, or share fewer targets."
        )
    if built_in and name in ("mse", "brier", "rps"):
        errors = _errors(losses)[past]
        return np.asarray(errors @ errors.transpose(0, 2, 1) / scale[past])
    # The quantiles of a mixture are far from quadratic in its weights, so the CRPS stands in for any loss of them.
    if combiner == linear and (name == "crps" or losses.objective.metric.needs == "quantiles"):
        crps = _finite(members.crps[past])
        return np.asarray((crps[:, None] + crps[..., None] - members.scaled_curves.distances()[past]) / 2 / scale[past])
    return _interpolated(losses, past, known)


def _by_levels(members: Members) -> Distributions:
    """Each member as `mean` would issue it on its own."""
    values, (lower, upper) = members.natural_quantiles, members.bounds
    given = ~np.isnan(values) & ~members.is_point[..., None]
    levels = np.broadcast_to(members.levels[:, None], values.shape)
    return quantiles(given.sum(axis=2), levels[given], values[given], lower[:, None], upper[:, None])


def _errors(losses: Losses) -> Floats:
    """(T, K, J) whose weighted mean has the pool's loss as its sum of squares."""
    members, name = losses.members, losses.objective.metric.name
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
    return np.asarray((means - members.outcome[:, None])[..., None])


def _interpolated(losses: Losses, past: Ints, known: Bools) -> Floats:
    """The quadratic forms with the loss of each expert and of each even pair, with any concave part straightened."""
    forms = np.zeros((*known.shape, known.shape[1]))
    for form, t, experts in zip(forms, past.tolist(), known, strict=True):
        index = np.flatnonzero(experts)
        first, second = np.triu_indices(len(index))
        alone, pairs = np.eye(len(experts))[index], np.empty((len(index), len(index)))
        if len(index):
            pairs[first, second] = pairs[second, first] = losses.cells(t, (alone[first] + alone[second]) / 2)
            pairs, centre = _finite(pairs[None])[0], np.eye(len(index)) - 1 / len(index)
            fitted = 2 * pairs - (pairs.diagonal() + pairs.diagonal()[:, None]) / 2
            bends, axes = np.linalg.eigh(centre @ fitted @ centre)
            concave = (axes * np.minimum(bends, 0)) @ axes.T
            chord = (concave.diagonal() + concave.diagonal()[:, None]) / 2  # linear, and equal to it at each expert
            form[index[:, None], index] = fitted - concave + chord
    return forms
