"""The views of the app and the report. Each module holds one view's data, figures and layout."""

from collections.abc import Callable
from dataclasses import dataclass

from backtest.views.page import Page, Row, Scope, or_why
from backtest.views.pages import forecasts, grid, nights, over_time, overview, regimes, robustness, space, variants


@dataclass(frozen=True)
class View:
    """One tab of the app."""

    title: str
    layout: Callable[[Page], list[Row]]
    scope: Scope = "any"
    applies: Callable[[Page], bool] = lambda page: True

    def rows(self, page: Page) -> list[Row]:
        """Its blocks, or why it has none."""
        return or_why(self.layout, page)


VIEWS = {
    "overview": View("Overview", overview.layout),
    "time": View("Over time", over_time.layout),
    "grid": View("Grid", grid.layout, "target"),
    "space": View("Pooling space", space.layout, "target"),
    "robustness": View("Robustness", robustness.layout),
    "variants": View("Variants", variants.layout, applies=lambda page: bool(page.catalog.attrs.get("variants"))),
    "regimes": View("Regimes", regimes.layout),
    "forecasts": View("Forecasts", forecasts.layout, "series"),
    "nights": View("Night to night", nights.layout, applies=lambda page: bool(page.catalog.snapshot)),
}
