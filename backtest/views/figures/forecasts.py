"""Figures of pooled distributions: the fan chart, the PIT histogram and coverage."""

from collections.abc import Sequence

import numpy as np

from backtest.core.times import to_ticks
from backtest.errors import InputError
from backtest.views import marks
from backtest.views.canvas import Axis, Figure, Key, figure
from backtest.views.colours import INK, RULE, tint
from backtest.views.reader import Bound, Reader, Source, is_expert, reading
from backtest.views.text import short
from backtest.views.timeline import Timeline

NO_DISTRIBUTIONS = (
    "The experts gave only log scores, so there are no distributions to show. "
    "Give each forecast's distribution and the outcomes, or use built-in experts."
)
MAX_TIMES = 1500
_LEVELS = {"low90": 0.05, "low50": 0.25, "median": 0.5, "high50": 0.75, "high90": 0.95}


def _with_distributions(results: Source) -> Reader:
    reader = reading(results)
    if "pit" not in reader.stored:
        raise InputError(NO_DISTRIBUTIONS)
    return reader


def fan(
    results: Source, target: str | None = None, pool: str | None = None, *, start: Bound = None, end: Bound = None
) -> Figure:
    """A pool's median and its 50% and 90% intervals, with the outcomes. A pending forecast stands out as a bar.

    >>> plot.fan("demo.zarr", "gdp", "global_opt")  # doctest: +SKIP
    """
    from backtest.analysis import pooled_forecast

    reader = _with_distributions(results)
    target = reader.target(target)
    pool = reader.focus(pool, target, start, end, reader.pools)
    whole = Timeline.of(reader, target, start, end)
    line = Timeline(reader, whole.places[-MAX_TIMES:])
    table = pooled_forecast.fan(reader.results, target, pool, list(_LEVELS.values()))
    table = table.set_axis(to_ticks(table["time"].to_numpy())).reindex(line.ticks)
    frame = line.frame(
        outcome=table["outcome"].to_numpy(float), **{n: table[q].to_numpy(float) for n, q in _LEVELS.items()}
    )
    if frame["median"].isna().all():
        raise InputError(f"{pool} has no distribution for {target} in this period, since some experts gave none.")
    pen, broken = reader.pens[pool], line.broken(frame, list(_LEVELS))
    pale, mid = tint(pen.colour, 0.2), tint(pen.colour, 0.45)
    known = frame["median"].notna()
    alone = known & ~known.shift(1, fill_value=False) & ~known.shift(-1, fill_value=False)
    bars = frame[
        alone | (known & frame["outcome"].isna() & (frame.index > (frame["outcome"].last_valid_index() or -1)))
    ]
    bars = bars.assign(same=bars["time"], colour=pen.colour)
    tips = {"time": "when", "outcome": "outcome", "median": "median", "5%": "low90", "95%": "high90"}
    note = "Each forecast as it stood at its origin."
    if bars["outcome"].isna().any():
        note += " A bar is a forecast that awaits its outcome."
    if len(whole.places) > len(line.places):
        note += f" Only the latest {MAX_TIMES:,} are drawn."
    if categories := reader.attrs["categories"]:
        note += f" Categories are numbered from 0: {short(', '.join(categories), 80)}."
    return figure(
        [
            marks.band(broken, "time", "low90", "high90", pale),
            marks.band(broken, "time", "low50", "high50", mid),
            marks.line(broken, "time", "median", pen, width=1.5),
            marks.segments(bars, ["time", "low90", "same", "high90"], tips, width=2),
            marks.segments(bars, ["time", "low50", "same", "high50"], width=6),
            marks.dots(frame.assign(colour=INK), "time", "outcome", tips, size=6.5 if len(frame) < 300 else 4),
        ],
        f"Forecasts of {short(reader.label(pool), 50)}: {short(target, 50)}",
        line.axis(),
        Axis.around(short(target, 36), frame[["outcome", "low90", "high90"]].to_numpy()),
        note=note,
        legend=[
            Key("outcome", INK),
            Key("median", pen.colour, pen.dash),
            Key("50% interval", mid),
            Key("90% interval", pale),
        ],
        height=340,
        aligned=True,
    )


def pit(
    results: Source, target: str | None = None, pool: str | None = None, *, start: Bound = None, end: Bound = None
) -> Figure:
    """Where outcomes fell in a pool's distributions, as a histogram. Without a target, over all.

    >>> plot.pit("demo.zarr", pool="equal")  # doctest: +SKIP
    """
    reader = _with_distributions(results)
    pool = reader.focus(pool, target, start, end, reader.pools)
    scope, place = reader.scope(target, start, end), np.array([reader.places[pool]])
    values = np.concatenate([scope.read_pools("pit", batch, place).ravel() for batch in scope.batches()])
    if not (values := values[~np.isnan(values)]).size:
        raise InputError(f"{pool} has no forecast in this period with both a distribution and an outcome.")
    edges = np.linspace(0, 1, 11 if len(values) < 2000 else 21)
    even = len(values) / (len(edges) - 1)
    return figure(
        [marks.histogram(values, edges, tint(reader.pens[pool].colour, 0.7)), marks.rule(y=even)],
        f"PIT of {short(reader.label(pool))}: {short(reader.about(target), 24)}",
        Axis("probability below the outcome", (0, 1)),
        Axis("forecasts", (0, 1.1 * np.histogram(values, edges)[0].max())),
        note="Calibrated forecasts lie along the line. A hump means too wide, a U too narrow.",
        height=300,
        narrow=True,
    )


def coverage(
    results: Source,
    target: str | None = None,
    pools: Sequence[str] | None = None,
    *,
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """The share of outcomes inside each pool's 50% and 90% intervals. Without a target, over all.

    >>> plot.coverage("demo.zarr")  # doctest: +SKIP
    """
    reader = _with_distributions(results)
    rows = reader.standings(target, start, end).frame
    if "cover50" not in rows:
        raise InputError("No pool has a distribution at every scored time of this period, so none has a coverage.")
    rows = rows[rows["pool"].isin(reader.chosen_pools(pools, target, start, end, most=8)) & ~is_expert(rows)]
    frame = (100 * rows[["cover50", "cover90"]]).assign(
        place=-np.arange(len(rows), dtype=float),
        pool=list(map(reader.label, rows["pool"])),
        colour=[reader.pens[pool].colour for pool in rows["pool"]],
    )
    layers, tips = [], {"pool": "pool", "% in the 50% interval": "cover50", "% in the 90% interval": "cover90"}
    for level in (50, 90):
        stems = frame.assign(level=float(level), same=frame["place"])
        layers += [marks.rule(x=level, colour=RULE), marks.segments(stems, ["level", "place", f"cover{level}", "same"])]
        layers.append(marks.dots(frame, f"cover{level}", "place", tips, size=10))
    return figure(
        layers,
        f"Coverage: {short(reader.about(target))}",
        Axis("outcomes inside the interval (%)", (np.fmin(frame["cover50"].min() - 5, 35), 102)),
        Axis.of_rows("pool", list(frame["pool"])),
        note="The 50% and 90% intervals. A dot left of its line means too narrow.",
        height=max(300, 100 + 20 * len(frame)),
        narrow=True,
    )
