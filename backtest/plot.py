"""Every figure of the app and the report, as a function that returns an hvplot figure.

>>> from backtest import plot
>>> plot.save(plot.cumulative(results, "gdp") + plot.weights(results, "gdp"), "gdp.pdf").name
'gdp.pdf'
"""

import inspect
import os
from collections.abc import Callable
from functools import wraps
from inspect import Parameter
from pathlib import Path
from typing import Any

from backtest.core.files import write_bytes
from backtest.errors import InputError
from backtest.store import list_snapshots
from backtest.views import simulation
from backtest.views.context import Catalog, ViewContext, listed
from backtest.views.figure import Figure, Plot, bokeh_options, panels, render, show_in_notebook
from backtest.views.pages import explanation, forecasts, grid, nights, over_time, overview, robustness, space, variants
from backtest.views.pages import regimes as _regimes

__all__ = [
    "coverage", "cumulative", "estimation_error", "expected_score", "fan", "fluctuation", "forecast_parts",
    "grid_sensitivity", "grid_surface", "heat_map", "leaderboard", "local_skill", "members", "neighbours", "parameters",
    "pit", "placebos", "ranks", "regimes", "save", "scores", "skill_surface", "space_sensitivity",
    "specification_curve", "variables", "weight_parts", "weights", "weights_by_variable",
]  # fmt: skip

_KEYWORDS = ("baseline", "start", "end", "metric", "scale")  # of every figure of a store

_PARAMETERS = {
    "results": "path or xarray.Dataset\nA store, or what `run` or `open_results` returned.",
    "folder": "path\nA nightly folder.",
    "table": "pandas.DataFrame\nOne of the tables that `simulate` returns.",
    "target": "str or list of str, optional\nA target or a series. A list gives a panel for each. None stands for all.",
    "targets": "list of str, optional\nThe targets to show.",
    "pool": "str, optional\nA pool, a benchmark or an expert. The default is the leading pool without look-ahead.",
    "pools": "str or list of str, optional\nPools, benchmarks or experts. The default is the leading pools.",
    "expert": "str\nThe expert to show.",
    "point": "str, optional\nThe point of the pooling space. The default is the table's last.",
    "parameter": "str\n`rho`, `tau`, another parameter that a pool chooses, or `neighbours`.",
    "x": "str, optional\nThe pooling variable across.",
    "y": "str, optional\nThe pooling variable up.",
    "time": "optional\nThe time that is forecast. The default is the period's last that had neighbours.",
    "newest": "bool\nDraw the newest round, even for the name of a target.",
    "members": "bool\nDraw the newest round, with each member's median over it.",
    "colour_bar": "bool\nWhether to draw the colour scale.",
    "marked": "str, optional\nA target to outline.",
    "hint": "str\nText to add to the note.",
    "until": "str, optional\nThe name of the last snapshot to show.",
    "nights": "int\nHow many snapshots to show.",
    "baseline": "str, optional\nThe pool or expert that gains are measured from. The default is the study's own.",
    "metric": "str, optional\nWhat scores and gains are measured by. The default is the study's own.",
    "scale": "str, optional\n`natural`, `log` or `relative`. The default is the study's own.",
    "start": "optional\nThe first time. The default is the study's own.",
    "end": "optional\nThe last time. The default is the study's own.",
}


