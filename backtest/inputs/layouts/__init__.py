"""Tables of forecasts in every layout, read into one set of forecasts with targets and origins."""
