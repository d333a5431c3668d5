"""Runs a stored pool again with something changed: on all the selected targets if that is quick, else on a sample."""

from bisect import bisect_right
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from backtest._version import __version__
from backtest.analysis.significance import GainTests, gain_tests
from backtest.analysis.totals import Totals
from backtest.core.arrays import Bools, Floats, Ints
from backtest.core.batch import series_of, sharing_groups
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
_CHUNKS = 8  # a sample is drawn from this many of the store's chunks at a time, so that few are read


@dataclass(frozen=True)
class Reruns:
    """A pool, the R forecasts that it learns from, and those among them that count in a gain."""

    pool: Pool
    group: Group
    objective: Objective  # what scores are measured by, which need not be what the pool was tuned on
    factor: Floats  # (R,) what each score is multiplied by in a sum; 0 for one that does not count
    time: Ints  # (R,) each forecast's place in the period
    horizon: int = 1
    stored: dict[str, Floats] = field(default_factory=dict)  # (R,) scores of the `baseline`, and of the `pool` if valid
    sample: str = ""  # which targets these are, unless they are all

    @cached_property
    def counts(self) -> Bools:
        """(R,) the forecasts that count."""
        return self.factor > 0

    @cached_property
    def times(self) -> Ints:
        """(n,) the times at which any forecast counts."""
        return np.unique(self.time[self.counts])

    def by_time(self, scores: Floats) -> Floats:
        """(n,) the sums of scores (R,) that are on the selection's scale."""
        return np.asarray(np.bincount(self.time[self.counts], scores[self.counts])[self.times], float)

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
        return self.by_time(np.where(np.isnan(scores), -np.inf, scores) * np.where(self.counts, self.factor, 1.0))

    def own_scores(self) -> Floats:
        """(n,) those of the pool as the study ran it."""
        return self.by_time(self.stored["pool"]) if "pool" in self.stored else self.scores(self.pool)

    def scores_without_space(self) -> Floats:
        """(n,) those of the same pool with every pooling variable held constant, so that all its history is near."""
        batch = self.group.batch
        constant = replace(batch, rows=replace(batch.rows, z=np.zeros_like(batch.z)))
        return self.scores(
            self.pool.sources[0] if self.pool.sources else self.pool, replace(self.group, batch=constant)
        )

    def test(self, scores: Floats, rivals: Floats) -> GainTests:
        """The test of each row's gain (m, n) over its rival."""
        with np.errstate(invalid="ignore"):
            gains = scores - rivals
        return gain_tests(gains, scores, self.horizon, self.times, is_loss=self.objective.metric.name != "log_score")

    @cached_property
    def _judge(self) -> Scores:
        return Scores(self.group.batch, self.objective)


def reruns_of(totals: Totals, row: int, seconds: float, *, runs: int = 1, n_variables: int = 0) -> Reruns:
    """Prepare to run a row's pool `runs` times within about so many seconds, in its own space or one of `n_variables`.

    A `BacktestError` says why that cannot be done.
    """
    selection = totals.selection
    results = selection.results
    whole = results.whole
    pool = results.pool(selection.pools[row])
    in_whole = whole.positions("target", results.coordinate("target")[selection.targets])
    scored = totals.by_target["shared"][:, row] > 0
    if not scored.any():
        raise BacktestError("It shares no forecast with the baseline.")
    source = pool.sources[0] if pool.sources else pool
    n_variables = n_variables or len(source.space.variables if source.space else ())
    targets, needed = _affordable(whole, source, n_variables, selection.objective, in_whole[scored], seconds, runs)
    group = whole.group_of(targets)
    batch = group.batch

    keys = batch.rows.target * len(whole.ticks) + np.searchsorted(whole.ticks, batch.times)
    period = np.searchsorted(whole.ticks, results.ticks[selection.period])
    factor = np.zeros(len(keys))
    time = np.zeros(len(keys), np.int64)
    stored = {"pool": np.zeros(len(keys)), "baseline": np.zeros(len(keys))}
    kept = scored & np.isin(in_whole, targets)
    for cases in replace(selection, targets=selection.targets[kept]).cases():
        counts = cases.counts & ~np.isnan(cases.row_scores[[row, selection.baseline]]).any(axis=0)
        target = np.searchsorted(targets, in_whole[kept][cases.batch])[cases.target]
        rows = np.searchsorted(keys, (target * len(whole.ticks) + period[cases.time])[counts])
        factor[rows] = 1 / cases.baseline_means[cases.target[counts]] if selection.scale == "relative" else 1.0
        time[rows] = cases.time[counts]
        stored["pool"][rows] = cases.row_scores[row, counts]
        stored["baseline"][rows] = cases.row_scores[selection.baseline, counts]

    current = {"package_version": __version__, "format_version": schema.FORMAT_VERSION}
    is_older = any(whole.attrs.get(key, value) != value for key, value in current.items())
    if is_older or (pool.options.share and len(targets) < needed):  # the method or its history is another
        del stored["pool"]
    sample = f"a sample of {len(targets):,} of the {needed:,} targets" if len(targets) < needed else ""
    return Reruns(pool, group, selection.objective, factor, time, totals.overall.horizon, stored, sample)


def _affordable(
    whole: Results, pool: Pool, n_variables: int, judged: Objective, scored: Ints, seconds: float, runs: int
) -> tuple[Ints, int]:
    """The targets to run, and how many it would take to give all the scored ones their whole history."""
    count = whole.size("target")
    columns = {column: whole.coordinate(name) for name, column in whole.attrs["column_names"].items()}
    history = sharing_groups(count, columns, pool.options.share)
    needed = np.flatnonzero(np.isin(history, history[scored]))
    typical = whole.group_of(scored[:1])
    objectives = [replace(objective, combiner=pool.combiner) for objective in (typical.objective, judged)]
    shape = len(typical.batch.members), n_variables, pool.settings

    def cost(targets: Ints) -> float:
        sizes, repeats = np.unique(np.unique(history[targets], return_counts=True)[1], return_counts=True)
        lengths = (sizes * len(typical.batch.rows)).tolist()
        each = [max(pool.method.seconds(n, *shape, objective) for objective in objectives) for n in lengths]
        return float(runs * repeats @ (_OVERHEAD + np.array(each)))

    if cost(needed) <= seconds:
        return needed, len(needed)
    # Series that share a history are drawn whole. The scored ones come first, and others only to fill their history.
    series = series_of(count, columns, whole.attrs["horizon_column"]) if pool.options.share else np.arange(count)
    random = np.random.default_rng(0)
    chunk = np.unique(needed // whole.chunking.input_targets, return_inverse=True)[1]
    keys = random.random(len(needed)), random.permutation(chunk.max() + 1)[chunk] // _CHUNKS, ~np.isin(needed, scored)
    drawn = needed[np.lexsort(keys)]
    _, first, own = np.unique(series[drawn], return_index=True, return_inverse=True)
    place = first[own]  # at which each target's series was drawn
    last = max(bisect_right(range(len(drawn)), seconds, key=lambda last: cost(drawn[place <= last])) - 1, 0)
    targets = np.sort(drawn[place <= last])
    if cost(targets) > _LEEWAY * seconds:
        raise BacktestError(
            f"That would take about {duration(cost(targets))}. Allow it with `backtest robustness STORE --seconds N`."
        )
    return targets, len(needed)
