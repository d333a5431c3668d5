"""Figures over time: cumulative gains, scores, weights and chosen parameters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from backtest.core.arrays import Floats, Ints
from backtest.errors import InputError, pluralise, suggest
from backtest.pools.backtests import FOLLOWED
from backtest.views import marks
from backtest.views.canvas import Axis, Figure, Key, figure
from backtest.views.colours import GREY, RULE, told_apart
from backtest.views.reader import Bound, Reader, Source, reading
from backtest.views.text import number, parameter_label, setting, short
from backtest.views.timeline import Timeline, thinned

NAMED_EXPERTS = 9  # the others share one grey
MAX_DOTS = 6000
MAX_BARS = 400


def pool_keys(reader: Reader, pools: Sequence[str]) -> list[Key]:
    """Legend entries for pools drawn as lines."""
    return [Key(reader.label(pool), pen.colour, pen.dash) for pool, pen in told_apart(reader.pens, pools).items()]


def expert_keys(reader: Reader, named: Ints, total: int) -> list[Key]:
    """Legend entries for the named experts, and one for the rest."""
    keys = [Key(reader.experts[index], reader.colours[reader.experts[index]]) for index in named]
    return [*keys, Key(pluralise(total - len(named), "other expert"), GREY)] if total > len(named) else keys


def foremost(merit: Floats, among: Ints) -> Ints:
    """The experts who get a colour and a legend entry, in the store's order."""
    most = NAMED_EXPERTS + (len(among) == NAMED_EXPERTS + 1)
    return np.sort(among[np.argsort(-merit[among], kind="stable")[:most]])


