"""Prints the robustness summary, or one of its tables."""

import sys

import pandas as pd
import typer

from backtest.analysis.robustness import Robustness
from backtest.analysis.selection import partial_note
from backtest.analysis.variants import leading_pool, variant_sentence
from backtest.core.progress import log
from backtest.errors import warn
from backtest.store.results import Results
from backtest.views.formats import MARKUPS, json_text, write_table
from backtest.views.readable import write_readable
from backtest.views.standings_text import print_sentences

TITLES = {
    "variables": "Which variables matter",
    "variants": "Variants of the study",
    "experts": "How much worse the total is without each expert",
    "regimes": "By regime (p: the gain per forecast does not differ)",
    "stability": "Over time (p: no gain at any time)",
    "gains": "Gains, and the one time that gives most of each",
    "spaces": "Over spaces (earned: by choosing the space as time goes on)",
    "grids": "Over fixed cells, in hindsight (gain: by choosing the cell as time goes on)",
    "edges": "Forecasts that used an end of a grid",
    "placebos": "Placebos",
}
_LACKING = {
    "variables": "The study has no local pool. Add [spaces.NAME], and run it again.",
    "variants": "The study has no variants. List the keys to vary under [vary], and run it again.",
    "experts": "No expert was left out. Set leave_one_out = true under [vary], and run again.",
    "regimes": "The study has no regimes. Name them under [evaluation.regimes], and run again.",
}
# Columns that the summary leaves to --table, or that repeat another.
_DETAILS = {
    "variables": [
        "name", "p_value", "beyond_low", "beyond_high", "p_beyond_adjusted", "others", "gain_low", "gain_high",
    ],
    "gains": ["name", "space"],
    "placebos": ["target", "method", "space"],
}  # fmt: skip
_EFFECTS = (
    "The effect is how much more often an expert beats the others in one half of a variable's range than in the "
    "other. Beyond is the same with the other variables that matter held fixed. The gain is the pool's with that "
    "variable alone, over having no space."
)
_WITHOUT_WARNINGS = ("variables", "variants", "experts")
_MAX_ROWS = 12


def print_robustness(results: Results, summary: Robustness, table: str | None, format: str, pool: str | None) -> None:
    """Print one table whole, or else the conclusions and the top of every table. Then give the warnings."""
    if table is not None:
        _print_table(summary, table, format, pool)
    elif format == "json":
        tables = {name: getattr(summary, name).to_dict("records") for name in TITLES}
        words = {
            "against": summary.against,
            "conclusions": summary.conclusions,
            "sentence": _on_variants(summary, pool),
        }
        print(json_text({**words, **tables, "warnings": summary.warnings}))
    else:
        _print_summary(summary, format, pool)
    # The other warnings are about the gains and the grids of this store's pools.
    for warning in filter(None, [partial_note(results)] if table in _WITHOUT_WARNINGS else summary.warnings):
        warn(warning)


def _on_variants(summary: Robustness, pool: str | None) -> str:
    return "" if summary.variants.empty else variant_sentence(summary.variants, pool)


def _print_table(summary: Robustness, name: str, format: str, pool: str | None) -> None:
    frame = summary.variables_of(pool) if name == "variables" and pool else getattr(summary, name)
    if frame.empty and name in _LACKING:
        warn(_LACKING[name])
    elif name == "variants":
        frame.attrs["notes"].insert(0, _on_variants(summary, pool))
    frame = _of_pool(frame, pool)
    if format in ("csv", "json"):
        write_table(frame, format, sys.stdout)
        for note in frame.attrs.get("notes", ()):  # these formats have no place for notes
            log(note)
    elif not frame.empty:
        _print_for_people(frame, name, format)


def _of_pool(frame: pd.DataFrame, pool: str | None) -> pd.DataFrame:
    if pool is None or "pool" not in frame:
        return frame
    return frame[(frame["pool"] == pool) | frame["pool"].str.startswith(f"{pool}[")]


def _print_summary(summary: Robustness, format: str, pool: str | None) -> None:
    escape = MARKUPS[format].text
    for paragraph in summary.conclusions:
        print_sentences([escape(_on_variants(summary, pool) if paragraph == summary.sentence else paragraph), ""])
    print_sentences([escape(f"Below, gains are in {summary.label} over {summary.against}, summed over the targets.")])
    for name, title in TITLES.items():
        frame, about = _summary_table(summary, name, pool)
        if frame.empty:
            continue
        typer.secho("\n" + escape(f"{title}, for {about}" if about else title), bold=True)
        if format != "table":
            print()
        if len(frame) > _MAX_ROWS:
            more = f"There are {len(frame) - _MAX_ROWS:,} more rows, with --table {name}."
            frame.attrs["notes"] = [*frame.attrs.get("notes", ()), more]
        _print_for_people(frame.head(_MAX_ROWS), name, format)


def _summary_table(summary: Robustness, name: str, pool: str | None) -> tuple[pd.DataFrame, str | None]:
    """The rows and columns of a table that the summary shows, and the pool that they are about, if it is only one."""
    about = None
    if name == "variables" and summary.local_pools:
        family = (pool or "").partition("[")[0]
        about = family if family in summary.local_pools else summary.local_pools[0]
    frame = summary.variables_of(about) if about else getattr(summary, name)
    if name in ("variants", "experts") and not frame.empty:
        about = pool or leading_pool(summary.variants)
        frame = _of_pool(frame, about).drop(columns="pool")
    elif name == "spaces":
        frame = frame[frame["spaces"] > 1]
    elif name == "edges":
        frame = frame[frame["share"] > 0]
    return frame.drop(columns=_DETAILS.get(name, frame.attrs.get("keys", []))), about


def _print_for_people(frame: pd.DataFrame, name: str, format: str) -> None:
    if name == "variables":
        frame.attrs["notes"] = [_EFFECTS, *frame.attrs.get("notes", ())]
    write_readable(frame, format, sys.stdout)
