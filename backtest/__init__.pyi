from . import distributions, plot
from ._version import __version__
from .analysis.comparison import compare
from .analysis.explanation import Explanation
from .analysis.exports import export
from .analysis.forecast import forecast
from .analysis.placebos import placebo_gains, placebo_test
from .analysis.ranking import leaderboard
from .analysis.robustness import robustness
from .analysis.verdict import verdict
from .combine import Combiner, register_combiner
from .engine.auditing import audit
from .engine.checking import check
from .engine.runner import run
from .errors import BacktestError, BacktestWarning, InputError, PartialError
from .estimator import FittedPool, fit, load
from .examples.fetching import fetch
from .examples.simulation import simulate
from .examples.starters import init
from .experts import Expert, FitError, Past
from .metrics import Metric, register_metric
from .nights.night import nightly
from .pools import Choice, Method, Problem, evaluate, local_skill, register_method
from .store import open_results
from .study import Study
from .submissions.submit import submission
from .views.compact import compact_table
from .views.report import report
from .views.server import browse

__all__ = [
    "BacktestError",
    "BacktestWarning",
    "Choice",
    "Combiner",
    "Expert",
    "Explanation",
    "FitError",
    "FittedPool",
    "InputError",
    "Method",
    "Metric",
    "PartialError",
    "Past",
    "Problem",
    "Study",
    "__version__",
    "audit",
    "browse",
    "check",
    "compact_table",
    "compare",
    "distributions",
    "evaluate",
    "export",
    "fetch",
    "fit",
    "forecast",
    "init",
    "leaderboard",
    "load",
    "local_skill",
    "nightly",
    "open_results",
    "placebo_gains",
    "placebo_test",
    "plot",
    "register_combiner",
    "register_method",
    "register_metric",
    "report",
    "robustness",
    "run",
    "simulate",
    "submission",
    "verdict",
]
