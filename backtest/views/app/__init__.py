"""The Panel page that `backtest browse` serves."""
