"""`local_joint`: local weights, estimated together with one more expert, a normal regression.

With the relevance cᵢ of each past forecast as in `local_smooth`, EM raises

    Σᵢ cᵢ log(Σₖ wₖ pᵢₖ + δ w₀ N(yᵢ; xᵢβ, σ²)) + α Σₖ log wₖ + log prior(β, σ²).

The regressors x are 1, the latest outcome and the pooling variables. Only the regression is scored on rows that it was
fitted to, so δ = exp(−parameters / Σc) takes away that advantage, as Akaike's criterion does. Every forecast starts
afresh and takes the same number of steps. So it depends on its own history alone, and many are fitted in one array.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import Batch
from backtest.core.logarithms import log_softmax, log_sum
from backtest.core.ties import comparable
from backtest.distributions import Kind
from backtest.errors import InputError
from backtest.pools.history import all_distances, filled_scores, span_sums
from backtest.pools.method import Method, PoolOptions, Settings
from backtest.pools.neighbourhood import typical_rows
from backtest.pools.problem import COEFFICIENTS, FITTED, FITTED_NAME, Choice, Problem
from backtest.pools.rules import KERNEL, Rule
from backtest.pools.search import overlap

_KERNELS = np.array(list(product((0.5, 1.0, 2.0, np.inf), (10.0, 40.0, np.inf))))  # bandwidth and half-life
_CELLS = np.array([(*kernel, prior) for prior in (0.02, 0.5) for kernel in _KERNELS])
_BANDWIDTH, _HALF_LIFE, _PRIOR = _CELLS.T
_STEPS = 30
_MIN_ROWS = 5  # with fewer there is no regression
_NUMBERS_AT_ONCE = 60_000  # so that a step stays in the processor's cache
_LARGEST = 1e100  # a value must still have a square
_LOG_ROOT = np.log(2 * np.pi) / 2
_MIN_JUDGED = 20  # outcomes, before their units are doubted


class _Fit(NamedTuple):
    """What each of C cells gives for some forecasts."""

    weights: Floats  # (B, C, K + 1) with the regression last
    coefficients: Floats  # (B, C, p) on the regressors as `_Data` centres them
    variance: Floats  # (B, C) of the regression's forecast
    neighbours: Floats  # (B, C)


class _Data:
    """The experts' log scores and the regression's rows."""

    def __init__(self, problem: Problem, outcome: Floats) -> None:
        self.problem = problem
        self.scores = filled_scores(problem)  # (H, K) with gaps filled
        newest = np.append(-1, np.maximum.accumulate(problem.past))[problem.n_history]
        latest = np.append(outcome, np.nan)[newest]
        raw = np.column_stack((np.ones(len(latest)), latest, problem.z, outcome)).clip(-_LARGEST, _LARGEST)
        self.is_whole = ~np.isnan(raw[problem.past]).any(axis=1)  # (H,) whether a row has every value
        # Every regression knows the first whole row, and measuring from it saves digits.
        self.centre = raw[problem.past[self.is_whole][:1]].sum(axis=0)
        self.centre[0] = 0.0
        self.rows = raw - self.centre  # (T, p + 1) the regressors and then the outcome, NaN where unknown
        self.history = np.where(self.is_whole[:, None], self.rows[problem.past], 0.0)


def _local_joint(problem: Problem, window: int | None) -> Choice:
    if problem.outcome is None:
        raise InputError("local_joint fits a regression to the outcomes, so it needs a study. Use backtest.run.")
    data = _Data(problem, problem.outcome)
    distances = all_distances(problem)
    starts = problem.window_start(window)
    longest = max(int((problem.n_history - starts).max()), data.rows.shape[1] ** 2)
    count = max(_NUMBERS_AT_ONCE // (len(_CELLS) * longest), 1)
    fits = []
    for forecasts in np.split(np.arange(len(starts)), range(count, len(starts), count)):
        span = slice(starts[forecasts].min(), problem.n_history[forecasts].max())
        distance = np.full((len(forecasts), span.stop), np.nan)
        for row, t in enumerate(forecasts):
            distance[row, starts[t] : problem.n_history[t]] = next(distances)[starts[t] :]
        fits.append(_maximise(data, forecasts, span, distance[:, span]))
    return _average(data, _Fit(*map(np.concatenate, zip(*fits, strict=True))))


def _relevance(distance: Floats, age: Ints) -> Floats:
    """(B, C, n) from distances and ages (B, n)."""
    with np.errstate(over="ignore"):
        kernel = np.exp(-0.5 * (distance[:, None] / _BANDWIDTH[:, None]) ** 2)
    recency = np.exp2(-np.maximum(age[:, None], 0) / _HALF_LIFE[:, None])
    return np.asarray(np.nan_to_num(kernel * recency))


def _priors(moments: Floats) -> tuple[Floats, Floats, Bools]:
    """From each history's sums of products (B, p + 1, p + 1): the coefficients' prior, written as such sums, the
    outcome's variance, and whether it varies.

    A priori, the regressors that vary explain equal shares of the outcome's variance, and the others nothing.
    """
    count = np.maximum(moments[:, :1, 0], 1)
    means = moments[:, 0] / count
    means[:, 0] = 1.0
    squares = np.einsum("bii->bi", moments) / count
    variances = squares - means**2
    varies = variances > 1e-12 * squares
    penalty = np.where(varies, variances * varies[:, 1:-1].sum(axis=1, keepdims=True), _LARGEST)
    penalty[:, [0, -1]] = 0.0
    prior = means[:, :, None] * means[:, None] + penalty[:, None] * np.eye(means.shape[1])
    return prior, np.where(varies[:, -1], variances[:, -1], 1.0), varies


def _maximise(data: _Data, forecasts: Ints, span: slice, distance: Floats) -> _Fit:
    """EM for B forecasts and C cells on n rows of the history. A forecast's distance is NaN to a row it may not use."""
    problem = data.problem
    age = problem.time[forecasts, None] - problem.time[problem.past[span]]
    relevance = _relevance(distance, age)
    neighbours = relevance.sum(axis=2)
    top = data.scores[span].max(axis=1)
    top[~np.isfinite(top)] = 0.0
    densities = np.nan_to_num(np.exp(data.scores[span] - top[:, None]))  # (n, K), each row over its highest

    rows = data.history[span]
    width = rows.shape[1]
    products = (rows[:, :, None] * rows[:, None]).reshape(len(rows), width**2)
    moments = (~np.isnan(distance) @ products).reshape(-1, width, width)
    prior, spread, varies = _priors(moments)
    can_fit = (moments[:, 0, 0] >= _MIN_ROWS) & varies[:, -1]
    members = np.column_stack((problem.present[forecasts], can_fit))[:, None]
    discount = np.exp(-(1 + varies.sum(axis=1, keepdims=True)) / np.maximum(neighbours, 1e-3))
    lacking = np.flatnonzero(~data.is_whole[span])

    counts = np.ones((*neighbours.shape, 1)) * members
    share = relevance  # of each row, that the regression accounts for
    variance = np.broadcast_to(spread[:, None], neighbours.shape)
    for step in range(_STEPS + 1):
        weights = (counts + _PRIOR[:, None]) * members
        weights /= np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
        own = _times(share, products).reshape(*neighbours.shape, width, width)
        total = own + (variance / spread[:, None])[..., None, None] * prior[:, None]
        coefficients = np.asarray(np.linalg.solve(total[..., :-1, :-1], total[..., :-1, -1:])[..., 0], np.float64)
        errors = np.square(np.subtract(rows[:, -1], _times(coefficients, rows[:, :-1].T)))
        squares = np.einsum("bcn,bcn->bc", share, errors)
        if not step:  # σ² has a prior worth one row of the plain regression, or it could collapse on a few outcomes
            plain = np.maximum((squares + variance / 10) / (own[..., 0, 0] + 0.1), 1e-10 * variance)
        variance = (squares + plain) / (own[..., 0, 0] + 1)
        if step == _STEPS:
            break
        exponent = errors * (-0.5 / variance[..., None]) - (top + _LOG_ROOT)
        exponent -= np.log(variance[..., None]) / 2
        fitted = np.exp(exponent.clip(-300, 300, out=exponent), out=exponent)
        fitted[..., lacking] = densities[lacking].mean(axis=1)  # as for any absent expert
        fitted *= (weights[..., -1] * discount)[..., None]
        ratio = relevance / (_times(weights[..., :-1], densities.T) + fitted + 1e-200)
        share = ratio * fitted
        counts = np.concatenate((weights[..., :-1] * _times(ratio, densities), share.sum(axis=2)[..., None]), axis=2)

    # The forecast is wider than σ, by the degrees of freedom used and by the doubt about the coefficients.
    inverse = np.linalg.inv(total[..., :-1, :-1])
    freedom = np.maximum(own[..., 0, 0] + 1 - np.einsum("bcij,bcji->bc", inverse, own[..., :-1, :-1]), 1)
    x = np.nan_to_num(data.rows[forecasts, :-1])
    leverage = np.maximum(np.einsum("bi,bcij,bj->bc", x, inverse, x), 0)
    fit = _Fit(weights, coefficients, (squares + plain) / freedom * (1 + leverage), neighbours)
    return _with_softmax(fit, relevance, np.log(densities + 1e-300), problem.present[forecasts])


