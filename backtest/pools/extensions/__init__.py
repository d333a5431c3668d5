"""Pool methods beyond the paper's five."""

from backtest.pools.extensions.best_space import BEST_SPACE
from backtest.pools.extensions.smooth import LOCAL_SMOOTH

METHODS = (LOCAL_SMOOTH, BEST_SPACE)
