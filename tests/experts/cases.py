"""Small inputs for the tests of experts."""

from contextlib import closing

import numpy as np

from backtest.core.series import Releases, Series
from backtest.engine.executor import Executor
from backtest.engine.fits import fit_experts
from backtest.experts import Past
from backtest.experts.registry import BUILT_IN
from backtest.store.cache import Cache
from backtest.store.paths import StorePath
from backtest.study import Study
from backtest.study.experts import MODELS

SHORT_CHAIN = {"draws": 20, "burn": 10}


def series_of(columns, targets=None, horizons=(1,), first_origin=None):
    """Series at the times 0, 1, 2, ... that are published at once and never revised."""
    targets = tuple(columns if targets is None else targets)
    last = max(len(columns[name]) for name in targets) - 1
    releases = {}
    ahead = {}
    for name, column in columns.items():
        period = np.arange(len(column))
        value = np.asarray(column, dtype=float)
        releases[name] = Releases(period, period, value)
        if name not in targets:
            ahead[name] = Releases(period, np.zeros_like(period), value)
    times = np.arange(last + 1 + max(horizons))
    return Series("integer", times, last, targets, tuple(horizons), first_origin, releases, ahead)


def past_of(columns, targets=None, horizons=(1,), ahead=None, seed=0):
    values = np.column_stack(list(columns.values()))
    length = len(values) + horizons[-1]
    known = np.column_stack(list(ahead.values())) if ahead else np.empty((length, 0))
    targets = tuple(targets or list(columns)[:1])
    return Past(targets, horizons, tuple(columns), values, tuple(ahead or ()), known, np.arange(length), seed)


def forecast(model, past, **given):
    """One fit of a built-in model, with its default settings but for those given."""
    names_series = ("regressors", "known_in_advance", "variables")
    settings = {key: value for key, value in MODELS[model].items() if key not in names_series} | given
    return BUILT_IN[model].forecast(past, **settings)


def noise(n, names="abx", seed=0):
    rng = np.random.default_rng(seed)
    return {name: np.convolve(rng.normal(size=200), [1, 0.6, 0.3])[:n] + 2 for name in names}


def study_of(seed=0, **experts):
    return Study(outcomes="unread.csv", experts=experts, seed=seed)


def fit(client, study, columns, cache=None, fresh=False, targets="ab", **layout):
    series = columns if isinstance(columns, Series) else series_of(columns, list(targets), **layout)
    with Executor(client) as session, closing(Cache(cache and StorePath.of(cache))) as kept:
        if fresh:
            kept.forget()
        return fit_experts(study, series, kept, session)


def same(one, other):
    return np.array_equal(one.kind, other.kind) and np.array_equal(one.values, other.values)
