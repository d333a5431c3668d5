"""The built-in pool methods."""

from backtest.pools.methods import online, paper
from backtest.pools.methods.best_space import BEST_SPACE
from backtest.pools.methods.gate import SOFTMAX_GATE
from backtest.pools.methods.global_methods import BEST_EXPERT, BMA, DYNAMIC
from backtest.pools.methods.knn import LOCAL_KNN
from backtest.pools.methods.local_blend import LOCAL_BLEND
from backtest.pools.methods.local_joint import LOCAL_JOINT
from backtest.pools.methods.regression import LOCAL_REGRESSION
from backtest.pools.methods.smooth import LOCAL_SMOOTH
from backtest.pools.methods.widths import LOCAL_WIDTHS

METHODS = (
    *paper.METHODS,
    LOCAL_BLEND,
    LOCAL_SMOOTH,
    LOCAL_JOINT,
    LOCAL_KNN,
    LOCAL_REGRESSION,
    LOCAL_WIDTHS,
    SOFTMAX_GATE,
    DYNAMIC,
    BMA,
    *online.METHODS,
    BEST_EXPERT,
    BEST_SPACE,
)
