"""Tables of time series, [outcomes] and [covariates], with the moment at which each value became known."""
