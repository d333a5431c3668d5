"""Pool methods beyond the paper's five."""

from backtest.pools.method import Method

METHODS: tuple[Method, ...] = ()
