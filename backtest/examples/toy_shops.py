"""Makes up the monthly sales of many shops, and forecasts them with five textbook rules."""

import numpy as np
import pandas as pd

from backtest.core.arrays import Floats

SHOPS = 300
_YEAR = 12
_OBSERVED = 7 * _YEAR
_FIRST_CUTOFF = 3 * _YEAR  # the months that the first forecasts rest on


def shop_files() -> dict[str, bytes]:
    """The sales, and the forecasts from each cutoff in the layout of statsforecast. The last have no outcome yet."""
    sales = _sales()
    months = pd.date_range("2019-01-01", periods=_OBSERVED + 1, freq="MS")
    shops = [f"shop{number:03}" for number in range(1, SHOPS + 1)]
    observed = pd.DataFrame(
        {"unique_id": np.repeat(shops, _OBSERVED), "ds": np.tile(months[:_OBSERVED], SHOPS), "y": sales.ravel()}
    )
    forecasts = pd.concat(
        pd.DataFrame({"unique_id": shops, "ds": months[known], "cutoff": months[known - 1]} | _rules(sales[:, :known]))
        for known in range(_FIRST_CUTOFF, _OBSERVED + 1)
    )
    return {"sales.csv": _csv(observed), "forecasts.csv": _csv(forecasts)}


def _sales() -> Floats:
    """Counts (shop, month). Only half of the shops have a season, so no one rule suits them all."""
    rng = np.random.default_rng(0)
    each = (SHOPS, 1)
    months = np.arange(_OBSERVED)
    size = rng.normal(6, 1, each)
    trend = rng.normal(0, 0.005, each) * months
    amplitude = rng.uniform(0.2, 0.6, each) * (rng.uniform(size=each) < 0.5)
    season = amplitude * np.sin(2 * np.pi * (months / _YEAR + rng.uniform(size=each)))
    wander = rng.normal(0, rng.uniform(0, 0.05, each), (SHOPS, _OBSERVED)).cumsum(axis=1)
    noise = rng.normal(0, rng.uniform(0.03, 0.15, each), (SHOPS, _OBSERVED))
    return np.asarray(rng.poisson(np.exp(size + trend + season + wander + noise)))


def _rules(seen: Floats) -> dict[str, Floats]:
    """Each rule's forecasts for all shops, of the month after the last one seen."""
    n_months = seen.shape[1]
    years = seen[:, n_months % _YEAR :].reshape(SHOPS, -1, _YEAR)
    factors = (years / years.mean(axis=2, keepdims=True)).mean(axis=1)  # (shop, month), from the next month on
    adjusted = seen / factors[:, np.arange(-n_months, 0) % _YEAR]
    decay = 0.7 ** np.arange(n_months)[::-1]
    return {
        "naive": seen[:, -1],
        "seasonal_naive": seen[:, -_YEAR],
        "year_average": seen[:, -_YEAR:].mean(axis=1),
        "smoothing": np.average(seen, axis=1, weights=decay),
        "seasonal_smoothing": np.average(adjusted, axis=1, weights=decay) * factors[:, 0],
    }


def _csv(table: pd.DataFrame) -> bytes:
    return str(table.to_csv(index=False, float_format="%.1f", lineterminator="\n")).encode()
