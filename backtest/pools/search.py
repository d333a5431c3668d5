"""Scores every cell of a grid as outcomes arrive, and follows the best cell or the average of all."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.logarithms import log_softmax, log_sum
from backtest.core.ties import comparable
from backtest.metrics import Losses
from backtest.pools.history import history_of
from backtest.pools.problem import Choice, Problem, Search

TAU = (0.5, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 50.0, 100.0)  # coarser than the paper's, since these pools run in NumPy


class Cells(NamedTuple):
    """What each of C cells gives for one forecast."""

    log_weights: Floats  # (C, present) or, where many cells coincide, the distinct rows alone
    neighbours: Floats | Ints  # (C,)
    rows: Ints | slice = slice(None)  # (C,) each cell's row of `log_weights`


CellWeights = Callable[[int], Cells]  # called with forecasts whose histories never shrink


@dataclass(frozen=True)
class GridPool:
    """A method's function, made from a way to weigh one forecast in every cell."""

    prepare: Callable[..., CellWeights]  # takes the problem and the settings, with each grid as an array
    axes: tuple[str, ...]  # the grids whose product is the cells, the last varying fastest

    def __call__(self, problem: Problem, **settings: Any) -> Choice:
        """The pool's weights."""
        return self.search(problem, **settings).choice

    def search(
        self,
        problem: Problem,
        counted: Bools | None = None,
        judged: Floats | Losses | None = None,
        *,
        select: str,
        temper: bool = False,
        **settings: Any,
    ) -> Search:
        """The pool's weights and every cell's total, in one pass over the forecasts.

        With `temper`, an average divides the totals by the overlap, since forecasts that are open together err
        together. With `counted`, the final totals are over those times and the scores `judged`. Under a loss, a total
        is minus the summed loss, and is compared in units of the equal pool's mean loss.
        """
        grids = {name: np.array(values, float) for name, values in settings.items() if isinstance(values, list)}
        weigh = self.prepare(problem, **settings | grids)
        axes = {name: grids[name] for name in self.axes}
        scores = judged_by(problem, None)
        judged = judged_by(problem, judged)
        history = history_of(problem)
        unit = np.nan_to_num(history.mean_units(0, problem.n_history), posinf=1.0)
        n_times = len(unit)
        factor = np.zeros(n_times)  # 0 for a forecast that does not count
        factor[problem.past] = problem.tune[problem.past] * history.factor
        divisor = overlap(problem) if temper else np.ones(n_times)

        log_weights = np.full(problem.present.shape, np.nan)
        leader = np.zeros(n_times, np.int64)
        leading, neighbours = np.full((2, n_times), np.nan)
        totals, counted_totals = np.zeros((2, prod(map(len, axes.values()))))
        waiting: dict[int, Floats] = {}  # the cells' scores at times whose outcome no history holds yet
        known = 0
        if problem.checkpoint is not None:
            known = problem.checkpoint.n_history
            totals += problem.checkpoint.totals
        for t in _visits(problem):
            for time in problem.past[known : problem.n_history[t]].tolist():
                totals += waiting.pop(time, 0.0)
            known = max(known, problem.n_history[t])
            standing = totals / unit[t]
            leader[t] = comparable(standing).argmax()
            leading[t] = standing.max()
            present = problem.present[t]
            if not present.any():
                continue
            cells = weigh(t)
            neighbours[t] = cells.neighbours[leader[t]]
            rows = np.arange(len(cells.log_weights))[cells.rows]
            log_weights[t] = -np.inf
            if select == "average":
                log_weights[t, present] = log_sum(cells.log_weights[rows].T + log_softmax(standing / divisor[t]))
            else:
                log_weights[t, present] = cells.log_weights[rows[leader[t]]]
            if factor[t]:
                waiting[t] = factor[t] * _cell_scores(scores, t, present, cells)
            if counted is not None and counted[t]:
                counted_totals += _cell_scores(judged, t, present, cells)
        choice = Choice(log_weights, chosen_values(axes, leader, neighbours), neighbours)
        return Search(choice, leading, lambda: totals + sum(waiting.values()) if counted is None else counted_totals)


def _visits(problem: Problem) -> list[int]:
    """The forecasts to weigh. A history is longer than that of any forecast in it, so each is scored in time."""
    order = np.argsort(problem.n_history, kind="stable")
    if problem.checkpoint is not None:  # of the old forecasts, only those with a new outcome are needed
        has_new_outcome = np.isin(order, problem.past[problem.checkpoint.n_history :])
        order = order[has_new_outcome | (order >= problem.checkpoint.n_forecasts)]
    return list(order.tolist())


def _cell_scores(scores: Floats | Losses, t: int, present: Bools, cells: Cells) -> Floats | float:
    """Each cell's log score at t, or minus its loss; 0 if the forecast cannot be scored."""
    if not isinstance(scores, Losses):
        own = scores[t, present]
        return log_sum(cells.log_weights + np.fmax(own, -np.inf))[cells.rows] if np.isfinite(own).any() else 0.0
    weights = np.zeros((len(cells.log_weights), len(present)))
    weights[:, present] = np.exp(cells.log_weights)
    losses = scores.cells(t, weights)
    return np.fmax(-losses, -np.inf)[cells.rows] if np.isfinite(losses).any() else 0.0


def chosen_values(grids: dict[str, Floats], cell: Ints, neighbours: Floats) -> dict[str, Floats]:
    """Each parameter's value in some cells (T,). Like the neighbours, it is NaN where no expert is present."""
    places = np.unravel_index(cell, [len(grid) for grid in grids.values()])
    return {name: grids[name][place] + 0 * neighbours for name, place in zip(grids, places, strict=True)}


def judged_by(problem: Problem, given: Floats | Losses | None) -> Floats | Losses:
    """The given scores, if they are of the kind that the problem is tuned on, or else the problem's own."""
    if problem.losses is not None:
        return given if isinstance(given, Losses) else problem.losses
    return problem.log_scores if given is None else given


def overlap(problem: Problem) -> Floats:
    """(T,) how many forecasts were open at once, on average over each history. At horizon h it tends to h."""
    count = np.arange(1, len(problem.past) + 1)
    open_at_once = count - problem.n_history[problem.past]
    return np.append(1.0, open_at_once.cumsum() / count)[problem.n_history]