def _with_softmax(fit: _Fit, relevance: Floats, scores: Floats, present: Bools) -> _Fit:
    """Add a cell for each kernel that bets on a single fixed expert, as `local_smooth` does with the prior 0."""
    first = _Fit(*(values[:, : len(_KERNELS)] for values in fit))
    skill = np.where(present[:, None], _times(relevance[:, : len(_KERNELS)], scores), -np.inf)
    added = first._replace(weights=np.pad(np.exp(log_softmax(skill)), ((0, 0), (0, 0), (0, 1))))
    return _Fit(*(np.concatenate(pair, axis=1) for pair in zip(fit, added, strict=True)))


def _times(stacked: Floats, matrix: Floats) -> Floats:
    """(B, C, n) @ (n, m) as one product, which is quicker than B of them."""
    forecasts, cells, size = stacked.shape
    return (stacked.reshape(forecasts * cells, size) @ matrix).reshape(forecasts, cells, matrix.shape[1])


def _average(data: _Data, fit: _Fit) -> Choice:
    """Average the cells, each by its record. Their regressions become one normal with the same mean and variance."""
    problem = data.problem
    means = np.einsum("tcp,tp->tc", fit.coefficients, np.nan_to_num(data.rows[:, :-1]))
    own = -((data.rows[:, -1:] - means) ** 2 / fit.variance + np.log(fit.variance)) / 2 - _LOG_ROOT
    fixed = np.broadcast_to(problem.log_scores[:, None], fit.weights[..., :-1].shape)
    with np.errstate(divide="ignore"):
        scores = log_sum(np.log(fit.weights) + np.fmax(np.dstack((fixed, own)), -np.inf))[problem.past]
    counts = problem.tune[problem.past] & np.isfinite(scores).all(axis=1)
    totals = span_sums(np.where(counts[:, None], scores, 0.0), 0, problem.n_history)
    chances = np.exp(log_softmax(totals / overlap(problem)[:, None]))
    weights = np.einsum("tc,tck->tk", chances, fit.weights)

    has_fit = weights[:, -1:] > 0
    parts = chances * fit.weights[..., -1] / np.where(has_fit, weights[:, -1:], np.nan)
    mean = (parts * means).sum(axis=1)
    variance = (parts * (fit.variance + (means - mean[:, None]) ** 2)).sum(axis=1)
    coefficients = np.einsum("tc,tcp->tp", parts, fit.coefficients)
    coefficients[:, 0] += data.centre[-1] - coefficients @ data.centre[:-1]
    fitted = np.column_stack((weights[:, -1], mean + data.centre[-1], np.sqrt(variance)))

    nothing = np.where(problem.present.any(axis=1), 0.0, np.nan)
    leader = comparable(totals).argmax(axis=1)
    kernel = _KERNELS[leader % len(_KERNELS)]
    chosen = {"bandwidth": kernel[:, 0] + nothing, "half_life": kernel[:, 1] + nothing}
    neighbours = fit.neighbours[np.arange(len(leader)), leader] + nothing
    details = {FITTED: np.where(has_fit, fitted, np.nan), COEFFICIENTS: coefficients}
    details = {name: values + nothing[:, None] for name, values in details.items()}
    with np.errstate(divide="ignore"):
        return Choice(np.log(weights[:, :-1]) + nothing[:, None], chosen, neighbours, details=details)


