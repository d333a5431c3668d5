"""The pools written straight from their rules: slow, short enough to check by eye, and apart from the package."""

from dataclasses import dataclass, field
from itertools import combinations, product

import numpy as np
from scipy.optimize import minimize, nnls

log_sum = np.logaddexp.reduce


def log_softmax(skill):
    skill = skill - skill.max() if skill.max() > -np.inf else np.zeros(len(skill))
    return skill - log_sum(skill)


def equal_score(row):
    given = row[~np.isnan(row)]
    return log_sum(given) - np.log(len(given))


def gaps_and_distances(problem, t):
    """How each forecast of the history differs from t in scaled variables, and its distance; NaN if any is missing."""
    history = problem.z[problem.past[: problem.n_history[t]]]
    here = problem.z[t]
    complete = ~np.isnan(history + here).any(axis=1)
    if not complete.any():
        return np.zeros(history.shape), np.full(len(history), np.nan)
    weight = np.ones(len(here)) if problem.variable_weights is None else problem.variable_weights
    gaps = history - here
    if problem.standardize == "expanding" or problem.distance == "mahalanobis":
        cloud = np.vstack([history[complete], here])
        kept = (cloud.max(axis=0) > cloud.min(axis=0)) & (weight > 0)
        cloud = cloud[:, kept]
        weight = weight[kept]
        gaps = gaps[:, kept] / cloud.std(axis=0, ddof=1)
    turned = gaps
    if problem.distance == "mahalanobis" and len(weight) > 1:
        axes, variance, _ = np.linalg.svd(np.corrcoef(cloud.T))
        turned = gaps @ axes @ np.diag([v**-0.5 if v > 1e-10 else 0 for v in variance]) @ axes.T
    sizes = np.abs(turned * weight)
    distance = {
        "euclidean": np.sqrt((sizes**2).sum(axis=1)),
        "mahalanobis": np.sqrt((sizes**2).sum(axis=1)),
        "sqeuclidean": (sizes**2).sum(axis=1),
        "manhattan": sizes.sum(axis=1),
        "chebyshev": sizes.max(axis=1, initial=0),
    }[problem.distance]
    return gaps if problem.distance == "mahalanobis" else gaps * weight, np.where(complete, distance, np.nan)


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
        target = nnls(np.vstack([ratio - 2, np.ones(k)]), np.append(np.zeros(len(ratio)), 1), maxiter=1000)[0]
        change = ratio @ (target / target.sum()) - 1
        weights += (target / target.sum() - weights) * (1 if change.min() > -0.4 else 0.4)
        if np.abs(change).max() < 1e-13:
            break
    ratio = density / (density @ weights)[:, None]
    tied, best = np.flatnonzero(ratio.mean(axis=0) > 1 - 1e-9), None
    if np.linalg.matrix_rank(ratio[:, tied], rtol=1e-6) == len(tied):  # then there is only one optimum
        return np.where(weights > 1e-11, weights, 0)
    for size in range(1, len(tied) + 1):
        for support in map(list, combinations(tied, size)):
            trial = np.zeros(k)
            trial[support] = np.linalg.lstsq(ratio[:, support], np.ones(len(ratio)), rcond=1e-12)[0]
            fits = trial.min() > -1e-12 and np.abs(ratio @ trial - 1).max() < 1e-11
            if fits and (best is None or trial @ trial < best @ best - 1e-13):
                best = np.where(trial > 1e-11, trial, 0)
    return best / best.sum()


@dataclass
class Seen:
    """What forecast t may see of the experts present."""

    t: int
    times: np.ndarray  # (n,)
    scores: np.ndarray  # (n, present)
    gaps: np.ndarray  # (n, d)
    distance: np.ndarray  # (n,)
    optima: dict = field(default_factory=dict)  # by the number of forecasts in a caliper

    def inside(self, rho):
        """A standardised distance that equals ρ but for rounding is not below it."""
        return self.distance * (1 + 1e-11) < rho

    def kernel(self, bandwidth):
        return np.exp(-0.5 * (self.distance / bandwidth) ** 2)

    def recency(self, half_life):
        return 2 ** ((self.times - self.t) / half_life)


def all_seen(problem, window, skill, local):
    """What each forecast that has some expert may see."""
    scores = (problem.log_scores if skill == "log_score" else -problem.crps).copy()
    for t in problem.past:
        scores[t, np.isnan(scores[t])] = equal_score(scores[t]) if skill == "log_score" else np.nanmean(scores[t])
    for t in np.flatnonzero(problem.present.any(axis=1)):
        times = problem.past[: problem.n_history[t]]
        gaps, distance = gaps_and_distances(problem, t) if local else np.zeros((2, len(times)))
        kept = ~np.isnan(distance) & (np.arange(len(times)) >= len(times) - (window or len(times)))
        yield Seen(t, times[kept], scores[times[kept]][:, problem.present[t]], gaps[kept], distance[kept])


def tempered(skill, tau):
    return log_softmax(tau * skill if tau else np.zeros(len(skill)))


def mean(scores):
    return scores.sum(axis=0) / max(len(scores), 1)


def weighted_sums(relevance, scores):
    return np.array([relevance @ own if np.isfinite(own).all() else -np.inf for own in scores.T])


# Each rule gives the log weights of one cell.
def equal(past):
    return log_softmax(np.zeros(past.scores.shape[1]))


def global_opt(past):
    return np.log(optimum(past.scores))


def local_opt(past, rho):
    inside = past.inside(rho)
    if inside.sum() not in past.optima:
        past.optima[inside.sum()] = np.log(optimum(past.scores[inside]))
    return past.optima[inside.sum()]


def local_dm(past, rho):
    return log_softmax(past.scores[past.inside(rho)].sum(axis=0))


