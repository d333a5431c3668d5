"""Compares the variants of a study: each one's gains, each expert's importance, and the choice that matters most."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from backtest.analysis.pairing import Pairing
from backtest.analysis.selection import Selection, partial_note, select
from backtest.analysis.significance import LEVEL, UNDECIDED, run_tests, small_sample_note
from backtest.analysis.totals import reduce
from backtest.core.progress import progress
from backtest.core.ties import comparable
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
    tables, notes = [], list[str | None]()
    with progress("Reading variants", len(listed)) as advance:
        for variant in listed:
            with _skipping(variant, notes):
                selection = _select(base, variant, options)
                table, own = _gain_rows(selection)
                values = {
                    key: pd.Series([value] * len(table), dtype=object) for key, value in variant["values"].items()
                }
                tables.append(table.assign(variant=variant["name"], **values))
                notes += [(note := partial_note(selection.results)) and f'Variant "{variant["name"]}": {note}']
                notes += own if len(tables) == 1 else own[1:]
            advance(1)
    keys = list(listed[0]["values"])
    table = pd.concat(tables, ignore_index=True)[[*_COLUMNS, *keys, "metric", "scale", "lookahead"]]
    table.attrs = {"keys": keys, "against": base.against, "notes": list(filter(None, dict.fromkeys(notes)))}
    return table


def _gain_rows(selection: Selection) -> tuple[pd.DataFrame, list[str | None]]:
    """One variant's rows, and its notes. The first of them is on the size of its sample."""
    totals = reduce(selection, metrics=False, placebos=False)
    tests = run_tests(selection, totals.overall, confidence_set=False)
    with np.errstate(invalid="ignore"):
        gain = totals.gain.sum(axis=0)
    table = selection.rows.assign(
        n=totals.n.sum(axis=0), gain=gain, gain_low=tests.gain_low, gain_high=tests.gain_high, p_value=tests.p_value,
        metric=selection.metric, scale=selection.scale,
    )  # fmt: skip
    undecided = "Where an interval and its p-value disagree, the row is undecided: only the interval follows skew."
    notes = [small_sample_note(tests) if tests.small_sample else None, undecided if UNDECIDED in tests.notes else None]
    return table.iloc[: len(selection.pools)], notes


def _select(base: Selection, variant: Mapping[str, Any], options: Mapping[str, Any]) -> Selection:
    """A variant's store, cut as the user cut the base: by options, or by selecting from its Dataset."""
    if not variant["group"]:
        return base
    given, whole = base.results, base.results.whole
    own = Results(whole.path / variant["group"], finished=False)
    options = dict(options)
    if options.get("target") is not None or given.size("target") < whole.size("target"):
        names = given.coordinate("target")[base.targets].tolist()
        options["target"] = [name for name in names if name in own.index("target")] or names
    if given.size("time") < whole.size("time"):
        options |= {"start": base.times[0], "end": base.times[-1]}
    selection = select(own, **options)
    dropped = set(whole.labels("pool")) - set(given.labels("pool"))
    gone = selection.rows["pool"].iloc[: len(selection.pools)].isin(dropped).to_numpy()
    baseline = selection.baseline - int(gone[: selection.baseline].sum())
    return replace(selection, pools=selection.pools[~gone], baseline=baseline)


@contextmanager
def _skipping(variant: Mapping[str, Any], notes: list[Any]) -> Iterator[None]:
    """Leave out a variant that lacks the period, the baseline or the metric that was asked for, and say so."""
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
    base, tables, notes = select(results, **options), [], list[str]()
    # The importance needs no baseline but for the relative scale, and the baseline may be the expert that is left out.
    plain = {key: value for key, value in options.items() if key not in ("baseline", "against")}
    pools = pd.Index(base.rows["pool"].iloc[: len(base.pools)])
    for variant in base.results.attrs.get(VARIANTS, ()):
        if (expert := variant["values"].get(LEFT_OUT)) is None:
            continue
        with _skipping(variant, notes), np.errstate(invalid="ignore"):
            without = _select(base, variant, plain)
            there = pd.Index(without.rows["pool"].iloc[: len(without.pools)]).get_indexer(pools)
            rows, importance, n = np.flatnonzero(there >= 0), np.zeros(np.count_nonzero(there >= 0)), 0
            for shared in Pairing([base, without]):
                importance += (shared.scores[rows] - shared.scores[len(base.rows) + there[rows]]).sum(axis=1)
                n += len(shared.time)
            lookahead = base.rows["lookahead"].to_numpy()[rows]
            columns = {"expert": expert, "pool": pools[rows], "importance": importance, "n": n, "lookahead": lookahead}
            tables.append(pd.DataFrame(columns))
    empty = pd.DataFrame(columns=["expert", "pool", "importance", "n", "lookahead"])
    table = pd.concat(tables, ignore_index=True) if tables else empty
    table.attrs = {"metric": base.metric, "notes": notes}
    return table


