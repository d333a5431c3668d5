"""The kinds of predictive distribution, and how each lays out its numbers."""

from enum import IntEnum


class Kind(IntEnum):
    """The kinds of forecast. Stores keep these codes, so a code never changes its meaning.

    Examples
    --------
    >>> Kind(backtest.distributions.normal([0.0], 1.0).kind[0]).name
    'NORMAL'
    """

    NONE = 0
    NORMAL = 1  # mean, sd
    STUDENT_T = 2  # df, loc, scale
    LOGNORMAL = 3  # meanlog, sdlog
    POISSON = 4  # mean
    NEGATIVE_BINOMIAL = 5  # mean, size
    NORMAL_MIXTURE = 6  # S means, S sds
    QUANTILES = 7  # lower bound, upper bound, S levels, S values
    SAMPLES = 8  # S sorted draws
    BINS = 9  # S lower edges, S upper edges, S probabilities
    CATEGORIES = 10  # S codes of labels, S probabilities
    MASSES = 11  # S numbers, S probabilities
    POINT = 12  # the value


# These give probabilities and have no density.
DISCRETE = (Kind.POISSON, Kind.NEGATIVE_BINOMIAL, Kind.CATEGORIES, Kind.MASSES)
COUNTS = (Kind.POISSON, Kind.NEGATIVE_BINOMIAL)
# These can put probability on a single value.
POINT_MASSES = (*DISCRETE, Kind.QUANTILES, Kind.SAMPLES)
