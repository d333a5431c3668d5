"""Writes the files of this folder: the output of forecasting libraries for a made-up series.

Run it in an environment that has statsforecast, mlforecast, sktime and polars. The files were made with versions
2.1.1, 1.1.0, 1.3.0 and 2.2.0.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from mlforecast import MLForecast
from mlforecast.utils import PredictionIntervals
from sklearn.linear_model import LinearRegression, Ridge
from sktime.forecasting.naive import NaiveForecaster
from statsforecast import StatsForecast
from statsforecast.models import HistoricAverage, Naive, SeasonalNaive

HERE = Path(__file__).parent
months = pd.date_range("2018-01-01", periods=48, freq="MS")
rng = np.random.default_rng(0)
season = 5 * np.sin(np.arange(48) * np.pi / 6)
data = pd.concat(
    pd.DataFrame({"unique_id": name, "ds": months, "y": (level + season + rng.normal(size=48)).round(1)})
    for name, level in (("north", 50), ("south", 20))
).reset_index(drop=True)

statistical = StatsForecast([Naive(), SeasonalNaive(12), HistoricAverage()], freq="MS")
statistical.cross_validation(df=data, h=2, n_windows=10, level=[80]).to_csv(
    HERE / "statsforecast.csv", index=False, float_format="%.3f"
)
statistical.forecast(df=data, h=2, level=[80]).to_csv(HERE / "statsforecast-next.csv", index=False, float_format="%.3f")
frame = pl.from_pandas(data).with_columns(pl.col("unique_id").cast(pl.Categorical))
StatsForecast([Naive(), SeasonalNaive(12)], freq="1mo").cross_validation(df=frame, h=2, n_windows=3).write_ipc(
    HERE / "statsforecast-polars.arrow"
)

learned = MLForecast([LinearRegression(), Ridge()], freq="MS", lags=[1, 12])
learned.cross_validation(data, 3, 2, prediction_intervals=PredictionIntervals(2, 2), level=[80, 97.5]).to_csv(
    HERE / "mlforecast.csv", index=False, float_format="%.3f"
)

panel = data.assign(ds=data.ds.dt.to_period("M")).set_index(["unique_id", "ds"]).rename(columns={"y": "sales"})
past, steps = panel[panel.index.get_level_values("ds") < "2021-10"], [1, 2, 3]
one = NaiveForecaster().fit(past.loc["north"].rename_axis(None))
one.predict_quantiles(steps, alpha=[0.1, 0.5, 0.9]).to_csv(HERE / "sktime-quantiles.csv", float_format="%.3f")
one.predict_interval(steps, coverage=[0.8]).to_csv(HERE / "sktime-interval.csv", float_format="%.3f")
many = NaiveForecaster().fit(past).predict_quantiles(steps, alpha=[0.1, 0.5, 0.9])
many.to_csv(HERE / "sktime-panel.csv", float_format="%.3f")
many.to_parquet(HERE / "sktime-panel.parquet")
