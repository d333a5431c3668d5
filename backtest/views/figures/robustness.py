"""Figures of what a gain rests on: the space, the grid, each variable, and chance."""

import numpy as np
import pandas as pd

from backtest.analysis import Robustness
from backtest.errors import InputError, pluralise
from backtest.views import marks
from backtest.views.canvas import Axis, Figure, Key, figure
from backtest.views.colours import GREY, RULE
from backtest.views.neighbours import NO_SPACE
from backtest.views.reader import Bound, Reader, Source, reading
from backtest.views.text import LOOKAHEAD, number, short

NO_PLACEBOS = "The study ran no placebos. Add placebo = 99 to a space, to see what it gains when shifted in time."
_MAX_ROWS = 20


def _gain_label(reader: Reader, found: Robustness) -> str:
    return f"gain over {short(reader.label(found.against))}"


def _marked(names: pd.Series, lookahead: pd.Series) -> list[str]:
    return [name + LOOKAHEAD * bool(ahead) for name, ahead in zip(names, lookahead, strict=True)]


def _finite(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.replace([np.inf, -np.inf], np.nan)


def _sample_note(found: Robustness) -> str:
    """Says so if reruns covered only some of the targets."""
    return "".join(f" {text.partition(', to save time')[0]}." for text in found.warnings if "even sample of" in text)


def _height(rows: int) -> int:
    return max(300, 130 + 26 * rows)


def spaces(
    results: Source, target: str | None = None, *, baseline: str = "equal", start: Bound = None, end: Bound = None
) -> Figure:
    """Each local pool's gain in every space that it ran in, and what choosing the space as it went earned.

    >>> plot.spaces("subsets.zarr", "tcpi")  # doctest: +SKIP
    """
    reader = reading(results)
    if not reader.local:
        raise InputError(NO_SPACE)
    found = reader.robustness(target, start, end, baseline, False)
    families = found.spaces.head(_MAX_ROWS)
    rows = _marked(families["name"], families["lookahead"])
    gains = found.gains[found.gains["space"] != ""]
    gains = gains.assign(row=_marked(gains["name"], gains["lookahead"]))
    gains = gains[gains["row"].isin(rows)]
    # The golden ratio spreads dots of like gain evenly across their row.
    spread = np.where(
        gains.groupby("row")["gain"].transform("size") > 4, gains.groupby("row").cumcount() * 0.618 % 1, 0.5
    )
    frame = pd.DataFrame(
        {
            "gain": gains["gain"].to_numpy(),
            "place": -np.array([rows.index(row) for row in gains["row"]]) + 0.56 * (spread - 0.5),
            "pool": list(map(reader.label, gains["pool"])),
            "colour": [reader.pens[pool].colour for pool in gains["pool"]],
        }
    )
    earned = pd.DataFrame({"gain": families["earned"].to_numpy(), "place": -np.arange(len(rows), dtype=float)})
    note = "Each dot is one space. The best of many is partly luck."
    if earned["gain"].notna().any():
        note += " A diamond is what best_space earned by choosing as it went."
    if np.isinf(frame["gain"]).any():
        note += " A gain that is not finite is left out."
    return figure(
        [
            marks.rule(x=0, colour=RULE),
            marks.dots(_finite(frame), "gain", "place", {"pool": "pool", "gain": "gain"}, size=9),
            marks.rings(_finite(earned), "gain", "place", {"best_space": "gain"}, marker="diamond", size=17),
        ],
        f"Gain across spaces: {short(reader.about(target))}",
        Axis.around(_gain_label(reader, found), frame["gain"], earned["gain"], [0]),
        Axis.of_rows("pool", rows),
        note=note,
        height=_height(len(rows) + 2),
        narrow=True,
    )


def grids(
    results: Source, target: str | None = None, *, baseline: str = "equal", start: Bound = None, end: Bound = None
) -> Figure:
    """The range of gains over each pool's fixed cells, in its best space, beside what it earned.

    Grids are worked out again, which for many targets is done on a sample and takes up to about 30 s.

    >>> plot.grids("macro.zarr", "tcpi")  # doctest: +SKIP
    """
    reader = reading(results)
    found = reader.robustness(target, start, end, baseline, True)
    rows = found.grids.head(_MAX_ROWS)
    if rows.empty:
        raise InputError("No pool in this store has a grid that can be worked out again.")
    places = -np.arange(len(rows), dtype=float)
    frame = _finite(rows[["worst", "median", "best", "gain", "best_cell"]]).assign(place=places, same=places)
    frame = frame.assign(pool=list(map(reader.label, rows["pool"])), colour=GREY)
    ticks = frame.assign(low=places - 0.2, high=places + 0.2, again=frame["median"], colour=RULE)
    tips = {"pool": "pool", "earned": "gain", "worst": "worst", "median": "median", "best": "best", "at": "best_cell"}
    reach = frame.assign(worst=frame["worst"].fillna(frame[["median", "gain", "best"]].min(axis=1)))
    note = "Bars run from the worst fixed cell to the best, in hindsight, with a tick at the median."
    note += f" A dot is what the pool earned.{_sample_note(found)}"
    if np.isinf(rows["worst"]).any():
        note += " Cells at −∞ are left out."
    return figure(
        [
            marks.rule(x=0, colour=RULE),
            marks.segments(reach, ["worst", "place", "best", "same"], width=7),
            marks.segments(ticks, ["median", "low", "again", "high"]),
            marks.dots(
                frame.assign(colour=[reader.pens[p].colour for p in rows["pool"]]), "gain", "place", tips, size=11
            ),
        ],
        f"Gain across grids: {short(reader.about(target))}",
        Axis.around(_gain_label(reader, found), frame[["worst", "median", "best", "gain"]].to_numpy(), [0]),
        Axis.of_rows("pool", list(frame["pool"])),
        note=note,
        height=_height(len(rows) + 2),
        narrow=True,
    )


def variables(
    results: Source,
    target: str | None = None,
    *,
    baseline: str = "equal",
    start: Bound = None,
    end: Bound = None,
    recompute: bool = True,
) -> Figure:
    """What each variable adds to each local pool: its gain with the variable, less its gain without.

    Without `recompute`, only the pairs of spaces that the study ran are compared.

    >>> plot.variables("macro.zarr", "tcpi")  # doctest: +SKIP
    """
    reader = reading(results)
    if not reader.local:
        raise InputError(NO_SPACE)
    found = reader.robustness(target, start, end, baseline, recompute)
    if (effects := found.variables).empty:
        raise InputError("The study ran no two spaces that differ by one variable, so their effects need a rerun.")
    effects = effects.assign(pool=_marked(effects["name"], effects["lookahead"]))
    means = _finite(effects).groupby("variable")["effect"].mean()
    rows = list(means[means.abs().nlargest(_MAX_ROWS).index].sort_values(ascending=False).index)
    names = list(effects["pool"].unique()[:12])
    effects = effects[effects["variable"].isin(rows) & effects["pool"].isin(names)]
    x, y = (
        np.array([names.index(name) for name in effects["pool"]]),
        np.array([rows.index(v) for v in effects["variable"]]),
    )
    values = effects["effect"].to_numpy(float)
    scale = marks.Scale.about_zero("effect", values)
    frame = pd.DataFrame({"left": x - 0.5, "bottom": -y - 0.5, "right": x + 0.5, "top": 0.5 - y}).assign(
        effect=scale.clip(values),
        text=[number(value, signed=True) for value in values],
        **{name: effects[name].to_numpy() for name in ("pool", "variable", "source")},
    )
    ink = np.where(np.abs(frame["effect"]) > 0.62 * scale.high, "#ffffff", "#1c2733")
    tips = {"pool": "pool", "variable": "variable", "effect": "text", "from": "source"}
    slanted = len(names) * max(map(len, names)) > 60
    return figure(
        [
            marks.boxes(frame, tips, value="effect", scale=scale),
            marks.words(frame.assign(x=x, y=-y, ink=ink), "x", "y"),
        ],
        f"What each variable adds: {short(reader.about(target))}",
        Axis.of_names("pool", names, 20, slanted),
        Axis.of_rows("variable", rows),
        note=f"The gain with the variable, less the gain without it. Blue helps, red hurts.{_sample_note(found)}",
        height=_height(len(rows)) + 60 * slanted,
        grid=False,
        narrow=True,
    )


def with_placebos(reader: Reader) -> list[str]:
    """The pools that have placebos."""
    name, space, shifted = (reader.stored.coordinate(each) for each in ("name", "space", "placebo"))
    tested = set(zip(name[shifted > 0], space[shifted > 0], strict=True))
    return [pool for pool, place in reader.places.items() if (name[place], space[place]) in tested]


def placebos(
    results: Source,
    target: str | None = None,
    pool: str | None = None,
    *,
    baseline: str = "equal",
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """The gains of a pool's placebos, whose pooling vectors are shifted in time, and its own among them.

    >>> plot.placebos("placebo.zarr", "tcpi", "local_dm[macro]")  # doctest: +SKIP
    """
    reader = reading(results)
    if not (tested := with_placebos(reader)):
        raise InputError(NO_PLACEBOS)
    pool = reader.focus(pool, target, start, end, tested)
    found = reader.robustness(target, start, end, baseline, False)
    if (rows := found.placebos[found.placebos["pool"] == pool]).empty:
        raise InputError(f"{pool} has no placebos here. Choose a pool that has, such as {tested[0]}.")
    test, every = rows.iloc[0], reader.placebo_gains(target, start, end, baseline)
    gains = every["gain"][every["pool"] == pool].to_numpy(float)
    finite = gains[np.isfinite(gains)]
    across = Axis.around(_gain_label(reader, found), finite, [test["gain"]])
    assert across.limits is not None
    edges = np.linspace(*across.limits, 26)
    note = f"{test['as_good']} of {pluralise(test['placebos'], 'placebo')} did as well as the pool"
    note += f" (p = {test['p_value']:.2g})."
    if len(finite) < len(gains):
        note += f" {len(gains) - len(finite)} with a gain that is not finite are left out."
    colour = reader.pens[pool].colour
    own = [marks.rule(x=test["gain"], colour=colour, width=3)] if np.isfinite(test["gain"]) else []
    return figure(
        [marks.histogram(finite, edges, GREY), *own],
        f"Placebos of {short(reader.label(pool))}: {short(reader.about(target), 20)}",
        across,
        Axis("placebos", (0, 1.1 * max(1, np.histogram(finite, edges)[0].max()))),
        note=note,
        legend=[Key("the pool", colour, "solid"), Key("placebos", GREY)],
        height=300,
        narrow=True,
    )
