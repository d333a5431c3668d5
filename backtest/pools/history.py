"""What a forecast's history holds: the experts' scores, and how far away each past forecast lies."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from backtest.combine.members import zero_for_nan
from backtest.core.arrays import Floats, Ints
from backtest.core.batch import members_of
from backtest.errors import InputError
from backtest.pools.problem import Problem


@dataclass(frozen=True)
class PastScores:
    """The scores of `past`: log scores or, under another metric, minus the losses. Higher is better.

    A log score has a natural unit and a loss has none, so sums of losses are divided by the equal pool's mean loss.
    """

    scores: Floats  # (H, K) with gaps filled, minus each row's best score, so that a common shift costs no digits
    units: Floats  # (H,) the equal pool's losses; 1 for log scores
    factor: Floats  # (H,) by which each row's losses were multiplied; 1 for log scores
    equal: Floats | None = None  # (H,) minus the equal pool's losses, shifted like the scores; None for log scores

    def mean_units(self, start: Ints | int, stop: Ints) -> Floats:
        """The equal pool's mean loss over each span of rows; inf where it had none."""
        return mean_unit(span_sums(self.units, start, stop), stop - start)


def span_sums(values: Floats, start: Ints | int, stop: Ints) -> Floats:
    """The sums of `values[start:stop]` for many spans.

    A span that starts later is put together from runs of 1, 2, 4, ... rows. A difference of running sums would lose
    every digit to one huge value, and could not take a -inf out again.
    """
    if not np.any(start):
        running = np.zeros((len(values) + 1, *values.shape[1:]))
        np.cumsum(values, axis=0, out=running[1:])
        return running.take(stop, axis=0)
    sums = span_sums(values, 0, np.where(start, 0, stop))
    length = np.where(start, stop - start, 0)
    runs = values  # the sum of the next `size` rows, from each row
    for bit in range(int(length.max()).bit_length()):
        size = 1 << bit
        uses = np.flatnonzero(length & size)
        sums[uses] += runs.take((start + length % size)[uses], axis=0)
        runs = runs[:-size] + runs[size:]
    return sums


def mean_unit(total: Floats, count: Floats | Ints | int) -> Floats:
    """The equal pool's mean loss from its total; inf where it had none."""
    return np.asarray(np.divide(total, count, out=np.full(np.shape(total), np.inf), where=total > 0))


def in_units(skill: Floats, unit: Floats) -> Floats:
    """Skills (R, K) divided by their units (R,). An infinite unit makes all skills equal."""
    return np.divide(skill, unit[:, None], out=np.zeros(skill.shape), where=unit[:, None] < np.inf)


def by_loss(problem: Problem) -> bool:
    """Whether experts are judged by a loss, and not by their log scores."""
    return problem.losses is not None and problem.losses.objective.metric.name != "log_score"


def history_of(problem: Problem, skill: str = "log_score") -> PastScores:
    """The history under the study's metric or, with `skill = "crps"`, under the CRPS as it is."""
    if not by_loss(problem) or skill == "crps":
        scores = centred_scores(problem, skill)
        ones = np.ones(len(scores))
        return PastScores(scores, ones, ones)
    own, equal, factor = _filled_losses(problem)
    best = own.min(axis=1, initial=np.inf)
    best[np.isinf(best)] = 0.0
    finite = np.where(np.isinf(equal), best, equal)
    return PastScores(best[:, None] - own, np.abs(finite), factor, best - finite)


def _filled_losses(problem: Problem) -> tuple[Floats, Floats, Floats]:
    """The losses of the experts (H, K) and of the equal pool (H,), and the factor (H,) that put them on one scale."""
    assert problem.losses is not None
    own = problem.losses.experts[problem.past]
    equal = zero_for_nan(problem.losses.equal[problem.past])
    factor = np.ones(len(own)) if problem.target is None else _to_one_scale(own, problem.target[problem.past])
    return np.where(np.isnan(own), equal[:, None], own) * factor[:, None], equal * factor, factor


