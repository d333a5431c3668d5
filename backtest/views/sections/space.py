"""The view of the pooling space, around one forecast."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from backtest.errors import InputError
from backtest.views import tables
from backtest.views.blocks import Chart, Column, Picker, Row, Table, Words
from backtest.views.canvas import Figure
from backtest.views.figures.space import clicked_time, local_skill, plane, space
from backtest.views.neighbours import NO_SPACE, Neighbourhood, has_caliper, neighbourhood
from backtest.views.scene import Scene, time_picker
from backtest.views.text import short

_MAPS = 4  # in a row


def rows(scene: Scene) -> list[Row]:
    """The view."""
    reader, target, choices = scene.reader, scene.one, scene.choices
    if not reader.local:
        raise InputError(NO_SPACE)
    pool = scene.focus(reader.local, [pool for pool in reader.local if has_caliper(reader, pool)])
    last = neighbourhood(reader, target, pool, None, *scene.bounds)
    time = choices.time if choices.time in last.spelled else None
    near = neighbourhood(reader, target, pool, time, *scene.bounds)
    z, variables = near.backtest.target.z, near.backtest.target.variables
    known = {name: name for name, values in zip(variables, z.T, strict=True) if not np.isnan(values).all()}
    x, y = plane(near, known.get(choices.x), known.get(choices.y))
    known |= {name: name for name in (x, y) if name}
    asked = {"pool": pool, "x": x, "y": y, "time": time, **scene.period}

    weights = near.expert_table()
    order = list(dict.fromkeys([*weights["expert"], *near.experts]))
    pages = {str(first + 1): order[first : first + _MAPS] for first in range(0, len(order), _MAPS)}
    page = choices.experts if choices.experts in pages else "1"
    options = {first: ", ".join(short(name, 18) for name in names) for first, names in pages.items()}
    menus = [
        scene.pool_picker(reader.local, pool),
        time_picker("time", "Forecast for", near.spelled, near.spelled[near.row]),
        Picker("x", "Across", known, x),
        Picker("y", "Up", known if y else {"": "best log score"} | known, y or ""),
    ]
    lines = min(len(weights), 6 if near.inside.any() else 13)
    listed = Table("neighbours", "Its neighbours", near.neighbour_table(), partial(_neighbours, near), lines=10 - lines)
    title, below = f"Skill and weights, {near.spelled[near.row]}", listed if near.inside.any() else None
    maps: list[Chart] = []
    for name in pages[page]:
        bar = name == pages[page][-1]
        draw = partial(local_skill, reader, target, name, colour_bar=bar, **asked)
        maps.append(Chart(f"skill-{len(maps)}", draw, share=1 + 0.055 * len(pages[page]) * bar))
    return [
        menus,
        [Words(near.explanation(), "verdict")],
        [
            Chart("space", partial(space, reader, target, **asked), _chosen, share=1.35),
            Table("weights", title, weights, partial(_weights, near), lines=lines, below=below),
        ],
        [Picker("experts", "Local skill of", options, page, widest=600)] if len(pages) > 1 else [],
        maps,
    ]


def _chosen(drawn: Figure, x: float, y: float) -> Mapping[str, str]:
    return {"time": time} if (time := clicked_time(drawn, x, y)) else {}


def _weights(near: Neighbourhood, frame: pd.DataFrame) -> list[Column]:
    colours = [near.reader.colours[name] for name in frame["expert"]]
    return [
        tables.names("expert", [short(name, 26) for name in frame["expert"]], colours),
        tables.numbers("neighbours", frame["local_mean"], f"Its mean {near.skill} among the neighbours.", like="score"),
        tables.numbers("all past", frame["history_mean"], f"Its mean {near.skill} in the whole history.", like="score"),
        tables.bars("weight", frame["weight"], colours),
        tables.numbers("scored", frame["score"], "Its log score, once the outcome was known."),
    ]


def _neighbours(near: Neighbourhood, frame: pd.DataFrame) -> list[Column]:
    best = tables.names("best expert", frame["best_expert"], [near.reader.colours[n] for n in frame["best_expert"]])
    return [tables.texts("time", frame["time"]), best, tables.numbers("distance", frame["distance"], like="score")]
