"""Small studies for the tests of inputs."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd

from backtest import experts, inputs
from backtest.core.times import NO_TIME, format_times
from backtest.study import Study
from tests.inputs.tables import one_ahead


def aligned(**tables):
    """A study's aligned inputs, with its warnings set aside. Built-in experts are only outlined."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return loudly(**tables)


def study_of(**tables):
    return Study(**tables | ({"forecasts": one_ahead(tables["forecasts"])} if "forecasts" in tables else {}))


def loudly(**tables):
    study = study_of(**tables)
    sources = inputs.read(study)
    return Dense(inputs.align(study, sources, experts.outline(study, sources.series) if sources.series else None))


class Dense:
    """A batch on the axes target, time and expert, as a small store holds it."""

    def __init__(self, batch):
        self.batch, self.times = batch, np.unique(batch.times)
        self.cells = batch.rows.target, np.searchsorted(self.times, batch.times)
        gaps = {"origin": NO_TIME, "known_order": -1, "n_history": 0, "outcome": np.nan, "z": np.nan}
        for name, gap in gaps.items():
            setattr(self, name, self.spread(getattr(batch.rows, name), gap))
        self.present, self.expert_score = self.spread(batch.present, False), self.spread(batch.expert_score, np.nan)
        self.first_outcome = self.first_score = self.distributions = self.resolution = None
        if not np.array_equal(batch.outcome, batch.rows.first_outcome, equal_nan=True):
            self.first_outcome = self.spread(batch.rows.first_outcome, np.nan)
            self.first_score = self.spread(self.first_scores(batch), np.nan)
        if batch.distributions is not None:
            cells = self.spread(np.ones(batch.present.shape, bool), False)
            self.distributions = batch.distributions.scatter(cells.shape, np.flatnonzero(cells))
            self.resolution = batch.resolution

    def __getattr__(self, name):
        return getattr(self.batch, name)

    def spread(self, values, gap):
        dense = np.full((len(self.targets), len(self.times), *values.shape[1:]), gap, values.dtype)
        dense[self.cells] = values
        return dense

    @staticmethod
    def first_scores(batch):
        return batch.spread(batch.entries.first_score, np.arange(len(batch.experts)))

    def target(self, index):
        """One target on its own times."""
        one = self.batch.target(index)
        known = np.flatnonzero(one.rows.known_order >= 0)
        names = ("name", "times", "present", "expert_score", "distributions", "members", "variables", "vectors")
        return SimpleNamespace(
            **one.rows.columns(),
            **{name: getattr(one, name) for name in names},
            first_score=self.first_scores(one),
            past=known[np.argsort(one.rows.known_order[known])],
            resolution=float(one.resolution[0]),
        )


def said(**tables):
    """The warnings of a study, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loudly(**tables)
    return "\n".join(str(warning.message) for warning in caught)


def scores(times, **columns):
    """A long table of two experts' log scores. A column has one value, or one a time."""
    rng = np.random.default_rng(0)
    parts = [
        pd.DataFrame({"time": list(times), "expert": name, "log_score": -rng.exponential(size=len(times)), **columns})
        for name in "ab"
    ]
    return pd.concat(parts, ignore_index=True)


def quarters(count, start="2010Q1"):
    return pd.period_range(start, periods=count, freq="Q").astype(str).tolist()


def space(*variables, **keys):
    return {"s": {"variables": list(variables), **keys}}


def origins(result, target=0):
    return format_times(result.target(target).origin, result.time_kind)


def assert_same(one, other):
    one, other = (each if isinstance(each, Dense) else Dense(each) for each in (one, other))
    assert (one.targets, one.experts, one.variables) == (other.targets, other.experts, other.variables)
    for name in ("times", "origin", "present", "known_order", "n_history"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    for name in ("outcome", "expert_score", "z"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-12, err_msg=name)
