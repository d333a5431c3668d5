"""Tests whether the experts' skill depends on each pooling variable, on its own and beyond the other variables.

What a pool earns from a variable is too noisy to settle that, so the experts' own scores are regressed on it.
`benchmarks/variables.py` measures how often noise is called a finding, and how often a true variable is found.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from backtest.analysis.persistence import LEVEL, SumError, sum_error
from backtest.analysis.significance import MIN_TIMES, holm, too_few
from backtest.core.arrays import Bools, Floats, Ints

MAX_OTHERS = 3  # variables that are held fixed

MATTERS = "matters"
PROXY = "not beyond the others"
TIED = "tied with others"
TOGETHER = "only beside the others"
NOTHING = "no evidence"
UNTESTED = "cannot be tested"

ALONE = ["effect", "effect_low", "effect_high", "p_value", "p_adjusted"]
BEYOND = ["beyond", "beyond_low", "beyond_high", "p_beyond", "p_beyond_adjusted"]
_PLACES = (("low", "high"), ("middle", "extreme"))  # where a slope's expert does better, by shape and sign
_COLLINEAR = 1e-6  # the share of a regressor's variance that must be its own


class _Slope(NamedTuple):
    p_value: float
    value: float
    errors: list[SumError]  # of `value` times `squares`
    squares: float


@dataclass(frozen=True)
class Record:
    """F scored forecasts of K experts with d variables, ordered by target and then by time."""

    scores: pd.DataFrame  # (F, K) higher for better, and NaN for an absent expert
    variables: pd.DataFrame  # (F, d)
    target: Ints
    time: Ints  # the place in the period
    horizon: int = 1

    @cached_property
    def wins(self) -> pd.DataFrame:
        """The share of the other experts that each one beat. It suits any metric, and no outlier can sway it."""
        wins = (self.scores.rank(axis=1) - 1).div(self.scores.count(axis=1) - 1, axis=0)
        return wins.iloc[:, : 1 if wins.shape[1] == 2 else None]  # of two, each is the other's mirror

    @cached_property
    def shapes(self) -> Floats:
        """(d, 2, F) two regressors for each variable. A step of 1 leads from one half of its range to the other."""
        values = self.variables.apply(comparable, target=self.target, time=self.time)
        ranks = ((values.rank() - 0.5) / values.count() - 0.5).to_numpy().T
        has_middle = values.nunique().to_numpy()[:, None] > 2
        return np.stack((2 * ranks, (4 * np.abs(ranks) - 1) * has_middle), axis=1)


def comparable(values: pd.Series, target: Ints, time: Ints) -> pd.Series:
    """A variable as it is if all targets share it, and otherwise in standard deviations of each target's past.

    A target's overall mean would hold later outcomes, and so make the `level` of many short series seem to matter.
    """
    by_time = values.groupby(time)
    if not (by_time.max() > by_time.min()).any():
        return values
    moved = values - values.groupby(target).transform("first")
    count = moved.notna().groupby(target).cumsum()
    mean = moved.groupby(target).cumsum() / count
    variance = (moved**2).groupby(target).cumsum() / count - mean**2
    return ((moved - mean) / variance.where(variance > 0) ** 0.5).fillna(0 * values).round(9)


def effects_on_skill(record: Record, lookahead: Bools) -> pd.DataFrame:
    """A row for each variable, those that matter first. One that looks ahead is never held fixed for an honest one."""
    names = record.variables.columns
    indexes = range(len(names))
    alone = [_strongest(record, index, np.arange(0)) for index in indexes]
    table = pd.DataFrame(alone, columns=[*ALONE[:-1], "expert", "better_where"])
    table["p_adjusted"] = holm(table["p_value"].to_numpy())
    on_its_own = table["p_adjusted"] < LEVEL
    order = np.lexsort((-table["effect"], ~on_its_own))
    found = order[: on_its_own.sum()]
    others = [found[(found != index) & (lookahead[found] <= lookahead[index])][:MAX_OTHERS] for index in indexes]
    beyond = []
    for index, fixed in enumerate(others):
        effect = alone[index][4:] if on_its_own[index] else None  # the question is then whether that one remains
        beyond.append((_strongest(record, index, fixed, effect) if len(fixed) else alone[index])[:4])
    table[BEYOND[:-1]] = beyond
    table["p_beyond_adjusted"] = holm(table["p_beyond"].to_numpy())

    # One that has passed the adjusted test on its own need not pay for the search again.
    matters = (on_its_own & (table["beyond_low"] > 0)).to_numpy()
    findings = {
        MATTERS: matters,
        PROXY: on_its_own & np.array([matters[fixed].any() for fixed in others]),
        TIED: on_its_own,
        TOGETHER: table["p_beyond_adjusted"] < LEVEL,
        UNTESTED: table["p_value"].isna(),
    }
    table["finding"] = np.select(list(findings.values()), list(findings), NOTHING)
    table = table.assign(variable=names, others=[", ".join(names[fixed]) for fixed in others], lookahead=lookahead)
    return table.iloc[order].reset_index(drop=True)


def _strongest(
    record: Record, variable: int, fixed: Ints, effect: tuple[str, str] | None = None
) -> tuple[float, float, float, float, str, str]:
    """The surest slope among all experts and both shapes, with an interval and a p-value that allow for that search.

    Given an `effect`, which is an expert and where it does better, that slope alone is tested, and may be negative.
    """
    controls = np.vstack((np.ones(len(record.time)), *np.nan_to_num(record.shapes[fixed])))
    slopes = {}
    for expert, wins in record.wins.items():
        known = wins.notna().to_numpy() & ~np.isnan(record.shapes[variable, 0])
        for shape, regressor in enumerate(record.shapes[variable]):
            if effect and (effect[0] != str(expert) or effect[1] not in _PLACES[shape]):
                continue
            given = wins.to_numpy()[known], regressor[known], controls[:, known], record.time[known]
            slope = _slope(*given, record.horizon)
            if slope is not None:
                slopes[str(expert), shape] = slope
    if not slopes:
        return np.nan, np.nan, np.nan, np.nan, "", ""
    (expert, shape), best = min(slopes.items(), key=lambda item: item[1].p_value)
    margin = max(error.margin(LEVEL / len(slopes))[0] for error in best.errors) / best.squares
    place = _PLACES[shape][best.value > 0]
    size = -abs(best.value) if effect and effect[1] != place else abs(best.value)
    p_value = min(best.p_value * len(slopes), 1.0)
    return size, size - margin, size + margin, p_value, expert, place


def _slope(wins: Floats, regressor: Floats, controls: Floats, time: Ints, horizon: int) -> _Slope | None:
    """A least-squares slope, or None if it cannot be tested. Terms are summed over the targets at each time."""
    times, place = np.unique(time, return_inverse=True)
    if too_few(np.ones(len(times)), horizon):
        return None
    x = _residuals(regressor, controls)
    squares = np.bincount(place, x**2)
    total = squares.sum()
    if total <= _COLLINEAR * len(x) or total**2 < MIN_TIMES * (squares**2).sum():  # a few times hold all its variance
        return None
    value = float(x @ wins / total)
    residuals = _residuals(wins, controls) - value * x
    products: Any = np.bincount(place, x * residuals)
    sums: Any = np.bincount(place, residuals)
    shared = np.bincount(place, x) / np.bincount(place)
    # The residuals show their persistence over the whole sample, where the variable's few episodes would not.
    # White's correction widens the error if they vary more where the variable is far from its mean.
    steady = (shared**2).sum() * (sums**2).mean()
    errors = []
    if steady > 0:
        errors.append(sum_error(sums[None], horizon, times, shared[None] * max(products @ products / steady, 1) ** 0.5))
    if not errors or not np.allclose(x, shared[place]):  # what each target has of its own cancels in those sums
        errors.append(sum_error(products[None], horizon, times))
    p_value = max(error.p_value(np.array([value * total]))[0] for error in errors) if np.ptp(wins) else 1.0
    return _Slope(float(p_value), value, errors, float(total))


def _residuals(values: Floats, regressors: Floats) -> Floats:
    return np.asarray(values - np.linalg.lstsq(regressors @ regressors.T, regressors @ values)[0] @ regressors)
