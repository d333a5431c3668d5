"""The view of pooled distributions: what was forecast, and how well calibrated it was."""

from functools import partial

import pandas as pd

from backtest.errors import BacktestError, InputError
from backtest.views import tables
from backtest.views.blocks import Chart, Column, Row, Table, Words
from backtest.views.figures import forecasts
from backtest.views.reader import Reader
from backtest.views.scene import Scene
from backtest.views.sections.overview import pool_names
from backtest.views.text import short

_METRICS = {
    "mean_score": ("mean log score", "Higher is better."),
    "crps": ("CRPS", "The mean continuous ranked probability score. Lower is better."),
    "wis": ("WIS", "The mean weighted interval score. Lower is better."),
    "relative_wis": ("relative WIS", "As a multiple of the baseline's."),
    "cover50": ("50% coverage", "The share of outcomes inside the 50% interval."),
    "cover90": ("90% coverage", "The share of outcomes inside the 90% interval."),
}


def rows(scene: Scene) -> list[Row]:
    """The view."""
    reader, period = scene.reader, scene.period
    if "pit" not in reader.stored:
        raise InputError(forecasts.NO_DISTRIBUTIONS)
    pool = scene.focus(reader.pools)
    return [
        [scene.pool_picker(reader.pools, pool)],
        [Chart("fan", partial(forecasts.fan, reader, scene.one, pool, **period))],
        [
            Chart("pit", partial(forecasts.pit, reader, scene.target, pool, **period)),
            Chart("coverage", partial(forecasts.coverage, reader, scene.target, scene.pools, **period)),
        ],
        [_metrics(scene)],
    ]


def _metrics(scene: Scene) -> Table | Words:
    try:
        frame = scene.reader.standings(scene.target, *scene.bounds, scene.baseline).frame
    except BacktestError as error:
        return Words.of(error)
    title = f"Other scores: {short(scene.reader.about(scene.target), 40)}"
    return Table("metrics", title, frame, partial(_columns, scene.reader))


def _columns(reader: Reader, frame: pd.DataFrame) -> list[Column]:
    metrics = [
        (tables.measures if name in ("crps", "wis") else tables.numbers)(heading, frame[name], tip)
        for name, (heading, tip) in _METRICS.items()
        if name in frame
    ]
    return [pool_names(reader, frame)[0], tables.numbers("n", frame["n"], "The forecasts scored."), *metrics]
