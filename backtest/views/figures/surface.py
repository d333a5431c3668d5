"""The figure of a pool's grid: what each fixed cell would have gained, and the cells that the pool chose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from backtest.analysis.grids import cell_totals, grids_of, in_period
from backtest.analysis.totals import DECIMALS
from backtest.core.arrays import Floats
from backtest.errors import InputError
from backtest.views import marks
from backtest.views.canvas import Axis, Figure, Key, figure
from backtest.views.colours import INK, RULE, Pen
from backtest.views.marks import Scale
from backtest.views.reader import Bound, Reader, Source, reading
from backtest.views.text import number, parameter_label, setting, short

NO_GRID = "No pool in this store chooses among several cells. Add a local pool, with more than one rho, to the study."
_MAX_CELLS = 150  # along an axis of the picture


@dataclass(frozen=True)
class Surface:
    """One backtest's grid over a period."""

    cells: pd.DataFrame  # each parameter with several values, then `score`, `gain` over equal and `times_chosen`
    path: pd.DataFrame  # the cell chosen at each time, and `when`
    earned: float  # the pool's own gain

    @property
    def parameters(self) -> list[str]:
        """The parameters that have several values."""
        return list(self.cells.columns[:-3])

    @property
    def best(self) -> pd.Series:
        """The best cell in hindsight."""
        return self.cells.iloc[int(np.argmax(self.cells["score"].round(DECIMALS)))]


@lru_cache(maxsize=2)
def surface_of(reader: Reader, target: str, pool: str, start: Bound, end: Bound) -> Surface:
    """Work a grid out again from the stored inputs."""
    if pool not in reader.gridded:
        raise InputError(f"{pool} has no grid to choose from. Choose a pool that has, such as a local one.")
    totals = reader.standings(target, start, end).totals
    backtest = reader.backtest(target, pool)
    grids, score = cell_totals(totals.scope, backtest)
    names = [name for name, values in grids.items() if values.min() < values.max()]
    places = np.flatnonzero(np.isin(reader.ticks, backtest.target.times[in_period(totals.scope, backtest)]))
    path = pd.DataFrame(
        {name: reader.series(name, target, [pool])[0, places] for name in names if name in reader.stored}
    )
    cells = pd.DataFrame({name: grids[name] for name in names})
    counts = path.value_counts().to_dict() if list(path) == names else {}
    chosen = [counts.get(cell, 0) for cell in cells.itertuples(index=False, name=None)]
    cells = cells.assign(score=score, gain=score - totals.score[0, totals.scope.equal], times_chosen=chosen)
    path = path.reindex(index=range(len(places)), columns=names).assign(when=reader.spelled[places])
    return Surface(cells, path.dropna(), float(totals.gain[0, reader.pools.index(pool)]))


def grid(
    results: Source, target: str | None = None, pool: str | None = None, *, start: Bound = None, end: Bound = None
) -> Figure:
    """What each fixed cell would have gained, in hindsight, with the cells that the pool chose as it went.

    >>> plot.grid("macro.zarr", "tcpi", "local_dm_tau[macro]")  # doctest: +SKIP
    """
    reader = reading(results)
    target = reader.target(target)
    if not reader.gridded:
        raise InputError(NO_GRID)
    pool = reader.focus(pool, target, start, end, with_tau(reader) or reader.gridded)
    surface = surface_of(reader, target, pool, start, end)
    title = f"In hindsight, the grid of {short(reader.label(pool))}: {short(target, 30)}"
    return _curve(surface, title, reader.pens[pool]) if len(surface.parameters) == 1 else _image(surface, title)


def with_tau(reader: Reader) -> list[str]:
    """The pools with a grid over τ as well as ρ."""
    return [pool for pool in reader.gridded if len(grids_of(reader.stored, reader.places[pool]).get("tau", ())) > 1]


def _axis(name: str, values: Floats) -> Axis:
    """Cells stand at even steps, since a grid may jump to 1000 or to infinity."""
    stride = next(step for step in (1, 2, 5, 10, 20, 50, 10**9) if len(values) <= 13 * step)
    stride = stride if stride < 10**9 else len(values) // 10
    first = stride - 1 if stride > 1 and values[0] == 1 else 0  # 10, 20, 30 read better than 1, 11, 21
    ticks = [(place, setting(values[place])) for place in sorted({0, *range(first, len(values), stride)})]
    steps = np.diff(values[-3:])
    if len(values) > 2 and steps[1] > 2 * steps[0] and stride > 1:
        ticks = [tick for tick in ticks if tick[0] < len(values) - 1 - stride / 2]
        ticks.append((len(values) - 1, setting(values[-1])))
    return Axis(f"{parameter_label(name)} (grid values at even steps)", (-0.5, len(values) - 0.5), ticks)


