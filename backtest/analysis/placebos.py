"""Sets each pool's score among those of its placebos: the same pool on pooling vectors shifted in time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from backtest.analysis.selection import Groups, Names, Selection, partial_note, select
from backtest.analysis.totals import DECIMALS, Totals, reduce
from backtest.core.arrays import Floats, Ints
from backtest.errors import join_names, warn
from backtest.store.stored import ResultsLike

TRENDING = 0.7  # a variable's correlation with time

_TEST_COLUMNS = ["target", "pool", "method", "space", "gain", "placebos", "as_good", "p_value", "lookahead"]


def placebo_test(
    results: ResultsLike,
    *,
    by: str = "target",
    start: object = None,
    end: object = None,
    against: str | None = None,
    target: Names = None,
) -> pd.DataFrame:
    """Whether each space does better than its placebos: p = (1 + `as_good`) / (1 + `placebos`).

    One row for each target and pool that has placebos; none if the study asked for none. Takes the arguments of
    `leaderboard`.

    >>> backtest.placebo_test("results.zarr", by="all")[["pool", "p_value"]]  # doctest: +SKIP
    """
    scope = select(results, start=start, end=end, against=against, target=target)
    frame = placebo_table(reduce(scope, metrics=False), scope.groups(by))
    frame.attrs["notes"] = [note for note in (partial_note(scope.results), trend_note(scope)) if note]
    for note in frame.attrs["notes"]:
        warn(note)
    return frame


def placebo_gains(
    results: ResultsLike,
    *,
    by: str = "target",
    start: object = None,
    end: object = None,
    against: str | None = None,
    target: Names = None,
) -> pd.DataFrame:
    """Every placebo's gain, beside the label of its real pool: the distribution behind `placebo_test`.

    >>> backtest.placebo_gains("results.zarr", by="all").groupby("pool")["gain"].median()  # doctest: +SKIP
    """
    scope = select(results, start=start, end=end, against=against, target=target)
    totals, groups = reduce(scope, metrics=False), scope.groups(by)
    baseline = groups.add(totals.score[:, [scope.baseline]])
    numbers = scope.results.coordinate("placebo")[totals.placebos]
    frames = []
    for row, columns, scores in _families(totals, groups):
        group, placebo = np.nonzero(~np.isnan(scores))
        with np.errstate(invalid="ignore"):
            gain = (scores - baseline)[group, placebo]
        names = {"target": np.array(groups.labels, object)[group], "pool": scope.rows["pool"].iloc[row]}
        frames.append(pd.DataFrame(names | {"placebo": numbers[columns][placebo], "gain": gain}))
    return (
        pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["target", "pool", "placebo", "gain"])
    )


def placebo_counts(totals: Totals, groups: Groups) -> tuple[Ints, Ints, Floats]:
    """For each group and row (G, R): its placebos, those that did as well, and the p-value (NaN without placebos)."""
    score = np.round(groups.add(totals.score), DECIMALS)
    placebos, as_good = np.zeros((2, *score.shape), np.int64)
    for row, _, scores in _families(totals, groups):
        placebos[:, row] = (~np.isnan(scores)).sum(axis=1)
        as_good[:, row] = (np.round(scores, DECIMALS) >= score[:, [row]]).sum(axis=1)
    return placebos, as_good, np.where(placebos > 0, (1 + as_good) / (1 + placebos), np.nan)


def placebo_table(totals: Totals, groups: Groups) -> pd.DataFrame:
    """The table of `placebo_test`."""
    placebos, as_good, p_value = placebo_counts(totals, groups)
    group, row = tested = np.nonzero(placebos)
    frame = totals.scope.rows.iloc[row].reset_index(drop=True)
    frame = frame.assign(target=np.array(groups.labels, object)[group], gain=groups.add(totals.gain)[tested])
    return frame.assign(placebos=placebos[tested], as_good=as_good[tested], p_value=p_value[tested])[_TEST_COLUMNS]


def trend_note(scope: Selection) -> str | None:
    """The warning that a space with placebos has a variable that trends, for any target."""
    results = scope.results
    spaces = set(results.coordinate("space")[results.coordinate("placebo") > 0])
    used = {variable for space in spaces for variable in results.attrs["spaces"][space]["variables"]}
    if not used:
        return None
    names = results.coordinate("variable")
    trends = np.zeros(len(names), bool)
    for batch in scope.batches():
        trends |= (np.abs(_correlation_with_time(scope.read_targets("z", batch, slice(None)))) > TRENDING).any(axis=0)
    if not (trending := [name for name in names[trends] if name in used]):
        return None
    return (
        f"A trending variable weakens the placebo test, because a shifted trend still marks out the recent past: "
        f"{join_names(trending)}. Use its change, diff(x), in place of its level."
    )


def _families(totals: Totals, groups: Groups) -> Iterator[tuple[int, Ints, Floats]]:
    """Each row that has placebos, their columns in the totals, and their scores (G, placebos)."""
    scope = totals.scope
    keys = list(zip(scope.results.coordinate("name"), scope.results.coordinate("space"), strict=True))
    columns: dict[tuple[str, str], list[int]] = {}
    for column, place in enumerate(totals.placebos):
        columns.setdefault(keys[place], []).append(column)
    scores = groups.add(totals.placebo_score)
    scores[groups.add(totals.n[:, scope.baseline]) == 0] = np.nan
    for row, place in enumerate(scope.pools):
        if keys[place] in columns:
            yield row, np.array(columns[keys[place]]), scores[:, columns[keys[place]]]


def _correlation_with_time(z: Floats) -> Floats:
    """(targets, T, V) to (targets, V), over the times that have a value. NaN for a constant."""
    known = np.isfinite(z)

    def centred(values: Floats) -> Floats:
        mean = np.where(known, values, 0.0).sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
        return np.where(known, values - mean, 0.0)

    with np.errstate(invalid="ignore", divide="ignore"):
        z, time = centred(z), centred(np.arange(z.shape[1], dtype=float)[:, None])
        return np.asarray((z * time).sum(axis=1) / np.sqrt((z * z).sum(axis=1) * (time * time).sum(axis=1)))
