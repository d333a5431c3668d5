"""The view of what a gain rests on."""

from functools import partial

import numpy as np
import pandas as pd

from backtest.analysis.selection import partial_note
from backtest.errors import InputError
from backtest.views import tables
from backtest.views.blocks import Block, Chart, Column, Picker, Row, Table, Words
from backtest.views.figures import robustness
from backtest.views.neighbours import NO_SPACE
from backtest.views.reader import Reader
from backtest.views.scene import Scene

QUICK_SECONDS = 2.0  # of estimated work, which is done without asking


def rows(scene: Scene, live: bool = True) -> list[Row]:
    """The view. Unless `live`, there is no menu to ask for a slow rerun."""
    reader, target = scene.reader, scene.target
    if not reader.local:
        raise InputError(NO_SPACE)
    quick = reader.rerun_seconds(target) < QUICK_SECONDS
    rerun = quick or scene.choices.rerun == "yes"
    found = reader.robustness(target, *scene.bounds, scene.baseline, rerun)
    asked = {"baseline": scene.baseline, **scene.period}
    menus: list[Block] = []
    if not quick:
        options = {"": "From the store alone", "yes": "Work them out again (up to 30 s)"}
        menus.append(Picker("rerun", "Grids and variables", options, "yes" * rerun, widest=300))
    charts = [Chart("spaces", partial(robustness.spaces, reader, target, **asked))]
    missing = []
    if rerun:
        charts.append(Chart("grids", partial(robustness.grids, reader, target, **asked)))
    else:
        what = "Gains across grids" + " and each variable's effect" * found.variables.empty
        how = "Ask for that in the menu above." if live else "`backtest robustness` does that."
        missing.append(f"{what} have to be worked out again, which takes a while here. {how}")
    if rerun or not found.variables.empty:
        charts.append(Chart("variables", partial(robustness.variables, reader, target, recompute=rerun, **asked)))
    if tested := robustness.with_placebos(reader):
        pool = scene.focus(tested)
        menus.append(scene.pool_picker(tested, pool, "Placebos of"))
        charts.append(Chart("placebos", partial(robustness.placebos, reader, target, pool, **asked)))
    else:
        missing.append(robustness.NO_PLACEBOS)
    blocks: list[Block] = [*charts, Words("\n".join(missing), "empty")] if missing else [*charts]
    warnings = [
        text.partition(" Name the targets with")[0] for text in found.warnings if text != partial_note(reader.stored)
    ]
    return [
        menus,
        *(blocks[first : first + 2] for first in range(0, len(blocks), 2)),
        [Words("\n".join(warnings), "warning")] if warnings else [],
        [Table("robustness", "How much of each gain comes from one time", found.gains, partial(_gains, reader))]
        if live
        else [],
    ]


def _gains(reader: Reader, frame: pd.DataFrame) -> list[Column]:
    colours = [reader.pens[pool].colour for pool in frame["pool"]]
    return [
        tables.names("pool", frame["pool"], colours, np.where(frame["lookahead"], "look-ahead", "").tolist()),
        tables.numbers("gain", frame["gain"], signed=True),
        tables.texts("largest time", frame["time"].fillna(""), "The time that gives most of the gain or loss."),
        tables.numbers("gain there", frame["time_gain"], signed=True),
        tables.numbers("share of the whole", frame["share"]),
    ]