def _visits(surface: Surface, names: Sequence[str]) -> pd.DataFrame:
    """Each cell that was chosen: how often, and between which times."""
    groups = surface.path.groupby(list(names))["when"]
    return groups.agg(count="size", first="first", last="last").reset_index()


_VISIT_TIPS = {"times chosen": "count", "first": "first", "last": "last"}


def _curve(surface: Surface, title: str, pen: Pen) -> Figure:
    name = surface.parameters[0]
    values, gain = surface.cells[name].to_numpy(), surface.cells["gain"].to_numpy()
    frame = pd.DataFrame({"x": np.arange(len(values), dtype=float), "gain": np.where(np.isfinite(gain), gain, np.nan)})
    frame["cell"] = list(map(setting, values))
    visits = _visits(surface, [name])
    chosen = frame.iloc[np.searchsorted(values, visits[name]).clip(max=len(values) - 1)].reset_index(drop=True)
    chosen = chosen.join(visits[list(_VISIT_TIPS.values())]).assign(colour=INK)
    tips = {parameter_label(name): "cell", "gain": "gain"}
    level = pd.DataFrame({"x": [-0.5, len(values) - 0.5], "gain": surface.earned})
    return figure(
        [
            marks.rule(y=0, colour=RULE),
            marks.line(level, "x", "gain", Pen(INK, "dashed"), width=1.5),
            marks.line(frame.iloc[:: -(-len(frame) // 2000)], "x", "gain", pen, tips),
            marks.dots(chosen, "x", "gain", tips | _VISIT_TIPS, size=9),
            marks.star(frame.iloc[[surface.best.name]], "x", "gain", tips),
        ],
        title,
        _axis(name, values),
        Axis.around("gain over equal", gain, [0, surface.earned]),
        note="The star is the best fixed cell, which nobody could have known in advance.",
        legend=[
            Key("one cell throughout", pen.colour, pen.dash),
            Key("what the pool earned", INK, "dashed"),
            Key("cells that it chose", INK),
        ],
        height=400,
    )


def _image(surface: Surface, title: str) -> Figure:
    across, up, *others = surface.parameters
    table = surface.cells.groupby([up, across])["gain"].max().unstack()
    table = table.iloc[:: -(-len(table) // _MAX_CELLS), :: -(-table.shape[1] // _MAX_CELLS)]
    xs, ys, gain = table.columns.to_numpy(float), table.index.to_numpy(float), table.to_numpy()
    scale = Scale.over("gain over equal", gain, 0.85)

    def placed(frame: pd.DataFrame) -> pd.DataFrame:
        x, y = (np.searchsorted(grid, frame[name], "right") - 1.0 for grid, name in ((xs, across), (ys, up)))
        texts = {"across": list(map(setting, frame[across])), "up": list(map(setting, frame[up]))}
        return frame.drop(columns=[across, up]).assign(x=x, y=y, **texts)

    tips = {parameter_label(across): "across", parameter_label(up): "up"}
    layers = {"shade": scale.clip(gain), "gain": gain} | dict(zip(("across", "up"), np.meshgrid(xs, ys), strict=True))
    path = placed(surface.path)[["x", "y"]]
    moves = path[path.diff().ne(0).any(axis=1)].tail(500)
    best = placed(surface.best.to_frame().T[[across, up, "gain"]].astype(float))
    note = (
        f"Each cell's gain had it been used throughout. The star ({number(surface.best['gain'], True)}) was not "
        f"known in advance. Dots trace the cells that the pool chose, ending at the ring; it earned "
        f"{number(surface.earned, True)}."
    )
    if (gain < scale.low).any():
        note += f" Cells below {number(scale.low)} share the darkest colour."
    if others:
        note += f" Each cell takes its best {', '.join(others)}."
    if table.size < surface.cells.groupby([up, across]).ngroups:
        note += " The grid is thinned."
    return figure(
        [
            marks.surface(
                np.arange(len(xs), dtype=float), np.arange(len(ys), dtype=float), layers, scale, tips | {"gain": "gain"}
            ),
            marks.line(moves, "x", "y", Pen("#ffffff"), width=3),
            marks.line(moves, "x", "y", Pen(INK), width=1.2),
            marks.dots(placed(_visits(surface, [across, up])).assign(colour=INK), "x", "y", tips | _VISIT_TIPS, size=8),
            marks.rings(path.tail(1), "x", "y", size=18, colour="white"),
            marks.star(best, "x", "y", tips | {"gain": "gain"}),
        ],
        title,
        _roomy(_axis(across, xs)),
        _roomy(_axis(up, ys)),
        note=note,
        height=440,
        grid=False,
    )


def _roomy(axis: Axis) -> Axis:
    """With a margin, so that a mark on the grid's edge shows whole."""
    assert axis.limits is not None
    room = 0.02 * (axis.limits[1] - axis.limits[0])
    return Axis(axis.label, (axis.limits[0] - room, axis.limits[1] + room), axis.ticks)
