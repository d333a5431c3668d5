"""The view of a nightly folder: ranks from snapshot to snapshot."""

from functools import partial

import numpy as np
import pandas as pd

from backtest.views import tables
from backtest.views.blocks import Chart, Column, Row, Table
from backtest.views.colours import GREY
from backtest.views.figures.standings import night_label, rank_table, ranks
from backtest.views.scene import Scene


def rows(scene: Scene) -> list[Row]:
    """The view."""
    reader = scene.reader
    table = rank_table(scene.folder, scene.target, *scene.bounds)

    def columns(frame: pd.DataFrame) -> list[Column]:
        known = {*reader.pools, *reader.experts}
        colours = [reader.pen(name).colour if name in known else GREY for name in frame["pool"]]
        return [
            tables.texts("snapshot (UTC)", map(night_label, frame["snapshot"])),
            tables.names("pool", frame["pool"], colours, np.where(frame["lookahead"], "look-ahead", "").tolist()),
            tables.numbers("rank", frame["rank"]),
            tables.numbers("n", frame["n"], "The forecasts scored."),
            tables.numbers("gain over equal", frame["gain"], signed=True),
        ]

    newest_first = table.sort_values("snapshot", ascending=False, kind="stable")
    return [
        [Chart("ranks", partial(ranks, scene.folder, scene.target, scene.pools, **scene.period))],
        [Table("ranks", "Ranks in each snapshot", newest_first, columns)],
    ]