def _check_inputs(batch: Batch, options: PoolOptions) -> None:
    settings = {"share": options.share, "recalibrate": options.recalibrate, "combine": options.combine != "linear"}
    for name, is_set in settings.items():
        if is_set:
            raise InputError(
                f"local_joint mixes in a regression of one target's outcomes, so it cannot take the setting {name}. "
                "Give that setting to the other pools alone."
            )
    if FITTED_NAME in batch.experts:
        raise InputError(f'local_joint calls its own expert "{FITTED_NAME}". Give yours another name.')
    pooled = ~batch.benchmark & np.isin(batch.experts, options.experts or batch.experts)
    entries = batch.entries[pooled[batch.entries.expert]]
    target = batch.rows.target[entries.row]
    given = entries.distributions
    kind = np.zeros(len(entries), np.int8) if given is None else given.kind
    binned = ~np.isnan(batch.resolution[target]) | (False if given is None else given.discrete)
    bare = (kind == Kind.NONE) & ~np.isnan(entries.log_score)
    other = "or use local_smooth."
    faults = {
        f"gives point forecasts of {{}}. Give distributions, {other}": kind == Kind.POINT,
        f"gives probabilities of counts, bins or categories of {{}}. Give densities, {other}": binned,
        f"has log scores of {{}} without an outcome. Add the outcomes, {other}": (
            bare & np.isnan(batch.outcome[entries.row])
        ),
        "has log scores of {} that cannot be densities in those units, since its outcomes often repeat, or since all "
        f"the experts are far wider than its outcomes. Give their distributions, {other}": (
            bare & _in_other_units(batch, entries.row[bare], entries.log_score[bare])[target]
        ),
    }
    for fault, holds in faults.items():
        if holds.any():
            first = holds.argmax()
            said = fault.format(f'"{batch.targets[target[first]]}"')
            expert = batch.experts[entries.expert[first]]
            raise InputError(f'local_joint needs outcomes, and densities in their units, but "{expert}" {said}')


