"""The view Pooling space: why one forecast got its weights, with its history on a map."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.explanation import as_seen, has_neighbours
from backtest.core.arrays import Floats, Ints
from backtest.core.times import format_times, within
from backtest.errors import InputError, pluralise, suggest
from backtest.pools import Problem
from backtest.pools import local_skill as skill_near
from backtest.pools.backtests import Backtest
from backtest.pools.history import distances
from backtest.views import marks, scales
from backtest.views.blocks import Chart, Select, Text
from backtest.views.context import ViewContext
from backtest.views.figure import NARROW, Figure
from backtest.views.page import Block, Page, Row, menu
from backtest.views.pages.explanation import default_time, detail_rows, explanation, record_table
from backtest.views.style import GREY, INK, LineStyle, short

NO_SPACE = "No pool in this store has a pooling space. Add [spaces.NAME] to the study, with the variables to pool on."
MAX_POINTS = 4000  # past forecasts in a figure of the pooling space
SKILL_WIDTH = 0.75  # of the caliper behind a map of skill, in standard deviations
_SKILL_STEPS = 40  # along each side of the map
_MIN_NEAR = 3  # forecasts behind a point of the map
_MAPS = 4  # of local skill, in a row


def layout(page: Page) -> list[Row]:
    """The method's account of one forecast, its neighbours, and the weights that they led to."""
    catalog = page.catalog
    state = page.state
    view = replace(page.one, metric=None, scale=None)  # a pool learned by the study's own
    is_chosen = {state.focus, *state.pools} & set(catalog.pools)
    pool = page.focus(catalog.pools if is_chosen else catalog.local or catalog.pools)
    times = replace(view, start=catalog.results.times[0], end=catalog.results.times[-1]).times.index
    time = state.time if state.time in times else default_time(view, pool)
    menus = [page.focus_menu(pool, catalog.pools), menu("time", "Forecast for", times, time)]
    try:
        found = explanation(view, pool, time)
    except InputError as error:
        return [menus, [Text.of(error)]]
    table = record_table(page, found, time)
    words = [Text(found.text, "verdict")]
    details = detail_rows(page, view, pool, time)
    if pool not in catalog.local:
        why = f"{pool} has no pooling space, so there is no map." if catalog.local else NO_SPACE
        return [menus, words, [table], *details, [Text(why, "empty")]]

    near = local_history(view, pool, time)
    known = {name: name for name in near.z.dropna(axis=1, how="all")}
    x, y = plane(near, known.get(state.x), known.get(state.y))
    asked: dict[str, Any] = {"pool": pool, "x": x, "y": y, "time": time}
    dots = Chart("space", partial(neighbours, view, **asked), _clicked_dot, share=1.35)
    experts = [name for name in dict.fromkeys([*found.experts["expert"], *near.scores]) if name in near.scores]
    skill_rows = _skill_rows(page, experts, partial(local_skill, view, **asked))
    return [[*menus, *_plane_menus(known | {x: x}, x, y)], words, [dots, table], *details, *skill_rows]


def _plane_menus(variables: dict[str, str], x: str, y: str | None) -> list[Select]:
    if y is None:
        return [Select("x", "Across", variables, x), Select("y", "Up", {"": "best gain"} | variables, "")]
    variables[y] = y
    return [Select("x", "Across", variables, x), Select("y", "Up", variables, y)]


def _skill_rows(page: Page, experts: list[str], skill: Callable[..., Figure]) -> list[Row]:
    pages = {str(first + 1): experts[first : first + _MAPS] for first in range(0, len(experts), _MAPS)}
    at = page.state.experts if page.state.experts in pages else "1"
    shown = pages[at]
    options = {first: ", ".join(short(name, 18) for name in names) for first, names in pages.items()}
    others: Block = Select("experts", "Local skill of", options, at, max_width=600)
    if not page.live:
        others = Text(f"The maps show the {len(shown)} experts with the most weight, of {len(experts):,}.")
    maps = [
        Chart(f"skill-{index}", partial(skill, name, colour_bar=name == shown[-1]), min_width=250)
        for index, name in enumerate(shown)
    ]
    maps[-1] = replace(maps[-1], min_width=320)  # room for the colour bar
    return [[others] if len(pages) > 1 else [], maps]


