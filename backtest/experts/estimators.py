"""Makes an expert of a scikit-learn regressor, or of anything else with `fit(X, y)` and `predict(X)`."""

import copy
import inspect
from typing import Any

import numpy as np

from backtest.core.arrays import Floats
from backtest.distributions import Distributions, normal, student_t
from backtest.experts.design import Lagged, age, lagged
from backtest.experts.protocol import FitError, Past

_BLOCKS = 5  # the extra fits that give the out-of-sample errors


def is_estimator(model: object) -> bool:
    """Whether a model has scikit-learn's interface in place of ours."""
    return hasattr(model, "fit") and hasattr(model, "predict") and not (hasattr(model, "forecast") or callable(model))


def returns_std(estimator: Any) -> bool:
    """Whether `predict` takes `return_std`. A pipeline hands it on to its last step."""
    steps = getattr(estimator, "steps", None)
    if steps:
        return returns_std(steps[-1][1])
    return "return_std" in inspect.signature(estimator.predict).parameters


def unfitted(estimator: Any) -> Any:
    """A copy without anything that an earlier fit learned, since that fit may have seen later data."""
    return estimator.__sklearn_clone__() if hasattr(estimator, "__sklearn_clone__") else copy.deepcopy(estimator)


def forecast(past: Past, estimator: Any, lags: int, regressor_lags: int, uncertainty: str) -> Distributions:
    """One direct regression for each horizon, on the series in their own units."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    unseeded = [key for key, value in parameters.items() if key.endswith("random_state") and value is None]
    if unseeded:
        estimator = unfitted(estimator).set_params(**dict.fromkeys(unseeded, past.seed))
    means = []
    spreads = []
    counts = []
    for horizon in past.horizons:
        table = lagged(past, horizon, lags, regressor_lags)
        fitted = _fit(estimator, table.x, table.y)
        if uncertainty == "return_std":
            mean, spread = fitted.predict(table.new[None], return_std=True)
        else:
            errors = _past_errors(estimator, table, horizon + age(past.y, past.targets[0]))
            mean = fitted.predict(table.new[None])
            spread = np.sqrt(np.mean(errors**2))
            counts.append(len(errors))
        means.append(np.asarray(mean, float).item())
        spreads.append(np.asarray(spread, float).item())
    if not (np.isfinite([means, spreads]).all() and min(spreads) > 0):
        raise FitError("its prediction is not finite, or has no spread")
    return student_t(counts, means, spreads) if counts else normal(means, spreads)


def _fit(estimator: Any, x: Floats, y: Floats) -> Any:
    fitted = unfitted(estimator)
    fitted.fit(x.copy(), y.copy())  # with `copy_X=False`, an estimator overwrites its input
    return fitted


def _past_errors(estimator: Any, table: Lagged, delay: int) -> Floats:
    """The errors over the later half of the rows. Each block of them is forecast by a fit on the outcomes that were
    known when its first forecast was due, `delay` periods before that forecast's time."""
    errors = []
    for block in np.array_split(np.arange(len(table.y) // 2, len(table.y)), _BLOCKS):
        if not len(block):
            continue
        known = table.rows <= table.rows[block[0]] - delay
        if known.sum() > 1:
            fitted = _fit(estimator, table.x[known], table.y[known])
            errors.append(table.y[block] - np.ravel(fitted.predict(table.x[block])))
    if not errors:
        raise FitError("the sample is too short to give out-of-sample errors at this horizon; raise min_train")
    return np.concatenate(errors)
