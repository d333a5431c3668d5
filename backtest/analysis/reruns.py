"""Runs a stored pool again with something changed: on all the selected targets if that is quick, else on a sample."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from backtest._version import __version__
from backtest.analysis.blocks import ForecastBlock
from backtest.analysis.significance import GainTests, gain_tests
from backtest.analysis.totals import Totals, sum_by
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import sharing_groups
from backtest.core.progress import duration
from backtest.errors import BacktestError
from backtest.metrics import Objective
from backtest.pools import Choice
from backtest.pools.backtests import Group, Pool
from backtest.pools.calling import is_built_in
from backtest.pools.scoring import Scores
from backtest.store import schema
from backtest.store.results import Results

_LEEWAY = 10  # one series may take this many times the seconds allowed
_OVERHEAD = 0.001  # seconds for each history, outside its kernel
_WIDTHS = {"rho", "bandwidth"}  # the built-in methods' grids of how far a neighbourhood reaches
_CHUNKS = 8  # a sample is drawn from this many of the store's chunks at a time, so that few are read


@dataclass(frozen=True)
class Reruns:
    """A pool, the R forecasts that it learns from, and those among them that count in a gain."""

    totals: Totals
    pool: Pool
    group: Group
    units: Floats  # (R,) what each score is divided by in a sum; NaN for one that does not count
    baseline: Floats  # (R,) the baseline's scores, so divided
    stored: Floats | None  # (R,) the pool's, unless the store has those of another version or history
    sample: str  # which targets these are, unless they are all

    @cached_property
    def counts(self) -> Bools:
        """(R,) the forecasts that count."""
        return ~np.isnan(self.units)

    @cached_property
    def _time(self) -> Ints:
        """The index in the period of each forecast that counts."""
        return np.searchsorted(self.totals.selection.ticks, self.group.batch.times[self.counts])

    def by_time(self, scores: Floats) -> Floats:
        """(n,) the sums of scores (R,) at each time at which any forecast counts."""
        return sum_by(self._time, scores[self.counts])[1]

    def choose(self, pool: Pool, group: Group | None = None) -> Choice:
        """A pool's choice. A user's own method may fail in a space that the study never gave it."""
        try:
            return (group or self.group).choose(pool)
        except Exception as error:
            if is_built_in(pool.method):
                raise
            raise BacktestError(f"Its method fails with fewer variables: {error!r}.") from error

    def scores(self, pool: Pool, group: Group | None = None) -> Floats:
        """(n,) a pool's summed score at each time, higher for better."""
        scores = self._judge.merit(pool.combiner, self.group.scores.issued(pool.combiner, self.choose(pool, group)))
        # Among the forecasts that count, only a miss has no score.
        return self.by_time(np.fmax(scores, -np.inf) / self.units)

    def own_scores(self) -> Floats:
        """(n,) those of the pool as the study ran it."""
        return self.scores(self.pool) if self.stored is None else self.by_time(self.stored)

    def scores_without_space(self) -> Floats:
        """(n,) those of the same pool with every pooling variable held constant, so that all its history is near."""
        batch = self.group.batch
        constant = replace(batch, rows=replace(batch.rows, z=np.zeros_like(batch.z)))
        return self.scores(_with_one_width(_source(self.pool)), replace(self.group, batch=constant))

    def test(self, scores: Floats, rivals: Floats) -> GainTests:
        """The test of each row's gain (m, n) over its rival."""
        with np.errstate(invalid="ignore"):
            gains = scores - rivals
        horizon = self.totals.overall.horizon
        return gain_tests(gains, scores, horizon, np.unique(self._time), is_loss=self.totals.selection.is_loss)

    @cached_property
    def _judge(self) -> Scores:
        """It scores by the selection's metric, which need not be the one that the pool was tuned on."""
        return Scores(self.group.batch, self.totals.selection.objective)