def neighbours(
    view: ViewContext, pool: str | None = None, *, x: str | None = None, y: str | None = None, time: Any = None
) -> Figure:
    """Draw the history of one forecast on two variables, coloured by the best expert, with its neighbours solid.

    >>> figure = backtest.plot.neighbours(results, "gdp", time="2005Q1")
    """
    near = local_history(view, pool, time)
    x, y = plane(near, x, y)
    whole = past_points(near, x, y)
    past = whole.sort_values("relevance", kind="stable").tail(MAX_POINTS).rename(columns={"best_expert": "name"})
    merit = past["name"].value_counts()
    scale = 1 if len(past) < 400 else 0.5
    solid = past[past["relevance"] > 0.02 * past["relevance"].max()]
    colours = {name: line.colour for name, line in marks.top_experts(view, merit).items()}
    sizes = scale * (25 + 105 * solid["relevance"] / solid["relevance"].max())
    solid = solid.assign(colour=[colours.get(name, GREY) for name in solid["name"]], area=sizes)
    tips = {"target": "target", "time": "when", "best expert": "name", "distance": "distance", "relevance": "relevance"}
    layers = marks.experts(view, past, "x", "y", merit, tips, size=50 * scale, alpha=0.4 if len(solid) else 1)
    now = near.point(x, y)
    layers += [
        marks.dots(solid, "x", "y", size="area"),
        marks.star(now, "x", "y") if y else marks.rule(x=now["x"].item(), colour=INK),
    ]
    note = f"Each dot is a past forecast, in its best expert's colour. The {'star' if y else 'line'} is this one."
    if len(solid):
        note += " Its neighbours are solid, and larger where they count for more."
    hidden = len(set(near.variables) - {x, y})
    if hidden:
        note += f" Distance also counts {pluralise(hidden, 'variable')} not drawn."
    if len(whole) > len(past):
        note += f" Only the {len(past):,} most relevant or latest are drawn."
    axes = {
        "xlabel": view.catalog.variable_label(x),
        "ylabel": view.catalog.variable_label(y) if y else "best expert's gain",
        "xlim": scales.limits(past["x"], now["x"]),
        "ylim": scales.limits(past["y"], now["y"]),
    }
    title = f"{view.called(near.pool)} at {near.time}: {short(view.about, 24)}"
    return Figure(layers, title, note, axes, 340, NARROW, data=past)


def local_skill(
    view: ViewContext,
    expert: str | None = None,
    *,
    pool: str | None = None,
    x: str | None = None,
    y: str | None = None,
    time: Any = None,
    colour_bar: bool = True,
) -> Figure:
    """Draw an expert's mean gain over the equal pool near each point, in the history of one forecast.

    Near means within 0.75 standard deviations on the variables drawn. All experts share one scale.

    >>> figure = backtest.plot.local_skill(results, "gdp", "bvar")
    """
    near = local_history(view, pool, time)
    x, y = plane(near, x, y)
    if expert is None or expert not in near.scores.columns:
        asked = "Name an expert with expert=." if expert is None else f'No pooled expert is called "{expert}".'
        raise InputError(f"{asked} {suggest(expert or '', near.scores.columns)}")
    points, skills = skill_map(near, x, y)
    points = points.assign(gain=skills[expert])
    label = "gain per forecast"
    tips = {label: "gain", "forecasts near": "count"}
    axes: dict[str, Any] = {"xlabel": view.catalog.variable_label(x), "xlim": (points["x"].min(), points["x"].max())}
    if y is None:
        look = LineStyle(view.catalog.colours[expert])
        layers = [marks.line(scales.finite(points), "x", "gain", look, tips), marks.rule(y=0)]
        axes |= {"ylabel": label, "ylim": scales.limits(skills, 0)}
    else:
        image = marks.image(
            points, "gain", tips, scales.symmetric_limits(skills, 0.95), clabel=label, colorbar=colour_bar
        )
        layers = [image, marks.star(near.point(x, y), "x", "y")]
        axes |= {
            "ylabel": view.catalog.variable_label(y),
            "ylim": (points["y"].min(), points["y"].max()),
            "show_grid": False,
        }
    return Figure(layers, short(expert, 30), "Local skill, against the equal pool", axes, 200, 280)


@dataclass(frozen=True, eq=False)
class LocalHistory:
    """One forecast of a local pool, and the past forecasts of its target and its neighbours that it could see."""

    pool: str
    time: str
    variables: list[str]  # those of the pool's space
    now: pd.Series  # the forecast's own values of all the study's pooling variables
    z: pd.DataFrame  # those of the past forecasts
    past: pd.DataFrame  # their target, time (`when`), distance and relevance
    scores: pd.DataFrame  # each expert's there; higher is better
    gains: pd.DataFrame  # over the equal pool, and 0 for an absent expert

    def point(self, x: str, y: str | None) -> pd.DataFrame:
        """The forecast itself on one or two variables."""
        return pd.DataFrame({"x": [self.now[x]], "y": self.now.get(y, np.nan)})


def local_history(view: ViewContext, pool: str | None, time: object) -> LocalHistory:
    """The history of a local pool's forecast. The defaults are the leading local pool and `default_time`."""
    need_space(view)
    pool = view.pool(pool, view.catalog.local)
    if pool not in view.catalog.local:
        raise InputError(f"{pool} has no pooling space. Choose a local pool, such as {view.catalog.local[0]}.")
    found: LocalHistory = view.catalog.cached(
        _read_history, view, pool, default_time(view, pool) if time is None else time
    )
    return found


