"""What every layer shares: batches of forecasts, the history rule, spaces, times, and plain services."""
