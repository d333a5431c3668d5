"""Sets each pool's score among those of its placebos: the same pool on pooling vectors shifted in time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from backtest.analysis.groups import Groups, group_by, with_keys
from backtest.analysis.selection import Names, Selection, partial_note, select
from backtest.analysis.totals import Grouped, Totals, reduce, sum_into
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
    owners, scores = _placebo_scores(totals, grouped)
    group, column = np.nonzero(~np.isnan(scores))
    with np.errstate(invalid="ignore"):
        gain = scores[group, column] - grouped.sums["score"][group, selection.baseline]
    number = selection.results.coordinate("placebo")[totals.placebos[column]]
    table = pd.DataFrame({"pool": selection.names[owners[column]], "placebo": number, "gain": gain})
    by_pool = np.argsort(owners[column], kind="stable")
    return with_keys(table, grouped.keys.iloc[group]).take(by_pool).reset_index(drop=True)


def placebo_counts(totals: Totals, grouped: Grouped) -> tuple[Ints, Ints, Floats]:
    """For each group and row (G, R): its placebos, those that did as well, and the p-value (NaN without placebos)."""
    selection = totals.selection
    owners, scores = _placebo_scores(totals, grouped)
    scored = ~np.isnan(scores)
    beaten = selection.exceeds(grouped.sums["shared_score"][:, owners], scores)
    rows = np.arange(len(selection.rows))
    placebos = sum_into(rows, owners, scored).T
    as_good = sum_into(rows, owners, scored & ~beaten).T
    return placebos, as_good, np.where(placebos > 0, (1 + as_good) / (1 + placebos), np.nan)


def placebo_table(totals: Totals, groups: Groups | str = "all") -> pd.DataFrame:
    """The table of `placebo_test`."""
    grouped = totals.by(groups)
    placebos, as_good, p_value = placebo_counts(totals, grouped)
    group, row = tested = np.nonzero(placebos)
    frame = totals.selection.rows.iloc[row].assign(
        gain=grouped.sums["gain"][tested], placebos=placebos[tested], as_good=as_good[tested], p_value=p_value[tested]
    )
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
    for block in selection.blocks():
        z = np.ma.masked_invalid(results.stored("z", block.window.targets))  # (targets, T, variables)
        time = np.arange(z.shape[1])[:, None] + 0 * z  # with the same gaps
        correlation = (z.anom(axis=1) * time.anom(axis=1)).mean(axis=1) / (z.std(axis=1) * time.std(axis=1))
        trends |= (np.abs(correlation.filled(0)) > TRENDING).any(axis=0)
    trending = [name for name in names[trends] if name in used]
    if not trending:
        return None
    return (
        f"A trending variable weakens the placebo test, because a shifted trend still marks out the recent past: "
        f"{join_names(trending)}. Use its change, diff(x), in place of its level."
    )


def _placebo_scores(totals: Totals, grouped: Grouped) -> tuple[Ints, Floats]:
    """The row (S,) of each placebo's real pool, and its scores (G, S). They are NaN if that pool is not selected."""
    selection = totals.selection
    keys = list(zip(selection.results.coordinate("name"), selection.results.coordinate("space"), strict=True))
    rows = {keys[pool]: row for row, pool in enumerate(selection.pools)}
    owners = np.array([rows.get(keys[placebo], -1) for placebo in totals.placebos], np.int64)
    scored = grouped.sums["n"][:, [selection.baseline]] > 0
    return owners, np.where(scored & (owners >= 0), grouped.sums["placebo"], np.nan)