def _to_one_scale(losses: Floats, target: Ints) -> Floats:
    """(H,) 1 over the experts' mean loss on each row's target, up to and including that row."""
    finite = np.isfinite(losses)
    typical = np.abs(losses).sum(axis=1, where=finite) / np.maximum(finite.sum(axis=1), 1)
    factor = np.ones(len(losses))
    for rows in members_of(target):
        total = typical[rows].cumsum()
        factor[rows] = np.divide(np.arange(1, len(rows) + 1), total, out=np.ones(len(rows)), where=total > 0)
    return factor


def filled_scores(problem: Problem, skill: str = "log_score") -> Floats:
    """(H, K) the log scores with the equal pool's for an absent expert, or minus the CRPS with the others' mean."""
    scores = (problem.log_scores if skill == "log_score" else -_crps(problem)).take(problem.past, axis=0)
    if np.isnan(scores).any():
        rows = np.isnan(scores).any(axis=1)
        own = scores[rows]
        given = ~np.isnan(own)
        count = given.sum(axis=1)
        if skill == "log_score":
            filler = np.logaddexp.reduce(own, axis=1, where=given) - np.log(np.maximum(count, 1))
        else:
            filler = own.sum(axis=1, where=given) / np.maximum(count, 1)
        scores[rows] = np.where(given, own, np.where(count, filler, 0.0)[:, None])
    return scores


def centred_scores(problem: Problem, skill: str = "log_score") -> Floats:
    """(H, K) `history_scores` minus each row's best, for a problem that is not tuned on a loss."""
    scores = filled_scores(problem, skill)
    best: Floats = scores.max(axis=1, keepdims=True, initial=-np.inf)
    best[np.isinf(best)] = 0.0
    return scores - best


def _crps(problem: Problem) -> Floats:
    scored = ~np.isnan(problem.log_scores)
    if problem.crps is None or (np.isnan(problem.crps) & scored)[problem.past].any():
        raise InputError(
            'skill = "crps" needs every expert\'s distribution and the outcomes, and some forecasts have only '
            'a log score. Give distributions, or use skill = "log_score".'
        )
    return np.where(scored, problem.crps, np.nan)


def history_scores(problem: Problem, skill: str = "log_score") -> Floats:
    """Give the experts' scores in the order in which they became known, with the gaps filled.

    Parameters
    ----------
    problem
        Forecast t may see the first ``problem.n_history[t]`` rows of the result.
    skill
        "log_score" stands for the study's metric. With "crps" the scores are minus the CRPS under any metric.

    Returns
    -------
    array (H, K)
        Log scores or, under another metric, minus the losses, put on one scale if targets share the history. An absent
        expert has the equal pool's score or, with ``skill = "crps"``, the mean of the others.

    Examples
    --------
    >>> history_scores(backtest.pools.evaluation.array_problem([[-1.0, np.nan], [-2.0, -3.0]])).tolist()
    [[-1.0, -1.0], [-2.0, -3.0]]
    """
    if by_loss(problem) and skill != "crps":
        return -_filled_losses(problem)[0]
    return filled_scores(problem, skill)


def distances(problem: Problem, t: int) -> Floats:
    """The distances from forecast t to its history; NaN where either forecast misses a pooling variable."""
    from backtest.pools.kernels.calipers import distances_from, scaled_vectors

    t = range(len(problem.n_history))[t]
    return distances_from(scaled_vectors(problem), t, problem.n_history[t])


def all_distances(problem: Problem) -> Iterator[Floats]:
    """Measure from each forecast in turn to the forecasts of its history.

    Parameters
    ----------
    problem
        The pooling vectors, and how their space measures distance.

    Returns
    -------
    iterator of arrays
        One distance for each of ``past[: n_history[t]]``; NaN where either forecast misses a pooling variable.

    Examples
    --------
    >>> problem = backtest.pools.evaluation.array_problem([[-1.0, -2.0]] * 3, [[0.0], [1.0], [3.0]], standardize="none")
    >>> [each.tolist() for each in all_distances(problem)]
    [[], [1.0], [3.0, 2.0]]
    """
    from backtest.pools.kernels.calipers import distances_from, scaled_vectors

    vectors = scaled_vectors(problem)
    return (distances_from(vectors, t, count) for t, count in enumerate(problem.n_history))
