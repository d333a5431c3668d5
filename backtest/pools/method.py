"""A pool method, as the registry describes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from typing import TYPE_CHECKING, Any

from backtest.errors import InputError, suggest
from backtest.pools.problem import Choice
from backtest.pools.settings import MAX_CELLS, resolve_grid, resolve_option

if TYPE_CHECKING:
    from backtest.core.batch import Batch
    from backtest.metrics import Objective

Settings = Mapping[str, Any]

_default_grid = lru_cache(maxsize=256)(resolve_grid)  # checking 152 numbers takes a fifth as long as a small backtest


@dataclass(frozen=True)
class PoolOptions:
    """The settings that every method takes."""

    combine: str = "linear"
    share: bool | tuple[str, ...] = False  # all targets, or those that differ only in these columns
    recalibrate: bool = False
    learn_from: str = "first"  # or "newest": which release of an outcome a history holds
    experts: tuple[str, ...] | None = None  # None for all


@dataclass(frozen=True)
class Method:
    """A rule that gives experts their weights.

    Parameters
    ----------
    name : str
        What studies call it.
    function : callable
        ``function(problem, **settings)`` takes a `Problem` and returns a `Choice`.
    grids : mapping, optional
        The default values of each parameter to choose among. The cells are their product.
    options : mapping, optional
        The defaults of its other settings.
    needs_space : bool
        Whether it is a local pool, which runs once in each of a study's spaces.
    combines : bool
        Whether it chooses among other pools. Its function then gets their scores (S, T) after the problem, and returns
        the one to follow at each time.
    version : int
        Raise it when results change, so that stored ones are not reused.
    chooses : tuple of str, optional
        The names in `Choice.chosen`; by default those of the grids.
    cost : callable, optional
        Estimates the seconds of one backtest, from the arguments of `seconds`.
    check : callable, optional
        Raises `InputError` for settings that it cannot use.
    check_inputs : callable, optional
        ``check_inputs(batch, options)`` raises `InputError` for forecasts or `PoolOptions` that it cannot use.
    fits_expert : bool
        Whether a built-in method mixes in an expert of its own, which it gives in `Choice.details`.
    search : callable, optional
        ``search(problem, counted=None, judged=None, **settings)`` gives every cell's total in one pass.
    on_panel : callable, optional
        In place of `function`, for the built-in methods that learn from running sums.
    in_passes : bool
        Whether `on_panel` can run on any piece of the series that share a history.
    resumes : bool
        Whether `search` makes use of `Problem.checkpoint`.
    optional_space : bool
        Whether a local pool also runs in a study that has no space.
    defaults : PoolOptions
        Its own defaults for the settings that every method takes.
    explain : callable, optional
        ``explain(problem, t, **values)`` gets the settings, with the cell chosen for forecast t in place of each grid.
        It returns the relevance, 0 or more, of each forecast of ``past[: n_history[t]]``, and the rule in sentences.

    Examples
    --------
    >>> def all_on_first(problem):
    ...     first = problem.present & (problem.present.cumsum(axis=1) == 1)
    ...     return backtest.Choice(np.where(first, 0.0, -np.inf))
    >>> backtest.evaluate([[-1.0, -2.0]], method=backtest.Method("first", all_on_first)).score.tolist()
    [-1.0]
    """

    name: str
    function: Callable[..., Any] | None = None
    grids: Mapping[str, Sequence[float]] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    needs_space: bool = False
    combines: bool = False
    version: int = 1
    chooses: tuple[str, ...] = ()
    cost: Callable[[int, int, int, Settings], float] | None = None
    check: Callable[[Settings], None] | None = None
    search: Callable[..., Any] | None = None
    on_panel: Callable[..., Choice] | None = None
    in_passes: bool = False
    resumes: bool = False
    optional_space: bool = False
    defaults: PoolOptions = field(default_factory=PoolOptions)
    explain: Callable[..., Any] | None = None
    check_inputs: Callable[["Batch", PoolOptions], None] | None = None
    fits_expert: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "chooses", tuple(self.chooses or self.grids))

    def __hash__(self) -> int:
        return hash((self.name, self.version))

    def resolve(self, given: Settings | None = None) -> dict[str, Any]:
        """Every setting, checked, with defaults for those not given."""
        given = given or {}
        known = [*self.grids, *self.options]
        for key in given:
            if key not in known:
                hint = suggest(key, known) if known else "It has no settings, so remove the key."
                raise InputError(f'{self.name} has no setting "{key}". {hint}')
        settings: dict[str, Any] = {
            name: resolve_grid(name, given[name]) if name in given else list(_default_grid(name, tuple(default)))
            for name, default in self.grids.items()
        }
        cells = self.n_cells(settings)
        if cells > MAX_CELLS:
            raise InputError(f"{' × '.join(self.grids)} has {cells:,} cells, over {MAX_CELLS:,}. Use coarser grids.")
        for name, default in self.options.items():
            settings[name] = resolve_option(name, given.get(name, default), default)
        if self.check is not None:
            self.check(settings)
        return settings

    def n_cells(self, settings: Settings) -> int:
        """The size of the grid."""
        return prod(len(settings.get(name, default)) for name, default in self.grids.items())

    def seconds(
        self, n_times: int, n_experts: int, n_variables: int, settings: Settings, objective: "Objective | None" = None
    ) -> float:
        """Roughly how long one backtest takes on one core. The default objective is the log score of a mixture."""
        if self.cost is not None:
            seconds = self.cost(n_times, n_experts, n_variables, settings)
        else:  # an unknown method is taken for a Python loop over times and cells, with NumPy inside
            seconds = 1e-4 + n_times * self.n_cells(settings) * (2e-5 + 2e-9 * n_times * (n_experts + n_variables))
        ignores_metric = self.function is None or self.fits_expert or self.name == "equal"
        if objective is None or objective.is_log_pool or ignores_metric:
            return seconds
        # Under a loss each forecast is a few NumPy calls on all cells, and quantiles cost ten times as much as points.
        per_cell = 3e-8 if objective.metric.needs in ("point", "mean", "categories") else 3e-7
        return seconds + n_times * (4e-4 + self.n_cells(settings) * n_experts * per_cell)
