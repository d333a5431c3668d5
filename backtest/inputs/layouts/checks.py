"""Warns of forecasts that can be read, but are probably not what the study takes them for."""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Kind
from backtest.distributions.kinds import COUNTS
from backtest.errors import join_names, pluralise, warn
from backtest.inputs.labels import label_key, split_by
from backtest.inputs.layouts.catalogue import ForecastTable
from backtest.study.sources import Forecasts

_LEAST = 10  # scores
COMBINED_NAME = re.compile(r"ensemble|baseline|benchmark|(?<![a-z])(ens|lop|linear.?pool)(?![a-z])", re.IGNORECASE)


def doubt_scores(forecasts: ForecastTable, name: str, *, as_logs: bool) -> None:
    """Log scores have a long tail of bad forecasts below. Losses have it above, and densities stop at 0."""
    finite = np.isfinite(forecasts.score)
    score = forecasts.score[finite]
    if not as_logs or len(score) < _LEAST or np.isneginf(forecasts.score).any() or not score.any():
        return
    losses = "If they are losses (lower is better), change their sign."
    densities = 'If they are densities or probabilities, read them as "density".'
    if score.min() >= 0:
        first, second = (densities, losses) if score.max() <= 1 else (losses, densities)
        warn(f"{name}: no log score is below 0, which is unusual. {first} {second}")
        return
    pair = (forecasts.slots.target[forecasts.slot] * len(forecasts.experts) + forecasts.expert)[finite]
    _, pair, count = np.unique(pair, return_inverse=True, return_counts=True)
    low, middle, high = np.quantile(score - (np.bincount(pair, score) / count)[pair], [0.02, 0.5, 0.98])
    if len(score) >= 5 * _LEAST and high - middle > 2 * (middle - low) > 0:
        warn(f"{name}: the log scores have their long tail at the top, as losses do. {losses}")


def warn_if_points(forecasts: ForecastTable, outcome: Floats, name: str, wide: str) -> None:
    """Scores do not rise and fall with the outcome, in its own units, as point forecasts do."""
    outcome = outcome[forecasts.slot]
    with np.errstate(over="ignore"):
        cell = np.exp(forecasts.score) if wide == "density" else forecasts.score
    both = np.isfinite(cell) & np.isfinite(outcome)
    cell, outcome, expert = cell[both], outcome[both], forecasts.expert[both]
    tracking = [
        forecasts.experts[code]
        for code, rows in split_by(expert)
        if len(rows) >= _LEAST and np.std(cell[rows] - outcome[rows]) < 0.7 * np.std(outcome[rows])
    ]
    if tracking:
        warn(
            f"{name}: these columns track the outcome and look like point forecasts: {join_names(tracking)}. "
            'If they are, set wide = "point".'
        )


def warn_of_impossible_outcomes(forecasts: ForecastTable, outcome: Floats) -> None:
    """An outcome that no forecast of its kind allows is more likely a slip or a code for a gap than a surprise."""
    kind, value = forecasts.distributions.kind, outcome[forecasts.slot]
    rules = (
        (np.isin(kind, COUNTS) & ((value < 0) | (value % 1 > 0)), "no count forecast allows"),
        ((kind == Kind.LOGNORMAL) & (value <= 0), "no log-normal forecast allows"),
    )
    for impossible, reason in rules:
        if len(cases := np.unique(forecasts.slot[impossible])):
            warn(
                f"The outcome of {forecasts.case_name(cases[0])} is {outcome[cases[0]]:g}, which {reason} "
                f"({pluralise(len(cases), 'such outcome')} in all). Correct it, or leave it empty if it is unknown."
            )


def doubt_spellings(forecasts: ForecastTable, categories: Sequence[str], name: str) -> None:
    """Names that differ only in letter case or end punctuation, and day numbers from a spreadsheet."""
    for noun, names in (
        ("targets", forecasts.targets.labels),
        ("experts", forecasts.experts),
        ("categories", categories),
    ):
        plain: dict[str, str] = {}
        for label in names:
            key = "/".join(
                label_key(part.rstrip(".,; ")) for part in unicodedata.normalize("NFKC", label).casefold().split("/")
            )
            if plain.setdefault(key, label) != label:
                warn(f'{name}: "{plain[key]}" and "{label}" count as two {noun}. If they are one, spell them alike.')
                break
    time = forecasts.slots.time
    if forecasts.calendar.kind == "integer" and time.min() >= 25_000 and time.max() <= 55_000:
        warn(f'{name}: the times are read as whole numbers. If they are Excel dates, set first_period = "1899-12-31".')


def doubt_members(experts: Sequence[str], section: Forecasts | None) -> None:
    """A study that has set `benchmarks = []` has made its choice."""
    if section is None or ("benchmarks" in section.model_fields_set and not section.benchmarks):
        return
    if section.hub is None:
        combined = [name for name in experts if COMBINED_NAME.search(name)]
    else:
        from backtest.inputs.hubverse.models import ensembles_and_baselines

        combined = ensembles_and_baselines(section.hub, experts)
    if doubted := [name for name in combined if name not in section.benchmarks]:
        warn(
            f"These are pooled, but look like ensembles or baselines: {join_names(doubted)}. "
            "To rank them without pooling them, list them in benchmarks under [forecasts]."
        )
