"""Compiled Gibbs samplers. Importing any of them loads numba."""