def _in_other_units(batch: Batch, rows: Ints, log_scores: Floats) -> Bools:
    """(N,) the targets on which a regression would beat some stated log scores merely by its units."""
    best = np.full(len(batch.rows), np.nan)
    np.fmax.at(best, rows, log_scores)
    doubted = np.zeros(len(batch.targets), bool)
    for target in np.unique(batch.rows.target[rows]):
        own = slice(*batch.row_edges[target : target + 2])
        known = ~np.isnan(best[own] + batch.outcome[own])
        outcomes = batch.outcome[own][known]
        if len(outcomes) >= _MIN_JUDGED:
            repeats = np.unique(outcomes, return_counts=True)[1].max() > len(outcomes) / 4
            # The threshold is 1 below the mean score of a normal that knows only the outcomes' mean and variance.
            doubted[target] = repeats or np.mean(best[own][known] < -np.log(outcomes.std()) - _LOG_ROOT - 1.5) > 0.9
    return doubted


def _cost(n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
    size = n_variables + 3
    per_row = 1e-8 + 2e-10 * (n_experts + size**2)
    return n_times * len(_CELLS) * _STEPS * (typical_rows(n_times, settings) * per_row + 5e-8 * size**2)


_RULE = Rule(
    f"{KERNEL}, and by its age, with the half-life {{half_life}}. The weights and the coefficients of a regression are "
    "fitted together, to score best on them. That is the cell with the best record; the pool averages all cells, each "
    "by its record.",
    lambda evidence: evidence.kernel() * evidence.recency(),
)
LOCAL_JOINT = Method(
    "local_joint",
    _local_joint,
    options={"window": None},
    needs_space=True,
    chooses=("bandwidth", "half_life"),
    cost=_cost,
    check_inputs=_check_inputs,
    fits_expert=True,
    explain=_RULE,
)
