"""The five pools written straight from their rules: slow, and short enough to check by eye."""

from itertools import combinations

import numpy as np
from scipy.optimize import nnls
from scipy.special import log_softmax, logsumexp


def distances(problem, t):
    history, here = problem.z[problem.past[: problem.n_history[t]]], problem.z[t]
    result, complete = np.full(len(history), np.nan), ~np.isnan(history).any(axis=1)
    if np.isnan(here).any() or not complete.any():
        return result
    weight = np.ones(len(here)) if problem.variable_weights is None else problem.variable_weights
    seen, gap = np.vstack([history[complete], here]), history[complete] - here
    if problem.standardize == "expanding" or problem.distance == "mahalanobis":
        kept = (seen.max(axis=0) > seen.min(axis=0)) & (weight > 0)
        seen, weight = seen[:, kept], weight[kept]
        gap = gap[:, kept] / seen.std(axis=0, ddof=1)
    if problem.distance == "mahalanobis" and len(weight) > 1:
        axes, variance, _ = np.linalg.svd(np.corrcoef(seen.T))
        gap = gap @ axes @ np.diag([v**-0.5 if v > 1e-10 else 0 for v in variance]) @ axes.T
    gap = np.abs(gap * weight)
    result[complete] = {
        "euclidean": np.sqrt((gap**2).sum(axis=1)),
        "mahalanobis": np.sqrt((gap**2).sum(axis=1)),
        "sqeuclidean": (gap**2).sum(axis=1),
        "manhattan": gap.sum(axis=1),
        "chebyshev": gap.max(axis=1, initial=0),
    }[problem.distance]
    return result


def densities(scores):
    scores = scores[np.isfinite(scores).any(axis=1)]
    return np.exp(scores - scores.max(axis=1, keepdims=True))


def gap(scores, weights):
    density = densities(scores)
    return (density / (density @ weights)[:, None]).mean(axis=0).max() - 1


def optimum(scores):
    """Newton steps by SciPy's non-negative least squares, then the shortest optimum over every possible support."""
    density, k = densities(scores), scores.shape[1]
    weights = np.full(k, 1 / k)
    if not len(density):
        return weights
    for _ in range(200):
        ratio = density / (density @ weights)[:, None]
        target = nnls(np.vstack([ratio - 2, np.ones(k)]), np.r_[np.zeros(len(ratio)), 1], maxiter=1000)[0]
        change = ratio @ (target / target.sum()) - 1
        weights += (target / target.sum() - weights) * (1 if change.min() > -0.4 else 0.4)
        if np.abs(change).max() < 1e-13:
            break
    ratio = density / (density @ weights)[:, None]
    tied, best = np.flatnonzero(ratio.mean(axis=0) > 1 - 1e-9), None
    for size in range(1, len(tied) + 1):
        for support in map(list, combinations(tied, size)):
            trial = np.zeros(k)
            trial[support] = np.linalg.lstsq(ratio[:, support], np.ones(len(ratio)), rcond=1e-12)[0]
            fits = trial.min() > -1e-12 and np.abs(ratio @ trial - 1).max() < 1e-11
            if fits and (best is None or trial @ trial < best @ best - 1e-13):
                best = np.where(trial > 1e-11, trial, 0)
    return best / best.sum()


def log_weights_of(method, scores, tau):
    k = scores.shape[1]
    if method.endswith("opt"):
        with np.errstate(divide="ignore"):
            return np.log(optimum(scores))
    if method == "equal" or not len(scores) or tau == 0 or np.isinf(scores.sum(axis=0)).all():
        return np.full(k, -np.log(k))
    return log_softmax(scores.sum(axis=0) if method == "local_dm" else tau * scores.mean(axis=0))


def history_of(problem, skill):
    scores = (problem.log_scores if skill == "log_score" else -problem.crps).copy()
    for t in problem.past:
        given = scores[t][~np.isnan(scores[t])]
        scores[t, np.isnan(scores[t])] = logsumexp(given) - np.log(len(given)) if skill == "log_score" else given.mean()
    return scores


def backtest(method, problem, rho=(np.inf,), tau=(None,), window=None, select="best", skill="log_score"):
    """The weights (T, K), the chosen cell (T, 2), the neighbours (T,) and every cell's score (T, C)."""
    n_times, n_experts = problem.present.shape
    cells, history = [(width, scaling) for width in rho for scaling in tau], history_of(problem, skill)
    logs, sizes = np.full((n_times, len(cells), n_experts), -np.inf), np.zeros((n_times, len(cells)))
    for t in np.flatnonzero(problem.present.any(axis=1)):
        past, present = problem.past[: problem.n_history[t]], problem.present[t]
        # A standardised distance that equals a ρ but for rounding is not below it.
        away = distances(problem, t) * (1 + 1e-11) if method.startswith("local") else np.zeros(len(past))
        for c, (width, scaling) in enumerate(cells):
            inside = past[(away < width) & (np.arange(len(past)) >= len(past) - (window or n_times))]
            logs[t, c, present], sizes[t, c] = log_weights_of(method, history[inside][:, present], scaling), len(inside)
    scores = logsumexp(logs + np.fmax(problem.log_scores, -np.inf)[:, None], axis=2)
    weights, chosen, neighbours = (
        np.full((n_times, n_experts), np.nan),
        np.full((n_times, 2), np.nan),
        np.full(n_times, np.nan),
    )
    for t in np.flatnonzero(problem.present.any(axis=1)):
        past = problem.past[: problem.n_history[t]]
        totals = scores[past[problem.tune[past]]].sum(axis=0)
        best = totals.round(9).argmax()
        weights[t], chosen[t], neighbours[t] = np.exp(logs[t, best]), np.array(cells[best], float), sizes[t, best]
        if select == "average":
            weights[t] = np.exp(log_softmax(totals if np.isfinite(totals).any() else 0.0 * sizes[t])) @ np.exp(logs[t])
    return weights, chosen, neighbours, scores
