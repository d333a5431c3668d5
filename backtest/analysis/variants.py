"""Compares the variants of a study: each one's gains, each expert's importance, and the choice that matters most."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.pairing import Joined
from backtest.analysis.persistence import LEVEL
from backtest.analysis.selection import Selection, partial_note, select
from backtest.analysis.significance import run_tests
from backtest.analysis.totals import Totals, reduce
from backtest.core.progress import progress
from backtest.core.ties import exceeds
from backtest.errors import BacktestError, InputError, pluralise
from backtest.store.chunks import DamagedStoreError
from backtest.store.results import Results, ResultsLike
from backtest.store.workspace import VARIANTS

LEFT_OUT = "left_out"
_COLUMNS = ["variant", "pool", "n", "gain", "gain_low", "gain_high", "p_value"]


def variant_table(results: ResultsLike, **options: Any) -> pd.DataFrame:
    """A row for each variant and pool, with its gain over the variant's own baseline, summed over the targets.

    `options` are those of `select`. `attrs["keys"]` names the columns of the varied keys.
    """
    base = select(results, **options)
    listed = base.results.attrs.get(VARIANTS) or [{"name": "base", "group": "", "values": {}}]
    tables = []
    notes: list[str] = []
    with progress("Reading variants", len(listed)) as advance:
        for variant in listed:
            with _skipping(variant, notes):
                selection = _select(base, variant, options)
                totals = reduce(selection, metrics=False, placebos=False)
                table = gain_rows(totals).join(pd.DataFrame(run_tests(selection, totals.overall)))
                values = {
                    key: pd.Series([value] * len(table), dtype=object) for key, value in variant["values"].items()
                }
                tables.append(table.assign(variant=variant["name"], **values))
                if selection.results.attrs["failed"]:
                    notes.append(f'Variant "{variant["name"]}": {partial_note(selection.results)}')
            advance(1)
    keys = list(listed[0]["values"])
    for key in ("metric", "scale"):
        if options.get(key) is not None and f"evaluation.{key}" in keys:
            notes.append(f"Every variant is measured by the chosen {key}, {options[key]}, whichever it was tuned on.")
    table = pd.concat(tables, ignore_index=True)[[*_COLUMNS, *keys, "metric", "scale", "lookahead"]]
    table.attrs = {"keys": keys, "against": base.against, "notes": notes}
    return table


def gain_rows(totals: Totals) -> pd.DataFrame:
    """The pools' rows, with each one's gain over all targets and the number of forecasts in it."""
    selection = totals.selection
    table = selection.rows.assign(
        n=totals.total["shared"], gain=totals.total["gain"], metric=selection.metric, scale=selection.scale
    )
    return table[selection.kinds == "pool"]


def _select(base: Selection, variant: Mapping[str, Any], options: Mapping[str, Any]) -> Selection:
    """A variant's store, cut as the user cut the base: by options, or by selecting from its Dataset."""
    if not variant["group"]:
        return base
    given = base.results
    whole = given.whole
    own = Results(whole.path / variant["group"], finished=False)
    options = dict(options)
    if options.get("target") is not None or given.size("target") < whole.size("target"):
        names = given.coordinate("target")[base.targets].tolist()
        options["target"] = [name for name in names if name in own.index("target")] or names
    if given.size("time") < whole.size("time"):
        options |= {"start": base.times[0], "end": base.times[-1]}
    varied = [key for key, value in whole.attrs[VARIANTS][0]["values"].items() if variant["values"].get(key) != value]
    for key in ("start", "end", "baseline"):
        if options.get(key) is not None and f"evaluation.{key}" in varied:
            raise InputError(f"The chosen {key} replaces its own, so it would repeat another's numbers.")
    selection = select(own, **options)
    dropped = set(whole.labels("pool")) - set(given.labels("pool"))
    gone = pd.Index(selection.names[: len(selection.pools)]).isin(dropped)
    baseline = selection.baseline - int(gone[: selection.baseline].sum())
    return replace(selection, pools=selection.pools[~gone], baseline=baseline)


@contextmanager
def _skipping(variant: Mapping[str, Any], notes: list[Any]) -> Iterator[None]:
    """Leave out a variant that cannot be shown with the period, the baseline or the metric asked for, and say so."""
    try:
        yield
    except BacktestError as error:
        if isinstance(error, DamagedStoreError) or not variant["group"]:
            raise
        notes.append(f'The variant "{variant["name"]}" is left out. {error}')


