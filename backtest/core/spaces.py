"""A pooling space, once its variables are resolved."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Space:
    """A list of pooling variables, and how distance is measured among them."""

    name: str  # `macro`, or `macro:gdp+fed` for a subset
    family: str  # the study's `[spaces.NAME]` that it comes from
    # As the study spells them, with " (in advance)" after those taken at the forecast's own time.
    variables: tuple[str, ...]
    distance: str = "euclidean"
    standardize: str = "expanding"
    weights: tuple[float, ...] | None = None  # one a variable; multiplies it after standardising
    lookahead: bool = False  # it holds an outcome, and the study allowed that
