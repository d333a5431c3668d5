"""Pool methods beyond the paper's five."""

from backtest.pools.extensions.best_space import BEST_SPACE
from backtest.pools.extensions.gate import SOFTMAX_GATE
from backtest.pools.extensions.knn import LOCAL_KNN
from backtest.pools.extensions.records import BEST_EXPERT, BMA, DYNAMIC
from backtest.pools.extensions.regression import LOCAL_REGRESSION
from backtest.pools.extensions.smooth import LOCAL_SMOOTH
from backtest.pools.extensions.widths import LOCAL_WIDTHS

METHODS = (LOCAL_SMOOTH, LOCAL_KNN, LOCAL_REGRESSION, LOCAL_WIDTHS, SOFTMAX_GATE, DYNAMIC, BMA, BEST_EXPERT, BEST_SPACE)
