"""The view of a pool's grid."""

from functools import partial

import pandas as pd

from backtest.errors import InputError
from backtest.views import tables
from backtest.views.blocks import Chart, Column, Row, Table, Words
from backtest.views.figures.surface import NO_GRID, grid, surface_of, with_tau
from backtest.views.scene import Scene
from backtest.views.sections.over_time import parameter_rows
from backtest.views.text import number, setting, symbol


def rows(scene: Scene, live: bool = True) -> list[Row]:
    """The view. Unless `live`, it leaves out the figures over time."""
    reader, target = scene.reader, scene.one
    if not reader.gridded:
        raise InputError(NO_GRID)
    pool = scene.focus(reader.gridded, with_tau(reader))
    menu = scene.pool_picker(reader.gridded, pool)
    try:
        surface = surface_of(reader, target, pool, *scene.bounds)
    except InputError as error:
        return [[menu], [Words.of(error)]]
    cell = ", ".join(f"{symbol(name)} = {setting(surface.best[name])}" for name in surface.parameters)
    how = "Averaging its cells by their record so far" if reader.averages(pool) else "Choosing its cell as it went"
    words = (
        f"{how}, {reader.label(pool)} gained {number(surface.earned, True)} over equal on {target}. The best fixed "
        f"cell, {cell}, gains {number(surface.best['gain'], True)}, but only hindsight shows it to be the best."
    ) + " A cell counts as chosen when it leads the average." * reader.averages(pool)

    def columns(frame: pd.DataFrame) -> list[Column]:
        return [
            *(tables.numbers(symbol(name), frame[name]) for name in surface.parameters),
            tables.numbers("gain", frame["gain"], "Over equal, had this cell been used throughout.", signed=True),
            tables.numbers("times chosen", frame["times_chosen"]),
        ]

    cells = surface.cells.sort_values("gain", ascending=False, kind="stable")
    return [
        [menu, Words(words, "verdict")],
        [
            Chart("grid", partial(grid, reader, target, pool, **scene.period), share=2.9),
            Table("grid", "Cells, in hindsight", cells.assign(lookahead=pool in reader.lookahead), columns, most=200),
        ],
        *(parameter_rows(scene, pool, counts=False) if live else ()),
    ]
