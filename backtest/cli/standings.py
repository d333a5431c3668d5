"""Prints the leaderboard so that it reads at a glance, however many targets and pools there are."""

import numpy as np
import pandas as pd

from backtest.analysis.evidence import BASELINE
from backtest.analysis.formats import rounded
from backtest.analysis.outliers import outlier_warning
from backtest.analysis.ranking import Leaderboard, standings, tabulate
from backtest.analysis.selection import Selection, partial_note
from backtest.analysis.summary import judge
from backtest.cli.terminal import print_heading, print_rows, print_sentences
from backtest.errors import join_names, pluralise, warn

MAX_GROUPS = 12  # more are summed into one table
MAX_ROWS = 12
_EXTREMES = 3

_HEADINGS = {
    "mean_score": "mean",
    "mean_rank": "mean rank",
    "share_won": "won",
    "crps": "CRPS",
    "wis": "WIS",
    "relative_wis": "rel. WIS",
    "cover50": "in 50%",
    "cover90": "in 90%",
    "interval": "95% interval",
    "p_value": "p",
    "p_adjusted": "p adj.",
    "in_mcs": "MCS",
    "placebo_p": "placebo p",
}
_ORDER = ["rank", "pool", "n", "score", "mean_score", "gain", "interval", "p_value", "p_adjusted", "in_mcs"]
_DISTRIBUTIONS = ["crps", "wis", "relative_wis", "cover50", "cover90"]
_ORDER += ["placebo_p", "mean_rank", "share_won", *_DISTRIBUTIONS]
_SHARES = ("share_won", "cover50", "cover90")


def print_standings(
    scope: Selection, by: str, *, stats: bool = False, confidence_set: bool = True, full: bool = False
) -> None:
    """Print a table for each group, or one for all if there are many, and then the verdict."""
    groups = len(scope.groups(by).labels)
    summed = groups > MAX_GROUPS and not full
    board = standings(scope, "all" if summed else by, stats=stats, confidence_set=confidence_set)
    partial = partial_note(scope.results)
    if partial:
        print_sentences([partial])
    scored = np.flatnonzero(board.totals.overall.n[scope.baseline])
    period = f"{scope.times[scored[0]]} to {scope.times[scored[-1]]}"
    print_sentences([f"Log scores from {period}; higher is better. Gain is over {scope.against}."])

    cut = False
    for label, rows in board.frame.groupby("target", sort=False):
        title = f"all {pluralise(len(scope.targets), 'target')}" if summed or by == "all" else str(label)
        title = title if summed or by in ("all", "target") else f"{by} = {title}"
        cut |= _print_group(title, rows, scope.against, full)
    if summed:
        _print_extremes(board, by)

    print()
    hints = list(board.remarks)
    if summed or cut:
        hints.append("For every row, use `backtest leaderboard STORE` with --full, --target NAME or --format csv.")
    if hints:
        print_sentences(hints)
        print()
    print_sentences([" ".join(judge(board.totals))])
    for warning in dict.fromkeys([*board.warnings, outlier_warning(board.totals)]):
        if warning and warning != partial:
            warn(warning)


def _print_group(title: str, rows: pd.DataFrame, against: str, full: bool) -> bool:
    """Print one table, and say whether rows were left out."""
    rows = rows.reset_index(drop=True)
    most = int(rows["n"].max())
    print_heading(f"{title} ({pluralise(most, 'forecast')})")
    if not most:
        return False
    keep = _worth_showing(rows, against) | full
    # With the tests' columns too, a line would not fit on a terminal.
    cells = _cells(rows[keep].drop(columns=[] if full or "note" not in rows else _DISTRIBUTIONS, errors="ignore"))
    # Where rows are skipped, a line says how many.
    skipped = np.diff([-1, *np.flatnonzero(keep), len(rows)]) - 1
    gaps = {place: f"... {count:,} more" for place, count in enumerate(skipped.tolist()) if count}
    leaders = set(np.flatnonzero((rows["rank"][keep] == 1).fillna(False)).tolist())
    print_rows(cells, left=("pool",), bold=leaders, before=gaps)
    if "note" in rows:
        noted = rows[keep & ~rows["note"].isin(["", BASELINE])].groupby("note", sort=False)["pool"]
        print_sentences(f"  {join_names(pools, 4)}: {note}." for note, pools in noted)
    return not keep.all()


def _worth_showing(rows: pd.DataFrame, against: str) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
    """The leading rows, and what they must be set against: the baseline, the benchmarks, the best of each method."""
    keep = (
        (rows.index < MAX_ROWS) | rows["pool"].isin(["equal", against]) | rows["method"].isin(["benchmark", "expert"])
    )
    keep |= ~rows.duplicated(["method", "lookahead"])
    return np.asarray(keep | (len(rows) <= MAX_ROWS + 4))


def _cells(rows: pd.DataFrame) -> dict[str, list[str]]:
    """The columns that say something here, as text."""
    cells = {name: [rounded(value, name) for value in rows[name].tolist()] for name in _ORDER if name in rows}
    cells["pool"] = [
        name + (" (look-ahead)" if ahead else f" ({method})" if method in ("benchmark", "expert") else "")
        for name, method, ahead in zip(rows["pool"], rows["method"], rows["lookahead"], strict=True)
    ]
    cells["gain"] = _signed(rows["gain"])
    if rows["n"].nunique() == 1:
        del cells["n"]
    if "share_won" in rows and (rows["mean_rank"] == rows["rank"]).all():  # one target, or they all agree
        del cells["mean_rank"], cells["share_won"]
    for name in cells.keys() & _SHARES:
        cells[name] = ["" if np.isnan(share) else f"{share:.0%}" for share in rows[name]]
    if "gain_low" in rows:
        bounds = zip(rows["gain_low"], rows["gain_high"], strict=True)
        cells["interval"] = ["" if np.isnan(low) else f"{low:z.2f} to {high:z.2f}" for low, high in bounds]
        del cells["mean_score"]
    if "in_mcs" in cells:
        cells["in_mcs"] = [{"true": "in", "false": "out"}.get(text, "") for text in cells["in_mcs"]]
    return {_HEADINGS.get(name, name): cells[name] for name in _ORDER if any(cells.get(name, ()))}


def _signed(gains: pd.Series) -> list[str]:
    texts = (rounded(gain, "gain") for gain in gains.tolist())
    return [f"+{text}" if text and float(text) > 0 else text for text in texts]


def _print_extremes(board: Leaderboard, by: str) -> None:
    """Where the leading pool gains most and least."""
    scope, overall = board.totals.scope, board.frame
    pools = overall[~overall["lookahead"] & ~overall["method"].isin(["benchmark", "expert"])]
    pools = pools[pools["pool"] != scope.against]
    if pools.empty:
        return
    leader = pools["pool"].iloc[0]
    rows = tabulate(board.totals, by)
    rows = rows[(rows["pool"] == leader) & (rows["method"] == pools["method"].iloc[0]) & (rows["n"] > 0)]
    rows = rows.sort_values("gain", ascending=False, kind="stable")
    between = max(0, len(rows) - 2 * _EXTREMES)
    rows = pd.concat([rows[:_EXTREMES], rows[_EXTREMES + between :]])
    print_heading(f"where {leader} gains most and least")
    cells = {by: rows["target"].tolist()}
    cells |= {name: [rounded(value, name) for value in rows[name].tolist()] for name in ("n", "score", "gain", "rank")}
    cells["gain"] = _signed(rows["gain"])
    print_rows(cells, left=(by,), before={_EXTREMES: f"... {between:,} more"} if between else {})