def _read_history(view: ViewContext, pool: str, time: object) -> LocalHistory:
    results = view.results
    kind = view.time_kind
    index = view.catalog.index[pool]
    made_by = results.pool(index)
    if has_neighbours(made_by.method):
        backtest = results.backtest(view.index, index)
    else:  # the map holds only this target, so the others of a shared history need not be read
        backtest = Backtest(results.group(view.index), made_by)
    wanted = within(backtest.target.times, kind, time, time, ("time", "time"))
    if not wanted.any():
        first, last = format_times(backtest.target.times[[0, -1]], kind)
        raise InputError(f"{view.target} has no forecast for {time}. Choose one of its times, from {first} to {last}.")
    batch = backtest.group.batch
    row = int(backtest.rows[wanted][-1])
    problem, _ = as_seen(backtest, row)
    rows = batch.rows[backtest.group.panel(backtest.pool).order]
    when = np.array(format_times(rows.time, kind), object)
    relevance = explanation(view, pool, when[row]).neighbours.set_index("row")["relevance"]
    seen = problem.past[: problem.n_history[row]]
    columns = {"target": np.array(batch.targets, object)[rows.target[seen]], "when": when[seen]}
    past = pd.DataFrame(columns | {"distance": distances(problem, row)}, seen)
    past["relevance"] = relevance.reindex(seen).astype(float).fillna(0)
    past = past[(past["target"] == view.one_target) | (past["relevance"] > 0)]
    scores, equal = _scores_and_equal(problem, past.index.to_numpy())
    table = pd.DataFrame(scores, past.index, [batch.experts[member] for member in backtest.members])
    z = pd.DataFrame(rows.z, columns=list(batch.variables))
    variables = list(backtest.pool.space.variables if backtest.pool.space else ())
    return LocalHistory(
        pool, when[row], variables, z.loc[row], z.loc[past.index], past, table, table.sub(equal, axis=0).fillna(0)
    )


def _scores_and_equal(problem: Problem, rows: Ints) -> tuple[Floats, Floats]:
    """The experts' scores (rows, K) and the equal pool's (rows,). Higher is better."""
    if problem.losses is None:
        scores = problem.log_scores[rows]
        return scores, np.logaddexp.reduce(np.fmax(scores, -np.inf), axis=1) - np.log((~np.isnan(scores)).sum(axis=1))
    equal_weights = problem.present / problem.present.sum(axis=1, keepdims=True).clip(1)
    return -problem.losses.experts[rows], -problem.losses.pool(equal_weights)[rows]


def plane(near: LocalHistory, x: str | None, y: str | None) -> tuple[str, str | None]:
    """The two variables to draw. Unless named, they are the first of the pool's space. A lone one has no partner."""
    for name in (x, y):
        if name is not None and name not in near.z:
            raise InputError(f'There is no pooling variable "{name}". {suggest(name, near.z)}')
    x = x or next((name for name in near.variables if name != y), near.variables[0])
    return x, y if y and y != x else next((name for name in near.variables if name != x), None)


def past_points(near: LocalHistory, x: str, y: str | None) -> pd.DataFrame:
    """The past forecasts at `x` and `y`. Without a second variable, `y` is the best expert's gain over equal."""
    up = near.z[y] if y else near.gains.max(axis=1)
    frame = near.past.assign(x=near.z[x], y=up, best_expert=near.scores.fillna(-np.inf).idxmax(axis=1))
    frame = frame[np.isfinite(frame[["x", "y"]]).all(axis=1)]
    if frame.empty:
        raise InputError(f"No forecast known by {near.time} has these variables. Choose a later time.")
    return frame


@lru_cache(maxsize=2)
def skill_map(near: LocalHistory, x: str, y: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Points of a regular grid with their `count` of past forecasts, and each expert's mean gain over equal there."""
    z = near.z[[name for name in (x, y) if name]].dropna().tail(MAX_POINTS)
    if len(z) < _MIN_NEAR:
        raise InputError(f"Too few forecasts were known by {near.time} to map skill. Choose a later time.")
    points = np.column_stack([values.ravel() for values in np.meshgrid(*map(_map_steps, z.to_numpy().T))])
    skill, counts = skill_near(near.gains.loc[z.index].to_numpy(), z.to_numpy(), points, SKILL_WIDTH)
    where = pd.DataFrame(points, columns=["x", "y"][: z.shape[1]]).assign(count=counts)
    return where, pd.DataFrame(np.where(counts[:, None] >= _MIN_NEAR, skill, np.nan), columns=near.gains.columns)


def _map_steps(values: Floats) -> Floats:
    """Even steps over a variable's range, without the outliers that would leave a map mostly blank."""
    low, high = np.quantile(values, [0.02, 0.98]) + 0.3 * values.std() * np.array([-1, 1])
    if high - low <= 1e-9 * abs(high):
        return np.linspace(low - 1, high + 1, _SKILL_STEPS)
    return np.linspace(low, high, _SKILL_STEPS)


def _clicked_dot(dots: pd.DataFrame, x: float, y: float) -> Mapping[str, str]:
    gaps = np.hypot(*((dots[name] - at) / (np.ptp(dots[name]) or 1) for name, at in (("x", x), ("y", y))))
    nearest = dots.loc[gaps.idxmin()]
    return {"target": nearest["target"], "time": nearest["when"]} if gaps.min() < 0.03 else {}


def need_space(view: ViewContext) -> None:
    """Refuse a store that has no local pool."""
    if not view.catalog.local:
        raise InputError(NO_SPACE)
