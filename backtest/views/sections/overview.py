"""The first view: the verdict, the leaderboard, and each pool's gain on each target."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.selection import partial_note
from backtest.analysis.summary import judge
from backtest.errors import BacktestError
from backtest.views import tables
from backtest.views.blocks import Chart, Column, Picker, Row, Table, Words
from backtest.views.canvas import Figure
from backtest.views.figures.over_time import cumulative
from backtest.views.figures.standings import MAX_TARGETS, clicked_cell, heat_map
from backtest.views.reader import Reader, is_expert
from backtest.views.scene import Scene
from backtest.views.text import short


def rows(scene: Scene, live: bool = True) -> list[Row]:
    """The view. Unless `live`, nothing in it asks for a click."""
    reader = scene.reader
    board = reader.standings(scene.target, *scene.bounds, scene.baseline)
    verdict = Words(" ".join(judge(board.totals)), "verdict")
    frame = board.frame.assign(against=board.totals.scope.against)
    if scene.pools:
        frame = frame[frame["pool"].isin([*scene.pools, scene.baseline])]
    notes = [note for note in (*board.remarks, *board.warnings) if note != partial_note(reader.stored)]
    title = f"Leaderboard: {short(reader.about(scene.target), 40)}"
    table = Table("leaderboard", title, frame, partial(_columns, reader), list(map(without_flags, notes)), share=1.35)
    running = Chart(
        "cumulative", lambda: cumulative(reader, scene.target, scene.pools, baseline=scene.baseline, **scene.period)
    )
    if len(reader.finished) < 2:
        return [[verdict], [table], [running]]

    pages = [reader.finished[first : first + MAX_TARGETS] for first in range(0, len(reader.finished), MAX_TARGETS)]
    options = {str(number): f"{short(page[0], 18)} to {short(page[-1], 18)}" for number, page in enumerate(pages, 1)}
    page = scene.choices.page if scene.choices.page in options else ""
    targets = pages[int(page) - 1] if page else None
    asked: dict[str, Any] = {
        "baseline": scene.baseline,
        "marked": scene.target,
        "hint": "Click a cell to open it." * live,
    }
    gains = Chart("heat-map", partial(heat_map, reader, targets, scene.pools, **asked, **scene.period), _opened)
    if len(reader.finished) <= 6 and max(map(len, frame["pool"])) <= 26 and not frame["lookahead"].any():
        return [[verdict], [table, gains], [running]]
    if len(pages) == 1:
        return [[verdict], [table], [gains], [running]]
    menu = Picker("page", "Targets in the heat map", {"": "An even sample"} | options, page)
    return [[verdict], [table], [gains], [menu], [running], [] if scene.target else [_by_target(scene)]]


def without_flags(note: str) -> str:
    """A note of the command line's leaderboard, with the page's menu in place of its flag."""
    return note.replace("--against NAME ranks", "Choosing it as the baseline ranks")


def pool_names(reader: Reader, frame: pd.DataFrame) -> tuple[Column, list[str]]:
    """A leaderboard's names with their tags, and their colours."""
    experts = is_expert(frame)
    colours = [reader.pen(*row).colour for row in zip(frame["pool"], experts, strict=True)]
    tags = np.where(frame["lookahead"], "look-ahead", np.where(experts, frame["method"], ""))
    return tables.names("pool", frame["pool"], colours, tags.tolist()), colours


def _columns(reader: Reader, frame: pd.DataFrame) -> list[Column]:
    named, colours = pool_names(reader, frame)
    columns = [
        tables.numbers("rank", frame["rank"]),
        named,
        tables.numbers("score", frame["score"], "The sum of log scores. Higher is better."),
        tables.numbers("gain", frame["gain"], "The score less the baseline's.", signed=True),
        tables.intervals("95% interval", frame, colours, "Of the gain, taken alone, by a block bootstrap."),
        tables.numbers("adjusted p", frame["p_adjusted"], "The p-value of the gain, adjusted for the number of pools."),
    ]
    if frame["n"].nunique() > 1:
        columns.insert(2, tables.numbers("n", frame["n"], "The forecasts scored."))
    if "placebo_p" in frame:
        columns.append(tables.numbers("placebo p", frame["placebo_p"], "The share of placebos that did as well."))
    if "mean_rank" in frame and len(reader.finished) > 6:
        columns.append(tables.numbers("mean rank", frame["mean_rank"], "Over the targets."))
        columns.append(tables.bars("targets won", frame["share_won"], colours))
    return columns


def _opened(drawn: Figure, x: float, y: float) -> Mapping[str, str]:
    cell = clicked_cell(drawn, x, y)
    return {"view": "time", "target": cell[0], "focus": cell[1]} if cell else {}


def _by_target(scene: Scene) -> Table | Words:
    """Each target's best pool without look-ahead."""
    reader = scene.reader
    try:
        totals = reader.standings(None, *scene.bounds, scene.baseline).totals
    except BacktestError as error:
        return Words.of(error)
    honest = np.array([row for row, pool in enumerate(reader.pools) if pool not in reader.lookahead])
    scored = np.flatnonzero(totals.n[:, totals.scope.baseline])
    best = honest[totals.score[np.ix_(scored, honest)].argmax(axis=1)]
    columns = {
        "target": np.array(reader.targets, object)[totals.scope.targets[scored]],
        "best_pool": np.array(reader.pools, object)[best],
        "n": totals.n[scored, best],
        "gain": totals.gain[scored, best],
    }

    def shown(frame: pd.DataFrame) -> list[Column]:
        best = tables.names("best pool", frame["best_pool"], [reader.pens[pool].colour for pool in frame["best_pool"]])
        gain = tables.numbers("gain", frame["gain"], signed=True)
        return [tables.texts("target", frame["target"]), best, tables.numbers("n", frame["n"]), gain]

    frame = pd.DataFrame(columns).sort_values("gain", ascending=False, kind="stable")
    return Table("targets", "The best pool for each target, in hindsight", frame, shown)
