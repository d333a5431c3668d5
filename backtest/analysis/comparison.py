"""One leaderboard over stores that were run apart."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis import significance
from backtest.analysis.groups import group_by
from backtest.analysis.pairing import Pairing
from backtest.analysis.ranking import LOOKAHEAD_NOTE
from backtest.analysis.selection import Names, Selection, partial_note, select
from backtest.analysis.totals import ranks, reduce
from backtest.analysis.variants import variant_sentence
from backtest.core.arrays import Floats, Ints
from backtest.core.times import PLURALS
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.store.results import Results, ResultsLike


def compare(
    *stores: "ResultsLike | Sequence[ResultsLike] | Mapping[str, ResultsLike]",
    by: str | Sequence[str] = "target",
    start: object = None,
    end: object = None,
    baseline: str | None = None,
    target: Names = None,
    metric: str | None = None,
    scale: str | None = None,
    stats: bool = False,
) -> pd.DataFrame:
    """Rank the pools of several stores together, on the forecasts that all of them made.

    Parameters
    ----------
    *stores : str, path or xarray.Dataset
        Two or more stores. One list of them will do, or one dict that names them.
    by : str or list of str
        `target` ranks each target apart, `all` sums over them, and a column of the targets sums within its values.
    start, end : time, optional
        The first and the last time that count. By default a time must lie in every study's own period.
    baseline : str, optional
        The pool or expert that gains are measured from, in place of `equal`. Every store must have it.
    target : str or list of str, optional
        Keep to these targets.
    metric, scale : str, optional
        What to rank by. By default, the first study's own.
    stats : bool
        Add each gain's 95% interval and p-value.

    Returns
    -------
    pandas.DataFrame
        A row for each group, store and pool. `gain` is over the first store's baseline, and `own_gain` over that of
        the row's own store. `attrs["notes"]` says in how many stores the leading pool is ahead.

    Examples
    --------
    >>> table = backtest.compare({"first": results, "second": results}, by="all")
    >>> table.groupby("store")["n"].max().nunique()
    1
    """
    named = _named(stores)
    options: dict[str, Any] = {"start": start, "end": end, "baseline": baseline, "target": target}
    selections: list[Selection] = []
    for name, results in named.items():
        try:
            selections.append(select(results, metric=metric, scale=scale, **options))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        metric, scale = selections[0].metric, selections[0].scale
    pairing = Pairing(selections)
    _require_alike(list(named), pairing)
    first = selections[0]
    first = replace(first, targets=np.array([first.results.index("target")[name] for name in pairing.targets]))
    if (groups := group_by(first, by)).splits:
        raise InputError(
            f"Stores cannot be compared by {join_names(groups.splits)}. Choose a period with --from and --to."
        )
    rows = pd.concat([each.rows.assign(store=name) for name, each in zip(named, selections, strict=True)])
    sums = _sums(pairing, groups.of_target, stats=stats)

    n, score = sums["n"].astype(np.int64), sums.pop("score")
    ranked = (n == n[:, [first.baseline]]) & (n > 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        rank = ranks(score / first.unit(score), ranked)
        columns = {"n": n, "score": first.sign * score, "mean_score": first.sign * score / n, "gain": sums["gain"]}
    columns |= {"rank": rank} | {name: values for name, values in sums.items() if name not in columns}
    group, row = np.nonzero(n)
    order = np.lexsort((rank[group, row], group))
    group, row = group[order], row[order]
    listed = rows.iloc[row].reset_index(drop=True)
    table = pd.concat([groups.keys(group), listed[["store", "pool", "method", "space"]]], axis=1)
    table = table.assign(**{name: values[group, row] for name, values in columns.items()})
    table = table.assign(lookahead=listed["lookahead"], metric=first.metric).astype({"rank": "Int64"})

    for name, selection in zip(named, selections, strict=True):
        if note := partial_note(selection.results):
            warn(f"{name}: {note}")
    summary = f"Ranked by {first.label} on the {pluralise(int(n[:, first.baseline].sum()), 'forecast')} that all the "
    summary += f"stores made. gain is over {first.against} in {next(iter(named))}, and own_gain over each store's own."
    sentence = variant_sentence(_as_variants(table, dict(zip(named, selections, strict=True))), noun="store")
    table.attrs["notes"] = [summary, sentence, *[LOOKAHEAD_NOTE] * bool(table["lookahead"].any())]
    return table


def _named(stores: Sequence[Any]) -> dict[str, Results]:
    """The stores by the shortest ends of their paths that tell them apart."""
    given = stores[0] if len(stores) == 1 and isinstance(stores[0], list | tuple | dict) else stores
    if len(given) < 2:
        raise InputError("Name two or more stores to compare. For one store's variants, use robustness.")
    if isinstance(given, dict):
        return {str(name): Results.of(each) for name, each in given.items()}
    opened = [Results.of(each) for each in given]
    paths = [PurePosixPath(each.location.replace("\\", "/")).parts for each in opened]
    for length in range(1, max(map(len, paths)) + 1):
        if len(named := dict(zip(("/".join(path[-length:]) for path in paths), opened, strict=True))) == len(opened):
            return named
    return {f"{path[-1]} ({number})": each for number, (path, each) in enumerate(zip(paths, opened, strict=True), 1)}


def _require_alike(names: list[str], pairing: Pairing) -> None:
    first = pairing.selections[0]
    for name, other in zip(names, pairing.selections, strict=True):
        ours, theirs = (each.results.attrs["time_kind"] for each in (first, other))
        if ours != theirs:
            raise InputError(f"The times of {names[0]} are {PLURALS[ours]}, but those of {name} are {PLURALS[theirs]}.")
        if first.scale == "log" and first.objective.log_offset != other.objective.log_offset:
            raise InputError(f"{names[0]} and {name} differ in log_offset. Compare them on the natural scale.")
    if not pairing.targets:
        targets = (join_names(each.results.labels("target"), 2) for each in pairing.selections)
        own = map("{} has {}".format, names, targets)
        raise InputError(f"No target is in all the stores: {'; '.join(own)}. Name the targets alike.")


def _sums(pairing: Pairing, group_of: Ints, *, stats: bool) -> dict[str, Floats]:
    """Each column's value for every group and row."""
    first, size = pairing.selections[0], (int(group_of.max()) + 1, int(pairing.edges[-1]))
    baselines = np.array(pairing.edges[:-1] + [each.baseline for each in pairing.selections], np.int64)
    own_baseline = np.repeat(baselines, np.diff(pairing.edges))
    sums = {name: np.zeros(size) for name in ("n", "score", "gain", "own_gain")}
    series: dict[int, Floats] = {}  # of a group that has targets to come: its count, then its rows' gains, by time
    tests, differing = np.full((3, *size), np.nan), 0
    horizon = max(map(_horizon, pairing.selections)) if stats else 1

    def test(groups: list[int]) -> None:
        for group in groups:
            unit = first.unit(sums["score"][group])[0] / max(1, sums["n"][group].max()) if first.is_loss else 1.0
            tests[:, group] = _tests(series.pop(group), horizon, unit)

    for shared in pairing:
        scores, group, known = shared.scores, group_of[shared.target], ~np.isnan(shared.scores)
        with np.errstate(invalid="ignore"):
            gains, own_gains = scores - scores[first.baseline], scores - scores[own_baseline]
            gains[first.baseline], own_gains[baselines] = 0.0, 0.0
            for name, values in zip(sums, (np.ones(1), scores, gains, own_gains), strict=True):
                np.add.at(sums[name], group, np.where(known, values, 0.0).T)
            for code in np.unique(group).tolist() if stats else ():
                total, own = series.setdefault(code, np.zeros((len(pairing.ticks), 1 + size[1]))), group == code
                np.add.at(total, shared.time[own], np.vstack([np.ones(own.sum()), gains[:, own]]).T)
        test([code for code in series if code not in group_of[shared.target.max(initial=-1) + 1 :]])
        low, high = np.fmin.reduce(shared.outcomes), np.fmax.reduce(shared.outcomes)
        differing += int((~np.isclose(low, high, rtol=1e-6, atol=0, equal_nan=True)).sum())
    test(list(series))
    if not sums["n"].any():
        raise InputError("No forecast was scored in all the stores. Check their periods, or give --from and --to.")
    if differing:
        warn(
            f"The stores disagree on the outcome of {pluralise(differing, 'forecast')}, so their scores may not be "
            "comparable. Check that they hold the same data, in the same units."
        )
    return sums | (dict(zip(("gain_low", "gain_high", "p_value"), tests, strict=True)) if stats else {})


