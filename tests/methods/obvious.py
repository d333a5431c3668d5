"""Slow, plain versions of the extra pools. They share no code with the package."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp


def softmax(skill):
    if np.all(skill == -np.inf):
        return np.full(len(skill), 1 / len(skill))
    return np.exp(skill - logsumexp(skill))


def tempered(skill, tau):
    return softmax(tau * skill if tau else np.zeros(len(skill)))


def equal_score(row):
    given = row[~np.isnan(row)]
    return logsumexp(given) - np.log(len(given))


@dataclass
class Seen:
    """What forecast t may see of the experts present."""

    t: int
    times: np.ndarray  # (n,)
    scores: np.ndarray  # (n, present)
    gaps: np.ndarray  # (n, d) standardised, from the forecast's own z

    @property
    def distance(self):
        # Standardising often gives a distance of exactly some ρ, which is outside that caliper.
        return np.sqrt((self.gaps**2).sum(axis=1)).round(11)

    @property
    def densities(self):
        """The rows that an optimisation keeps, and their densities."""
        kept = np.isfinite(self.scores).any(axis=1)
        return kept, np.exp(self.scores[kept] - self.scores[kept].max(axis=1, keepdims=True))


def seen(problem, t, window=None, local=True):
    history = problem.past[: problem.n_history[t]]
    times, z = history[-window:] if window else history, problem.z
    gaps = np.zeros((len(times), 0))
    if local:
        whole = ~np.isnan(z).any(axis=1)
        times, cloud = times[whole[times] & whole[t]], z[[*history[whole[history]], t]]
        varies = cloud.max(axis=0) > cloud.min(axis=0)
        gaps = (z[times] - z[t])[:, varies] / (cloud[:, varies].std(axis=0, ddof=1) if varies.any() else 1)
    scores = problem.log_scores[times]
    for row in scores:
        row[np.isnan(row)] = equal_score(row)
    return Seen(t, times, scores[:, problem.present[t]], gaps)


def local_smooth(past, bandwidth, half_life, prior):
    kept, p = past.densities
    c = (np.exp(-0.5 * (past.distance / bandwidth) ** 2) * 2 ** (-(past.t - past.times) / half_life))[kept]
    if prior == 0:
        return softmax(np.array([c @ y if np.isfinite(y).all() else -np.inf for y in past.scores[kept].T]))
    w = np.full(p.shape[1], 1 / p.shape[1])
    while True:  # EM, which the prior makes converge
        old, w = w, (w * (c / (p @ w) @ p) + prior / len(w)) / (c.sum() + prior)
        if np.abs(w / old - 1).max() < 1e-12:
            return w


def local_knn(past, k, tau):
    if not len(past.times):
        return softmax(np.zeros(past.scores.shape[1]))
    nearest = past.distance <= np.sort(past.distance)[int(min(k, len(past.times))) - 1]
    return tempered(past.scores[nearest].mean(axis=0), tau)


def local_regression(past, bandwidth, tau):
    c = np.diag(np.exp(-0.5 * (past.distance / bandwidth) ** 2))
    x = np.column_stack((np.ones(len(c)), past.gaps))
    fit = np.linalg.solve(x.T @ c @ x + np.eye(x.shape[1]), x.T @ c)
    return tempered(np.array([(fit @ y)[0] if np.isfinite(y).all() else -np.inf for y in past.scores.T]), tau)


def softmax_gate(past, penalty):
    kept, p = past.densities
    if not kept.any():
        return softmax(np.zeros(p.shape[1]))
    centre = past.gaps[kept].mean(axis=0)
    x = np.column_stack((np.ones(len(p)), past.gaps[kept] - centre))
    precision = np.r_[1 / 4, np.full(len(centre), penalty)][:, None]

    def loss(flat):
        theta = flat.reshape(x.shape[1], -1)
        odds = np.exp(x @ theta)
        w = odds / odds.sum(axis=1, keepdims=True)
        pooled = (w * p).sum(axis=1, keepdims=True)
        slope = precision * theta - x.T @ (w * (p / pooled - 1))
        return 0.5 * (precision * theta**2).sum() - np.log(pooled).sum(), slope.ravel()

    best = minimize(loss, np.zeros(x.shape[1] * p.shape[1]), jac=True, method="L-BFGS-B", tol=1e-15).x
    return softmax(np.r_[1, -centre] @ best.reshape(x.shape[1], -1))


def dynamic(past, half_life):
    return softmax((2 ** (-(past.t - past.times) / half_life)[:, None] * past.scores).sum(axis=0))


def bma(past):
    return softmax(past.scores.sum(axis=0))


def best_expert(past):
    totals = past.scores.sum(axis=0).round(9)
    return (totals == totals.max()) / (totals == totals.max()).sum()


def _own_widths(problem, rho, window):
    """The rule of `local_widths`, which needs every width's past predictions."""
    predicted = np.zeros((len(rho), *problem.present.shape))
    equal = np.array([equal_score(row) if np.isfinite(row).any() else np.nan for row in problem.log_scores])
    for t, (r, width) in product(range(len(equal)), enumerate(rho)):
        past = seen(problem, t, window)
        if (inside := past.distance < width).any():
            predicted[r, t, problem.present[t]] = (past.scores - equal[past.times, None])[inside].mean(axis=0)

    def rule(past, tau):
        history, skill = problem.past[: problem.n_history[past.t]], []
        for k in np.flatnonzero(problem.present[past.t]):
            times = history[problem.tune[history] & np.isfinite(problem.log_scores[history, k])]
            errors = ((predicted[:, times, k] - (problem.log_scores[times, k] - equal[times])) ** 2).sum(axis=1)
            skill.append(predicted[errors.round(9).argmin(), past.t, k])
        return tempered(np.array(skill), tau)

    return rule


def weights(name, problem, window=None, select="best", temper=False, **grids):
    """(T, K): the weights of a pool, from those of each of its cells."""
    rule = _own_widths(problem, grids.pop("rho"), window) if name == "local_widths" else globals()[name]
    cells = [dict(zip(grids, cell, strict=True)) for cell in product(*grids.values())]
    each = np.zeros((len(cells), *problem.present.shape))
    for t, present in enumerate(problem.present):
        past = seen(problem, t, window, local=name not in ("dynamic", "bma", "best_expert"))
        each[:, t, present] = [rule(past, **cell) for cell in cells]
    scores = logsumexp(np.nan_to_num(problem.log_scores, nan=-np.inf, neginf=-np.inf), b=each, axis=2)
    out = np.empty(problem.present.shape)
    for t, count in enumerate(problem.n_history):
        history = problem.past[:count]
        totals = scores[:, history[problem.tune[history]]].sum(axis=1)
        # With each past forecast, count those before it that it could not see.
        together = [
            len(set(history[: place + 1]) - set(history[: problem.n_history[i]])) for place, i in enumerate(history)
        ]
        overlap = np.mean(together) if temper and count else 1
        out[t] = softmax(totals / overlap) @ each[:, t] if select == "average" else each[totals.round(9).argmax(), t]
    return out