def _published(draw: Callable[..., Figure], leading: tuple[str, ...] = ("results", "target")) -> Callable[..., Plot]:
    """A drawing function as users call it: with `leading` and `_KEYWORDS` in place of its `view`, if it has one."""
    own = dict(inspect.signature(draw).parameters)
    if own.pop("view", None):
        source, *optional = leading
        first = [Parameter(source, Parameter.POSITIONAL_OR_KEYWORD)]
        first += [Parameter(name, Parameter.POSITIONAL_OR_KEYWORD, default=None) for name in optional]
        last = [Parameter(name, Parameter.KEYWORD_ONLY, default=None) for name in _KEYWORDS]
        signature = inspect.Signature([*first, *(own[name] for name in own if name not in leading), *last])
    else:
        signature = inspect.Signature(list(own.values()))

    @wraps(draw)
    def published(*args: Any, **kwargs: Any) -> Plot:
        given = signature.bind(*args, **kwargs).arguments
        asked = {name: value for name, value in given.items() if name in own}
        asked |= {name: listed(asked[name]) for name in asked.keys() & {"pools", "targets"}}  # arrays will do too
        views = [(view,) for view in _views(given[leading[0]], given)] if leading[0] in given else [()]
        with bokeh_options():
            return panels([draw(*view, **asked).standalone() for view in views])

    text, _, example = inspect.cleandoc(draw.__doc__ or "").partition(">>>")
    entries = (f"{name} : {_PARAMETERS[name]}".replace("\n", "\n    ") for name in signature.parameters)
    returns = "Returns\n-------\nholoviews.Overlay or holoviews.Layout\n    It composes with `+` and `*`."
    parts = text.strip(), "\n".join(["Parameters\n----------", *entries]), returns, f"Examples\n--------\n>>>{example}"
    published.__doc__ = "\n\n".join(parts)
    published.__module__ = __name__
    published.__signature__ = signature  # type: ignore[attr-defined]
    return published


def _views(source: Any, given: dict[str, Any]) -> list[ViewContext]:
    """What each panel draws."""
    if "folder" in given:  # the newest snapshot that has the target gives the colours
        catalogs = (Catalog(snapshot.store) for snapshot in reversed(list_snapshots(source)))
        source = next(
            (each for each in catalogs if given.get("target") in (None, *each.finished, *each.series)), source
        )
    catalog = source if isinstance(source, Catalog) else Catalog(source)
    choices = {name: given[name] for name in _KEYWORDS if given.get(name) is not None}
    target = given.get("target")
    targets: list[Any] = [target] if target is None or isinstance(target, str | int) else list(target)
    if not targets:
        raise InputError("The list of targets is empty. Name one or more, or pass None for all.")
    return [ViewContext(catalog, name, **choices) for name in targets]


leaderboard = _published(overview.leaderboard)
heat_map = _published(overview.heat_map, ("results",))
ranks = _published(nights.ranks, ("folder", "target"))
cumulative = _published(over_time.cumulative)
scores = _published(over_time.scores)
weights = _published(over_time.weights)
parameters = _published(over_time.parameters)
fan = _published(forecasts.fan)
pit = _published(forecasts.pit)
coverage = _published(forecasts.coverage)
grid_surface = _published(grid.grid_surface)
neighbours = _published(space.neighbours)
local_skill = _published(space.local_skill)
members = _published(explanation.members)
weight_parts = _published(explanation.weight_parts)
forecast_parts = _published(explanation.forecast_parts)
space_sensitivity = _published(robustness.space_sensitivity)
grid_sensitivity = _published(robustness.grid_sensitivity)
variables = _published(robustness.variables)
weights_by_variable = _published(robustness.weights_by_variable)
placebos = _published(robustness.placebos)
specification_curve = _published(variants.specification_curve)
regimes = _published(_regimes.regimes)
fluctuation = _published(_regimes.fluctuation)
skill_surface = _published(simulation.skill_surface)
estimation_error = _published(simulation.estimation_error)
expected_score = _published(simulation.expected_score)


def save(figure: Plot, path: str | os.PathLike[str], dpi: int = 200) -> Path:
    """Write a figure to a file, without a browser.

    Parameters
    ----------
    figure : HoloViews object
        A figure of this module, or any composition of hvplot figures.
    path : path
        Its ending gives the format. Matplotlib draws `.png`, `.svg` and `.pdf`; `.html` is Bokeh's, and works offline.
    dpi : int
        The resolution of a PNG.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> backtest.plot.save(backtest.plot.cumulative(results, "gdp"), "gdp.png").name
    'gdp.png'
    """
    path = Path(path)
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf", "html"):
        raise InputError(f"{path}: a figure's file must end in one of .png, .svg, .pdf and .html.")
    return write_bytes(path, render(figure, kind, dpi, path.stem), force=True)


show_in_notebook()