def local_dm_tau(past, rho, tau):
    return tempered(mean(past.scores[past.inside(rho)]), tau)


def local_smooth(past, bandwidth, half_life, prior):
    kept = np.isfinite(past.scores).any(axis=1)
    relevance = (past.kernel(bandwidth) * past.recency(half_life))[kept]
    if prior == 0:
        return log_softmax(weighted_sums(relevance, past.scores[kept]))
    density = densities(past.scores)
    weights = np.exp(equal(past))
    while True:  # EM, which the prior makes converge
        old = weights
        weights = (old * (relevance / (density @ old) @ density) + prior / len(old)) / (relevance.sum() + prior)
        if np.abs(weights / old - 1).max() < 1e-12:
            return np.log(weights)


def local_knn(past, k, tau):
    farthest = np.sort(past.distance)[: int(min(k, len(past.times)))].max(initial=0)
    return tempered(mean(past.scores[past.distance <= farthest * (1 + 1e-10)]), tau)


def local_regression(past, bandwidth, tau):
    c = np.diag(past.kernel(bandwidth))
    x = np.column_stack((np.ones(len(c)), past.gaps))
    fit = np.linalg.solve(x.T @ c @ x + np.eye(x.shape[1]), x.T @ c)
    return tempered(weighted_sums(fit[0], past.scores), tau)


def softmax_gate(past, penalty):
    p = densities(past.scores)
    if not len(p):
        return equal(past)
    gaps = past.gaps[np.isfinite(past.scores).any(axis=1)]
    centre = gaps.mean(axis=0)
    x = np.column_stack((np.ones(len(p)), gaps - centre))
    precision = np.r_[1 / 4, np.full(len(centre), penalty)][:, None]

    def loss(flat):
        theta = flat.reshape(x.shape[1], -1)
        odds = np.exp(x @ theta)
        w = odds / odds.sum(axis=1, keepdims=True)
        pooled = (w * p).sum(axis=1, keepdims=True)
        slope = precision * theta - x.T @ (w * (p / pooled - 1))
        return 0.5 * (precision * theta**2).sum() - np.log(pooled).sum(), slope.ravel()

    best = minimize(loss, np.zeros(x.shape[1] * p.shape[1]), jac=True, method="L-BFGS-B", tol=1e-15).x
    return log_softmax(np.r_[1, -centre] @ best.reshape(x.shape[1], -1))


def dynamic(past, half_life):
    return log_softmax(weighted_sums(past.recency(half_life), past.scores))


def bma(past):
    return log_softmax(past.scores.sum(axis=0))


def best_expert(past):
    totals = past.scores.sum(axis=0).round(9)
    return log_softmax(np.log(totals == totals.max(), dtype=float))


def own_widths(problem, seen, rho):
    """The rule of `local_widths`, which needs every width's past predictions."""
    predicted = np.zeros((len(rho), *problem.present.shape))
    equal = np.array([equal_score(row) if np.isfinite(row).any() else np.nan for row in problem.log_scores])
    for past, (r, width) in product(seen, enumerate(rho)):
        leads = past.scores - equal[past.times, None]
        predicted[r, past.t, problem.present[past.t]] = mean(leads[past.inside(width)])

    def rule(past, tau):
        history, skill = problem.past[: problem.n_history[past.t]], []
        for k in np.flatnonzero(problem.present[past.t]):
            times = history[problem.tune[history] & np.isfinite(problem.log_scores[history, k])]
            errors = ((predicted[:, times, k] - (problem.log_scores[times, k] - equal[times])) ** 2).sum(axis=1)
            skill.append(predicted[errors.round(9).argmin(), past.t, k])
        return tempered(np.array(skill), tau)

    return rule


def overlap(problem, history):
    """With each past forecast, count those before it that it could not see."""
    unseen = [set(history[: place + 1]) - set(history[: problem.n_history[i]]) for place, i in enumerate(history)]
    return np.mean([len(each) for each in unseen] or 1)


@dataclass
class Backtest:
    weights: np.ndarray  # (T, K)
    chosen: dict  # each parameter's value (T,)
    neighbours: np.ndarray  # (T,) in the chosen caliper
    scores: np.ndarray  # (T, C) of every cell


@np.errstate(divide="ignore")
def backtest(name, problem, window=None, select="best", skill="log_score", temper=False, **grids):
    seen = list(all_seen(problem, window, skill, local=name.startswith(("local", "softmax"))))
    rule = own_widths(problem, seen, grids.pop("rho")) if name == "local_widths" else globals()[name]
    cells = [dict(zip(grids, cell, strict=True)) for cell in product(*grids.values())]
    n_times, n_experts = problem.present.shape
    logs = np.full((n_times, len(cells), n_experts), -np.inf)
    for past in seen:
        logs[past.t][:, problem.present[past.t]] = [rule(past, **cell) for cell in cells]
    scores = log_sum(logs + np.fmax(problem.log_scores, -np.inf)[:, None], axis=2)
    chosen = {key: np.full(n_times, np.nan) for key in grids}
    found = Backtest(np.full((n_times, n_experts), np.nan), chosen, np.full(n_times, np.nan), scores)
    for past in seen:
        t = past.t
        history = problem.past[: problem.n_history[t]]
        totals = scores[history[problem.tune[history]]].sum(axis=0)
        best = totals.round(9).argmax()
        shares = np.exp(log_softmax(totals / (overlap(problem, history) if temper else 1)))
        found.weights[t] = shares @ np.exp(logs[t]) if select == "average" else np.exp(logs[t, best])
        found.neighbours[t] = past.inside(cells[best].get("rho", np.inf)).sum()
        for key in grids:
            chosen[key][t] = cells[best][key]
    return found
