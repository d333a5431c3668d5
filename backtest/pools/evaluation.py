"""The pools on plain arrays, for use without a study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from backtest.core.arrays import Floats, Ints
from backtest.core.batch import Batch, Entries, Rows
from backtest.core.history import visible_outcomes
from backtest.core.spaces import Space
from backtest.errors import InputError, pluralise, suggest, warn
from backtest.metrics import Objective
from backtest.pools.backtests import Group, Pool, with_experts
from backtest.pools.calling import run_pool
from backtest.pools.history import history_scores
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice, Problem
from backtest.pools.registry import get_method
from backtest.pools.scoring import pool_score
from backtest.pools.settings import resolve_grid

DISTANCES = ("euclidean", "sqeuclidean", "manhattan", "chebyshev", "mahalanobis")
SCALINGS = ("expanding", "none")


@dataclass(frozen=True)
class Fit:
    """One backtest. Whatever does not apply to its method is NaN."""

    score: Floats  # (T,) the pool's log score
    weight: Floats  # (T, K)
    rho: Floats  # (T,)
    tau: Floats  # (T,)
    neighbours: Floats  # (T,) past forecasts behind the weights
    chosen: Mapping[str, Floats]  # every parameter that the method chose


class LocalSkill(NamedTuple):
    """How the experts did near each of P points."""

    elpd: Floats  # (P, K) mean log score in the caliper; NaN if it is empty
    counts: Ints  # (P,) forecasts in the caliper


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        array = np.ma.filled(given.astype(float), np.nan) if isinstance(given, np.ma.MaskedArray) else given
        return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}). Use NaN for a missing value.") from None


def _scores(given: ArrayLike) -> Floats:
    scores = _numbers("log_scores", given)
    if scores.ndim != 2 or not scores.shape[1]:
        raise InputError(f"log_scores has shape {scores.shape}. Give one row a time and one column an expert.")
    if (scores == np.inf).any():
        row, column = np.argwhere(scores == np.inf)[0]
        raise InputError(f"log_scores[{row}, {column}] is +inf, which no density gives. Use NaN for an absent expert.")
    return scores


def _vectors(name: str, given: ArrayLike) -> Floats:
    z = _numbers(name, given)
    if z.ndim > 2:
        raise InputError(f"{name} has shape {z.shape}. Give one row a pooling vector and one column a variable.")
    if np.isinf(z).any():
        raise InputError(f"{name} holds an infinite value. Use NaN for a missing one.")
    return z if z.ndim == 2 else z.reshape(-1, 1)


def _whole(name: str, given: object, least: int) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise InputError(f"{name} is {given!r}. Give a whole number, {least} or more.")
    return int(given)


def array_problem(
    log_scores: ArrayLike,
    z: ArrayLike | None = None,
    *,
    horizon: int = 1,
    distance: str = "euclidean",
    standardize: str = "expanding",
    variable_weights: ArrayLike | None = None,
    tune_from: int = 0,
) -> Problem:
    """Check arrays with one row a time, and work out what each forecast may see."""
    scores = _scores(log_scores)
    n_times = len(scores)
    vectors = np.empty((n_times, 0)) if z is None else _vectors("z", z)
    if len(vectors) != n_times:
        raise InputError(f"z has {pluralise(len(vectors), 'row')} and log_scores has {n_times}. Give one row a time.")
    for name, word, known in (("distance", distance, DISTANCES), ("standardize", standardize, SCALINGS)):
        if word not in known:
            raise InputError(f'{name} is "{word}", which is unknown. {suggest(str(word), known)}')
    weights = None if variable_weights is None else _numbers("variable_weights", variable_weights)
    if weights is not None and (weights.shape != vectors.shape[1:] or not ((weights >= 0) & (weights < np.inf)).all()):
        raise InputError(f"variable_weights needs {pluralise(vectors.shape[1], 'number')}, each finite and 0 or more.")
    present = ~np.isnan(scores)
    times = np.arange(n_times)
    pending = ~present.any(axis=1)
    past = np.flatnonzero(np.isfinite(scores).any(axis=1))
    present[pending] = True
    lost = n_times - len(past) - np.count_nonzero(pending)
    if lost:
        when = pluralise(int(lost), "time")
        warn(f"At {when} every expert is -inf or absent. Such a time gets no pool score and enters no history.")
    origins = times - min(_whole("horizon", horizon, 1), n_times)
    n_history = visible_outcomes(past, past, origins, origins)[1]
    tune = times >= min(_whole("tune_from", tune_from, 0), n_times)
    return Problem(scores, present, past, n_history, tune, vectors, distance, standardize, weights)


def evaluate(
    log_scores: ArrayLike,
    z: ArrayLike | None = None,
    method: str | Method = "local_dm_tau",
    *,
    horizon: int = 1,
    distance: str = "euclidean",
    standardize: str = "expanding",
    variable_weights: ArrayLike | None = None,
    tune_from: int = 0,
    floor: float | None = None,
    crps: ArrayLike | None = None,
    **settings: Any,
) -> Fit:
    """Backtest one pool on plain arrays, without a study or a store.

    Parameters
    ----------
    log_scores : array (T, K)
        One row for each time. NaN marks an absent expert, and a row of NaN a pending time.
    z : array (T, d), optional
        Row t is forecast t's pooling vector as it stands, so lag it yourself.
    method : str or Method
        The pool.
    horizon : int
        Forecast t sees the scores up to row ``t - horizon``.
    distance, standardize, variable_weights
        How distance is measured, as in a study's space.
    tune_from : int
        The first row that counts when a cell is chosen.
    floor : float, optional
        Raises every log score to at least this value.
    crps : array (T, K), optional
        The experts' CRPS, which ``skill="crps"`` needs.
    **settings
        The method's own, such as `rho`, `tau`, `window` and `select`.

    Returns
    -------
    Fit
        The pool's `score`, `weight`, `rho`, `tau` and `neighbours` at each time.

    Examples
    --------
    >>> evaluate([[-1.0, -2.0], [-1.0, -3.0]], [0.0, 0.1], "local_dm", rho=2).weight.round(2).tolist()
    [[0.5, 0.5], [0.73, 0.27]]
    """
    method = method if isinstance(method, Method) else get_method(method)
    if method.combines:
        raise InputError(f"{method.name} chooses among other pools, so it needs a study. Use backtest.run.")
    if method.needs_space and not method.optional_space and z is None:
        raise InputError(f"{method.name} is a local pool and needs z, with one pooling vector a row.")
    if floor is not None:
        lowest = _numbers("floor", floor)
        if lowest.ndim or not lowest < np.inf:
            raise InputError(f"floor is {floor!r}. Give one number, such as -10.")
        log_scores = np.maximum(_scores(log_scores), lowest)
    problem = array_problem(
        log_scores, z, horizon=horizon, distance=distance, standardize=standardize,
        variable_weights=variable_weights, tune_from=tune_from,
    )  # fmt: skip
    if crps is not None:
        losses = _numbers("crps", crps)
        if losses.shape != problem.log_scores.shape or (losses < 0).any():
            raise InputError(f"crps needs the shape of log_scores, {problem.log_scores.shape}, and no negative value.")
        problem = replace(problem, crps=losses)
    # A loop over methods may pass the same rho and tau to all, as a study's [pools] table does.
    unused = {"rho", "tau"} - {*method.grids, *method.options}
    given = {name: value for name, value in settings.items() if value is not None and name not in unused}
    choice = _run(method, problem, method.resolve(given), horizon)
    rho, tau = (choice.chosen.get(name, np.full(len(problem.tune), np.nan)) for name in ("rho", "tau"))
    neighbours = np.full(len(problem.tune), np.nan) if choice.neighbours is None else choice.neighbours
    score = pool_score(choice.log_weights, problem.log_scores)
    return Fit(score, np.exp(choice.log_weights), rho, tau, neighbours, choice.chosen)


def _run(method: Method, problem: Problem, settings: Settings, horizon: int = 1) -> Choice:
    """Run any method on a problem of log scores alone. One that takes a panel gets it as a batch of one target."""
    if method.on_panel is None:
        return run_pool(method, problem, settings)
    n_times, n_experts = problem.present.shape
    times = np.arange(n_times)
    origins = times - horizon
    gaps = np.full(n_times, np.nan)
    rows = Rows(
        0 * times, times, origins, times, origins, origins, times, times, problem.n_history, gaps, gaps, problem.z
    )
    scores = problem.log_scores[problem.present]
    names = tuple(f"z{column}" for column in range(problem.z.shape[1]))
    row, expert = np.nonzero(problem.present)
    entries = Entries(row, expert, scores, scores)
    experts = tuple(map(str, range(n_experts)))
    batch = Batch("integer", ("",), experts, names, np.zeros(n_experts, bool), np.full(1, np.nan), rows, entries)
    weights = None if problem.variable_weights is None else tuple(problem.variable_weights.tolist())
    space = Space("z", "z", names, problem.distance, problem.standardize, weights) if names else None
    choice = Group(batch, Objective(), problem.tune).choose(Pool(0, "", "", method, settings, space))
    return with_experts(choice, batch.members, np.arange(n_experts))


def local_skill(
    log_scores: ArrayLike,
    z: ArrayLike,
    at: ArrayLike,
    rho: float = 1.0,
    *,
    distance: str = "euclidean",
    standardize: str = "expanding",
    variable_weights: ArrayLike | None = None,
) -> LocalSkill:
    """Estimate each expert's skill near some points of the pooling space.

    Each point is treated as a new forecast whose history is every row, so it takes part in its own scaling.

    Parameters
    ----------
    log_scores : array (T, K)
        The experts' past log scores.
    z : array (T, d)
        The pooling vectors of those forecasts.
    at : array (P, d)
        The points.
    rho : float
        The width of the caliper.
    distance, standardize, variable_weights
        How distance is measured, as in a study's space.

    Returns
    -------
    LocalSkill
        `elpd` (P, K) is each expert's mean log score in the caliper, and `counts` (P,) the number of forecasts there.

    Examples
    --------
    >>> elpd, counts = local_skill([[-1.0, -2.0], [-5.0, -3.0]], [0.0, 9.0], at=[0.5], standardize="none")
    >>> elpd.tolist(), counts.tolist()
    ([[-1.0, -2.0]], [1])
    """
    from backtest.pools.kernels.calipers import distances_from, scaled_vectors

    known = array_problem(log_scores, z, distance=distance, standardize=standardize, variable_weights=variable_weights)
    points = _vectors("at", at)
    n_times, d = known.z.shape
    widths = resolve_grid("rho", rho)
    if np.ndim(at) == 1 and d > 1:
        points = points.T
    if points.shape[1] != d:
        raise InputError(f"at has {pluralise(points.shape[1], 'variable')} and z has {d}. Give one row a point.")
    if len(widths) != 1:
        raise InputError("rho holds several widths. Give one number.")
    history = history_scores(known)
    n_history = np.concatenate((np.zeros(n_times, np.int64), np.full(len(points), len(history))))
    vectors = scaled_vectors(replace(known, z=np.concatenate((known.z, points)), n_history=n_history))
    elpd = np.full((len(points), history.shape[1]), np.nan)
    counts = np.zeros(len(points), np.int64)
    for place in range(len(points)):
        inside = distances_from(vectors, n_times + place, len(history)) < widths[0]
        counts[place] = np.count_nonzero(inside)
        if counts[place]:
            elpd[place] = history[inside].mean(axis=0)
    return LocalSkill(elpd, counts)


def optimal_weights(log_scores: ArrayLike) -> Floats:
    """The weights (K,) that maximise a pool's summed log score over all rows (T, K): one solve of `global_opt`."""
    scores = _scores(log_scores)
    problem = array_problem(np.concatenate((scores, np.full((1, scores.shape[1]), np.nan))))
    problem.present[:-1] = False  # only the last, pending forecast is weighed
    return np.asarray(np.exp(run_pool(get_method("global_opt"), problem, {}).log_weights[-1]))
