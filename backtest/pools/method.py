"""A pool method, as the registry describes it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from math import prod
from typing import Any

from backtest.errors import InputError, suggest
from backtest.pools.settings import MAX_CELLS, resolve_grid, resolve_option

Settings = Mapping[str, Any]

_default_grid = lru_cache(maxsize=256)(resolve_grid)  # checking 152 numbers takes a fifth as long as a small backtest


@dataclass(frozen=True)
class Method:
    """A rule that gives weights: `function(problem, **settings)` returns a `Choice`.

    A method that `combines` other pools gets their log scores too, `function(problem, records (S, T), **settings)`,
    and returns the one to follow at each time. Raise `version` when results change, so that stored ones are not reused.
    """

    name: str
    function: Callable[..., Any]
    grids: Mapping[str, Sequence[float]] = field(default_factory=dict)  # default values; cells are their product
    options: Mapping[str, Any] = field(default_factory=dict)  # defaults
    needs_space: bool = False
    combines: bool = False
    version: int = 1
    chooses: tuple[str, ...] = ()  # the names in `Choice.chosen`; if left out, those of the grids
    cost: Callable[[int, int, int, Settings], float] | None = None  # seconds, from the arguments of `seconds`
    check: Callable[[Settings], None] | None = None  # raises InputError for settings that it cannot use
    # `search(problem, counted=None, judged=None, **settings)` returns a `Search`: every cell's record in one pass.
    search: Callable[..., Any] | None = None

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

    def seconds(self, n_times: int, n_experts: int, n_variables: int, settings: Settings) -> float:
        """Roughly how long one backtest takes on one core."""
        if self.cost is not None:
            return self.cost(n_times, n_experts, n_variables, settings)
        # An unknown method is taken for a Python loop over times and cells, with NumPy inside.
        return 1e-4 + n_times * self.n_cells(settings) * (2e-5 + 2e-9 * n_times * (n_experts + n_variables))
