"""`backtest robustness`."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backtest.cli.store_options import Baseline, End, Format, MetricName, Scale, Start, Store, Targets

if TYPE_CHECKING:
    import pandas as pd

    from backtest.analysis.robustness import Robustness
    from backtest.store import Results

_TITLES = {
    "variants": "Variants of the study",
    "experts": "How much worse the total is without each expert",
    "regimes": "By regime (p_value: the gain per forecast does not differ)",
    "stability": "Over time (p_value: no gain at any time; p_stable: a constant gain; p_variables: none by its space)",
    "gains": "Gains, and the one time that gives most of each",
    "spaces": "Over spaces (earned: by choosing the space as time goes on)",
    "variables": "What each variable adds",
    "grids": "Over fixed cells, in hindsight (gain: by choosing the cell as time goes on)",
    "edges": "Forecasts that used an end of a grid",
    "placebos": "Placebos",
}
_MAX_ROWS = 30
_TABLE = f"Print only this table, whole: {', '.join(_TITLES)}."
_POOL = "The pool whose variants are summed up. With --table, keep to its rows."


def command(
    store: Store,
    table: Annotated[str | None, typer.Option(metavar="NAME", help=_TABLE)] = None,
    format: Annotated[Format, typer.Option(help="csv needs --table.")] = Format.table,
    pool: Annotated[str | None, typer.Option(metavar="NAME", help=_POOL, show_default="the leader")] = None,
    metric: MetricName = None,
    scale: Scale = None,
    start: Start = None,
    end: End = None,
    target: Targets = None,
    baseline: Baseline = None,
    recompute: Annotated[bool, typer.Option(help="Score grids, and spaces without one variable, again.")] = True,
) -> None:
    """Show how much the gains depend on the study's choices, the experts, the regime, the grid or one time."""
    from backtest.analysis.robustness import robustness
    from backtest.analysis.variants import leading_pool, variant_sentence
    from backtest.core.progress import log
    from backtest.errors import InputError, suggest, warn
    from backtest.store import Results
    from backtest.views.formats import write_table

    if table is not None and table not in _TITLES:
        raise InputError(f'The summary has no table "{table}". {suggest(table, _TITLES)}')
    if table is None and format is Format.csv:
        raise InputError(f"CSV holds one table. Name it with --table: {', '.join(_TITLES)}.")
    results = Results(store)
    options: dict[str, Any] = {"start": start, "end": end, "baseline": baseline, "target": target or None}
    options |= {"metric": metric, "scale": scale}
    if pool is not None and pool not in results.index("pool") and not results.attrs.get("variants"):
        raise InputError(f'The store has no pool "{pool}". {suggest(pool, results.labels("pool"))}')
    if table is not None:
        frame, warnings = _one_table(table, results, options, pool, recompute=recompute)
        write_table(_of_pool(frame, pool), format.value, sys.stdout)
        if format in (Format.csv, Format.json):  # these have no place for notes
            for note in frame.attrs.get("notes", ()):
                log(note)
    else:
        summary = robustness(results, **options, recompute=recompute)
        if not summary.variants.empty:
            pool = pool or leading_pool(summary.variants)
            summary = replace(summary, sentence=variant_sentence(summary.variants, pool))
        if format is Format.json:
            _print_json(summary)
        else:
            _print_summary(summary, format, pool)
        warnings = summary.warnings
    for warning in warnings:
        warn(warning)


def _one_table(
    name: str, results: "Results", options: dict[str, Any], pool: str | None, *, recompute: bool
) -> tuple["pd.DataFrame", list[str]]:
    """One table and its warnings, without the work that only the others need."""
    from backtest.analysis import conditional, variants
    from backtest.analysis.robustness import robustness

    if name == "variants":
        table = variants.variant_table(results, **options)
        lacking = "The study has no variants. List the keys to vary under [vary], and run it again."
        if results.attrs.get("variants"):
            table.attrs["notes"].insert(0, variants.variant_sentence(table, pool))
        return table, [] if results.attrs.get("variants") else [lacking]
    if name == "experts":
        table = variants.expert_table(results, **options)
        return table, ["No expert was left out. Set leave_one_out = true under [vary], and run again."] * table.empty
    if name == "regimes":
        table = conditional.regime_table(results, **options)
        return table, ["The study has no regimes. Name them under [evaluation.regimes], and run again."] * table.empty
    if name == "stability":
        return conditional.stability_table(results, **options), []
    summary = robustness(results, **options, recompute=recompute and name in ("variables", "grids"), variants=False)
    return getattr(summary, name), summary.warnings


def _of_pool(frame: "pd.DataFrame", pool: str | None) -> "pd.DataFrame":
    return frame if pool is None or "pool" not in frame else frame[frame["pool"] == pool]


def _print_json(summary: "Robustness") -> None:
    from backtest.views.formats import json_text

    tables = {name: getattr(summary, name).to_dict("records") for name in _TITLES}
    print(json_text({"against": summary.against, "sentence": summary.sentence, **tables, "warnings": summary.warnings}))


def _print_summary(summary: "Robustness", format: Format, pool: str | None) -> None:
    from backtest.views.formats import MARKUPS, write_table

    escape = MARKUPS[format].text
    print(escape(f"Gains in {summary.label} over {summary.against}, summed over the targets."))
    if summary.sentence:
        print(f"\n{escape(summary.sentence)}")
    for name, title in _TITLES.items():
        frame = getattr(summary, name)
        if name in ("variants", "experts") and not frame.empty:
            frame = _of_pool(frame, pool).drop(columns="pool")
            title = f"{title}, for {pool}"
        frame = frame if frame.empty else _worth_showing(name, frame)
        if not frame.empty:
            typer.secho(f"\n{escape(title)}" + "\n" * (format is not Format.table), bold=True)
            write_table(frame.head(_MAX_ROWS), format.value, sys.stdout)
            if len(frame) > _MAX_ROWS:
                print(f"\n... {len(frame) - _MAX_ROWS:,} more, with --table {name}")


def _worth_showing(name: str, frame: "pd.DataFrame") -> "pd.DataFrame":
    if name == "gains":
        frame = frame[["pool", "gain", "time", "time_gain", "share", "lookahead"]]
    elif name == "variants":
        alike = [column for column in ("metric", "scale") if frame[column].nunique() == 1]
        frame = frame.drop(columns=[*frame.attrs["keys"], *alike])
    elif name == "spaces":
        frame = frame[frame["spaces"] > 1]
    elif name == "variables" and (frame["pairs"] == 1).all():
        frame = frame.drop(columns=["pairs", "share_helped"])
    elif name == "edges":
        frame = frame[frame["share"] > 0]
    elif name == "placebos":
        frame = frame.drop(columns=["target", "method", "space"])
    if "lookahead" in frame and not frame["lookahead"].any():
        frame = frame.drop(columns="lookahead")
    return frame.dropna(axis="columns", how="all")
