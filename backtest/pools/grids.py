"""Work along a method's grid: every cell's total, and one search cut into parts that run apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.core.ties import TIE_DECIMALS
from backtest.errors import InputError
from backtest.metrics import Losses
from backtest.pools.calling import run_pool
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice, Problem, Search
from backtest.pools.scoring import pool_score
from backtest.pools.search import judged_by

_NOISE = 1e-11  # parts reach the same total by different sums, which may then round apart


@dataclass(frozen=True)
class Lead:
    """One part of a grid: at each time its leading cell, that cell's weights, and its total over the history."""

    choice: Choice
    total: Floats  # (T,)


def grid_totals(
    method: Method, problem: Problem, settings: Settings, counted: Bools, log_scores: Floats | Losses | None = None
) -> tuple[dict[str, Floats], Floats]:
    """Total each cell of a grid, had it been used throughout.

    Parameters
    ----------
    method, problem, settings
        The pool, with settings from `Method.resolve`.
    counted
        Which times (T,) to sum over.
    log_scores
        The scores to judge by, if they differ from those that histories knew. For a pool that is tuned on
        `problem.losses` they are `Losses` too.

    Returns
    -------
    cells : dict of arrays
        Each cell's value of each parameter.
    totals : array
        Summed log scores, or minus the summed losses.

    Examples
    --------
    >>> problem = backtest.pools.evaluation.array_problem([[-1.0, -2.0]] * 3, [[0.0], [1.0], [3.0]], standardize="none")
    >>> method = backtest.pools.get_method("local_dm")
    >>> settings = method.resolve({"rho": [0, 5]})
    >>> grid_totals(method, problem, settings, np.ones(3, bool))[1].round(2).tolist()
    [-4.14, -3.64]
    """
    axes = np.meshgrid(*(np.array(settings[name], float) for name in method.grids), indexing="ij")
    cells = {name: axis.ravel() for name, axis in zip(method.grids, axes, strict=True)}
    if method.search is not None:
        return cells, method.search(problem, np.asarray(counted, bool), log_scores, **settings).totals()
    judged, totals = judged_by(problem, log_scores), []
    for cell in product(*(settings[name] for name in method.grids)):
        fixed = {name: [value] for name, value in zip(method.grids, cell, strict=True)}
        choice = run_pool(method, problem, {**settings, **fixed})
        scores = -judged.pool(choice.weights) if isinstance(judged, Losses) else pool_score(choice.log_weights, judged)
        totals.append(np.nansum(scores[counted]))
    return cells, np.array(totals)


def split_grid(method: Method, settings: Settings, parts: int) -> list[dict[str, Any]]:
    """Cut a grid into parts that can be searched apart. A search that averages its cells stays whole.

    Values are dealt out in turn, since wide calipers cost far more than narrow ones.

    Parameters
    ----------
    method, settings
        The pool, with settings from `Method.resolve`.
    parts
        The most parts to make.

    Returns
    -------
    list of dict
        The settings of each part.

    Examples
    --------
    >>> method = backtest.pools.get_method("local_dm")
    >>> settings = method.resolve({"rho": [0, 5]})
    >>> [part["rho"] for part in split_grid(method, settings, 4)]
    [[0.0], [5.0]]
    """
    name = next((name for name in method.grids if len(settings[name]) > 1), None)
    if name is None or method.search is None or settings.get("select", "best") != "best":
        return [dict(settings)]
    count = max(1, min(parts, len(settings[name])))
    return [{**settings, name: list(settings[name][first::count])} for first in range(count)]


def lead(method: Method, problem: Problem, settings: Settings) -> Lead:
    """Search one part of a grid.

    Parameters
    ----------
    method, problem, settings
        The pool, with settings from `Method.resolve`.

    Returns
    -------
    Lead

    Examples
    --------
    >>> problem = backtest.pools.evaluation.array_problem([[-1.0, -2.0]] * 3, [[0.0], [1.0], [3.0]], standardize="none")
    >>> method = backtest.pools.get_method("local_dm")
    >>> settings = method.resolve({"rho": [0, 5]})
    >>> lead(method, problem, settings).total.round(2).tolist()
    [0.0, -1.38, -2.57]
    """
    if method.search is None:
        return Lead(run_pool(method, problem, settings), np.zeros(len(problem.n_history)))
    search: Search = method.search(problem, **settings)
    return Lead(search.choice, search.leading)


def merge_leads(leads: Sequence[Lead]) -> Choice:
    """Join the parts of a grid search.

    Parameters
    ----------
    leads
        What `lead` gave for each entry of `split_grid`, in any order.

    Returns
    -------
    Choice
        That of the whole grid.

    Examples
    --------
    >>> problem = backtest.pools.evaluation.array_problem([[-1.0, -2.0]] * 3, [[0.0], [1.0], [3.0]], standardize="none")
    >>> method = backtest.pools.get_method("local_dm")
    >>> settings = method.resolve({"rho": [0, 5]})
    >>> parts = [lead(method, problem, part) for part in split_grid(method, settings, 2)]
    >>> merge_leads(parts).chosen["rho"].tolist()
    [0.0, 0.0, 5.0]
    """
    if not leads:
        raise InputError("merge_leads got no parts. Pass one Lead for each entry of split_grid.")
    choices, first = [part.choice for part in leads], leads[0].choice
    chosen = {name: np.array([choice.chosen[name] for choice in choices]) for name in first.chosen}  # (parts, T)
    totals = np.array([part.total for part in leads])
    best = totals.max(axis=0)
    behind = (totals.round(TIE_DECIMALS) < best.round(TIE_DECIMALS)) & (totals < best - _NOISE)
    winner, times = np.lexsort([*reversed(chosen.values()), behind], axis=0)[0], np.arange(len(best))
    log_weights = np.empty_like(first.log_weights)
    for place, choice in enumerate(choices):
        log_weights[winner == place] = choice.log_weights[winner == place]
    neighbours = None if first.neighbours is None else np.array([c.neighbours for c in choices])[winner, times]
    return Choice(log_weights, {name: values[winner, times] for name, values in chosen.items()}, neighbours)
