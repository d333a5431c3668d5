"""The robustness summary: how much of a gain depends on the study's choices, the space, the grid or one time."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.conditional import regime_table, stability_table
from backtest.analysis.grids import edge_table, edge_warnings, grid_table
from backtest.analysis.outliers import largest_times, one_time_warnings
from backtest.analysis.placebos import placebo_table, trend_note
from backtest.analysis.selection import Names, Selection, partial_note, select
from backtest.analysis.totals import Totals, reduce
from backtest.analysis.variables import variable_sentence, variable_table
from backtest.analysis.variants import expert_table, variant_sentence, variant_table
from backtest.analysis.verdict import verdict_of
from backtest.analysis.wording import signed
from backtest.core.arrays import Ints
from backtest.errors import InputError
from backtest.store.results import ResultsLike
from backtest.store.workspace import VARIANTS

SECONDS = 30.0

_SPACE_COLUMNS = ["name", "spaces", "worst", "median", "best", "best_space", "share_ahead", "earned", "lookahead"]


@dataclass(frozen=True, eq=False)
class Robustness:
    """Tables of gains over the baseline, summed over targets, with their conclusions and warnings.

    A gain is positive where a pool beats the baseline, under any metric. Each table is computed when it is first
    used, and one that does not apply is empty. Its `attrs["notes"]` say what it leaves out.

    Examples
    --------
    >>> backtest.robustness(results).against
    'equal'
    """

    _selection: Selection = field(repr=False)
    _options: dict[str, Any]
    _seconds: float
    _has_variants: bool

    @property
    def against(self) -> str:
        """The baseline's name."""
        return self._selection.against

    @property
    def label(self) -> str:
        """The metric and its scale, in words."""
        return self._selection.label

    @cached_property
    def conclusions(self) -> list[str]:
        """The verdict, which variables matter, and how the gain holds across spaces and variants."""
        said = [" ".join(verdict_of(self._totals, self._seconds))]
        for name in self.local_pools[:1]:
            said.append(variable_sentence(variable_table(self._totals, [name], 0.0)))
            said.append(_space_sentence(self.spaces[self.spaces["name"] == name].iloc[0], self.against))
        return list(filter(None, [*said, self.sentence]))

    @cached_property
    def sentence(self) -> str:
        """In how many variants the leading pool is ahead, and which choice matters most."""
        return "" if self.variants.empty else variant_sentence(self.variants)

    @cached_property
    def warnings(self) -> list[str]:
        """What the tables give reason to doubt, about each pool in its best space."""
        selection = self._selection
        one_time = one_time_warnings(self._totals, np.sort(_leaders(self._by_row)))
        said = [partial_note(selection.results), *one_time, *edge_warnings(self.edges), trend_note(selection)]
        return [warning for warning in said if warning]

    @cached_property
    def local_pools(self) -> list[str]:
        """The names of the local pools, without their spaces. The one that gains most without look-ahead is first."""
        local = self.gains[self.gains["space"] != ""]
        return list(local.sort_values("lookahead", kind="stable")["name"].unique())

    @cached_property
    def gains(self) -> pd.DataFrame:
        """Each pool's gain, and the one time that gives most of it."""
        return self._in_metric(self._by_row.sort_values("gain", ascending=False, kind="stable", ignore_index=True))

    @cached_property
    def spaces(self) -> pd.DataFrame:
        """Each local pool's spread over its spaces. `earned` is the gain of `best_space`."""
        return self._in_metric(_space_table(self._totals, self._by_row))

    @cached_property
    def variables(self) -> pd.DataFrame:
        """How the experts' skill depends on each variable, and what each local pool gains from it."""
        return variable_table(self._totals, self.local_pools, self._seconds)

    def variables_of(self, pool: str) -> pd.DataFrame:
        """Those rows of `variables` that belong to one pool, with or without its space."""
        name = dict(zip(self.gains["pool"], self.gains["name"], strict=True)).get(pool, pool)
        return variable_table(self._totals, [name], self._seconds)

    @cached_property
    def grids(self) -> pd.DataFrame:
        """The spread over fixed cells, for each pool in its best space."""
        return self._in_metric(grid_table(self._totals, _leaders(self._by_row), self._seconds))

    @cached_property
    def edges(self) -> pd.DataFrame:
        """How often the chosen cell of those pools is at either end of a grid."""
        return edge_table(self._selection, _leaders(self._by_row))

    @cached_property
    def placebos(self) -> pd.DataFrame:
        """As from `placebo_test`."""
        return placebo_table(self._totals)

    @cached_property
    def variants(self) -> pd.DataFrame:
        """Each pool's gain, interval and p-value in each variant of the study, with a column for each varied key."""
        return variant_table(self._selection.results, **self._options) if self._has_variants else pd.DataFrame()

    @cached_property
    def experts(self) -> pd.DataFrame:
        """How much worse each pool's total is without each expert, if the study has `leave_one_out`."""
        return expert_table(self._selection.results, **self._options) if self._has_variants else pd.DataFrame()

    @cached_property
    def regimes(self) -> pd.DataFrame:
        """Each pool's gain in each regime, and the p-value for a gain that does not differ between them."""
        return regime_table(self._selection.results, **self._options)

    @cached_property
    def stability(self) -> pd.DataFrame:
        """The fluctuation test, and the test of whether the gain depends on the pooling variables."""
        return stability_table(self._totals)

    @cached_property
    def _totals(self) -> Totals:
        return reduce(self._selection, metrics=False)

    @cached_property
    def _by_row(self) -> pd.DataFrame:
        return _gain_table(self._totals)

    def _in_metric(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["metric"] = self._selection.metric
        return table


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
    seconds: float = SECONDS,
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
        Run pools again from the stored inputs: on each fixed cell, with each variable alone, and with no space. If
        false, those figures are left out.
    variants : bool
        Read the study's variants. If false, `variants` and `experts` are empty.
    seconds : float
        About how long the reruns of one table may take. Past that, they cover a sample of the targets.

    Returns
    -------
    Robustness
        The tables, their conclusions, and warnings.

    Examples
    --------
    >>> summary = backtest.robustness(results, baseline="global_opt", recompute=False)
    >>> list(summary.gains.columns[:4])
    ['pool', 'name', 'space', 'gain']
    """
    options: dict[str, Any] = {"start": start, "end": end, "baseline": baseline, "target": target}
    options |= {"metric": metric, "scale": scale}
    selection = select(results, **options)
    if not seconds > 0:
        raise InputError(f"seconds is {seconds:g}. Give a number above 0, or inf for no limit.")
    has_variants = variants and bool(selection.results.attrs.get(VARIANTS))
    return Robustness(selection, options, seconds if recompute else 0.0, has_variants)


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


def _space_sentence(row: pd.Series, against: str) -> str:
    if row["spaces"] < 2:
        return ""
    said = (
        f"{row['name']} is ahead of {against} in {round(row['share_ahead'] * row['spaces']):,} of its "
        f"{row['spaces']:,} spaces, with gains from {signed(row['worst'])} to {signed(row['best'])}."
    )
    return (
        said if np.isnan(row["earned"]) else f"{said} Choosing the space as time goes on earns {signed(row['earned'])}."
    )
