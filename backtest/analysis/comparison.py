"""One leaderboard over stores that were run apart."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.pairing import Joined
from backtest.analysis.ranking import LOOKAHEAD_NOTE, standings
from backtest.analysis.selection import Names, Selection, partial_note, select
from backtest.analysis.totals import NothingScoredError, Totals
from backtest.analysis.variants import gain_rows, variant_sentence
from backtest.core.times import PLURALS
from backtest.errors import InputError, join_names, pluralise, warn
from backtest.store.results import Results, ResultsLike

_NO_CHOICES = ("output.", "alerts.", "vary.", "title")  # keys of a study that change no gain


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
        What is ranked apart, as in `leaderboard`.
    start, end : time, optional
        The first and the last time that count. By default a time must lie in every study's own period.
    baseline : str, optional
        The pool or expert that gains are measured from, in place of the study's own. Every store must have it.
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
    selections: dict[str, Selection] = {}
    for name, results in named.items():
        try:
            one = select(results, start=start, end=end, baseline=baseline, target=target, metric=metric, scale=scale)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        selections[name] = one
        metric = one.metric
        scale = one.scale
        if one.results.attrs["failed"]:
            warn(f"{name}: {partial_note(one.results)}")
    first, *others = selections.values()
    joined = Joined.of(first, others)
    _require_alike(selections, joined)
    try:
        board = standings(joined, by, stats=stats, confidence_set=False, metrics=False)
    except NothingScoredError:
        raise InputError(
            "No forecast was scored in all the stores. Check their periods, or give --from and --to."
        ) from None
    _check_outcomes(joined)

    sizes = [len(each.rows) for each in selections.values()]
    own_baselines = np.cumsum(sizes) - sizes + [each.baseline for each in selections.values()]
    own = standings(replace(joined, rivals=np.repeat(own_baselines, sizes)), by, metrics=False)
    keys = list(dict.fromkeys(["target", *board.frame.attrs["by"]]))
    labels = [*keys, "store", "pool", "method", "space"]
    table = board.frame.merge(own.frame[[*labels, "gain"]].rename(columns={"gain": "own_gain"}), on=labels)
    tests = ["gain_low", "gain_high", "p_value"] if stats else []
    table = table.loc[
        table["n"] > 0, [*labels, "n", "score", "mean_score", "gain", "rank", "own_gain", *tests, "lookahead"]
    ]
    table = table.assign(store=np.array(list(named))[table["store"]], metric=first.metric).reset_index(drop=True)

    summary = (
        f"Ranked by {first.label} on the {pluralise(board.totals.total['n'][first.equal], 'forecast')} that all the "
        f"stores made. gain is over {first.against} in {next(iter(named))}, and own_gain over each store's own."
    )
    sentence = variant_sentence(_as_variants(own.totals, selections), noun="store")
    table.attrs = {"notes": [summary, sentence, *([LOOKAHEAD_NOTE] if table["lookahead"].any() else [])]}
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
        named = {"/".join(path[-length:]): each for path, each in zip(paths, opened, strict=True)}
        if len(named) == len(opened):
            return named
    return {f"{path[-1]} ({number})": each for number, (path, each) in enumerate(zip(paths, opened, strict=True), 1)}


def _require_alike(selections: Mapping[str, Selection], joined: Joined) -> None:
    first = next(iter(selections))
    for name, other in selections.items():
        ours, theirs = (each.results.attrs["time_kind"] for each in (joined, other))
        if ours != theirs:
            raise InputError(f"The times of {first} are {PLURALS[ours]}, but those of {name} are {PLURALS[theirs]}.")
        if joined.scale == "log" and joined.objective.log_offset != other.objective.log_offset:
            raise InputError(f"{first} and {name} differ in log_offset. Compare them on the natural scale.")
    if not len(joined.targets):
        own = (f"{name} has {join_names(each.results.labels('target'), 2)}" for name, each in selections.items())
        raise InputError(f"No target is in all the stores: {'; '.join(own)}. Name the targets alike.")


def _check_outcomes(joined: Joined) -> None:
    differing = 0
    for block in joined.blocks():
        outcomes = block.in_each(lambda own: own.read_targets("outcome"))
        agree = np.isclose(np.fmin.reduce(outcomes), np.fmax.reduce(outcomes), rtol=1e-6, atol=0, equal_nan=True)
        differing += int((~agree).sum())
    if differing:
        warn(
            f"The stores disagree on the outcome of {pluralise(differing, 'forecast')}, so their scores may not be "
            "comparable. Check that they hold the same data, in the same units."
        )


def _as_variants(totals: Totals, selections: Mapping[str, Selection]) -> pd.DataFrame:
    """The stores as variants of one study, whose varied keys are those in which their studies differ."""
    studies = pd.json_normalize([json.loads(each.results.attrs["study"]) for each in selections.values()]).map(repr)
    keys = sorted(key for key in studies if studies[key].nunique() > 1 and not key.startswith(_NO_CHOICES))
    table = gain_rows(totals).join(studies[keys].assign(variant=list(selections)), on="store")
    table.attrs = {"keys": keys, "against": totals.selection.against}
    return table