def cumulative(
    results: Source,
    target: str | None = None,
    pools: Sequence[str] | None = None,
    *,
    baseline: str = "equal",
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """Each pool's running total of log score, less a baseline pool's or expert's. Without a target, over all.

    >>> plot.cumulative("macro.zarr", "tcpi", baseline="global_opt")  # doctest: +SKIP
    """
    reader = reading(results)
    target = None if target is None and len(reader.targets) > 1 else reader.target(target)
    shown = reader.chosen_pools(pools, target, start, end)
    pens = told_apart(reader.pens, shown)
    line = Timeline.of(reader, target, start, end)
    summed = reader.standings(target, start, end, baseline).totals
    rows = [reader.pools.index(pool) for pool in shown]
    steps = summed.overall.gain[np.ix_(rows, line.places - summed.scope.period.start)]
    with np.errstate(invalid="ignore"):
        totals = steps.cumsum(axis=1)
    ended = ~np.isfinite(totals)
    totals[ended] = np.nan
    scored = np.flatnonzero(summed.overall.n[summed.scope.baseline, line.places - summed.scope.period.start])
    totals[:, scored[-1] + 1 :] = np.nan  # pending
    tips = {"pool": "pool", "time": "when", "gain so far": "gain"}
    lines = [
        marks.line(thinned(line.frame(gain=total, pool=reader.label(pool)), "gain"), "time", "gain", pens[pool], tips)
        for pool, total in zip(shown, totals, strict=True)
    ]
    note = f"Above zero, a pool is ahead of {short(reader.label(summed.scope.against))}."
    if ended.any():
        note += " A line ends where it or the baseline scores −∞."
    return figure(
        [marks.rule(y=0, colour=RULE), *lines],
        f"Cumulative gain: {short(reader.about(target), 60)}",
        line.axis(),
        Axis.around("log score gained", totals, [0]),
        note=note,
        legend=pool_keys(reader, shown),
        aligned=True,
    )


def scores(
    results: Source,
    target: str | None = None,
    pools: str | Sequence[str] | None = None,
    *,
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """Pools' log scores as lines over the experts' as dots. Without pools, the leading one.

    >>> plot.scores("macro.zarr", "tcpi", "local_dm[macro]")  # doctest: +SKIP
    """
    reader = reading(results)
    target = reader.target(target)
    shown = reader.chosen_pools(pools or reader.focus(None, target, start, end, reader.pools), target, start, end)
    line = Timeline.of(reader, target, start, end)
    pens = told_apart(reader.pens, shown)
    pooled = reader.series("score", target, shown)[:, line.places]
    own = reader.of_target("expert_score", target)[line.places]
    if np.isnan(own).all():
        raise InputError(f"No forecast of {target} in this period has a score yet.")
    floor = _floor(own, pooled)
    active = np.flatnonzero(~np.isnan(own).all(axis=0))
    merit = np.nansum(np.fmax(own, floor) - floor, axis=0)
    if len(active) > NAMED_EXPERTS + 1 and shown != ["equal"]:  # the same experts as in the figure of weights
        merit = sum(np.nansum(reader.weights(target, pool)[line.places], axis=0) for pool in shown)
    named = foremost(merit, active)

    rows, experts = np.nonzero(~np.isnan(own))
    order = np.argsort(np.isin(experts, named), kind="stable")  # the named ones on top
    stride = -(-len(order) // MAX_DOTS)
    order = order[rows[order] % stride == 0]
    rows, experts = rows[order], experts[order]
    colours = np.array([reader.colours[name] if k in named else GREY for k, name in enumerate(reader.experts)])
    dots = line.frame().iloc[rows].reset_index(drop=True)
    dots = dots.assign(
        score=np.maximum(own[rows, experts], floor),
        exact=[number(value) for value in own[rows, experts]],
        who=np.array(reader.experts, dtype=object)[experts],
        colour=colours[experts],
    )
    tips = {"name": "who", "time": "when", "log score": "exact"}
    layers = [marks.dots(dots, "time", "score", tips, size=7 if len(dots) < 400 else 5, alpha=0.85)]
    for pool, values in zip(shown, pooled, strict=True):
        frame = line.frame(score=np.maximum(values, floor), exact=list(map(number, values)), who=reader.label(pool))
        frame = thinned(line.broken(frame, ["score"]), "score")
        layers.append(marks.line(frame, "time", "score", pens[pool], tips))

    note = "Dots are experts. Higher is better."
    if (own < floor).any():
        note += f" Scores below {number(floor)} are drawn there."
    if stride > 1:
        note += f" Experts are drawn at one time in {stride}."
    return figure(
        layers,
        f"Log scores of pool and experts: {short(target, 60)}",
        line.axis(),
        Axis.around("log score", np.maximum(own, floor), np.maximum(pooled, floor)),
        note=note,
        legend=pool_keys(reader, shown) + expert_keys(reader, named, len(active)),
        aligned=True,
    )


def _floor(experts: Floats, pools: Floats) -> float:
    """Where to draw the scores that would otherwise squash the rest into a line."""
    finite = experts[np.isfinite(experts)]
    if not finite.size:
        return -1.0
    low, high = np.quantile(finite, [0.05, 0.95])
    lowest = min(finite.min(), pools[np.isfinite(pools)].min(initial=np.inf))
    return float(max(lowest - 0.5 * np.isneginf(experts).any(), low - 3 * (high - low) - 1))


def weights(
    results: Source, target: str | None = None, pool: str | None = None, *, start: Bound = None, end: Bound = None
) -> Figure:
    """The weights that a pool gave, stacked. Without a pool, the leading one.

    >>> plot.weights("macro.zarr", "tcpi", "local_opt[macro]")  # doctest: +SKIP
    """
    reader = reading(results)
    target = reader.target(target)
    pool = reader.focus(pool, target, start, end, reader.pools)
    line = Timeline.of(reader, target, start, end)
    weight = np.nan_to_num(reader.weights(target, pool)[line.places])
    active = np.flatnonzero(weight.any(axis=0))
    if not active.size:
        raise InputError(f"No expert of a pool forecast {target} in this period.")
    named = foremost(weight.sum(axis=0), active)
    keys = expert_keys(reader, named, len(active))
    shares = np.column_stack([weight[:, named], np.delete(weight, named, axis=1).sum(axis=1)])[:, : len(keys)]

    starts, left, right = line.bins(MAX_BARS)
    shares = np.add.reduceat(shares, starts) / np.diff(starts, append=len(shares))[:, None]
    top = 1 - (shares.cumsum(axis=1) - shares)  # stacked downwards, in the legend's order
    bars, layers = np.nonzero(shares > 1e-6)
    frame = pd.DataFrame(
        {
            "left": line.x(left)[bars],
            "bottom": (top - shares)[bars, layers],
            "right": line.x(right)[bars],
            "top": top[bars, layers],
            "weight": shares[bars, layers],
            "expert": np.array([key.label for key in keys], dtype=object)[layers],
            "colour": np.array([key.colour for key in keys])[layers],
            "when": reader.spelled[line.places[starts]][bars],
        }
    )
    note = "Each was set before its outcome was known."
    if pool in reader.lookahead:
        note = "This pool's space holds the outcome, so these weights could not have been set in advance."
    if len(starts) < len(line.places):
        note += " Bars are means over runs of times."
    return figure(
        [marks.boxes(frame, {"expert": "expert", "time": "when", "weight": "weight"})],
        f"Weights of {short(reader.label(pool), 50)}: {short(target, 50)}",
        line.axis(),
        Axis("weight", (0, 1)),
        note=note,
        legend=keys,
        height=300,
        aligned=True,
        grid=False,
    )


def parameters(reader: Reader) -> list[str]:
    """What `chosen` can show of this store."""
    return [*(name for name in reader.attrs["parameters"] if name != FOLLOWED), "neighbours"]


def chosen(
    results: Source,
    target: str | None = None,
    pools: str | Sequence[str] | None = None,
    *,
    parameter: str = "rho",
    start: Bound = None,
    end: Bound = None,
) -> Figure:
    """The `rho`, `tau` or other parameter that pools chose at each time, or the count of `neighbours` they used.

    >>> plot.chosen("macro.zarr", "gdp", parameter="tau")  # doctest: +SKIP
    """
    reader = reading(results)
    target = reader.target(target)
    if parameter not in parameters(reader):
        raise InputError(f'No pool in this store chose a "{parameter}". {suggest(parameter, parameters(reader))}')
    shown = reader.chosen_pools(pools, target, start, end)
    line = Timeline.of(reader, target, start, end)
    values = reader.series(parameter, target, shown)[:, line.places]
    has = np.asarray(~np.isnan(values).all(axis=1))
    label = parameter_label(parameter)
    if not has.any():
        raise InputError(f"None of these pools has a {label}. Choose a pool that does.")
    shown, values = [pool for pool, kept in zip(shown, has, strict=True) if kept], values[has]
    finite = values[np.isfinite(values)]
    ceiling = 1.25 * (finite.max(initial=0) or 1)
    log = parameter != "neighbours" and finite.size > 0 and finite.max() > 20 * finite.min() > 0 and parameter != "rho"
    layers, pens = [], told_apart(reader.pens, shown)
    for pool, row in zip(shown, values, strict=True):
        frame = line.frame(value=np.minimum(row, ceiling), exact=list(map(setting, row)), pool=reader.label(pool))
        tips = {"pool": "pool", "time": "when", label: "exact"}
        frame = thinned(line.broken(frame, ["value"]), "value")
        layers.append(marks.line(frame, "time", "value", pens[pool], tips, steps=True))
    counts = parameter == "neighbours"
    note = (
        "The past forecasts behind the weights: for a caliper, those that it holds."
        if counts
        else "Chosen at each origin from the record so far."
    )
    if not counts and any(map(reader.averages, shown)):
        note += " For a pool that averages its cells, this is the leading one."
    if np.isinf(values).any():
        note += f" ∞ is drawn at {setting(ceiling)}."
    return figure(
        layers,
        f"{'Count of neighbours' if counts else f'Chosen {label}'}: {short(target, 60)}",
        line.axis(),
        Axis(label, (finite.min() / 1.5, ceiling * 1.2), log=True)
        if log
        else Axis.around(label, np.minimum(values, ceiling), [0]),
        note=note,
        legend=pool_keys(reader, shown),
        height=200,
        aligned=True,
    )
