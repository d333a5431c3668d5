"""Uses what the demo does not: each kind of file, a frame in memory, and a Dask frame."""

import dask.dataframe as dd
import numpy as np
import pandas as pd

import backtest

rng = np.random.default_rng(0)
cutoff = np.tile(pd.date_range("2024-01-01", periods=24, freq="MS"), 3)
frame = pd.DataFrame({"unique_id": np.repeat(["a", "b", "c"], 24), "cutoff": cutoff})
frame["ds"] = frame.cutoff + pd.DateOffset(months=1)
frame["y"] = rng.normal(50, 5, 72)
frame["good"] = frame.y + rng.normal(0, 1, 72)
frame["bad"] = frame.y + rng.normal(0, 5, 72)

frame.to_csv("cv.csv", index=False, sep=";")
frame.to_excel("cv.xlsx", index=False)
frame.to_parquet("cv.parquet")
frame.to_xarray().to_netcdf("cv.nc", engine="h5netcdf")
for file in ("cv.csv", "cv.xlsx", "cv.parquet", "cv.nc"):
    assert "good" in backtest.check(backtest.Study(forecasts=file)), file

results = backtest.run(backtest.Study(forecasts=frame, pools={"methods": ["local_blend"]}))
board = backtest.leaderboard(results, by="all")
assert board["pool"].iloc[0] == "local_blend", board

past = frame[frame.ds < frame.ds.max()]
future = frame[frame.ds == frame.ds.max()].drop(columns=["cutoff", "y"])
pooled = backtest.fit(past).predict(future).frame(level=[80])
assert (pooled["local_blend-lo-80"] < pooled["local_blend"]).all(), pooled

frame.to_parquet("parts", partition_cols=["unique_id"])
lazy = backtest.Study(forecasts=dd.read_parquet("parts"), pools={"methods": ["equal"]})
assert "Backtests: 3" in backtest.check(lazy)
