"""Words a night's changes as Markdown."""

import io

import pandas as pd

from backtest.analysis.formats import write_table
from backtest.engine.snapshots.changes import KINDS, Changes

MAX_SHOWN = 20
_TITLES = {
    "settings": "Changed tables of the study",
    "arrived_outcomes": "Outcomes that arrived",
    "missing_experts": "Experts gone missing",
    "rank_changes": "Changes of rank",
}


def bulletin(changes: Changes) -> str:
    """A section for each kind of change that took place."""
    since = f"Changes since {changes.previous}." if changes.previous else "The first snapshot."
    page = io.StringIO()
    page.write(f"# Snapshot {changes.snapshot}\n\n{since}\n")
    for kind in filter(changes.counts.get, KINDS):
        count = changes.counts[kind]
        page.write(f"\n## {_TITLES.get(kind, kind.replace('_', ' ').capitalize())} ({count:,})\n\n")
        write_table(pd.DataFrame(changes.entries[kind][:MAX_SHOWN]), "markdown", page)
        if count > MAX_SHOWN:
            page.write(f"\nAnd {count - MAX_SHOWN:,} more; see changes.json.\n")
    if changes.previous and not changes.counts:
        page.write("\nNo score, outcome or rank changed: only pending forecasts, or the program's version.\n")
    return page.getvalue()