def leading_pool(table: pd.DataFrame) -> str:
    """The pool that gains most in a table's first variant. The baseline and look-ahead pools come last."""
    first = table[table["variant"] == table["variant"].iloc[0]]
    first = first.assign(is_baseline=first["pool"] == table.attrs.get("against", "equal"))
    return str(first.sort_values(["is_baseline", "lookahead", "gain"], ascending=[True, True, False])["pool"].iloc[0])


def variant_sentence(table: pd.DataFrame, pool: str | None = None, noun: str = "variant") -> str:
    """In how many variants a pool is ahead, and which choice moves its gain most. By default, of the leading pool."""
    pool, against = pool or leading_pool(table), table.attrs.get("against", "equal")
    # Variants can differ in their period, so gains are compared per forecast; and only within one metric.
    table = table.assign(mean=table["gain"] / table["n"])
    if not len(own := table[table["pool"] == pool]):
        raise InputError(f'No {noun} has a pool "{pool}".')
    best = table[~table["lookahead"] | own["lookahead"].any()].groupby("variant")["mean"].max()[own["variant"]]
    is_log = (own["metric"] == "log_score").to_numpy()
    unit = np.where(
        is_log, 1.0, table.assign(size=table["mean"].abs()).groupby("variant")["size"].max()[own["variant"]]
    )
    unit = np.where((unit > 0) & np.isfinite(unit), unit, 1.0)
    ahead = comparable(own["mean"].to_numpy() / unit) > 0
    leads = comparable(own["mean"].to_numpy() / unit) >= comparable(best.to_numpy() / unit)
    clear = f", with p < {LEVEL} in {(ahead & (own['p_value'] < LEVEL)).sum():,}" if "p_value" in own else ""
    said = [
        f"{pool} is ahead of {against} in {ahead.sum():,} of {pluralise(len(own), noun)}{clear}. "
        f"It leads all the pools in {leads.sum():,}."
    ]
    alike = own[(own["metric"] == own["metric"].iloc[0]) & (own["scale"] == own["scale"].iloc[0])]
    if len(alike := alike.dropna(subset="mean")) > 1:
        low, high = alike.loc[alike["mean"].idxmin()], alike.loc[alike["mean"].idxmax()]
        said.append(
            f"Its gain per forecast runs from {low['mean']:+z.3g} ({low['variant']}) to {high['mean']:+z.3g} "
            f"({high['variant']})."
        )
    effects = choice_effects(alike, table.attrs.get("keys", []))
    if effects and (effect := max(effects.values())) > 0:
        key = max(effects, key=effects.__getitem__)
        choice = "the set of experts" if key == LEFT_OUT else key
        said.append(f"The choice that matters most is {choice}, which moves it by {effect:.3g}.")
    return " ".join(said)


def choice_effects(rows: pd.DataFrame, keys: list[str]) -> dict[str, float]:
    """For each key, the range of one pool's `mean` among variants that differ in that key alone, averaged over sets."""
    effects = {}
    for key in keys:
        others = [repr([row[other] for other in keys if other != key]) for _, row in rows.iterrows()]
        sets = rows["mean"].groupby(np.array(others, object))
        if len(ranges := (sets.max() - sets.min())[sets.size() > 1].dropna()):
            effects[key] = float(ranges.mean())
    return effects
