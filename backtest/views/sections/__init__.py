"""The views, one a file: each turns a `Scene` into rows of blocks."""

from collections.abc import Callable
from dataclasses import dataclass

from backtest.errors import BacktestError
from backtest.views.blocks import Row, Words
from backtest.views.scene import Scene
from backtest.views.sections import forecasts, grid, nights, over_time, overview, robustness, space


@dataclass(frozen=True)
class View:
    """One tab of the app."""

    title: str
    make: Callable[[Scene], list[Row]]
    one_target: bool = False  # it has nothing to say of all targets together
    nightly: bool = False

    def rows(self, scene: Scene) -> list[Row]:
        """The view's blocks, or why it has none."""
        try:
            return self.make(scene)
        except BacktestError as error:
            return [[Words.of(error)]]


VIEWS = {
    "overview": View("Overview", overview.rows),
    "time": View("Over time", over_time.rows),
    "grid": View("Grid", grid.rows, one_target=True),
    "space": View("Pooling space", space.rows, one_target=True),
    "robustness": View("Robustness", robustness.rows),
    "forecasts": View("Forecasts", forecasts.rows),
    "nights": View("Night to night", nights.rows, nightly=True),
}
