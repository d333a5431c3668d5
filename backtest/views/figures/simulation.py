"""Figures of the simulation study, drawn from its tidy tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from backtest.errors import InputError, join_names, suggest
from backtest.views import marks
from backtest.views.canvas import Axis, Figure, Key, figure
from backtest.views.colours import POOL_COLOURS, RULE, Pen, pool_pens, tint
from backtest.views.marks import Scale


def _checked(table: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or table.empty or not set(columns) <= set(table.columns):
        raise InputError(f"This figure takes a table of the simulation, with the columns {join_names(columns)}.")
    return table[list(columns)]


def _only(table: pd.DataFrame, column: str, wanted: str | None) -> tuple[pd.DataFrame, str]:
    """The rows with one value in a column. Unless named, its last."""
    known = list(table[column].unique())
    wanted = known[-1] if wanted is None else wanted
    if wanted not in known:
        raise InputError(f'The table has no {column} "{wanted}". {suggest(str(wanted), known)}')
    return table[table[column] == wanted], wanted


def skill_surface(table: pd.DataFrame, expert: str | None = None) -> Figure:
    """An expert's true local ELPD over the plane or, without one, where each of the experts is best.

    The table has the columns x1, x2, expert and elpd, on a regular grid.
    """
    table = _checked(table, ["x1", "x2", "expert", "elpd"])
    names = list(table["expert"].unique())
    layers = {name: rows.pivot_table("elpd", "x2", "x1") for name, rows in table.groupby("expert")}
    x, y = layers[names[0]].columns.to_numpy(float), layers[names[0]].index.to_numpy(float)
    if expert is None and len(names) == 2:
        values = (layers[names[0]] - layers[names[1]]).to_numpy()
        scale, title = Scale.about_zero("difference in ELPD", values), f"Local ELPD: {names[0]} less {names[1]}"
        note = f"Blue is where {names[0]} is better, red where {names[1]} is."
    else:
        expert = _only(table, "expert", expert)[1]
        values, scale = layers[expert].to_numpy(), Scale.over("ELPD", table["elpd"].to_numpy(float))
        title, note = f"Local ELPD of {expert}", "The expected log score at each point. Higher is better."
    return figure(
        [marks.surface(x, y, {"elpd": values}, scale, {scale.label: "elpd"})],
        title,
        Axis("x₁", (x[0], x[-1])),
        Axis("x₂", (y[0], y[-1])),
        note=note,
        height=440,
        grid=False,
        narrow=True,
    )


def estimation_error(table: pd.DataFrame, point: str | None = None) -> Figure:
    """The spread of the caliper's error in an expert's local ELPD at one point, against its width.

    The table has the columns point, rho and error, with one row a replication.
    """
    rows, point = _only(_checked(table, ["point", "rho", "error"]), "point", point)
    spread = rows.dropna().groupby("rho")["error"].quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack()
    frame = spread.set_axis(["low90", "low50", "median", "high50", "high90"], axis=1).reset_index()
    colour = POOL_COLOURS[0]
    pale, mid = tint(colour, 0.2), tint(colour, 0.45)
    return figure(
        [
            marks.band(frame, "rho", "low90", "high90", pale),
            marks.band(frame, "rho", "low50", "high50", mid),
            marks.rule(y=0, colour=RULE),
            marks.line(frame, "rho", "median", Pen(colour), {"ρ": "rho", "median error": "median"}),
        ],
        f"Error in the estimate of local ELPD at z = {point}",
        Axis.around("caliper width ρ", frame["rho"]),
        Axis.around("estimate less truth", frame[["low90", "high90"]].to_numpy(), [0]),
        note="Over replications in which the caliper held a forecast.",
        legend=[Key("median", colour, "solid"), Key("middle 50%", mid), Key("middle 90%", pale)],
    )


def expected_score(table: pd.DataFrame, point: str | None = None) -> Figure:
    """Each pool's expected log score at one point, against the caliper's width.

    The table has the columns point, pool, rho and score, with one row a replication.
    """
    rows, point = _only(_checked(table, ["point", "pool", "rho", "score"]), "point", point)
    names = list(rows["pool"].unique())
    pens, widths = pool_pens(names), np.unique(rows["rho"].dropna())
    lines, heights = [], []
    for name in names:
        own = rows[rows["pool"] == name]
        frame = own.groupby("rho")["score"].mean().reset_index()
        tips = {"pool": "pool", "ρ": "rho", "expected log score": "score"}
        lines.append(marks.line(frame.assign(pool=name), "rho", "score", pens[name], tips))
        heights.append(frame["score"].to_numpy())
    return figure(
        lines,
        f"Expected log score at z = {point}",
        Axis.around("caliper width ρ", widths),
        Axis.around("expected log score", *heights),
        note="The mean over replications. Higher is better.",
        legend=[Key(name, pens[name].colour, pens[name].dash) for name in names],
    )
