"""Plans shards, gets a Dask client and runs them.

Workers import this package, so it imports nothing itself: they have no need of pandas or the study's models.
"""
