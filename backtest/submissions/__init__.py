"""One round of a pool's forecasts, laid out as a hub takes them."""
