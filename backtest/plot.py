"""Every figure of the app and the report, as a function that returns a HoloViews object.

>>> from backtest import plot
>>> plot.save(plot.cumulative("macro.zarr", "tcpi"), "tcpi.pdf")  # doctest: +SKIP
"""

from backtest.views.figures.forecasts import coverage, fan, pit
from backtest.views.figures.over_time import chosen, cumulative, scores, weights
from backtest.views.figures.robustness import grids, placebos, spaces, variables
from backtest.views.figures.simulation import estimation_error, expected_score, skill_surface
from backtest.views.figures.space import local_skill, space
from backtest.views.figures.standings import heat_map, leaderboard, ranks
from backtest.views.figures.surface import grid
from backtest.views.saving import save, show_in_notebook

__all__ = [
    "chosen", "coverage", "cumulative", "estimation_error", "expected_score", "fan", "grid", "grids", "heat_map",
    "leaderboard", "local_skill", "pit", "placebos", "ranks", "save", "scores", "skill_surface", "space", "spaces",
    "variables", "weights",
]  # fmt: skip

show_in_notebook()
