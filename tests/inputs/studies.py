"""Small studies for the tests of inputs."""

import warnings

import numpy as np
import pandas as pd

from backtest import experts, inputs
from backtest.core.times import format_times
from backtest.study import Study


def aligned(**tables):
    """A study's aligned inputs, with its warnings set aside. Built-in experts are only outlined."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return loudly(**tables)


def loudly(**tables):
    study = Study(**tables)
    sources = inputs.read(study)
    return inputs.align(study, sources, experts.outline(study, sources.series) if sources.series else None)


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
    assert (one.targets, one.experts, one.variables) == (other.targets, other.experts, other.variables)
    for name in ("times", "origin", "present", "known_order", "n_history"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    for name in ("outcome", "expert_score", "z"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), rtol=1e-12, err_msg=name)
