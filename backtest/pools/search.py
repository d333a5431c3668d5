"""Scores every cell of a grid as outcomes arrive, and follows the best cell or the average of all."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.ties import comparable
from backtest.errors import InputError
from backtest.metrics import Losses
from backtest.pools.history import by_loss, history_of, log_sum
from backtest.pools.method import Settings
from backtest.pools.problem import Choice, Problem, Search

# From a forecast to each cell's log weights over the experts present (C, present), and its neighbours (C,).
# Where many cells coincide, it may give the distinct weights alone, and then each cell's row among them (C,).
CellWeights = Callable[[int], tuple[Floats, Floats] | tuple[Floats, Floats, Ints]]

TAU = (0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0)  # coarser than the paper's, since these pools run in NumPy


def log_softmax(skill: Floats) -> Floats:
    """Log weights in proportion to exp(skill) along the last axis. They are equal where every skill is -inf."""
    top = skill.max(axis=-1, keepdims=True)
    gap = np.subtract(skill, top, out=np.zeros(skill.shape), where=top > -np.inf)
    return np.asarray(gap - np.log(np.exp(gap).sum(axis=-1, keepdims=True)))


def tempered(skill: Floats, tau: Floats) -> Floats:
    """log softmax(τ × skill) for each row of `skill` (R, K) and each τ, as (R × τ, K). τ = 0 gives equal weights."""
    scaled = np.zeros((len(skill), len(tau), skill.shape[1]))
    np.multiply(log_softmax(skill)[:, None], tau[:, None], out=scaled, where=tau[:, None] > 0)
    return log_softmax(scaled).reshape(-1, skill.shape[1])


def overlap(problem: Problem) -> Floats:
    """(T,) how many forecasts were open at once, on average over each history. At horizon h it tends to h."""
    open_at_once = np.arange(1, len(problem.past) + 1) - problem.n_history[problem.past]
    return np.asarray(np.r_[1.0, open_at_once.cumsum() / np.arange(1, len(open_at_once) + 1)][problem.n_history])


def judged_by(problem: Problem, given: Floats | Losses | None) -> Floats | Losses:
    """The given scores, if they are of the kind that the problem is tuned on, or else the problem's own."""
    if problem.losses is not None:
        return given if isinstance(given, Losses) else problem.losses
    return problem.log_scores if given is None else given


def online_grid_search(
    problem: Problem,
    grids: Mapping[str, Floats],
    weigh: CellWeights,
    select: str,
    temper: bool,
    counted: Bools | None,
    judged: Floats | Losses | None,
) -> Search:
    """One pass over the forecasts. `weigh` is called with histories that never shrink.

    With `temper`, an average divides the totals by the overlap, since forecasts that are open together err together.
    With `counted`, the totals are over those times and the scores `judged`, in place of those that histories know.
    Under a loss, a total is minus the summed loss. Totals are compared and averaged in units of the equal pool's mean
    loss, so that the outcome's units do not matter.
    """
    shape = [len(grid) for grid in grids.values()]
    log_weights = np.full(problem.present.shape, np.nan)
    leader, (leading, neighbours) = np.zeros(len(log_weights), np.int64), np.full((2, len(log_weights)), np.nan)
    totals, asked = np.zeros(prod(shape)), np.zeros(prod(shape))
    scores, judged = judged_by(problem, None), judged_by(problem, judged)
    unit, factor = np.ones((2, len(log_weights)))
    if by_loss(problem):
        history = history_of(problem)
        unit, factor[problem.past] = history.mean_units(0, problem.n_history), history.factor
        unit[np.isinf(unit)] = 1.0
    counts = np.zeros(len(log_weights), bool)
    counts[problem.past] = problem.tune[problem.past]
    waiting: dict[int, Floats] = {}  # the cells' scores at times whose outcome no history holds yet
    known, divisor = 0, overlap(problem) if temper else np.ones(len(log_weights))
    visited = np.ones(len(log_weights), bool)
    if (earlier := problem.checkpoint) is not None:  # of the old forecasts, only those with a new outcome are needed
        known, totals = earlier.n_history, earlier.totals.copy()
        visited[: earlier.n_forecasts] = False
        visited[problem.past[known:]] = True
    order = np.argsort(problem.n_history, kind="stable")
    # A forecast's history is longer than that of any forecast in it, so this order scores each one in time.
    for t in order[visited[order]].tolist():
        for time in problem.past[known : problem.n_history[t]].tolist():
            totals += waiting.pop(time, 0.0)
        known, present = max(known, problem.n_history[t]), problem.present[t]
        standing = totals / unit[t]
        leader[t], leading[t] = comparable(standing).argmax(), standing.max()
        if not present.any():
            continue
        cells, sizes, *distinct = weigh(t)
        row = distinct[0] if distinct else np.arange(len(cells))
        log_weights[t], neighbours[t] = -np.inf, sizes[leader[t]]
        if select == "average":
            log_weights[t, present] = log_sum(cells[row].T + log_softmax(standing / divisor[t]))
        else:
            log_weights[t, present] = cells[row[leader[t]]]
        if counts[t]:
            waiting[t] = factor[t] * _cell_scores(scores, t, present, cells)[row]
        if counted is not None and counted[t]:
            asked += _cell_scores(judged, t, present, cells)[row]
    places = np.unravel_index(leader, shape)
    chosen = {name: grid[place] + 0 * neighbours for (name, grid), place in zip(grids.items(), places, strict=True)}
    final = asked if counted is not None else totals + sum(waiting.values())
    return Search(Choice(log_weights, chosen, neighbours), leading, lambda: final)


def _cell_scores(scores: Floats | Losses, t: int, present: Bools, cells: Floats) -> Floats:
    """Each cell's log score at t, or minus its loss; 0 for all if the forecast cannot be scored."""
    if not isinstance(scores, Losses):
        own = scores[t, present]
        return log_sum(cells + np.fmax(own, -np.inf)) if np.isfinite(own).any() else np.zeros(len(cells))
    weights = np.zeros((len(cells), len(present)))
    weights[:, present] = np.exp(cells)
    losses = scores.cells(t, weights)
    return np.fmax(-losses, -np.inf) if np.isfinite(losses).any() else np.zeros(len(cells))


@dataclass(frozen=True)
class GridPool:
    """The `function` and `search` of a method whose `prepare(problem, **settings)` gives a `CellWeights`."""

    prepare: Callable[..., CellWeights]
    axes: tuple[str, ...]  # the grids whose product is the cells, the last varying fastest

    def __call__(self, problem: Problem, **settings: Any) -> Choice:
        """The pool's weights."""
        return self.search(problem, **settings).choice

    def search(
        self, problem: Problem, counted: Bools | None = None, judged: Floats | Losses | None = None, **settings: Any
    ) -> Search:
        """The pool's weights, and every cell's record."""
        select, temper = settings.pop("select"), settings.pop("temper", False)
        given = {name: np.array(value, float) if isinstance(value, list) else value for name, value in settings.items()}
        grids = {name: given[name] for name in self.axes}
        return online_grid_search(problem, grids, self.prepare(problem, **given), select, temper, counted, judged)


def require_least(settings: Settings, name: str, least: float) -> None:
    """Refuse a grid with too small a value."""
    if (value := min(settings[name])) < least:
        raise InputError(f"{name} holds {value:g}, which is too small. Use values of {least:g} or more.")
