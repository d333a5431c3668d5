"""The view over time: when pools gained, whom they trusted, and what they chose."""

from functools import partial

import numpy as np

from backtest import analysis
from backtest.views.blocks import Chart, Download, Row, Words
from backtest.views.figures import over_time
from backtest.views.reader import MAX_LINES
from backtest.views.scene import Scene


def rows(scene: Scene) -> list[Row]:
    """The view."""
    reader, target, period = scene.reader, scene.one, scene.period
    focus = scene.focus(reader.pools, reader.local)
    running = partial(
        over_time.cumulative, reader, scene.target, _lines(scene, focus), baseline=scene.baseline, **period
    )
    export = partial(analysis.export, reader.results, target=target, pool=focus)
    found: list[Row] = [[Chart("cumulative", running)]]
    if scene.target is None:
        found.append([Words(f"The figures below show one target, {target}. Choose another from the Target menu.")])
    found += [
        [
            scene.pool_picker(reader.pools, focus, "Pool in detail"),
            Download("scores", "Download its scores", lambda: export("scores")),
            Download("weights", "Download its weights", lambda: export("weights")),
        ],
        [Chart("scores", partial(over_time.scores, reader, target, focus, **period))],
        [Chart("weights", partial(over_time.weights, reader, target, focus, **period))],
    ]
    chosen = parameter_rows(scene, focus)
    return found + (chosen or [[Words(f"{focus} chooses no parameter, and has no caliper.", "empty")]])


def _lines(scene: Scene, focus: str) -> list[str]:
    """The chosen pools, or else the leading ones with the pool in detail among them."""
    reader = scene.reader
    shown = reader.chosen_pools(scene.pools, scene.target, *scene.bounds)
    if scene.pools or focus in shown:
        return shown
    return [*reader.chosen_pools(None, scene.target, *scene.bounds, most=MAX_LINES - 1), focus]


def parameter_rows(scene: Scene, pool: str, counts: bool = True) -> list[Row]:
    """A figure for each parameter that a pool chose, and one for its count of neighbours."""
    reader, target = scene.reader, scene.one
    names = [name for name in over_time.parameters(reader) if counts or name != "neighbours"]
    return [
        [Chart(name, partial(over_time.chosen, reader, target, pool, parameter=name, **scene.period))]
        for name in names
        if not np.isnan(reader.series(name, target, [pool])).all()
    ]
