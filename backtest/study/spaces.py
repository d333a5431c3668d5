"""The `[spaces.NAME]` tables of a study."""

from collections.abc import Callable, Iterator
from itertools import combinations
from math import comb
from typing import Annotated, Literal, Self

from pydantic import Field, StrictInt, model_validator

from backtest.core.spaces import Space
from backtest.errors import suggest
from backtest.study.section import Section

MAX_SUBSETS = 20_000


class Subsets(Section):
    """The sizes of the subsets of variables that each become a space."""

    min: StrictInt = Field(1, ge=1)
    """The fewest variables in a subset."""
    max: StrictInt | None = Field(None, ge=1)
    """The most variables in a subset; all of them by default."""


class SpaceSection(Section):
    """Pooling variables, and how distance is measured among them."""

    variables: list[str] = Field(min_length=1)
    """The pooling variables: columns of the covariates or outcomes, ready variables, or formulas of them."""
    known_in_advance: bool | list[str] = False
    """The variables, or `true` for all, that take their value at the forecast's own time and not at its origin."""
    distance: Literal["euclidean", "sqeuclidean", "manhattan", "chebyshev", "mahalanobis"] = "euclidean"
    """How the distance between two pooling vectors is measured."""
    standardize: Literal["expanding", "none"] = "expanding"
    """`expanding` divides each variable by its standard deviation over the history; `none` takes it as given."""
    weights: dict[str, Annotated[float, Field(ge=0, allow_inf_nan=False)]] = Field(default_factory=dict)
    """A factor for each named variable, applied after standardising; 1 for the others."""
    allow_lookahead: bool = False
    """Run the space even though a variable known in advance is an outcome, and mark its results as look-ahead."""
    subsets: Subsets | None = None
    """Make one space of each subset of the variables whose size is from `min` to `max`."""
    placebo: StrictInt = Field(0, ge=0)
    """The number of copies of the space whose variables are shifted in time, to tell a real gain from luck."""

    @model_validator(mode="after")
    def _names_agree(self) -> Self:
        for name in self.variables:
            if self.variables.count(name) > 1:
                raise ValueError(f'variables lists "{name}" twice. List it once, and use weights to stress it.')
        listed = [] if isinstance(self.known_in_advance, bool) else self.known_in_advance
        for key, names in (("known_in_advance", listed), ("weights", self.weights)):
            for name in names:
                if name not in self.variables:
                    hint = suggest(name, self.variables)
                    raise ValueError(f'{key} names "{name}", which is not among its variables. {hint}')
        if not self._sizes():
            raise ValueError(f"no subset of {len(self.variables)} variables has a size from min to max. Lower min.")
        count = sum(comb(len(self.variables), size) for size in self._sizes())
        if count > MAX_SUBSETS:
            raise ValueError(f"subsets gives {count:,} spaces, and the limit is {MAX_SUBSETS:,}. Lower subsets.max.")
        return self

    def _sizes(self) -> range:
        count = len(self.variables)
        if self.subsets is None:
            return range(count, count + 1)
        return range(self.subsets.min, min(self.subsets.max or count, count) + 1)

    def in_advance(self, variable: str) -> bool:
        """Whether a variable takes its value at the forecast's own time."""
        known = self.known_in_advance
        return known if isinstance(known, bool) else variable in known

    def label(self, variable: str, part: str | None = None) -> str:
        """The name of a variable, or of a part of it, on the `variable` axis, where both timings may stand."""
        return f"{part or variable} (in advance)" if self.in_advance(variable) else part or variable

    def expand(self, name: str, parts: Callable[[str], tuple[str, ...]] = lambda text: (text,)) -> Iterator[Space]:
        """The space itself, or one space for each subset. `parts` gives the columns that a variable becomes."""
        columns = {variable: [self.label(variable, part) for part in parts(variable)] for variable in self.variables}
        for size in self._sizes():
            for chosen in combinations(self.variables, size):
                weights = {label: self.weights.get(variable, 1.0) for variable in chosen for label in columns[variable]}
                yield Space(
                    name=name if self.subsets is None else f"{name}:{'+'.join(chosen)}",
                    family=name,
                    variables=tuple(weights),
                    distance=self.distance,
                    standardize=self.standardize,
                    weights=tuple(weights.values()) if self.weights else None,
                )
