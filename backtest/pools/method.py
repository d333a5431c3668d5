"""A pool method, as the registry describes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from typing import TYPE_CHECKING, Any

from backtest.errors import InputError, suggest
from backtest.pools.settings import MAX_CELLS, resolve_grid, resolve_option

if TYPE_CHECKING:
    from backtest.metrics import Objective
    from backtest.pools.learner import Learner, Setup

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
        the one to follow at each time. Also named `is_meta`.
    version : int
        Raise it when results change, so that stored ones are not reused.
    chooses : tuple of str, optional
        The names in `Choice.chosen`; by default those of the grids. Also named `param_names`.
    cost : callable, optional
        Estimates the seconds of one backtest, from the arguments of `seconds`.
    check : callable, optional
        Raises `InputError` for settings that it cannot use.
    search : callable, optional
        ``search(problem, counted=None, judged=None, **settings)`` gives every cell's total in one pass.
    learner : callable, optional
        In place of `function`: takes a `backtest.pools.Setup` and returns a `backtest.pools.Learner`.
    resumes : bool
        Whether `search` makes use of `Problem.checkpoint`.
    optional_space : bool
        Whether a local pool also runs in a study that has no space.
    defaults : PoolOptions
        Its own defaults for the settings that every method takes.
    issues_forecasts : bool
        Whether it may return `Choice.forecast`.
    details : mapping, optional
        The names in `Choice.details`, each with its greatest width.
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
    learner: "Callable[[Setup], Learner] | None" = None
    resumes: bool = False
    optional_space: bool = False
    defaults: PoolOptions = field(default_factory=PoolOptions)
    issues_forecasts: bool = False
    details: Mapping[str, int] = field(default_factory=dict)
    explain: Callable[..., Any] | None = None

    @property
    def is_meta(self) -> bool:
        """Another name for `combines`."""
        return self.combines

    @property
    def param_names(self) -> tuple[str, ...]:
        """Another name for `chooses`."""
        return self.chooses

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
        if (cells := self.n_cells(settings)) > MAX_CELLS:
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
        if objective is None or objective.is_log_pool or self.function is None:
            return seconds
        return seconds + n_times * self._loss_seconds(n_times, n_experts, settings, objective)

    def _loss_seconds(self, n_times: int, n_experts: int, settings: Settings, objective: "Objective") -> float:
        """What a loss adds to one forecast, roughly fitted to runs on points and on 5 and 23 quantiles."""
        rows, cells = min(n_times / 2, settings.get("window") or n_times), float(self.n_cells(settings))
        cells *= min(0.7, rows / len(settings["rho"])) if "rho" in settings else 1  # many calipers coincide
        mixed, needs = objective.combiner.name == "linear", objective.metric.needs
        levels = 12 if needs in ("quantiles", "distribution", "density") else 1
        seconds = 1e-5 * n_experts if levels > 1 else 0.0
        if self.grids:
            seconds += (
                5e-4 + 1e-8 * rows * n_experts + cells * (n_experts + 10) * (3e-8 + levels * (1e-8 if mixed else 3e-9))
            )
        if self.name in ("global_opt", "local_opt", "local_smooth"):
            pinball = needs == "point" or (levels > 1 and not mixed)
            seconds += 2e-4 + cells * n_experts * (2e-6 + rows * (4e-8 * levels if pinball else 3e-10 * n_experts))
        return seconds
