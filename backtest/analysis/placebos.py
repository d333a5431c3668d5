"""Sets each pool's score among those of its placebos: the same pool on pooling vectors shifted in time."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from backtest.analysis.groups import Groups, group_by, with_keys
from backtest.analysis.selection import Names, Selection, partial_note, select
from backtest.analysis.totals import Grouped, Totals, reduce
from backtest.core.arrays import Floats, Ints
from backtest.errors import join_names, warn
from backtest.store.results import ResultsLike

TRENDING = 0.7  # a variable's correlation with time

_TEST_COLUMNS = ["pool", "method", "space", "gain", "placebos", "as_good", "p_value", "lookahead"]


def placebo_test(
    results: ResultsLike,
    *,
    by: str | Sequence[str] = "target",
    start: object = None,
    end: object = None,
    baseline: str | None = None,
    target: Names = None,
    metric: str | None = None,
    scale: str | None = None,
) -> pd.DataFrame:
    """Test whether each space does better than its placebos.

    Parameters
    ----------
    results
        A store's path, or its Dataset.
    by, start, end, baseline, target, metric, scale
        As for `leaderboard`.

    Returns
    -------
    pandas.DataFrame
        A row for each group and pool that has placebos, and so none if the study asked for none. `p_value` is
        (1 + `as_good`) / (1 + `placebos`).

    Examples
    --------
    >>> list(backtest.placebo_test(results, by="all"))[4:8]
    ['gain', 'placebos', 'as_good', 'p_value']
    """
    selection = select(results, start=start, end=end, baseline=baseline, target=target, metric=metric, scale=scale)
    groups = group_by(selection, by)
    totals = reduce(selection, metrics=False, groups=groups)
    frame = placebo_table(totals, groups)
    frame.attrs["notes"] = [note for note in (partial_note(selection.results), trend_note(selection)) if note]
    for note in frame.attrs["notes"]:
        warn(note)
    return frame


def placebo_gains(
    results: ResultsLike,
    *,
    by: str | Sequence[str] = "target",
    start: object = None,
    end: object = None,
    baseline: str | None = None,
    target: Names = None,
    metric: str | None = None,
    scale: str | None = None,
) -> pd.DataFrame:
    """List every placebo's gain, which gives the distribution behind `placebo_test`.

    Parameters
    ----------
    results
        A store's path, or its Dataset.
    by, start, end, baseline, target, metric, scale
        As for `leaderboard`.

    Returns
    -------
    pandas.DataFrame
        A row for each group and placebo, under the label of its real pool.

    Examples
    --------
    >>> list(backtest.placebo_gains(results, by="all"))
    ['target', 'pool', 'placebo', 'gain']
    """
    selection = select(results, start=start, end=end, baseline=baseline, target=target, metric=metric, scale=scale)
    groups = group_by(selection, by)
    totals = reduce(selection, metrics=False, groups=groups)
    grouped = totals.by(groups)
    numbers = selection.results.coordinate("placebo")[totals.placebos]
    frames = []
    for row, columns, scores in _families(totals, grouped):
        group, placebo = np.nonzero(~np.isnan(scores))
        with np.errstate(invalid="ignore"):
            gain = scores[group, placebo] - grouped.sums["score"][group, selection.baseline]
        found = {"pool": selection.rows["pool"].iloc[row], "placebo": numbers[columns][placebo], "gain": gain}
        frames.append(with_keys(pd.DataFrame(found), grouped.keys.iloc[group]))
    return (
        pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=["target", "pool", "placebo", "gain"])
    )


def placebo_counts(totals: Totals, grouped: Grouped) -> tuple[Ints, Ints, Floats]:
    """For each group and row (G, R): its placebos, those that did as well, and the p-value (NaN without placebos)."""
    score = grouped.sums["shared_score"]
    placebos, as_good = np.zeros((2, *score.shape), np.int64)
    for row, _, scores in _families(totals, grouped):
        placebos[:, row] = (~np.isnan(scores)).sum(axis=1)
        as_good[:, row] = (~np.isnan(scores) & ~totals.selection.exceeds(score[:, [row]], scores)).sum(axis=1)
    return placebos, as_good, np.where(placebos > 0, (1 + as_good) / (1 + placebos), np.nan)


def placebo_table(totals: Totals, groups: Groups | str = "all") -> pd.DataFrame:
    """The table of `placebo_test`."""
    grouped = totals.by(groups)
    placebos, as_good, p_value = placebo_counts(totals, grouped)
    group, row = tested = np.nonzero(placebos)
    frame = totals.selection.rows.iloc[row].reset_index(drop=True).assign(gain=grouped.sums["gain"][tested])
    frame = frame.assign(placebos=placebos[tested], as_good=as_good[tested], p_value=p_value[tested])
    frame = with_keys(frame[_TEST_COLUMNS], grouped.keys.iloc[group])
    frame.attrs["metric"] = totals.selection.metric
    return frame


def trend_note(selection: Selection) -> str | None:
    """The warning that a space with placebos has a variable that trends, for any target."""
    results = selection.results
    spaces = set(results.coordinate("space")[results.coordinate("placebo") > 0])
    used = {variable for space in spaces for variable in results.attrs["spaces"][space]["variables"]}
    if not used:
        return None
    names = results.coordinate("variable")
    trends = np.zeros(len(names), bool)
    for cases in selection.cases():
        trends |= (np.abs(_correlation_with_time(results.stored("z", cases.window.targets))) > TRENDING).any(axis=0)
    trending = [name for name in names[trends] if name in used]
    if not trending:
        return None
    return (
        f"A trending variable weakens the placebo test, because a shifted trend still marks out the recent past: "
        f"{join_names(trending)}. Use its change, diff(x), in place of its level."
    )


def _families(totals: Totals, grouped: Grouped) -> Iterator[tuple[int, Ints, Floats]]:
    """Each row that has placebos, their columns in the totals, and their scores (G, placebos)."""
    selection = totals.selection
    keys = list(zip(selection.results.coordinate("name"), selection.results.coordinate("space"), strict=True))
    columns: dict[tuple[str, str], list[int]] = {}
    for column, index in enumerate(totals.placebos):
        columns.setdefault(keys[index], []).append(column)
    scores = np.where(grouped.sums["n"][:, [selection.baseline]] > 0, grouped.sums["placebo"], np.nan)
    for row, index in enumerate(selection.pools):
        if keys[index] in columns:
            yield row, np.array(columns[keys[index]]), scores[:, columns[keys[index]]]


def _correlation_with_time(z: Floats) -> Floats:
    """(targets, T, V) to (targets, V), over the times that have a value. NaN for a constant."""
    known = np.isfinite(z)

    def centred(values: Floats) -> Floats:
        mean = np.where(known, values, 0.0).sum(axis=1, keepdims=True) / known.sum(axis=1, keepdims=True)
        return np.where(known, values - mean, 0.0)

    with np.errstate(invalid="ignore", divide="ignore"):
        z = centred(z)
        time = centred(np.arange(z.shape[1], dtype=float)[:, None])
        return np.asarray((z * time).sum(axis=1) / np.sqrt((z * z).sum(axis=1) * (time * time).sum(axis=1)))
