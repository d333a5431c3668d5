"""Figures of the pooling space: who was best where, and each expert's local skill."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from backtest import pools
from backtest.core.arrays import Floats, Ints
from backtest.errors import InputError, suggest
from backtest.pools.history import history_scores
from backtest.views import marks
from backtest.views.canvas import Axis, Figure, figure
from backtest.views.colours import GREY, INK
from backtest.views.figures.over_time import expert_keys, foremost
from backtest.views.marks import Scale
from backtest.views.neighbours import Neighbourhood, neighbourhood
from backtest.views.reader import Bound, Source, reading
from backtest.views.text import LOOKAHEAD, short

MAX_POINTS = 4000
_STEPS = 40  # along each side of a map of skill
_WIDTH = 0.75  # of its caliper, in standard deviations
_FEWEST = 3  # forecasts behind a cell that is coloured


def plane(near: Neighbourhood, x: str | None, y: str | None) -> tuple[str, str | None]:
    """The two variables to draw. Unless named, the first of the pool's space. A lone one has no partner."""
    known, space = near.backtest.target.variables, near.backtest.pool.space
    assert space is not None
    for name in (x, y):
        if name is not None and name not in known:
            raise InputError(f'There is no pooling variable "{name}". {suggest(name, known)}')
    x = x or next((name for name in space.variables if name != y), space.variables[0])
    return x, y if y and y != x else next((name for name in space.variables if name != x), None)


def _values(near: Neighbourhood, name: str) -> Floats:
    target = near.backtest.target
    return target.z[:, target.variables.index(name)]


def _label(near: Neighbourhood, name: str) -> str:
    """A variable's name, marked if only look-ahead spaces have it."""
    spaces = [space for space in near.reader.attrs["spaces"].values() if name in space["variables"]]
    return short(name, 40) + (LOOKAHEAD if spaces and all(space["lookahead"] for space in spaces) else "")