def expert_table(results: ResultsLike, **options: Any) -> pd.DataFrame:
    """How much worse each pool's total is without each expert, on the forecasts that were made both with and without.

    `options` are those of `select`. The table is empty unless the study has `leave_one_out = true`.
    """
    base = select(results, **options)
    pools = base.names[: len(base.pools)]
    tables = []
    notes: list[str] = []
    for variant in base.results.attrs.get(VARIANTS, ()):
        expert = variant["values"].get(LEFT_OUT)
        if expert is None:
            continue
        with _skipping(variant, notes):
            # The baseline may be the expert that is left out, and each pool is set against itself anyway.
            without = _select(base, variant, options | {"baseline": None})
            there = pd.Index(without.names[: len(without.pools)]).get_indexer(pools)
            rows = np.flatnonzero(there >= 0)
            rivals = np.arange(len(base.rows) + len(without.rows))
            rivals[rows] = len(base.rows) + there[rows]
            totals = reduce(replace(Joined.of(base, [without]), rivals=rivals), metrics=False, placebos=False)
            tables.append(gain_rows(totals).loc[rows].rename(columns={"gain": "importance"}).assign(expert=expert))
    columns = ["expert", "pool", "importance", "n", "lookahead"]
    table = pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
    table.attrs = {"metric": base.metric, "notes": notes}
    return table


def leading_pool(table: pd.DataFrame) -> str:
    """The pool that gains most in a table's first variant. The baseline and look-ahead pools come last."""
    first = table[table["variant"] == table["variant"].iloc[0]]
    first = first.assign(is_baseline=first["pool"] == table.attrs.get("against", "equal"))
    return str(first.sort_values(["is_baseline", "lookahead", "gain"], ascending=[True, True, False])["pool"].iloc[0])


def variant_sentence(table: pd.DataFrame, pool: str | None = None, noun: str = "variant") -> str:
    """In how many variants a pool is ahead, and which choice moves its gain most. By default, of the leading pool."""
    pool = pool or leading_pool(table)
    against = table.attrs.get("against", "equal")
    # Variants can differ in their period, so gains are compared per forecast; and only within one metric.
    table = table.assign(mean=table["gain"] / table["n"])
    own = table[table["pool"] == pool]
    if own.empty:
        raise InputError(f'No {noun} has a pool "{pool}".')
    rivals = table[~table["lookahead"] | own["lookahead"].any()]
    best = rivals.groupby("variant")["mean"].max()[own["variant"]].to_numpy()
    ahead = (own["mean"] > 0).to_numpy()
    leads = ~exceeds(best, own["mean"], relative=True) & own["mean"].notna()
    clear = f", with p < {LEVEL} in {(ahead & (own['p_value'] < LEVEL)).sum():,}" if "p_value" in own else ""
    said = [
        f"{pool} is ahead of {against} in {ahead.sum():,} of {pluralise(len(own), noun)}{clear}. "
        f"It leads all the pools in {leads.sum():,}."
    ]
    alike = own[(own["metric"] == own["metric"].iloc[0]) & (own["scale"] == own["scale"].iloc[0])]
    alike = alike.dropna(subset="mean")
    if len(alike) > 1:
        low = alike.loc[alike["mean"].idxmin()]
        high = alike.loc[alike["mean"].idxmax()]
        said.append(
            f"Its gain per forecast runs from {low['mean']:+z.3g} ({low['variant']}) to {high['mean']:+z.3g} "
            f"({high['variant']})."
        )
    effects = choice_effects(alike, table.attrs.get("keys", []))
    if any(effects.values()):
        key = max(effects, key=effects.__getitem__)
        choice = "the set of experts" if key == LEFT_OUT else key
        said.append(f"The choice that matters most is {choice}, which moves it by {effects[key]:.3g}.")
    return " ".join(said)


def choice_effects(rows: pd.DataFrame, keys: list[str]) -> dict[str, float]:
    """For each key, the range of one pool's `mean` among variants that differ in that key alone, averaged over sets."""
    effects = {}
    for key in keys:
        others = [repr([row[other] for other in keys if other != key]) for _, row in rows.iterrows()]
        sets = rows["mean"].groupby(np.array(others, object))
        ranges = (sets.max() - sets.min())[sets.size() > 1].dropna()
        if len(ranges):
            effects[key] = float(ranges.mean())
    return effects
