"""The figures of the simulation study."""

from collections.abc import Sequence

import pandas as pd

from backtest.errors import InputError, join_names, suggest
from backtest.views import marks, scales, style
from backtest.views.figure import NARROW, Figure
from backtest.views.marks import LEVELS
from backtest.views.style import parameter_label


def skill_surface(table: pd.DataFrame, expert: str | None = None) -> Figure:
    """Draw an expert's true local ELPD over the plane or, without `expert`, the difference between two experts.

    The table has the columns expert, x1, x2 and elpd, on a regular grid.

    >>> figure = backtest.plot.skill_surface(backtest.simulate(replications=2).surfaces)
    """
    rows, name = simulated(table, ["expert", "x1", "x2", "elpd"], expert)
    elpd = rows.set_index(["x1", "x2"])["elpd"]
    names = table["expert"].unique()
    title = f"Local ELPD of {name}"
    note = "This is the expected log score at each point. Higher is better."
    limits = scales.colour_limits(table["elpd"])
    colours = marks.SEQUENTIAL
    label = "ELPD"
    if expert is None and len(names) == 2:
        elpd = table[table["expert"] == names[0]].set_index(["x1", "x2"])["elpd"] - elpd
        title = f"Local ELPD: {names[0]} minus {name}"
        note = f"Blue is where {names[0]} is better."
        limits = scales.symmetric_limits(elpd)
        colours = marks.DIVERGING
        label = "difference in ELPD"
    image = marks.image(elpd.rename_axis(["x", "y"]).reset_index(), "elpd", {label: "elpd"}, limits, cmap=colours)
    axes = {"xlabel": "x₁", "ylabel": "x₂", "clabel": label, "show_grid": False, "padding": 0}
    return Figure([image], title, note, axes, 360, NARROW)


def estimation_error(table: pd.DataFrame, point: str | None = None) -> Figure:
    """Draw the spread of the caliper's error in an expert's local ELPD at one point, against its width.

    The table has the columns point, rho and error, with one row for each replication.

    >>> figure = backtest.plot.estimation_error(backtest.simulate(replications=2).errors)
    """
    rows, point = simulated(table, ["point", "rho", "error"], point)
    spread = rows.dropna().groupby("rho")["error"].quantile(list(LEVELS.values())).unstack()
    spread = spread.set_axis(list(LEVELS), axis=1).reset_index()
    layers = [*marks.fan_layers(spread, "rho", style.LineStyle(style.POOL_COLOURS[0]), "middle {}%"), marks.rule(y=0)]
    note = "It covers the replications in which the caliper held a forecast."
    axes = {"xlabel": parameter_label("rho"), "ylabel": "estimate minus truth"}
    return Figure(layers, f"Error in the estimate of local ELPD at z = {point}", note, axes)


def expected_score(table: pd.DataFrame, point: str | None = None) -> Figure:
    """Draw each pool's expected log score at one point, against the caliper's width.

    The table has the columns point, pool, rho and score, with one row for each replication.

    >>> figure = backtest.plot.expected_score(backtest.simulate(replications=2).scores)
    """
    rows, point = simulated(table, ["point", "pool", "rho", "score"], point)
    means = rows.groupby(["pool", "rho"], as_index=False)["score"].mean()
    colours = style.pool_colours(rows["pool"].unique())
    tips = {"pool": "pool", "ρ": "rho", "score": "score"}
    layers = [
        marks.line(own, "rho", "score", style.LineStyle(colours[name]), tips, label=name)
        for name, own in means.groupby("pool")
    ]
    axes = {"xlabel": parameter_label("rho"), "ylabel": "expected log score"}
    return Figure(layers, f"Expected log score at z = {point}", "The mean over replications. Higher is better.", axes)


def simulated(table: pd.DataFrame, columns: Sequence[str], wanted: str | None = None) -> tuple[pd.DataFrame, str]:
    """The rows of a table of the simulation with one value in the first of `columns`. Unless named, it is the last."""
    if not isinstance(table, pd.DataFrame) or table.empty or not set(columns) <= set(table.columns):
        raise InputError(f"This figure takes a table of the simulation, with the columns {join_names(columns)}.")
    known = list(table[columns[0]].unique())
    wanted = known[-1] if wanted is None else wanted
    if wanted not in known:
        raise InputError(f'The table has no {columns[0]} "{wanted}". {suggest(str(wanted), known)}')
    return table.loc[table[columns[0]] == wanted, list(columns[1:])], wanted
