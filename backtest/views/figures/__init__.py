"""The figures, one topic a file. `backtest.plot` is their public face."""
