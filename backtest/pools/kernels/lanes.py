"""Moved."""

from backtest.pools.kernels.simd import padded

__all__ = ["padded"]
