"""The robustness summary: how much of a gain depends on the study's choices, the space, the grid or one time."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.conditional import regime_table, stability_of
from backtest.analysis.grids import edge_table, edge_warnings, grid_table, rerun_targets, variable_table
from backtest.analysis.outliers import largest_times, one_time_warnings
from backtest.analysis.placebos import placebo_table, trend_note
from backtest.analysis.selection import Names, partial_note, select
from backtest.analysis.totals import Totals, reduce
from backtest.analysis.variants import expert_table, variant_sentence, variant_table
from backtest.core.arrays import Ints
from backtest.store.results import ResultsLike
from backtest.store.workspace import VARIANTS

_SPACE_COLUMNS = ["name", "spaces", "worst", "median", "best", "best_space", "share_ahead", "earned", "lookahead"]


@dataclass(frozen=True)
class Robustness:
    """Tables of gains over the baseline, summed over targets, and the warnings that they give rise to.

    A gain is positive where a pool beats the baseline, under any metric. A table that does not apply is empty.

    Attributes
    ----------
    against : str
        The baseline's name.
    gains : pandas.DataFrame
        Each pool's gain, and the one time that gives most of it.
    spaces : pandas.DataFrame
        Each local pool's spread over its spaces. `earned` is the gain of `best_space`.
    variables : pandas.DataFrame
        What each variable adds to each local pool.
    grids : pandas.DataFrame
        The spread over fixed cells, for each pool in its best space.
    edges : pandas.DataFrame
        How often the chosen cell of those pools is at either end of a grid.
    placebos : pandas.DataFrame
        As from `placebo_test`.
    warnings : list of str
        What the tables give reason to doubt.
    variants : pandas.DataFrame
        Each pool's gain, interval and p-value in each variant of the study, with a column for each varied key.
    experts : pandas.DataFrame
        How much worse each pool's total is without each expert, if the study has `leave_one_out`.
    regimes : pandas.DataFrame
        Each pool's gain in each regime, and the p-value for a gain that does not differ between them.
    stability : pandas.DataFrame
        The fluctuation test, and the test of whether the gain depends on the pooling variables.
    sentence : str
        In how many variants the leading pool is ahead, and which choice matters most.
    label : str
        The metric and its scale, in words.

    Examples
    --------
    >>> backtest.robustness(results, recompute=False).against
    'equal'
    """

    against: str
    gains: pd.DataFrame
    spaces: pd.DataFrame
    variables: pd.DataFrame
    grids: pd.DataFrame
    edges: pd.DataFrame
    placebos: pd.DataFrame
    warnings: list[str]
    variants: pd.DataFrame = field(default_factory=pd.DataFrame)
    experts: pd.DataFrame = field(default_factory=pd.DataFrame)
    regimes: pd.DataFrame = field(default_factory=pd.DataFrame)
    stability: pd.DataFrame = field(default_factory=pd.DataFrame)
    sentence: str = ""
    label: str = "log score"


def robustness(
    results: ResultsLike,
    *,
    start: object = None,
    end: object = None,
    baseline: str | None = None,
    target: Names = None,
    metric: str | None = None,
    scale: str | None = None,
    recompute: bool = True,
    variants: bool = True,
) -> Robustness:
    """Show what the gains rest on: the study's choices, the experts, the regime, the space, the grid or one time.

    Parameters
    ----------
    results : str, path or xarray.Dataset
        A store, or its results.
    start, end : time, optional
        The first and the last time that count. By default, each variant's own.
    baseline : str, optional
        The pool or expert that gains are measured from, in place of the study's own.
    target : str or list of str, optional
        Keep to these targets.
    metric, scale : str, optional
        What gains are measured in. By default, the study's own.
    recompute : bool
        Compute the scores of fixed cells, and of spaces without one variable, from the stored inputs. If false, they
        are left out.
    variants : bool
        Read the study's variants. If false, `variants` and `experts` are empty.

    Returns
    -------
    Robustness
        The tables, a sentence on the variants, and warnings.

    Examples
    --------
    >>> summary = backtest.robustness(results, baseline="global_opt", recompute=False)
    >>> list(summary.gains.columns[:4])
    ['pool', 'name', 'space', 'gain']
    """
    options: dict[str, Any] = {"start": start, "end": end, "baseline": baseline, "target": target}
    options |= {"metric": metric, "scale": scale}
    selection = select(results, **options)
    results = selection.results
    totals = reduce(selection, metrics=False)
    gains = _gain_table(totals)
    leaders = _leaders(gains)
    targets = rerun_targets(totals, leaders) if recompute else np.empty(0, np.int64)
    tables = {
        "gains": gains.sort_values("gain", ascending=False, kind="stable", ignore_index=True),
        "spaces": _space_table(totals, gains),
        "variables": variable_table(totals, gains, leaders, targets),
        "grids": grid_table(totals, leaders, targets),
        "edges": edge_table(selection, leaders),
        "placebos": placebo_table(totals),
        "regimes": regime_table(results, **options),
        "stability": stability_of(totals),
    }
    sentence = ""
    if variants and results.attrs.get(VARIANTS):
        tables |= {"variants": variant_table(results, **options), "experts": expert_table(results, **options)}
        sentence = variant_sentence(tables["variants"])
    warnings = [
        partial_note(results),
        *one_time_warnings(totals, np.arange(len(selection.pools))),
        *edge_warnings(tables["edges"]),
        trend_note(selection),
    ]
    scored = np.count_nonzero(totals.by_target["n"][:, selection.baseline])
    if 0 < len(targets) < scored:
        warnings.append(
            f"Grids and reruns without a variable cover an even sample of {len(targets):,} of the {scored:,} targets, "
            "to save time. Name the targets with --target to choose others."
        )
    for table in tables.values():
        table.attrs["metric"] = selection.metric
    said = [warning for warning in warnings if warning]
    return Robustness(selection.against, warnings=said, sentence=sentence, label=selection.label, **tables)


def _gain_table(totals: Totals) -> pd.DataFrame:
    """One row a pool, indexed by its row in the selection."""
    selection = totals.selection
    time, time_gain, share = largest_times(totals)
    table = selection.rows.assign(gain=totals.total["gain"])[["pool", "name", "space", "gain", "lookahead"]]
    spelled = pd.Series(np.array(selection.times, object)[time]).mask(np.isnan(share))
    return table.assign(time=spelled, time_gain=time_gain, share=share).iloc[: len(selection.pools)]


def _leaders(gains: pd.DataFrame) -> Ints:
    """The row of each named pool's best space. Look-ahead spaces are kept apart from the others."""
    best_first = gains.sort_values("gain", ascending=False, kind="stable")
    combining = (best_first["space"] == "") & (best_first["pool"] != best_first["name"])
    return np.asarray(best_first.index[~best_first.duplicated(["name", "lookahead"]) | combining], np.int64)


def _space_table(totals: Totals, gains: pd.DataFrame) -> pd.DataFrame:
    results = totals.selection.results
    earned = {}
    for row in gains.index[gains["space"] == ""]:
        sources = results.recipe(totals.selection.pools[row]).get("sources")
        if sources:
            earned[results.pool_name(sources[0]), gains["lookahead"][row]] = gains["gain"][row]
    rows = []
    for (name, lookahead), family in gains[gains["space"] != ""].groupby(["name", "lookahead"], sort=False):
        family = family.sort_values("gain", ascending=False, kind="stable")
        gain = family["gain"]
        with np.errstate(invalid="ignore"):
            spread = gain.min(), gain.median(), gain.max()
        ahead = (gain > 0).mean()
        rows.append(
            (name, len(gain), *spread, family["space"].iloc[0], ahead, earned.get((name, lookahead), np.nan), lookahead)
        )
    return pd.DataFrame(rows, columns=_SPACE_COLUMNS)