def space(
    results: Source,
    target: str | None = None,
    pool: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    time: Bound = None,
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """The history of one forecast on two variables, coloured by the best expert, with its neighbours ringed.

    Without a time, it is the last forecast of the period.

    >>> plot.space("macro.zarr", "tcpi", x="pmi", y="fed", time="2015Q1")  # doctest: +SKIP
    """
    reader = reading(results)
    near = neighbourhood(reader, target, pool, time, start, end)
    x, y = plane(near, x, y)
    rows, inside, distance = near.history[-MAX_POINTS:], near.inside[-MAX_POINTS:], near.distance[-MAX_POINTS:]
    across = _values(near, x)
    up = np.fmax(near.problem.log_scores, -np.inf).max(axis=1) if y is None else _values(near, y)
    up = np.where(np.isfinite(up), up, np.nan)
    places = np.array([reader.experts.index(name) for name in near.experts])
    best: Ints = places[near.best_experts(rows)]
    winners = np.unique(best)
    named = foremost(np.bincount(best, minlength=len(reader.experts)).astype(float), winners)
    frame = pd.DataFrame(
        {
            "x": across[rows],
            "y": up[rows],
            "when": [near.spelled[row] for row in rows],
            "who": [reader.experts[k] for k in best],
            "distance": distance,
            "colour": [reader.colours[reader.experts[k]] if k in named else GREY for k in best],
        }
    )
    if frame[["x", "y"]].dropna().empty:
        raise InputError(f"No forecast known by {near.spelled[near.row]} has these variables. Choose a later time.")
    now = pd.DataFrame({"x": across[[near.row]], "y": up[[near.row]], "when": near.spelled[near.row]})
    note = "Each dot is a past forecast, in its best expert's colour."
    if inside.any():
        note += " The star's neighbours are solid, the others pale."
    if hidden := len(set(near.backtest.pool.space.variables if near.backtest.pool.space else ()) - {x, y}):
        note += f" Distance also counts {hidden} variable{'s' * (hidden > 1)} not drawn."
    if len(near.history) > len(rows):
        note += f" Only the latest {len(rows):,} are drawn."
    tips = {"time": "when", "best expert": "who", "distance": "distance"}
    small, pool, target = len(rows) > 400, near.backtest.pool.label, near.backtest.target.name
    return figure(
        [
            marks.dots(frame, "x", "y", tips, size=5.5 if small else 7.5, alpha=0.4 if inside.any() else 1),
            marks.dots(frame.loc[inside, ["x", "y", "colour"]], "x", "y", size=7 if small else 10),
            marks.star(now, "x", "y", {"time": "when"}) if y else marks.rule(x=now["x"][0], colour=INK),
        ],
        f"{short(reader.label(pool))} at {near.spelled[near.row]}: {short(target, 24)}",
        Axis.around(_label(near, x), frame["x"], now["x"]),
        Axis.around("best log score" if y is None else _label(near, y), frame["y"], now["y"]),
        note=note if y else note.replace("The star", "The line"),
        legend=expert_keys(reader, named, len(winners)),
        height=440,
        narrow=True,
    )


def clicked_time(drawn: Figure, x: float, y: float) -> str | None:
    """The time of the dot nearest a point of `space`, unless all are far."""
    dots = next(iter(drawn)).data.dropna(subset=["x", "y"])
    gaps = np.hypot(*((dots[name] - at) / (np.ptp(dots[name]) or 1) for name, at in (("x", x), ("y", y))))
    return str(dots["when"][gaps.idxmin()]) if gaps.min() < 0.03 else None


@lru_cache(maxsize=2)
def _skills(seen: Neighbourhood, x: str, y: str | None) -> tuple[list[Floats], Floats, Ints]:
    """The axes, then each member's local mean score less the equal pool's (points, K), and the counts (points,)."""
    rows = seen.history
    z = np.column_stack([_values(seen, name)[rows] for name in (x, y) if name])
    known = np.isfinite(z).all(axis=1)
    if known.sum() < _FEWEST:
        raise InputError(f"Too few forecasts were known by {seen.spelled[seen.row]} to map skill. Choose a later time.")
    scores = seen.problem.log_scores[rows]
    equal = np.logaddexp.reduce(np.fmax(scores, -np.inf), axis=1) - np.log((~np.isnan(scores)).sum(axis=1))
    ahead = (history_scores(seen.problem)[: len(rows)] - equal[:, None])[known][-MAX_POINTS:]
    z = z[known][-MAX_POINTS:]
    axes = [_steps(column) for column in z.T]
    points = np.column_stack([values.ravel() for values in np.meshgrid(*axes)])
    skill, counts = pools.local_skill(ahead, z, points, _WIDTH)
    return axes, np.where(counts[:, None] >= _FEWEST, skill, np.nan), counts


def _steps(values: Floats) -> Floats:
    """Even steps over a variable's range, less the outliers that would leave a map mostly blank."""
    low, high = np.quantile(values, [0.02, 0.98]) + 0.3 * values.std() * np.array([-1, 1])
    return np.linspace(low, high, _STEPS) if high - low > 1e-9 * abs(high) else np.linspace(low - 1, low + 1, _STEPS)


def local_skill(
    results: Source,
    target: str | None = None,
    expert: str | None = None,
    *,
    pool: str | None = None,
    x: str | None = None,
    y: str | None = None,
    time: Bound = None,
    start: Bound = None,
    end: Bound = None,
    colour_bar: bool = True,
) -> Figure:
    """An expert's mean log score near each point, less the equal pool's, over the history of one forecast.

    Near means within 0.75 standard deviations on the variables drawn. All experts share one scale.

    >>> plot.local_skill("macro.zarr", "tcpi", "bart", x="pmi", y="fed")  # doctest: +SKIP
    """
    reader = reading(results)
    near = neighbourhood(reader, target, pool, time, start, end)
    x, y = plane(near, x, y)
    if expert not in near.experts:
        asked = "Name an expert with expert=." if expert is None else f'No pooled expert is called "{expert}".'
        raise InputError(f"{asked} {suggest(expert or '', near.experts)}")
    axes, skills, counts = _skills(near, x, y)
    skill = skills[:, near.experts.index(expert)]
    scale = replace(Scale.about_zero("gain a forecast", skills, 0.95), bar=colour_bar)
    tips = {"gain a forecast": "gain", "forecasts near": "count"}
    if y is None:
        frame = pd.DataFrame({"x": axes[0], "gain": np.where(np.isfinite(skill), skill, np.nan), "count": counts})
        layers = [marks.rule(y=0), marks.line(frame, "x", "gain", reader.pen(expert, expert=True), tips)]
        up = Axis.around("gain a forecast", skills, [0])
    else:
        images = {"shade": scale.clip(skill), "gain": skill, "count": counts}
        now = pd.DataFrame({"x": _values(near, x)[[near.row]], "y": _values(near, y)[[near.row]]})
        images = {name: values.reshape(_STEPS, _STEPS) for name, values in images.items()}
        layers = [marks.surface(axes[0], axes[1], images, scale, tips), marks.star(now, "x", "y")]
        up = Axis(_label(near, y), (axes[1][0], axes[1][-1]))
    across = Axis(_label(near, x), (axes[0][0], axes[0][-1]))
    note = "Local skill, against the equal pool"
    return figure(layers, short(expert, 30), across, up, note=note, height=270, grid=y is None, narrow=True)