def reruns_of(totals: Totals, row: int, seconds: float, *, runs: int = 1, n_variables: int = 0) -> Reruns:
    """Prepare to run a row's pool `runs` times within about so many seconds, in its own space or one of `n_variables`.

    A `BacktestError` says why that cannot be done.
    """
    selection = totals.selection
    results = selection.results
    whole = results.whole
    pool = results.pool(selection.pools[row])
    scored = selection.targets[totals.by_target["shared"][:, row] > 0]
    if not len(scored):
        raise BacktestError("It shares no forecast with the baseline.")
    in_whole = whole.positions("target", results.coordinate("target")[scored])
    targets, needed = _affordable(whole, _source(pool), n_variables, selection.objective, in_whole, seconds, runs)
    group = whole.group_of(targets)
    batch = group.batch

    def read(block: ForecastBlock) -> Floats:
        return np.vstack([block.row_scores[[row, selection.baseline]], block.units[block.target]])

    stored, baseline, units = selection.values_at(batch.targets, batch.rows.target, batch.times, read, 3)
    units[np.isnan(stored) | np.isnan(baseline)] = np.nan
    sample = f"a sample of {len(targets):,} of the {needed:,} targets" if len(targets) < needed else ""
    current = {"package_version": __version__, "format_version": schema.FORMAT_VERSION}
    is_older = any(whole.attrs.get(key, value) != value for key, value in current.items())
    is_another = is_older or (pool.options.share and sample)
    return Reruns(totals, pool, group, units, baseline, None if is_another else stored, sample)


def _source(pool: Pool) -> Pool:
    """The pool itself, or the first of those that it chooses among."""
    return pool.sources[0] if pool.sources else pool


def _with_one_width(pool: Pool) -> Pool:
    """The same pool for distances that are all 0. Every width above 0 then gives the same cells, so one is kept."""
    settings = dict(pool.settings)
    for name in _WIDTHS & settings.keys() if is_built_in(pool.method) else ():
        zeros = settings[name].count(0)
        if not zeros or settings.get("select") == "best":  # an average weighs the width 0 against each of the others
            settings[name] = settings[name][: zeros + 1]
    return replace(pool, settings=settings)


def _affordable(
    whole: Results, pool: Pool, n_variables: int, judged: Objective, scored: Ints, seconds: float, runs: int
) -> tuple[Ints, int]:
    """The targets to run, and how many it would take to give all the scored ones their whole history."""
    history = sharing_groups(whole.size("target"), whole.target_columns, pool.options.share)
    needed = np.flatnonzero(np.isin(history, history[scored]))
    typical = whole.group_of(scored[:1])
    objectives = [replace(objective, combiner=pool.combiner) for objective in (typical.objective, judged)]
    n_variables = n_variables or len(pool.space.variables if pool.space else ())
    shape = len(typical.batch.members), n_variables, pool.settings

    def cost(targets: Ints) -> float:
        sizes, repeats = np.unique(np.unique(history[targets], return_counts=True)[1], return_counts=True)
        lengths = (sizes * len(typical.batch.rows)).tolist()
        each = [max(pool.method.seconds(n, *shape, objective) for objective in objectives) for n in lengths]
        return float(runs * repeats @ (_OVERHEAD + np.array(each)))

    if cost(needed) <= seconds:
        return needed, len(needed)
    # Series that share a history are drawn whole. The scored ones come first, and others only to fill their history.
    random = np.random.default_rng(0)
    chunk = np.unique(needed // whole.chunking.input_targets, return_inverse=True)[1]
    keys = random.random(len(needed)), random.permutation(chunk.max() + 1)[chunk] // _CHUNKS, ~np.isin(needed, scored)
    drawn = needed[np.lexsort(keys)]
    turn = pd.factorize(whole.series[drawn] if pool.options.share else drawn)[0]  # in which each one's series is drawn
    last = max(bisect_right(range(len(drawn)), seconds, key=lambda last: cost(drawn[turn <= last])) - 1, 0)
    targets = np.sort(drawn[turn <= last])
    if cost(targets) > _LEEWAY * seconds:
        raise BacktestError(
            f"That would take about {duration(cost(targets))}. Allow it with `backtest robustness STORE --seconds N`."
        )
    return targets, len(needed)