def _horizon(selection: Selection) -> int:
    equal = replace(selection, pools=selection.pools[[selection.equal]], experts=selection.experts[:0], baseline=0)
    return reduce(equal, metrics=False, placebos=False).overall.horizon


def _tests(series: Floats, horizon: int, unit: float) -> Floats:
    """(3, R) each row's interval and p-value, from the count and the gains (T, 1 + R) at each time."""
    positions = np.flatnonzero(series[:, 0])
    gains = series[positions, 1:].T / unit
    reasons, found = significance.skip_reasons(gains, horizon), np.full((3, len(gains)), np.nan)
    if (rows := reasons == "").any():
        found[:2, rows] = unit * np.array(significance.interval(gains[rows], horizon, positions))
        found[2, rows] = significance.diebold_mariano(gains[rows], horizon, positions)[1]
    return found


def _as_variants(table: pd.DataFrame, selections: Mapping[str, Selection]) -> pd.DataFrame:
    """The stores as variants of one study, whose varied keys are those in which their studies differ."""
    pools = table[~table["method"].isin(("expert", "benchmark"))]
    totals = pools.groupby(["store", "pool", "lookahead"], as_index=False)[["n", "own_gain"]].sum()
    studies = {name: dict(_flat(json.loads(each.results.attrs["study"]))) for name, each in selections.items()}
    totals = totals.sort_values("store", key=lambda names: names.map(list(studies).index), kind="stable")
    keys = sorted({key for study in studies.values() for key in study})
    keys = [key for key in keys if len({study.get(key) for study in studies.values()}) > 1]
    first = next(iter(selections.values()))
    variants = totals.rename(columns={"store": "variant", "own_gain": "gain"}).assign(
        metric=first.metric,
        scale=first.scale,
        **{key: [studies[name].get(key) for name in totals["store"]] for key in keys},
    )
    variants.attrs = {"keys": keys, "against": first.against}
    return variants


def _flat(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif not prefix.startswith(("output.", "alerts.", "vary.")):
            yield f"{prefix}{key}", repr(value)
