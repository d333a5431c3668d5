"""Work along a method's grid: every cell's total, and one search cut into parts that run apart."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from backtest.core.arrays import Bools, Floats
from backtest.core.ties import TIE_DECIMALS
from backtest.metrics import Losses
from backtest.pools.calling import run_pool
from backtest.pools.method import Method, Settings
from backtest.pools.problem import Choice, Problem
from backtest.pools.scoring import pool_score
from backtest.pools.search import judged_by

_NOISE = 1e-11  # parts reach the same total by different sums, which may then round apart


def grid_totals(
    method: Method, problem: Problem, settings: Settings, counted: Bools, judged: Floats | Losses | None = None
) -> tuple[dict[str, Floats], Floats]:
    """Each cell's parameters, and its total over the `counted` times (T,), had it been used throughout.

    A total is a summed log score, or minus a summed loss. `judged` are the scores or the losses to judge by, if they
    differ from those that the histories knew.
    """
    axes = np.meshgrid(*(np.array(settings[name], float) for name in method.grids), indexing="ij")
    cells = {name: axis.ravel() for name, axis in zip(method.grids, axes, strict=True)}
    if method.search is not None:
        return cells, method.search(problem, np.asarray(counted, bool), judged, **settings).totals()
    judged = judged_by(problem, judged)
    totals = []
    for cell in product(*(settings[name] for name in method.grids)):
        fixed = {name: [value] for name, value in zip(method.grids, cell, strict=True)}
        choice = run_pool(method, problem, {**settings, **fixed})
        scores = -judged.pool(choice.weights) if isinstance(judged, Losses) else pool_score(choice.log_weights, judged)
        totals.append(np.nansum(scores[counted]))
    return cells, np.array(totals)


def split_grid(method: Method, settings: Settings, parts: int) -> list[dict[str, Any]]:
    """Cut a grid into parts that can be searched apart. A search that averages its cells stays whole.

    Values are dealt out in turn, since wide calipers cost far more than narrow ones.
    """
    name = next((name for name in method.grids if len(settings[name]) > 1), None)
    if name is None or method.search is None or settings.get("select", "best") != "best":
        return [dict(settings)]
    count = max(1, min(parts, len(settings[name])))
    return [{**settings, name: list(settings[name][first::count])} for first in range(count)]


def merge_parts(choices: Sequence[Choice], leading: Floats) -> Choice:
    """The choice of a whole grid, from those of its parts in any order, and their `Search.leading` (parts, T)."""
    chosen = {name: np.array([choice.chosen[name] for choice in choices]) for name in choices[0].chosen}
    best = leading.max(axis=0)
    behind = (leading.round(TIE_DECIMALS) < best.round(TIE_DECIMALS)) & (leading < best - _NOISE)
    winner = np.lexsort([*reversed(chosen.values()), behind], axis=0)[0]  # a tie goes to the first cell of the grid
    rows = [np.flatnonzero(winner == part) for part in range(len(choices))]
    return Choice.assemble([(own, choice[own]) for own, choice in zip(rows, choices, strict=True)])
